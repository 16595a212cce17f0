"""Sensitivity analyses, of a model, of a run, or of the user's own samples."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd

from wormfit import cluster
from wormfit.api.arguments import Target, check_figures, draw, model_or_run, time_grid
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.unsolved import MOST_FAILED
from wormfit.errors import bad, require_count, require_known
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import tell
from wormfit.report.figures import sensitivity_figures
from wormfit.runs.inputs import generator
from wormfit.runs.run import Run, results_of, sensitivity_of
from wormfit.sensitivity import analysis, designs
from wormfit.sensitivity import elasticities as local
from wormfit.sensitivity import sobol as variance
from wormfit.sensitivity.outputs import Output
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, with_attendance
from wormfit.surveys.formats import SUFFIXES
from wormfit.surveys.options import Options
from wormfit.surveys.others.samples import read_samples
from wormfit.types import Interval, Reading


def _cluster(workers: int | None, scheduler: str | None) -> AbstractContextManager[cluster.Spread | None]:
    """Most designs take seconds, so a cluster is used only when asked for."""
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
    times, doubt, model = None if until is None else time_grid(until, every, usual=20)[1:], "", None
    if isinstance(target, pd.DataFrame) or (isinstance(target, str | Path) and Path(target).suffix.lower() in SUFFIXES):
        if set or (design, samples, until) != (None, None, None):
            raise bad("prcc", "a table is analysed as it is.", "Drop --set, --design, --samples and --until.")
        inputs, values = read_samples(target, output, vary, Options(**reading))
        found = analysis.of_samples(inputs, values, str(output), "table", generator(seed))
        if missing := int((~np.isfinite(values)).sum()):
            tell(about_sensitivity.samples_without_output(missing, len(values), str(output)))
    elif given := [name for name, value in reading.items() if value]:
        raise bad(f"--{given[0]}", "this says how to read a table of samples, and none was given.", "Drop it.")
    elif isinstance(subject := model_or_run(target, set), Run):
        with _cluster(workers, scheduler) as spread:
            found = sensitivity_of(
                subject, design or "posterior", output, times, samples, vary, seed, bool(scatter), spread
            )
        model, doubt = subject._results.problem.model, subject._results.doubt
    else:
        require_known("--design", "design for a model", design or "ranges", ["ranges"])
        require_count("--samples", samples := analysis.SAMPLES if samples is None else samples, 10, limits.SAMPLES)
        model = with_attendance(subject, vary or ())
        wanted = Output(model, output or "R0", times)
        with _cluster(workers, scheduler) as spread:
            found = analysis.of_ranges(replace(wanted, spread=spread), vary, samples, generator(seed))
    tell(*found.findings, *found.unsolved)
    if len(found.rows):
        first = found.rows[found.rows["site"] == found.rows["site"].iloc[0]]
        units = {name: parameter.unit for name, parameter in model.parameters.items()} if model else {}
        if model and times is not None:
            draw(plot, force, lambda: sensitivity_figures.prcc_curves(first, model.time_unit), doubt)
        else:
            draw(plot, force, lambda: sensitivity_figures.prcc_bars(first, title=first["site"].iloc[0]), doubt)
        draw(scatter, force, lambda: sensitivity_figures.scatter(found.sample, units), doubt)
    return found.rows


@overload
def elasticities(target: Model, *, of: str = "R0", set: Settings | None = None) -> dict[str, float]: ...


@overload
def elasticities(target: Run, *, of: str = "R0", set: Settings | None = None) -> dict[str, Interval]: ...


@overload
def elasticities(target: PathLike, *, of: str = "R0", set: Settings | None = None) -> dict[str, Any]: ...


def elasticities(target: Target, *, of: str = "R0", set: Settings | None = None) -> dict[str, Any]:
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
    subject = model_or_run(target, set)
    if isinstance(subject, Model):
        require_known("--of", "reproduction number", of, NAMES)
        if not evaluate.reproduction_at_values(subject, [of])[of]:
            raise bad(
                subject.name, f"{of} is 0, so it has no elasticities.", "Set values at which the parasite spreads."
            )
        return {
            name: float(x[0]) for name, x in local.elasticities(subject, {}, of, subject.dynamic_parameters).items()
        }
    results = results_of(subject)
    problem, found = results.problem, dict[str, Any]()
    require_known("--of", "reproduction number", of, dict.fromkeys([*NAMES, *results.forms]))
    for index, site in enumerate(problem.sites):
        own = local.of_draws(problem, results.draws, index, of, problem.model.dynamic_parameters)
        suffix = f"[{site}]" if len(problem.sites) > 1 else ""
        found |= {name + suffix: interval(values) for name, values in own.items()}
    return found


def sobol(
    target: Target,
    *,
    output: str = "R0",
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
    subject, random = model_or_run(target, set), generator(seed)
    require_count("--samples", samples := variance.SAMPLES if samples is None else samples, 16, limits.SAMPLES // 10)
    times, label = None if until is None else time_grid(until, until)[1:], f"log {output}" if log else output
    if isinstance(subject, Model):
        subject = with_attendance(subject, vary or ())
        wanted, doubt, cases = (
            Output(subject, output, times),
            "",
            {"": (designs.of_ranges(subject, vary), dict[str, float]())},
        )
    else:
        results = results_of(subject)
        problem, doubt = results.problem, results.doubt
        wanted = Output(problem.model, output, times, problem.last_time(0) if "R0_final" in results.forms else None)
        cases = {site: analysis.run_marginals(problem, results.draws, i, vary) for i, site in enumerate(problem.sites)}
    tables = []
    with _cluster(workers, scheduler) as spread:
        for site, (marginals, held) in cases.items():
            own = wanted if isinstance(subject, Model) else wanted.at_site(problem, problem.sites.index(site))
            function = partial(_values, replace(own, spread=spread), held, log)
            rows, findings = variance.sobol(function, marginals, samples, random, label)
            tables.append(rows.assign(site=site) if site else rows)
            tell(*findings)
    draw(plot, force, lambda: sensitivity_figures.sobol_bars(tables[0], f"{label} {next(iter(cases))}"), doubt)
    return pd.concat(tables, ignore_index=True)


def _values(output: Output, held: Mapping[str, float], log: bool, points: Mapping[str, np.ndarray]) -> np.ndarray:
    points = {**points, **{name: np.full(evaluate.count(points), x) for name, x in held.items()}}
    values = output(points).ravel()
    if not np.isfinite(values).mean() >= 1 - MOST_FAILED:
        tell(*output.unsolved(points, values, "in the Sobol design"))
    with np.errstate(all="ignore"):
        return np.log(values) if log else values
