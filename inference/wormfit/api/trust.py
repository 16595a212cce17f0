"""How far fits can be trusted: comparing runs, and calibrating a study."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from wormfit import cluster, progress
from wormfit.api.arguments import check_figures, draw
from wormfit.errors import SolveError, bad, require_count
from wormfit.findings import about_runs
from wormfit.findings.finding import tell, texts
from wormfit.report.figures.calibration_figure import rank_ecdfs
from wormfit.report.pages.page import Page, Section, Table
from wormfit.runs import comparison
from wormfit.runs import inputs as gathering
from wormfit.runs.run import Run, load, results_of
from wormfit.serialise import json_text, to_json_value
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.model_file import Settings
from wormfit.spec.study import StudyLike
from wormfit.store.folders import Folder, holds_json
from wormfit.types import Calibration

_CALIBRATION = Folder(
    "calibration",
    lambda folder: holds_json(folder / "calibration.json", "passed"),
    frozenset({"calibration.json", "report.html", "figures"}),
)


def compare(runs: Sequence[Run | PathLike], *, leave_out: str = "row") -> pd.DataFrame:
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
    named = {f"run {index}" if isinstance(run, Run) else str(run): run for index, run in enumerate(runs, 1)}
    if len(named) < 2:
        raise bad("compare", f"got {len(named)} different run.", "Give two run folders or more.")
    compared = comparison.compare(
        {name: results_of(run if isinstance(run, Run) else load(run), name) for name, run in named.items()},
        leave_out,
    )
    tell(*compared.findings)
    return pd.DataFrame([asdict(row) for row in compared.rows])


def calibrate(
    study: StudyLike,
    replicates: int = 200,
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
    require_count("--replicates", replicates, 2, 100_000)
    inputs = gathering.of_study(study, set or {}).with_sampler(seed=seed, draws=draws, tune=tune, chains=chains)
    problem = inputs.problem()
    check_figures(force, plot)
    if out is not None:
        _CALIBRATION.check(out, force)
        _CALIBRATION.require_unedited(out)
    from wormfit.bayes.checks import calibration
    from wormfit.bayes.model.draws import check_solvable

    check_solvable(problem)
    results = {}
    with cluster.connect(workers, scheduler) as spread, progress.bar("Calibrating", replicates) as advance:
        for index, result in spread(
            calibration.replicate, ((problem, inputs.seed, number) for number in range(replicates))
        ):
            results[index] = result
            advance(1)
    done = [results[index] for index in sorted(results) if isinstance(results[index], dict)]
    if not done:
        raise SolveError(f"Every replicate failed. The first said: {results[0]}")
    ranks = {name: np.array([result["ranks"][name] for result in done]) for name in done[0]["ranks"]}
    found = to_json_value(
        calibration.judge(ranks, sum(not result["converged"] for result in done), replicates - len(done))
    )
    reasons = [about_runs.ranks_not_uniform(found["not_uniform"])] if found["not_uniform"] else []
    if unsound := found["failed"] + found["not_converged"]:
        is_too_many = unsound > calibration.MOST_UNSOUND * replicates
        kind = about_runs.too_many_replicates_unsound if is_too_many else about_runs.few_replicates_unsound
        reasons.append(kind(unsound, replicates, calibration.MOST_UNSOUND))
    if replicates < 100:
        reasons.append(about_runs.few_replicates(replicates))
    tell(*reasons)
    draw(plot, force, lambda: rank_ecdfs(ranks))
    if out is not None:
        tests = found["parameters"] | {calibration.LIKELIHOOD: found["log_likelihood"]}
        rows = [[name, f"{test['p_value']:.2g}", f"{test['coverage']:.1%}"] for name, test in tests.items()]
        section = Section(
            "Ranks", [rank_ecdfs(ranks), Table(["Unknown", "p-value", "Coverage of its 95% interval"], rows)]
        )
        verdict = (
            f"Calibration {'passed' if found['passed'] else 'failed'}, with {replicates} replicates, at a "
            "family-wise level of 1%."
        )
        with _CALIBRATION.writing(out, force) as staging:
            title, strength = f"Calibration: {problem.study.title}", "" if found["passed"] else "untrusted"
            Page(title, [section], verdict=verdict, strength=strength, reasons=texts(reasons)).write(staging)
            (staging / "calibration.json").write_text(
                json_text({"format": FORMAT, **found, "ranks": ranks}), encoding="utf-8"
            )
    return found
