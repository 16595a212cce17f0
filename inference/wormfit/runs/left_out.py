"""The likelihood of each whole site, with what is its own integrated out, for leaving sites out in turn.

A site's own unknowns are drawn afresh from their priors, given the rest. The draw's own values are kept among them,
which makes the reciprocal of the mean an unbiased weight (Andrieu, Doucet and Holenstein 2010).
"""

import numpy as np
from scipy import special

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.design import label
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.errors import bad
from wormfit.report.results import Results

_DRAWS, _AFRESH = 500, 32


@engine()
def scores_by_site(results: Results, column: str) -> dict[str, np.ndarray]:
    """By draw, as one chain. A site is each value of that column, whatever populations it holds."""
    problem, random = results.problem, np.random.default_rng(0)
    values = [problem.study.site_values.get(site, {"site": site}) for site in problem.sites]
    if len(set(places := [label(own.get(column, "")) for own in values])) < 2:
        remedy = "Name the column of sites when you fit, or a column that is in every run's formula."
        raise bad("--leave-out", f"{problem.study.title} has no more than one {column}.", remedy)
    names, place_of_site = np.unique(places, return_inverse=True)
    draws = evaluate.subset(results.draws, evaluate.evenly(evaluate.count(results.draws), _DRAWS))
    plan = accuracy.first_plan(problem, random).as_recorded(results.summary["solver"])
    membership, scores = np.eye(len(names))[place_of_site[problem.site_of_row]], []
    for turn in range(_AFRESH + 1):
        own = drawing.completed(problem, _afresh(problem, draws, place_of_site, random)) if turn else draws
        with np.errstate(all="ignore"):
            by_row = likelihood.log_likelihood(problem, accuracy.prior_expectations(plan, own), own)
        scores.append(np.maximum(np.nan_to_num(by_row, nan=-np.inf), -1e200) @ membership)
    means = special.logsumexp(scores, axis=0) - np.log(len(scores))
    return {str(name).casefold(): column[None, :] for name, column in zip(names, means.T, strict=True)}


def _afresh(problem: Problem, draws: Draws, place_of_site: np.ndarray, random: np.random.Generator) -> Draws:
    fresh = drawing.from_prior(problem, evaluate.count(draws), random)
    found = {name: fresh[name] if name in problem.by_site else draws[name] for name in problem.priors}
    for effect in problem.effects:
        for group in effect.groups:
            is_own = [len(set(place_of_site[group.of_site == level])) == 1 for level in range(len(group.levels))]
            new = found[group.spread][:, None] * random.normal(size=fresh[group.deviations].shape)
            found[group.deviations] = np.where(is_own, new, draws.get(group.deviations, new))
        found[effect.target] = effect.at_sites(found)
    return found
