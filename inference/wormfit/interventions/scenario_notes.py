"""Where a scenario's R0 and its trajectory seem to disagree, or its horizon cuts an answer short: why, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.system import system_of
from wormfit.interventions.outlook import Followed
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.wording import counted, figure

_DRAWS = 8  # on which a fold is looked for
_LAST = ("R0_controlled_final_median", "R0_controlled_median", "R0_final_median", "R0_median")


def of_site(setting: Setting, what: Followed, lacks_size: bool) -> list[str]:
    """Return the notes that hold for every scenario of a site."""
    model = setting.model
    is_plain_prevalence = what.curves.get("prevalence") == what.watched and not what.watched.is_given
    notes = cautions.of_prevalence(model, [what.population]) if is_plain_prevalence else []
    if model.has_mating:
        notes.append(cautions.MATING)
    if what.uncounted:
        notes.append(what.uncounted)
    if lacks_size:
        notes.append(f"Host-years of infection averted need the `size` of {what.population}, and are not shown.")
    later = [one for one in round_values.given(setting.real_rounds, setting.now) if one.time >= setting.now]
    if setting.has_history and setting.is_as_of_stated and later:
        notes.append(
            f"The study has {counted(len(later), 'round')} after as_of, {setting.as_of_in_words}. These count as "
            "planned: doing nothing includes them, and a scenario's own rounds replace them."
        )
    return notes


def of_row(
    setting: Setting, points: Mapping[str, np.ndarray], row: Mapping[str, Any], nothing: Mapping[str, Any], trend: float
) -> list[str]:
    """`nothing` is the row of doing nothing, and `trend` the last change in the measure, as a share of it."""
    if "curves" not in row or "curves" not in nothing:
        return []
    notes, until, reached = [], setting.clock.end_in_words(row["until"]), np.isfinite(row["time_to_target_median"])
    last = next((row[key] for key in _LAST if key in row), np.nan)  # with no R0, only the trend can speak
    if "R0_median" in row and "R0_median" in nothing and "R0_controlled_median" not in {*row, *nothing}:
        notes += _of_r0(setting, points, row, nothing)
    if "R0_controlled_final_median" in row:
        first = row["R0_controlled_median"]
        course = "rising to" if last > first else "falling to" if last < first else "still"
        notes.append(
            f"the rounds change with time: R0_controlled is {figure(first)} at the start, and {course} {figure(last)} "
            f"by {until}."
        )
    if not reached and trend < 0 and (setting.model.has_mating or not last >= 1):
        notes.append(f"{row['measure']} is still falling at {until}, short of the goal. A later --until may reach it.")
    if reached and row["rebounding"]:
        notes.append(f"{row['measure']} is within the goal at {until}, but rising. A later --until may show it lost.")
    return [f"Under {row['scenario']!r}{setting.at_site}, {note}" for note in notes]


def _of_r0(
    setting: Setting, points: Mapping[str, np.ndarray], row: Mapping[str, Any], nothing: Mapping[str, Any]
) -> list[str]:
    notes, until = [], setting.clock.end_in_words(row["until"])
    r0, usual = row["R0_median"], nothing["R0_median"]
    last = row.get("R0_final_median", r0)
    if not np.isclose(last, r0, rtol=1e-6):
        notes.append(f"dated changes take R0 from {figure(r0)} to {figure(last)} by {until}.")
    elif not (row["counterfactual"] or np.isclose(r0, usual, rtol=1e-4)) and nothing["cases_median"] > 0:
        averted = row["cases_averted_median"] / nothing["cases_median"]
        if np.sign(usual - r0) * averted <= 1e-8:
            notes.append(
                f"R0 {'falls' if r0 < usual else 'rises'} from {figure(usual)} to {figure(r0)}, yet up to {until} "
                f"there are no {'fewer' if r0 < usual else 'more'} {row['counted']}. R0 describes the start of an "
                "invasion: later, the count also hangs on how many are left to infect, and on the horizon."
            )
    if last > 1 and row["cases_high"] <= 0:
        notes.append(f"R0 is {figure(last)}, yet there are no {row['counted']}, as there is no infection to spread.")
    if last < 1 and _persists(setting, points, row["until"] if setting.held is None else setting.held):
        notes.append(f"R0 is {figure(last)}, but infection that is established can persist: see `wormfit equilibrium`.")
    return notes


def _persists(setting: Setting, points: Mapping[str, np.ndarray], frozen: float) -> bool:
    if system_of(setting.model, points).no_r0:
        return False
    some = evaluate.subset(points, evaluate.evenly(setting.count, _DRAWS))
    r0 = evaluate.reproduction_numbers(setting.model, some, ["R0"], frozen)["R0"]
    return bool(np.any((r0 < 1) & (persistence.margin(setting.model, some, r0, frozen) > 1)))
