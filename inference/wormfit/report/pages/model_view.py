"""A model as its reader sees it: equations in text and a table of parameters, all made from its file."""

import math

from wormfit.report.pages.page import Table
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.wording import figure as as_text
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


def equations(model: Model) -> list[str]:
    lines = []
    for name in model.compartments:
        gains = [f" + {written(flow.written, 1)}" for flow in model.flows if flow.target == name]
        losses = [f" − {written(flow.written, 2)}" for flow in model.flows if flow.source == name]
        lines.append(f"d{name}/dt = " + ("".join(gains + losses).removeprefix(" + ").strip() or "0"))
    lines += [f"{name} = {written(node)}" for name, node in model.derived.items()]
    return lines + definitions(model)


def definitions(model: Model) -> list[str]:
    """What the differential equations leave unsaid."""
    lines = []
    for name, moves in model.events.items():
        for move in moves:
            ends = "".join(f" {word} {part}" for word, part in (("from", move.source), ("to", move.target)) if part)
            lines.append(f"At each {name}: {written(move.amount)}{ends}")
    for name, population in model.populations.items():
        if population.prevalence is not None:
            lines.append(f"Prevalence in {name} = {written(population.prevalence)}")
    for name, measure in model.measures.items():
        counted = listed(dict.fromkeys(flow.name for flow in model.flows if flow.key in dict(measure.flows)))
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
