"""What a model does at its listed values, and as they are swept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wormfit import regimes
from wormfit.api.arguments import check_figures, draw, time_grid
from wormfit.api.doubts import checked_r0, r0_at_values, warn_if_coarse, warn_of_r0, warn_of_writing
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.steady import stability
from wormfit.dynamics.structure import NoR0
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify import finer, long_run
from wormfit.dynamics.verify.trajectory import trajectory
from wormfit.errors import SolveError, bad, require_count, require_known
from wormfit.findings import about_models, about_sampling
from wormfit.findings.finding import tell
from wormfit.runs.inputs import generator
from wormfit.sensitivity import sweeps
from wormfit.serialise import to_json_value
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.times import Moment, moment_of
from wormfit.types import Equilibria, ReproductionNumbers


def r0(model: ModelLike, *, set: Settings | None = None) -> ReproductionNumbers:
    """Compute a model's reproduction numbers at its listed values.

    Args:
        model: A model file, a bundled name, or a loaded model.
        set: Values at which to fix parameters, by name.

    Returns:
        `R0`, `R0_averaged`, `R0_per_generation`, `R0_published`, and each host's part in `by_host`. `R0_by_type` has
        each host's type-reproduction number: None where the other hosts keep infection going without it. With strata,
        `by_level` has each level's part.

    Examples:
        >>> wormfit.r0("onchocerciasis", set={"theta": 0.2})["R0"]
    """
    loaded = warn_of_r0(load_model(model, set))
    numbers = evaluate.reproduction_at_values(loaded, (*NAMES, *evaluate.parts_of_r0(loaded), "by_type"))
    checked_r0(loaded, float(numbers["R0"]))
    by_host, by_type = (dict(zip(loaded.hosts, numbers[name], strict=True)) for name in ("by_host", "by_type"))
    found = {name: numbers[name] for name in NAMES} | _under_rounds(loaded)
    if loaded.has_mating:
        found["R0_to_persist"] = least = persistence.r0_to_persist(loaded, {}, np.array([numbers["R0"]]))[0]
        tell(cautions.of_mating(loaded, numbers["R0"], least))
    if "by_level" in numbers:
        found["by_level"] = dict(zip(loaded.infected_by_level, numbers["by_level"], strict=True))
    return to_json_value({**found, "by_host": by_host, "R0_by_type": by_type})


def _under_rounds(model: Model) -> dict[str, float | None]:
    if not (lasting := under_rounds.lasting(model.timed_rounds)):
        return {}
    if reason := under_rounds.why_none(model, lasting):
        tell(about_models.no_r0_controlled(model.name, reason))
        return {"R0_controlled": None}
    tell(*under_rounds.of_changes(model, lasting, 0.0, model.clock))
    number = float(under_rounds.r0_controlled(model, {}, lasting)[0])
    if np.isnan(number) or under_rounds.is_contradicted(model, {}, lasting, number):
        tell(about_sampling.r0_controlled_contradicted(model.name))
    warn_if_coarse(model, lambda refined: [finer.in_r0_controlled(refined, {}, lasting, number)], has_rounds=True)
    return {"R0_controlled": number}


def simulate(
    model: ModelLike,
    until: Moment,
    *,
    every: float | None = None,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Follow a model from its initial state.

    Args:
        model: A model file, a bundled name, or a loaded model.
        until: The last time, in the model's unit; or a date, if the model has an origin.
        every: The time between results, in the model's unit.
        set: Values at which to fix parameters, by name.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        `t`, and a column for each compartment and measure. A measure of flows is its running total. With strata,
        `I` is the total or the mean, and `I[5-14]` one level.

    Examples:
        >>> wormfit.simulate("thelaziasis", 365, every=7)
    """
    from wormfit.report.figures import model_figures  # Matplotlib would slow `r0` for nothing

    loaded, until = warn_of_writing(load_model(model, set)), moment_of(until, "--until")
    times = time_grid(loaded.clock.end(float(until) if isinstance(until, int) else until, "--until"), every)
    check_figures(force, plot)
    paths = trajectory(loaded, times)

    def compare(refined: Model) -> list[finer.Change]:
        amounts = evaluate.paths(refined, {}, times, tolerance=1e-6, rounds=refined.timed_rounds).amounts
        return finer.in_amounts(loaded, paths, refined.as_shown({name: path[0] for name, path in amounts.items()}))

    warn_if_coarse(loaded, compare, bool(loaded.rounds))
    frame, totals_first = (
        pd.DataFrame({"t": times, **paths}),
        sorted(paths, key=lambda x: x in loaded.shown and "[" in x),
    )
    draw(plot, force, lambda: model_figures.trajectories(loaded, {"": frame}, totals_first[:24]))
    return frame


def equilibrium(
    model: ModelLike, *, set: Settings | None = None, check: int | None = None, seed: int | None = None
) -> Equilibria:
    """Find where a model settles. A seasonal model has cycles, whose `state` is that at t = 0.

    Args:
        model: A model file, a bundled name, or a loaded model.
        set: Values at which to fix parameters, by name.
        check: Also test the threshold R0 = 1, on this many sets of parameters.
        seed: The seed of the random numbers; 1 by default.

    Returns:
        `disease_free` and `endemic` (None if infection dies out), each with its `state` and whether it is `stable`.
        `breakpoint` is the unstable state between two stable ones, and `R0_to_persist` the least R0 with an endemic
        state. A model with no R0 has the reason in `no_R0`.

    Examples:
        >>> wormfit.equilibrium("ascaris")["breakpoint"]
    """
    loaded = warn_of_r0(load_model(model, set))
    if loaded.rounds:
        tell(about_models.states_without_rounds(loaded.name, ["r0", "simulate"]))
    found: dict[str, Any] = {"disease_free": None, "endemic": None, "R0": None, "R0_to_persist": None}
    try:
        r0 = np.array([r0_at_values(loaded)])
    except NoR0 as error:
        if check is not None:
            raise
        r0, found["no_R0"] = np.array([np.nan]), f"{error.faults[0].where}: {error.faults[0].problem}"
    else:
        if check is not None:
            require_count("--check", check, 2, 100_000)
            if loaded.has_mating:
                problem = f"it tests that R0 = 1 is the threshold, and with the mating in {loaded.name} it is not."
                raise bad("--check", problem, "Drop it. --sweep shows where infection ends.")
            found["check"] = sweeps.check_threshold(loaded, check, generator(seed))
        found["disease_free"] = _described(loaded, "disease-free", stability.disease_free(loaded, {}))
        found |= {"R0": r0[0], "R0_to_persist": persistence.r0_to_persist(loaded, {}, r0)[0]}
    endemic = stability.endemic(loaded, {}, r0)
    found["endemic"] = _described(loaded, "endemic", endemic)
    state = {name: values[0, 0] for name, values in endemic.breakpoint.items()}
    found["breakpoint"] = {"state": loaded.as_shown(state)} if state else None
    _warn_of_states(loaded, endemic)
    return to_json_value(found)


def _warn_of_states(model: Model, endemic: stability.Settled) -> None:
    def compare(refined: Model) -> list[finer.Change]:
        network, state = system_of(refined).network, regimes.once_settled(refined).first_states(refined, {})[0]
        amounts = dict(zip(network.compartments, np.add.reduceat(state, network.first), strict=True))
        usual = model.as_shown({name: values[0, 0] for name, values in endemic.amounts.items()})
        return finer.in_amounts(model, usual, refined.as_shown(amounts))

    if endemic.exists[0]:
        warn_if_coarse(model, compare)
    if model.period and endemic.exists[0] and endemic.stable[0] and not endemic.several:
        cycle = {name: amounts[:, 0] for name, amounts in endemic.amounts.items()}
        tell(*long_run.of_cycle(model, {}, cycle, endemic.growth))
    if endemic.several:
        tell(about_models.several_endemic_states(model.name))
    if endemic.exists[0] and (counters := [name for name, x in endemic.amounts.items() if np.isinf(x).all()]):
        tell(about_models.grows_for_ever(model.name, counters))


def _described(model: Model, name: str, settled: stability.Settled) -> dict[str, Any] | None:
    if not settled.solved[0]:
        raise SolveError(
            f"{model.name}: the {name} state was not found. `wormfit simulate` shows whether the model settles."
        )
    if not settled.exists[0]:
        return None
    amounts = model.as_shown(settled.amounts)
    found = {"state": {part: values[0, 0] for part, values in amounts.items()}, "stable": settled.stable[0]}
    found["multipliers" if model.period else "eigenvalues"] = [
        [value.real, value.imag] for value in settled.spectrum[0]
    ]
    if model.period:
        times = np.linspace(0, model.period, stability.CYCLE_TIMES + 1)
        found["cycle"] = {"t": times, **{part: values[0] for part, values in amounts.items()}}
    return to_json_value(found)


def sweep(
    model: ModelLike,
    ranges: Mapping[str, Sequence[float | str] | None],
    *,
    points: int = 41,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Follow the settled states along one parameter, or R0 over two.

    Args:
        model: A model file, a bundled name, or a loaded model.
        ranges: For each parameter its (low, high), or None for the model's own range.
        points: The number of values along each.
        set: Values at which to fix parameters, by name.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        A row for each point.

    Examples:
        >>> wormfit.sweep("onchocerciasis", {"theta": (0, 0.9)})
    """
    from wormfit.report.figures import model_figures

    loaded, axes = warn_of_r0(load_model(model, set)), {}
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
    if loaded.has_mating and len(axes) == 2:
        tell(about_models.r0_omits_mating())
    if loaded.rounds:
        tell(about_models.states_without_rounds(loaded.name, ["threshold"]))
    tell(*cautions.of_prevalence(loaded, loaded.hosts if len(axes) == 1 else ()))
    solved = rows.drop(columns=[name for name in rows if name.startswith("breakpoint_") and name not in axes])
    if failed := int((~np.isfinite(solved.select_dtypes(float))).any(axis=1).sum()):
        tell(about_sampling.sweep_points_unsolved(failed, len(rows)))
    if len(axes) == 1:
        draw(plot, force, lambda: model_figures.bifurcation(loaded, sweeps.closing_on_folds(loaded, rows)))
    else:
        draw(plot, force, lambda: model_figures.contour(loaded, rows))
    return rows
