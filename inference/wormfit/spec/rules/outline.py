"""A stratified model as its file has it, with one compartment and one flow for all levels. It is for showing."""

from dataclasses import replace
from typing import Any

from wormfit.spec import schema
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.rules import flows
from wormfit.spec.rules.measures import MeasureRules
from wormfit.spec.rules.scope import Scope


def _in_one_level(node: Any, inner: Any) -> Node:
    if node[0] in (SUM_OVER, PICK):
        return inner(node[1])
    if node[0] == MIX:
        return "*", inner(node[1]), inner(node[2])
    return 1.0 if node[0] == SHARE else algebra.rebuilt(node, map(inner, node[1:]))


def outline(model: Model) -> Model:
    if not model.entries:
        return model
    scope = Scope(file := schema.validate(schema.ModelFile, model.document, model.name), model.name, False)
    in_one_level = algebra.once_each(lambda leaf: leaf, _in_one_level)
    written = [flows.as_written(scope, table, number) for number, table in enumerate(file.flows, 1)]
    populations = {}
    for name, table in file.populations.items():
        node = None if table.prevalence is None else scope.written_out(table.prevalence, name)
        populations[name] = replace(
            model.populations[name],
            compartments=tuple(table.compartments),
            infected=tuple(table.infected),
            prevalence=None if node is None else Measure(name, "share", (name,), node),
        )
    measures = {}
    for name, own in file.measures.items():
        counted = tuple((flow.number, 1.0) for flow in written if flow.name in (own.flows or ()))
        measures[name] = replace(MeasureRules(scope).as_written(name, own), flows=counted)
    return replace(
        model,
        populations=populations,
        measures=measures,
        flows=tuple(replace(flow, key=flow.number, rate=in_one_level(flow.rate)) for flow in written),
        events={x: tuple(flows.written_move(scope, move, x) for move in own.moves) for x, own in file.events.items()},
        stages=scope.links,
    )
