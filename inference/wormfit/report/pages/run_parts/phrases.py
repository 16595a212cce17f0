"""Short phrases that several parts of a run's report share, so that they give the same numbers in the same words."""

from collections.abc import Mapping
from typing import Any

from wormfit.report.results import SITES_SHOWN, Results
from wormfit.report.scenario_tables import goal_phrase
from wormfit.wording import figure, month_in_words, percent

CERTAIN, LIKELY = 0.95, 0.75  # the chances from which an answer is stated flatly, and with "probably"


def at_site_phrase(results: Results, site: str) -> str:
    """Return " at" and a site's label, or "" if the survey names no site."""
    return f" at {results.place(site)}" if results.place(site) else ""


def first_sites_note(results: Results, count: int, by_area: bool = False) -> str:
    """Return a sentence, preceded by a space, if an answer's `count` sites are only the first of more, or else ""."""
    areas = results.problem.study.areas if by_area else None
    total, noun = (len(areas.names), "areas") if areas else (len(results.problem.design.sites), "sites")
    note = f" These are the first {count} of {total:,} {noun}."
    return note if count == SITES_SHOWN < total else ""


def format_level(stored: Mapping[str, Any]) -> tuple[str, str]:
    """Return a stored level's median and its interval as text. A share is given in percent."""
    format_number = percent if stored["is_share"] else figure
    median, low, high = (
        "not available" if stored[end] is None else format_number(stored[end]) for end in ("median", "low", "high")
    )
    return median, f"{low} to {high}"


def format_goal(row: Mapping[str, Any]) -> str:
    """Return the goal of a stored answer as text, in percent if it is a share."""
    return f"{100 * row['goal']:g}%" if row["is_share"] else f"{row['goal']:g}"


def describe_reduction_test(test: Mapping[str, Any]) -> str:
    """Return an egg count reduction test's efficacy and interval, after any note that its sample was too small."""
    median, low, high = (f"{100 * test[end]:.1f}%" for end in ("median", "low", "high"))
    parts = test.get("too_few"), f"efficacy {median}", f"{test['level']:.0%} interval {low} to {high}"
    return "; ".join(filter(None, parts))


def when_phrase(moment: str) -> str:
    """Return "in November 2011" for a date, or "at" and a model time."""
    return f"at {moment}" if month_in_words(moment) == moment else f"in {month_in_words(moment)}"


def has_plan(results: Results) -> bool:
    """Return whether the study states a goal, and the run has chosen a scenario for it."""
    is_chosen = any(site["scenario"] for site in results.summary.get("plan", ()))
    return is_chosen and results.problem.study.outlook.goal is not None


def goal_of_scenarios(results: Results) -> str:
    """Return a phrase such as "prevalence to 1% or less by the end of 2030"."""
    return goal_phrase(results.problem.model, results.summary["scenarios"])
