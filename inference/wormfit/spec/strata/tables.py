"""A table of expressions, with one for each combination of the levels of some strata.

Tables broadcast against each other by the strata's names, as xarray's arrays do.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Dims: TypeAlias = Mapping[str, tuple[str, ...]]  # the levels of each stratum, by its name
At: TypeAlias = Mapping[str, str]  # one level of each stratum, by its name


def combinations(dims: Dims) -> Iterator[dict[str, str]]:
    """Yield every combination of one level from each stratum. With no strata there is one, which is empty."""
    return (dict(zip(dims, labels, strict=True)) for labels in product(*dims.values()))


def without(dims: Dims, dropped: Iterable[str]) -> Dims:
    """Return the strata apart from those that are `dropped`."""
    gone = set(dropped)
    return {dim: levels for dim, levels in dims.items() if dim not in gone}


@dataclass(frozen=True, eq=False)
class LevelTable:
    """An expression for each combination of levels. The keys of `nodes` are labels in the order of `dims`."""

    dims: Dims
    nodes: Mapping[tuple[str, ...], Node]

    @staticmethod
    def of(dims: Dims, node_at: Callable[[At], Node]) -> "LevelTable":
        """Build a table by calling `node_at` for each combination of levels."""
        return LevelTable(dims, {tuple(at.values()): node_at(at) for at in combinations(dims)})

    @staticmethod
    def single(node: Node) -> "LevelTable":
        """Return a table that varies by no stratum."""
        return LevelTable({}, {(): node})

    def at(self, levels: At) -> Node:
        """Return the expression at these levels, ignoring strata that the table does not vary by."""
        return self.nodes[tuple(map(levels.__getitem__, self.dims))]

    def sum_over(self, over: Iterable[str]) -> "LevelTable":
        """Return the table added up over these strata."""
        inner = {dim: self.dims[dim] for dim in over}
        if not inner:
            return self
        terms = list(combinations(inner))
        return LevelTable.of(
            without(self.dims, inner), lambda at: algebra.total(self.at({**at, **term}) for term in terms)
        )

    def pick(self, dim: str, level: str) -> "LevelTable":
        """Return the table at one level of a stratum, without that stratum."""
        return LevelTable.of(without(self.dims, [dim]), lambda at: self.at({**at, dim: level}))

    def within(self, dim: str, levels: Sequence[str]) -> "LevelTable":
        """Return the table with only these levels of a stratum."""
        return LevelTable.of({**self.dims, dim: tuple(levels)}, self.at)

    def rename_strata(self, names: Mapping[str, str]) -> "LevelTable":
        """Return the table with some strata renamed."""
        return LevelTable({names.get(dim, dim): levels for dim, levels in self.dims.items()}, self.nodes)

    def as_vectors(self, inner: Dims) -> "LevelTable":
        """Return the table with the `inner` strata gathered into one vector for each level of the others."""
        terms = list(combinations(inner))
        return LevelTable.of(
            without(self.dims, inner), lambda at: algebra.vector(self.at({**at, **term}) for term in terms)
        )


def apply_by_level(operation: str, *operands: LevelTable) -> LevelTable:
    """Apply an operation level by level, broadcasting its operands over each other's strata."""
    dims = {dim: levels for table in operands for dim, levels in table.dims.items()}
    return LevelTable.of(dims, lambda at: algebra.make(operation, *[table.at(at) for table in operands]))
