"""A model as its reader sees it: equations, a diagram and a table of parameters, all made from its file."""

import math

from matplotlib.patches import FancyArrowPatch

from wormfit.report import canvas as c
from wormfit.report.canvas import Picture, styled
from wormfit.report.page import Table
from wormfit.spec import algebra
from wormfit.spec.algebra import Node
from wormfit.spec.model import Model
from wormfit.wording import figure as as_text
from wormfit.wording import listed

_BINDING = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "**": 3}
_SIGNS = {"+": " + ", "-": " − ", "*": "·", "/": "/", "**": "^"}


def written(node: Node, outer: float = 0) -> str:
    """An expression as text, with only the brackets that it needs inside an operation that binds `outer` tightly."""
    if isinstance(node, str):
        return node
    if not isinstance(node, tuple):
        text = {math.pi: "π", 2 * math.pi: "2π"}.get(node, f"{node:.7g}")
        return f"({text})" if node < 0 and outer > 1 else text
    operation, *operands = node
    if operation == "input":
        return str(operands[0].name)
    if operation == "above":
        return (
            f"the share above {operands[2]:g}, with mean {written(operands[0])} and aggregation {written(operands[1])}"
        )
    if operation == "nb_mating" and operands[2] == 1.0:
        operands.pop()
    if operation not in _BINDING:
        return f"{operation}({', '.join(map(written, operands))})"
    binding = _BINDING[operation]
    if operation == "neg":
        text = "−" + written(operands[0], 2)
    else:
        left, right = binding + 0.5 * (operation == "**"), binding + 0.5 * (operation in ("-", "/"))
        text = written(operands[0], left) + _SIGNS[operation] + written(operands[1], right)
    return f"({text})" if binding < outer else text


def equations(model: Model) -> list[str]:
    lines = []
    for name in model.compartments:
        gains = [f" + {written(flow.written, 1)}" for flow in model.flows if flow.target == name]
        losses = [f" − {written(flow.written, 2)}" for flow in model.flows if flow.source == name]
        lines.append(f"d{name}/dt = " + ("".join(gains + losses).removeprefix(" + ").strip() or "0"))
    lines += [f"{name} = {written(node)}" for name, node in model.derived.items()]
    for name, moves in model.events.items():
        for move in moves:
            ends = "".join(f" {word} {part}" for word, part in (("from", move.source), ("to", move.target)) if part)
            lines.append(f"At each {name}: {written(move.amount)}{ends}")
    for name, population in model.populations.items():
        if population.prevalence is not None:
            lines.append(f"Prevalence in {name} = {written(population.prevalence)}")
    for name, measure in model.measures.items():
        counted = listed(dict.fromkeys(flow.name for flow in model.flows if flow.key in measure.flows))
        lines.append(f"{name} counts {counted}" if measure.is_flow else f"{name} = {written(measure.node)}")
        if measure.aggregation is not None:
            lines[-1] += f" on average, with aggregation {written(measure.aggregation)}"
    for flow in model.flows:
        if flow.mating is not None and isinstance(flow.written, tuple):
            lines.append(f"R0 counts the chance of mating, {written(flow.written[2])}, as 1.")
    for name, count in model.stages.items():
        if count > 1:
            lines.append(
                f"{name} is a chain of {count} stages: its progress flows leave the last, and the others leave each."
            )
    return lines


def parameters(model: Model) -> Table:
    rows = []
    for name, p in model.parameters.items():
        ends = model.range_of(name)
        spread = "" if ends is None else f"{as_text(ends[0])} to {as_text(ends[1])}"
        if p.prior and not p.range:
            spread += " (prior 95%)"
        rows.append([name, f"{p.value:.6g}", p.unit, spread, p.meaning, p.source])
    return Table(["Parameter", "Value", "Unit", "Range", "Meaning", "Source"], rows)


@styled()
def diagram(model: Model) -> Picture:
    """A row for each population. Solid arrows move individuals, and dashed ones carry infection."""
    width = max(len(population.compartments) for population in model.populations.values())
    figure, (axis,) = c.canvas(0.3 + 1.05 * len(model.populations))
    axis.set(xlim=(-1.2, max(width, 3) - 0.5), ylim=(len(model.populations) - 0.5, -0.55))
    axis.axis("off")
    places, boxes, size = {}, {}, max(4, min(10, 60 / width))
    for row, (name, population) in enumerate(model.populations.items()):
        axis.text(-1.2, row, f"{c.short(name, 11)}\n({population.role})", va="center", fontsize=8, color="#444")
        for column, part in enumerate(population.compartments):
            look = {"boxstyle": "round,pad=0.45", "facecolor": "#fbe3b5" if part in model.infected else "white"}
            look["linewidth"] = 2 if part in model.infected else 0.8  # type: ignore[assignment]
            label = f"{part} ×{model.stages[part]}" if model.stages.get(part, 1) > 1 else part
            places[part] = (column, row)
            boxes[part] = axis.text(
                column, row, label, ha="center", va="center", fontsize=size, bbox=look, zorder=3
            ).get_bbox_patch()

    def arrow(start: tuple[float, float], end: tuple[float, float], bend: float, **style: object) -> None:
        axis.add_patch(
            FancyArrowPatch(
                start, end, arrowstyle="-|>", mutation_scale=11, connectionstyle=f"arc3,rad={bend}", zorder=4, **style
            )
        )

    moves = dict.fromkeys((flow.source, flow.target) for flow in model.flows if flow.source and flow.target)
    for source, target in moves:
        gap = places[target][0] - places[source][0]
        bend = 0.0 if gap == 1 else 0.45 if abs(gap) < 3 else 0.3
        arrow(places[source], places[target], bend, patchA=boxes[source], patchB=boxes[target], color="black")
    drivers = {
        (name, flow.source, flow.target): None
        for flow in model.flows
        if flow.target in model.infected and flow.source not in model.infected
        for name in sorted(algebra.names(flow.rate) & set(model.infected))
        if algebra.substitute(algebra.derivative(flow.rate, name), dict.fromkeys(model.infected, 0.0)) != 0.0
    }
    for name, origin, entry in drivers:
        end = places[entry]
        middle = ((places[origin][0] + end[0]) / 2, (places[origin][1] + end[1]) / 2) if origin else end
        bend = 0.6 if places[name][1] == middle[1] else 0.08
        arrow(
            places[name],
            middle,
            bend,
            patchA=boxes[name],
            patchB=None if origin else boxes[entry],
            color=c.RED,
            linestyle="--",
        )
    figure.draw_without_rendering()  # arrows stop at the boxes' edges, which are known only once they are drawn
    caption = (
        "The life cycle. Shaded compartments are infected. Solid arrows move individuals and dashed ones carry "
        "infection; births and deaths are not drawn."
    )
    return Picture("diagram", figure, f"Flow diagram: {listed((f'{a} to {b}' for a, b in moves), 30)}.", caption)
