"""A scenario for each site, within a budget."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from wormfit.errors import SolveError
from wormfit.interventions.programme.choice import Row, reaches_goal


def is_safe(row: Row) -> bool:
    """Whether a scenario keeps a site's treatment going, or reaches the goal without it."""
    return not row["withdraws_treatment"] or bool(reaches_goal(row["probability_target"]))


def least_budget(options: Sequence[Sequence[Row]]) -> float:
    return float(sum(min(row["cost_mean"] for row in rows) for rows in options))


def allocate(budget: float, options: Sequence[Sequence[Row]]) -> list[Row]:
    """Choose one of each site's options. The budget must be at least `least_budget`.

    First the most hosts are brought to the goal. Money that is left then makes the goal last where infection would be
    rebounding, and then averts infection at the sites that are short of the goal.
    """
    plan = _most_gain(budget, options, lambda row: row["hosts"] * row["probability_target"])

    def lasts(row: Row) -> bool:
        return bool(reaches_goal(row["probability_target"])) and not row["rebounding"]

    upgrades = [
        [chosen, *filter(lasts, rows)] if reaches_goal(chosen["probability_target"]) and not lasts(chosen) else [chosen]
        for chosen, rows in zip(plan, options, strict=True)
    ]
    plan = _most_gain(budget, upgrades, lambda row: row["hosts"] * lasts(row))
    upgrades = [
        [chosen]
        if reaches_goal(chosen["probability_target"])
        else [row for row in rows if row["probability_target"] >= chosen["probability_target"]]
        for chosen, rows in zip(plan, options, strict=True)
    ]
    return _most_gain(budget, upgrades, lambda row: row["infection_averted_mean"])


def _most_gain(budget: float, options: Sequence[Sequence[Row]], gain: Callable[[Row], float]) -> list[Row]:
    costs = [np.array([row["cost_mean"] for row in rows]) for rows in options]
    gains = [np.array([gain(row) for row in rows], float) for rows in options]
    return [rows[index] for rows, index in zip(options, within(budget, costs, gains), strict=True)]


def within(budget: float, costs: Sequence[np.ndarray], gains: Sequence[np.ndarray]) -> list[int]:
    """Return each site's choice for the most gain; of plans that gain alike, the cheapest. Some plan must fit."""
    gains = [site - site.min() for site in gains]

    def cheapest_gaining(least: Sequence[float]) -> list[int]:
        choices = zip(least, costs, gains, strict=True)
        return [int(np.argmin(np.where(gain >= wanted * (1 - 1e-9), cost, np.inf))) for wanted, cost, gain in choices]

    def is_affordable(plan: list[int]) -> bool:
        return bool(sum(cost[index] for cost, index in zip(costs, plan, strict=True)) <= budget * (1 + 1e-12))

    if is_affordable(plan := cheapest_gaining([site.max() for site in gains])):
        return plan
    # The solver may overspend by its tolerance. If it does, it is asked again with that much less.
    for margin in (0.0, 1e-5):
        chosen = _solved(budget, costs, gains, margin)
        if is_affordable(plan := cheapest_gaining([site[index] for site, index in zip(gains, chosen, strict=True)])):
            return plan
    raise SolveError("The best plan was not found: the solver's plan costs more than the budget.")


def _solved(budget: float, costs: Sequence[np.ndarray], gains: Sequence[np.ndarray], margin: float) -> list[int]:
    """Solve the multiple-choice knapsack problem, on each option's cost above its site's cheapest."""
    extra, gain = np.concatenate([site - site.min() for site in costs]), np.concatenate(gains)
    spare, counts = max(budget - sum(site.min() for site in costs), 0.0), list(map(len, costs))
    sites, unit = np.arange(len(counts)).repeat(counts), spare or 1.0
    is_possible = extra <= spare * (1 + 1e-12)
    extra, gain = np.where(is_possible, extra, 0.0), np.where(is_possible, gain, 0.0)
    rules = [
        LinearConstraint(sparse.csr_array((np.ones(len(extra)), (sites, np.arange(len(extra))))), 1, 1),
        LinearConstraint(1e3 * extra / unit, ub=1e3 * (1 - margin)),
    ]
    aim = 1e3 * (1e-7 * extra / unit - gain / (gain.max() or 1.0))
    options = {"mip_rel_gap": 1e-6, "time_limit": 120}
    with _without_standard_output():
        result = milp(aim, constraints=rules, integrality=1, bounds=Bounds(0, is_possible * 1.0), options=options)
    if result.x is None or result.mip_gap > 1e-3:
        raise SolveError(f"The best plan was not found: {result.message}")
    return [int(np.argmax(site)) for site in np.split(result.x, np.cumsum(counts)[:-1])]


@contextmanager
def _without_standard_output() -> Iterator[None]:
    """Discard what C code prints. HiGHS sometimes writes a line to file descriptor 1, which would spoil --json."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
