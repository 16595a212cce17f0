"""Which of a site's scenarios is its best."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

SURE = 0.9  # the chance of the goal that counts as reaching it
Row = Mapping[str, Any]


class Prospects(NamedTuple):
    """Expected outcomes, by scenario along the first axis."""

    chances: np.ndarray  # of the goal
    efforts: np.ndarray  # the cost or, without costs, the number of rounds
    averted: np.ndarray
    rebounds: np.ndarray  # the chance that infection is rising at the horizon


def reaches_goal(chance: Any) -> Any:
    return chance >= SURE - 1e-9


def is_rebounding(chance_of_rise: Any) -> Any:
    return chance_of_rise > 0.5


def best(prospects: Prospects) -> np.ndarray:
    """Return the index of the cheapest scenario that reaches the goal, or else of the one that averts the most.

    One under which infection is rebounding is chosen only if no lasting one reaches the goal.
    """
    reaches = reaches_goal(prospects.chances)
    lasts = reaches & ~is_rebounding(prospects.rebounds)
    most = prospects.averted.max(axis=0)
    averts_most = prospects.averted >= most - 1e-6 * np.abs(most)
    eligible = np.where(lasts.any(axis=0), lasts, np.where(reaches.any(axis=0), reaches, averts_most))
    efforts = np.where(eligible, prospects.efforts, np.inf)
    is_cheapest = efforts <= efforts.min(axis=0) * (1 + 1e-9)
    return np.asarray(np.argmax(np.where(is_cheapest, prospects.chances, -1.0), axis=0))


def options(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that a plan may choose: those with a trusted answer that leave the past as it was."""
    return [row for row in rows if row.get("by_draw") and not (row["counterfactual"] or row.get("error"))]


def best_row(rows: list[Row]) -> Row:
    """Return the best of one site's `options`."""
    keys = "probability_target", "cost_mean" if "cost_mean" in rows[0] else "rounds_mean"
    columns = ([row[key] for row in rows] for key in (*keys, "infection_averted_mean", "probability_rebounding"))
    return rows[int(best(Prospects(*map(np.array, columns))))]
