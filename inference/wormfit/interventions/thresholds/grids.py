"""The grids of a parameter's admissible values, on which the search for a threshold starts."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from wormfit.errors import InputError, bad, option
from wormfit.interventions.site import admissible
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events.rounds import Round, require_possible

_DECADES = 8  # on either side of the parameter's present value
_BISECTIONS = 40  # to find where the values turn invalid
_TRY_ANOTHER_RANGE = f"Give another range with {option('between')}."


def parameter_grid(
    site: SitePosterior, name: str, ends: tuple[float, float], refinement: int = 0
) -> Float[np.ndarray, " values"]:
    """Return values with valid rates between the `ends`, close together near the present one and near a finite end.

    `refinement` adds that many at even steps, and twice as many at even steps of their logs.
    """
    medians = {key: float(np.median(values)) for key, values in site.points_including([name]).items()}
    low, high = ends
    if np.isfinite(high - low):
        near_ends = np.array([1e-6, 1e-3, 0.99, 1 - 1e-4, 1 - 1e-9])
        shares = [np.linspace(0, 1, 11 + refinement), np.geomspace(1e-4, 0.1, refinement), near_ends]
        grid = low + (high - low) * np.concatenate(shares)
    else:
        multiples = [
            10.0 ** np.arange(-_DECADES, _DECADES + 1),
            np.array([0.3, 0.6, 1.5, 3]),
            np.linspace(0, 4, refinement + 1)[1:],
            np.geomspace(1e-3, 1e3, 2 * refinement),
        ]
        sizes = (abs(medians[name]) or 1.0) * np.concatenate(multiples)
        grid = np.concatenate([-sizes, [0.0], sizes, [end for end in ends if np.isfinite(end)]])
    grid = np.unique(np.append(grid, medians[name]))
    is_distinct = np.diff(grid, prepend=-np.inf) > 1e-12 * np.abs(grid)

    def has_valid_rates(values: np.ndarray) -> np.ndarray:
        points = {key: np.full(len(values), median) for key, median in medians.items()} | {name: values}
        return admissible.has_valid_rates(site.model, points, site.r0_time)

    grid = _valid_with_limits(grid[(low <= grid) & (grid <= high) & is_distinct], has_valid_rates)
    if not len(grid):
        raise bad(name, f"no value from {low:g} to {high:g} gives rates that are 0 or more.", _TRY_ANOTHER_RANGE)
    return grid


def grid_under_rounds(
    site: SitePosterior, rounds: Sequence[Round], name: str, between: tuple[float, float] | None
) -> Float[np.ndarray, " values"]:
    """Return a coarse grid of values at which the rates are valid, and no round takes more than there is."""
    model = site.model
    low, high = between or admissible.parameter_bounds(model, name)
    others = {key: float(np.max(values)) for key, values in site.points.items() if key in model.event_parameters}
    others |= {key: float(np.median(values)) for key, values in site.points.items() if key in model.attendance.names}

    def is_possible(value: float) -> bool:
        try:
            for series in rounds:
                require_possible(model, series.event, others | dict(series.overrides) | {name: value}, name)
        except InputError:
            return False
        return True

    def are_possible(values: np.ndarray) -> np.ndarray:
        return np.array([is_possible(value) for value in values], bool)

    grid = parameter_grid(site, name, (low, high))
    if name in model.event_parameters and not between and is_possible(1.0) and not is_possible(1.0 + 1e-6):
        grid = np.linspace(0.0, 1.0, 6)  # the parameter is a share
    if name in model.attendance.names:
        grid = np.linspace(max(low, 0.0), min(high, 0.99), 12)
    grid = _valid_with_limits(grid, are_possible) if model.attendance.names else grid[are_possible(grid)]
    if not len(grid):
        raise bad(name, f"no value from {low:g} to {high:g} gives possible rounds.", _TRY_ANOTHER_RANGE)
    return grid


def _valid_with_limits(
    grid: Float[np.ndarray, " values"], are_valid: Callable[[Float[np.ndarray, " n"]], Bool[np.ndarray, " n"]]
) -> Float[np.ndarray, " valid"]:
    """Return the grid's valid values, and the last valid one wherever they turn invalid, as a share does at 1."""
    is_valid, limits = are_valid(grid), []
    for index in np.flatnonzero(is_valid[:-1] != is_valid[1:]):
        inside, outside = grid[[index, index + 1] if is_valid[index] else [index + 1, index]]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            if are_valid(np.array([middle]))[0]:
                inside = middle
            else:
                outside = middle
        limits.append(inside)
    return np.unique([*grid[is_valid], *limits])
