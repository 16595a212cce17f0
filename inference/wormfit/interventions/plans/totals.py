"""Totals over sites: the sites and hosts at the goal, the cost and the infection averted, under each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.interventions.answers import Answers
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.plans.choice import Candidate, best_candidate, eligible_candidates, trusted_candidates
from wormfit.interventions.scenarios.results import CARRYING_ON, NOTHING, ScenarioResult
from wormfit.serialise import OPTIONAL

EACH_BEST = "each site's best"


@dataclass(frozen=True)
class SumOverSites:
    """A sum over sites. Its interval is from joint draws, which are independent if the sites were fitted alone."""

    mean: float  # the sum of the sites' means
    median: float
    low: float
    high: float
    together: tuple[float, float]  # the interval if every site erred in the same direction


@dataclass(frozen=True)
class ScenarioTotals:
    """The totals under one scenario. A total is None unless every site has its part."""

    scenario: str
    sites_at_goal: SumOverSites | None = field(metadata=OPTIONAL)
    hosts_at_goal: SumOverSites | None = field(metadata=OPTIONAL)
    cost: SumOverSites | None = field(metadata=OPTIONAL)
    host_years_averted: SumOverSites | None = field(metadata=OPTIONAL)


def total_scenarios(answers: Answers[ScenarioResult]) -> list[ScenarioTotals]:
    """Add up the sites under each scenario, and then under each site's best. A site with no answer adds nothing."""
    results = answers.results
    by_scenario: dict[str, list[Candidate]] = {}
    for candidate in trusted_candidates(results):
        by_scenario.setdefault(candidate.result.scenario, []).append(candidate)
    if CARRYING_ON in by_scenario:  # a site that has had no rounds carries on by doing nothing
        treated = {result.basis.site for result in results if result.scenario == CARRYING_ON}
        by_scenario[CARRYING_ON] += [
            candidate for candidate in by_scenario.get(NOTHING, ()) if candidate.result.basis.site not in treated
        ]
    for site in answers.posterior.site_names:
        if best := best_candidate(eligible_candidates(answers.results_at(site))):
            by_scenario.setdefault(EACH_BEST, []).append(best)
    return [add_up(name, chosen) for name, chosen in by_scenario.items()]


def add_up(name: str, chosen: Sequence[Candidate]) -> ScenarioTotals:
    """Add up one scenario for each site, and give the totals a name."""
    outcomes = [candidate.outcome for candidate in chosen]
    hosts_at_goal = None
    if all(candidate.hosts for candidate in chosen):
        hosts_at_goal = _sum_sites(
            [candidate.hosts * candidate.outcome.probability_target for candidate in chosen],
            [candidate.hosts * candidate.outcome.by_draw.at_goal for candidate in chosen],
        )
    return ScenarioTotals(
        name,
        _sum_sites([each.probability_target for each in outcomes], [each.by_draw.at_goal for each in outcomes]),
        hosts_at_goal,
        _sum_sites([each.cost_mean for each in outcomes], [each.by_draw.cost for each in outcomes]),
        _sum_sites(
            [each.host_years_averted_mean for each in outcomes], [each.by_draw.host_years_averted for each in outcomes]
        ),
    )


def _sum_sites(
    site_means: Sequence[float | None], site_draws: Sequence[Float[np.ndarray, " draws"] | None]
) -> SumOverSites | None:
    """Add the sites draw by draw, or return None if any has no draws. An unsolved draw counts as its site's mean."""
    if any(values is None for values in site_draws):
        return None
    means, draws = np.array(site_means, float), np.array(site_draws, float)
    draws = np.where(np.isnan(draws), means[:, None], draws)
    independent = CredibleInterval.from_draws(draws.sum(axis=0))
    together = CredibleInterval.from_draws(np.sort(draws, axis=1).sum(axis=0))
    return SumOverSites(
        float(means.sum()), independent.median, independent.low, independent.high, (together.low, together.high)
    )
