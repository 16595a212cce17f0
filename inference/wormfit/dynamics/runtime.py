"""How JAX is set up while wormfit works, without changing it for the user's own code."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from wormfit import progress
from wormfit.cluster import cores

# XLA runs a loop one operation at a time unless it counts as small, which is several times slower for an ODE step.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
if "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_extra_options={_WHOLE_LOOPS}".strip()
jax.config.update("jax_cpu_enable_async_dispatch", False)

_lock = threading.Lock()
_users: list[dict[str, Any]] = []  # for each caller inside `engine`, the settings that it found


def _settings() -> dict[str, Any]:
    settings: dict[str, Any] = {"jax_enable_x64": True}
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wormfit" / "jax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return settings  # without a cache, every run compiles
        if os.access(folder, os.W_OK):
            settings |= {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.2}
    return settings


@contextmanager
def engine() -> Iterator[None]:
    """64-bit floats and the compilation cache, until the last caller leaves.

    JAX's own context managers hold for one thread only, and the sampler calls back from threads of its own.
    """
    with _lock:
        wanted = {} if _users else _settings()
        _users.append({name: jax.config.values[name] for name in wanted})
        for name, value in wanted.items():
            jax.config.update(name, value)
    try:
        yield
    finally:
        with _lock:
            for name, value in _users.pop().items():
                jax.config.update(name, value)


def in_batches(function: Callable[..., Any], points: Mapping[str, Any], batch: int, label: str) -> Any:
    """Apply a compiled function of batches to any number of points, on all cores, in bounded memory.

    Batches are padded to one size, so that the function compiles once.
    """
    arrays = {name: np.asarray(values) for name, values in points.items()}
    count = len(next(iter(arrays.values())))
    batch = 1 if count == 1 else batch

    with progress.bar(label, count) as advance, ThreadPoolExecutor(cores()) as pool:

        def apply(start: int) -> Any:
            chosen = np.minimum(np.arange(start, start + batch), count - 1)
            result = jax.tree.map(np.asarray, function({name: values[chosen] for name, values in arrays.items()}))
            advance(min(batch, count - start))
            return result

        try:
            parts = [apply(0), *pool.map(apply, range(batch, count, batch))]  # the first one compiles
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
