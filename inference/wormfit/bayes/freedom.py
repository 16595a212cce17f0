"""The chance that a site is free of infection, which a settled fit otherwise rules out by assuming R0 > 1.

The Bayes factor for R0 ≤ 1 is the posterior mean, over everything but the site's R0, of the likelihood with no
infection divided by the likelihood averaged over the prior of that R0. The other sites are taken to be infected.
"""

import numpy as np
from scipy import special, stats

from wormfit.bayes import draws as drawing
from wormfit.bayes.accuracy import Plan
from wormfit.bayes.draws import Draws
from wormfit.bayes.likelihood import log_likelihood
from wormfit.dynamics import evaluate
from wormfit.dynamics.runtime import engine

_SCORES = np.linspace(-7, 7, 43)  # where R0's prior is sampled, in standard deviations


@engine()
def probability_free(plan: Plan, draws: Draws, most: int = 256) -> dict[str, float]:
    """For each site whose positives, if it has any, could all be false. At the others it is 0."""
    problem, scale = plan.problem, plan.problem.study.scale
    specificity = problem.fixed.get("specificity", 1.0 if "specificity" not in problem.priors else None)
    certain = {
        row.site
        for row in problem.rows
        if row.observed > 0 and (not row.is_share or (specificity if row.specificity is None else row.specificity) == 1)
    }
    if not problem.is_endemic or scale is None or len(certain) == len(problem.sites):
        return {}
    count = min(most, max(16, 2048 // len(problem.sites)), evaluate.count(draws))
    some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count).repeat(len(_SCORES) + 1))
    if problem.is_pooled:
        r0 = 1 + (some["R0_typical"] - 1) * np.exp(some["R0_spread"] * np.tile([0, *_SCORES], count))
    else:
        r0 = np.tile([0, *problem.r0_prior.quantile(stats.norm.cdf(_SCORES))], count)
    r0[:: len(_SCORES) + 1] = 0.1  # any R0 below 1 stands for no infection
    some[scale] = some[scale] * np.clip(r0, 0.1, 1e4)[:, None] / some["R0"]
    scores = log_likelihood(problem, drawing.expectations(plan.expectation, some, plan.longest), some)
    weights, prior = special.softmax(-(_SCORES**2) / 2), problem.study.prior_free
    chances = {}
    for index, site in enumerate(problem.sites):
        if site not in certain:
            table = scores[:, problem.site_of_row == index].sum(axis=1).reshape(count, -1)
            # A solve fails only at an extreme R0, where a site that may be free has no likelihood to speak of.
            infected = special.logsumexp(np.nan_to_num(table[:, 1:], nan=-np.inf), axis=1, b=weights)
            factor = special.logsumexp(table[:, 0] - infected) - np.log(count)
            chances[site] = float(special.expit(factor + special.logit(prior)))
    return chances
