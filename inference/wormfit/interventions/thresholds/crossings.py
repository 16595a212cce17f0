"""Where a reproduction number crosses 1 along a parameter, found for many draws at once.

The number is tabulated on a grid, and each cell in which it passes 1 is then narrowed down to a root.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.optimize.elementwise import find_minimum, find_root

# A reproduction number at values of the parameter, each in the draw whose index stands in the same place.
NumberAt: TypeAlias = Callable[[Float[np.ndarray, "*shape"], Shaped[np.ndarray, "*shape"]], Float[np.ndarray, "*shape"]]


@dataclass(frozen=True)
class Crossings:
    """The values of the parameter at which the number is 1."""

    # The one nearest to the present value. If there is none it is infinite, on the side where it would lie.
    nearest: Float[np.ndarray, " draws"]  # NaN if the draw failed to solve
    all_values: list[Float[np.ndarray, " crossings"]]  # by draw, in order
    beyond: Float[np.ndarray, " draws"]  # a little past the nearest, on the side where the number is below 1
    lowest: Float[np.ndarray, " draws"]  # the least and the greatest number that the search met
    highest: Float[np.ndarray, " draws"]


def turning_points(table: Float[np.ndarray, "draws values"]) -> Float[np.ndarray, "draws values-2"]:
    """Mark each inner value of each row with 1 for a trough, -1 for a peak, and otherwise 0."""
    rises = np.diff(table, axis=1)
    signs = np.where(np.abs(rises) > 1e-7 * np.abs(table[:, 1:]), np.sign(rises), 0.0)
    return np.where(signs[:, :-1] * signs[:, 1:] < 0, signs[:, 1:], 0.0)


def find_crossings(
    number_at: NumberAt,
    grid: Float[np.ndarray, " values"],
    draws: Int[np.ndarray, " draws"],
    present_values: Float[np.ndarray, " draws"],
) -> Crossings:
    """Find where the number crosses 1 within the grid, in each of these draws."""

    def excess(values: np.ndarray, of_draws: np.ndarray) -> np.ndarray:
        return number_at(values, of_draws) - 1

    places, table = _tabulate(excess, grid, draws)
    is_above = np.where(np.isnan(table), np.nan, table > 0)
    rows, cells = np.nonzero(np.abs(np.diff(is_above, axis=1)) == 1)
    left, right = places[rows, cells], places[rows, cells + 1]
    roots = np.zeros(0)
    if len(rows):
        roots = find_root(excess, (left, right), args=(draws[rows],), tolerances={"fatol": 1e-10, "xrtol": 1e-10}).x
    beyond_roots = roots + 0.05 * (np.where(table[rows, cells] > 0, right, left) - roots)

    solved = np.ma.masked_invalid(table)
    side = np.where(grid[np.abs(solved).argmin(axis=1)] > present_values, np.inf, -np.inf)
    nearest, beyond = np.where(solved.count(axis=1) < 2, np.nan, side), np.full(len(draws), np.nan)
    for row in np.unique(rows):
        of_row = np.flatnonzero(rows == row)
        closest = of_row[np.argmin(np.abs(roots[of_row] - present_values[row]))]
        nearest[row], beyond[row] = roots[closest], beyond_roots[closest]
    all_values = [np.unique(roots[(rows == row) & np.isfinite(roots)]) for row in range(len(draws))]
    lowest, highest = solved.min(axis=1).filled(np.nan) + 1, solved.max(axis=1).filled(np.nan) + 1
    return Crossings(nearest, all_values, beyond, lowest, highest)


def _tabulate(
    excess: NumberAt, grid: Float[np.ndarray, " values"], draws: Int[np.ndarray, " draws"]
) -> tuple[Float[np.ndarray, "draws values"], Float[np.ndarray, "draws values"]]:
    """Return each draw's grid and the `excess` over 1 there, with any peak or trough moved to its very extreme.

    The top of a narrow peak, or the foot of a trough, may pass 1 between two values of the grid that do not.
    """
    places, draw_of_place = np.meshgrid(grid, draws)
    table = excess(places, draw_of_place)
    turns = turning_points(table + 1)
    rows, columns = np.nonzero(turns)
    if len(rows):
        bracket, signs = (grid[columns], grid[columns + 1], grid[columns + 2]), turns[rows, columns]
        extreme = find_minimum(
            lambda values, of_draws, sign: sign * excess(values, of_draws),
            bracket,
            args=(draws[rows], signs),
            tolerances={"xrtol": 1e-6},
        )
        is_found = np.isfinite(extreme.f_x)
        turn = rows[is_found], columns[is_found] + 1
        places[turn], table[turn] = extreme.x[is_found], (signs * extreme.f_x)[is_found]
    return places, table
