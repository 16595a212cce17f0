"""A table of expressions, with one for each combination of the levels of some strata.

Tables broadcast against each other by the strata's names, as xarray's arrays do.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import TypeAlias

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Dims: TypeAlias = Mapping[str, tuple[str, ...]]  # the levels of each stratum, by its name
At: TypeAlias = Mapping[str, str]  # one level of each stratum, by its name


class NestedLevels(tuple[str, ...]):
    """Levels that each lie within one level of an `outer` stratum, which comes before them among a table's strata."""

    outer: str
    within: Mapping[str, Sequence[str]]  # by the outer stratum's level

    @staticmethod
    def of(outer: str, outer_levels: Mapping[str, str]) -> "NestedLevels":
        """Build the levels from the level of `outer` that each lies within."""
        within: dict[str, list[str]] = {}
        for level, outer_level in outer_levels.items():
            within.setdefault(outer_level, []).append(level)
        levels = NestedLevels(outer_levels)
        levels.outer, levels.within = outer, within
        return levels


def _keys(dims: Dims) -> list[tuple[str, ...]]:
    """Return the labels of every combination of levels."""
    keys: list[tuple[str, ...]] = [()]
    for levels in dims.values():
        if isinstance(levels, NestedLevels):
            axis = list(dims).index(levels.outer)
            keys = [(*key, level) for key in keys for level in levels.within[key[axis]]]
        else:
            keys = [(*key, level) for key in keys for level in levels]
    return keys


def combinations(dims: Dims) -> Iterator[dict[str, str]]:
    """Yield every combination of one level from each stratum. With no strata there is one, which is empty."""
    return (dict(zip(dims, labels, strict=True)) for labels in _keys(dims))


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

    def nodes_at(self, dims: Dims, keys: Sequence[tuple[str, ...]]) -> list[Node]:
        """Return the expression at each of these combinations of the levels of `dims`, which include the table's."""
        axes = [list(dims).index(dim) for dim in self.dims]
        if len(axes) < 2:
            chosen = slice(axes[0], axes[0] + 1) if axes else slice(0)
            return [self.nodes[key[chosen]] for key in keys]
        return list(map(self.nodes.__getitem__, map(itemgetter(*axes), keys)))

    def sum_over(self, over: Iterable[str]) -> "LevelTable":
        """Return the table added up over these strata."""
        inner = {dim: self.dims[dim] for dim in over}
        if not inner:
            return self
        kept = without(self.dims, inner)
        ordered, terms = {**kept, **inner}, {key: list[Node]() for key in _keys(kept)}
        keys = _keys(ordered)
        for key, node in zip(keys, self.nodes_at(ordered, keys), strict=True):
            terms[key[: len(kept)]].append(node)
        return LevelTable(kept, {key: algebra.total(nodes) for key, nodes in terms.items()})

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
    dims: dict[str, tuple[str, ...]] = {}
    for table in operands:  # the first operand may have only some of a stratum's levels
        dims |= without(table.dims, dims)
    keys = _keys(dims)
    by_key = zip(keys, *(table.nodes_at(dims, keys) for table in operands), strict=True)
    return LevelTable(dims, {key: algebra.make(operation, *nodes) for key, *nodes in by_key})
