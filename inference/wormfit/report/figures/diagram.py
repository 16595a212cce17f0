"""The diagram of a model's life cycle, with a box for each compartment and arrows for flows and infection.

Boxes stand on a grid. An arrow runs straight to the next box, or else keeps to the channels between the rows and the
gutters between the columns, so that none can cross a box. Lengths are in inches, from the top left.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Flow
from wormfit.spec.rules.outline import outline
from wormfit.wording import listed

_COLUMNS = 6
_MARGIN = 0.95  # for the populations' names
_BOX_SHARE = 0.62  # a box's width, as a share of its column's
_BOX_HEIGHT = 0.36
_LANE_HEIGHT = 0.1  # a channel has one lane for each arrow that would otherwise overlap another
_TALLEST_CHANNEL = 1.2
_CORNER_RADIUS = 0.06


@dataclass(frozen=True)
class Arrow:
    """An arrow between two compartments: a movement of individuals, or the transmission of infection."""

    source: str
    target: str
    is_infection: bool = False
    onto: str | None = None  # for an infection, the source of the movement that it causes


class _Leg(NamedTuple):
    """A horizontal stretch of an arrow. Channel n lies above row n."""

    channel: int
    lane: int
    start: float
    end: float


class DiagramLayout:
    """The positions of a model's boxes, and the routes of its arrows. Each population starts a new row."""

    def __init__(self, model: Model) -> None:
        self.cells: dict[str, tuple[int, int]] = {}  # each box's row and column
        self.rows = 0
        for population in model.populations.values():
            for index, part in enumerate(population.compartments):
                self.cells[part] = self.rows + index // _COLUMNS, index % _COLUMNS
            self.rows += -(-len(population.compartments) // _COLUMNS)
        self.pitch = (canvas.WIDTH - _MARGIN) / (0.2 + max(3, 1 + max(column for _, column in self.cells.values())))
        self.box_width = _BOX_SHARE * self.pitch
        self.arrows = _model_arrows(model)
        self._routed = [
            arrow
            for arrow in self.arrows
            if arrow.is_infection or not self._is_right_neighbour(arrow.source, arrow.target)
        ]
        # For each lane of each channel, the horizontal intervals that are taken.
        self._lanes: list[list[list[tuple[float, float]]]] = [[] for _ in range(self.rows + 1)]
        self._legs = {arrow: self._reserve_lanes(arrow) for arrow in self._routed}
        self._channels = [min(_LANE_HEIGHT * len(lanes), _TALLEST_CHANNEL) + 0.26 for lanes in self._lanes]
        self.height = sum(self._channels) + self.rows * _BOX_HEIGHT

    def _is_right_neighbour(self, source: str, target: str) -> bool:
        """Return whether the target's box is directly to the right of the source's."""
        return self.cells[target] == (self.cells[source][0], self.cells[source][1] + 1)

    def _is_onto_move(self, arrow: Arrow) -> bool:
        """Return whether an infection points at the straight arrow of the movement that it causes."""
        return arrow.onto is not None and self._is_right_neighbour(arrow.onto, arrow.target)

    def _x(self, column: float) -> float:
        return _MARGIN + (column + 0.5) * self.pitch

    def _top(self, channel: int) -> float:
        return sum(self._channels[:channel]) + channel * _BOX_HEIGHT

    def centre(self, name: str) -> tuple[float, float]:
        """Return the centre of a compartment's box."""
        row, column = self.cells[name]
        return self._x(column), self._top(row + 1) - _BOX_HEIGHT / 2

    def _port(self, name: str, arrow: Arrow, is_source: bool) -> float:
        """Return the x at which an arrow meets a box. Arrows that share a box are spaced evenly along it."""
        ends = [(other, True) for other in self._routed if other.source == name]
        ends += [(other, False) for other in self._routed if other.target == name and not self._is_onto_move(other)]
        offset = (ends.index((arrow, is_source)) + 1) / (len(ends) + 1) - 0.5
        return self._x(self.cells[name][1]) + self.box_width * offset

    def _reserve_lanes(self, arrow: Arrow) -> list[_Leg]:
        """Route an arrow through one or two channels, and reserve a free lane in each."""
        (source_row, source_column), (target_row, target_column) = self.cells[arrow.source], self.cells[arrow.target]
        start = self._port(arrow.source, arrow, True)
        end = self._x(target_column - 0.56) if self._is_onto_move(arrow) else self._port(arrow.target, arrow, False)
        if source_row == target_row:
            channels = [source_row if arrow.is_infection else source_row + 1]
        else:
            channels = list(
                dict.fromkeys([source_row + 1, target_row] if source_row < target_row else [source_row, target_row + 1])
            )
        gutter = self._x(source_column + 0.38 + 0.24 * (self._routed.index(arrow) % 4) / 3)
        turns = [start, end] if len(channels) == 1 else [start, gutter, end]
        return [
            _Leg(channel, self._reserve_lane(channel, *ends), *ends)
            for channel, ends in zip(channels, pairwise(turns), strict=True)
        ]

    def _reserve_lane(self, channel: int, start: float, end: float) -> int:
        """Reserve the channel's first lane that is free between `start` and `end`, adding a lane if none is."""
        lanes = self._lanes[channel]
        low, high = min(start, end) - 0.05, max(start, end) + 0.05
        for number, taken in enumerate(lanes):
            if all(high < left or right < low for left, right in taken):
                taken.append((low, high))
                return number
        lanes.append([(low, high)])
        return len(lanes) - 1

    def corners(self, arrow: Arrow) -> Float[np.ndarray, "corners 2"]:
        """Return the points of an arrow's route, from its tail to its head."""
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


def _causes_infection(name: str, flow: Flow, model: Model) -> bool:
    """Return whether an infected compartment causes a flow of infection, and is not just in its denominator."""
    if flow.source is None:
        return name != flow.target
    others = dict.fromkeys(set(model.infected) - {name}, 0.0)
    return algebra.substitute(calculus.derivative(flow.rate, name), others) != 0.0


def _model_arrows(model: Model) -> list[Arrow]:
    """Return an arrow for each movement within a level, and for each compartment that causes an infection."""
    moves = [
        Arrow(flow.source, flow.target) for flow in model.flows if flow.source and flow.target and not flow.is_transfer
    ]
    infections = []
    for flow in model.flows:
        if flow.target in model.infected and flow.source not in model.infected:
            for name in sorted(algebra.names(flow.rate) & set(model.infected)):
                if _causes_infection(name, flow, model):
                    infections.append(Arrow(name, str(flow.target), is_infection=True, onto=flow.source))
    return list(dict.fromkeys([*moves, *infections]))


def _rounded_path(corners: Float[np.ndarray, "corners 2"]) -> Path:
    """Return a path through the points, with each corner rounded."""
    points, codes = [corners[0]], [Path.MOVETO]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        curve_start, curve_end = (
            corner + (neighbour - corner) * min(_CORNER_RADIUS / (np.abs(neighbour - corner).max() + 1e-9), 0.5)
            for neighbour in (before, after)
        )
        points += [curve_start, corner, curve_end]
        codes += [Path.LINETO, Path.CURVE3, Path.CURVE3]
    return Path([*points, corners[-1]], [*codes, Path.LINETO])


@styled()
def draw_life_cycle(model: Model) -> Picture:
    """Draw a model's life cycle. One box stands for all the levels of a stratified compartment."""
    model = outline(model)
    layout = DiagramLayout(model)
    figure = Figure(figsize=(canvas.WIDTH, layout.height + 0.2))  # with room for a warning above it
    axis = figure.add_axes((0, 0, 1, 1), xlim=(0, canvas.WIDTH), ylim=(layout.height, -0.2))
    axis.axis("off")
    for name, population in model.populations.items():
        label = f"{canvas.wrap_label(name, 11)}\n({population.role})"
        label += f"\n{canvas.wrap_label('by ' + ', '.join(population.strata), 13)}" if population.strata else ""
        axis.text(0.03, layout.centre(population.compartments[0])[1], label, va="center", fontsize=8, color="#444")
    for name in layout.cells:
        (x, y), is_infected = layout.centre(name), name in model.infected
        box_style = {"facecolor": "#fbe3b5" if is_infected else "white", "linewidth": 1.8 if is_infected else 0.8}
        corner = (x - layout.box_width / 2, y - _BOX_HEIGHT / 2)
        axis.add_patch(
            FancyBboxPatch(corner, layout.box_width, _BOX_HEIGHT, "round,pad=0,rounding_size=0.06", **box_style)
        )
        label = canvas.wrap_label(f"{name} ×{model.stages[name]}" if model.stages.get(name, 1) > 1 else name, 11)
        lines = label.splitlines()
        size = min(10, 105 * layout.box_width / max(map(len, lines)), 19 / len(lines))
        axis.text(x, y, label, ha="center", va="center", fontsize=size)
    for arrow in layout.arrows:
        style = {"color": canvas.RED, "linestyle": (0, (3, 1.5))} if arrow.is_infection else {"color": "black"}
        path = _rounded_path(layout.corners(arrow))
        axis.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, linewidth=0.9, **style))
    caption = (
        "The life cycle. Shaded compartments are infected. Solid arrows move individuals and dashed ones carry "
        "infection; births and deaths are not drawn."
    )
    if any(population.strata for population in model.populations.values()):
        caption += " One box stands for all levels, and moves between levels are not drawn."
    moves = listed((f"{arrow.source} to {arrow.target}" for arrow in layout.arrows if not arrow.is_infection), 30)
    return Picture("diagram", figure, f"Flow diagram of {listed(model.populations)}. {moves}", caption)
