"""The result of one scenario at one site. The order of the fields is the order of the columns of scenarios.csv."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from wormfit.interventions.caching import ByDraw
from wormfit.interventions.intervals import CredibleBand
from wormfit.serialise import INLINE, INTERNAL, OPTIONAL

SCENARIO_DRAWS = 256  # the number of draws that scenarios are followed over, by default
NOTHING, CARRYING_ON = "doing nothing", "carrying on"  # the names of the scenarios that wormfit adds
_NOT_CELLS = ("t", "curves", "best_buy")

Cell = TypeVar("Cell")


@dataclass(frozen=True, kw_only=True)
class ComparisonBasis:
    """What all the scenarios of one site have in common."""

    site: str
    population: str
    counted: str  # what its cases are
    until: float  # the horizon, in model time
    measure: str  # the name of the curve that the goal is for
    target: float  # the goal
    among: str | None = field(default=None, metadata=OPTIONAL)  # the levels in which the goal is watched
    as_of: str
    horizon: str  # `until` in words
    hosts: float | None  # their number at `as_of`, if it is known
    size: float | None = field(default=None, metadata=OPTIONAL)  # from the site values
    under_treatment: bool
    currency: str | None = field(default=None, metadata=OPTIONAL)  # None if there are no costs
    no_cases: str | None = field(default=None, metadata=OPTIONAL)  # why no cases are shown


@dataclass(frozen=True)
class StoppingSurveys:
    """How a stopping rule's surveys were divided."""

    clusters: int | None


@dataclass(frozen=True)
class OutcomesByDraw:
    """Each draw's outcomes, for totals over sites and for weighting by a further survey. An unsolved draw has NaN.

    Under a stopping rule a draw is followed several times, and each value is the mean over those.
    """

    at_goal: ByDraw
    rebounding: ByDraw
    rounds: ByDraw
    infection_averted: ByDraw
    host_years_averted: ByDraw | None = None
    cost: ByDraw | None = None


@dataclass(frozen=True, kw_only=True)
class ScenarioOutcome:
    """What a scenario achieves. Each probability's `_error` is its Monte Carlo standard error."""

    # Keys such as "R0_median", "cases_averted_low" and "cost_high". Which there are depends on the model's measures.
    estimates: dict[str, float] = field(metadata=INLINE)
    curves: dict[str, CredibleBand] | None = field(metadata=OPTIONAL)  # by measure; a batch keeps none
    probability_below_1: float | None = field(default=None, metadata=OPTIONAL)  # of R0; None if there is no R0
    probability_below_1_error: float | None = field(default=None, metadata=OPTIONAL)
    probability_target: float  # that the goal holds throughout the last cycle
    probability_target_error: float
    probability_rebounding: float  # that the watched measure is rising at the horizon
    probability_rebounding_error: float
    probability_stopped: float  # that a stopping rule ended the rounds
    probability_stopped_error: float
    probability_return: float  # that it did, and the measure is above the goal at the horizon
    probability_return_error: float
    rounds_mean: float
    infection_averted_mean: float
    host_years_averted_mean: float | None = field(default=None, metadata=OPTIONAL)
    cost_mean: float | None = field(default=None, metadata=OPTIONAL)
    rebounding: bool
    withdraws_treatment: bool
    by_draw: OutcomesByDraw = field(metadata=INTERNAL)


@dataclass(frozen=True)
class BestBuy:
    """At each price for a host-year of infection averted, the chance that a scenario has the greatest net benefit."""

    price: list[float]
    probability: list[float]


@dataclass(frozen=True, kw_only=True)
class ScenarioResult:
    """One scenario at one site."""

    scenario: str
    start: float
    basis: ComparisonBasis = field(metadata=INLINE)
    counterfactual: bool  # whether it starts before `as_of`, and so changes the past
    first_round: str | None
    surveys: StoppingSurveys | None = field(default=None, metadata=INLINE)
    failed_draws: int
    no_R0: str | None = field(default=None, metadata=OPTIONAL)  # why it has no R0
    outcome: ScenarioOutcome | None = field(metadata=INLINE)  # None if no draw could be solved
    t: list[float] | None = field(metadata=OPTIONAL)  # the edges of the curves' intervals; a batch keeps none
    meaning: str
    action: str | None = field(default=None, metadata=OPTIONAL)  # what to do, in words
    probability_eliminated: float | None = field(default=None, metadata=OPTIONAL)
    probability_eliminated_error: float | None = field(default=None, metadata=OPTIONAL)
    stops: bool = field(default=False, metadata=INTERNAL)  # whether it has no rounds that are sure to go on for ever
    # For a scenario that a plan advises, and that stops: the further importation that would put the goal in doubt.
    least_importation: float | None = field(default=None, metadata=OPTIONAL)
    error: str | None = field(default=None, metadata=OPTIONAL)  # why this result must not be used
    best_buy: BestBuy | None = field(default=None, metadata=OPTIONAL)


def keep_table_cells(rows: Iterable[Mapping[str, Cell]]) -> list[dict[str, Cell]]:
    """Return serialised results without the keys whose values are too large for a cell of scenarios.csv."""
    return [{key: value for key, value in row.items() if key not in _NOT_CELLS} for row in rows]
