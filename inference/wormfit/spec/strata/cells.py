"""Cut the bands of an age stratum into hidden cells, which are narrow enough for hosts to age exactly.

The cells are a hidden stratum (a `Division`), so parameters and results keep the file's bands. They widen with age,
since infection changes fastest in the young. `ageing.py` has the flows between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wormfit.spec.strata.broadcast import Division
from wormfit.spec.strata.levels import HIDDEN, Cell, Stratum, years_lived
from wormfit.spec.strata.tables import LevelTable, NestedLevels

# All ages and widths are in years.
_FIRST_WIDTH = 0.5  # at most; less for hosts that live briefly, or whose bands end early
_WIDENING = 0.12  # the growth in width for each year of age
_CELLS_IN_A_LIFE, _CELLS_BEFORE_LAST_BREAK = 30, 8  # how many times the first width must fit into each
_LIVES_RESOLVED, _OLDEST = 2.4, 80.0  # the open band is cut until this many mean lives have passed, or to this age
_GRADING = 0.7  # the fastest growth in width away from a narrow band, which keeps the reconstruction stable


class Refinement(NamedTuple):
    """Narrower cells for the young, whose ages may have sharp edges. It ends at the last break, if that is sooner."""

    first_width: float
    widening: float
    years: float


FOR_COUNTS = Refinement(_FIRST_WIDTH, 0.06, 20.0)  # immunity lasts, so an epidemic or a round marks some ages for life
FOR_COHORTS = Refinement(1 / 24, 0.06, 3.0)  # those born in different seasons must stay apart


def cell_of(stratum: str) -> str:
    """Return the name of the hidden stratum that cuts the bands of this one."""
    return f"{HIDDEN}cell of {stratum}"


def cut_into_cells(
    age: Stratum, deaths: Sequence[float], refinements: Sequence[Refinement]
) -> tuple[Stratum, Division]:
    """Return the stratum with its cells, and the division of each band's hosts among them.

    Args:
        age: The stratum.
        deaths: The rough death rate per year in each band, or nothing, in which case the open band is not cut.
        refinements: Any that the hosts need.
    """
    life = sum(years_lived(age.bands, deaths)) if deaths else math.inf
    cells: dict[str, Cell] = {}
    for level, edges in zip(age.levels, _edges_by_band(age, deaths, life, refinements), strict=True):
        cells |= {f"from age {low:.9g}": Cell(level, low, high) for low, high in pairwise(edges)}
    # Without `mortality`, hosts are spread evenly over a closed band, and thin out exponentially in the open one.
    thinning = age.mortality or (*[0.0] * (len(age.levels) - 1), deaths[-1] if deaths else 1.0)
    labels = NestedLevels.of(age.name, {label: cell.band for label, cell in cells.items()})
    weights: dict[tuple[str, ...], float] = {}
    for level, death in zip(age.levels, thinning, strict=True):
        members = labels.within[level]
        hosts = years_lived([(cells[label].low, cells[label].high) for label in members], [death] * len(members))
        weights |= {(level, label): count / sum(hosts) for label, count in zip(members, hosts, strict=True)}
    table = LevelTable({age.name: age.levels, cell_of(age.name): labels}, weights)
    return replace(age, cells=cells), Division(table, age.name)


def _edges_by_band(
    age: Stratum, deaths: Sequence[float], life: float, refinements: Sequence[Refinement]
) -> list[list[float]]:
    """Return the ages at which the cells of each band start and end."""
    youngest, last_break = age.breaks[0], age.breaks[-1]
    span = last_break - youngest
    first_width = min(_FIRST_WIDTH, life / _CELLS_IN_A_LIFE, span / _CELLS_BEFORE_LAST_BREAK or math.inf)
    starts, band_widths = np.array(age.breaks[:-1]), np.diff(age.breaks)

    def cell_counts(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Return some ages from `low` to `high`, and the number of cells that are needed up to each."""
        ages = low + (high - low) * np.linspace(0.0, 1.0, 65) ** 2
        middles = (ages[1:] + ages[:-1]) / 2
        lived = middles - youngest
        widths = first_width + _WIDENING * lived
        for each in refinements:
            years_past = np.maximum(lived - min(span, each.years), 0.0)
            widths = np.minimum(widths, each.first_width + each.widening * lived + _GRADING / 2 * years_past)
        for band in np.flatnonzero(2 * band_widths < widths.max()):
            distance = np.maximum(starts[band] - middles, middles - starts[band] - band_widths[band]).clip(0)
            widths = np.minimum(widths, 2 * band_widths[band] + _GRADING * distance)
        return ages, np.append(0.0, np.cumsum(np.diff(ages) / widths))

    def edges(low: float, high: float) -> list[float]:
        ages, counts = cell_counts(low, high)
        count = max(math.ceil(counts[-1] - 0.05), 1)
        inner = np.interp(np.linspace(0.0, counts[-1], count + 1)[1:-1], counts, ages)
        return [low, *inner.tolist(), high]

    by_band = [edges(low, high) for low, high in age.bands[:-1]]
    oldest = last_break
    if deaths:
        oldest = min(youngest + _LIVES_RESOLVED * life, last_break + _LIVES_RESOLVED / deaths[-1], _OLDEST)
    is_open_band_cut = oldest > last_break and cell_counts(last_break, oldest)[1][-1] > 0.5
    return [*by_band, [*(edges(last_break, oldest) if is_open_band_cut else [last_break]), math.inf]]
