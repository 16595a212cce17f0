"""A model's rates as a tape: a list of instructions on numbered registers, which `kernel.py` interprets.

The model is thus data, and the kernel need not be compiled for each. The registers hold the time, the date and the
state, and then constants and intermediate results. Equal subexpressions share a register.
"""

from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt

from wormfit.dynamics.drivers import DATE
from wormfit.dynamics.system import System
from wormfit.errors import bad, option
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.inputs import InputSeries

TIME_REGISTER, DATE_REGISTER, FIRST_AMOUNT = 0, 1, 2


class Op(IntEnum):
    """The operations that an instruction may have."""

    TIMES, PLUS, MINUS, OVER, POWER, NEG, MIN, MAX, MOD, WHEN, STEP, ABS = range(12)
    EXP, EXPM1, LOG, LOG1P, SQRT, SIN, COS, TANH, STEPPED_INPUT, LINEAR_INPUT = range(12, 22)


_OPERATIONS = {op.name.lower(): op for op in Op}
_OPERATIONS |= {"*": Op.TIMES, "+": Op.PLUS, "-": Op.MINUS, "/": Op.OVER, "**": Op.POWER}


class Tape(NamedTuple):
    """A model's rates as instructions. Each is a row: the operation, and the registers of its result and operands."""

    of_time: UInt[np.ndarray, "instruction 4"]  # the instructions that do not read the state
    of_state: UInt[np.ndarray, "instruction 4"]
    rates: UInt[np.ndarray, " channel"]  # the register of each channel's rate
    constants: UInt[np.ndarray, " constant"]  # the registers that a run fills from its parameters
    tables: Float[np.ndarray, "input 2 knot"]  # each input's times and values, padded with its last
    size: int  # the number of registers


def tape_of(system: System) -> tuple[Tape, list[Node]]:
    """Return a system's tape, and the expression for each of its constants."""
    writer = _Writer(system)
    rates = [writer.register(writer.in_full(channel.rate)) for channel in system.network.channels]
    of_time, of_state = (np.array(rows, np.uint32).reshape(-1, 4) for rows in (writer.of_time, writer.of_state))
    longest = max((len(series.times) for series in writer.inputs), default=1)
    tables = [
        [np.pad(column, (0, longest - len(column)), "edge") for column in (series.times, series.values)]
        for series in writer.inputs
    ]
    tape = Tape(
        of_time,
        of_state,
        np.array(rates, np.uint32),
        np.array(list(writer.constants), np.uint32),
        np.array(tables, float).reshape(-1, 2, longest),
        len(writer.registers),
    )
    return tape, list(writer.constants.values())


class _Writer:
    """The builder of a tape. `register(node)` writes the instructions for an expression, and returns its register."""

    def __init__(self, system: System) -> None:
        entries = [entry for entries in system.network.entries_of.values() for entry in entries]
        switches = {
            name: ("step", algebra.substitute(node, {"t": DATE}) if system.is_dated(name) else node)
            for name, node in system.switches.items()
        }
        self._system, self._with_switches = system, algebra.substitution(switches)
        self._reads_state, self._varies = algebra.dependence(set(entries)), algebra.dependence({"t", DATE, *entries})
        self.registers: dict[Hashable, int] = {name: at for at, name in enumerate(["t", DATE, *entries])}
        self.constants: dict[int, Node] = {}
        self.inputs: dict[InputSeries, int] = {}
        self.of_time: list[tuple[int, ...]] = []
        self.of_state: list[tuple[int, ...]] = []
        self.register = algebra.memoised_visitor(self._leaf, self._call)

    def in_full(self, node: Node) -> Node:
        """Return a rate with its switches written out, and with each chain as the sum of its links."""
        return self._with_switches(self._system.network.in_entries(node))

    def _leaf(self, node: Node) -> int:
        if node not in self.registers:
            self.constants[self.registers.setdefault(node, len(self.registers))] = node
        return self.registers[node]

    def _call(self, node: tuple[Any, ...], register: Callable[[Node], int]) -> int:
        if not self._varies(node):
            return self._leaf(node)
        if algebra.is_compound(node):
            return register(algebra.expand_compound(node))
        if node[0] == "input":
            op = Op.STEPPED_INPUT if node[1].is_stepped else Op.LINEAR_INPUT
            key = op, register(node[2]), register(float(self.inputs.setdefault(node[1], len(self.inputs))))
        elif node[0] in _OPERATIONS:
            key = _OPERATIONS[node[0]], register(node[1]), register(node[-1])
        else:
            problem = f"a rate uses {node[0]}, which is a function of mean burdens, and a stochastic run has none."
            raise bad(self._system.model.name, problem, f"Leave out {option('stochastic', True)}.")
        if key not in self.registers:
            self.registers[key] = len(self.registers)
            (self.of_state if self._reads_state(node) else self.of_time).append((key[0], self.registers[key], *key[1:]))
        return self.registers[key]
