"""Simulation-based calibration of a study, from start to finish: the work behind `wormfit.calibrate`.

`bayes/checks/calibration.py` fits one simulated survey, and tests ranks for uniformity. This module shares the
replicates among workers, gathers their ranks, and gives the reasons for the verdict.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from wormfit import cluster, progress
from wormfit.bayes.checks import calibration
from wormfit.bayes.model.draws import check_solvable
from wormfit.bayes.model.problem import Problem
from wormfit.errors import SolveError
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding
from wormfit.serialise import to_json_value
from wormfit.types import Calibration

_ENOUGH_REPLICATES = 100  # with fewer, the user is told that the tests have little power


@dataclass(frozen=True)
class CalibratedStudy:
    """The outcome of calibrating a study."""

    verdict: Calibration
    ranks: dict[str, Float[np.ndarray, " replicates"]]  # by unknown: the share of draws below its true value
    findings: list[Finding]


def calibrate_study(
    problem: Problem, seed: int, replicates: int, workers: int | None, scheduler: str | None
) -> CalibratedStudy:
    """Fit `replicates` simulated surveys, and judge their ranks. Raise SolveError if every one of them fails."""
    check_solvable(problem)
    outcomes = {}  # by replicate: its result, or the message with which it failed
    tasks = ((problem, seed, number) for number in range(replicates))
    with cluster.connect(workers, scheduler) as spread, progress.bar("Calibrating", replicates) as advance:
        for number, outcome in spread(calibration.replicate, tasks):
            outcomes[number] = to_json_value(outcome)
            advance(1)
    fits = [outcomes[number] for number in sorted(outcomes) if isinstance(outcomes[number], dict)]
    if not fits:
        raise SolveError(f"Every replicate failed. The first said: {outcomes[0]}")
    ranks = {name: np.array([fit["ranks"][name] for fit in fits]) for name in fits[0]["ranks"]}
    not_converged = sum(not fit["converged"] for fit in fits)
    verdict: Calibration = to_json_value(calibration.judge(ranks, not_converged, replicates - len(fits)))
    return CalibratedStudy(verdict, ranks, _explain(verdict))


def _explain(verdict: Calibration) -> list[Finding]:
    """Return the reasons for which a calibration failed, or is weak evidence."""
    findings = []
    if verdict["not_uniform"]:
        findings.append(about_runs.ranks_not_uniform(verdict["not_uniform"]))
    replicates = verdict["replicates"]
    unsound = verdict["failed"] + verdict["not_converged"]
    if unsound > calibration.MOST_UNSOUND * replicates:
        findings.append(about_runs.too_many_replicates_unsound(unsound, replicates, calibration.MOST_UNSOUND))
    elif unsound:
        findings.append(about_runs.few_replicates_unsound(unsound, replicates, calibration.MOST_UNSOUND))
    if replicates < _ENOUGH_REPLICATES:
        findings.append(about_runs.few_replicates(replicates))
    return findings
