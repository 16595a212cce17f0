"""A model as its reader sees it: equations in text and a table of parameters, all made from its file."""

import math

from wormfit.report.pages.page import Table
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER, Axes
from wormfit.spec.model import Model
from wormfit.spec.rules.outline import outline
from wormfit.wording import figure as format_number
from wormfit.wording import listed

BINDING = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "**": 3}
_SIGNS = {"+": " + ", "-": " − ", "*": "·", "/": "/", "**": "^"}


def written(node: Node, outer: float = 0) -> str:
    """An expression as text, with only the brackets that it needs inside an operation that binds `outer` tightly."""
    if isinstance(node, str):
        return node
    if not isinstance(node, tuple):
        text = {math.pi: "π", 2 * math.pi: "2π"}.get(node, f"{node:.7g}")
        return f"({text})" if node < 0 and outer > 1 else text
    operation, *operands = node
    if operation in ("sum", "dot"):
        return written(algebra.spelt_out(node), outer)
    if operation in (SUM_OVER, MIX, SHARE, PICK):
        *inner, axes = operands
        if operation == PICK:
            return f"{written(inner[0], 4)}[{', '.join(f'{x} = {label}' if x else label for x, label in axes.items)}]"
        return f"{operation.split()[0]}({', '.join([*map(written, inner), *(name for name, _ in axes.items)])})"
    if operation == "input":
        return str(operands[0].name)
    if operation == "above":
        return (
            f"the share above {operands[2]:g}, with mean {written(operands[0])} and aggregation {written(operands[1])}"
        )
    if operation == "nb_mating" and operands[2] == 1.0:
        operands.pop()
    if operation not in BINDING:
        return f"{operation}({', '.join(map(written, operands))})"
    binding = BINDING[operation]
    if operation == "neg":
        text = "−" + written(operands[0], 2)
    else:
        left, right = binding + 0.5 * (operation == "**"), binding + 0.5 * (operation in ("-", "/"))
        text = written(operands[0], left) + _SIGNS[operation] + written(operands[1], right)
    return f"({text})" if binding < outer else text


def terms(model: Model, name: str) -> list[tuple[str, Node]]:
    """Of a compartment's change, each with its sign, in a model's `outline`."""
    gains, losses = list[tuple[str, Node]](), list[tuple[str, Node]]()
    for flow in (flow for flow in model.flows if name in (flow.source, flow.target)):
        table, node = model.document["flows"][flow.number - 1], flow.written
        if over := table.get("over"):
            node = SUM_OVER, node, Axes(tuple((x, "") for x in ([over] if isinstance(over, str) else over)))
        if flow.target == name:
            gains.append(("+", ("arriving", node) if "along" in table else node))
        if flow.source == name:
            losses.append(("−", ("leaving", node) if "along" in table else node))
    strata = model.populations[model.population_of[name]].strata
    return [*gains, *losses, *(("+", ("ageing", name)) for x in strata if model.strata[x].is_age)]


def equations(model: Model) -> list[str]:
    lines, model = [], outline(model)
    for name in model.compartments:
        change = "".join(f" {sign} {written(node, 1 if sign == '+' else 2)}" for sign, node in terms(model, name))
        lines.append(f"d{name}/dt = " + (change.removeprefix(" + ").strip() or "0"))
    lines += [f"{name} = {written(node)}" for name, node in model.derived.items()]
    return lines + definitions(model)


def definitions(model: Model) -> list[str]:
    """What the differential equations of a model's `outline` leave unsaid."""
    lines = []
    for name, population in model.populations.items():
        for stratum in (model.strata[x] for x in population.strata):
            held = "a mean for each host" if population.means else "a number"
            lines.append(f"Each compartment of {name} is {held} in each {stratum.name}: {listed(stratum.levels, 30)}.")
            if stratum.is_age and population.means:
                lines.append("ageing(x) = (1/width + mortality)·(x in the band before − x), and newborns have none.")
            elif stratum.is_age:
                lines.append("ageing(x) moves x from each band to the next, at the rate 1/width.")
    if any("along" in table for table in model.document["flows"]):
        lines.append("arriving() adds up what comes from the other levels, and leaving() what goes to them.")
    for name, moves in model.events.items():
        for move in moves:
            ends = "".join(f" {word} {part}" for word, part in (("from", move.source), ("to", move.target)) if part)
            lines.append(f"At each {name}: {written(move.amount)}{ends}")
    for name, population in model.populations.items():
        if population.prevalence is not None:
            lines.append(f"Prevalence in {name} = {written(population.prevalence.node)}")
    for name, measure in model.measures.items():
        counted = listed(dict.fromkeys(flow.name for flow in model.flows if flow.key in dict(measure.flows)))
        lines.append(f"{name} counts {counted}" if measure.is_flow else f"{name} = {written(measure.node)}")
        if measure.aggregation is not None:
            lines[-1] += f" on average, with aggregation {written(measure.aggregation)}"
        if measure.slide:
            lines[-1] += f" on average; one host's slides vary with aggregation {written(measure.slide.spread)}"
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
        spread = "" if ends is None else f"{format_number(ends[0])} to {format_number(ends[1])}"
        if p.prior and not p.range:
            spread += " (prior 95%)"
        rows.append([name, f"{p.value:.6g}", p.unit, spread, p.meaning, p.source])
    return Table(["Parameter", "Value", "Unit", "Range", "Meaning", "Source"], rows)
