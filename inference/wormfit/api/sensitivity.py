"""Sensitivity analyses, of a model, of a run, or of the user's own samples."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wormfit import cluster
from wormfit.api.arguments import check_figures, draw, model_or_run, time_grid
from wormfit.bayes.draws import at_site
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.dynamics.reproduction import NAMES
from wormfit.errors import bad, require_count, require_known, warn
from wormfit.report import sensitivity_figures
from wormfit.runs.inputs import generator
from wormfit.runs.run import Run, results_of, sensitivity_of
from wormfit.sensitivity import analysis, designs
from wormfit.sensitivity import elasticities as local
from wormfit.sensitivity import sobol as variance
from wormfit.sensitivity.outputs import Output
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.surveys.formats import SUFFIXES
from wormfit.surveys.options import Options
from wormfit.surveys.samples import read_samples


def _cluster(workers: int | None, scheduler: str | None) -> AbstractContextManager[cluster.Spread | None]:
    """Most designs take seconds, so a cluster is used only when asked for."""
    return cluster.connect(workers, scheduler) if workers or scheduler else nullcontext()


def prcc(
    target: Any,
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
    **reading: Any,
) -> pd.DataFrame:
    """Partial rank correlations: over a model's ranges, a run's draws, or a table whose result column is `output`."""
    check_figures(force, plot, scatter)
    times, doubt, model = None if until is None else time_grid(until, every, usual=20)[1:], "", None
    if isinstance(target, pd.DataFrame) or (isinstance(target, str | Path) and Path(target).suffix.lower() in SUFFIXES):
        if set or (design, samples, until) != (None, None, None):
            raise bad("prcc", "a table is analysed as it is.", "Drop --set, --design, --samples and --until.")
        inputs, values, notes = read_samples(target, output, vary, Options(**reading))
        found = analysis.of_samples(inputs, values, str(output), "table", generator(seed))
        found.notes += notes
    elif isinstance(subject := model_or_run(target, set), Run):
        with _cluster(workers, scheduler) as spread:
            found = sensitivity_of(
                subject, design or "posterior", output, times, samples, vary, seed, bool(scatter), spread
            )
        model, doubt = subject._results.problem.model, subject._results.doubt
    else:
        require_known("--design", "design for a model", design or "ranges", ["ranges"])
        require_count("--samples", samples := analysis.SAMPLES if samples is None else samples, 10, limits.SAMPLES)
        model, wanted = subject, Output(subject, output or "R0", times)
        with _cluster(workers, scheduler) as spread:
            found = analysis.of_ranges(replace(wanted, spread=spread), vary, samples, generator(seed))
    for note in found.notes:
        warn(note)
    if len(found.rows):
        first = found.rows[found.rows["site"] == found.rows["site"].iloc[0]]
        units = {name: parameter.unit for name, parameter in model.parameters.items()} if model else {}
        if model and times is not None:
            draw(plot, force, lambda: sensitivity_figures.prcc_curves(first, model.time_unit), doubt)
        else:
            draw(plot, force, lambda: sensitivity_figures.prcc_bars(first, title=first["site"].iloc[0]), doubt)
        draw(scatter, force, lambda: sensitivity_figures.scatter(found.sample, units), doubt)
    return found.rows


def elasticities(target: Any, *, of: str = "R0", set: Settings | None = None) -> dict[str, Any]:
    """Each parameter's elasticity: a number for a model, and a median with its 95% interval for a run."""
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
        own = local.of_draws(problem, at_site(problem, results.draws, index), of, problem.model.dynamic_parameters)
        suffix = f"[{site}]" if len(problem.sites) > 1 else ""
        found |= {name + suffix: interval(values) for name, values in own.items()}
    return found


def sobol(
    target: Any,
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
    """First-order and total Sobol indices, over a model's ranges or a run's `posterior` design."""
    check_figures(force, plot)
    subject, random = model_or_run(target, set), generator(seed)
    require_count("--samples", samples := variance.SAMPLES if samples is None else samples, 16, limits.SAMPLES // 10)
    times, label = None if until is None else time_grid(until, until)[1:], f"log {output}" if log else output
    if isinstance(subject, Model):
        wanted, doubt, cases = (
            Output(subject, output, times),
            "",
            {"": (designs.of_ranges(subject, vary), dict[str, float]())},
        )
    else:
        results = results_of(subject)
        problem, doubt = results.problem, results.doubt
        wanted = Output(problem.model, output, times, problem.last_time if "R0_final" in results.forms else None)
        cases = {site: analysis.run_marginals(problem, results.draws, i, vary) for i, site in enumerate(problem.sites)}
    tables = []
    with _cluster(workers, scheduler) as spread:
        for site, (marginals, held) in cases.items():
            own = wanted if isinstance(subject, Model) else wanted.at_site(problem, problem.sites.index(site))
            function = partial(_values, replace(own, spread=spread), held, log)
            rows, notes = variance.sobol(function, marginals, samples, random, label)
            tables.append(rows.assign(site=site) if site else rows)
            for note in notes:
                warn(note)
    draw(plot, force, lambda: sensitivity_figures.sobol_bars(tables[0], f"{label} {next(iter(cases))}"), doubt)
    return pd.concat(tables, ignore_index=True)


def _values(output: Output, held: Mapping[str, float], log: bool, points: Mapping[str, np.ndarray]) -> np.ndarray:
    values = output({**points, **{name: np.full(evaluate.count(points), x) for name, x in held.items()}}).ravel()
    with np.errstate(all="ignore"):
        return np.log(values) if log else values
