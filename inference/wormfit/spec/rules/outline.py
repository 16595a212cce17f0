"""The outline of a stratified model: one compartment and one flow for all levels, as its file has them.

Reports use it for diagrams and equations. It cannot be solved.
"""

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


def _in_one_level(node: Any, rewrite: Any) -> Node:
    """Rewrite one node without its operations on strata, as if there were only one level."""
    if node[0] in (SUM_OVER, PICK):
        return rewrite(node[1])
    if node[0] == MIX:
        return "*", rewrite(node[1]), rewrite(node[2])
    return 1.0 if node[0] == SHARE else algebra.with_operands(node, map(rewrite, node[1:]))


def outline(model: Model) -> Model:
    """Return a model's outline. A model without strata is its own outline."""
    if not model.entries:
        return model
    file = schema.validate(schema.ModelFile, model.document, model.name)
    scope = Scope(file, model.name)
    in_one_level = algebra.memoised_visitor(lambda leaf: leaf, _in_one_level)
    written = [flows.as_written(scope, table, number) for number, table in enumerate(file.flows, 1)]
    populations = {}
    for name, table in file.populations.items():
        node = None if table.prevalence is None else scope.parse_and_expand(table.prevalence, name)
        populations[name] = replace(
            model.populations[name],
            compartments=tuple(table.compartments),
            infected=tuple(table.infected),
            prevalence=None if node is None else Measure(name, "share", (name,), node),
        )
    measures = {}
    for name, measure in file.measures.items():
        counted = tuple((flow.number, 1.0) for flow in written if flow.name in (measure.flows or ()))
        measures[name] = replace(MeasureRules(scope).as_written(name, measure), flows=counted)
    return replace(
        model,
        populations=populations,
        measures=measures,
        flows=tuple(replace(flow, key=flow.number, rate=in_one_level(flow.rate)) for flow in written),
        events={
            name: tuple(flows.written_move(scope, move, name) for move in event.moves)
            for name, event in file.events.items()
        },
        stages=scope.stage_counts,
    )
