"""A compiled function whose machine code does not depend on the model's numbers.

A `System` folds its fixed parameters into its expressions, which decides its structure. If the numbers that remain were
written into the program, each edit of a model file would compile everything again. So while a `Program` is traced,
`as_data` moves each of them to a slot of one array, which the program takes as an argument. Models that differ only in
those numbers then lower to the same program, which JAX finds in its persistent cache.
"""

import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array, lax

from wormfit.dynamics.arrays import Numeric, Tree
from wormfit.dynamics.engine.runtime_checks import failing_as_nan

_SLOTS = 2**15  # any further numbers are written into the program

# The constants of the program that this thread is tracing. As part of the key of JAX's trace caches, this keeps an
# inner function that was traced for one program from being reused in another.
_tracing = jax.make_user_context(None)


class _Constants:
    """The numbers that one trace has moved to its argument `slots`."""

    def __init__(self, slots: Array, values: np.ndarray) -> None:
        self._slots, self._values, self._used = slots, values, 0
        # Numbers are told apart by identity, so that the layout is the same whether or not two happen to be equal.
        self._starts: dict[int, tuple[int, Numeric]] = {}

    def read(self, value: Numeric) -> Numeric:
        """Return the traced slots that hold a number or a vector, or the value itself if no slots are left."""
        size = np.size(value)
        if id(value) not in self._starts:
            if self._used + size > _SLOTS:
                return value
            self._starts[id(value)] = self._used, value  # holding the value keeps its id from being used again
            self._values[self._used : self._used + size] = value
            self._used += size
        start = self._starts[id(value)][0]
        return lax.slice(self._slots, (start,), (start + size,)).reshape(np.shape(value))

    def close(self) -> None:
        """Let go of the trace, since JAX's caches keep this object alive."""
        del self._slots, self._values, self._starts


def as_data(value: Numeric) -> Numeric:
    """Return a model's number, or a vector of them, as data of the `Program` that is being traced, if there is one."""
    constants = _tracing.value
    return value if constants is None else constants.read(value)


class Program:
    """A function of arrays, compiled for each shape of its arguments, as by `jax.jit`. Call it inside `xla.engine`."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._executables: dict[Hashable, tuple[jax.stages.Compiled, Array]] = {}

    def __call__(self, *arguments: Tree) -> Tree:
        """Return the function's result. The first call with each shape of arguments compiles, or reads the cache."""
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves))
        with self._lock:
            if signature not in self._executables:
                self._executables[signature] = self._compile(arguments)
        executable, constants = self._executables[signature]
        return executable(constants, *arguments)

    def _compile(self, arguments: tuple[Tree, ...]) -> tuple[jax.stages.Compiled, Array]:
        values = np.zeros(_SLOTS)

        def with_constants(slots: Array, *traced: Tree) -> Tree:
            constants = _Constants(slots, values)
            try:
                with _tracing(constants):
                    return self._function(*traced)
            finally:
                constants.close()

        with_constants.__name__ = self._function.__name__
        with failing_as_nan():
            lowered = jax.jit(with_constants).lower(jax.ShapeDtypeStruct((_SLOTS,), np.float64), *arguments)
        return lowered.compile(), jax.device_put(values)
