"""Rewrite expressions so that their sums and constant factors become weighted sums, for a model with long arrays.

Written out level by level, a stratified model's expressions differ in their numbers, and so in shape: a factor of 1 is
dropped, and the first age has fewer terms than the others. Once the numbers are collected as weights, what is left has
one shape in every level. A column of weighted sums is then a sparse matrix times a few arrays. That matrix usually has
few diagonals (see `banded.py`), and so needs no gather, which the processor would do one entry at a time.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

WEIGHTED_SUM = "weighted sum"  # the operation whose operands are a weight and its term, a weight and its term, ...
MOST_SLOTS = 8  # sums with up to this many terms are added term by term
_SIGNS = {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}


class Entry(NamedTuple):
    """An entry of a sparse matrix."""

    row: int
    column: int
    weight: float


def with_weighted_sums(
    columns: Sequence[Sequence[Node]], others: Sequence[Sequence[Node]], layout: Mapping[str, Sequence[str]]
) -> list[list[Node]]:
    """Return `columns` and then `others`, rewritten. A sum that `columns` use more than once stays one shared term."""
    table, places = NodeTable(), {name: place for names in layout.values() for place, name in enumerate(names)}
    numbered = [list(map(table.number, column)) for column in columns]
    uses = Counter(operand for node in table.nodes if isinstance(node, tuple) for operand in node[1:])
    uses.update(number for column in numbered for number in column)
    numbered += [list(map(table.number, column)) for column in others]

    @cache
    def factored(number: int) -> tuple[float, int]:
        """Return a node as a constant factor, and the rest, which is the number of the node 1.0 if nothing is left."""
        node = table.nodes[number]
        if isinstance(node, float) and math.isfinite(node) and node:
            return node, table.one
        if algebra.operation(node) not in ("*", "/"):
            return 1.0, number
        (left_factor, left), (right_factor, right) = factored(node[1]), factored(node[2])
        factor = left_factor * right_factor if node[0] == "*" else left_factor / right_factor
        if not 1e-100 < abs(factor) < 1e100:  # in another order, the product might overflow
            return 1.0, number
        if right == table.one or (left == table.one and node[0] == "*"):
            return factor, left if right == table.one else right
        return factor, table.intern((node[0], left, right))

    def addends(number: int) -> list[tuple[float, int]]:
        """Return the signed operands of a sum, or nothing for any other node."""
        node = table.nodes[number]
        if algebra.operation(node) == "sum":
            return [(1.0, term) for term in table.nodes[node[1]][1:]]
        return list(zip(_SIGNS[node[0]], node[1:], strict=True)) if algebra.operation(node) in _SIGNS else []

    def collect(terms: Iterable[tuple[float, int]], weights: dict[int, float]) -> dict[int, float]:
        for sign, term in terms:
            factor, rest = factored(term)
            if uses[rest] <= 1 and (inner := addends(rest)):
                collect(((sign * factor * inner_sign, operand) for inner_sign, operand in inner), weights)
            else:
                weights[rest] = weights.get(rest, 0.0) + sign * factor
        return weights

    @cache
    def level(number: int) -> int:
        """Return the last place in any array of the `layout` that a node reads."""
        node = table.nodes[number]
        return max(map(level, node[1:]), default=0) if isinstance(node, tuple) else places.get(node, 0)

    @cache
    def rewritten(number: int) -> Any:
        node = table.nodes[number]
        if not isinstance(node, tuple):
            return node
        if not addends(number) and factored(number) == (1.0, number):
            return node[0], *map(rewritten, node[1:])
        weights = collect(addends(number) or [(1.0, number)], {})
        # The terms of a sum over levels are put in the order of the arrays, so that those need no gather.
        terms = sorted(weights, key=level) if len(weights) > MOST_SLOTS else weights
        return WEIGHTED_SUM, *(part for term in terms for part in (weights[term], rewritten(term)))

    return [list(map(rewritten, column)) for column in numbered]


class NodeTable:
    """Numbered nodes, in which a call holds its operands' numbers. Equal nodes have one number."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self.number = algebra.memoised_visitor(self.intern, lambda x, number: self.intern((x[0], *map(number, x[1:]))))
        self.one = self.intern(1.0)

    def intern(self, node: Node) -> int:
        """Return the number of a leaf, or of a call whose operands are numbers."""
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number


def diagonals(entries: Sequence[Entry]) -> dict[int, list[Entry]]:
    """Group a matrix's entries by their column less their row."""
    by_offset: dict[int, list[Entry]] = {}
    for entry in entries:
        by_offset.setdefault(entry.column - entry.row, []).append(entry)
    return by_offset


def layers(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group a matrix's entries into the first of each row, the second of each row, and so on."""
    groups: dict[int, list[Entry]] = {}
    seen: Counter[int] = Counter()
    for entry in entries:
        groups.setdefault(seen[entry.row], []).append(entry)
        seen[entry.row] += 1
    return list(groups.values())
