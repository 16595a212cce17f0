"""What a model does at its listed values, and as they are swept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wormfit.api.arguments import check_figures, draw, time_grid
from wormfit.dynamics import evaluate, stability
from wormfit.dynamics.reproduction import NAMES
from wormfit.errors import SolveError, bad, require_count, require_known, warn
from wormfit.report.text import plain
from wormfit.runs.inputs import generator
from wormfit.sensitivity import sweeps
from wormfit.spec.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import ModelLike, Settings, load_model


def r0(model: ModelLike, *, set: Settings | None = None) -> dict[str, Any]:
    """`R0`, `R0_averaged`, `R0_per_generation`, `R0_published`, and each host's part in `by_host`."""
    loaded = load_model(model, set)
    numbers = evaluate.reproduction_at_values(loaded, (*NAMES, "by_host"))
    by_host = dict(zip(loaded.hosts, numbers["by_host"].tolist(), strict=True))
    return {**{name: float(numbers[name]) for name in NAMES}, "by_host": by_host}


def simulate(
    model: ModelLike,
    until: float,
    *,
    every: float | None = None,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """The trajectory from the model's initial state: `t`, and a column for each compartment."""
    from wormfit.report import model_figures  # Matplotlib would slow `r0` for nothing

    loaded, times = load_model(model, set), time_grid(until, every)
    check_figures(force, plot)
    frame = pd.DataFrame({"t": times, **evaluate.trajectory(loaded, times)})
    draw(plot, force, lambda: model_figures.trajectories(loaded, {"": frame}, loaded.compartments[:24]))
    return frame


def equilibrium(
    model: ModelLike, *, set: Settings | None = None, check: int | None = None, seed: int | None = None
) -> dict[str, Any]:
    """`disease_free` and `endemic` (None if infection dies out), each with its `state` and whether it is `stable`.

    A seasonal model has cycles: `state` is at t = 0. `check` tests the R0 = 1 threshold on that many parameter sets.
    """
    loaded = load_model(model, set)
    found: dict[str, Any] = {"R0": float(evaluate.reproduction_at_values(loaded, ["R0"])["R0"])}
    if check is not None:
        require_count("--check", check, 2, 100_000)
        found["check"] = plain(sweeps.check_threshold(loaded, check, generator(seed)))
    states = {"disease_free": stability.disease_free(loaded, {}), "endemic": stability.endemic(loaded, {})}
    return {name: _described(loaded, name, state) for name, state in states.items()} | found


def _described(model: Model, name: str, settled: stability.Settled) -> dict[str, Any] | None:
    if not settled.solved[0]:
        raise SolveError(
            f"{model.name}: the {name} state was not found. `wormfit simulate` shows whether the model settles."
        )
    if not settled.exists[0]:
        return None
    found = {"state": {part: values[0, 0] for part, values in settled.amounts.items()}, "stable": settled.stable[0]}
    found["multipliers" if model.period else "eigenvalues"] = [
        [value.real, value.imag] for value in settled.spectrum[0]
    ]
    if model.period:
        times = np.linspace(0, model.period, stability.CYCLE_TIMES + 1)
        found["cycle"] = {"t": times, **{part: values[0] for part, values in settled.amounts.items()}}
    return plain(found)


def sweep(
    model: ModelLike,
    ranges: Mapping[str, Sequence[float | str] | None],
    *,
    points: int = 41,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """The model along one parameter, or R0 over two. Each range is (low, high), or None for the model's own."""
    from wormfit.report import model_figures

    loaded, axes = load_model(model, set), {}
    check_figures(force, plot)
    require_count("--points", points, 2, 1000)
    if len(ranges) not in (1, 2):
        raise bad("--sweep", f"got {len(ranges)} parameters.", "Sweep one or two.")
    for name, given in ranges.items():
        require_known("--sweep", "parameter", name, loaded.dynamic_parameters)
        ends = [number(end, f"--sweep {name}") for end in (loaded.range_of(name) or () if given is None else given)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise bad(
                f"--sweep {name}", "there is no range from a low to a high value.", f"Write --sweep {name}=LOW:HIGH."
            )
        axes[name] = np.linspace(ends[0], ends[1], points)
    rows = sweeps.sweep(loaded, axes)
    if failed := int((~np.isfinite(rows.select_dtypes(float))).any(axis=1).sum()):
        warn(f"{failed} of {len(rows)} points failed to solve, and are left blank.")
    draw(plot, force, lambda: (model_figures.bifurcation if len(axes) == 1 else model_figures.contour)(loaded, rows))
    return rows
