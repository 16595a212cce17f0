"""Arguments that several public functions take."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.times import require_interval
from wormfit.store.folders import BATCH, RUN, check_file, writing_file

if TYPE_CHECKING:
    from wormfit.runs.run import Run

Target: TypeAlias = "ModelLike | Run"


def model_or_run(target: Any, settings: Settings | None) -> "Model | Run":
    if isinstance(target, str | Path) and BATCH.is_one(Path(target)):
        raise bad(
            str(target), "this is a batch, and this command takes a model or a run.", "Fit the site with `wormfit fit`."
        )
    if not (hasattr(target, "posterior") or (isinstance(target, str | os.PathLike) and RUN.is_one(Path(target)))):
        return load_model(target, settings)
    if settings:
        raise bad("--set", "a run's parameters are those that it was fitted with.", "Drop --set, or fit again with it.")
    from wormfit.runs.run import load

    return target if hasattr(target, "posterior") else load(target)


def time_grid(until: float, every: float | None, usual: int | None = None) -> np.ndarray:
    """0, every, 2 every, ... and `until` itself. By default there are `usual` steps, or one for each unit of time."""
    require_interval("--until", until)
    if every is None:
        every = 1.0 if usual is None and 10 <= until <= 10_000 else until / (usual or 100)
    require_interval("--every", every)
    if until / every > limits.TIMES:
        raise bad(
            "--every", f"that makes {until / every:.3g} times, over the limit of {limits.TIMES:,}.", "Use a larger one."
        )
    steps = np.arange(max(math.ceil(until / every - 1e-9), 1)) * every
    return np.append(steps.round(12 - math.ceil(math.log10(until))), float(until))


def check_figures(force: bool, *paths: PathLike | None) -> None:
    for path in filter(None, paths):
        if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise bad(str(path), "a figure's format is not clear from this name.", "End it with .png, .svg or .pdf.")
        check_file(path, force)


def draw(path: PathLike | None, force: bool, picture: Callable[[], Any], doubt: str = "") -> None:
    if path:
        from wormfit.report.figures.canvas import stamp

        with writing_file(path, force) as staging:
            stamp(picture(), doubt).save(staging)
