"""What a run reports of change over time: R0 in each period, and the assumptions that such a fit makes."""

import numpy as np
from jaxtyping import Float

from wormfit.bayes.by_period import reported_periods
from wormfit.bayes.model.problem import Problem
from wormfit.findings import about_change
from wormfit.findings.finding import Finding
from wormfit.runs.results.estimates import credible_interval
from wormfit.summary_types import PeriodR0


def summarise_periods(problem: Problem, r0: Float[np.ndarray, "draws sites periods"]) -> dict[str, dict[str, PeriodR0]]:
    """Return R0's interval and its chance of being below 1, by site and then by period in order of time."""
    labels = reported_periods(problem.space).labels
    return {
        site: {
            label: PeriodR0(**credible_interval(values), probability_below_1=float(np.mean(values < 1)))
            for label, values in zip(labels, r0[:, index].T, strict=True)
        }
        for index, site in enumerate(problem.design.sites)
    }


def assumptions_of_changes(problem: Problem) -> list[Finding]:
    """Say how the changes over time were read, and how they are carried forward."""
    study, space, findings = problem.study, problem.space, []
    if study.changing_columns:
        findings.append(about_change.columns_read_as_changing(sorted(study.changing_columns)))
    if walking := [change.quantity for change in space.changes if change.walks]:
        findings.append(about_change.walk_continues(walking))
    if study.changing_covariates and not problem.regime.is_settled:
        findings.append(about_change.covariates_held(sorted(study.changing_covariates)))
    end = float(problem.design.spans.max())
    for name in sorted(study.input_covariates):
        if (last := problem.model.inputs[name].span[1]) < end * (1 - 1e-9):
            findings.append(about_change.covariate_ends_early(name, *map(problem.clock.end_in_words, (last, end))))
    if space.observation_changes and not space.life_cycle_changes:
        findings.append(about_change.only_observation_changes(list(space.observation_changes)))
    return findings
