"""An expression for each level of some strata. Tables broadcast by the strata's names, as xarray's arrays do."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Dims: TypeAlias = Mapping[str, tuple[str, ...]]  # each stratum's levels
At: TypeAlias = Mapping[str, str]  # one level of each


def combinations(dims: Dims) -> Iterator[dict[str, str]]:
    return (dict(zip(dims, labels, strict=True)) for labels in product(*dims.values()))


def without(dims: Dims, dropped: Iterable[str]) -> Dims:
    gone = set(dropped)
    return {dim: levels for dim, levels in dims.items() if dim not in gone}


@dataclass(frozen=True, eq=False)
class Table:
    dims: Dims
    nodes: Mapping[tuple[str, ...], Node]

    @staticmethod
    def of(dims: Dims, node_at: Callable[[At], Node]) -> "Table":
        return Table(dims, {tuple(at.values()): node_at(at) for at in combinations(dims)})

    @staticmethod
    def single(node: Node) -> "Table":
        return Table({}, {(): node})

    def at(self, levels: At) -> Node:
        return self.nodes[tuple(map(levels.__getitem__, self.dims))]

    def summed(self, over: Iterable[str]) -> "Table":
        inner = {dim: self.dims[dim] for dim in over}
        if not inner:
            return self
        terms = list(combinations(inner))
        return Table.of(without(self.dims, inner), lambda at: algebra.total(self.at({**at, **x}) for x in terms))

    def picked(self, dim: str, level: str) -> "Table":
        return Table.of(without(self.dims, [dim]), lambda at: self.at({**at, dim: level}))

    def within(self, dim: str, levels: Sequence[str]) -> "Table":
        return Table.of({**self.dims, dim: tuple(levels)}, self.at)

    def renamed(self, names: Mapping[str, str]) -> "Table":
        return Table({names.get(dim, dim): levels for dim, levels in self.dims.items()}, self.nodes)

    def as_vectors(self, inner: Dims) -> "Table":
        """Those strata, as a vector for each level of the others."""
        terms = list(combinations(inner))
        return Table.of(without(self.dims, inner), lambda at: algebra.vector(self.at({**at, **x}) for x in terms))


def applied(operation: str, *operands: Table) -> Table:
    dims = {dim: levels for table in operands for dim, levels in table.dims.items()}
    return Table.of(dims, lambda at: algebra.make(operation, *[table.at(at) for table in operands]))
