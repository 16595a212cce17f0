"""A model's equations as plain text, and its table of parameters, for reports and the manual.

An expression is a name, a number, or a tuple of an operation and its operands. A model's `outline` is the model as its
file has it, before strata are written out level by level.
"""

import math

from wormfit.report.pages.page import TableBlock
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER, Axes
from wormfit.spec.model import Model
from wormfit.spec.rules.outline import outline
from wormfit.wording import figure as format_number
from wormfit.wording import listed

PRECEDENCE = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "**": 3}
_SIGNS = {"+": " + ", "-": " − ", "*": "·", "/": "/", "**": "^"}


def expression_text(node: Node, outer: float = 0) -> str:
    """Write an expression as text.

    `outer` is the precedence of the enclosing operation, from `PRECEDENCE`, and decides whether brackets are needed.
    """
    if isinstance(node, str):
        return node
    if not isinstance(node, tuple):
        text = {math.pi: "π", 2 * math.pi: "2π"}.get(node, f"{node:.7g}")
        return f"({text})" if node < 0 and outer > 1 else text
    operation, *operands = node
    if operation in ("sum", "dot"):
        return expression_text(algebra.expand_compound(node), outer)
    if operation in (SUM_OVER, MIX, SHARE, PICK):
        *inner, axes = operands
        if operation == PICK:
            levels = (f"{stratum} = {label}" if stratum else label for stratum, label in axes.items)
            return f"{expression_text(inner[0], 4)}[{', '.join(levels)}]"
        return f"{operation.split()[0]}({', '.join([*map(expression_text, inner), *(name for name, _ in axes.items)])})"
    if operation == "input":
        return str(operands[0].name)
    if operation == "above":
        mean, aggregation = map(expression_text, operands[:2])
        return f"the share above {operands[2]:g}, with mean {mean} and aggregation {aggregation}"
    if operation == "nb_mating" and operands[2] == 1.0:
        operands.pop()
    if operation not in PRECEDENCE:
        return f"{operation}({', '.join(map(expression_text, operands))})"
    precedence = PRECEDENCE[operation]
    if operation == "neg":
        text = "−" + expression_text(operands[0], 2)
    else:
        # Half a step more keeps the brackets of (a^b)^c, a − (b + c) and a/(b·c).
        left = precedence + 0.5 if operation == "**" else precedence
        right = precedence + 0.5 if operation in ("-", "/") else precedence
        text = expression_text(operands[0], left) + _SIGNS[operation] + expression_text(operands[1], right)
    return f"({text})" if precedence < outer else text


def signed_terms(model: Model, name: str) -> list[tuple[str, Node]]:
    """Return the terms of one compartment's differential equation, each with its sign. `model` is an outline."""
    gains: list[tuple[str, Node]] = []
    losses: list[tuple[str, Node]] = []
    for flow in model.flows:
        if name not in (flow.source, flow.target):
            continue
        table, node = model.document["flows"][flow.number - 1], flow.written
        if over := table.get("over"):
            node = SUM_OVER, node, Axes(tuple((stratum, "") for stratum in ([over] if isinstance(over, str) else over)))
        if flow.target == name:
            gains.append(("+", ("arriving", node) if "along" in table else node))
        if flow.source == name:
            losses.append(("−", ("leaving", node) if "along" in table else node))
    strata = model.populations[model.population_of[name]].strata
    return [*gains, *losses, *(("+", ("ageing", name)) for stratum in strata if model.strata[stratum].is_age)]


def equation_lines(model: Model) -> list[str]:
    """Return a model's differential equations, derived quantities and other definitions, one per line."""
    lines, model = [], outline(model)
    for name in model.compartments:
        change = "".join(
            f" {sign} {expression_text(node, 1 if sign == '+' else 2)}" for sign, node in signed_terms(model, name)
        )
        lines.append(f"d{name}/dt = " + (change.removeprefix(" + ").strip() or "0"))
    lines += [f"{name} = {expression_text(node)}" for name, node in model.derived.items()]
    return lines + definition_lines(model)


def definition_lines(model: Model) -> list[str]:
    """Return a line for each part of a model's outline that its differential equations leave unsaid."""
    return [*_strata_lines(model), *_event_lines(model), *_measure_lines(model), *_mating_and_stage_lines(model)]


def _strata_lines(model: Model) -> list[str]:
    lines = []
    for name, population in model.populations.items():
        for stratum in (model.strata[key] for key in population.strata):
            held = "a mean for each host" if population.means else "a number"
            lines.append(f"Each compartment of {name} is {held} in each {stratum.name}: {listed(stratum.levels, 30)}.")
            if stratum.is_exact:
                newborns = ", and newborns have none" if population.means else ""
                lines.append(f"ageing(x) = −∂x/∂age: hosts age exactly{newborns}.")
            elif stratum.is_age and population.means:
                lines.append("ageing(x) = (1/width + mortality)·(x in the band before − x), and newborns have none.")
            elif stratum.is_age:
                lines.append("ageing(x) moves x from each band to the next, at the rate 1/width.")
    if any("along" in table for table in model.document["flows"]):
        lines.append("arriving() adds up what comes from the other levels, and leaving() what goes to them.")
    return lines


def _event_lines(model: Model) -> list[str]:
    lines = []
    for name, moves in model.events.items():
        for move in moves:
            ends = "".join(f" {word} {part}" for word, part in (("from", move.source), ("to", move.target)) if part)
            lines.append(f"At each {name}: {expression_text(move.amount)}{ends}")
    return lines


def _measure_lines(model: Model) -> list[str]:
    lines = []
    for name, population in model.populations.items():
        if population.prevalence is not None:
            lines.append(f"Prevalence in {name} = {expression_text(population.prevalence.node)}")
    for name, measure in model.measures.items():
        counted = listed(dict.fromkeys(flow.name for flow in model.flows if flow.key in dict(measure.flows)))
        lines.append(f"{name} counts {counted}" if measure.is_flow else f"{name} = {expression_text(measure.node)}")
        if measure.aggregation is not None:
            lines[-1] += f" on average, with aggregation {expression_text(measure.aggregation)}"
        if measure.slide:
            lines[-1] += f" on average; one host's slides vary with aggregation {expression_text(measure.slide.spread)}"
    return lines


def _mating_and_stage_lines(model: Model) -> list[str]:
    lines = []
    for flow in model.flows:
        if flow.mating is not None and isinstance(flow.written, tuple):
            lines.append(f"R0 counts the chance of mating, {expression_text(flow.written[2])}, as 1.")
    for name, count in model.stages.items():
        if count > 1:
            lines.append(
                f"{name} is divided into {count} successive stages, so that the time spent in it is nearly fixed."
            )
    return lines


def model_parameters_table(model: Model) -> TableBlock:
    """Return a table of each parameter's value, unit, range, meaning and source, as the model's file gives them."""
    rows = []
    for name, parameter in model.parameters.items():
        ends = model.range_of(name)
        spread = "" if ends is None else f"{format_number(ends[0])} to {format_number(ends[1])}"
        if parameter.prior and not parameter.range:
            spread += " (prior 95%)"
        rows.append([name, f"{parameter.value:.6g}", parameter.unit, spread, parameter.meaning, parameter.source])
    return TableBlock(["Parameter", "Value", "Unit", "Range", "Meaning", "Source"], rows)
