"""Detect flows and moves that could be either births or arrivals in every age band.

Such a flow has no `from`, and a size that differs by age. A new model file must say which it means, and a stored one is
rewritten to keep the meaning that it was fitted with.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Any

from wormfit.errors import bad, quote
from wormfit.spec import schema
from wormfit.spec.documents import TomlTable, with_full_parameters
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.rules.scope import Scope


def ambiguous_age(scope: Scope, ends: schema.Ends, size: float | str, key: str) -> str | None:
    """Return the age stratum over which new individuals could be either added up or placed band by band, if any.

    That is so when the size depends on the individuals in each band, as births do. A size that differs only by a
    parameter, or that tops a band up to a parameter by age, already says how many enter each band.
    """
    layout = scope.layout_of.get(ends.to or "")
    if ends.source or ends.along or layout is None or layout.age is None or not _holds_individuals(scope, ends):
        return None
    age, sizes = layout.age, scope.in_rates.average_parts(scope.table(size, key))
    if age.name not in sizes.dims:
        return None
    others = {dim: levels[0] for dim, levels in sizes.dims.items()}
    by_band = [sizes.at({**others, age.name: band}) for band in age.levels]
    levels_of = {
        name: entry.levels for layout in scope.populations.values() for name, entry in layout.entries().items()
    }
    if not _differ_in(by_band, levels_of):
        return None
    if not _differ_in(by_band, scope.parameters):
        return age.name
    for band, node in zip(age.levels, by_band, strict=True):
        in_band = {name for name in algebra.names(node) if (age.name, band) in levels_of.get(name, ())}
        without_parents = algebra.substitution(dict.fromkeys(in_band, 0.0))
        if any(term != 0.0 and without_parents(term) == 0.0 for term in _terms(node)):
            return age.name
    return None


def _differ_in(nodes: Iterable[Node], names: Container[str]) -> bool:
    """Return whether the expressions differ in which of these names they read, or in how they read them."""
    return (
        len({tuple(part for part in algebra.walk(node) if isinstance(part, str) and part in names) for node in nodes})
        > 1
    )


def _terms(node: Node) -> list[Node]:
    """Split a sum into its terms."""
    if isinstance(node, tuple) and node[0] == "+":
        return [*_terms(node[1]), *_terms(node[2])]
    return [node]


def _holds_individuals(scope: Scope, ends: schema.Ends) -> bool:
    """Return whether the target counts hosts or vectors, rather than a mean or the parasites that they carry.

    Compartments of parasites are all infected, and no flow links them with an uninfected compartment.
    """
    layout = scope.layout_of[str(ends.to)]
    if layout.are_means or layout.table.role not in ("host", "vector"):
        return False
    compartments, linked = set(layout.table.compartments), {ends.to}
    pairs = [{flow.source, flow.to} for flow in scope.file.flows if {flow.source, flow.to} <= compartments]
    for _ in compartments:
        linked = linked.union(*(pair for pair in pairs if pair & linked))
    return not linked <= set(layout.table.infected)


def require_unambiguous(scope: Scope, ends: schema.Ends, size: float | str, key: str) -> None:
    """Refuse a flow or move that could be births or arrivals in every band, and give both spellings."""
    if (age := ambiguous_age(scope, ends, size, key)) is None:
        return
    field = "rate" if isinstance(ends, schema.FlowTable) else "amount"
    problem = (
        f"{quote(size)} has a value for each band of {age}, so it could be births into the first band of {ends.to} or "
        "arrivals in every band. Expected one total for births, or `along` for arrivals."
    )
    remedy = (
        f'For births, write {field} = "sum({size}, {age})". '
        f'For arrivals in each band, such as immigration or restocking, add along = "{age}".'
    )
    raise bad(scope.at(key), problem, remedy)


def with_explicit_arrivals(document: Mapping[str, Any], name: str) -> TomlTable:
    """Return a stored model document with `along` on each flow and move that would now be refused as ambiguous.

    Earlier releases put these in every band, so the result keeps the meaning that the model was fitted with. The
    document must stand alone, with no `extends` and no tables in other files.
    """
    if not document.get("strata"):
        return dict(document)
    file = schema.validate(schema.ModelFile, with_full_parameters(dict(document)), name)
    scope = Scope(file, name)

    def with_along(written: Mapping[str, Any], ends: schema.Ends, size: float | str | None, key: str) -> TomlTable:
        age = None if size is None else ambiguous_age(scope, ends, size, key)
        return {**written, "along": age} if age else dict(written)

    rewritten = dict(document)
    if file.flows:
        flows = zip(document["flows"], file.flows, strict=True)
        rewritten["flows"] = [with_along(written, flow, flow.rate, "flows") for written, flow in flows]
    for event, table in file.events.items():
        pairs = zip(document["events"][event]["moves"], table.moves, strict=True)
        moves = [with_along(written, move, move.amount, f"events.{event}") for written, move in pairs]
        rewritten["events"] = {**rewritten["events"], event: {**document["events"][event], "moves": moves}}
    return rewritten
