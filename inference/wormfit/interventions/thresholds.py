"""The value of a parameter at which R0 = 1."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root

from wormfit.dynamics import evaluate
from wormfit.errors import bad
from wormfit.interventions import admissible
from wormfit.interventions.setting import Setting

_DECADES = 8  # either side of the parameter's present value


@dataclass(frozen=True)
class Thresholds:
    values: np.ndarray  # for each draw: infinite, on the side where it would lie, if there is none; NaN if it failed
    searched: tuple[float, float]
    lowest: np.ndarray  # the least and greatest R0 that the search met
    highest: np.ndarray
    several: bool  # whether R0 crosses 1 more than once; the nearest to the present value is given


def thresholds(setting: Setting, name: str, between: tuple[float, float] | None) -> Thresholds:
    points = setting.with_values([name])
    grid = _grid(setting, name, between or admissible.bounds(setting.model, name))

    def excess(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        chosen = evaluate.subset(points, draws.astype(int).ravel()) | {name: values.ravel()}
        r0 = (
            evaluate.reproduction_numbers(setting.model, chosen, ["R0"], setting.frozen)["R0"]
            if values.size
            else values
        )
        return (np.minimum(r0, 1e300) - 1).reshape(values.shape)

    draws = np.arange(setting.count)
    table = excess(*np.broadcast_arrays(grid[None, :], draws[:, None]))
    crosses = np.sign(table[:, :-1]) * np.sign(table[:, 1:]) <= 0
    distance = np.abs(np.arange(len(grid) - 1)[None, :] + 1 - np.searchsorted(grid, points[name])[:, None])
    cell, found = np.where(crosses, distance, np.inf).argmin(axis=1), crosses.any(axis=1)

    known = np.ma.masked_invalid(table)
    nearest = np.abs(known).argmin(axis=1)
    values = np.where(known.count(axis=1) < 2, np.nan, np.where(grid[nearest] > points[name], np.inf, -np.inf))
    if found.any():
        root = find_root(
            excess, (grid[cell[found]], grid[cell[found] + 1]), args=(draws[found],), tolerances={"fatol": 1e-10}
        )
        values[found] = np.where(np.abs(root.f_x) < 1e-6, root.x, np.nan)
    changes = np.abs(np.diff(np.sign(table), axis=1))
    several = bool((np.nansum(changes, axis=1) > 2).any())
    return Thresholds(
        values, (grid[0], grid[-1]), known.min(axis=1).filled(np.nan) + 1, known.max(axis=1).filled(np.nan) + 1, several
    )


def _grid(setting: Setting, name: str, ends: tuple[float, float]) -> np.ndarray:
    """Values across the admissible range, close together near the present one and near a finite end."""
    medians = {key: float(np.median(x)) for key, x in setting.with_values([name]).items()}
    low, high = ends
    scale = abs(medians[name]) or 1.0
    sizes = scale * np.append(10.0 ** np.arange(-_DECADES, _DECADES + 1), [0.3, 0.6, 1.5, 3])
    if np.isfinite(high - low):
        grid = np.append(
            np.linspace(low, high, 11), low + (high - low) * np.array([1e-6, 1e-3, 0.99, 1 - 1e-4, 1 - 1e-9])
        )
    else:
        grid = np.concatenate([-sizes, [0.0], sizes, [end for end in ends if np.isfinite(end)]])
    grid = np.unique(np.append(grid, medians[name]))
    grid = grid[(low <= grid) & (grid <= high)]

    def valid(values: np.ndarray) -> np.ndarray:
        trial = {key: np.full(len(values), x) for key, x in medians.items()} | {name: values}
        return admissible.has_valid_rates(setting.model, trial, setting.frozen)

    allowed = valid(grid)
    if not allowed.any():
        raise bad(
            name,
            f"no value from {low:g} to {high:g} gives rates that are 0 or more.",
            "Give another range with --between.",
        )
    edges = []
    for index in np.flatnonzero(allowed[:-1] != allowed[1:]):  # find where the rates turn invalid, as a share does at 1
        inside, outside = grid[[index, index + 1] if allowed[index] else [index + 1, index]]
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if valid(np.array([middle]))[0] else (inside, middle)
        edges.append(inside)
    return np.unique([*grid[allowed], *edges])
