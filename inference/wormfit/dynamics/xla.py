"""How JAX and BLAS are set up while wormfit works, without changing them for the user's own code."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  It loads a BLAS of its own, which `_BLAS` must find.
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics import cache
from wormfit.environment import plain_libraries

# XLA runs a loop one operation at a time unless it counts as small: `benchmarks/run.py workarounds` has the cost.
# A flag that XLA does not know ends the process, so it is set only for the versions that are known to take it.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_FIRST_UNTRIED_JAX = (0, 14)


def xla_flags(given: str, version: tuple[int, ...]) -> str:
    if version >= _FIRST_UNTRIED_JAX or "xla_backend_extra_options" in given or plain_libraries():
        return given
    return f"{given} {_WHOLE_LOOPS}".strip()


# Both are read once, when JAX first computes. If it has done so already, results are the same and come more slowly.
os.environ["XLA_FLAGS"] = xla_flags(os.environ.get("XLA_FLAGS", ""), jax.__version_info__)
jax.config.update("jax_cpu_enable_async_dispatch", False)

T = TypeVar("T")
_lock = threading.Lock()
_users: list[ExitStack] = []  # for each caller inside `engine`, what it has to undo
# Our matrices are small. On a busy machine, BLAS's threads spend far longer waiting for each other than working.
_BLAS = ThreadpoolController().select(user_api="blas")


def _settings() -> dict[str, Any]:
    settings: dict[str, Any] = {"jax_enable_x64": True}
    if "cpu" in (jax.config.values["jax_platforms"] or "cpu"):  # these models are too small to gain from a GPU
        settings["jax_default_device"] = "cpu"
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache.folder()):
        settings |= {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.2}
    return settings


def _apply(settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if "jax_compilation_cache_dir" in settings:
        compilation_cache.reset_cache()  # or JAX would keep to the first folder that it was given


@contextmanager
def engine() -> Iterator[None]:
    """The CPU, 64-bit floats, the compilation cache and one thread of BLAS, until the last caller leaves.

    JAX's own context managers hold for one thread only, and the sampler calls back from threads of its own.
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
    """Ctrl-C does not wait for what they have begun, which XLA cannot stop."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    except BaseException as error:
        pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
        raise
    pool.shutdown()


@contextmanager
def beside(*tasks: Callable[[], T]) -> Iterator[list[Future[T]]]:
    """Run each task on a thread of its own. XLA compiles on one core and without Python's lock, so two things can be
    compiled at once. Call it inside `engine`."""

    def quietly(task: Callable[[], T]) -> T:
        with progress.hidden():
            return task()

    with _threads(max(len(tasks), 1)) as pool:
        yield [pool.submit(quietly, task) for task in tasks]


def in_batches(function: Callable[..., Any], points: Any, batch: int, label: str) -> Any:
    """Apply a compiled function of batches to any number of points, on all cores, in bounded memory.

    The last batch is filled out with its last point, so that the function compiles once.
    """
    arrays = jax.tree.map(np.asarray, points)
    count = len(jax.tree.leaves(arrays)[0])

    with progress.bar(label, count) as advance, _threads(cores()) as pool:

        def apply(start: int) -> Any:
            chosen = np.minimum(np.arange(start, start + batch), count - 1)
            result = jax.tree.map(np.asarray, function(jax.tree.map(lambda values: values[chosen], arrays)))
            advance(min(batch, count - start))
            return result

        parts = [apply(0), *pool.map(apply, range(batch, count, batch))]  # the first one compiles
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def in_turn(function: Callable[[Any], Any], numbers: jax.Array, rows: Any) -> Any:
    """`jax.lax.map` over one of those batches. A row whose number repeats only fills it out, and costs no work."""
    if len(numbers) == 1:
        return jax.lax.map(function, rows)
    traced = jax.jit(function)  # once, for both its shapes and its values

    def unless_repeated(step: tuple[jax.Array, Any]) -> Any:
        is_new, row = step
        return jax.lax.cond(is_new, traced, lambda _: jax.tree.map(jnp.zeros_like, traced.eval_shape(row)), row)

    return jax.lax.map(unless_repeated, (jnp.diff(numbers, prepend=-1) > 0, rows))
