"""The public functions that test how far fits can be trusted: `compare`, `calibrate` and `backtest`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import pandas as pd

from wormfit import defaults
from wormfit.api.arguments import check_figures, draw
from wormfit.api.study_keywords import effects_entry
from wormfit.errors import bad, option, require_count
from wormfit.findings.finding import tell
from wormfit.report.figures.calibration_figure import draw_rank_ecdfs
from wormfit.report.pages.calibration_page import calibration_page
from wormfit.runs import comparison
from wormfit.runs import inputs as gathering
from wormfit.runs.run import Run, load, results_of
from wormfit.serialise import json_text
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.model_file import Settings
from wormfit.spec.study import StudyLike
from wormfit.spec.times import Moment
from wormfit.store.folders import CALIBRATION, CALIBRATION_FILE
from wormfit.types import Backtest, Calibration


def compare(runs: Sequence[Run | PathLike], *, leave_out: str = defaults.LEAVE_OUT) -> pd.DataFrame:
    """Compare runs of the same data by how well each predicts a row that is left out.

    The estimate is PSIS-LOO. Where a row's Pareto k is too high for that, its site's unknowns are integrated out, or
    the run is refitted without the row, which can take minutes.

    Args:
        runs: Two or more runs, or their folders.
        leave_out: "row"; or "site", or a formula's column, to leave out all the rows of each in turn.

    Returns:
        A row for each run, the best first: `run`, `rank`, `elpd`, `se`, and the stacking `weight`. `integrated` and
        `refitted` count the rows or sites that needed each method. If any could not be estimated, `unreliable` names
        them and an `UntrustedWarning` gives the cause. That run's `elpd` and `se` are then missing, as is every `rank`
        and `weight`, and the runs are in the order given.

    Examples:
        >>> wormfit.compare(["runs/one-host", "runs/two-hosts"])
    """
    by_name = {f"run {number}" if isinstance(run, Run) else str(run): run for number, run in enumerate(runs, 1)}
    if len(by_name) < 2:
        raise bad("compare", f"got {len(by_name)} different run.", "Give two run folders or more.")
    results = {name: results_of(run if isinstance(run, Run) else load(run), name) for name, run in by_name.items()}
    ranking = comparison.compare(results, leave_out)
    tell(*ranking.findings)
    return pd.DataFrame([asdict(row) for row in ranking.rows])


def calibrate(
    study: StudyLike,
    replicates: int = defaults.CALIBRATION_REPLICATES,
    *,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Calibration:
    """Test that a study recovers known values, from surveys simulated like its own.

    Args:
        study: A study file, a bundled name, or a run folder.
        replicates: The number of simulated surveys.
        out: A folder to write.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        draws: The draws that each chain keeps. By default, as many as convergence needs.
        tune: The steps in which each chain adapts, before its draws.
        chains: The number of chains.
        workers: The number of processes; 0 works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        Whether it `passed`, and each parameter's `p_value` and the `coverage` of its 95% interval.

    Examples:
        >>> wormfit.calibrate("italy", 200)["passed"]
    """
    require_count(option("replicates"), replicates, 2, 100_000)
    inputs = gathering.of_study(study, set or {}).with_sampler(seed=seed, draws=draws, tune=tune, chains=chains)
    problem = inputs.problem()
    check_figures(force, plot)
    if out is not None:
        CALIBRATION.check(out, force)
        CALIBRATION.require_unedited(out)
    from wormfit.runs.calibrating import calibrate_study  # PyMC is slow to import, so bad input is refused first

    outcome = calibrate_study(problem, inputs.seed, replicates, workers, scheduler)
    tell(*outcome.findings)
    draw(plot, force, lambda: draw_rank_ecdfs(outcome.ranks))
    if out is not None:
        page = calibration_page(problem.study.title, outcome.verdict, outcome.ranks, outcome.findings)
        record = {"format": FORMAT, **outcome.verdict, "ranks": outcome.ranks}
        with CALIBRATION.writing(out, force) as staging:
            page.write(staging)
            (staging / CALIBRATION_FILE).write_text(json_text(record), encoding="utf-8")
    return outcome.verdict


def backtest(
    study: StudyLike,
    from_: Moment,
    ahead: float | str,
    *,
    out: PathLike | None = None,
    every: float | str | None = None,
    cycle: float | str = defaults.CYCLE,
    force: bool = False,
    set: Settings | None = None,
    effects: Mapping[str, str] | Sequence[str] | None = None,
    site_values: "PathLike | pd.DataFrame | None" = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Backtest:
    """Refit a study at a series of past origins, and score its forecasts against two simple baselines.

    Args:
        study: A study file, a dict with the same keys, a bundled name, or a run folder.
        from_: The first origin: a date, a month, a year or a model time.
        ahead: How far each origin forecasts: a number in model time, or a text with a unit, such as "6 months".
        out: A folder to write. The same call resumes a backtest that was stopped there.
        every: The time between origins. By default it is `ahead`.
        cycle: How far back the baselines look for the same period.
        force: Start again, and replace what an earlier call wrote.
        set: Values at which to fix parameters, by name.
        effects: Formulas in place of the study's, as in {"R0": "breed + (1 | herd)"}.
        site_values: A table of each site's known parameters or covariates, in place of the study's.
        seed: The seed of the random numbers; 1 by default.
        draws: The draws that each chain keeps. By default, as many as convergence needs.
        tune: The steps in which each chain adapts, before its draws.
        chains: The number of chains.
        workers: The number of local Dask workers. By default the origins are fitted in this process.
        scheduler: The address of your own Dask cluster.

    Returns:
        The predicted `rows`, and the mean `scores` of the `model` and of the baselines `last` and `trend`. A lower
        `crps` and a higher `log_score` are better. Check `converged` before you use them.

    Examples:
        >>> result = wormfit.backtest("chad", 2021, "1 year", out="backtests/chad")
        >>> result["scores"]["model"]["crps"], result["scores"]["last"]["crps"]
    """
    inputs = gathering.of_study(study, set or {}, effects_entry(effects), site_values)
    inputs = inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains)
    from wormfit.runs.forecasts import backtesting  # slow to import, so a faulty study is refused first

    return backtesting.backtest(inputs, from_, ahead, every, cycle, out, force, workers, scheduler)
