"""Many expressions as one short program on arrays.

Expressions of the same shape are evaluated together, whether strata made them or a file wrote each one out. A column is
a list of nodes. Those of its nodes that apply the same operation become one step, whose operands are columns in turn.
So the force of infection on 100 ages is one product of a matrix and a vector, and the program is as long as for two.

A column that holds one node is a scalar. A small model thus stays plain arithmetic, which XLA makes into one kernel.
A column's entries lie along the last axis; any before it are times or points.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, Operations

Layout: TypeAlias = Mapping[str, Sequence[str]]  # for each key of the values, the names of its array's entries
_COSTLY = ("above", "attending", "nb_pairing", "nb_detected")
_MOST_SLICES = 8  # that a column is joined from; with more, it is gathered
_MOST_SLOTS = 8  # terms of sums that are added one by one
_FUSED = 1024  # the most work done by broadcasting, in place of a scatter or a product that would split XLA's kernel


class Backend(NamedTuple):
    xp: Any
    operations: Operations


class _Step(NamedTuple):
    function: Any  # of the backend and the operands' values
    operands: tuple[int, ...]  # earlier steps
    width: int | None  # None for a scalar


class Lowered:
    """Call it with values for its names. It gives an array for each of the `columns`, or a scalar for one of one node.

    The columns of `first` are not wanted themselves, but say which nodes belong together.
    """

    def __init__(self, columns: Sequence[Sequence[Node]], layout: Layout, first: Sequence[Sequence[Node]] = ()) -> None:
        compiler = _Compiler(layout)
        for column in first:
            compiler.compute(compiler.numbers(column))
        numbered = [compiler.numbers(column) for column in columns]
        compiler.compute(compiler.costly())
        self._results = [(compiler.column(numbers), len(numbers)) for numbers in numbered]
        self._steps, self._inputs = compiler.steps, compiler.inputs
        self._last_use = {operand: index for index, step in enumerate(self._steps) for operand in step.operands}
        self._last_use |= {result: len(self._steps) for result, _ in self._results}

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, values: Mapping[str, Any], backend: Backend) -> list[Any]:
        found: list[Any] = [None] * len(self._steps)
        for index, key in self._inputs.items():
            found[index] = values[key]
        for index, (function, operands, _) in enumerate(self._steps):
            if function is not None:
                found[index] = function(backend, *[found[operand] for operand in operands])
                for operand in operands:
                    if self._last_use[operand] == index:
                        found[operand] = None
        return [
            _repeated(size, backend, found[result])
            if size != 1 and self._steps[result].width is None
            else found[result]
            for result, size in self._results
        ]


class _Compiler:
    """Nodes go by number, and equal ones share theirs."""

    def __init__(self, layout: Layout) -> None:
        self.steps: list[_Step] = []
        self.inputs: dict[int, str] = {}  # the steps that are read from the values
        self._nodes: list[Any] = []  # a leaf, or an operation and its operands' numbers
        self._numbers: dict[Hashable, int] = {}
        self._places: dict[int, tuple[int, int]] = {}  # of each computed node: its step, and its index there
        self._columns: dict[tuple[int, ...], int] = {}
        self._blocks = {name: (key, names) for key, names in layout.items() for name in names}
        self._number = algebra.once_each(self._intern, lambda x, number: self._intern((x[0], *map(number, x[1:]))))

    def _intern(self, node: Any) -> int:
        if (number := self._numbers.setdefault(node, len(self._nodes))) == len(self._nodes):
            self._nodes.append(node)
        return number

    def numbers(self, nodes: Sequence[Node]) -> list[int]:
        return [self._number(node) for node in nodes]

    def costly(self) -> list[int]:
        """The calls that are long programs themselves, and so are worth grouping wherever they stand."""
        return [number for number, node in enumerate(self._nodes) if isinstance(node, tuple) and node[0] in _COSTLY]

    def _add(self, function: Any, operands: Sequence[int] = (), width: int | None = None) -> int:
        self.steps.append(_Step(function, tuple(operands), width))
        return len(self.steps) - 1

    def _is_constant(self, number: int) -> bool:
        return not isinstance(self._nodes[number], str | tuple)

    def _read(self, name: str) -> None:
        key, names = self._blocks.get(name, (name, (name,)))
        step = self._add(None, (), len(names) if len(names) > 1 else None)
        self.inputs[step] = key
        self._places |= {self._intern(each): (step, index) for index, each in enumerate(names)}

    def _shape(self, node: tuple[Any, ...]) -> Hashable:
        """Equal for nodes that can be computed together."""
        if node[0] in ("sum", "largest"):
            return node[0], (len(self._nodes[node[1]]) - 1).bit_length()
        if node[0] == "dot":
            return node[0], len(self._nodes[node[1]])
        if node[0] == "input":
            return node[:2]
        if node[0] in ("**", "above", "chain", "attending", "nb_detected") and self._is_constant(
            node[-1]
        ):  # these want a plain number
            return node[0], node[-1]
        return node[0]

    def compute(self, numbers: Sequence[int]) -> None:
        alike: dict[Hashable, list[int]] = {}
        for number in dict.fromkeys(numbers):
            node = self._nodes[number]
            if isinstance(node, str) and number not in self._places:
                self._read(node)
            elif isinstance(node, tuple) and number not in self._places:
                alike.setdefault(self._shape(node), []).append(number)
        for group in alike.values():
            if pending := [number for number in group if number not in self._places]:
                step = self._together([self._nodes[number] for number in pending])
                self._places |= {number: (step, index) for index, number in enumerate(pending)}

    def _together(self, nodes: list[tuple[Any, ...]]) -> int:
        operation = nodes[0][0]
        if operation == "dot":
            return self._products([node[1] for node in nodes], [node[2] for node in nodes])
        if operation in ("sum", "largest"):
            return self._reduced(operation, [self._nodes[node[1]][1:] for node in nodes])
        return self._apply(operation, [self.column(operands) for operands in list(zip(*nodes, strict=True))[1:]])

    def _apply(self, operation: str, operands: Sequence[int]) -> int:
        widths = [self.steps[operand].width for operand in operands]
        width = max(filter(None, widths), default=None)
        scalars = tuple(width is not None and each is None for each in widths)
        return self._add(partial(_applied, operation, scalars), operands, width)

    def _reduced(self, operation: str, rows: list[tuple[int, ...]]) -> int:
        length, width = max(map(len, rows)), len(rows) if len(rows) > 1 else None
        filler = self._intern(0.0 if operation == "sum" else -np.inf)
        rows = [(*row, *[filler] * (length - len(row))) for row in rows]
        if length <= _MOST_SLOTS:
            slots = (self.column(slot) for slot in zip(*rows, strict=True))
            step = reduce(lambda a, b: self._apply("+" if operation == "sum" else "max", [a, b]), slots)
            return self._widened(step, len(rows))
        terms = self._widened(self.column([term for row in rows for term in row]), len(rows) * length)
        return self._add(partial(_reduced, operation, width, length), [terms], width)

    def _products(self, left: list[int], right: list[int]) -> int:
        """Every left vector with every right one, as a product of matrices; and of those, the pairs that are wanted."""
        sides = [{number: index for index, number in enumerate(dict.fromkeys(side))} for side in (left, right)]
        length, (rows, columns) = len(self._nodes[left[0]]) - 1, map(len, sides)
        terms = [[term for number in side for term in self._nodes[number][1:]] for side in sides]
        matrices = [self._widened(self.column(each), len(each)) for each in terms]
        step = self._add(partial(_products, rows, columns, length), matrices, rows * columns)
        return self._picked(step, [sides[0][a] * columns + sides[1][b] for a, b in zip(left, right, strict=True)])

    def _widened(self, step: int, width: int) -> int:
        if width == 1 or self.steps[step].width is not None:
            return step
        return self._add(partial(_repeated, width), [step], width)

    def _picked(self, step: int, indices: Sequence[int]) -> int:
        """A scalar if there is one index, or if the step is one."""
        width, first = self.steps[step].width, indices[0]
        if width is None:
            return step
        if len(indices) == 1:
            return self._add(lambda _, x: x[..., first], [step])
        if any(later != index + 1 for index, later in pairwise(indices)):
            return self._add(partial(_gathered, np.array(indices)), [step], len(indices))
        last = first + len(indices)
        return step if len(indices) == width else self._add(lambda _, x: x[..., first:last], [step], len(indices))

    def column(self, numbers: Sequence[int]) -> int:
        """The step that holds these nodes in order. It is a scalar if they are all the same."""
        key = tuple(numbers) if len(set(numbers)) != 1 else (numbers[0],)
        if key not in self._columns:
            self.compute(key)
            self._columns[key] = self._assembled(key)
        return self._columns[key]

    def _assembled(self, numbers: tuple[int, ...]) -> int:
        constants = [self._nodes[number] for number in numbers if self._is_constant(number)]
        if len(constants) == len(numbers):
            value = constants[0] if len(numbers) == 1 else np.array(constants, float)
            return self._add(lambda _: value, (), None if len(numbers) == 1 else len(numbers))
        runs: list[tuple[int | None, list[int]]] = []  # a step and indices in it; or None and some constants
        for number in numbers:
            step, index = self._places.get(number, (None, number))
            is_next = runs and runs[-1][0] == step
            if is_next and (step is None or self.steps[step].width is None or runs[-1][1][-1] + 1 == index):
                runs[-1][1].append(index)
            else:
                runs.append((step, [index]))
        sources = dict.fromkeys(step for step, _ in runs)
        if len(runs) <= max(_MOST_SLICES, len(sources)):
            pieces = [self.column(own) if step is None else self._picked(step, own) for step, own in runs]
            return self._joined(pieces, [len(own) for _, own in runs])
        return self._gathered(numbers, [step for step in sources if step is not None])

    def _gathered(self, numbers: tuple[int, ...], sources: list[int]) -> int:
        constants = list(dict.fromkeys(filter(self._is_constant, numbers)))
        pieces = [*sources, *([self.column(constants)] if constants else [])]
        widths = [self.steps[piece].width or 1 for piece in pieces]
        starts = dict(zip(pieces, np.cumsum([0, *widths]).tolist(), strict=False))
        of_constants = {number: (pieces[-1], index) for index, number in enumerate(constants)}
        places = (self._places.get(number) or of_constants[number] for number in numbers)
        return self._picked(self._joined(pieces, widths), [starts[step] + index for step, index in places])

    def _joined(self, pieces: list[int], widths: list[int]) -> int:
        if len(pieces) == 1:
            return pieces[0]
        scalars = tuple(None if self.steps[piece].width else width for piece, width in zip(pieces, widths, strict=True))
        return self._add(partial(_joined, scalars), pieces, sum(widths))


def _of_one_rank(arrays: Sequence[Any]) -> Sequence[Any]:
    """A user's JAX may refuse to broadcast between ranks."""
    ranks = [getattr(x, "ndim", 0) for x in arrays]
    most = max(ranks)
    return [x.reshape((1,) * (most - n) + x.shape) if 0 < n < most else x for x, n in zip(arrays, ranks, strict=True)]


def _applied(operation: str, scalars: tuple[bool, ...], backend: Backend, *operands: Any) -> Any:
    given = [x[..., None] if wide and np.ndim(x) else x for x, wide in zip(operands, scalars, strict=True)]
    return algebra.applied(operation, _of_one_rank(given) if backend.xp is jnp else given, backend.operations)


def _repeated(width: int, backend: Backend, scalar: Any) -> Any:
    return backend.xp.broadcast_to(backend.xp.asarray(scalar)[..., None], (*np.shape(scalar), width))


def _joined(scalars: tuple[int | None, ...], backend: Backend, *pieces: Any) -> Any:
    return joined([_repeated(n, backend, x) if n else x for x, n in zip(pieces, scalars, strict=True)], backend.xp)


def joined(arrays: Sequence[Any], xp: Any) -> Any:
    """End to end along the last axis, with the others broadcast."""
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in arrays], axis=-1)


def _gathered(indices: np.ndarray, backend: Backend, array: Any) -> Any:
    if backend.xp is jnp and array.ndim == 1 and len(indices) * len(array) <= _FUSED:
        return jnp.where(indices[:, None] == np.arange(len(array)), array[None, :], 0.0).sum(axis=1)
    return array[..., indices]


def _reduced(operation: str, width: int | None, length: int, backend: Backend, terms: Any) -> Any:
    rows = terms.reshape(*terms.shape[:-1], width, length) if width else terms
    return rows.sum(axis=-1) if operation == "sum" else rows.max(axis=-1)


def _products(rows: int, columns: int, length: int, backend: Backend, left: Any, right: Any) -> Any:
    a, b = left.reshape(*left.shape[:-1], rows, length), right.reshape(*right.shape[:-1], columns, length)
    if rows * columns * length <= _FUSED:
        a, b = _of_one_rank([a, b])
        found = (a[..., :, None, :] * b[..., None, :, :]).sum(axis=-1)
    elif a.ndim == 2:  # one product for every time or point
        found = (b.reshape(-1, length) @ a.T).reshape(*b.shape[:-1], rows).swapaxes(-1, -2)
    else:
        a, b = _of_one_rank([a, b])
        found = a @ b.swapaxes(-1, -2)
    return found.reshape(*found.shape[:-2], rows * columns)
