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

WORMFIT = [sys.executable, "-m", "wormfit"]


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float  # the largest resident size of any one process
    status: int
    output: str


def cold(command: Sequence[str | Path], limit: float | None = None) -> Process:
    """Run a command with empty caches, for at most `limit` seconds. It works in a scratch folder, as Stan litters."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        environment = {**os.environ, "XDG_CACHE_HOME": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        started = time.perf_counter()
        limited = ["timeout", str(limit), *command] if limit else command
        child = subprocess.Popen(limited, stdout=output, stderr=subprocess.DEVNULL, env=environment, cwd=cache)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        size = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Process(seconds, size / 1e9, os.waitstatus_to_exitcode(status), output.read())


def warm(function: Callable[[], object], repeat: int = 20) -> float:
    """Return the seconds of the fastest of several calls, after one call that compiles."""
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def row(label: str, value: str) -> None:
    """Print one row of a Markdown table."""
    print(f"| {label} | {value} |", flush=True)
