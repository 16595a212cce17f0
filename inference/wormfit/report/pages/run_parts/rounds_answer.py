"""The answer to "How many more rounds?" in a run's report, worded from the summary's `further_rounds`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.interventions.further_rounds.phrases import describe_aim, describe_if_missed, describe_watched
from wormfit.report.pages.run_parts.phrases import at_site_phrase, capitalise_first, first_sites_note, format_goal
from wormfit.report.results import Results
from wormfit.wording import every, listed


def answer_rounds(results: Results) -> str:
    """Say how many more rounds reach the goal and what that assumes, or how to find out if the run has not counted."""
    model = results.problem.model
    if not (rows := results.summary.get("further_rounds")):
        reason = "This run has not counted them" if results.problem.is_treated else "No rounds were given"
        return (
            f"{reason}. For yearly rounds and a goal of 1%, ask `wormfit rounds FOLDER --every {model.year:g} --goal "
            "0.01`."
        )
    counts = listed(f"{_describe_round_count(row)}{at_site_phrase(results, row['site'])}" for row in rows)
    intervals = {every(row["every"], model.time_unit) for row in rows}
    pace = intervals.pop() if len(intervals) == 1 else "at each site's usual interval"
    last_dates = {row["like"]["when"] for row in rows if row.get("like")}
    last_date = f" ({last_dates.pop()})" if len(last_dates) == 1 else ""
    text = (
        f"{capitalise_first(counts)}, to bring {describe_watched(rows[0])} to "
        f"{format_goal(rows[0])} or less, with rounds like the last one{last_date} {pace}."
    ) + first_sites_note(results, len(rows))
    if unaided := [
        f"{_describe_round_count(row, 'to_interrupt')}{at_site_phrase(results, row['site'])}"
        for row in rows
        if row["to_interrupt"]
    ]:
        text += f" Rounds needed before it would die out unaided: {listed(unaided)}."
    elif not (results.problem.space.no_r0 or np.median(results.draws[results.last_form], axis=0).max() < 1):
        text += " It can come back when the rounds stop."
    if if_missed := [
        f"{describe_if_missed(row)}{at_site_phrase(results, row['site'])}" for row in rows if row.get("if_missed")
    ]:
        return f"{text} That takes rounds to reach hosts at random. From now on, {'; '.join(if_missed)}."
    return text if model.attendance.names else f"{text} More are needed if the same individuals are always missed."


def _describe_round_count(row: Mapping[str, Any], key: str = "to_goal") -> str:
    """Return a number of further rounds with its interval. `key` is "to_goal" or "to_interrupt"."""
    most = len(row["probability"]) - 1
    ends = (row[key][end] for end in ("median", "low", "high"))
    median, low, high = (f"over {most}" if count is None else str(count) for count in ends)
    text = "none" if median == "0" else f"{median} more"
    return text if low == high else f"{text} (95% interval {low} to {high})"


def describe_assumed_rounds(results: Results) -> list[str]:
    """Return a paragraph for each site on what its further rounds are assumed to be."""
    paragraphs = []
    for row in results.summary["further_rounds"]:
        values = "; ".join(
            listed(f"{results.in_words(name)} at {value:g}" for name, value in part["set"].items()) + describe_aim(part)
            for part in row.get("parts", [row])
        )
        pace = every(row["every"], results.problem.model.time_unit)
        text = f"Further rounds{at_site_phrase(results, row['site'])}: {row['event']} {pace}"
        if row.get("like"):
            text += f", like that of {row['like']['when']}"
        if values:
            text += f", with {values}"
        paragraphs.append(" ".join([f"{text}.", *map(capitalise_first, row["notes"])]))
    return paragraphs
