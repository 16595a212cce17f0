"""Many independent tasks: in this process, on a local Dask cluster, or on the user's own."""

import logging
import os
import pickle
import queue
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeAlias

from wormfit import progress
from wormfit.errors import InputError, SolveError, bad, require_count
from wormfit.findings import about_runs
from wormfit.findings.finding import tell

# Apply a function to each tuple of arguments. It yields each one's index and result, or exception, as they finish.
Spread: TypeAlias = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[tuple[int, Any]]]
_WAITING = 4  # tasks in flight for each worker: enough to keep it busy, and few enough that memory stays flat
_SECONDS_TO_CONNECT = 20
_SECONDS_TO_START = 3600  # for a first worker, as a queueing system may take a while
_SECONDS_WITHOUT_WORKERS = 30  # once there has been one
_SECONDS_BETWEEN_LOOKS = 2  # at the workers, while no result comes
_BYTES_OF_A_PROCESS = 2**30
_AGAIN = "Run the command again; a batch resumes."
# Dask's default hands freed memory back at once, which would cost every gradient a system call. And each fit starts
# threads, which glibc would give new arenas that then keep their memory.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_ARENA_MAX": 1}
# Dask watches itself up to 100 times a second, which takes a tenth of the cores, and keeps its last 1,000 tasks.
_FRUGAL = {
    "distributed.admin.low-level-log-length": 10,
    # A worker holds no data that it could give up, so one that paused for memory would never go on.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usual_workers() -> int:
    """One for each processor, within a container's quota and as far as its memory goes beside this process."""
    import dask.system
    import distributed.system

    return max(min(dask.system.cpu_count(), distributed.system.memory_limit() // _BYTES_OF_A_PROCESS - 1), 1)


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
    """With no scheduler, start `workers` processes on loopback (0 stays in this one)."""
    check(workers, scheduler)
    if workers == 0:
        yield _here
        return
    import distributed

    with ExitStack() as stack:
        address = scheduler or _local(stack, workers or usual_workers())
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
    import distributed.system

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
            memory_limit=distributed.system.memory_limit() // workers,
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

    waiting = enumerate(tasks)
    try:
        work = _Work(client)
        while True:
            for index, arguments in islice(waiting, work.room):
                work.submit(index, pickle.dumps((function, arguments)))
            if not work.running:
                return
            yield work.next_result()
    except (OSError, distributed.CancelledError) as error:
        raise SolveError(f"The cluster was lost ({error}). {_AGAIN}") from None


class _Work:
    """The tasks in flight. Dask waits for ever on a worker that has paused, or for one to come back, so we look."""

    def __init__(self, client: Any) -> None:
        self.client, self.running = client, dict[Any, tuple[int, bytes]]()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        except TimeoutError:
            tell(about_runs.cluster_has_no_worker(_SECONDS_TO_START // 60))
            client.wait_for_workers(1, timeout=_SECONDS_TO_START)
        self._last_worked = time.monotonic()

    @property
    def room(self) -> int:
        return max(_WAITING * max(sum(self.client.nthreads().values()), 1) - len(self.running), 0)

    def submit(self, index: int, pickled: bytes) -> None:
        future = self.client.submit(_call, pickled, pure=False)
        self.running[future] = index, pickled
        future.add_done_callback(self._done.put)

    def next_result(self) -> tuple[int, Any]:
        while True:
            try:
                future = self._done.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                self._look()
                continue
            if future not in self.running:  # it was handed in again
                continue
            try:
                result = future.result(timeout=_SECONDS_BETWEEN_LOOKS)
            except Exception as error:
                if future.status != "error" and not isinstance(error, TimeoutError):
                    raise
                if future.status != "error":  # its worker has just died, and Dask computes it again
                    self._done.put(future)
                    self._look()
                    continue
                result = error
            self._last_worked = time.monotonic()
            return self.running.pop(future)[0], result

    def _look(self) -> None:
        workers = self.client.sync(self.client.scheduler.identity, callback_timeout=_SECONDS_WITHOUT_WORKERS)["workers"]
        paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
        if len(paused) < len(workers):
            self._last_worked = time.monotonic()
            stuck = {key for keys in self.client.processing(paused).values() for key in keys} if paused else set()
            for future in [future for future in self.running if future.key in stuck]:
                self.submit(*self.running.pop(future))
                future.cancel()
        elif time.monotonic() - self._last_worked > _SECONDS_WITHOUT_WORKERS:
            state = "has paused for lack of memory. Give each about 1 GB" if paused else "is gone. Start some more"
            raise SolveError(f"Every worker of the cluster {state}. {_AGAIN}")


def _call(pickled: bytes) -> Any:
    """Bytes keep Dask from looking inside the arguments, which is slow, and takes a tuple for a task."""
    return _task(*pickle.loads(pickled))
