"""The checks of a posterior, for a run and for each site of a batch alike.

R0 is recomputed by independent methods, each site's chance of having no infection is found, and the fit is compared
with its data and its priors.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.bayes.checks.against_data import Checks, check_against_data
from wormfit.bayes.checks.freedom import Chance, probability_free
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import Predicted
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import Finding
from wormfit.runs.results import cross_checks
from wormfit.runs.results.surviving import surviving

_NOTABLE_FREEDOM = 0.01  # the chance of no infection from which the user is told of it


@dataclass(frozen=True)
class Assessment:
    """The outcome of each check. One that could not be completed is None or empty, and a finding says why."""

    to_persist: Float[np.ndarray, "draws sites"] | None = None  # the least R0 at which infection can persist
    doubts: list[Finding] = field(default_factory=list)  # the cross-checks' reasons not to use the fit
    freedom: dict[str, Chance] | None = None  # the chance of no infection, at each site that may have none
    freedom_findings: list[Finding] = field(default_factory=list)  # where that chance is notable
    prior: Predicted | None = None  # the draws from the prior that the fit was compared with
    checks: Checks | None = None  # against the data and the priors
    other_findings: list[Finding] = field(default_factory=list)

    @property
    def has_fold(self) -> bool:
        """Whether the endemic branch folds, so that infection persists from an R0 other than 1."""
        return self.to_persist is not None and bool(np.any(self.to_persist != 1))


def assess(
    plan: SolverPlan,
    predicted: Predicted,
    predict_prior: Callable[[], Predicted],
    converged: bool,
    in_batch: bool = False,
) -> Assessment:
    """Run every check on `predicted`, which is the posterior, or the prior of a run that fits nothing."""
    problem = plan.problem
    to_persist = freedom = prior = checks = None
    doubts: list[Finding] = []
    findings: list[Finding] = []
    with surviving("The second check of R0", findings):
        check_r0 = cross_checks.check_site_of_batch if in_batch else cross_checks.check_draws
        outcome = check_r0(problem, predicted.draws)
        to_persist = outcome.to_persist
        doubts = [finding for finding in outcome.findings if finding.is_untrusted]
        findings += [finding for finding in outcome.findings if not finding.is_untrusted]
    if not problem.study.sampler.prior_only:
        with surviving("The chance that a site is free", findings):
            freedom = probability_free(plan, predicted.draws)
    with surviving("The check of the fit against its data", findings):
        prior = predict_prior()
        if unsolved := int((~np.isfinite(prior.location).all(axis=1)).sum()):
            findings.append(about_sampling.prior_draws_unsolved(unsolved, len(prior.location)))
        if converged and not doubts:  # what an unconverged fit seems to show is no finding
            checks = check_against_data(problem, predicted, prior)
            findings += [finding for failures in checks.problems.values() for finding in failures]
            findings += checks.findings
    return Assessment(to_persist, doubts, freedom, _freedom_findings(problem, freedom or {}), prior, checks, findings)


def _freedom_findings(problem: Problem, freedom: dict[str, Chance]) -> list[Finding]:
    notable = {site: chance for site, chance in freedom.items() if chance.probability >= _NOTABLE_FREEDOM}
    if not notable:
        return []
    return [about_fits.may_be_free(problem.study.prior_free, notable)]
