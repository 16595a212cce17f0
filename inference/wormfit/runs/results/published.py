"""The comparison of a fit with the study's published figures, which are not among its data.

A figure agrees with a site if its count of positives lies in the central 95% of the counts that the site's posterior
predicts for a sample of that size. A figure may be from another place, so a disagreement is never a finding.
"""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from scipy import stats

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings.finding import Finding
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery, ask
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.present.level import solve_present_levels
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.interventions.site.building import sites_of_fit
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import INLINE
from wormfit.spec.rules.published import PublishedTable, published_measure

_TAIL = 0.025  # the probability on each side of a 95% interval
_EQUILIBRIA = 4096  # draws times sites: an equilibrium is cheap, so it is found at more draws than a trajectory


@dataclass(frozen=True)
class SiteComparison:
    """One site's fitted share, and whether a published count of positives agrees with it."""

    share: CredibleInterval = field(metadata=INLINE)
    predicted_low: int  # with `predicted_high`, the 95% predictive interval of the positives among as many examined
    predicted_high: int
    agrees: bool
    as_of: str | None  # None for a settled fit, whose share is the same every year
    is_mean: bool  # whether the share is the mean over a year, as it is under a season


@dataclass(frozen=True)
class PublishedComparison:
    """A published figure, with its exact 95% confidence interval and its comparison with each site."""

    measure: str
    meaning: str
    source: str
    note: str
    positive: int
    examined: int
    share: float
    low: float
    high: float
    fitted: dict[str, SiteComparison]


@dataclass(frozen=True)
class PublishedFigureQuery(SiteQuery[SiteComparison]):
    """Does a published figure agree with a site's share at `as_of`?"""

    figure: PublishedTable

    def answer_at(self, site: SitePosterior) -> Answer[SiteComparison]:
        """Return one result, or none if no draw can be solved."""
        measure = published_measure(self.figure, site.model)
        _, shares = solve_present_levels(site, measure)
        is_solved = np.isfinite(shares)
        findings = site.report_failures(
            ~is_solved, "for a published figure", lambda draw: site.explain_failure(draw, (measure,))
        )
        if not is_solved.any():
            return Answer([], findings)
        low, high = predicted_positives(shares[is_solved], self.figure.examined)
        comparison = SiteComparison(
            share=CredibleInterval.from_draws(shares[is_solved]),
            predicted_low=low,
            predicted_high=high,
            agrees=low <= self.figure.positive <= high,
            as_of=None if site.regime.is_settled else site.as_of_in_words,
            is_mean=bool(site.model.period),
        )
        return Answer([comparison], findings)


def predicted_positives(shares: Float[np.ndarray, " draws"], examined: int) -> tuple[int, int]:
    """Return the central 95% interval of the number of positives, which is binomial at each draw's share."""
    probabilities = np.clip(shares, 0.0, 1.0)

    def chance_of_at_most(positives: int) -> float:
        return float(stats.binom.cdf(positives, examined, probabilities).mean())

    low, high = (bisect_left(range(examined), level, key=chance_of_at_most) for level in (_TAIL, 1 - _TAIL))
    return low, high


def compare_with_published(problem: Problem, draws: Draws) -> tuple[list[PublishedComparison], list[Finding]]:
    """Return each published figure's comparison with every site, and findings about draws that could not be solved."""
    draw_count = SCENARIO_DRAWS
    if problem.regime.is_constant:
        draw_count = max(_EQUILIBRIA // len(problem.design.sites), draw_count)
    posterior = Posterior.in_memory(sites_of_fit(problem, draws, draw_count), problem.study)
    comparisons, findings = [], []
    for figure in problem.study.published:
        answers = ask(posterior, PublishedFigureQuery(figure))
        findings += answers.findings
        measure = published_measure(figure, problem.model)
        exact = stats.binomtest(figure.positive, figure.examined).proportion_ci(1 - 2 * _TAIL, method="exact")
        comparison = PublishedComparison(
            measure=measure.name,
            meaning=measure.meaning,
            source=figure.source,
            note=figure.note,
            positive=figure.positive,
            examined=figure.examined,
            share=figure.positive / figure.examined,
            low=float(exact.low),
            high=float(exact.high),
            fitted={site: answer.results[0] for site, answer in answers.by_site.items() if answer.results},
        )
        comparisons.append(comparison)
    return comparisons, findings
