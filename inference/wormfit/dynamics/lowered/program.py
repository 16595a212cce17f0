"""Compile many scalar expressions into one short program on arrays, by vectorising those of the same shape.

A column is a list of expression nodes. Those of its nodes that apply the same operation become one step, whose operands
are columns in turn. So the force of infection on 100 ages is one product of a matrix and a vector, and the program is
no longer than for two ages. It makes no difference whether strata made the expressions or a file wrote each out.

A column that holds one node is a scalar. A small model thus stays plain arithmetic, which XLA makes into one kernel. A
column's entries lie along the last axis; any axes before it are times or points. `steps.py` has the array operations.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wormfit.dynamics.arrays import Numeric, Tree
from wormfit.dynamics.lowered.banded import BandedMatrix
from wormfit.dynamics.lowered.steps import (
    Backend,
    apply_elementwise,
    constant,
    dot_products,
    gather,
    join,
    reduce_rows,
    repeat,
)
from wormfit.dynamics.lowered.sums import (
    MOST_SLOTS,
    WEIGHTED_SUM,
    Entry,
    NodeTable,
    diagonals,
    layers,
    with_weighted_sums,
)
from wormfit.spec.expressions import algebra, clumping
from wormfit.spec.expressions.algebra import Node

Layout: TypeAlias = Mapping[str, Sequence[str]]  # for each array among the values, the names of its entries
_Call: TypeAlias = tuple[Any, ...]  # an operation's name, and then its operands' numbers
_COSTLY = ("above", "attending", "nb_pairing", "nb_detected")  # each is a long program itself
_MANY_FORMULAS = 64  # more calls than this to the formulas of `clumping` are costly too
_WITH_CONSTANT_OPERAND = ("**", "above", "chain", "attending", "nb_detected")  # these want a plain number last
_FIRST_PLAIN_OPERAND = {"above": 2, "chain": 2, "attending": 4, "nb_detected": 2}
_MOST_VARIANTS = 4  # of those operands, up to which each variant is computed apart
_STRUCTURAL = (0.0, 1.0, -np.inf)  # these stay in the compiled code, where XLA can simplify them
_MOST_SLICES = 8  # a column that would be joined from more slices than this is gathered instead
_DIAGONALS_PER_GATHER = 3  # a gather costs about as much as this many diagonals of a banded matrix
_LONG_ARRAY = 16  # with a longer array among the values, expressions are rewritten as weighted sums


def is_costly(node: Node) -> bool:
    """Return whether an expression calls a function that sums over a distribution, or a formula in many levels."""
    calls = Counter(map(algebra.operation, algebra.walk(node)))
    return any(calls[name] for name in _COSTLY) or sum(calls[name] for name in clumping.FORMULAS) > _MANY_FORMULAS


def _without_weights(column: Sequence[Any]) -> list[Node]:
    """Return a column's nodes, with each weighted sum replaced by its terms."""
    return [term for node in column for term in (node[2::2] if algebra.operation(node) == WEIGHTED_SUM else [node])]


def _fixed(value: Numeric, _: Backend) -> Numeric:
    return value


class _Step(NamedTuple):
    function: Callable[..., Numeric] | None  # takes the backend and the operands' values; None for an input
    operands: tuple[int, ...]  # earlier steps
    width: int | None  # None for a scalar


class Lowered:
    """A compiled program that evaluates some columns of expressions.

    `layout` says which names are entries of one array among the values. The columns of `first` are not returned: they
    tell the compiler which nodes to compute together.
    """

    def __init__(self, columns: Sequence[Sequence[Node]], layout: Layout, first: Sequence[Sequence[Node]] = ()) -> None:
        compiler = _Compiler(layout)
        if any(len(names) > _LONG_ARRAY for names in layout.values()):
            rewritten = with_weighted_sums(columns, first, layout)
            columns, first = rewritten[: len(columns)], list(map(_without_weights, rewritten[len(columns) :]))
        for column in first:
            compiler.compute(compiler.numbers(column))
        numbered = [compiler.numbers(column) for column in columns]
        compiler.compute(compiler.costly_calls())
        self._results = [(compiler.column(numbers), len(numbers)) for numbers in numbered]
        self._steps, self._inputs = compiler.steps, compiler.inputs
        self._last_use = {operand: index for index, step in enumerate(self._steps) for operand in step.operands}
        self._last_use |= {result: len(self._steps) for result, _ in self._results}

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, values: Mapping[str, Numeric], backend: Backend) -> list[Tree]:
        """Return an array for each column, or a scalar for a column of one node."""
        results: list[Tree] = [None] * len(self._steps)
        for index, key in self._inputs.items():
            results[index] = values[key]
        for index, (function, operands, _) in enumerate(self._steps):
            if function is not None:
                results[index] = function(backend, *[results[operand] for operand in operands])
                for operand in operands:
                    if self._last_use[operand] == index:
                        results[operand] = None
        return [
            repeat(size, backend, results[result])
            if size != 1 and self._steps[result].width is None
            else results[result]
            for result, size in self._results
        ]


class _Compiler:
    """The builder of a program's steps. Nodes are numbered, and equal nodes share a number and a result."""

    def __init__(self, layout: Layout) -> None:
        self.steps: list[_Step] = []
        self.inputs: dict[int, str] = {}  # the steps that are read from the values
        table = NodeTable()
        self._nodes, self._intern, self._number = table.nodes, table.intern, table.number
        self._places: dict[int, tuple[int, int]] = {}  # of each computed node: its step, and its index there
        self._columns: dict[tuple[int, ...], int] = {}
        self._blocks = {name: (key, names) for key, names in layout.items() for name in names}

    def numbers(self, nodes: Sequence[Node]) -> list[int]:
        """Return the number of each node."""
        return [self._number(node) for node in nodes]

    def costly_calls(self) -> list[int]:
        """Return the calls that are long programs themselves, and so are worth grouping wherever they occur."""
        return [number for number, node in enumerate(self._nodes) if isinstance(node, tuple) and node[0] in _COSTLY]

    def _add(
        self, function: Callable[..., Numeric] | None, operands: Sequence[int] = (), width: int | None = None
    ) -> int:
        """Append a step to the program, and return its index."""
        self.steps.append(_Step(function, tuple(operands), width))
        return len(self.steps) - 1

    def _is_constant(self, number: int) -> bool:
        return not isinstance(self._nodes[number], str | tuple)

    def _read(self, name: str) -> None:
        """Add a step that reads the array which holds a name."""
        key, names = self._blocks.get(name, (name, (name,)))
        step = self._add(None, (), len(names) if len(names) > 1 else None)
        self.inputs[step] = key
        self._places |= {self._intern(entry): (step, index) for index, entry in enumerate(names)}

    def _grouping_key(self, node: _Call) -> Hashable:
        """Return a key that is equal for calls that can be computed together."""
        if node[0] in ("sum", "largest"):
            return node[0], (len(self._nodes[node[1]]) - 1).bit_length()
        if node[0] == WEIGHTED_SUM:
            return node[0], max(len(node) // 2, _LONG_ARRAY - 1).bit_length()
        if node[0] == "dot":
            return node[0], len(self._nodes[node[1]])
        if node[0] == "input":
            return node[:2]
        if node[0] in _WITH_CONSTANT_OPERAND and self._is_constant(node[-1]):
            return node[0], node[-1]
        return node[0]

    def compute(self, numbers: Sequence[int]) -> None:
        """Add the steps that compute these nodes, with one step for all those of each shape."""
        by_shape: dict[Hashable, list[int]] = {}
        for number in dict.fromkeys(numbers):
            node = self._nodes[number]
            if isinstance(node, str) and number not in self._places:
                self._read(node)
            elif isinstance(node, tuple) and number not in self._places:
                by_shape.setdefault(self._grouping_key(node), []).append(number)
        for group in (part for alike in by_shape.values() for part in self._by_plain_operands(alike)):
            if pending := [number for number in group if number not in self._places]:
                step = self._compute_group([self._nodes[number] for number in pending])
                self._places |= {number: (step, index) for index, number in enumerate(pending)}

    def _by_plain_operands(self, group: list[int]) -> list[list[int]]:
        """Divide calls by the operands that select a faster method if they are plain numbers, unless many differ."""
        first = _FIRST_PLAIN_OPERAND.get(self._nodes[group[0]][0])
        if first is None:
            return [group]
        parts: dict[_Call, list[int]] = {}
        for number in group:
            parts.setdefault(self._nodes[number][1 + first :], []).append(number)
        are_plain = all(self._is_constant(operand) for operands in parts for operand in operands)
        return list(parts.values()) if are_plain and len(parts) <= _MOST_VARIANTS else [group]

    def _compute_group(self, nodes: list[_Call]) -> int:
        """Add the step that computes some calls of one shape, and return its index."""
        operation = nodes[0][0]
        if operation == WEIGHTED_SUM:
            return self._weighted_sums(
                [[self._nodes[x] for x in node[1::2]] for node in nodes], [x[2::2] for x in nodes]
            )
        if operation == "dot":
            return self._multiply([node[1] for node in nodes], [node[2] for node in nodes])
        if operation in ("sum", "largest"):
            return self._reduce(operation, [self._nodes[node[1]][1:] for node in nodes])
        columns = list(zip(*nodes, strict=True))[1:]
        return self._apply(operation, [self._operand(operation, place, column) for place, column in enumerate(columns)])

    def _operand(self, operation: str, place: int, numbers: Sequence[int]) -> int:
        """Return the step for an operand. It is a plain number, never data, where that selects a faster method."""
        value = self._nodes[numbers[0]]
        if not isinstance(value, float) or len(set(numbers)) > 1:
            return self.column(numbers)
        if operation == "**":
            is_plain = place == 1 and value.is_integer()
        else:
            is_plain = operation in _FIRST_PLAIN_OPERAND and place >= _FIRST_PLAIN_OPERAND[operation]
        return self._add(lambda _: value) if is_plain else self.column(numbers)

    def _weighted_sums(self, weights: list[list[float]], rows: list[tuple[int, ...]]) -> int:
        """Add the steps for the sum of each row of nodes, times their weights."""
        length = max(map(len, rows))
        if len(rows) > 1 and length > MOST_SLOTS and length >= min(len(rows), _LONG_ARRAY):
            padded = [term for row in rows for term in (*row, *[self._intern(0.0)] * (length - len(row)))]
            factors = [weight for row in weights for weight in (*row, *[1.0] * (length - len(row)))]
            terms = self._widen(self._scale(self.column(padded), factors), len(padded))
            return self._add(partial(reduce_rows, "sum", len(rows), length), [terms], len(rows))
        # In rows of one length, the terms in each position are likely to have one shape.
        is_even = len(rows) > 1 and all(len(row) == length for row in rows)
        for terms_together in zip(*rows, strict=True) if is_even else [[term for row in rows for term in row]]:
            self.compute(terms_together)
        matrices: dict[int, list[Entry]] = {}  # by the step that each multiplies
        for index, row in enumerate(rows):
            for weight, term in zip(weights[index], row, strict=True):
                step, place = self._places.get(term) or (self.column([term]), 0)
                matrices.setdefault(step, []).append(Entry(index, place, weight))
        parts = [part for step, matrix in matrices.items() for part in self._sparse_product(matrix, step, len(rows))]
        return self._widen(reduce(lambda a, b: self._apply("+", [a, b]), parts), len(rows))

    def _sparse_product(self, matrix: list[Entry], source: int, height: int) -> Iterator[int]:
        """Yield steps that add up to the product of a matrix with `height` rows and the column `source`."""
        width, by_layer = self.steps[source].width, layers(matrix)
        if height == 1 and len(matrix) > 1:
            matrix = sorted(matrix)
            terms = self._scale(self._pick(source, [x.column for x in matrix]), [x.weight for x in matrix])
            yield self._add(partial(reduce_rows, "sum", None, len(matrix)), [terms])
            return
        by_offset = diagonals(matrix)
        is_slice = len(by_offset) == 1 and len(matrix) == height
        if width and not is_slice and len(by_offset) <= _DIAGONALS_PER_GATHER * len(by_layer):
            yield self._add(BandedMatrix(by_offset, (height, width)), [source], height)
            return
        for layer in by_layer:
            by_row = {entry.row: entry for entry in layer}
            entries = [by_row.get(row, layer[0]) for row in range(height)]
            step = self._scale(self._pick(source, [x.column for x in entries]), [x.weight for x in entries])
            if len(layer) < height:
                is_used = np.isin(np.arange(height), list(by_row)).astype(float)
                step = self._apply("when", [self._add(partial(_fixed, is_used), (), height), step])
            yield step

    def _scale(self, step: int, weights: Sequence[float]) -> int:
        """Return a step times these weights."""
        if set(weights) in ({1.0}, {-1.0}):
            return step if weights[0] > 0 else self._apply("neg", [step])
        if len(set(weights)) == 1:
            return self._apply("*", [self._add(partial(constant, weights[0])), step])
        return self._apply("*", [self._add(partial(constant, np.array(weights)), (), len(weights)), step])

    def _apply(self, operation: str, operands: Sequence[int]) -> int:
        """Add a step that applies an operation entry by entry."""
        widths = [self.steps[operand].width for operand in operands]
        width = max(filter(None, widths), default=None)
        needs_axis = tuple(width is not None and operand_width is None for operand_width in widths)
        return self._add(partial(apply_elementwise, operation, needs_axis), operands, width)

    def _reduce(self, operation: str, rows: list[tuple[int, ...]]) -> int:
        """Add the steps for the sum or the maximum of each row of nodes. Short rows are padded."""
        length, width = max(map(len, rows)), len(rows) if len(rows) > 1 else None
        filler = self._intern(0.0 if operation == "sum" else -np.inf)
        rows = [(*row, *[filler] * (length - len(row))) for row in rows]
        if length <= MOST_SLOTS:
            slots = (self.column(slot) for slot in zip(*rows, strict=True))
            step = reduce(lambda a, b: self._apply("+" if operation == "sum" else "max", [a, b]), slots)
            return self._widen(step, len(rows))
        terms = self._widen(self.column([term for row in rows for term in row]), len(rows) * length)
        return self._add(partial(reduce_rows, operation, width, length), [terms], width)

    def _multiply(self, left: list[int], right: list[int]) -> int:
        """Add a matrix product of all left vectors with all right vectors, and select the pairs that are wanted."""
        sides = [{number: index for index, number in enumerate(dict.fromkeys(side))} for side in (left, right)]
        length = len(self._nodes[left[0]]) - 1
        rows, columns = map(len, sides)
        matrices = []
        for side in sides:
            terms = [term for number in side for term in self._nodes[number][1:]]
            matrices.append(self._widen(self.column(terms), len(terms)))
        step = self._add(partial(dot_products, rows, columns, length), matrices, rows * columns)
        return self._pick(step, [sides[0][a] * columns + sides[1][b] for a, b in zip(left, right, strict=True)])

    def _widen(self, step: int, width: int) -> int:
        """Return a step that is a column of this width, by repeating a scalar step if need be."""
        if width == 1 or self.steps[step].width is not None:
            return step
        return self._add(partial(repeat, width), [step], width)

    def _pick(self, step: int, indices: Sequence[int]) -> int:
        """Return a step with some entries of another. The result is a scalar for one index or a scalar step."""
        width, first = self.steps[step].width, indices[0]
        if width is None:
            return step
        if len(indices) == 1:
            return self._add(lambda _, x: x[..., first], [step])
        if any(later != index + 1 for index, later in pairwise(indices)):
            return self._add(partial(gather, np.array(indices)), [step], len(indices))
        last = first + len(indices)
        return step if len(indices) == width else self._add(lambda _, x: x[..., first:last], [step], len(indices))

    def column(self, numbers: Sequence[int]) -> int:
        """Return the step that holds these nodes in order, which is a scalar if they are all the same."""
        key = tuple(numbers) if len(set(numbers)) != 1 else (numbers[0],)
        if key not in self._columns:
            self.compute(key)
            self._columns[key] = self._assemble(key)
        return self._columns[key]

    def _assemble(self, numbers: tuple[int, ...]) -> int:
        """Return a step that holds these computed nodes: as slices of earlier steps if few will do, or as a gather."""
        constants = [self._nodes[number] for number in numbers if self._is_constant(number)]
        if len(constants) == len(numbers):
            value = constants[0] if len(numbers) == 1 else np.array(constants, float)
            is_structural = all(not isinstance(x, float) or x in _STRUCTURAL or np.isnan(x) for x in constants)
            function = partial(_fixed if is_structural else constant, value)
            return self._add(function, (), None if len(numbers) == 1 else len(numbers))
        runs: list[tuple[int | None, list[int]]] = []  # a step with indices into it, or None with constants
        for number in numbers:
            step, index = self._places.get(number, (None, number))
            is_same_step = runs and runs[-1][0] == step
            if is_same_step and (step is None or self.steps[step].width is None or runs[-1][1][-1] + 1 == index):
                runs[-1][1].append(index)
            else:
                runs.append((step, [index]))
        sources = dict.fromkeys(step for step, _ in runs)
        if len(runs) <= max(_MOST_SLICES, len(sources)):
            pieces = [self.column(indices) if step is None else self._pick(step, indices) for step, indices in runs]
            return self._join(pieces, [len(indices) for _, indices in runs])
        return self._gather(numbers, [step for step in sources if step is not None])

    def _gather(self, numbers: tuple[int, ...], sources: list[int]) -> int:
        """Join the steps `sources` and any constants, and pick these nodes out of the result."""
        constants = list(dict.fromkeys(filter(self._is_constant, numbers)))
        pieces = [*sources, self.column(constants)] if constants else sources
        widths = [self.steps[piece].width or 1 for piece in pieces]
        starts = dict(zip(pieces, np.cumsum([0, *widths]).tolist(), strict=False))
        constant_places = {number: (pieces[-1], index) for index, number in enumerate(constants)}
        places = (self._places.get(number) or constant_places[number] for number in numbers)
        return self._pick(self._join(pieces, widths), [starts[step] + index for step, index in places])

    def _join(self, pieces: list[int], widths: list[int]) -> int:
        """Return a step that holds these steps end to end, with each scalar repeated to its width."""
        if len(pieces) == 1:
            return pieces[0]
        repeats = tuple(None if self.steps[piece].width else width for piece, width in zip(pieces, widths, strict=True))
        return self._add(partial(join, repeats), pieces, sum(widths))
