"""Progress on standard error: bars in a terminal or a notebook, and elsewhere a plain line now and then."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

SECONDS_BETWEEN_LINES = 10.0
_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """No progress is shown inside this block."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def say(news: str) -> None:
    """Something that need not wait for the end."""
    if not (_hidden.get() or os.environ.get("WORMFIT_PROGRESS") == "0"):
        print(f"progress: {news}", file=sys.stderr, flush=True)


@contextmanager
def bar(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. Only the outermost bar is shown."""
    if _hidden.get() or os.environ.get("WORMFIT_PROGRESS") == "0":
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        with _log.of(label, total) as advance, hidden():
            yield advance
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    display = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    with display, hidden():
        task = display.add_task(label, total=total)
        yield lambda done: display.advance(task, done)


class _Log:
    """Stages that follow one another share a clock, so that many short ones get their lines too."""

    def __init__(self) -> None:
        self.started = self.said = self.ended = -float("inf")

    @contextmanager
    def of(self, label: str, total: int | None) -> Iterator[Callable[[int], None]]:
        if (now := time.monotonic()) - self.ended > SECONDS_BETWEEN_LINES:
            self.started = self.said = now
        done, finished = 0, threading.Event()

        def advance(more: int) -> None:
            nonlocal done
            done += more

        def report() -> None:
            # A long wait gets fewer lines: one for each tenth of the time so far.
            while not finished.wait(self.said + self._interval() - time.monotonic()):
                self.said, share = time.monotonic(), f" {min(done / total, 1):.0%}" if total else ""
                with suppress(OSError, ValueError):  # a log that was closed is no reason to stop
                    line = f"progress: {label or 'Working'}{share} ({self.said - self.started:.0f} s)"
                    print(line, file=sys.stderr, flush=True)

        reporter = threading.Thread(target=report, daemon=True)
        reporter.start()
        try:
            yield advance
        finally:
            finished.set()
            reporter.join()
            self.ended = time.monotonic()

    def _interval(self) -> float:
        return max(SECONDS_BETWEEN_LINES, (self.said - self.started) / 10)


_log = _Log()
