"""Progress bars on standard error, shown in a terminal or a notebook and nowhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """No bars inside this block."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def bar(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. Only the outermost bar is drawn."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if _hidden.get() or not (console.is_terminal or console.is_jupyter):
        yield lambda done: None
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
