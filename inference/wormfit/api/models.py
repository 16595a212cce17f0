"""The public functions about a model before any fit: `r0`, `simulate`, `equilibrium` and `sweep`.

The computing is in `model_analysis`. Figures are imported late, since Matplotlib would slow `r0` for nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from wormfit import defaults
from wormfit.api.arguments import check_figures, draw, time_grid
from wormfit.api.doubts import checked_r0, r0_at_values, warn_of_r0, warn_of_writing
from wormfit.dynamics.r0.requirements import NoR0
from wormfit.errors import bad, option, require_count
from wormfit.findings import about_models
from wormfit.findings.finding import tell
from wormfit.model_analysis.equilibria import find_equilibria
from wormfit.model_analysis.parameter_sweep import sweep_parameters
from wormfit.model_analysis.reproduction_numbers import reproduction_numbers_of
from wormfit.model_analysis.simulation import simulate_model
from wormfit.runs.inputs import generator
from wormfit.sensitivity import sweeps, threshold_check
from wormfit.serialise import to_json_value
from wormfit.spec import imported
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.times import Moment, moment_of
from wormfit.types import Equilibria, ReproductionNumbers

_CURVES_DRAWN = 24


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
    numbers = reproduction_numbers_of(loaded)
    checked_r0(loaded, numbers.forms["R0"])
    tell(*numbers.findings)
    return to_json_value(numbers)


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
    from wormfit.report.figures import model_figures

    loaded = warn_of_writing(load_model(model, set))
    until = moment_of(until, option("until"))
    if isinstance(until, int):
        until = float(until)  # a whole number is a model time here, not a calendar year
    times = time_grid(loaded.clock.end(until, option("until")), every)
    check_figures(force, plot)
    rows = simulate_model(loaded, times)
    totals_before_levels = sorted(rows.columns.drop("t"), key=lambda name: name in loaded.shown and "[" in name)
    draw(plot, force, lambda: model_figures.draw_trajectories(loaded, {"": rows}, totals_before_levels[:_CURVES_DRAWN]))
    return rows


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
    try:
        r0 = r0_at_values(loaded)
    except NoR0 as error:
        if check is not None:
            raise
        fault = error.faults[0]
        equilibria = replace(find_equilibria(loaded, None), no_R0=f"{fault.where}: {fault.problem}")
    else:
        threshold_test = None
        if check is not None:
            _require_testable_threshold(loaded, check)
            threshold_test = threshold_check.check_threshold(
                imported.without_imports(loaded, loaded.parameters), check, generator(seed)
            )
        equilibria = replace(find_equilibria(loaded, r0), check=threshold_test)
    tell(*equilibria.findings)
    return to_json_value(equilibria)


def _require_testable_threshold(model: Model, parameter_sets: int) -> None:
    """Raise InputError unless the threshold R0 = 1 can be tested for this model, on this many sets of parameters."""
    require_count(option("check"), parameter_sets, 2, 100_000)
    if model.has_mating:
        problem = (
            f"this tests that R0 = 1 is the threshold, which is not true of {model.name} because its worms must mate."
        )
        raise bad(option("check"), problem, f"Remove this option. {option('ranges')} shows where infection ends.")


def sweep(
    model: ModelLike,
    ranges: Mapping[str, Sequence[float | str] | None],
    *,
    points: int = defaults.SWEEP_POINTS,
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

    loaded = warn_of_r0(load_model(model, set))
    check_figures(force, plot)
    rows, findings = sweep_parameters(loaded, ranges, points)
    tell(*findings)
    if len(ranges) == 1:
        draw(plot, force, lambda: model_figures.draw_bifurcation(loaded, sweeps.refine_near_folds(loaded, rows)))
    else:
        draw(plot, force, lambda: model_figures.draw_r0_contours(loaded, rows))
    return rows
