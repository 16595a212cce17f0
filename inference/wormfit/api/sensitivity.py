"""The public functions of sensitivity analysis: `prcc`, `elasticities` and `sobol`.

Each takes a model or a run, and `prcc` also takes the user's own table of samples. The computing is in `sensitivity`.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Unpack, overload

import numpy as np
import pandas as pd

from wormfit import cluster, defaults
from wormfit.api.arguments import Target, check_figures, draw, time_grid
from wormfit.api.targets import load_model_or_run
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.errors import bad, option, require_count, require_known
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import tell
from wormfit.report.figures import sensitivity_figures
from wormfit.runs.inputs import generator
from wormfit.runs.run import Run, results_of, sensitivity_of
from wormfit.sensitivity import analysis, sobol_tables
from wormfit.sensitivity import sobol as sobol_indices
from wormfit.sensitivity.elasticity_tables import model_elasticities, run_elasticities
from wormfit.sensitivity.outputs import Output
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, with_attendance
from wormfit.surveys.formats import SUFFIXES
from wormfit.surveys.options import Options
from wormfit.surveys.others.samples import read_samples
from wormfit.types import Interval, Reading

_PRCC_TIMES = 20  # the number of times at which a curve is analysed, unless `every` is given


def _cluster_if_asked(workers: int | None, scheduler: str | None) -> AbstractContextManager[cluster.Executor | None]:
    """Connect to a cluster only if the user asked for one, since most designs take seconds."""
    return cluster.connect(workers, scheduler) if workers or scheduler else nullcontext()


def prcc(
    target: "Target | pd.DataFrame",
    *,
    output: str | None = None,
    design: str | None = None,
    samples: int | None = None,
    vary: Sequence[str] | None = None,
    until: float | None = None,
    every: float | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    scatter: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Rank the parameters by their partial rank correlation with an output.

    Args:
        target: A model, a run, or a table of your own samples whose result column is `output`.
        output: What to explain: R0, a compartment or a measure.
        design: For a run, "posterior" or "joint".
        samples: The size of the design.
        vary: The parameters to vary; by default, all that have a range or a prior.
        until: The last time, in the model's unit.
        every: The time between results, in the model's unit.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        scatter: A file for scatter plots of the output against each parameter.
        force: Replace what an earlier call wrote.
        workers: The number of processes; 0 works in this one.
        scheduler: The address of your own Dask cluster.
        **reading: How to read the table. `check` describes the keys.

    Returns:
        A row for each parameter, with `prcc`, `low` and `high`.

    Examples:
        >>> wormfit.prcc("runs/italy", design="joint")
    """
    check_figures(force, plot, scatter)
    times = None if until is None else time_grid(until, every, default_steps=_PRCC_TIMES)[1:]
    model, doubt = None, ""
    if isinstance(target, pd.DataFrame) or (isinstance(target, str | Path) and Path(target).suffix.lower() in SUFFIXES):
        if set or (design, samples, until) != (None, None, None):
            remedy = f"Drop {option('set')}, {option('design')}, {option('samples')} and {option('until')}."
            raise bad("prcc", "a table of samples is analysed as it is, so no samples are generated.", remedy)
        correlations = _prcc_of_table(target, output, vary, seed, reading)
    else:
        _require_no_reading(reading)
        subject = load_model_or_run(target, set)
        if isinstance(subject, Run):
            with _cluster_if_asked(workers, scheduler) as spread:
                correlations = sensitivity_of(
                    subject, design or "posterior", output, times, samples, vary, seed, bool(scatter), spread
                )
            model, doubt = subject.results.problem.model, subject.results.doubt
        else:
            require_known(option("design"), "design for a model", design or "ranges", ["ranges"])
            if samples is None:
                samples = analysis.SAMPLES
            require_count(option("samples"), samples, 10, limits.SAMPLES)
            model = with_attendance(subject, vary or ())
            quantity = Output(model, output or defaults.SENSITIVITY_OUTPUT, times)
            with _cluster_if_asked(workers, scheduler) as spread:
                correlations = analysis.analyse_ranges(replace(quantity, spread=spread), vary, samples, generator(seed))
    tell(*correlations.findings, *correlations.unsolved)
    _draw_prcc(correlations, model, doubt, is_over_time=times is not None, plot=plot, scatter=scatter, force=force)
    return correlations.rows


def _prcc_of_table(
    table: "PathLike | pd.DataFrame", output: str | None, vary: Sequence[str] | None, seed: int | None, reading: Reading
) -> analysis.PrccAnalysis:
    """Analyse the user's own samples, whose result is in the column `output`."""
    inputs, values = read_samples(table, output, vary, Options(**reading))
    correlations = analysis.analyse_samples(inputs, values, str(output), "table", generator(seed))
    missing = int((~np.isfinite(values)).sum())
    if missing:
        tell(about_sensitivity.samples_without_output(missing, len(values), str(output)))
    return correlations


def _require_no_reading(reading: Reading) -> None:
    """Raise InputError if any option for reading a table was given, when the target is not a table."""
    for keyword, value in reading.items():
        if value:
            raise bad(option(keyword), "this says how to read a table of samples, and none was given.", "Drop it.")


def _draw_prcc(
    correlations: analysis.PrccAnalysis,
    model: Model | None,
    doubt: str,
    *,
    is_over_time: bool,
    plot: PathLike | None,
    scatter: PathLike | None,
    force: bool,
) -> None:
    """Draw the figures that were asked for, of the first site. A table of samples has no `model`."""
    rows = correlations.rows
    if rows.empty:
        return
    site = rows["site"].iloc[0]
    site_rows = rows[rows["site"] == site]
    if model and is_over_time:
        draw(plot, force, lambda: sensitivity_figures.draw_prcc_curves(site_rows, model.time_unit), doubt)
    else:
        draw(plot, force, lambda: sensitivity_figures.draw_prcc_bars(site_rows, title=site), doubt)
    units = {name: parameter.unit for name, parameter in model.parameters.items()} if model else {}
    draw(scatter, force, lambda: sensitivity_figures.draw_scatter(correlations.sample, units), doubt)


@overload
def elasticities(target: Model, *, of: str = ..., set: Settings | None = None) -> dict[str, float]: ...


@overload
def elasticities(target: Run, *, of: str = ..., set: Settings | None = None) -> dict[str, Interval]: ...


@overload
def elasticities(
    target: PathLike, *, of: str = ..., set: Settings | None = None
) -> dict[str, float] | dict[str, Interval]: ...


def elasticities(
    target: Target, *, of: str = defaults.SENSITIVITY_OUTPUT, set: Settings | None = None
) -> dict[str, float] | dict[str, Interval]:
    """Find the percentage change in R0 for 1% more of each parameter.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        of: The reproduction number, such as "R0_averaged".
        set: Values at which to fix parameters, by name.

    Returns:
        By parameter: a number for a model, and an `Interval` for a run.

    Examples:
        >>> wormfit.elasticities("thelaziasis")
    """
    subject = load_model_or_run(target, set)
    if isinstance(subject, Model):
        require_known(option("of"), "reproduction number", of, NAMES)
        return model_elasticities(subject, of)
    results = results_of(subject)
    require_known(option("of"), "reproduction number", of, dict.fromkeys([*NAMES, *results.forms]))
    return run_elasticities(results.problem, results.draws, of)


def sobol(
    target: Target,
    *,
    output: str = defaults.SENSITIVITY_OUTPUT,
    samples: int | None = None,
    vary: Sequence[str] | None = None,
    until: float | None = None,
    log: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Split an output's variance among the parameters.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        output: What to explain: R0, a compartment or a measure.
        samples: The size of the base design.
        vary: The parameters to vary; by default, all that have a range or a prior.
        until: The last time, in the model's unit.
        log: Explain the logarithm of the output.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        workers: The number of processes; 0 works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each parameter, with its `first` and `total` Sobol indices and their intervals.

    Examples:
        >>> wormfit.sobol("thelaziasis", log=True)
    """
    check_figures(force, plot)
    subject = load_model_or_run(target, set)
    random = generator(seed)
    if samples is None:
        samples = sobol_indices.SAMPLES
    require_count(option("samples"), samples, 16, limits.SAMPLES // 10)
    times = None if until is None else time_grid(until, until)[1:]
    if isinstance(subject, Model):
        model = with_attendance(subject, vary or ())
        cases = [sobol_tables.model_case(Output(model, output, times), vary)]
        doubt = ""
    else:
        results = results_of(subject)
        problem = results.problem
        last_time = problem.design.last_time(0) if "R0_final" in results.forms else None
        cases = sobol_tables.site_cases(problem, results.draws, Output(problem.model, output, times, last_time), vary)
        doubt = results.doubt
    with _cluster_if_asked(workers, scheduler) as spread:
        tables = [sobol_tables.sobol_table(case, samples, log, random, spread) for case in cases]
    title = f"{sobol_tables.output_label(output, log)} {cases[0].site}"
    draw(plot, force, lambda: sensitivity_figures.draw_sobol_bars(tables[0], title), doubt)
    return pd.concat(tables, ignore_index=True)
