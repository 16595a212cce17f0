"""Running many independent tasks: in this process, on a local Dask cluster, or on the user's own.

`connect` yields an `Executor`, which is called in the same way wherever the work runs. Batches, calibration and
sensitivity analyses all use it. Dask is imported only when it is needed.
"""

import logging
import os
import pickle
import queue
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from wormfit import progress
from wormfit.errors import InputError, SolveError, bad, option, require_count
from wormfit.findings import about_runs
from wormfit.findings.finding import tell

if TYPE_CHECKING:
    import distributed

Result = TypeVar("Result")

_TASKS_PER_WORKER = 4  # in flight: enough to keep it busy, and few enough that memory stays flat
_SECONDS_TO_CONNECT = 20
_SECONDS_TO_START = 3600  # for a first worker, as a queueing system may take a while
_SECONDS_WITHOUT_WORKERS = 30  # once there has been one
_SECONDS_BETWEEN_LOOKS = 2  # at the workers, while no result comes
_BYTES_PER_PROCESS = 2**30
_RUN_AGAIN = "Run the command again; a batch resumes."
_QUIET_WORKER = {
    "OPENBLAS_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "PYTHONWARNINGS": "ignore",
    "DASK_LOGGING__DISTRIBUTED": "critical",
}
# Dask's default hands freed memory back at once, which would cost every gradient a system call. And each fit starts
# threads, which glibc would give new arenas that then keep their memory.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_ARENA_MAX": 1}
# Dask watches itself up to 100 times a second, which takes a tenth of the cores, and keeps its last 1,000 tasks.
_LIGHT_MONITORING = {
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


class Executor(Protocol):
    """Applies a function to each tuple of arguments, and yields each task's index and result as it finishes.

    A task that raises an `InputError` or a `SolveError` has that as its result. On a cluster so does any other
    exception, which in this process is raised. The tasks are taken a few at a time, so they may come from a generator.
    """

    def __call__(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], /
    ) -> Iterator[tuple[int, Result | BaseException]]: ...


def cores() -> int:
    """Return the number of processors that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_workers() -> int:
    """Return one worker per processor, within a container's quota and as far as memory goes beside this process."""
    import dask.system
    import distributed.system

    within_memory = distributed.system.memory_limit() // _BYTES_PER_PROCESS - 1
    return max(min(dask.system.cpu_count(), within_memory), 1)


def check_options(workers: int | None, scheduler: str | None) -> None:
    """Raise if the number of workers is out of range, or is given together with a scheduler."""
    if workers is not None:
        require_count(option("workers"), workers, 0, 1024)
        if scheduler is not None:
            raise bad(option("scheduler"), "that cluster has workers of its own.", f"Drop {option('workers')}.")


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Yield an executor on the user's `scheduler`, or else on `workers` new local processes. 0 stays in this one."""
    check_options(workers, scheduler)
    if workers == 0:
        yield _run_in_process
        return
    import distributed

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(workers or default_workers()))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError) as error:
            fault = f"cannot reach a scheduler at {scheduler!r} ({error})."
            remedy = "Check that it is running, and give its address as tcp://HOST:PORT."
            raise bad(option("scheduler"), fault, remedy) from None
        yield partial(_run_on_cluster, client)


def _run_task(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result | BaseException:
    """Run one task. A failure that we foresee is returned, so that Dask does not log it as a crash."""
    try:
        with progress.hide():
            return function(*arguments)
    except (InputError, SolveError) as error:
        return error


def _run_in_process(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[int, Result | BaseException]]:
    return ((index, _run_task(function, arguments)) for index, arguments in enumerate(tasks))


@contextmanager
def _local_cluster(workers: int) -> Iterator["distributed.LocalCluster"]:
    """Start quiet, single-threaded workers that listen on loopback only."""
    import dask
    import distributed.system

    environment = {**dask.config.get("distributed.nanny.pre-spawn-environ"), **_QUIET_WORKER, **_ALLOCATOR}
    # Dask sets these in our own process, for its children to inherit.
    before = {name: os.environ.get(name) for name in (*environment, "PYTHONHASHSEED", "__DASK_PARENT_PID")}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": environment, **_LIGHT_MONITORING}))
        stack.callback(_restore_environment, before)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=distributed.system.memory_limit() // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        ) as local:
            yield local


def _restore_environment(environment: dict[str, str | None]) -> None:
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _run_on_cluster(
    client: "distributed.Client", function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[int, Result | BaseException]]:
    """Keep the workers supplied with tasks, and yield the results in the order in which they finish."""
    import distributed

    waiting = enumerate(tasks)
    try:
        in_flight = _TasksInFlight(client)
        while True:
            for index, arguments in islice(waiting, in_flight.room):
                in_flight.submit(index, pickle.dumps((function, arguments)))
            if not in_flight.running:
                return
            yield in_flight.next_result()
    except (OSError, distributed.CancelledError) as error:
        raise SolveError(f"The cluster was lost ({error}). {_RUN_AGAIN}") from None


class _TasksInFlight:
    """The tasks that a cluster has been given and has not yet finished.

    Dask would wait for ever on a worker that has paused, or for a lost one to come back. So while no result comes, this
    looks at the workers itself.
    """

    def __init__(self, client: "distributed.Client") -> None:
        self.client = client
        self.running: dict[distributed.Future, tuple[int, bytes]] = {}  # each task's index and pickled call
        self._done: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        except TimeoutError:
            tell(about_runs.cluster_has_no_worker(_SECONDS_TO_START // 60))
            client.wait_for_workers(1, timeout=_SECONDS_TO_START)
        self._last_worked = time.monotonic()

    @property
    def room(self) -> int:
        """How many more tasks should be submitted now."""
        threads = max(sum(self.client.nthreads().values()), 1)
        return max(_TASKS_PER_WORKER * threads - len(self.running), 0)

    def submit(self, index: int, pickled: bytes) -> None:
        """Hand one pickled call to the cluster."""
        future = self.client.submit(_run_pickled, pickled, pure=False)
        self.running[future] = index, pickled
        future.add_done_callback(self._done.put)

    def next_result(self) -> tuple[int, Any]:
        """Wait for a task to finish, and return its index with its result or its exception."""
        while True:
            try:
                future = self._done.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                self._check_workers()
                continue
            if future not in self.running:  # its task was submitted again, and this copy was cancelled
                continue
            try:
                result = future.result(timeout=_SECONDS_BETWEEN_LOOKS)
            except Exception as error:
                if future.status != "error" and not isinstance(error, TimeoutError):
                    raise
                if future.status != "error":  # its worker has just died, and Dask computes it again
                    self._done.put(future)
                    self._check_workers()
                    continue
                result = error
            self._last_worked = time.monotonic()
            return self.running.pop(future)[0], result

    def _check_workers(self) -> None:
        """Submit again the tasks of any paused workers. Raise if no worker has been able to work for a while."""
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
            raise SolveError(f"Every worker of the cluster {state}. {_RUN_AGAIN}")


def _run_pickled(pickled: bytes) -> object:
    """Run a task on a worker. Bytes keep Dask from searching the arguments, which is slow and misreads tuples."""
    return _run_task(*pickle.loads(pickled))
