"""A model's life cycle as boxes and arrows.

Boxes stand on a grid. An arrow runs straight to the next box, or else keeps to the channels between the rows and the
gutters between the columns, so that none can cross a box. Lengths are in inches, from the top left.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.model import Flow, Model
from wormfit.spec.rules.outline import outline
from wormfit.wording import listed

_COLUMNS = 6
_MARGIN = 0.95  # for the populations' names
_BOX_SHARE, _BOX_HEIGHT = 0.62, 0.36  # of a column's width; and inches
_LANE, _TALLEST_CHANNEL, _CORNER = 0.1, 1.2, 0.06


@dataclass(frozen=True)
class Arrow:
    source: str
    target: str
    is_infection: bool = False
    onto: str | None = None  # the source of the move that it drives


class Layout:
    def __init__(self, model: Model) -> None:
        self.cells: dict[str, tuple[int, int]] = {}  # each box's row and column
        self.rows = 0
        for population in model.populations.values():
            for index, part in enumerate(population.compartments):
                self.cells[part] = self.rows + index // _COLUMNS, index % _COLUMNS
            self.rows += -(-len(population.compartments) // _COLUMNS)
        self.pitch = (c.WIDTH - _MARGIN) / (0.2 + max(3, 1 + max(column for _, column in self.cells.values())))
        self.box_width = _BOX_SHARE * self.pitch
        self.arrows = _arrows(model)
        self._routed = [x for x in self.arrows if x.is_infection or not self._are_next(x.source, x.target)]
        self._lanes: list[list[list[tuple[float, float]]]] = [[] for _ in range(self.rows + 1)]
        self._legs = {arrow: self._take_lanes(arrow) for arrow in self._routed}
        self._channels = [min(_LANE * len(lanes), _TALLEST_CHANNEL) + 0.26 for lanes in self._lanes]
        self.height = sum(self._channels) + self.rows * _BOX_HEIGHT

    def _are_next(self, source: str, target: str) -> bool:
        return self.cells[target] == (self.cells[source][0], self.cells[source][1] + 1)

    def _is_onto_move(self, arrow: Arrow) -> bool:
        return arrow.onto is not None and self._are_next(arrow.onto, arrow.target)

    def _x(self, column: float) -> float:
        return _MARGIN + (column + 0.5) * self.pitch

    def _top(self, channel: int) -> float:
        return sum(self._channels[:channel]) + channel * _BOX_HEIGHT

    def centre(self, name: str) -> tuple[float, float]:
        row, column = self.cells[name]
        return self._x(column), self._top(row + 1) - _BOX_HEIGHT / 2

    def _port(self, name: str, arrow: Arrow, is_source: bool) -> float:
        """Arrows that share a box each get a place of their own along it."""
        ends = [(x, True) for x in self._routed if x.source == name]
        ends += [(x, False) for x in self._routed if x.target == name and not self._is_onto_move(x)]
        return self._x(self.cells[name][1]) + self.box_width * (
            (ends.index((arrow, is_source)) + 1) / (len(ends) + 1) - 0.5
        )

    def _take_lanes(self, arrow: Arrow) -> list[tuple[int, int, float, float]]:
        """Its level stretches: a channel, a lane in it, and where each starts and ends."""
        (first, column), (last, onto) = self.cells[arrow.source], self.cells[arrow.target]
        start = self._port(arrow.source, arrow, True)
        end = self._x(onto - 0.56) if self._is_onto_move(arrow) else self._port(arrow.target, arrow, False)
        if first == last:
            channels = [first if arrow.is_infection else first + 1]
        else:
            channels = list(dict.fromkeys([first + 1, last] if first < last else [first, last + 1]))
        gutter = self._x(column + 0.38 + 0.24 * (self._routed.index(arrow) % 4) / 3)
        legs = []
        for channel, (a, b) in zip(
            channels, pairwise([start, end] if len(channels) == 1 else [start, gutter, end]), strict=True
        ):
            lanes, low, high = self._lanes[channel], min(a, b) - 0.05, max(a, b) + 0.05
            free = (n for n, lane in enumerate(lanes) if all(high < x or y < low for x, y in lane))
            if (lane := next(free, len(lanes))) == len(lanes):
                lanes.append([])
            lanes[lane].append((low, high))
            legs.append((channel, lane, a, b))
        return legs

    def corners(self, arrow: Arrow) -> np.ndarray:
        (x0, y0), (x1, y1) = self.centre(arrow.source), self.centre(arrow.target)
        if arrow not in self._legs:
            return np.array([(x0 + self.box_width / 2, y0), (x1 - self.box_width / 2, y1)])
        points = []
        for channel, lane, start, end in self._legs[arrow]:
            y = self._top(channel) + 0.13 + (self._channels[channel] - 0.26) * (lane + 0.5) / len(self._lanes[channel])
            points += [(start, y), (end, y)]
        leaves = y0 + np.sign(points[0][1] - y0) * _BOX_HEIGHT / 2
        arrives = y1 + np.sign(points[-1][1] - y1) * (0.01 if self._is_onto_move(arrow) else _BOX_HEIGHT / 2)
        return np.array([(points[0][0], leaves), *points, (points[-1][0], arrives)])


def _drives(name: str, flow: Flow, model: Model) -> bool:
    """Whether an infected compartment causes a flow of infection, and is not just counted in its denominator."""
    if flow.source is None:
        return name != flow.target
    others = dict.fromkeys(set(model.infected) - {name}, 0.0)
    return algebra.substitute(calculus.derivative(flow.rate, name), others) != 0.0


def _arrows(model: Model) -> list[Arrow]:
    moves = [
        Arrow(flow.source, flow.target) for flow in model.flows if flow.source and flow.target and not flow.is_transfer
    ]
    drivers = [
        Arrow(name, str(flow.target), True, flow.source)
        for flow in model.flows
        if flow.target in model.infected and flow.source not in model.infected
        for name in sorted(algebra.names(flow.rate) & set(model.infected))
        if _drives(name, flow, model)
    ]
    return list(dict.fromkeys([*moves, *drivers]))


def _rounded(corners: np.ndarray) -> Path:
    points, codes = [corners[0]], [Path.MOVETO]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        near = [corner + (x - corner) * min(_CORNER / (np.abs(x - corner).max() + 1e-9), 0.5) for x in (before, after)]
        points, codes = [*points, near[0], corner, near[1]], [*codes, Path.LINETO, Path.CURVE3, Path.CURVE3]
    return Path([*points, corners[-1]], [*codes, Path.LINETO])


@styled()
def diagram(model: Model) -> Picture:
    layout = Layout(model := outline(model))
    figure = Figure(figsize=(c.WIDTH, layout.height + 0.2))  # with room for a warning above it
    axis = figure.add_axes((0, 0, 1, 1), xlim=(0, c.WIDTH), ylim=(layout.height, -0.2))
    axis.axis("off")
    for name, population in model.populations.items():
        label = f"{c.short(name, 11)}\n({population.role})"
        label += f"\n{c.short('by ' + ', '.join(population.strata), 13)}" if population.strata else ""
        axis.text(0.03, layout.centre(population.compartments[0])[1], label, va="center", fontsize=8, color="#444")
    for name in layout.cells:
        (x, y), is_infected = layout.centre(name), name in model.infected
        look = {"facecolor": "#fbe3b5" if is_infected else "white", "linewidth": 1.8 if is_infected else 0.8}
        corner = (x - layout.box_width / 2, y - _BOX_HEIGHT / 2)
        axis.add_patch(FancyBboxPatch(corner, layout.box_width, _BOX_HEIGHT, "round,pad=0,rounding_size=0.06", **look))
        label = c.short(f"{name} ×{model.stages[name]}" if model.stages.get(name, 1) > 1 else name, 11)
        lines = label.splitlines()
        size = min(10, 105 * layout.box_width / max(map(len, lines)), 19 / len(lines))
        axis.text(x, y, label, ha="center", va="center", fontsize=size)
    for arrow in layout.arrows:
        style = {"color": c.RED, "linestyle": (0, (3, 1.5))} if arrow.is_infection else {"color": "black"}
        path = _rounded(layout.corners(arrow))
        axis.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, linewidth=0.9, **style))
    caption = (
        "The life cycle. Shaded compartments are infected. Solid arrows move individuals and dashed ones carry "
        "infection; births and deaths are not drawn."
    )
    if any(population.strata for population in model.populations.values()):
        caption += " One box stands for all levels, and moves between levels are not drawn."
    moves = listed((f"{x.source} to {x.target}" for x in layout.arrows if not x.is_infection), 30)
    return Picture("diagram", figure, f"Flow diagram of {listed(model.populations)}. {moves}", caption)
