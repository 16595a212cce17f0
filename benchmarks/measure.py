"""Timing a whole process, cold, and a compiled function, warm."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORMFIT = [sys.executable, "-m", "wormfit"]


@dataclass(frozen=True)
class Process:
    """What a finished command used and printed."""

    seconds: float  # by the wall clock
    processor_seconds: float  # of all its threads, and of the processes that it started and waited for
    gigabytes: float  # the largest resident size of any one process
    status: int
    output: str
    errors: str


def timed(command: Sequence[str | Path], folder: Path, limit: float | None = None) -> Process:
    """Run a command in a folder, for at most `limit` seconds. Its caches are there too, for a later command to find."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        environment = {**os.environ, "XDG_CACHE_HOME": str(folder), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        started = time.perf_counter()
        limited = ["timeout", str(limit), *command] if limit else command
        child = subprocess.Popen(limited, stdout=output, stderr=errors, env=environment, cwd=folder)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        return Process(
            seconds=seconds,
            processor_seconds=usage.ru_utime + usage.ru_stime,
            gigabytes=usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
            status=os.waitstatus_to_exitcode(status),
            output=output.read(),
            errors=errors.read(),
        )


def cold(command: Sequence[str | Path], limit: float | None = None) -> Process:
    """Run a command with empty caches, for at most `limit` seconds. It works in a scratch folder, as Stan litters."""
    with tempfile.TemporaryDirectory() as folder:
        return timed(command, Path(folder), limit)


def warm(function: Callable[[], object], repeat: int = 20) -> float:
    """Return the seconds of the fastest of several calls, after one call that compiles."""
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def row(label: str, value: str) -> None:
    """Print one row of a Markdown table."""
    print(f"| {label} | {value} |", flush=True)
