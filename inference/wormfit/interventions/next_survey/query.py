"""`NextSurveyQuery`: how much a further survey would narrow R0, and how often it would change the best scenario.

Nothing is fitted again. For each count that the survey could find, each draw is weighted by its chance of that count.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wormfit.dynamics import evaluate
from wormfit.errors import bad, option
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.next_survey.surveying import count_chances, plan_survey
from wormfit.interventions.plans.choice import Candidate, Prospects, eligible_candidates, index_of_best, is_sure
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.present.level import solve_present_levels
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.interventions.site import sizes
from wormfit.interventions.site.outlook import Outlook, choose_measures, find_horizon
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import INLINE
from wormfit.spec.events import aims
from wormfit.spec.measures import Measure
from wormfit.spec.strata import selection
from wormfit.spec.times import Moment

_AGE_GROUPS = {"under 5": (0.0, 5.0), "5-14": (5.0, 15.0), "15+": (15.0, np.inf)}
_MOST_AGE_BANDS = 4  # beyond this many, the age groups above are tried in place of each band
_MOST_LEVELS = 12  # of any other stratum, beyond which its levels are not tried
_FEW_DRAWS = 50  # effective ones, below which an interval's width is rough


@dataclass(frozen=True)
class DecisionChange:
    """A site's best scenario, and the chance that another would be the best after a survey."""

    best_now: str
    probability_changed: float


@dataclass(frozen=True)
class SurveyValue:
    """What one design of survey is expected to tell."""

    site: str
    date: str
    time: float
    among: str  # who is examined
    examined: int
    clusters: int | None
    R0_width: float  # of the 95% interval
    R0_width_after: float  # the mean over the counts that the survey could find
    narrowing: float  # the share by which the interval shrinks
    decision: DecisionChange | None = field(metadata=INLINE)  # None if there are no scenarios to choose between


@dataclass(frozen=True)
class NextSurveyQuery(SiteQuery[SurveyValue]):
    """What would a survey of each size tell, on each date and in each group of hosts?"""

    sizes: Sequence[int]  # the numbers of hosts to examine
    comparison: ScenariosQuery  # the scenarios that the survey might decide between; there may be none
    clusters: int | None = None
    dates: Sequence[Moment] = ()
    measure: str | None = None  # the share that the survey sees; by default, prevalence
    among: Mapping[str, object] | None = None
    decides_on_goal: bool = False  # whether, with no scenarios, the decision is that the goal has been reached

    result_type = SurveyValue

    def check(self, posterior: Posterior) -> None:
        """Raise InputError unless there is a posterior of R0 to narrow."""
        if posterior.study is None:
            raise bad("next-survey", "a model has no posterior to narrow.", "Give the folder of a run or a batch.")
        evaluate.with_r0(posterior.model, ())

    def answer_at(self, site: SitePosterior) -> Answer[SurveyValue]:
        """Return a result for each date, group and size. Until the survey, only planned rounds are given."""
        groups, times = self._groups_to_examine(site), self._survey_times(site)
        surveys = [
            plan_survey(site, size, self.clusters, None, "next-survey", option("clusters")) for size in self.sizes
        ]
        findings = [finding for survey in surveys for finding in survey.findings]
        tallies = tuple(groups.values())
        start = site.state_at(site.now, tallies)
        path = site.as_villages.solve(np.array([site.now, *times]), start, tallies, with_totals=False)
        shares = np.array(path.values)  # by group, draw and time
        r0 = site.over_villages(evaluate.reproduction_numbers(site.model, site.points, ["R0"])["R0"])
        is_solved = np.isfinite(site.over_villages(shares, 1)).all(axis=(0, 2)) & np.isfinite(r0)

        def cause(draw: int) -> str:
            return (
                site.explain_failure(draw, tallies, times[-1]) if np.isfinite(r0[draw]) else "R0 could not be computed"
            )

        findings += site.report_failures(~is_solved, "", cause)
        if any(finding.is_untrusted for finding in findings):
            return Answer([], findings)
        draws = np.flatnonzero(site.once_per_draw(is_solved))
        points, solved_r0 = site.points_of(draws), site.once_per_draw(r0)[draws]
        width_now = float(_interval_widths(solved_r0, np.full((1, len(draws)), 1 / len(draws)))[0])
        scenario_draws = evaluate.evenly(len(draws), SCENARIO_DRAWS)  # as positions in `draws`
        decide, doubts = self._decision(site.select(site.points_of(draws[scenario_draws])))
        findings += doubts

        results = []
        for (column, time), (group, label), survey in product(enumerate(times, 1), enumerate(groups), surveys):
            likelihoods = count_chances(survey, points, shares[group, points, column], survey.examined)
            chances, weights = _weigh_draws(likelihoods)
            width_after = float(chances @ _interval_widths(solved_r0, weights))
            value = SurveyValue(
                site=site.name,
                date=site.clock.in_words(time),
                time=time,
                among=label,
                examined=survey.examined,
                clusters=survey.clusters,
                R0_width=width_now,
                R0_width_after=width_after,
                narrowing=float(1 - np.divide(width_after, width_now)),
                decision=decide(_weigh_draws(likelihoods[scenario_draws])) if decide else None,
            )
            results.append(value)
            effective_draws = chances @ (1 / np.square(weights).sum(axis=1))
            if effective_draws < _FEW_DRAWS:
                findings.append(about_plans.survey_figures_rough(survey.examined))
        return Answer(results, findings)

    def _decision(
        self, site: SitePosterior
    ) -> "tuple[Callable[[_WeightedDraws], DecisionChange] | None, list[Finding]]":
        """Return the function that finds how often a survey changes the decision, if there is one, and any doubts."""
        outlook = self.comparison.outlook
        if self.comparison.scenarios:
            compared = self.comparison.answer_at(site)
            candidates = eligible_candidates(compared.results)
            doubts = [finding for finding in compared.all_findings if finding.is_untrusted]
            return partial(_decision_change, candidates) if candidates else None, doubts
        watched = choose_measures(site.model, outlook).watched
        if not self.decides_on_goal or (goal := outlook.goal_for(watched)) is None:
            return None, []
        _, levels = solve_present_levels(sizes.with_site_size(site) if watched.is_flow else site, watched)
        return partial(_verdict_change, site.once_per_draw(levels) <= goal), []

    def _groups_to_examine(self, site: SitePosterior) -> dict[str, Measure]:
        """Return the share in each group, by label: the levels asked for, or else everybody and then each level."""
        model, outlook = site.model, Outlook(measure=self.measure, among=self.among)
        share = choose_measures(model, outlook).watched
        if not share.is_share:
            raise bad(
                option("measure"), f"a survey counts positives, and {share.name} is not a share.", "Name a share."
            )
        groups = {aims.in_words(outlook.watched_levels(model)): share}
        if self.among:
            return groups
        for name, stratum in selection.strata_of(model, share).items():
            if len(stratum.levels) <= (_MOST_AGE_BANDS if stratum.is_age else _MOST_LEVELS):
                for label in stratum.levels:
                    groups[f"{name} {label}"] = selection.among(model, share, ((name, label),), None, name)
            elif stratum.is_age:
                for label, ages in _AGE_GROUPS.items():
                    if ages[1] > stratum.breaks[0]:
                        groups[f"{name} {label}"] = selection.among(model, share, (), ages, name)
        return groups

    def _survey_times(self, site: SitePosterior) -> list[float]:
        """Return the surveys' times. A month or a year means its middle, or `as_of` if that is later within it."""
        model, clock, where = site.model, site.clock, option("dates")
        until = find_horizon(site, self.comparison.outlook, is_forecast=False) if self.comparison.scenarios else np.inf
        if not self.dates:
            later = site.now + (model.period / 2 if model.period else model.year)
            return [site.now] if site.regime.is_constant or later > until else [site.now, later]
        for date in self.dates:
            if clock.end(date, where) < site.as_of * (1 - 1e-9):
                remedy = f"Give a later date, or an earlier {option('as_of')}."
                raise bad(where, f"{date} is before as_of, {site.as_of_in_words}.", remedy)
            if clock.start(date, where) > until:
                fault = f"{date} is after the horizon, {clock.end_in_words(until)}, so the survey could change no plan."
                raise bad(where, fault, "Give an earlier date, or a later `until` in the study's [outlook].")
        return sorted({max(clock.middle(date, where), site.now) for date in self.dates})


class _WeightedDraws(NamedTuple):
    """The posterior after each count that a survey is at all likely to find."""

    chances: Float[np.ndarray, " counts"]
    weights: Float[np.ndarray, "counts draws"]  # each row adds up to 1


def _weigh_draws(likelihoods: Float[np.ndarray, "draws all_counts"]) -> _WeightedDraws:
    likely = likelihoods.T[likelihoods.mean(axis=0) > 1e-9]
    return _WeightedDraws(likely.mean(axis=1), likely / likely.sum(axis=1, keepdims=True))


def _interval_widths(
    values: Float[np.ndarray, " draws"], weights: Float[np.ndarray, "counts draws"]
) -> Float[np.ndarray, " counts"]:
    """Return the width of the values' central 95% under each row of weights."""
    order = np.argsort(values)
    cumulative = weights[:, order].cumsum(axis=1) - weights[:, order] / 2
    return np.array([np.ptp(np.interp([0.025, 0.975], row, values[order])) for row in cumulative])


def _decision_change(candidates: Sequence[Candidate], after_survey: _WeightedDraws) -> DecisionChange:
    """Choose the best scenario now and after each count, and add up the chances of the counts that change it."""
    by_draw = [candidate.outcome.by_draw for candidate in candidates]
    outcomes = np.array(  # by field of `Prospects`, scenario and draw
        [
            [each.at_goal for each in by_draw],
            [each.rounds if each.cost is None else each.cost for each in by_draw],
            [each.infection_averted for each in by_draw],
            [each.rebounding for each in by_draw],
        ],
        float,
    )
    outcomes = np.where(np.isnan(outcomes), np.nanmean(outcomes, axis=2, keepdims=True), outcomes)
    best_now = int(index_of_best(Prospects(*outcomes.mean(axis=2))))
    best_after = index_of_best(Prospects(*outcomes @ after_survey.weights.T))
    return DecisionChange(candidates[best_now].result.scenario, float(after_survey.chances @ (best_after != best_now)))


def _verdict_change(is_below_goal: Bool[np.ndarray, " draws"], after_survey: _WeightedDraws) -> DecisionChange:
    """Judge now and after each count whether the goal is surely reached, and add up the chances of a change."""
    is_sure_now, is_sure_after = is_sure(is_below_goal.mean()), is_sure(after_survey.weights @ is_below_goal)
    verdict = "below the goal" if is_sure_now else "not shown to be below the goal"
    return DecisionChange(verdict, float(after_survey.chances @ (is_sure_after != is_sure_now)))
