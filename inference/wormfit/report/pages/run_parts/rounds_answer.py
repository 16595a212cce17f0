"""The answers about further rounds in a run's report, worded from the summary's `further_rounds`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.interventions.further_rounds.phrases import (
    describe_aim,
    describe_if_missed,
    describe_watched,
    rounds_to_be_sure,
)
from wormfit.interventions.plans.choice import is_sure
from wormfit.report.pages.run_parts.phrases import at_site_phrase, first_sites_note, format_goal
from wormfit.report.results import Results
from wormfit.spec.events import attendance
from wormfit.wording import capitalise_first, chance, how_often, listed, month_in_words, plural

Row = Mapping[str, Any]  # one site's further rounds, as they are stored
_MOST_CHANCES = 3  # numbers of rounds for which the first screen gives the chance of the goal


def pace(results: Results, row: Row) -> str:
    """Say how often the further rounds are."""
    return how_often(row["every"], results.problem.model.time_unit)


def _place(results: Results, row: Row) -> str:
    return at_site_phrase(results, row["site"]) if len(results.problem.design.sites) > 1 else ""


def answer_rounds(results: Results) -> str:
    """Give the chance of the goal after some numbers of further rounds, and say what that assumes."""
    rows, sentences = results.summary["further_rounds"], []
    for row in rows:
        sure = rounds_to_be_sure(row)
        last = len(row["probability"]) - 1 if sure is None else sure
        counts = sorted({min(1, last), min(row["to_goal"]["median"] or last, last), last})
        if last <= _MOST_CHANCES:
            counts = list(range(min(1, last), last + 1))
        chances = (f"{chance(row['probability'][count])} after {plural(count, 'more round')}" for count in counts)
        sentences.append(
            f"The goal is to bring {describe_watched(row)}{_place(results, row)} below {format_goal(row)}. The chance "
            "of success is "
            f"{listed(chances).replace('after 0 more rounds', 'with no further round')}."
        )
    text = " ".join(sentences) + first_sites_note(results, len(rows))
    paces = {pace(results, row) for row in rows}
    text += f" This assumes rounds like the last one, {paces.pop() if len(paces) == 1 else 'at the usual interval'}"
    if results.problem.model.attendance.names:
        return f"{text}."
    text += ", each reaching a random selection of hosts."
    missed = [case for case in rows[0].get("if_missed") or () if attendance.NEVER_TREATED in case]
    if not missed or len(rows) > 1:
        return f"{text} More rounds would be needed if the same ones were always missed."
    median, high = (missed[0]["to_goal"][end] for end in ("median", "high"))
    if median is None or high is None:
        rounds = "the goal might never be reached"
    else:
        rounds = f"the goal would take about {plural(median, 'round')}"
        rounds += f", and possibly {high}" if high > median else ""
    return f"{text} If the same {100 * missed[0][attendance.NEVER_TREATED]:g}% were missed every time, {rounds}."


def answer_stopping_now(results: Results) -> str:
    """Say whether infection would fade or return if there were no further round."""
    rows, problem = results.summary["further_rounds"], results.problem
    if problem.study.has_imports:
        return "Infection would not die out, because some is brought in from elsewhere."
    sentences = []
    for row in rows:
        r0 = results.draws[results.last_form][:, problem.design.sites.index(row["site"])]
        sentences.append(_without_rounds(row, _place(results, row), float(np.mean(r0 < 1)), problem.model.has_mating))
    return f"{' '.join(sentences)} This assumes that no infection is brought in from elsewhere."


def _without_rounds(row: Row, place: str, chance_below_1: float, has_mating: bool) -> str:
    if not (counts := row["to_interrupt"]):
        if chance_below_1 >= 0.5:
            return f"Infection{place} would probably fade even so: the chance is {chance(chance_below_1)}."
        return f"Infection{place} would probably return, because it can sustain itself without treatment."
    reason = "too few of the remaining worms can find a mate" if has_mating else "too little is left to sustain itself"
    if counts["high"] == 0:
        sooner = "" if is_sure(row["probability"][0]) else " Further rounds are still needed to reach the goal soon."
        return f"The model expects that infection{place} would fade slowly, because {reason}.{sooner}"
    most = f"over {len(row['probability']) - 1}" if counts["high"] is None else str(counts["high"])
    if counts["median"] == 0:
        return (
            f"Infection{place} would probably fade slowly, because {reason}. That is not certain: "
            f"ruling out its return could take {most} more round{'' if most == '1' else 's'}."
        )
    if counts["median"] is None:
        return f"Infection{place} would probably return, and rounds like the last one are unlikely ever to end it."
    return (
        f"Infection{place} would probably return. It takes about {plural(counts['median'], 'more round')}, and "
        f"possibly {most}, before {reason}."
    )


def describe_assumed_rounds(results: Results) -> list[str]:
    """Return a paragraph for each site on what its further rounds are assumed to be."""
    paragraphs = []
    for row in results.summary["further_rounds"]:
        values = "; ".join(
            listed(f"{results.in_words(name)} at {value:g}" for name, value in part["set"].items()) + describe_aim(part)
            for part in row.get("parts", [row])
        )
        text = f"Further rounds{at_site_phrase(results, row['site'])}: {row['event']} {pace(results, row)}"
        if row.get("like"):
            text += f", like that of {month_in_words(row['like']['when'])}"
        if values:
            text += f", with {values}"
        if_missed = [f"In a typical case, {describe_if_missed(row)}."] if row.get("if_missed") else []
        paragraphs.append(" ".join([f"{text}.", *map(capitalise_first, row["notes"]), *if_missed]))
    return paragraphs
