"""Progress of long work, as one line on standard error that only moves forward.

The line has the stage, the share of the work that is done, and an estimate of the time left. A terminal or a notebook
redraws it in place. Anything else, such as a log file, gets a plain copy now and then. The environment variable
WORMFIT_PROGRESS=0 turns both off.

    with progress.plan([Stage("Compiling", 1), Stage("Sampling", 3, main_bars=("Sampling",))]):
        ...
        with progress.stage(name):  # also a decorator
            with progress.bar("Sampling", 4000) as advance:  # one part of the current stage
                advance(1)

Nobody knows beforehand how many parts a stage will have, since sampling may need another try. So each part stands for
a share of what is left of its stage: nearly all of it for a main bar, and a little for any other. A `bar`
outside any plan has the line to itself.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

SECONDS_BETWEEN_LINES = 10.0
_MINOR_PARTS_TO_HALFWAY = 5  # after n parts that are not main ones, n / (n + this) of a stage or a step is done
_LEAST_DONE_TO_ESTIMATE = 0.02  # before this share of the work is done, its pace says little about the rest
Advance = Callable[[int], None]  # takes the number of steps that have just been done
Item = TypeVar("Item")


class Stage(NamedTuple):
    """One stage of a plan."""

    name: str  # as the user sees it
    weight: float  # its usual duration, relative to the other stages
    main_bars: tuple[str, ...] = ()  # the labels of the bars that take most of its time
    main_share: float = 0.95  # of what is left of the stage, for each of those


class Status(NamedTuple):
    """What the line shows at one moment."""

    stage: str
    done: float  # the share of the whole work
    seconds: float  # since the work began
    seconds_left: float | None  # None until there is something to estimate it from

    def __str__(self) -> str:
        left = "" if self.seconds_left is None else f", about {_rough_duration(self.seconds_left)} left"
        return f"{self.stage} {min(int(100 * self.done), 99)}% ({_duration(self.seconds)}{left})"


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"


def _rough_duration(seconds: float) -> str:
    return _duration(max(5, 5 * round(seconds / 5)))


@dataclass(eq=False)
class _Span:
    """The stretch of the line that a stage or a part covers, in shares of the whole work, and its equal steps."""

    start: float
    end: float
    steps: int = 1
    steps_done: int = 0
    minor_parts: int = 0  # that the current step has had
    first_advance: tuple[float, int] | None = None  # its time, and the steps that were then done
    seconds_per_step: float | None = None
    last_advance_at: float = 0.0

    def position_after(self, steps: int) -> float:
        """Return the share of the whole work that is done after this many of the span's steps."""
        return self.start + (self.end - self.start) * min(steps / self.steps, 1)

    def count(self, steps: int, now: float) -> None:
        """Add finished steps. The first call sets no pace, as it includes compiling or the work of an earlier call."""
        self.steps_done += steps
        self.minor_parts = 0
        self.last_advance_at = now
        if self.first_advance is None:
            self.first_advance = now, self.steps_done
        elif self.steps_done > self.first_advance[1]:
            self.seconds_per_step = (now - self.first_advance[0]) / (self.steps_done - self.first_advance[1])

    def seconds_left(self, now: float) -> float | None:
        """Return the time that the remaining steps will take at the pace so far, if there is a pace yet."""
        if self.seconds_per_step is None:
            return None
        into_step = min(now - self.last_advance_at, self.seconds_per_step)
        return max((self.steps - self.steps_done) * self.seconds_per_step - into_step, 0.0)


class Line:
    """How far a plan has come. Any thread may advance it or read its `status`."""

    def __init__(self, stages: Sequence[Stage], clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._started_at = self._moved_at = clock()
        self._done = 0.0
        self._stages = {each.name: each for each in stages}
        edges = [0.0, *accumulate(each.weight for each in stages)]
        self._spans = {
            each.name: _Span(start / edges[-1], end / edges[-1])
            for each, (start, end) in zip(stages, pairwise(edges), strict=True)
        }
        self._stage = stages[0]  # the one that is shown
        self._span = self._spans[self._stage.name]  # of the furthest stage that has begun
        self._parts: list[_Span] = []  # those that are open, from the outermost in

    def begin(self, name: str) -> None:
        """Go on to a stage, if the plan has it. Returning to an earlier one changes only the name that is shown."""
        with self._lock:
            if name in self._stages:
                self._stage = self._stages[name]
                self._span = max(self._span, self._spans[name], key=lambda span: span.start)
                self._move_to(self._span.start)

    @contextmanager
    def part(self, label: str, steps: int | None) -> Iterator[Advance]:
        """Open a part of the current stage, or of the current step of the enclosing part, and yield its `Advance`."""
        with self._lock:
            outer = self._parts[-1] if self._parts else self._span
            share = self._stage.main_share
            if label not in self._stage.main_bars:
                outer.minor_parts += 1
                share = 1 / (_MINOR_PARTS_TO_HALFWAY + outer.minor_parts)
            room = max(outer.position_after(outer.steps_done + 1) - self._done, 0.0)
            span = _Span(self._done, self._done + share * room, steps=steps or 1)
            self._parts.append(span)

        def advance(finished_steps: int) -> None:
            with self._lock:
                span.count(finished_steps, self._clock())
                self._move_to(span.position_after(span.steps_done))

        try:
            yield advance
        finally:
            with self._lock:
                self._parts.remove(span)
                self._move_to(span.end)

    def status(self) -> Status:
        """Return what the line shows now."""
        with self._lock:
            now = self._clock()
            return Status(self._stage.name, self._done, now - self._started_at, self._seconds_left(now))

    def _move_to(self, done: float) -> None:
        if done > self._done:
            self._done, self._moved_at = done, self._clock()

    def _seconds_left(self, now: float) -> float | None:
        """Estimate the time left. A part that counts its steps sets its own pace, and the rest goes by the weights."""
        elapsed = now - self._started_at
        for span in self._parts:
            left_in_part = span.seconds_left(now)
            if left_in_part is not None and span.end >= max(self._done, _LEAST_DONE_TO_ESTIMATE):
                return (elapsed + left_in_part) / span.end - elapsed
        if self._done < _LEAST_DONE_TO_ESTIMATE:
            return None
        # Count down from the last movement, but keep the time for the later stages if this one overruns.
        whole = max((self._moved_at - self._started_at) / self._done, elapsed / self._span.end)
        return whole - elapsed if whole > elapsed * 1.001 else None


_is_hidden: ContextVar[bool] = ContextVar("is_hidden", default=False)
_current_line: ContextVar[Line | None] = ContextVar("current_line", default=None)
_display_lock = threading.Lock()  # a process shows one line, however many threads are working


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


def _shown_line() -> Line | None:
    return _current_line.get() if _is_shown() else None


def say(news: str) -> None:
    """Print a line of progress at once, for news that should not wait until the work ends."""
    if _is_shown():
        print(f"progress: {news}", file=sys.stderr, flush=True)


@contextmanager
def plan(stages: Sequence[Stage]) -> Iterator[None]:
    """Show one line for all the work in this block, starting at the first stage. Only the outermost plan counts."""
    if not (_is_shown() and _display_lock.acquire(blocking=False)):
        yield
        return
    line = Line(stages)
    token = _current_line.set(line)
    try:
        with _display(line):
            yield
    finally:
        _current_line.reset(token)
        _display_lock.release()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Go on to a stage of the current plan, if it has one of this name. The stage lasts until the next one begins."""
    if line := _shown_line():
        line.begin(name)
    yield


@contextmanager
def bar(label: str, total: int | None = None) -> Iterator[Advance]:
    """Follow one part of the work, and yield the function that advances it towards `total`.

    The `label` is shown only outside any plan or other bar.
    """
    with plan([Stage(label or "Working", 1, main_bars=(label,), main_share=1)]):
        if line := _shown_line():
            with line.part(label, total) as advance:
                yield advance
        else:
            yield lambda steps: None


def counted(label: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """Yield the results of a lazy computation inside a `bar`, with one step for each."""
    with bar(label, total) as advance:
        for item in items:
            advance(1)
            yield item


@contextmanager
def _display(line: Line) -> Iterator[None]:
    from rich.console import Console

    console = Console(stderr=True)
    is_interactive = (console.is_terminal and not console.is_dumb_terminal) or console.is_jupyter
    with _redraw_in_place(line, console) if is_interactive else _log_now_and_then(line):
        yield


@contextmanager
def _redraw_in_place(line: Line, console: "Console") -> Iterator[None]:
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def render() -> "RenderableType":
        status, row = line.status(), Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(1, status.done, width=20), Text(str(status), no_wrap=True))
        return row

    with Live(console=console, get_renderable=render, transient=True, redirect_stdout=False, refresh_per_second=2):
        yield


@contextmanager
def _log_now_and_then(line: Line) -> Iterator[None]:
    """Print the status from a background thread. Long work gets fewer lines: one for each fifth of the time so far."""
    finished = threading.Event()

    def print_lines() -> None:
        while not finished.wait(max(SECONDS_BETWEEN_LINES, line.status().seconds / 5)):
            with suppress(OSError, ValueError):  # a log that was closed is no reason to stop
                print(f"progress: {line.status()}", file=sys.stderr, flush=True)

    printer = threading.Thread(target=print_lines, daemon=True)
    printer.start()
    try:
        yield
    finally:
        finished.set()
        printer.join()
