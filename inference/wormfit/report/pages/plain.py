"""A run's answers in plain sentences, for its first screen."""

from typing import Any

import numpy as np

from wormfit.bayes.posterior import interval
from wormfit.dynamics import cautions
from wormfit.interventions import further_rounds
from wormfit.interventions.scenarios import NOTHING
from wormfit.report.pages import effects, trust
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.wording import chance, figure, listed, span

_SURE, _LIKELY = 0.95, 0.75


def questions(results: Results) -> list[tuple[str, str]]:
    """There are none for a run whose numbers are not to be used."""
    if results.stage == "prior" or not results.summary["converged"]:
        return []
    return [
        *([("Does the drug still work?", _resistance(results))] if "resistance" in results.summary else []),
        ("Is it spreading?", _spreading(results)),
        *([("What makes it differ?", _differing(results))] if effects.in_words(results) else []),
        ("What would stop it?", _stopping(results)),
        ("How many more rounds?", _rounds(results)),
        ("How far can this be trusted?", trust.in_short(results)),
    ]


def _differing(results: Results) -> str:
    sentences = effects.in_words(results)
    more = f" There are {len(sentences) - 4} more under Effects." if len(sentences) > 4 else ""
    return f"{' '.join(sentences[:4])}{more} These are associations, and need not be causes."


def _at(results: Results, site: str) -> str:
    return f" at {results.place(site)}" if results.place(site) else ""


def reduction(test: dict[str, Any]) -> str:
    median, low, high = (f"{100 * test[end]:.1f}%" for end in ("median", "low", "high"))
    return f"efficacy {median}; {test['level']:.0%} interval {low} to {high}"


def _resistance(results: Results) -> str:
    tests = results.summary["resistance"]
    verdicts = listed(f"{x['verdict']}{_at(results, site)} ({reduction(x)})" for site, x in tests.items())
    expected, lower = (f"{100 * next(iter(tests.values()))[key]:g}%" for key in ("expected", "lower_threshold"))
    return (
        f"The verdict is {verdicts}. By the WAAVP's guideline, the worms are resistant if the interval ends below the "
        f"expected {expected}, and otherwise susceptible if it starts at {lower} or above."
    )


def _needed(results: Results, index: int) -> Any:
    """The R0 that infection needs to persist: by draw where the run stores that."""
    if "R0_to_persist" in results.draws:
        return results.draws["R0_to_persist"][:, index]
    return results.to_persist.get(results.problem.sites[index], {"median": 1.0})["median"]


def _is_unknown(results: Results) -> bool:
    """Whether R0 was found to say nothing of persistence."""
    if cautions.swinging_inputs(results.problem.model):
        return True
    return any(value["median"] is None for value in results.summary.get("R0_to_persist", {}).values())


def _spreading(results: Results) -> str:
    problem, summary, form = results.problem, results.summary, results.last_form
    if problem.no_r0:
        return "This model has no R0, the number that would say. Its fitted curve and parameters are below."
    if _is_unknown(results):
        return "In this model R0 does not say whether infection lasts. Read the warnings below."
    values, sites = summary[form], sorted(problem.sites, key=lambda site: summary[form][site]["median"])
    if len(sites) > SITES_SHOWN:
        ends = (f"{figure(values[site]['median'])}{_at(results, site)}" for site in (sites[0], sites[-1]))
        number = "from {} to {}".format(*ends)
    else:
        number = listed(
            f"{figure(values[site]['median'])} ({span(values[site])}){_at(results, site)}" for site in sites
        )
    when = "Without the rounds, R0" if problem.is_treated else "R0"
    when += " after the dated changes" if form == "R0_final" else ""
    unit = (
        "worms that one worm would leave if all were mated"
        if problem.model.has_mating
        else "new infections that one infection causes where none is infected yet"
    )
    sentence = f"{when} is {number}. That is the number of {unit}."
    if problem.regime.starts_settled and form == "R0":
        free = [
            f"{results.problem.label(x)} ({chance(p)})"
            for x, p in summary.get("probability_free", {}).items()
            if p >= 0.05
        ]
        lead = (
            "The fit assumes that it had settled before treatment."
            if problem.is_treated
            else "The fit assumes so, as it takes infection to have settled."
        )
        return f"{lead} {sentence}" + (f" There is a chance that it is absent: {listed(free, 4)}." if free else "")
    chances = [np.mean(results.draws[form][:, n] > _needed(results, n)) for n in range(len(sites))]
    if len(chances) > 1:
        sure, unlikely = sum(x >= _SURE for x in chances), sum(x <= 1 - _SURE for x in chances)
        return (
            f"Of {len(sites)} sites, it can keep itself going at {sure} and cannot at {unlikely}, each with a chance "
            f"of {_SURE:.0%} or more. {sentence}"
        )
    scale = (
        (_SURE, "It can."),
        (_LIKELY, "It probably can."),
        (1 - _LIKELY, "The data cannot tell."),
        (1 - _SURE, "Probably not."),
    )
    lead = next((words for least, words in scale if chances[0] >= least), "No.")
    return f"{lead} The chance that it can keep itself going is {chance(float(chances[0]))}. {sentence}"


def _stopping(results: Results) -> str:
    problem, parts = results.problem, []
    if not (problem.no_r0 or _is_unknown(results)):
        r0 = results.draws[results.last_form]
        with np.errstate(divide="ignore"):
            cuts = [interval(np.maximum(1 - _needed(results, n) / x, 0.0)) for n, x in enumerate(r0.T)]
        worst = max(range(len(cuts)), key=lambda n: (cuts[n]["median"], cuts[n]["high"]))
        median, low, high = (_percent(cuts[worst][end]) for end in ("median", "low", "high"))
        where = f"{_at(results, problem.sites[worst])}, the hardest site" if len(cuts) > 1 else ""
        if cuts[worst]["high"] == 0:
            parts.append("Nothing more: if things stay as they are, it dies out.")
        elif cuts[worst]["median"] == 0:
            parts.append(f"Probably nothing more, though R0 may have to fall by up to {high}{where}.")
        else:
            parts.append(f"R0 would have to fall by {median} ({low} to {high}){where}, and stay there.")
        if cuts[worst]["median"] > 0 and any(row["to_interrupt"] for row in results.summary.get("further_rounds", ())):
            parts.append("Or rounds can take it below the breakpoint, where it is too scarce to keep going.")
    least: dict[str, float] = {}
    for row in () if _is_unknown(results) else results.summary.get("scenarios", ()):
        if row["scenario"] != NOTHING and row.get("probability_below_1") is not None:
            least[row["scenario"]] = min(least.get(row["scenario"], 1.0), row["probability_below_1"])
    if least and least[best := max(least, key=lambda name: least[name])] >= 0.01:
        everywhere = "" if len(problem.sites) == 1 else " at its hardest site"
        parts.append(
            f"Of the scenarios, “{best}” is as likely as any to bring R0 below 1{everywhere}: {chance(least[best])}."
        )
    elif least:
        parts.append("None of the scenarios brings R0 below 1.")
    elif problem.no_r0 or _is_unknown(results):
        parts.append("Compare measures of control with `wormfit scenarios`.")
    return " ".join(parts)


def _percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"


def goal_in_words(row: dict[str, Any]) -> str:
    return f"{100 * row['goal']:g}%" if row["is_share"] else f"{row['goal']:g}"


def _count(row: dict[str, Any], key: str = "to_goal") -> str:
    most = len(row["probability"]) - 1
    ends = (row[key][end] for end in ("median", "low", "high"))
    median, low, high = (f"over {most}" if x is None else str(x) for x in ends)
    text = "none" if median == "0" else f"{median} more"
    return text if low == high else f"{text} (95% interval {low} to {high})"


def _rounds(results: Results) -> str:
    model = results.problem.model
    if not model.events:
        return "This model has no treatment. Give it an event, and `wormfit rounds` will say."
    if not (rows := results.summary.get("further_rounds")):
        reason = "This run has not counted them" if results.problem.is_treated else "No rounds were given"
        return (
            f"{reason}. For yearly rounds and a goal of 1%, ask `wormfit rounds FOLDER --every {model.year:g} --goal "
            "0.01`."
        )
    counts = listed(f"{_count(row)}{_at(results, row['site'])}" for row in rows)
    intervals = {f"{row['every']:g} {model.time_unit}s" for row in rows}
    pace = f"every {intervals.pop()}" if len(intervals) == 1 else "at each site's usual interval"
    lasts = {row["like"]["when"] for row in rows if row.get("like")}
    which = f" ({lasts.pop()})" if len(lasts) == 1 else ""
    text = (
        f"{counts[0].upper()}{counts[1:]}, to bring {further_rounds.subject(rows[0])} to "
        f"{goal_in_words(rows[0])} or less, with rounds like the last one{which} {pace}."
    )
    if unaided := [f"{_count(row, 'to_interrupt')}{_at(results, row['site'])}" for row in rows if row["to_interrupt"]]:
        text += f" Rounds needed before it would die out unaided: {listed(unaided)}."
    elif not (results.problem.no_r0 or np.median(results.draws[results.last_form], axis=0).max() < 1):
        text += " It can come back when the rounds stop."
    if missed := [
        f"{further_rounds.if_missed(row)}{_at(results, row['site'])}" for row in rows if row.get("if_missed")
    ]:
        return f"{text} That takes rounds to reach hosts at random. From now on, {'; '.join(missed)}."
    return text if model.attendance.names else f"{text} More are needed if the same individuals are always missed."


def rounds_in_full(results: Results) -> list[str]:
    """What each site's count assumes."""
    model, found = results.problem.model, []
    for row in results.summary["further_rounds"]:
        values = "; ".join(
            listed(f"{results.in_words(name)} at {value:g}" for name, value in part["set"].items())
            + further_rounds.aimed(part)
            for part in row.get("parts", [row])
        )
        text = f"Further rounds{_at(results, row['site'])}: {row['event']} every {row['every']:g} {model.time_unit}s"
        text += f", like that of {row['like']['when']}" if row.get("like") else ""
        found.append(
            " ".join(
                [f"{text}, with {values}." if values else f"{text}.", *(x[0].upper() + x[1:] for x in row["notes"])]
            )
        )
    return found
