"""A plan: one scenario for each site, described as summary.json and plan.csv have it."""

import re
from dataclasses import dataclass

import numpy as np

from wormfit.interventions.answers import Answers
from wormfit.interventions.plans.choice import SURE, Candidate, best_candidate, eligible_candidates
from wormfit.interventions.scenarios.results import ScenarioResult
from wormfit.spec import imported
from wormfit.spec.model import Model


@dataclass(frozen=True, kw_only=True)
class SitePlan:
    """The scenario that a plan gives one site. A site with no answer has only its name and its `doubts`."""

    site: str
    scenario: str | None = None
    action: str | None = None
    as_of: str | None = None
    first_round: str | None = None
    rounds_mean: float | None = None
    probability_target: float | None = None
    rebounding: bool | None = None
    withdraws_treatment: bool | None = None
    least_importation: float | None = None  # that would put the goal in doubt, if the scenario stops
    hosts: float | None = None
    cost_mean: float | None = None
    cost_low: float | None = None
    cost_high: float | None = None
    currency: str | None = None
    reaches_goal: bool | None = None
    can_reach_goal: bool | None = None  # under any of its scenarios
    note: str = ""
    doubts: str


def plan_best_scenarios(answers: Answers[ScenarioResult]) -> list[SitePlan]:
    """Return the plan that gives each site its best scenario."""
    return [
        describe_choice(answers, site, best_candidate(eligible_candidates(answers.results_at(site))))
        for site in answers.posterior.site_names
    ]


def describe_choice(answers: Answers[ScenarioResult], site: str, chosen: Candidate | None) -> SitePlan:
    """Describe the scenario that is `chosen` for a site, or the lack of one."""
    results = answers.results_at(site)
    sentences = [answers.doubts_at(site), *(result.error for result in results)]
    doubts = " ".join(dict.fromkeys(sentence for sentence in sentences if sentence))
    if chosen is None:
        return SitePlan(site=site, doubts=doubts)
    result, outcome = chosen
    can_reach_goal = any(candidate.reaches_goal for candidate in eligible_candidates(results))
    notes = []
    if not can_reach_goal:
        notes.append(f"No scenario reaches the goal with a chance of {SURE:.0%}. This one averts the most infection.")
    if outcome.rebounding:
        notes.append("Infection is rising again by then.")
    if chosen.stops_at_goal and (sentence := about_importation(answers.posterior.model, result.least_importation)):
        notes.append(sentence)
    return SitePlan(
        site=site,
        scenario=result.scenario,
        action=result.action,
        as_of=result.basis.as_of,
        first_round=result.first_round,
        rounds_mean=outcome.rounds_mean,
        probability_target=outcome.probability_target,
        rebounding=outcome.rebounding,
        withdraws_treatment=outcome.withdraws_treatment,
        least_importation=result.least_importation,
        hosts=result.basis.hosts,
        cost_mean=outcome.cost_mean,
        cost_low=outcome.estimates.get("cost_low"),
        cost_high=outcome.estimates.get("cost_high"),
        currency=result.basis.currency,
        reaches_goal=chosen.reaches_goal,
        can_reach_goal=can_reach_goal,
        note=" ".join(notes),
        doubts=doubts,
    )


def about_importation(model: Model, least: float | None) -> str:
    """Say how much infection from outside would undo a plan that stops treating, if that is known."""
    if least is None or (parameter := imported.rate_parameter(model)) is None:
        return (
            ""
            if any(flow.imported for flow in model.flows)
            else "This assumes that no infection is brought in from elsewhere."
        )
    unit = model.parameters[parameter].unit
    number = np.format_float_positional(least, precision=2, fractional=False, trim="-")
    condition = f"infection from elsewhere reached {number} {unit}".strip()
    if 0 < least < 0.5 and (parts := re.fullmatch(r"(\w+)s per (person|host|animal) per year", unit)):
        caught = f"{'an' if parts[1][0] in 'aeiou' else 'a'} {parts[1]}"
        condition = f"one {parts[2]} in {float(f'{1 / least:.2g}'):,.0f} caught {caught} from elsewhere each year"
    return f"The chance of the goal would fall below {SURE:.0%} if {condition}."
