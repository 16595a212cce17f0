"""Which of a site's scenarios is its best: the cheapest that reaches the goal, or else the one that averts the most."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.interventions.scenarios.results import ScenarioOutcome, ScenarioResult

SURE = 0.9  # the chance of the goal that counts as reaching it

Chance = TypeVar("Chance", float, np.ndarray)


class Candidate(NamedTuple):
    """A scenario's result that is known to have an outcome."""

    result: ScenarioResult
    outcome: ScenarioOutcome

    @property
    def reaches_goal(self) -> bool:
        """Whether the goal is likely enough to count as reached."""
        return bool(is_sure(self.outcome.probability_target))

    @property
    def holds_goal(self) -> bool:
        """Whether it reaches the goal, and infection is not rising again at the horizon."""
        return self.reaches_goal and not self.outcome.rebounding

    @property
    def stops_at_goal(self) -> bool:
        """Whether it reaches the goal with no rounds, or with rounds that end."""
        return self.reaches_goal and self.result.stops

    @property
    def cost(self) -> float:
        """The mean cost, or 0 if nothing has a cost."""
        return self.outcome.cost_mean or 0.0

    @property
    def hosts(self) -> float:
        """The number of hosts at the site, or 0 if it is not known."""
        return self.result.basis.hosts or 0.0


class Prospects(NamedTuple):
    """The scenarios' expected outcomes. Any further axis is for cases, such as the counts that a survey might find."""

    chances: Float[np.ndarray, "scenarios ..."]  # of the goal
    efforts: Float[np.ndarray, "scenarios ..."]  # the cost or, without costs, the number of rounds
    averted: Float[np.ndarray, "scenarios ..."]
    rebounds: Float[np.ndarray, "scenarios ..."]  # the chance that infection is rising at the horizon


def is_sure(chance_of_goal: Chance) -> Bool[np.ndarray, "..."]:
    """Return whether a chance of the goal counts as reaching it."""
    return np.asarray(chance_of_goal >= SURE - 1e-9)


def is_rebounding(chance_of_rise: Chance) -> Bool[np.ndarray, "..."]:
    """Return whether infection is more likely than not to be rising at the horizon."""
    return np.asarray(chance_of_rise > 0.5)


def index_of_best(prospects: Prospects) -> Int[np.ndarray, "*cases"]:
    """Return the index of the cheapest scenario that reaches the goal, or else of the one that averts the most.

    One under which infection is rebounding is chosen only if no lasting one reaches the goal.
    """
    reaches = is_sure(prospects.chances)
    lasts = reaches & ~is_rebounding(prospects.rebounds)
    most = prospects.averted.max(axis=0)
    averts_most = prospects.averted >= most - 1e-6 * np.abs(most)
    is_eligible = np.where(lasts.any(axis=0), lasts, np.where(reaches.any(axis=0), reaches, averts_most))
    efforts = np.where(is_eligible, prospects.efforts, np.inf)
    is_cheapest = efforts <= efforts.min(axis=0) * (1 + 1e-9)
    chances = np.where(is_cheapest, prospects.chances, -1.0)
    is_likeliest = chances >= chances.max(axis=0) - 1e-9  # so that rounding error never decides between equals
    return np.asarray(np.argmax(is_likeliest, axis=0))


def trusted_candidates(results: Iterable[ScenarioResult]) -> list[Candidate]:
    """Return the results that have an outcome and no error."""
    return [Candidate(result, result.outcome) for result in results if result.outcome and not result.error]


def eligible_candidates(results: Iterable[ScenarioResult]) -> list[Candidate]:
    """Return the results that a plan may choose: those that are trusted, and leave the past as it was."""
    return [candidate for candidate in trusted_candidates(results) if not candidate.result.counterfactual]


def best_candidate(candidates: Sequence[Candidate]) -> Candidate | None:
    """Return the best of one site's candidates, or None if there are none."""
    if not candidates:
        return None
    outcomes = [candidate.outcome for candidate in candidates]
    prospects = Prospects(
        chances=np.array([outcome.probability_target for outcome in outcomes]),
        efforts=np.array([each.rounds_mean if each.cost_mean is None else each.cost_mean for each in outcomes]),
        averted=np.array([outcome.infection_averted_mean for outcome in outcomes]),
        rebounds=np.array([outcome.probability_rebounding for outcome in outcomes]),
    )
    return candidates[int(index_of_best(prospects))]
