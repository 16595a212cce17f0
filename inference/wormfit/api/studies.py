"""The public functions that fit, `run`, `fit` and `batch`, and `redraw` for the report of a saved run.

`runs/inputs.py` reads and checks what the user gave. The code that samples and reports is slow to import, so it is
imported only after that, and bad input is refused at once.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

from wormfit import defaults, progress
from wormfit.api.study_keywords import areas_entry, effects_entry, outlook_entry, regime_entries, split_reading
from wormfit.assembly.inputs import Inputs
from wormfit.errors import bad, option, require_known
from wormfit.findings import about_assumptions, about_runs
from wormfit.findings.finding import Severity, tell
from wormfit.runs import inputs as gathering
from wormfit.runs import stages
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, Settings
from wormfit.spec.study import StudyLike
from wormfit.spec.times import Moment
from wormfit.store.folders import PAGES, RUN, is_unfinished
from wormfit.surveys.options import Options
from wormfit.types import BatchReading, FitReading

if TYPE_CHECKING:
    import pandas as pd

    from wormfit.runs.run import Run

# Matches the files of a report, apart from the figures in formats that are drawn only on request.
_PAGES_WITHOUT_EXPORTS = rf"(?!figures/.*\.(?:png|pdf)$)(?:{PAGES})"


def run(
    study: StudyLike,
    *,
    out: PathLike | None = None,
    force: bool = False,
    keep_originals: bool = False,
    set: Settings | None = None,
    effects: Mapping[str, str] | Sequence[str] | None = None,
    site_values: "PathLike | pd.DataFrame | None" = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
    hold_out: Moment | None = None,
    as_of: Moment | None = None,
) -> "Run":
    """Fit a study.

    Args:
        study: A study file, a dict with the same keys, a bundled name, or a run folder to repeat. One that was stopped
            goes on from its draws.
        out: A folder to write.
        force: Replace what an earlier call wrote.
        keep_originals: Also copy the files as they were given into the folder. They may hold personal data.
        set: Values at which to fix parameters, by name.
        effects: Formulas in place of the study's, as in {"R0": "breed + (1 | herd)"}.
        site_values: A table of each site's known parameters or covariates, in place of the study's.
        seed: The seed of the random numbers; 1 by default.
        draws: The draws that each chain keeps. By default, as many as convergence needs.
        tune: The steps in which each chain adapts, before its draws.
        chains: The number of chains.
        prior_only: Draw from the priors, and fit nothing.
        hold_out: Leave out the rows from this date or model time on, and predict them.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.

    Returns:
        The finished run. Check `summary["converged"]` before you use it.

    Examples:
        >>> run = wormfit.run("italy", out="runs/italy")
        >>> run.summary["R0"]["piedmont"]["median"]
    """
    inputs = gathering.of_study(study, set or {}, effects_entry(effects) | outlook_entry(as_of), site_values)
    inputs = inputs.holding_out(hold_out)
    inputs = inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only)
    return _fit_or_resume(inputs, out, force, keep_originals, source=None if isinstance(study, Mapping) else study)


def fit(
    model: ModelLike,
    survey: "PathLike | pd.DataFrame",
    *,
    out: PathLike | None = None,
    force: bool = False,
    keep_originals: bool = False,
    set: Settings | None = None,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    effects: Mapping[str, str] | Sequence[str] | None = None,
    pooling: str = defaults.POOLING,
    regime: str | None = None,
    start: str | None = None,
    origin: Moment | None = None,
    history: "PathLike | pd.DataFrame | None" = None,
    site_values: "PathLike | pd.DataFrame | None" = None,
    areas: PathLike | None = None,
    areas_name: str | None = None,
    areas_column: str | None = None,
    hold_out: Moment | None = None,
    as_of: Moment | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
    **reading: Unpack[FitReading],
) -> "Run":
    """Fit a model to a survey, without a study file.

    Args:
        model: A model file, a bundled name, or a loaded model.
        survey: A file, a bundled name, or a DataFrame.
        out: A folder to write.
        force: Replace what an earlier call wrote.
        keep_originals: Also copy the files as they were given into the folder. They may hold personal data.
        set: Values at which to fix parameters, by name.
        priors: Priors by name, as in {"R0": {"dist": "lognormal", "low": 1.1, "high": 5}}.
        effects: Formulas, as in {"R0": "breed + (1 | herd)"} or ["R0 ~ breed + (1 | herd)"].
        pooling: "partial" lets the sites' R0 inform each other; "none" does not.
        regime: "equilibrium", "periodic" or "trajectory". By default the rows decide.
        start: Where a trajectory begins: "initial" or "settled".
        origin: The date of t = 0. By default, 1 January before a site's first row or round.
        history: A table of the rounds so far: a file or a DataFrame.
        site_values: A table with a row for each site, and its known parameters or covariates.
        areas: A boundary file of the districts: GeoJSON, or a shapefile that may be zipped.
        areas_name: The property that names that file's areas, if it has more than one.
        areas_column: The survey's column that names each site's district.
        hold_out: Leave out the rows from this date or model time on, and predict them.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        seed: The seed of the random numbers; 1 by default.
        draws: The draws that each chain keeps. By default, as many as convergence needs.
        tune: The steps in which each chain adapts, before its draws.
        chains: The number of chains.
        prior_only: Draw from the priors, and fit nothing.
        **reading: How to read the survey; `check` describes the keys. With `history_` or `site_values_` before them,
            that table.

    Returns:
        The finished run. Check `summary["converged"]` before you use it.

    Examples:
        >>> run = wormfit.fit("thelaziasis", "cattle.csv", set={"sensitivity": 0.8})
    """
    study_entries = {
        "priors": {name: dict(prior) for name, prior in (priors or {}).items()},
        "pooling": pooling,
        **regime_entries(regime, start, origin),
        **effects_entry(effects),
        **areas_entry(areas, areas_name, areas_column),
        **outlook_entry(as_of),
    }
    inputs = _gather_without_study(model, survey, history, site_values, set, study_entries, reading, by_site=False)
    inputs = inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only)
    return _fit_or_resume(inputs.holding_out(hold_out), out, force, keep_originals)


def _gather_without_study(
    model: ModelLike,
    survey: "PathLike | pd.DataFrame",
    history: "PathLike | pd.DataFrame | None",
    site_values: "PathLike | pd.DataFrame | None",
    settings: Settings | None,
    study_entries: Mapping[str, object],
    reading: Mapping[str, object],
    by_site: bool,
) -> Inputs:
    """Read a model and its tables. `study_entries` stand for a study file, and `by_site` is true for a batch."""
    survey_reading, history_reading, site_values_reading = split_reading(reading)
    site_table = gathering.ExtraTable(site_values, site_values_reading)
    survey_options = Options(**survey_reading)
    return gathering.of_model(
        model, survey, settings or {}, survey_options, study_entries, by_site, history, history_reading, site_table
    )


def _fit_or_resume(
    inputs: Inputs, out: PathLike | None, force: bool, keep_originals: bool, source: PathLike | None = None
) -> "Run":
    """Fit the inputs, write the run to `out` if there is one, and issue its warnings.

    If the same run was stopped after sampling, in `out` or in the `source` folder, its draws are used.
    """
    problem = inputs.problem()
    if out is not None and not is_unfinished(Path(out)):
        RUN.check(out, force)
    with progress.plan(stages.of_run(problem)):
        from wormfit.runs import saving
        from wormfit.runs.execute import execute
        from wormfit.runs.run import Run
        from wormfit.store.originals import originals_of, originals_to_write, stored_originals

        originals = stored_originals(Path(source)) if source and RUN.is_one(Path(source)) else originals_of(inputs)
        with nullcontext() if out is None else RUN.locked(out):
            stopped_in_out = None if out is None else saving.find_unfinished(out, inputs, problem)
            stopped = stopped_in_out
            if source and not stopped:
                stopped = saving.find_unfinished(source, inputs, problem)
            if stopped:
                tell(about_runs.run_resumed())
            if out is None:
                results = execute(inputs, problem, earlier=stopped)
            else:
                copies = originals_to_write(originals, keep_originals, out)
                results = saving.run_into(inputs, problem, copies, out, force or bool(stopped_in_out), stopped)
                RUN.warn_of_leftovers(out)
    for severity in (Severity.UNTRUSTED, Severity.WARNING):
        tell(*(finding for finding in results.findings if finding.severity is severity))
    return Run(inputs, results, originals)


def batch(
    model: ModelLike,
    survey: "PathLike | pd.DataFrame | None" = None,
    out: PathLike | None = None,
    *,
    by: str | None = None,
    effects: Mapping[str, str] | Sequence[str] | None = None,
    pooling: str = defaults.POOLING,
    regime: str | None = None,
    start: str | None = None,
    origin: Moment | None = None,
    history: "PathLike | pd.DataFrame | None" = None,
    site_values: "PathLike | pd.DataFrame | None" = None,
    areas: PathLike | None = None,
    areas_name: str | None = None,
    areas_column: str | None = None,
    as_of: Moment | None = None,
    force: bool = False,
    keep_originals: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    method: str = defaults.BATCH_METHOD,
    **reading: Unpack[BatchReading],
) -> "pd.DataFrame":
    """Fit each of many sites on its own. A second call resumes the first, and refits only sites with new data.

    Args:
        model: A model file, a bundled name, or a loaded model. With no survey, a study.
        survey: A file, a bundled name, or a DataFrame.
        out: A folder to write.
        by: A column whose values stand as the sites.
        effects: Formulas, as in {"R0": "gp(latitude, longitude) + (1 | site)"}. Only R0's may tell sites apart.
        pooling: "partial" lets the sites' R0 inform each other; "none" does not.
        regime: "equilibrium", "periodic" or "trajectory". By default the rows decide.
        start: Where a trajectory begins: "initial" or "settled".
        origin: The date of t = 0. By default, 1 January before a site's first row or round.
        history: A table of the rounds so far: a file or a DataFrame.
        site_values: A table with a row for each site, and its known parameters or covariates.
        areas: A boundary file of the districts: GeoJSON, or a shapefile that may be zipped.
        areas_name: The property that names that file's areas, if it has more than one.
        areas_column: The survey's column that names each site's district.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        force: Start again, and do not resume.
        keep_originals: Also copy the files as they were given into the folder. They may hold personal data.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        draws: The draws that each chain keeps. By default, as many as convergence needs.
        tune: The steps in which each chain adapts, before its draws.
        chains: The number of chains.
        workers: The number of processes; 0 works in this one.
        scheduler: The address of your own Dask cluster.
        method: "auto" reweights shared simulations where that is sound, and "nuts" samples every site. So does giving
            `draws`, `tune` or `chains`.
        **reading: How to read the survey; `check` describes the keys. With `history_` or `site_values_` before them,
            that table.

    Returns:
        The rows of sites.csv: one for each site. With scenarios, `.attrs` has the `plan` and its `totals`.
        It has `areas` and `effects` if the study does, and `changes` after new data.

    Examples:
        >>> sites = wormfit.batch("onchocerciasis", "villages.csv", "map")
    """
    require_known(option("method"), "method", method, ("auto", "nuts"))
    if out is None:
        raise bad("batch", "there is no folder to write.", 'Give one, as in out="districts".')
    study_entries = regime_entries(regime, start, origin) | areas_entry(areas, areas_name, areas_column)
    study_entries |= {} if pooling == defaults.POOLING else {"pooling": pooling}
    changes = effects_entry(effects) | outlook_entry(as_of)
    if survey is None:
        _require_left_to_study({**study_entries, **reading, "by": by, "history": history})
        inputs = gathering.of_study(cast(StudyLike, model), set or {}, changes, site_values, by_site=True)
    else:
        study_entries |= changes
        inputs = _gather_without_study(
            model, survey, history, site_values, set, study_entries, {**reading, "by": by}, by_site=True
        )
    inputs = inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains)
    sampler = inputs.study.sampler
    may_reweight = method == "auto" and (sampler.draws, sampler.tune, sampler.chains) == (None, None, None)
    tell(*inputs.findings)
    from wormfit.runs.batches.fitting import batch as fit_each

    with progress.plan(stages.of_batch(inputs.study)):
        sites = fit_each(inputs, out, force, keep_originals, workers, scheduler, may_reweight)
    sites.attrs["reading"] = inputs.reading
    if provisional := list(sites["site"][sites["provisional"]]):
        tell(about_assumptions.provisional_sites(provisional))
    if not_converged := list(sites["site"][~sites["converged"]]):
        tell(about_runs.sites_flagged(not_converged))
    return sites


def _require_left_to_study(keywords: Mapping[str, object]) -> None:
    """Raise InputError if any of these keywords has a value, since a study's file says the same things itself."""
    for keyword, value in keywords.items():
        is_empty = value is None or (isinstance(value, tuple | dict) and not value)
        if not is_empty:
            raise bad(
                option(keyword),
                "this option is for a model with a survey, and a study has its own key for it.",
                "Put it in the study's file.",
            )


def redraw(folder: PathLike, *, figures: bool = False) -> Path:
    """Draw a saved run's report and figures again.

    Args:
        folder: The run folder.
        figures: Also write each figure as PNG and PDF. Without this, any such files are left as they are.

    Returns:
        The report's path.

    Examples:
        >>> wormfit.redraw("runs/italy", figures=True)
    """
    from wormfit.report.handover.writing import write_report
    from wormfit.report.pages.run_page import build_run_page
    from wormfit.runs.run import load, results_of

    with RUN.locked(folder) if RUN.is_one(Path(folder)) else nullcontext():
        page = build_run_page(results_of(load(folder)), all_formats=figures)
        with RUN.updating(folder, PAGES if figures else _PAGES_WITHOUT_EXPORTS) as staging:
            write_report(page, staging)
    return Path(folder) / "report.html"
