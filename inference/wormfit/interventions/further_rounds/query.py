"""How many more rounds bring a measure within a goal, and how many leave infection to die out unaided.

`FurtherRoundsQuery` asks this of rounds that the user describes. `RoundsAsBeforeQuery` asks it of rounds like the
site's last one, for a run's summary and a batch's sites.csv.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import cautions, evaluate
from wormfit.errors import InputError, SolveError, one_line
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding, tell, texts
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.further_rounds.interruption import rounds_to_interrupt
from wormfit.interventions.further_rounds.phrases import describe_aim
from wormfit.interventions.further_rounds.results import (
    MOST_ROUNDS,
    CampaignPart,
    CopiedRound,
    FurtherRounds,
    IfMissed,
    RoundCount,
    rounds_to_goal,
)
from wormfit.interventions.further_rounds.series import FurtherSeries, lay_out_series
from wormfit.interventions.intervals import CredibleBand, CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site import schedule, sizes
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.interventions.site.regrouping import regroup_states
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec.events import aims, attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.model_file import with_changes

_DRAWS_AS_BEFORE = 128
_DRAWS_IF_MISSED = 16


@dataclass(frozen=True)
class FurtherRoundsQuery(SiteQuery[FurtherRounds]):
    """How many rounds of this series does the outlook's goal need?"""

    series: Round  # with no end; see `lay_out_series` for what it may leave out
    outlook: Outlook
    new_attendance: Mapping[str, float] = field(default_factory=dict)  # from the first further round on

    result_type = FurtherRounds

    def check(self, posterior: Posterior) -> None:
        """Check the outlook against the model, and tell the user what is assumed of attendance and of prevalence."""
        watched = choose_measures(posterior.model, self.outlook).watched
        if not self.new_attendance:
            tell(*cautions.attendance_cautions(posterior.model))
        if watched.is_share and not watched.is_given:
            tell(*cautions.prevalence_cautions(posterior.model, watched.populations))

    def answer_at(self, site: SitePosterior) -> Answer[FurtherRounds]:
        """Return one result, with a note on which real round the further ones copy."""
        result, findings, notes = _count_rounds(site, self.series, self.outlook, self.new_attendance)
        when = result.like.when if result.like else None
        values = "; ".join(round_values.in_words(part.set) + describe_aim(vars(part)) for part in result.parts)
        if when or values:
            notes = [about_plans.further_rounds_copied(when, values), *notes]
        return Answer([result], [*findings, *(note.at(site.label) for note in notes)])


@dataclass(frozen=True)
class RoundsAsBeforeQuery(SiteQuery[FurtherRounds]):
    """How many more rounds does the goal need, if treatment goes on as it has?"""

    outlook: Outlook

    result_type = FurtherRounds

    def answer_at(self, site: SitePosterior) -> Answer[FurtherRounds]:
        """Return one result, or none if the site has had no rounds, there is no goal, or the count is in doubt."""
        if not (question := self._as_before(site)):
            return Answer()
        result, findings, notes = _count_rounds(*question, {})
        if any(finding.is_untrusted for finding in findings):
            return Answer([], findings)
        measures = choose_measures(site.model, self.outlook)
        result = replace(result, notes=texts(notes), measure=measures.watched_name, is_share=measures.watched.is_share)
        return Answer([result], findings)

    def count_at(self, site: SitePosterior) -> Answer[RoundCount]:
        """Return only the `to_goal` of `answer_at`, which is much less work."""
        if not (question := self._as_before(site)):
            return Answer()
        series, site, states, _ = _begin_series(*question, {})
        counts = series.count_to_goal(site, states, series.outlook.goal or 0.0)
        findings = _report_failures(series, site, states, np.isnan(counts))
        if any(finding.is_untrusted for finding in findings):
            return Answer([], findings)
        return Answer([RoundCount.from_draws(counts[~np.isnan(counts)])], findings)

    def _as_before(self, site: SitePosterior) -> tuple[SitePosterior, Round, Outlook] | None:
        """Return the site, the series to count and the outlook with its goal, or None if there is nothing to count."""
        measures = choose_measures(site.model, self.outlook)
        goal = self.outlook.goal_for(measures.watched)
        treatments = schedule.continue_treatments(site, schedule.rounds_before_further(site))
        if site.regime.is_settled or goal is None or not treatments:
            return None
        # The rounds of the latest treatment are counted, and any others go on beside them.
        endless_events = {series.event for series in site.rounds if series.is_for_ever}
        rounds = list(site.rounds)
        for series in treatments[1:]:
            if series.event not in endless_events:
                campaign = site.last_campaign(series.event, series.start)
                rounds += round_values.copy_campaign(site.model, series, [part.round for part in campaign])
        site = replace(site.thin(_DRAWS_AS_BEFORE), rounds=tuple(rounds))
        return site, replace(treatments[0], first=None), replace(self.outlook, goal=goal)


class _Count(NamedTuple):
    result: FurtherRounds
    findings: list[Finding]  # about the solving
    notes: list[Finding]  # about the rounds and what they achieve


def _begin_series(
    site: SitePosterior, written: Round, outlook: Outlook, new_attendance: Mapping[str, float]
) -> tuple[FurtherSeries, SitePosterior, States, list[Finding]]:
    """Return the further rounds, the site under them, its state just before the first, and any notes on the rounds."""
    if choose_measures(site.model, outlook).watched.is_flow:
        site = sizes.with_site_size(site)
    series, notes = lay_out_series(site, written, outlook, new_attendance)
    site, states = series.begin()
    for part in series.parts:
        values = round_values.resolve_values(site.model, part, site.points)
        attendance.require_attainable(site.model, part.event, values, "rounds")
    return series, site, states, notes


def _report_failures(
    series: FurtherSeries, site: SitePosterior, states: States, failed: Bool[np.ndarray, " draws"]
) -> list[Finding]:
    """Return a finding about any draws that failed under the further rounds. Raise SolveError if all did."""
    findings = site.report_failures(failed, "under the further rounds", partial(series.explain_failure, site, states))
    if failed.all():
        raise SolveError(f"{site.model.name}: {findings[0]}")
    return findings


def _count_rounds(site: SitePosterior, written: Round, outlook: Outlook, new_attendance: Mapping[str, float]) -> _Count:
    """Follow a site through the further rounds, and count those that it needs. Raise SolveError if no draw solves."""
    series, site, states, notes = _begin_series(site, written, outlook, new_attendance)
    levels, goal = series.levels(site, states), outlook.goal or 0.0
    is_solved = np.isfinite(levels).all(axis=1)
    findings = _report_failures(series, site, states, ~is_solved)
    site, states, levels = site.select(is_solved), states[is_solved], levels[is_solved]
    is_short = np.isinf(rounds_to_goal(levels, goal))
    if is_short.any():
        notes.append(about_plans.goal_not_reached(MOST_ROUNDS, is_short.mean(), float(np.median(levels[is_short, -1]))))

    result = _summarise_levels(series, site, levels, written)
    to_interrupt = rounds_to_interrupt(series, site, states)
    if_missed, notes_if_missed = _try_missed_hosts(series, site, states)
    return _Count(replace(result, to_interrupt=to_interrupt, if_missed=if_missed), findings, notes + notes_if_missed)


def _summarise_levels(
    series: FurtherSeries, site: SitePosterior, levels: Float[np.ndarray, "draws rounds"], written: Round
) -> FurtherRounds:
    """Describe the further rounds and the levels that they leave, without `to_interrupt` and `if_missed`."""
    goal = series.outlook.goal or 0.0
    chances = [mean_and_error(is_within) for is_within in site.once_per_draw(levels <= goal).T]
    ends = [CredibleInterval.from_draws(after_round) for after_round in levels.T]
    parts = [CampaignPart(aims.as_file_table(part.who), _fixed_values(site, part)) for part in series.parts]
    copied_time = series.copied[0].time if series.copied else None
    return FurtherRounds(
        site=site.name,
        to_goal=RoundCount.from_draws(rounds_to_goal(levels, goal)),
        to_interrupt=None,
        probability=[chance for chance, _ in chances],
        probability_error=[error for _, error in chances],
        probability_falling=float(np.mean(levels[:, 1] < levels[:, 0])),
        as_of=site.as_of_in_words,
        first=site.as_of if series.times[0] == site.now else float(series.times[0]),
        goal=goal,
        among=aims.as_file_table(series.outlook.watched_levels(site.model)),
        event=written.event,
        every=written.every,
        set={name: value for name, value in parts[0].set.items() if all(part.set.get(name) == value for part in parts)},
        parts=parts,
        like=None if copied_time is None else CopiedRound(copied_time, site.clock.in_words(copied_time)),
        level=CredibleBand([end.median for end in ends], [end.low for end in ends], [end.high for end in ends]),
        if_missed=[],
    )


def _fixed_values(site: SitePosterior, series: Round) -> dict[str, float]:
    """Return the values in a series of those of its event's parameters that are not drawn."""
    values = round_values.resolve_values(site.model, series, site.points)
    return {name: float(values[name]) for name in site.model.parameters_of([series.event]) if not np.ndim(values[name])}


def _try_missed_hosts(
    series: FurtherSeries, site: SitePosterior, states: States
) -> tuple[list[IfMissed], list[Finding]]:
    """Where the model gives no attendance, count the rounds with a plausible value of each of its two parameters."""
    model = site.model
    if series.event not in model.reach or model.addable != attendance.NAMES:
        return [], []
    few = site.points_of(evaluate.evenly(len(site.once_per_draw(states)), _DRAWS_IF_MISSED))
    values_of_parts = [round_values.resolve_values(model, part, site.select(few).points) for part in series.parts]
    coverages = attendance.coverages(model, series.event)
    unreached = 1 - max(float(np.max(values[name])) for values in values_of_parts for name in coverages)
    plausible = dict(attendance.PLAUSIBLE)
    if unreached < plausible[attendance.NEVER_TREATED] - 1e-9:
        plausible[attendance.NEVER_TREATED] = round(unreached / 2, 3)
    try:
        divided_model = with_changes(model, {"attendance": plausible}, model.name)
    except InputError as error:
        return [], [about_plans.missed_hosts_untried(one_line(error))]

    # Both cases are solved at once: each draw comes twice, with one parameter at its value and the other at 0.
    twice = np.tile(few, 2)
    at_random = site.select(twice)
    cases = dict(zip(plausible, np.diag(list(plausible.values())).repeat(len(few), axis=1), strict=True))
    divided = replace(at_random, model=divided_model, points={**at_random.points, **cases})
    levels = series.levels(divided, regroup_states(states[twice], at_random, divided))
    results = []
    for (name, value), case_levels in zip(plausible.items(), np.split(levels, 2), strict=True):
        if value > 0 and np.isfinite(case_levels).all():
            counts = rounds_to_goal(case_levels, series.outlook.goal or 0.0)
            results.append(IfMissed({name: value}, RoundCount.from_draws(counts)))
    return results, []
