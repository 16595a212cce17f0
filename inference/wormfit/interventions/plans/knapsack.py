"""The multiple-choice knapsack problem: one option for each site, with the most gain that a budget can buy."""

import ctypes
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from wormfit.errors import SolveError

BySite: TypeAlias = Sequence[Float[np.ndarray, " options"]]


def choose_within_budget(budget: float, costs: BySite, gains: BySite) -> list[int]:
    """Return each site's option for the most gain; of plans that gain alike, the cheapest. Some plan must fit."""
    gains = [site_gains - site_gains.min() for site_gains in gains]

    def cheapest_gaining(least_gains: Sequence[float]) -> list[int]:
        sites = zip(least_gains, costs, gains, strict=True)
        return [int(np.argmin(np.where(gain >= least * (1 - 1e-9), cost, np.inf))) for least, cost, gain in sites]

    def is_affordable(plan: list[int]) -> bool:
        return bool(sum(cost[index] for cost, index in zip(costs, plan, strict=True)) <= budget * (1 + 1e-12))

    plan = cheapest_gaining([site_gains.max() for site_gains in gains])
    if is_affordable(plan):
        return plan
    # The solver may overspend by its tolerance. If it does, it is asked again with that much less.
    for margin in (0.0, 1e-5):
        chosen = _solve_integer_programme(budget, costs, gains, margin)
        plan = cheapest_gaining([site_gains[index] for site_gains, index in zip(gains, chosen, strict=True)])
        if is_affordable(plan):
            return plan
    raise SolveError("The best plan was not found: the solver's plan costs more than the budget.")


def _solve_integer_programme(budget: float, costs: BySite, gains: BySite, margin: float) -> list[int]:
    """Solve with HiGHS, on each option's cost above its site's cheapest. A share `margin` of the money is held back."""
    extra_cost = np.concatenate([site_costs - site_costs.min() for site_costs in costs])
    spare = max(budget - sum(site_costs.min() for site_costs in costs), 0.0)
    is_affordable = extra_cost <= spare * (1 + 1e-12)
    extra_cost = np.where(is_affordable, extra_cost, 0.0)
    gain = np.where(is_affordable, np.concatenate(gains), 0.0)

    option_counts = [len(site_costs) for site_costs in costs]
    site_of_option = np.arange(len(costs)).repeat(option_counts)
    membership = sparse.csr_array((np.ones(len(gain)), (site_of_option, np.arange(len(gain)))))
    unit = spare or 1.0
    constraints = [LinearConstraint(membership, 1, 1), LinearConstraint(1e3 * extra_cost / unit, ub=1e3 * (1 - margin))]
    objective = 1e3 * (1e-7 * extra_cost / unit - gain / (gain.max() or 1.0))  # the cost only breaks ties
    bounds, options = Bounds(0, is_affordable.astype(float)), {"mip_rel_gap": 1e-6, "time_limit": 120}
    with _discard_standard_output():
        result = milp(objective, constraints=constraints, integrality=1, bounds=bounds, options=options)
    if result.x is None or result.mip_gap > 1e-3:
        raise SolveError(f"The best plan was not found: {result.message}")
    return [int(np.argmax(taken)) for taken in np.split(result.x, np.cumsum(option_counts)[:-1])]


@contextmanager
def _discard_standard_output() -> Iterator[None]:
    """Discard what C code prints. HiGHS sometimes writes a line to file descriptor 1, which would spoil JSON output."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
