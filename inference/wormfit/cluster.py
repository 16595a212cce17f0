"""Many independent tasks: in this process, on a local Dask cluster, or on the user's own."""

import logging
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeAlias

from wormfit import progress
from wormfit.errors import InputError, SolveError, bad, require_count

# Apply a function to each tuple of arguments. It yields each one's index and result, or exception, as they finish.
Spread: TypeAlias = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[tuple[int, Any]]]
_WAITING = 4  # tasks in flight for each worker: enough to keep it busy, and few enough that memory stays flat
_SECONDS_TO_CONNECT = 20
_SECONDS_WITHOUT_WORKERS = 3600  # a queueing system may take a while to start them
# Dask's default hands freed memory back at once, which would cost every gradient a system call. And each fit starts
# threads, which glibc would give new arenas that then keep their memory.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_ARENA_MAX": 1}
# Dask watches itself up to 100 times a second, which takes a tenth of the cores, and keeps its last 1,000 tasks.
_FRUGAL = {
    "distributed.admin.low-level-log-length": 10,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _task(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """A failure that we foresee is a result, so that Dask does not log it as a crash."""
    try:
        with progress.hidden():
            return function(*arguments)
    except (InputError, SolveError) as error:
        return error


def _here(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    return ((index, _task(function, arguments)) for index, arguments in enumerate(tasks))


def check(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        require_count("--workers", workers, 0, 1024)
        if scheduler is not None:
            raise bad("--scheduler", "that cluster has workers of its own.", "Drop --workers.")


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Spread]:
    """With no scheduler, start `workers` processes on loopback (by default one for each core; 0 stays in this one)."""
    check(workers, scheduler)
    if workers == 0:
        yield _here
        return
    import distributed

    with ExitStack() as stack:
        address = scheduler or _local(stack, workers or cores())
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError) as error:
            problem = f"cannot reach a scheduler at {scheduler!r} ({error})."
            raise bad(
                "--scheduler", problem, "Check that it is running, and give its address as tcp://HOST:PORT."
            ) from None
        yield lambda function, tasks: _on(client, function, tasks)


def _local(stack: ExitStack, workers: int) -> Any:
    import dask
    import distributed

    quiet = {
        "OPENBLAS_NUM_THREADS": "1",
        "JAX_PLATFORMS": "cpu",
        "TF_CPP_MIN_LOG_LEVEL": "3",
        "PYTHONWARNINGS": "ignore",
        "DASK_LOGGING__DISTRIBUTED": "critical",
    }
    environment = {**dask.config.get("distributed.nanny.pre-spawn-environ"), **quiet, **_ALLOCATOR}
    stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": environment, **_FRUGAL}))
    before = {name: os.environ.get(name) for name in (*environment, "PYTHONHASHSEED", "__DASK_PARENT_PID")}
    stack.callback(_restore, before)  # Dask sets these in our own process, for its children to inherit
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    return stack.enter_context(
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        )
    )


def _restore(environment: dict[str, str | None]) -> None:
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _on(client: Any, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    import distributed

    waiting, running = enumerate(tasks), dict[Any, int]()
    done = distributed.as_completed(loop=client.loop)
    try:
        client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        while True:
            room = _WAITING * max(sum(client.nthreads().values()), 1) - len(running)
            for index, arguments in islice(waiting, max(room, 0)):
                future = client.submit(_call, pickle.dumps((function, arguments)), pure=False)
                running[future] = index
                done.add(future)
            if not running:
                return
            future = next(done)
            try:
                result = future.result()  # if its worker has just died, Dask computes it again
            except Exception as error:
                if future.status != "error":
                    raise
                result = error
            yield running.pop(future), result
    except (OSError, distributed.CancelledError) as error:
        raise SolveError(f"The cluster was lost ({error}). Run the command again; a batch resumes.") from None


def _call(pickled: bytes) -> Any:
    """Bytes keep Dask from looking inside the arguments, which is slow, and takes a tuple for a task."""
    return _task(*pickle.loads(pickled))
