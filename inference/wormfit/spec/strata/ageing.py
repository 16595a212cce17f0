"""The flows by which hosts age: exactly, through the hidden cells of `cells.py`, or from band to band at a rate.

Exact ageing is a conservative finite-volume scheme. What passes from a cell to the next is the value at the age between
them, from a polynomial through the averages of up to four cells: the cell itself, two younger and one older. That value
is limited to between 0 and three times the cell's own, so that hosts never grow younger or leave an empty cell.

It is written as a flow in proportion to the cell itself, and a signed correction with no source. The next-generation
method needs that form, as it assumes that a flow out of a compartment responds to no other at the disease-free state.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.strata.cells import cell_of
from wormfit.spec.strata.levels import Cell, Stratum, years_lived
from wormfit.spec.strata.places import PopulationLayout
from wormfit.spec.strata.tables import At, LevelTable, combinations, without

_STENCIL = (-2, -1, 0, 1)  # the cells that give the value at a cell's upper age, relative to that cell
_MOST = 3.0  # that value's limit, as a multiple of the cell's average


class AgeingFlow(NamedTuple):
    """One flow that ages one compartment, in one level."""

    at: At
    source: str | None
    target: str | None
    rate: Node
    memoryless_rate: Node | None = None  # as in `Flow`


def ageing_flows(
    layout: PopulationLayout, name: str, year: float, jumps: Mapping[float, float]
) -> Iterator[AgeingFlow]:
    """Yield the flows that age the compartment `name`.

    `year` is the length of a year in model time, and `jumps` is from `demography.breaks_with_jumps`.
    """
    age, places = layout.age, layout.places[name]
    if age is None:
        return
    if age.cells:
        yield from _between_cells(age, places, layout.are_means, year, jumps)
    else:
        yield from _between_bands(age, places, layout.are_means, year)


def _between_bands(age: Stratum, places: LevelTable, are_means: bool, year: float) -> Iterator[AgeingFlow]:
    """Move counts to the next band at the rate 1/width, or draw a mean towards that of the band before."""
    for index, (level, (low, high)) in enumerate(zip(age.levels, age.bands, strict=True)):
        for other_levels in combinations(without(places.dims, [age.name])):
            at = {**other_levels, age.name: level}
            here = str(places.at(at))
            if are_means:
                rate = (1 / (high - low) + age.mortality[index]) / year
                yield AgeingFlow(at, here, None, ("*", rate, here))
                if index:  # newborns have none of any mean
                    younger = places.at({**at, age.name: age.levels[index - 1]})
                    yield AgeingFlow(at, None, here, ("*", rate, younger))
            elif high < math.inf:
                older = str(places.at({**at, age.name: age.levels[index + 1]}))
                yield AgeingFlow(at, here, older, ("*", 1 / (high - low) / year, here))


def _between_cells(
    age: Stratum, places: LevelTable, are_means: bool, year: float, jumps: Mapping[float, float]
) -> Iterator[AgeingFlow]:
    """Move counts to the next cell. A mean passes on with its hosts, and is diluted as fast as they are replaced."""
    dim, cells = cell_of(age.name), tuple(age.cells.values())
    stencils = _stencils(cells, jumps, are_means)
    others = list(combinations(without(places.dims, [age.name, dim])))
    levels = [[{**rest, age.name: cell.band, dim: label} for rest in others] for label, cell in age.cells.items()]
    names = [[str(places.at(at)) for at in in_cell] for in_cell in levels]
    deaths = [age.mortality[age.place[cell.band]] for cell in cells] if are_means else [0.0] * len(cells)
    for index, (cell, death) in enumerate(zip(cells, deaths, strict=True)):
        for column, (at, here) in enumerate(zip(levels[index], names[index], strict=True)):
            if cell.high == math.inf:
                if are_means:
                    yield AgeingFlow(at, here, None, ("*", death / year, here))
                continue
            terms = (("*", weight, names[other][column]) for other, weight in stencils[index])
            passing, older = _limited(algebra.total(terms), here), names[index + 1][column]
            older_at, excess = levels[index + 1][column], ("-", passing, here)
            if are_means:
                replaced = _turnover(cell, death) / year
                leaving = replaced * math.exp(-death * cell.width)
                arriving = _turnover(cells[index + 1], deaths[index + 1]) / year
                yield AgeingFlow(at, here, None, ("*", replaced, here))
                yield AgeingFlow(older_at, None, older, ("*", arriving, passing), ("*", arriving, here))
            else:
                leaving = 1 / cell.width / year
                yield AgeingFlow(at, here, older, ("*", leaving, here))
                yield AgeingFlow(older_at, None, older, ("*", leaving, excess), 0.0)
            yield AgeingFlow(at, None, here, ("*", -leaving, excess), 0.0)


def _turnover(cell: Cell, death: float) -> float:
    """Return the hosts who enter a cell in a year, per host in it."""
    return 1 / years_lived([(cell.low, cell.high)], [death])[0]


def _limited(value: Node, average: Node) -> Node:
    """Return `value`, limited to between 0 and a multiple of `average`, which a solver may make slightly negative.

    Where both are 0 the derivative is that of `value`, so the linearisation behind R0 has the scheme's full accuracy.
    """

    def positive_part(node: Node) -> Node:
        return "when", node, node

    limit = "*", _MOST, average
    highest = positive_part(limit)
    lowest = "-", limit, highest
    return "+", ("-", value, positive_part(("-", value, highest))), positive_part(("-", lowest, value))


def _stencils(cells: Sequence[Cell], jumps: Mapping[float, float], are_means: bool) -> list[list[tuple[int, float]]]:
    """Return, for each closed cell, the index and weight of each cell that gives the value at its upper age.

    For counts, the value is the density per year of age, times the cell's width.
    """
    closed = len(cells) - 1
    # What happens beyond a jump must not affect the younger, and the open cell has no middle.
    is_one_sided = [cell.high in jumps or index == closed - 1 for index, cell in enumerate(cells)]
    stencils, first = [], 0
    for index in range(closed):
        if jumps.get(cells[index].low, 0.0) * cells[index].width > 1:  # infection falls too steeply for a polynomial
            first = index
        offsets: Sequence[int] = _STENCIL
        if is_one_sided[index]:  # a run of one-sided stencils of three cells would be unstable
            offsets = _STENCIL[1:-1] if any(is_one_sided[max(index - 2, 0) : index]) else _STENCIL[:-1]
        used = [index + offset for offset in offsets if index + offset >= first]
        weights = dict(zip(used, _weights_at(cells[index].high, [cells[other] for other in used]), strict=True))
        if not are_means:
            weights = {other: weight * cells[index].width / cells[other].width for other, weight in weights.items()}
        # The cell itself stands in for any that is unused, so that all flows have one shape and are computed together.
        members = [index + offset if index + offset in weights else index for offset in _STENCIL]
        stencils.append([(other, weights[other] / members.count(other)) for other in members])
    return stencils


def _weights_at(age: float, cells: Sequence[Cell]) -> list[float]:
    """Return the weights of these cells' averages that give, at an age, the polynomial with those averages."""
    ends = (np.array([(cell.low, cell.high) for cell in cells]) - age) / cells[-1].width
    powers = np.arange(1, len(cells) + 1)
    averages = (ends[:, 1:] ** powers - ends[:, :1] ** powers) / powers / np.diff(ends)
    return list(map(float, np.linalg.inv(averages)[0]))
