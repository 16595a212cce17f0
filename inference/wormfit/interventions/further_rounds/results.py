"""The result of asking how many further rounds a site needs."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from wormfit.interventions.intervals import CredibleBand
from wormfit.serialise import INLINE, OPTIONAL

MOST_ROUNDS = 50  # the number of further rounds that are tried

LabelsByStratum: TypeAlias = dict[str, str | list[str]]  # as in {"age": "5-14"}; empty for everybody


@dataclass(frozen=True)
class RoundCount:
    """The median and the central 95% of a number of rounds. None means more than `MOST_ROUNDS`."""

    median: int | None
    low: int | None
    high: int | None

    @staticmethod
    def from_draws(counts: Shaped[np.ndarray, " draws"]) -> "RoundCount":
        """Summarise each draw's number of rounds, in whole rounds."""
        ends = np.quantile(np.minimum(counts, MOST_ROUNDS + 1), [0.5, 0.025, 0.975], method="inverted_cdf")
        return RoundCount(*(int(end) if end <= MOST_ROUNDS else None for end in ends))


@dataclass(frozen=True)
class CampaignPart:
    """One part of each further campaign: whom it treats, and those of the event's parameters that are not drawn."""

    who: LabelsByStratum
    set: dict[str, float]


@dataclass(frozen=True)
class CopiedRound:
    """The real round that the further ones are like."""

    time: float
    when: str


@dataclass(frozen=True)
class IfMissed:
    """The rounds that the goal would take if attendance were not random."""

    attendance: dict[str, float] = field(metadata=INLINE)  # one parameter of attendance, with a plausible value
    to_goal: RoundCount


@dataclass(frozen=True, kw_only=True)
class FurtherRounds:
    """The further rounds that one site needs. Each list has an entry for no further round, for one, and so on."""

    site: str
    to_goal: RoundCount
    to_interrupt: RoundCount | None  # after which infection dies out unaided; None if there is no breakpoint
    probability: list[float]  # of being within the goal one interval after the last round
    probability_error: list[float]
    probability_falling: float  # that one more round lowers the level
    as_of: str
    first: float  # the time of the first further round
    goal: float
    among: LabelsByStratum
    event: str
    every: float | None
    set: dict[str, float]  # the values that all the parts share
    parts: list[CampaignPart]
    like: CopiedRound | None
    level: CredibleBand
    if_missed: list[IfMissed]
    # Only a run's summary has these three.
    notes: list[str] | None = field(default=None, metadata=OPTIONAL)
    measure: str | None = field(default=None, metadata=OPTIONAL)
    is_share: bool | None = field(default=None, metadata=OPTIONAL)


def rounds_to_goal(levels: Float[np.ndarray, "draws rounds"], goal: float) -> Float[np.ndarray, " draws"]:
    """Return the fewest rounds after which each draw's level is within the goal, or infinity if none is enough."""
    is_within = levels <= goal
    return np.where(is_within.any(axis=1), is_within.argmax(axis=1), np.inf)
