"""The checks of a posterior, for a run and for each site of a batch alike."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from wormfit import regimes
from wormfit.bayes.checks.against_data import Checks, check
from wormfit.bayes.checks.freedom import Chance, probability_free
from wormfit.bayes.posterior import Predicted
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import Finding
from wormfit.runs.results import second_routes
from wormfit.runs.results.surviving import surviving

_WORTH_SAYING = 0.01  # a chance of no infection


@dataclass
class Assessment:
    """What a step did not get to is None or empty, and a finding says why."""

    to_persist: np.ndarray | None = None  # by draw and site
    doubts: list[Finding] = field(default_factory=list)  # of the cross-checks: reasons not to use the fit
    free: dict[str, Chance] | None = None
    of_freedom: list[Finding] = field(default_factory=list)  # where that chance is worth saying
    checks: Checks | None = None
    findings: list[Finding] = field(default_factory=list)  # all the others


def assess(
    plan: Plan, drawn: Predicted, prior: Callable[[], Predicted], converged: bool, in_batch: bool = False
) -> Assessment:
    """`drawn` is the posterior, or the prior of a run that fits nothing."""
    problem, assessed = plan.problem, Assessment()
    with surviving("The second check of R0", assessed.findings):
        routes = (second_routes.among_many if in_batch else second_routes.examine)(problem, drawn.draws)
        assessed.to_persist = routes.to_persist
        assessed.doubts = [each for each in routes.findings if each.is_untrusted]
        assessed.findings += [each for each in routes.findings if not each.is_untrusted]
    with surviving("The check against a finer model", assessed.findings):
        assessed.findings += second_routes.of_finer_models(plan, drawn)
    if not problem.study.sampler.prior_only:
        with surviving("The chance that a site is free", assessed.findings):
            assessed.free = probability_free(plan, drawn.draws)
            if likely := {site: x for site, x in assessed.free.items() if x.probability >= _WORTH_SAYING}:
                condition = regimes.persisting(problem.model)
                assessed.of_freedom = [about_fits.may_be_free(problem.study.prior_free, likely, condition)]
    with surviving("The check of the fit against its data", assessed.findings):
        before = prior()
        if failed := int((~np.isfinite(before.location).all(axis=1)).sum()):
            assessed.findings.append(about_sampling.prior_draws_unsolved(failed, len(before.location)))
        if converged and not assessed.doubts:  # what an unconverged fit seems to show is no finding
            assessed.checks = check(problem, drawn, before)
            assessed.findings += [each for problems in assessed.checks.problems.values() for each in problems]
            assessed.findings += assessed.checks.findings
    return assessed
