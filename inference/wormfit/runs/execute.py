"""A run from its inputs to its results: the fit, and then each analysis of its draws.

Once the draws exist, nothing that fails can lose them. They are handed over to be saved as soon as `pipeline.py` has
made them, and a run that is stopped during `analysis.py` can go on from them.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from wormfit.assembly.inputs import Inputs
from wormfit.bayes.datatree import build_tree, held_rows_group, periods_group, stage_groups
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.search import ChainKeeper
from wormfit.dynamics import cautions
from wormfit.dynamics.xla import engine
from wormfit.findings import about_assumptions, about_runs
from wormfit.findings.finding import Finding
from wormfit.report.results import PRCC_COLUMNS, Results
from wormfit.runs.analysis import analyse_fit
from wormfit.runs.pipeline import FittedProblem, fit_problem, resume_fit
from wormfit.runs.results import caveats, programme
from wormfit.runs.results.estimates import summarise_draws
from wormfit.runs.results.summary import Analyses, FitRecord, RunSummary


@engine()
def execute(
    inputs: Inputs,
    problem: Problem,
    keep: Callable[[Results], object] = lambda _: None,
    earlier: Results | None = None,
    keeper: ChainKeeper | None = None,
) -> Results:
    """Fit a problem and analyse its draws.

    Args:
        inputs: The study and its tables.
        problem: The problem that the inputs pose.
        keep: Is called with unfinished results as soon as they hold the draws.
        earlier: Such unfinished results, to go on from in place of sampling.
        keeper: Keeps the sampler's raw chains before that, or recalls those of a run that was stopped.
    """
    programme.check_outlook(problem)
    run = _resume(inputs, problem, earlier) if earlier else _sample(inputs, problem, keeper)
    keep(run.results(Analyses(findings=(about_runs.run_unfinished(),)), is_finished=False))
    return run.results(analyse_fit(run.fitted, inputs.seed), is_finished=True)


@dataclass(frozen=True)
class _SampledRun:
    """A run that has its draws, and none of its analyses yet."""

    fitted: FittedProblem
    record: FitRecord
    statistics: dict[str, np.ndarray]  # the sampler's, by chain and draw; empty if only the prior was drawn from
    findings: list[Finding]
    started: float  # by `time.perf_counter`

    def results(self, analyses: Analyses, is_finished: bool) -> Results:
        """Join the fit and its analyses into what a run's folder stores."""
        problem = self.fitted.problem
        findings = [*self.findings, *analyses.findings] if is_finished else [*analyses.findings, *self.findings]
        estimates = summarise_draws(problem, self.fitted.draws)
        seconds = time.perf_counter() - self.started
        summary = RunSummary(problem, self.record, estimates, analyses, findings, seconds).to_json()
        tree = build_tree(problem, self._groups(analyses), self.statistics)
        tree.attrs |= {"title": summary["title"], "notes": "\n".join([*summary["warnings"], *summary["caveats"]])}
        prcc = analyses.sensitivity.prcc if analyses.sensitivity else pd.DataFrame(columns=PRCC_COLUMNS)
        return Results(problem, tree, summary, prcc, findings)

    def _groups(self, analyses: Analyses) -> dict[str, xr.Dataset]:
        """Return the groups of posterior.nc that hold draws."""
        problem, predicted = self.fitted.problem, self.fitted.predicted
        chains = 1 if self.record.prior_only else len(self.statistics["diverging"])
        groups = stage_groups(problem, "prior" if self.record.prior_only else "posterior", predicted, chains)
        if (r0 := analyses.period_draws) is not None:
            groups["by_period"] = periods_group(problem, r0, chains if len(r0) == len(predicted.location) else 1)
        if analyses.assessment.prior and not self.record.prior_only:
            groups |= stage_groups(problem, "prior", analyses.assessment.prior, 1)
        if analyses.held_out_draws:
            groups["predictions"] = held_rows_group(problem, analyses.held_out_draws, chains)
        return groups


def _sample(inputs: Inputs, problem: Problem, keeper: ChainKeeper | None) -> _SampledRun:
    """Fit the problem, and gather the findings that are known before any analysis."""
    started = time.perf_counter()
    fitted = fit_problem(problem, inputs.seed, keeper=keeper)
    if nuts_fit := fitted.nuts_fit:
        statistics, findings = nuts_fit.statistics, [*nuts_fit.failures, *nuts_fit.findings]
    else:
        statistics, findings = {}, [about_assumptions.prior_only()]
    findings += [*caveats.provisional(problem), *inputs.findings, *problem.findings]
    findings += cautions.model_cautions(problem.model)
    findings += [*caveats.of_author(problem.study), *caveats.caveats_of_fit(problem)]
    return _SampledRun(fitted, FitRecord.of_new_fit(inputs, nuts_fit), statistics, findings, started)


def _resume(inputs: Inputs, problem: Problem, earlier: Results) -> _SampledRun:
    """Take up the draws of a run that was stopped, with the time that it had already spent."""
    started = time.perf_counter() - earlier.summary["seconds"]["total"]
    fitted = resume_fit(problem, inputs.seed, earlier)
    statistics = {str(name): array.values for name, array in earlier.tree["sample_stats"].data_vars.items()}
    findings = [finding for finding in earlier.findings if not finding.is_a(about_runs.run_unfinished)]
    return _SampledRun(fitted, FitRecord.of_summary(earlier.summary), statistics, findings, started)
