"""The answers on a run's first screen that say how much infection there is, and which way it is going."""

import numpy as np

from wormfit.interventions.further_rounds.phrases import describe_watched
from wormfit.interventions.site.outlook import choose_measures, study_outlook
from wormfit.report.pages.run_parts.phrases import (
    CERTAIN,
    LIKELY,
    at_site_phrase,
    first_sites_note,
    format_goal,
    format_level,
    when_phrase,
)
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.model_parts import Population
from wormfit.wording import capitalise_first, chance, listed, month_in_words, percent


def answer_absence(results: Results) -> str:
    """Give the chance that infection is absent at the sites where no host was positive."""
    r0, sites = results.summary["R0"], results.sites_without_positives
    chances = listed(
        (f"{chance(r0[site]['probability_free'])}{at_site_phrase(results, site)}" for site in sites), SITES_SHOWN
    )
    where = "" if len(sites) == len(r0) else f" at {listed(map(results.place, sites), SITES_SHOWN)}"
    return (
        f"No test was positive{where}. The chance that infection is absent is {chances}, assuming a chance of "
        f"{results.problem.study.prior_free:.0%} before the survey. Any R0 given there applies only if it is present."
    )


def answer_present_level(results: Results) -> str:
    """Give each site's latest counts, its estimated level and, if there is a goal, its chance of being within that."""
    problem, sentences = results.problem, []
    has_goal = problem.study.outlook.goal is not None or bool(results.summary.get("further_rounds"))
    hosts = choose_measures(problem.model, study_outlook(problem.study)).population
    for site, present in list(results.present.items())[:SITES_SHOWN]:
        index, place = problem.design.sites.index(site), at_site_phrase(results, site)
        place = place if len(results.present) > 1 else ""
        median, ends = format_level(present)
        level = f"{describe_watched(present)} was {median}"
        if present["measure"] == "prevalence" and not present.get("among"):
            level = f"{median} of {hosts} {_counted_as(problem.model.populations[hosts])}"
        when = when_phrase(str(present["when"]))
        if present.get("is_mean"):
            when = f"on an average day in {_year_to(str(present['when']))}"
        parts = [f"The model estimates that {level}{place} {when} (95% interval {ends})."]
        if cases := _yearly_counts(results, index):
            parts.insert(0, f"There were {cases}{place}.")
        parts.append(_last_survey(results, index))
        if has_goal and (below := present.get("probability_below_goal")) is not None:
            parts.append(_already_at_goal(below, format_goal(present)))
        if len(results.present) > 1:
            parts.append(f"{capitalise_first(_trend(results, site))} there.")
        sentences.append(" ".join(filter(None, parts)))
    return " ".join(sentences) + first_sites_note(results, len(sentences))


def _counted_as(population: Population) -> str:
    """Say which hosts a prevalence counts. It leaves out latent infections if only later stages test positive."""
    has_latent_stage = population.positive and set(population.infected) - set(population.positive)
    return "had a detectable infection" if has_latent_stage else "were infected"


def _already_at_goal(probability: float, goal: str) -> str:
    if probability < 0.01:
        return f"The level was almost certainly still above the goal of {goal}."
    return f"The chance that the level was already below the goal of {goal} is {chance(probability)}."


def _year_to(end: str) -> str:
    return end[:4] if end.endswith("-12-31") else f"the year to {month_in_words(end)}"


def _yearly_counts(results: Results, site: int) -> str:
    """Give the cases that were reported in a site's last year of data, and in the year before, if both are whole."""
    problem = results.problem
    rows, spans, year = problem.observations.rows, problem.design.spans, problem.model.year
    counted = [x for x in np.flatnonzero(problem.design.site_of_row == site) if rows[x].kind.needs_interval]
    if not counted:
        return ""
    last = max(counted, key=lambda row: spans[row, 1])
    series = [row for row in counted if rows[row].quantity_key == rows[last].quantity_key]
    totals = []
    for end in spans[last, 1] - np.array([0.0, year]):
        within = [row for row in series if end - 1.01 * year <= spans[row, 0] and spans[row, 1] <= end + year / 100]
        if abs(np.ptp(spans[within], axis=1).sum() / year - 1) > 0.02:
            break
        totals.append(sum(rows[row].observed for row in within))
    if not totals:
        return ""
    text = f"{totals[0]:,.0f} reported {rows[last].kind.noun} in {_year_to(problem.clock.end_in_words(spans[last, 1]))}"
    return f"{text}, against {totals[1]:,.0f} the year before" if totals[1:] else text


def _last_survey(results: Results, site: int) -> str:
    """Give the result of a site's last survey, if that is a single count of positives."""
    problem = results.problem
    indices = np.flatnonzero(problem.design.site_of_row == site)
    ends = problem.design.spans[indices, 1]
    row, *others = (problem.observations.rows[index] for index in indices[ends == ends.max()])
    if others or not row.examined or row.positive is None or row.pool_size:
        return ""
    return (
        f"The last survey found {row.positive:,.0f} of {row.examined:,.0f} positive, or "
        f"{percent(row.positive / row.examined)}."
    )


def _trend(results: Results, site: str) -> str:
    """Say whether a site's level is falling or rising, under further rounds if the run has counted them."""
    present = results.present[site]
    falling, rising = present["probability_falling"], present["probability_rising"]
    for row in results.summary.get("further_rounds", ()):
        if row["site"] == site and "probability_falling" in row:
            falling, rising = row["probability_falling"], 1 - row["probability_falling"]
    probability, direction = max((falling, "falling"), (rising, "rising"))
    if probability < LIKELY:
        return "infection is steady" if falling + rising < 0.5 else "it is unclear whether infection is falling"
    return f"infection is {'' if probability >= CERTAIN else 'probably '}{direction}"


def overall_trend(results: Results) -> str:
    """Return a sentence on the trend, if the fit follows time and all its sites have the same one, or else ""."""
    trends = {_trend(results, site) for site in results.present}
    return f"{capitalise_first(trends.pop())}." if len(trends) == 1 else ""
