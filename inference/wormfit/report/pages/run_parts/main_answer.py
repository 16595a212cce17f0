"""The one answer with which a run's report opens. It is to the question that the study's own contents ask."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from wormfit.interventions.further_rounds.phrases import describe_watched, rounds_to_be_sure
from wormfit.report import plan_tables
from wormfit.report.pages.areas import describe_areas_at_goal
from wormfit.report.pages.run_parts import level_answers, phrases, rounds_answer, transmission_answers
from wormfit.report.results import Results
from wormfit.wording import capitalise_first, chance, estimate, listed, plural

_RESISTANCE = {
    "resistant": "The worms are resistant to this drug.",
    "low resistance": "The worms have a low level of resistance to this drug.",
    "susceptible": "This drug still works.",
    "inconclusive": "This test cannot tell whether the drug still works.",
}
_NUMBERS = ("No", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine", "Ten")


def main_answer(results: Results) -> str:
    """Return a sentence or two. The run must have converged."""
    summary, problem = results.summary, results.problem
    if "resistance" in summary:
        return _about_resistance(results)
    if len(results.sites_without_positives) == len(problem.design.sites):
        least = min(summary["probability_free"].values())
        where = "is" if len(problem.design.sites) == 1 else "from each site is at least"
        return f"No infection was found. The chance that it is truly absent {where} {chance(least)}."
    if phrases.has_plan(results):
        goal = phrases.goal_of_scenarios(results)
        return plan_tables.main_answer(summary["plan"], goal, "area" if problem.study.areas else "site")
    if at_goal := describe_areas_at_goal(summary.get("areas", ())):
        return at_goal
    trend = level_answers.overall_trend(results)
    if rows := summary.get("further_rounds"):
        return f"{trend} {_about_rounds(results, rows)}".strip()
    if choice := transmission_answers.best_scenario(results):
        return f"{trend} {transmission_answers.describe_choice(results, choice)}".strip()
    if transmission_answers.has_threshold(results):
        return f"{trend} {transmission_answers.describe_needed_cut(results, is_brief=True)}".strip()
    estimates = (f"{results.plain_name(name)} at {estimate(value)}" for name, value in summary["parameters"].items())
    return trend or f"The fit estimates {listed(estimates, 2)}."


def _about_resistance(results: Results) -> str:
    tests = results.summary["resistance"]
    verdicts = Counter(test["verdict"] for test in tests.values())
    if len(verdicts) == 1:
        return _RESISTANCE[next(iter(verdicts))]
    counts = (f"“{verdict}” at {plural(count, 'site')}" for verdict, count in verdicts.most_common())
    return f"The verdict on drug resistance is {listed(counts)}."


def _about_rounds(results: Results, rows: list[Any]) -> str:
    """Say how many more rounds make the goal likely at the site that needs the most."""
    counts = [rounds_to_be_sure(row) for row in rows]
    hardest: Mapping[str, Any] = rows[
        counts.index(None) if None in counts else counts.index(max(filter(None, counts), default=0))
    ]
    count, goal = rounds_to_be_sure(hardest), phrases.format_goal(hardest)
    where = phrases.at_site_phrase(results, hardest["site"]) if len(results.problem.design.sites) > 1 else ""
    watched = describe_watched(hardest) + where
    if count is None:
        most = len(hardest["probability"]) - 1
        return f"Even {most} more rounds like the last one may not bring {watched} below {goal}."
    likely = "very likely" if hardest["probability"][count] >= phrases.CERTAIN else "likely"
    if count == 0:
        return f"{capitalise_first(watched)} is {likely} to be below {goal} with no further round."
    number, pace = _NUMBERS[count] if count < len(_NUMBERS) else str(count), rounds_answer.pace(results, hardest)
    rounds = "more round of treatment is" if count == 1 else f"more rounds of treatment, {pace}, are"
    return f"{number} {rounds} {likely} to bring {watched} below {goal}."
