"""Short phrases that several parts of a run's report share, so that they give the same numbers in the same words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.bayes.intervals import interval
from wormfit.bayes.model.draws import parameters_at_site
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.expressions import algebra
from wormfit.wording import figure, percent


def capitalise_first(text: str) -> str:
    """Return a text with its first letter in upper case, and the rest unchanged."""
    return text[:1].upper() + text[1:]


def at_site_phrase(results: Results, site: str) -> str:
    """Return " at" and a site's label, or "" if the survey names no site."""
    return f" at {results.place(site)}" if results.place(site) else ""


def first_sites_note(results: Results, count: int, by_area: bool = False) -> str:
    """Return a sentence, preceded by a space, if an answer's `count` sites are only the first of more, or else ""."""
    areas = results.problem.study.areas if by_area else None
    total, noun = (len(areas.names), "areas") if areas else (len(results.problem.design.sites), "sites")
    note = f" These are the first {count} of {total:,} {noun}; `wormfit rounds` and `wormfit scenarios` take them all."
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


def format_efficacy(results: Results, site: str) -> tuple[str, str]:
    """Return the share by which treatment cut a site's egg counts, as its median and its 95% interval in text."""
    problem = results.problem
    assert problem.model.resistance
    index = problem.design.sites.index(site)
    values = problem.model.values | parameters_at_site(problem, results.draws, index, problem.design.last_time(index))
    efficacy = interval(np.atleast_1d(algebra.evaluate(problem.model.resistance.efficacy, values)))
    median, low, high = (f"{share:.1%}" if share > 0.98 else f"{share:.0%}" for share in efficacy.values())
    return median, f"{low} to {high}"
