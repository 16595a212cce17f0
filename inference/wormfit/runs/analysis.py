"""The analyses that follow a run's fit, from its checks to its scenarios, in the order in which they run.

Each is computed by a file in `results/`, and runs inside `surviving`. A step that fails leaves its part of the summary
out and adds a finding, and the other steps go on.
"""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from wormfit import progress
from wormfit.bayes.by_period import r0_by_period
from wormfit.bayes.checks import assumptions
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics.xla import beside
from wormfit.findings.finding import Finding
from wormfit.observations.row import DEFAULT_SITE
from wormfit.runs.pipeline import FittedProblem
from wormfit.runs.results import breakpoints, curves, derived, effects, held_out, programme, resistance
from wormfit.runs.results.assessment import Assessment
from wormfit.runs.results.estimates import estimates_by_name, intervals_by_site
from wormfit.runs.results.over_time import summarise_periods
from wormfit.runs.results.programme import OutlookSummary
from wormfit.runs.results.published import PublishedComparison, compare_with_published
from wormfit.runs.results.season import fitted_season
from wormfit.runs.results.sensitivity import analyse_sensitivity
from wormfit.runs.results.summary import Analyses
from wormfit.runs.results.surviving import surviving
from wormfit.types import Interval
from wormfit.wording import estimate, listed

Part = TypeVar("Part")


@progress.stage("Analysing")
def analyse_fit(fitted: FittedProblem, seed: int) -> Analyses:
    """Run every analysis that applies to a fit, and return their results with their findings."""
    return _Analyst(fitted, seed).analyse()


class _Analyst:
    """Runs the analyses of a fit in order, and collects their findings.

    To add a part to the summary, give `Analyses` a field, and compute it in `analyse` through `_attempt`.
    """

    def __init__(self, fitted: FittedProblem, seed: int) -> None:
        self._fitted, self._seed = fitted, seed
        self._problem, self._plan, self._draws = fitted.problem, fitted.plan, fitted.draws
        self._findings: list[Finding] = []

    def analyse(self) -> Analyses:
        """Run every analysis. Their order fixes the order of the findings and of the random numbers."""
        problem, plan, draws, attempt = self._problem, self._plan, self._draws, self._attempt
        # These draw no random numbers and need no other step, so they can run in other threads.
        in_background: list[Callable[[], object]] = [
            partial(self._if_converged, programme.further_rounds),
            partial(self._if_converged, programme.present_levels),
            partial(curves.fitted_curves, plan, draws),
            self._effect_of_fixed_values,
        ]
        with beside(*in_background) as (further_rounds, present_levels, fitted_curves, fixed_values):
            assessment = attempt("The checks", self._assess) or Assessment()
            effect_summary = attempt("The summary of effects", self._summarise_effects)
            period_draws = attempt("R0 by period", self._r0_by_period)
            derived_names = attempt("The estimate of derived names", self._estimate_derived)
            verdicts = attempt("The verdict on resistance", self._judge_resistance, assessment)
            held_rows = attempt("Prediction of the rows held out", self._predict_held_rows, assessment) or _HeldRows()
            burdens = attempt("The burden against its breakpoint", self._follow_burden, assessment)
            outlooks = [self._look_ahead("R0 under the rounds", programme.r0_under_rounds, problem, draws)]
            season = attempt("The fitted season", fitted_season, plan, draws)
            published = attempt("The comparison with published figures", self._compare_with_published)
            if self._fitted.converged:
                outlooks.append(self._look_ahead("The map of the areas", programme.mapped_areas, problem, draws))
            compare = partial(programme.compared_scenarios, problem, draws, self._seed)
            outlooks.append(self._look_ahead("The comparison of scenarios", compare))
            sensitivity = attempt("The sensitivity analysis", analyse_sensitivity, problem, draws, self._fitted.random)
            self._findings += sensitivity.unsolved if sensitivity else []
            outlooks.append(self._look_ahead("The count of further rounds", _wait_for, further_rounds))
            outlooks.append(self._look_ahead("The present level", _wait_for, present_levels))
            curve_list = attempt("The fitted curve", _wait_for, fitted_curves)
            fixed_value_effects = attempt("The effect of the fixed values", _wait_for, fixed_values)
        return Analyses(
            assessment=assessment,
            effects=effect_summary,
            derived=derived_names or {},
            R0_by_period=None if period_draws is None else summarise_periods(problem, period_draws),
            period_draws=period_draws,
            resistance=verdicts,
            held_out=held_rows.scores,
            held_out_draws=held_rows.draws,
            held_out_misses=held_rows.misses,
            breakpoint=burdens or None,
            season=season,
            published=published,
            sensitivity=sensitivity,
            curves=curve_list or None,
            fixed_values=fixed_value_effects,
            outlooks=tuple(outlooks),
            findings=tuple(self._findings),
        )

    def _attempt(self, name: str, step: Callable[..., Part], *arguments: object) -> Part | None:
        """Return a step's result. If the step fails, add a finding with its `name`, and return None."""
        with surviving(name, self._findings, is_answer=True):
            return step(*arguments)
        return None

    def _look_ahead(self, name: str, step: Callable[..., OutlookSummary], *arguments: object) -> OutlookSummary:
        """Attempt one of the steps of `programme.py`, and collect its findings."""
        outlook = self._attempt(name, step, *arguments) or OutlookSummary()
        self._findings += outlook.findings
        return outlook

    def _if_converged(self, step: Callable[[Problem, Draws], OutlookSummary]) -> OutlookSummary:
        return step(self._problem, self._draws) if self._fitted.converged else OutlookSummary()

    def _is_trusted(self, assessment: Assessment) -> bool:
        return self._fitted.converged and not assessment.doubts

    def _assess(self) -> Assessment:
        """Check the fit, and show R0 at once if it passes, since the other steps may take a while."""
        assessment = self._fitted.assess()
        self._findings += [*assessment.doubts, *assessment.freedom_findings, *assessment.other_findings]
        if self._is_trusted(assessment) and not self._problem.space.no_r0:
            values = [
                estimate(r0) if site == DEFAULT_SITE else f"{estimate(r0)} at {site}"
                for site, r0 in intervals_by_site(self._problem, self._draws["R0"]).items()
            ]
            progress.say(f"The fit converged. Its report and any warnings are to come. R0 is {listed(values, 4)}.")
        return assessment

    def _summarise_effects(self) -> effects.EffectEstimates:
        summary = effects.estimate_effects(self._problem.space, self._draws)
        if self._fitted.converged:
            self._findings += effects.effect_warnings(self._problem.space, self._draws)
        return summary

    def _r0_by_period(self) -> np.ndarray | None:
        space = self._problem.space
        return r0_by_period(space, self._draws) if space.life_cycle_changes and not space.no_r0 else None

    def _estimate_derived(self) -> dict[str, Interval]:
        return estimates_by_name(self._problem, derived.derived_draws(self._problem, self._draws))

    def _judge_resistance(self, assessment: Assessment) -> dict[str, resistance.SiteResistance] | None:
        test = self._problem.model.resistance
        if not (test and self._is_trusted(assessment)):
            return None
        return resistance.judge_sites(self._problem, self._draws, test)

    def _predict_held_rows(self, assessment: Assessment) -> "_HeldRows":
        if not self._problem.observations.held_rows or self._problem.study.sampler.prior_only:
            return _HeldRows()
        random, is_sound = self._fitted.random, self._is_trusted(assessment)
        draws, scores, misses, of_baselines = held_out.predict_held_out(self._plan, self._draws, random, is_sound)
        self._findings += [*misses, *of_baselines]
        return _HeldRows(draws, scores, misses)

    def _follow_burden(self, assessment: Assessment) -> dict[str, breakpoints.SiteBurden]:
        return breakpoints.burdens_by_site(self._problem, self._draws) if assessment.has_fold else {}

    def _compare_with_published(self) -> list[PublishedComparison] | None:
        if not (self._problem.study.published and self._fitted.converged):
            return None
        comparisons, findings = compare_with_published(self._problem, self._draws)
        self._findings += findings
        return comparisons

    def _effect_of_fixed_values(self) -> assumptions.FixedValueInfluence | None:
        if not self._fitted.converged or self._problem.space.no_r0:
            return None
        return assumptions.influence_of_fixed_values(self._plan, self._draws)


@dataclass(frozen=True)
class _HeldRows:
    """The predictions of any rows that were held out, their scores, and findings about those that were missed."""

    draws: Draws | None = None
    scores: held_out.HeldOutScore | None = None
    misses: list[Finding] | None = None


def _wait_for(task: Future[Part]) -> Part:
    with progress.bar("Forecasting"):
        return task.result()
