"""Progress of long work, on standard error.

A terminal or a notebook gets a bar. Anything else, such as a log file, gets a plain line now and then. The environment
variable WORMFIT_PROGRESS=0 turns both off.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

SECONDS_BETWEEN_LINES = 10.0
Advance = Callable[[int], None]  # takes the number of steps that have just been done

_is_hidden: ContextVar[bool] = ContextVar("is_hidden", default=False)


@contextmanager
def hide() -> Iterator[None]:
    """Show no progress inside this block."""
    token = _is_hidden.set(True)
    try:
        yield
    finally:
        _is_hidden.reset(token)


def _is_shown() -> bool:
    return not _is_hidden.get() and os.environ.get("WORMFIT_PROGRESS") != "0"


def say(news: str) -> None:
    """Print a line of progress at once, for news that should not wait until the work ends."""
    if _is_shown():
        print(f"progress: {news}", file=sys.stderr, flush=True)


@contextmanager
def bar(label: str, total: int | None = None) -> Iterator[Advance]:
    """Show the progress of one stage of work, and yield the function that advances it towards `total`.

    When bars are nested, only the outermost is shown.
    """
    if not _is_shown():
        yield lambda steps: None
        return
    from rich.console import Console

    console = Console(stderr=True)
    is_interactive = console.is_terminal or console.is_jupyter
    display = _animated_bar(console, label, total) if is_interactive else _log.stage(label, total)
    with display as advance, hide():
        yield advance


@contextmanager
def _animated_bar(console: "Console", label: str, total: int | None) -> Iterator[Advance]:
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    display = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    with display:
        task = display.add_task(label, total=total)
        yield lambda steps: display.advance(task, steps)


class _PlainLog:
    """Progress as occasional lines. Consecutive stages share a clock, so that many short ones get their lines too."""

    def __init__(self) -> None:
        self.started_at = self.last_line_at = self.last_stage_ended_at = -float("inf")

    @contextmanager
    def stage(self, label: str, total: int | None) -> Iterator[Advance]:
        """Print lines about one stage from a background thread, until the block ends."""
        now = time.monotonic()
        if now - self.last_stage_ended_at > SECONDS_BETWEEN_LINES:
            self.started_at = self.last_line_at = now
        steps_done = 0
        finished = threading.Event()

        def advance(steps: int) -> None:
            nonlocal steps_done
            steps_done += steps

        def print_lines() -> None:
            while not finished.wait(self._seconds_to_next_line()):
                self.last_line_at = time.monotonic()
                share = f" {min(steps_done / total, 1):.0%}" if total else ""
                line = f"progress: {label or 'Working'}{share} ({self.last_line_at - self.started_at:.0f} s)"
                with suppress(OSError, ValueError):  # a log that was closed is no reason to stop
                    print(line, file=sys.stderr, flush=True)

        printer = threading.Thread(target=print_lines, daemon=True)
        printer.start()
        try:
            yield advance
        finally:
            finished.set()
            printer.join()
            self.last_stage_ended_at = time.monotonic()

    def _seconds_to_next_line(self) -> float:
        """Return the wait until the next line. Long work gets fewer lines: one for each tenth of the time so far."""
        gap = max(SECONDS_BETWEEN_LINES, (self.last_line_at - self.started_at) / 10)
        return self.last_line_at + gap - time.monotonic()


_log = _PlainLog()
