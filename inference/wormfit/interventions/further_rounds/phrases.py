"""Phrases about further rounds, made from their serialised results, for the report and the command line."""

from collections.abc import Mapping, Sequence
from typing import Any

from wormfit.interventions.further_rounds.results import MOST_ROUNDS
from wormfit.interventions.plans.choice import is_sure
from wormfit.spec.events import attendance
from wormfit.wording import listed, plural


def rounds_to_be_sure(row: Mapping[str, Any]) -> int | None:
    """Return the fewest further rounds whose chance of the goal counts as reaching it, or None if none has."""
    return next((count for count, probability in enumerate(row["probability"]) if is_sure(probability)), None)


def _describe_levels(levels: Mapping[str, str | Sequence[str]]) -> str:
    return ", ".join(
        f"{name} {labels if isinstance(labels, str) else listed(labels)}" for name, labels in levels.items()
    )


def describe_watched(row: Mapping[str, Any]) -> str:
    """Name a row's `measure` with any levels in its `among`, as in "prevalence in age 5-14"."""
    return f"{row['measure']} in {_describe_levels(row['among'])}" if row.get("among") else row["measure"]


def describe_aim(part: Mapping[str, Any]) -> str:
    """Return the words that say whom a part of a campaign treats, as in " for age 5-14", or "" if it treats all."""
    return f" for {_describe_levels(part['who'])}" if part.get("who") else ""


def describe_if_missed(row: Mapping[str, Any]) -> str:
    """Return a clause on how many rounds the goal would take in each case of a row's `if_missed`."""
    clauses = []
    for case in row["if_missed"]:
        name, value = next(iter(case.items()))
        median = case["to_goal"]["median"]
        count = f"over {MOST_ROUNDS} rounds" if median is None else plural(median, "round")
        is_never_treated = name == attendance.NEVER_TREATED
        condition = f"{100 * value:g}% are never treated" if is_never_treated else "the same hosts tend to be missed"
        clauses.append(f"{count} if {condition} ({name} = {value:g})")
    return f"the goal would take {', or '.join(clauses)}"
