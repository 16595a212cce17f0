"""Fitting."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wormfit import regimes
from wormfit.errors import require_known, warn
from wormfit.runs import inputs as gathering
from wormfit.runs.folders import RUN, write_page
from wormfit.runs.inputs import Inputs
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, Settings
from wormfit.surveys.options import Options
from wormfit.wording import listed

if TYPE_CHECKING:
    import pandas as pd

    from wormfit.runs.run import Run


def run(
    study: PathLike,
    *,
    out: PathLike | None = None,
    force: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
    hold_out: date | float | None = None,
) -> "Run":
    """Fit a study: a file, a bundled name, or a run folder to repeat. With `out`, write the run folder too."""
    inputs = gathering.of_study(study, set or {}).holding_out(hold_out)
    return _finish(
        inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only), out, force
    )


def fit(
    model: ModelLike,
    survey: Any,
    *,
    out: PathLike | None = None,
    force: bool = False,
    set: Settings | None = None,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    pooling: str = "none",
    regime: str | None = None,
    start: str | None = None,
    history: Any = None,
    hold_out: date | float | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
    **reading: Any,
) -> "Run":
    """Fit a model to a survey (a path, a bundled name or a DataFrame). `reading` takes the options of `check`."""
    extra = {"priors": {name: dict(prior) for name, prior in (priors or {}).items()}, "pooling": pooling}
    inputs = gathering.of_model(
        model, survey, set or {}, Options(**reading), extra | _regime(regime, start), history=history
    ).holding_out(hold_out)
    return _finish(
        inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only), out, force
    )


def _regime(given: str | None, start: str | None) -> dict[str, Any]:
    found = {} if given is None else {"regime": regimes.named(given, "--regime").name}
    if start is not None:
        require_known("--start", "start", start, ("initial", "settled"))
        found["start"] = start
    return found


def _finish(inputs: Inputs, out: PathLike | None, force: bool) -> "Run":
    problem = inputs.problem()
    if out is not None:
        RUN.check(out, force)
    # Imported only now, so that bad input is refused at once.
    from wormfit.runs.execute import execute
    from wormfit.runs.run import Run, write_run

    if out is None:
        finished = Run(inputs, execute(inputs, problem))
    else:
        finished = Run(
            inputs, execute(inputs, problem, lambda early: write_run(inputs, early, out, force, report=False))
        )
        finished.save(out, force=True)
    for message in finished.summary["warnings"]:
        if message not in finished.summary["findings"]:
            warn(message)
    return finished


def batch(
    model: ModelLike,
    survey: Any,
    out: PathLike,
    *,
    by: str | None = None,
    regime: str | None = None,
    start: str | None = None,
    history: Any = None,
    force: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    method: str = "auto",
    **reading: Any,
) -> "pd.DataFrame":
    """Fit each site, or each value of the column `by`, on its own. Returns the rows of sites.csv. A second call
    resumes.
    """
    require_known("--method", "method", method, ("auto", "nuts"))
    may_reweight = method == "auto" and draws is None and tune is None and chains is None
    inputs = gathering.of_model(
        model, survey, set or {}, Options(**reading, by=by), _regime(regime, start), by_site=True, history=history
    )
    for note in inputs.notes:
        warn(note)
    from wormfit.runs.batch import batch as fit_each

    table = fit_each(
        inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains),
        out,
        force,
        workers,
        scheduler,
        may_reweight,
    )
    table.attrs["reading"] = inputs.reading
    if provisional := list(table["site"][table["provisional"]]):
        warn(f"The results for {listed(provisional)} are provisional, as their data are.")
    if flagged := list(table["site"][~table["converged"]]):
        warn(f"These sites failed or did not converge, and sites.csv says why: {listed(flagged)}.", untrusted=True)
    return table


def redraw(folder: PathLike) -> Path:
    """Draw a saved run's report and figures again, and give the report's path."""
    from wormfit.report.run_page import run_page
    from wormfit.runs.run import load, results_of

    write_page(run_page(results_of(load(folder))), Path(folder))
    return Path(folder) / "report.html"
