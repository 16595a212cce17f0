"""The handling of arguments that several public functions share: a grid of times and a figure's path."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.errors import bad, option
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike
from wormfit.spec.times import require_interval
from wormfit.store.staging import check_file, writing_file

if TYPE_CHECKING:
    from wormfit.report.figures.canvas import Picture
    from wormfit.runs.run import Run

# What a question is asked of. A path may be a model file, or the folder of a run or a batch; see `targets.py`.
Target: TypeAlias = "ModelLike | Run"


def time_grid(until: float, every: float | None, default_steps: int | None = None) -> Float[np.ndarray, " times"]:
    """Return the times 0, `every`, 2 * `every`, ... and `until` itself.

    Without `every`, the grid has `default_steps`. Without either, it has a step for each unit of time if that makes
    from 10 to 10,000 of them, and otherwise 100 steps.
    """
    require_interval(option("until"), until)
    if every is None and default_steps is not None:
        every = until / default_steps
    elif every is None:
        every = 1.0 if 10 <= until <= 10_000 else until / 100
    require_interval(option("every"), every)
    if until / every > limits.TIMES:
        problem = f"that makes {until / every:.3g} times, over the limit of {limits.TIMES:,}."
        raise bad(option("every"), problem, "Use a larger one.")
    count = max(math.ceil(until / every - 1e-9), 1)
    decimals = 12 - math.ceil(math.log10(until))  # so that 3 * 0.1 is shown as 0.3
    return np.append((np.arange(count) * every).round(decimals), float(until))


def check_figures(force: bool, *paths: PathLike | None) -> None:
    """Raise InputError, before any work is done, if a figure could not be written to one of these paths."""
    for path in filter(None, paths):
        if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise bad(str(path), "a figure's format is not clear from this name.", "End it with .png, .svg or .pdf.")
        check_file(path, force)


def draw(path: PathLike | None, force: bool, make_picture: "Callable[[], Picture]", doubt: str = "") -> None:
    """Draw a figure and save it, if there is a `path`. Any `doubt` about the result is stamped on the figure."""
    if path:
        from wormfit.report.figures.canvas import stamp  # Matplotlib is slow to import

        with writing_file(path, force) as staging:
            stamp(make_picture(), doubt).save(staging)
