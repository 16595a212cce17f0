"""A scenario for each site: on its own merits, or within a budget."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from wormfit.errors import SolveError

SURE = 0.9  # the chance of the goal that is enough


def best(chances: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Along the first axis: the cheapest that is `SURE` to reach the goal, or else the likeliest."""
    is_enough = chances >= np.minimum(SURE, chances.max(axis=0) - 1e-9)
    return np.asarray(np.argmin(np.where(is_enough, costs, np.inf), axis=0))


def within(budget: float, costs: Sequence[np.ndarray], gains: Sequence[np.ndarray]) -> list[int]:
    """Each site's choice, for the most gain; of plans that gain alike, the cheapest. Some plan must be within it."""
    cost, gain, counts = np.concatenate(costs), np.concatenate(gains), list(map(len, costs))
    sites = np.arange(len(counts)).repeat(counts)
    unit, most = cost.max() or 1.0, gain.max() or 1.0
    rules = [
        LinearConstraint(sparse.csr_array((np.ones(len(cost)), (sites, np.arange(len(cost))))), 1, 1),
        LinearConstraint(1e3 * cost / unit, ub=1e3 * budget / unit),
    ]
    aim = 1e3 * (1e-7 * cost / unit - gain / most)
    found = milp(
        aim, constraints=rules, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 1e-6, "time_limit": 120}
    )
    if found.x is None or found.mip_gap > 1e-3:
        raise SolveError(f"The best plan was not found: {found.message}")
    chosen = [int(np.argmax(own)) for own in np.split(found.x, np.cumsum(counts)[:-1])]
    return [int(np.argmin(np.where(x >= x[at], own, np.inf))) for at, own, x in zip(chosen, costs, gains, strict=True)]
