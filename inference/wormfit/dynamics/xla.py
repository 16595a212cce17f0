"""How JAX, its compiler XLA and BLAS are set up while wormfit works, and how compiled work is spread over threads.

`engine` applies the settings and restores them afterwards, so that the user's own JAX code is not affected.
"""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  It loads a BLAS of its own, which `_BLAS` must find.
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics import cache
from wormfit.dynamics.arrays import Tree
from wormfit.environment import plain_libraries

# XLA runs a loop one operation at a time unless it counts as small: `benchmarks/run.py workarounds` has the cost.
# A flag that XLA does not know ends the process, so it is set only for the versions that are known to take it.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_FIRST_UNTRIED_JAX = (0, 14)


def xla_flags(user_flags: str, version: tuple[int, ...]) -> str:
    """Return the user's XLA_FLAGS, with the flag that compiles loops whole if this version of JAX accepts it."""
    if version >= _FIRST_UNTRIED_JAX or "xla_backend_extra_options" in user_flags or plain_libraries():
        return user_flags
    return f"{user_flags} {_WHOLE_LOOPS}".strip()


# JAX reads these two settings when it first computes. If it has done so already, results are the same but slower.
os.environ["XLA_FLAGS"] = xla_flags(os.environ.get("XLA_FLAGS", ""), jax.__version_info__)
jax.config.update("jax_cpu_enable_async_dispatch", False)

T = TypeVar("T")
_lock = threading.Lock()
_users: list[ExitStack] = []  # for each caller inside `engine`, what it has to undo
# Our matrices are small. On a busy machine, BLAS's threads spend far longer waiting for each other than working.
_BLAS = ThreadpoolController().select(user_api="blas")


def _settings() -> dict[str, object]:
    """Return the values that JAX's settings need inside `engine`."""
    settings: dict[str, object] = {"jax_enable_x64": True}
    if "cpu" in (jax.config.values["jax_platforms"] or "cpu"):  # these models are too small to gain from a GPU
        settings["jax_default_device"] = "cpu"
    folder = cache.folder() if jax.config.values["jax_compilation_cache_dir"] is None else None
    if folder:
        settings |= {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.2}
    return settings


def _apply(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if "jax_compilation_cache_dir" in settings:
        compilation_cache.reset_cache()  # or JAX would keep to the first folder that it was given


@contextmanager
def engine() -> Iterator[None]:
    """Use the CPU, 64-bit floats, the compilation cache and one thread of BLAS, until the last caller leaves.

    The settings are global, because JAX's context managers hold for one thread only, and the sampler calls back from
    threads of its own.
    """
    with _lock:
        undo = ExitStack()
        if not _users:
            wanted = _settings()
            undo.callback(_apply, {name: jax.config.values[name] for name in wanted})
            _apply(wanted)
            undo.enter_context(_BLAS.limit(limits=1))
        _users.append(undo)
    try:
        yield
    finally:
        with _lock:
            _users.pop().close()


@contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Open a thread pool that Ctrl-C leaves at once, without waiting for work that XLA has begun and cannot stop."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    except BaseException as error:
        pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
        raise
    pool.shutdown()


@contextmanager
def beside(*tasks: Callable[[], T]) -> Iterator[list[Future[T]]]:
    """Start each task on a thread of its own, and yield their futures. Call this inside `engine`.

    XLA compiles on one core and without Python's lock, so two programs can be compiled at once.
    """

    def run_quietly(task: Callable[[], T]) -> T:
        with progress.hide():
            return task()

    with _threads(max(len(tasks), 1)) as pool:
        yield [pool.submit(run_quietly, task) for task in tasks]


def in_batches(function: Callable[[Tree], Tree], points: Tree, batch: int, label: str) -> Tree:
    """Apply a compiled function of batches to any number of points, on all cores, in bounded memory.

    `points` is a tree of arrays with the point on their first axis. The last batch is padded with its last point, so
    that the function compiles once.
    """
    arrays = jax.tree.map(np.asarray, points)
    count = len(jax.tree.leaves(arrays)[0])

    with progress.bar(label, count) as advance, _threads(cores()) as pool:

        def apply(start: int) -> Tree:
            chosen = np.minimum(np.arange(start, start + batch), count - 1)
            result = jax.tree.map(np.asarray, function(jax.tree.map(lambda values: values[chosen], arrays)))
            advance(min(batch, count - start))
            return result

        parts = [apply(0), *pool.map(apply, range(batch, count, batch))]  # the first one compiles
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def in_turn(function: Callable[[Tree], Tree], numbers: jax.Array, rows: Tree) -> Tree:
    """Apply a function to each row of one batch from `in_batches`, as `jax.lax.map` does.

    `numbers` are the rows' indices. A row whose index repeats is padding, and is skipped.
    """
    if len(numbers) == 1:
        return jax.lax.map(function, rows)
    traced = jax.jit(function)  # so that it is traced once, for both its shapes and its values

    def unless_repeated(step: tuple[jax.Array, Tree]) -> Tree:
        is_new, row = step
        return jax.lax.cond(is_new, traced, lambda _: jax.tree.map(jnp.zeros_like, traced.eval_shape(row)), row)

    return jax.lax.map(unless_repeated, (jnp.diff(numbers, prepend=-1) > 0, rows))
