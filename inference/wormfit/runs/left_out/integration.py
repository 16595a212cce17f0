"""Leave-one-out estimates with a block's local unknowns integrated out.

An unknown is local to a block of sites if no other site depends on it: an unpooled R0, or a random effect. Leaving out
a row can move such an unknown too far for importance sampling, while it hardly moves the shared ones. So at each draw
of the shared unknowns, the block's likelihood is integrated over the local ones, with the unit and without it.

The integrals are by importance sampling. The posterior draw's local values are kept among the proposals, which makes
the ratio of the two integrals an unbiased importance weight (Andrieu, Doucet and Holenstein 2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from wormfit import progress
from wormfit.bayes.model.draws import complete_draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.runs.left_out.estimators import ImportanceEstimate, importance_estimate
from wormfit.runs.left_out.units import Split, Unit, score_observations
from wormfit.spec.events.attendance import NEVER_TREATED

_PRIOR_SHARE = 1 / 3  # of the proposals; the rest come from a Student t distribution fitted to the posterior
_DEGREES_OF_FREEDOM = 4
# In standard deviations of a prior. Proposals beyond the first, and beyond the posterior, are not worth solving.
# Beyond the second, a prior's normal scores lose their precision.
_NEGLIGIBLE_TAIL, _FARTHEST_SCORE = 4.5, 6.0

Locals = list[tuple[str, int]]  # each local unknown's name, and its site or level


@dataclass(frozen=True, eq=False)
class _Proposal:
    """Proposes values of one block's local unknowns, on scales where their priors are normal with mean 0."""

    unknowns: Locals
    posterior: Float[np.ndarray, "draws unknowns"]
    prior_sd: Float[np.ndarray, "draws unknowns"]
    location: Float[np.ndarray, " unknowns"]  # of the Student t distribution
    shape: Float[np.ndarray, "unknowns unknowns"]  # its scale matrix

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return new values for each draw, and their log importance weights."""
        count = len(self.posterior)
        fitted = stats.multivariate_t.rvs(self.location, self.shape, _DEGREES_OF_FREEDOM, count, random)
        prior = self.prior_sd * random.normal(size=self.posterior.shape)
        values = np.where(random.uniform(size=(count, 1)) < _PRIOR_SHARE, prior, fitted.reshape(prior.shape))
        limit = max(_NEGLIGIBLE_TAIL, np.abs(self.posterior / self.prior_sd).max() + 1)
        is_plausible = (np.abs(values / self.prior_sd) < limit).all(axis=1)
        values = np.where(is_plausible[:, None], values, self.posterior)
        return values, np.where(is_plausible, self.log_weights(values), -np.inf)

    def log_weights(self, values: np.ndarray) -> np.ndarray:
        """Return the log of the prior's density over the proposal's."""
        prior = stats.norm.logpdf(values, scale=self.prior_sd).sum(axis=1)
        fitted = stats.multivariate_t.logpdf(values, self.location, self.shape, _DEGREES_OF_FREEDOM)
        return np.asarray(prior - np.logaddexp(np.log(_PRIOR_SHARE) + prior, np.log1p(-_PRIOR_SHARE) + fitted))


class Integrator:
    """Integrates out the local unknowns of one run's blocks."""

    def __init__(self, problem: Problem, draws: Draws, split: Split) -> None:
        self.problem, self.unknowns = problem, _sampled_unknowns(problem, draws)
        self.repeats = split.observations.repeats
        self.block_of_observation = split.block_of_site[problem.design.site_of_row[split.observations.rows]]
        # The draws of everything that may be local, on scales where the priors are normal with mean 0.
        self.normal = {name: self.unknowns[name] for name in problem.space.groups}
        for name in _unpooled(problem):
            self.normal[name] = problem.space.priors[name].normal_scores(self.unknowns[name])
        blocks = np.unique(split.block_of_site)
        self.locals = {int(block): self._locals_of(split.block_of_site == block) for block in blocks}

    def applies_to(self, unit: Unit) -> bool:
        """Return whether the unit's block has local unknowns to integrate out."""
        return bool(self.locals[self._block_of(unit)])

    def is_whole_block(self, unit: Unit) -> bool:
        """Return whether leaving the unit out leaves its block with no data."""
        return bool(unit.counts.sum() == self.repeats[self.block_of_observation == self._block_of(unit)].sum())

    def estimates(
        self, plan: SolverPlan, units: Sequence[Unit], draw_count: int, proposal_count: int, random: np.random.Generator
    ) -> list[ImportanceEstimate]:
        """Estimate each unit's predictive density, with so many proposals at each of up to `draw_count` draws."""
        total = evaluate.count(self.unknowns)
        chosen = evaluate.evenly(total, min(draw_count, total // 2))
        unknowns, blocks = evaluate.subset(self.unknowns, chosen), [self._block_of(unit) for unit in units]
        proposals = {block: self._proposal(self.locals[block], chosen) for block in blocks}
        with_unit, without_unit = np.full((2, len(units), len(chosen)), -np.inf)
        with progress.bar("Integrating", proposal_count + 1) as advance:
            for turn in range(proposal_count + 1):  # the first turn takes the posterior's own values
                log_weights = {}
                for block, proposal in proposals.items():
                    if turn == 0:
                        log_weights[block] = proposal.log_weights(proposal.posterior)
                    else:
                        values, log_weights[block] = proposal.draw(random)
                        self._assign(unknowns, proposal.unknowns, values)
                targets = {effect.target: effect.at_sites(unknowns) for effect in self.problem.space.effects}
                draws = complete_draws(self.problem, unknowns | targets)
                scores = score_observations(
                    self.problem, draws, accuracy.quick_expectations(plan, draws)
                ).log_likelihood
                for index, (unit, block) in enumerate(zip(units, blocks, strict=True)):
                    rest, whole = self._block_log_likelihoods(scores, unit)
                    with_unit[index] = np.logaddexp(with_unit[index], log_weights[block] + whole)
                    without_unit[index] = np.logaddexp(without_unit[index], log_weights[block] + rest)
                advance(1)
        return [importance_estimate(log_likelihood[None, :]) for log_likelihood in with_unit - without_unit]

    def _block_of(self, unit: Unit) -> int:
        return int(self.block_of_observation[unit.observations[0]])

    def _block_log_likelihoods(self, scores: np.ndarray, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
        """Return the block's log likelihood without the unit and with it. A failed solve has likelihood 0."""
        whole = np.where(self.block_of_observation == self._block_of(unit), self.repeats, 0.0)
        rest = whole.copy()
        rest[unit.observations] -= unit.counts
        totals = np.array([scores[:, counts > 0] @ counts[counts > 0] for counts in (rest, whole)])
        totals[np.isnan(totals)] = -np.inf
        return totals[0], totals[1]

    def _locals_of(self, is_member: np.ndarray) -> Locals:
        """List the unknowns that belong to these sites alone and can be integrated out."""
        if is_member.all():
            return []
        unknowns: Locals = []
        for name in _unpooled(self.problem):
            is_precise = np.abs(self.normal[name]).max(axis=0) < _FARTHEST_SCORE
            unknowns += [(name, int(site)) for site in np.flatnonzero(is_member & is_precise)]
        for name, group in self.problem.space.groups.items():
            levels = np.setdiff1d(group.level_of_site[is_member], group.level_of_site[~is_member])
            unknowns += [(name, int(level)) for level in levels]
        return unknowns

    def _proposal(self, unknowns: Locals, chosen: np.ndarray) -> _Proposal:
        """Fit a proposal to the draws that were not chosen, so that it does not favour the chosen draws' values."""
        values = np.column_stack([self.normal[name][:, index] for name, index in unknowns])
        prior_sd = np.ones((len(chosen), len(unknowns)))
        for column, (name, _) in enumerate(unknowns):
            if name in self.problem.space.groups:
                prior_sd[:, column] = self.unknowns[self.problem.space.groups[name].spread][chosen]
        others = np.delete(values, chosen, axis=0)
        covariance = np.atleast_2d(np.cov(others.T))
        shape = covariance + np.diag(0.01 * np.diag(covariance) + 1e-12)
        return _Proposal(unknowns, values[chosen], prior_sd, others.mean(axis=0), shape)

    def _assign(self, draws: Draws, unknowns: Locals, values: np.ndarray) -> None:
        """Write proposed values into the draws, on each unknown's natural scale."""
        for (name, index), column in zip(unknowns, values.T, strict=True):
            if name in self.problem.space.groups:
                draws[name][:, index] = column
            else:
                draws[name][:, index] = self.problem.space.priors[name].quantile(special.ndtr(column))


def _unpooled(problem: Problem) -> list[str]:
    """Name the unknowns with an independent prior at each site. A coverage and `never_treated` bound each other."""
    bounded = (NEVER_TREATED, *problem.space.coverage_parameters) if problem.space.coverage_parameters else ()
    return [name for name in problem.space.priors if name in problem.space.by_site and name not in bounded]


def _sampled_unknowns(problem: Problem, draws: Draws) -> Draws:
    """Return the draws of the sampled unknowns, without anything that is derived from them."""
    unknowns = {name: draws[name] for name in (*problem.space.priors, *problem.space.unknowns_of_changes)}
    for effect in problem.space.effects:
        if effect.field:
            unknowns[effect.field.values] = draws[effect.field.values]
        for group in effect.groups:
            if group.deviations in draws:
                unknowns[group.deviations] = draws[group.deviations]
            else:  # a pooled run of an earlier release stores each site's R0, and not its deviation
                deviations = effect.link.forward(draws[effect.target]) - effect.fixed_part(draws, effect.matrix)
                unknowns[group.deviations] = deviations[:, np.unique(group.level_of_site, return_index=True)[1]]
    return unknowns
