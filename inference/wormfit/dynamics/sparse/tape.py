"""Differentiate many expressions at once in NumPy, and keep the derivative as a chain of sparse matrices.

The operations in the expressions are sorted into layers by their depth. Each layer's partial derivatives with respect
to the earlier layers are one sparse matrix, and the Jacobian is what those give in turn. Its product with a vector thus
costs no more than the expressions do, even where a shared sum makes the Jacobian itself dense.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from wormfit.dynamics.arrays import Values
from wormfit.dynamics.backends import COMPLEX
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, Vector

IMAGINARY = 1e-120  # the size of the complex step
_LONGEST_LOCAL_SUM = 8  # a sum of more varying terms couples distant parts of a model
_ARITHMETIC = ("+", "-", "*", "/", "min", "max")  # other operations may need a plain number as their last operand


class _Call(NamedTuple):
    """One operation. Its operands are slots, or for a sum of products two arrays of slots."""

    depth: int
    operation: str
    constant: tuple[float, ...]  # the last operand, if it must stay a plain number
    operands: tuple[int | np.ndarray, ...]


class _Batch:
    """Calls of one operation in one layer, whose results fill consecutive slots."""

    def __init__(self, calls: Sequence[_Call], slot_of: np.ndarray, varies: np.ndarray) -> None:
        self.operation, self.constant = calls[0].operation, calls[0].constant
        join = np.concatenate if self.operation == "dot" else np.array
        self.operands = [slot_of[join(column)] for column in zip(*(call.operands for call in calls), strict=True)]
        lengths = [np.size(call.operands[0]) for call in calls]
        self.starts, rows = np.cumsum([0, *lengths[:-1]]), np.repeat(np.arange(len(calls)), lengths)
        self.varying = [np.flatnonzero(varies[slots]) for slots in self.operands]
        self.rows = np.concatenate([rows[chosen] for chosen in self.varying])
        self.columns = np.concatenate([x[chosen] for x, chosen in zip(self.operands, self.varying, strict=True)])

    def __call__(self, slots: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the calls' results, and their partial derivatives in the order of `rows` and `columns`."""
        operands = [slots[indices] for indices in self.operands]
        if self.operation == "dot":
            partials = [other[chosen] for other, chosen in zip(operands[::-1], self.varying, strict=True)]
            return np.add.reduceat(operands[0] * operands[1], self.starts), partials
        partials = []
        for index, chosen in enumerate(self.varying):
            if len(chosen):
                nudged = [x + 1j * IMAGINARY if place == index else x for place, x in enumerate(operands)]
                result = algebra.apply_operation(self.operation, [*nudged, *self.constant], COMPLEX.operations)
                partials.append(np.imag(result)[chosen] / IMAGINARY)
        return np.real(result), partials


class _Layer(NamedTuple):
    """The batches of one depth, and the pattern of their partial derivatives in compressed rows."""

    batches: list[_Batch]
    order: Int[np.ndarray, " partial"]  # sorts the batches' partial derivatives by row
    columns: Int[np.ndarray, " partial"]
    row_starts: Int[np.ndarray, " row"]
    is_local: Bool[np.ndarray, " partial"]


def _layer(batches: list[_Batch]) -> _Layer:
    firsts = np.cumsum([0, *(len(batch.starts) for batch in batches)])
    rows = np.concatenate([first + batch.rows for first, batch in zip(firsts, batches, strict=False)])
    order, counts = np.argsort(rows, stable=True), np.bincount(rows, minlength=firsts[-1])
    columns = np.concatenate([batch.columns for batch in batches])[order].astype(np.int32)
    row_starts = np.append(0, np.cumsum(counts)).astype(np.int32)
    return _Layer(batches, order, columns, row_starts, np.repeat(counts <= _LONGEST_LOCAL_SUM, counts))


class Derivative:
    """The Jacobian of a tape's outputs with respect to its variables, at one place."""

    def __init__(self, tape: "Tape", partials: list[sparse.csr_array]) -> None:
        self._tape, self._partials = tape, partials

    def __call__(self, direction: np.ndarray) -> np.ndarray:
        """Return the product with a vector, which may be complex."""
        if np.iscomplexobj(direction):
            return self(direction.real) + 1j * self(direction.imag)
        changes = np.zeros(self._tape.outputs.shape[1])
        changes[: len(direction)] = direction
        for matrix in self._partials:
            count, first = matrix.shape
            changes[first : first + count] = matrix @ changes[:first]
        return self._tape.outputs @ changes

    def matrix(self) -> sparse.csr_array:
        """Return the whole Jacobian, in which long sums make dense blocks."""
        return self._multiply_out(self._partials)

    @cached_property
    def local(self) -> sparse.csr_array:
        """The Jacobian with every long sum held fixed, which is sparse."""
        kept = [matrix.copy() for matrix in self._partials]
        for matrix, layer in zip(kept, self._tape.layers, strict=True):
            matrix.data[~layer.is_local] = 0.0
            matrix.eliminate_zeros()
        return self._multiply_out(kept)

    def _multiply_out(self, partials: list[sparse.csr_array]) -> sparse.csr_array:
        slopes = sparse.eye_array(self._tape.leaf_count, self._tape.variable_count, format="csr")
        for matrix in partials:
            slopes = sparse.vstack([slopes, matrix @ slopes], format="csr")
        return self._tape.outputs @ slopes


class Tape:
    """Linear combinations of some expressions, as a function of the named `variables`.

    `combinations` has a row for each output and a column for each expression. By default each expression is an output.
    Every leaf and every operation has a slot: first the variables, then whatever does not depend on them, and then the
    layers.
    """

    def __init__(
        self, nodes: Sequence[Node], variables: Sequence[str], combinations: sparse.csr_array | None = None
    ) -> None:
        recorder = _Recorder(variables)
        numbers = [recorder.number(node) for node in nodes]
        calls = sorted(recorder.calls.items(), key=lambda item: item[1][:3])
        slot_of = np.argsort([*range(len(variables)), *recorder.given, *(number for number, _ in calls)])
        self.variable_count, self.leaf_count = len(variables), len(variables) + len(recorder.given)
        varies = np.ones(len(slot_of), bool)
        varies[self.variable_count : self.leaf_count] = False
        self._given = list(recorder.given.values())
        self._numbers = np.array([node if isinstance(node, float) else np.nan for node in self._given])
        self.layers = [
            _layer([_Batch(list(alike), slot_of, varies) for _, alike in groupby(layer, lambda call: call[:3])])
            for _, layer in groupby((call for _, call in calls), lambda call: call.depth)
        ]
        picked = sparse.eye_array(len(slot_of), format="csr")[slot_of[numbers]]
        self.outputs: sparse.csr_array = picked if combinations is None else combinations @ picked

    @np.errstate(all="ignore")
    def __call__(self, variables: Float[np.ndarray, " variable"], values: Values) -> tuple[np.ndarray, Derivative]:
        """Return the outputs and their derivative. `values` has a number for every other name."""
        slots = np.empty(self.outputs.shape[1])
        slots[: self.leaf_count] = np.append(variables, self._numbers)
        evaluate = algebra.evaluator(values, COMPLEX.operations)
        for index in np.flatnonzero(np.isnan(self._numbers)):
            slots[self.variable_count + index] = np.real(evaluate(self._given[index]))
        first, matrices = self.leaf_count, []
        for layer in self.layers:
            results, partials = zip(*(batch(slots) for batch in layer.batches), strict=True)
            count = len(layer.row_starts) - 1
            slots[first : first + count] = np.concatenate(results)
            entries = np.concatenate([piece for pieces in partials for piece in pieces])[layer.order]
            matrices.append(sparse.csr_array((entries, layer.columns, layer.row_starts), (count, first)))
            first += count
        return self.outputs @ slots, Derivative(self, matrices)


class _Recorder:
    """Numbers the nodes of some expressions, so that equal nodes share a number."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.given: dict[int, Node] = {}  # the largest parts that do not depend on the variables
        self.calls: dict[int, _Call] = {}
        self._numbers: dict[Hashable, int] = {name: index for index, name in enumerate(variables)}
        self._varies = algebra.dependence(set(variables))
        self._vectors: dict[Hashable, tuple[np.ndarray, int]] = {}
        self.number: Callable[[Node], int] = algebra.memoised_visitor(self._leaf, self._call)

    def _leaf(self, node: Node) -> int:
        if node not in self._numbers:
            self.given[self._numbers.setdefault(node, len(self._numbers))] = node
        return self._numbers[node]

    def _depth(self, number: int) -> int:
        return self.calls[number].depth if number in self.calls else 0

    def _terms(self, terms: Vector) -> tuple[np.ndarray, int]:
        """Return the numbers of a vector's terms, and the greatest of their depths."""
        if terms not in self._vectors:
            numbers = list(map(self.number, terms[1:]))
            self._vectors[terms] = np.array(numbers), max(map(self._depth, numbers))
        return self._vectors[terms]

    def _call(self, node: tuple[Node, ...], number: Callable[[Node], int]) -> int:
        if not self._varies(node):
            return self._leaf(node)
        key: Hashable
        if vectors := [operand for operand in node[1:] if isinstance(operand, Vector)]:
            sides, depths = zip(*map(self._terms, vectors), strict=True)
            key = node[0], *map(id, sides)
            ones = () if node[0] == "dot" else (np.full(len(sides[0]), self._leaf(1.0)),)
            call = _Call(max(depths) + 1, "dot", (), (*sides, *ones))
        else:
            constant = (node[-1],) if isinstance(node[-1], float) and node[0] not in _ARITHMETIC else ()
            operands = tuple(map(number, node[1 : len(node) - len(constant)]))
            key = call = _Call(max(map(self._depth, operands)) + 1, str(node[0]), constant, operands)
        if key not in self._numbers:
            self.calls[self._numbers.setdefault(key, len(self._numbers))] = call
        return self._numbers[key]
