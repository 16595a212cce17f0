"""A run's answers in plain sentences, for its first screen."""

from typing import Any

import numpy as np

from wormfit.bayes.model.draws import at_site
from wormfit.bayes.posterior import interval
from wormfit.dynamics import cautions
from wormfit.interventions import further_rounds
from wormfit.interventions.programme.choice import SURE
from wormfit.interventions.scenarios import NOTHING
from wormfit.report.pages import effects, trust
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.expressions import algebra
from wormfit.wording import chance, estimate, every, figure, listed, percent, span

_SURE, _LIKELY = 0.95, 0.75


def questions(results: Results) -> list[tuple[str, str]]:
    """There are none for a run whose numbers are not to be used."""
    if results.stage == "prior" or not results.summary["converged"]:
        return []
    problem, summary = results.problem, results.summary
    may_be_absent = len(results.unseen) == len(problem.sites)
    has_r0 = not (problem.no_r0 or may_be_absent)
    has_counted = bool(summary.get("further_rounds"))
    # Each with whether it applies, in the order of their urgency.
    asked = [
        ("Does the drug still work?", _resistance, "resistance" in summary),
        ("Is infection there at all?", _absence, bool(results.unseen)),
        ("Where does it stand now?", _present, bool(results.present)),
        ("How many more rounds?", _rounds, has_counted),
        ("How far can this be trusted?", trust.in_short, has_counted),
        ("Would it spread untreated?" if problem.is_treated else "Is it spreading?", _spreading, has_r0),
        ("What makes it differ?", _differing, bool(effects.in_words(results))),
        ("What would stop it?", _stopping, (has_r0 and not has_counted) or bool(summary.get("scenarios"))),
        ("How many more rounds?", _rounds, bool(problem.model.events) and not (has_counted or may_be_absent)),
        (
            "What did the fit find?",
            _found,
            bool(problem.no_r0) and "resistance" not in summary and not results.present,
        ),
        ("How far can this be trusted?", trust.in_short, not has_counted),
    ]
    return [(question, answer(results)) for question, answer, applies in asked if applies]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def level(found: dict[str, Any]) -> tuple[str, str]:
    """The median and the interval, of a share or of any other measure."""
    in_words = percent if found["is_share"] else figure
    median, low, high = ("not available" if found[x] is None else in_words(found[x]) for x in ("median", "low", "high"))
    return median, f"{low} to {high}"


def _found(results: Results) -> str:
    estimates = (f"{results.in_words(name)} {estimate(x)}" for name, x in results.summary["parameters"].items())
    return f"It estimates {listed(estimates, 3)}. This model has no R0."


def _absence(results: Results) -> str:
    r0, sites = results.summary["R0"], results.unseen
    chances = listed((f"{chance(r0[site]['probability_free'])}{at(results, site)}" for site in sites), SITES_SHOWN)
    where = "" if len(sites) == len(r0) else f" at {listed(map(results.place, sites), SITES_SHOWN)}"
    return (
        f"No host was positive{where}. "
        f"The chance that infection is absent is {chances}, from {results.problem.study.prior_free:.0%} before the "
        "survey. R0 there holds only if infection is present."
    )


def _of_first_sites(results: Results, count: int) -> str:
    total = len(results.problem.sites)
    more = f" These are the first {count} of {total:,} sites; `wormfit rounds` and `wormfit scenarios` take them all."
    return more if count == SITES_SHOWN < total else ""


def _present(results: Results) -> str:
    further, sentences = {row["site"]: row for row in results.summary.get("further_rounds", ())}, []
    for site, now in list(results.present.items())[:SITES_SHOWN]:
        falling, rising, how = now["probability_falling"], now["probability_rising"], ""
        if "probability_falling" in further.get(site, ()):
            falling, how = further[site]["probability_falling"], " under rounds like the last one"
            rising = 1 - falling
        surest, way = max((falling, "falling"), (rising, "rising"))
        trend = f"It is {'' if surest >= _SURE else 'probably '}{way}{how} (chance {chance(surest)})."
        if surest < _LIKELY:
            trend = "It is steady." if falling + rising < 0.5 else f"The data cannot tell whether it is falling{how}."
        median, ends = level(now)
        subject = capitalised(further_rounds.subject(now)) + at(results, site)
        when = f"on average in the year to {now['when']}" if now.get("is_mean") else f"at {now['when']}"
        sentences.append(f"{subject} was {median} ({ends}) {when}. {trend}")
        if now.get("probability_below_goal") is not None:
            below = chance(now["probability_below_goal"])
            sentences[-1] += f" The chance that it was already {goal_in_words(now)} or less is {below}."
    return " ".join(sentences) + _of_first_sites(results, len(sentences))


def _differing(results: Results) -> str:
    sentences = effects.in_words(results)
    more = f" There are {len(sentences) - 4} more under Effects." if len(sentences) > 4 else ""
    return f"{' '.join(sentences[:4])}{more} These are associations, and need not be causes."


def at(results: Results, site: str) -> str:
    return f" at {results.place(site)}" if results.place(site) else ""


def reduction(test: dict[str, Any]) -> str:
    median, low, high = (f"{100 * test[end]:.1f}%" for end in ("median", "low", "high"))
    parts = test.get("too_few"), f"efficacy {median}", f"{test['level']:.0%} interval {low} to {high}"
    return "; ".join(filter(None, parts))


def fall(results: Results, site: str) -> tuple[str, str]:
    """A reduction test's efficacy, with its 95% interval."""
    problem = results.problem
    assert problem.model.resistance
    values = problem.model.values | at_site(problem, results.draws, problem.sites.index(site))
    found = interval(np.atleast_1d(algebra.evaluate(problem.model.resistance.efficacy, values)))
    median, low, high = (f"{x:.1%}" if x > 0.98 else f"{x:.0%}" for x in found.values())
    return median, f"{low} to {high}"


def _resistance(results: Results) -> str:
    tests = results.summary["resistance"]
    falls = listed("{} ({}){}".format(*fall(results, site), at(results, site)) for site in tests)
    verdicts = listed(f"{x['verdict']}{at(results, site)} ({reduction(x)})" for site, x in tests.items())
    expected, lower = (f"{100 * next(iter(tests.values()))[key]:g}%" for key in ("expected", "lower_threshold"))
    return (
        f"Counts fell by {falls}. The verdict is {verdicts}. "
        "By the WAAVP's guideline, the worms are resistant if that interval ends below the "
        f"expected {expected}, and otherwise susceptible if it starts at {lower} or above. Resistance is low if the "
        "whole interval lies between the two."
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
    if _is_unknown(results):
        return "In this model R0 does not say whether infection lasts. Read the warnings below."
    values, sites = summary[form], sorted(problem.sites, key=lambda site: summary[form][site]["median"])
    if len(sites) > SITES_SHOWN:
        ends = (f"{figure(values[site]['median'])}{at(results, site)}" for site in (sites[0], sites[-1]))
        number = "from {} to {}".format(*ends)
    else:
        number = listed(f"{figure(values[site]['median'])} ({span(values[site])}){at(results, site)}" for site in sites)
    when = results.form_label(form) + (", without treatment," if problem.is_treated and form == "R0_final" else "")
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
            if p >= 0.05 and x not in results.unseen
        ]
        lead = (
            "The fit assumes so, as it takes infection to have been at its long-term (endemic) level before treatment."
            if problem.is_treated
            else "The fit assumes so, as it takes infection to be at its long-term (endemic) level."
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
        (_SURE, "Yes."),
        (_LIKELY, "Probably."),
        (1 - _LIKELY, "The data cannot tell."),
        (1 - _SURE, "Probably not."),
    )
    lead = next((words for least, words in scale if chances[0] >= least), "No.")
    return f"{lead} The chance that it can keep itself going is {chance(float(chances[0]))}. {sentence}"


def _stopping(results: Results) -> str:
    problem, parts = results.problem, _best_scenario(results)
    if not (problem.no_r0 or _is_unknown(results)):
        r0 = results.draws[results.last_form]
        with np.errstate(divide="ignore"):
            cuts = [interval(np.maximum(1 - _needed(results, n) / x, 0.0)) for n, x in enumerate(r0.T)]
        worst = max(range(len(cuts)), key=lambda n: (cuts[n]["median"], cuts[n]["high"]))
        median, low, high = (_percent(cuts[worst][end]) for end in ("median", "low", "high"))
        where = f"{at(results, problem.sites[worst])}, the hardest site" if len(cuts) > 1 else ""
        name = results.form_label(results.last_form)
        if cuts[worst]["high"] == 0:
            parts.append("If things stay as they are, it dies out in the end.")
        elif cuts[worst]["median"] == 0:
            parts.append(
                f"{name} may be low enough for it to die out in the end. To be sure, it must fall by {high}{where}."
            )
        else:
            parts.append(f"{name} would have to fall by {median} ({low} to {high}){where}, and stay there.")
        if cuts[worst]["median"] > 0 and any(row["to_interrupt"] for row in results.summary.get("further_rounds", ())):
            parts.append("Or rounds can take it below the breakpoint, where it is too scarce to keep going.")
    return " ".join(parts) or "Compare measures of control with `wormfit scenarios`."


def _best_scenario(results: Results) -> list[str]:
    """Beside doing nothing. Each is judged at its hardest site, by the firmest outcome that the run has."""
    rows, clock = results.summary.get("scenarios", []), results.problem.clock
    if not rows or not (others := [x for x in rows if x["scenario"] != NOTHING and not x.get("counterfactual")]):
        return []
    until = clock.end_in_words(max(row["until"] for row in rows))
    if results.problem.study.outlook.goal is not None and "plan" in results.summary:
        return _plan_in_words(results, rows[0]["horizon"])
    outcomes = {"probability_eliminated": f"eliminating it by {until}"}
    if results.problem.study.outlook.goal is None and not _is_unknown(results):
        outcomes["probability_below_1"] = "bringing R0 below 1"
    outcomes["probability_target"] = f"reaching the goal by {until}"
    if not (key := next((key for key in outcomes if all(row.get(key) is not None for row in rows)), None)):
        return []
    least = {name: min(row[key] for row in rows if row["scenario"] == name) for name in {x["scenario"] for x in rows}}
    best = max((row["scenario"] for row in others), key=lambda name: least[name])
    outcome = outcomes[key] + ("" if len(results.problem.sites) == 1 else " at the hardest site")
    if least[best] < 0.01:
        return [f"No scenario has a 1% chance of {outcome}. With doing nothing it is {chance(least[NOTHING])}."]
    return [
        f"The best scenario is “{best}”. Its chance of {outcome} is {chance(least[best])}, against "
        f"{chance(least[NOTHING])} for doing nothing."
    ]


def _plan_in_words(results: Results, horizon: str) -> list[str]:
    """Name the best scenario at each of the first sites."""
    sentences, sites = [], [site for site in results.summary["plan"] if site["scenario"]]
    for site in sites[:SITES_SHOWN]:
        name, where, likely = site["scenario"], at(results, site["site"]), chance(site["probability_target"])
        if site["can_reach_goal"]:
            text = f"The best scenario{where} is “{name}”. Its chance of reaching the goal by {horizon} is {likely}."
        else:
            text = (
                f"No scenario reaches the goal{where} by {horizon} with a chance of {SURE:.0%}. “{name}” averts the "
                f"most infection, and its chance is {likely}."
            )
        sentences.append(f"{text} Infection is rising again by then." if site["rebounding"] else text)
    return [*sentences, *filter(None, [_of_first_sites(results, len(sentences)).strip()])]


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
    if not (rows := results.summary.get("further_rounds")):
        reason = "This run has not counted them" if results.problem.is_treated else "No rounds were given"
        return (
            f"{reason}. For yearly rounds and a goal of 1%, ask `wormfit rounds FOLDER --every {model.year:g} --goal "
            "0.01`."
        )
    counts = listed(f"{_count(row)}{at(results, row['site'])}" for row in rows)
    intervals = {every(row["every"], model.time_unit) for row in rows}
    pace = intervals.pop() if len(intervals) == 1 else "at each site's usual interval"
    lasts = {row["like"]["when"] for row in rows if row.get("like")}
    which = f" ({lasts.pop()})" if len(lasts) == 1 else ""
    text = (
        f"{counts[0].upper()}{counts[1:]}, to bring {further_rounds.subject(rows[0])} to "
        f"{goal_in_words(rows[0])} or less, with rounds like the last one{which} {pace}."
    ) + _of_first_sites(results, len(rows))
    if unaided := [f"{_count(row, 'to_interrupt')}{at(results, row['site'])}" for row in rows if row["to_interrupt"]]:
        text += f" Rounds needed before it would die out unaided: {listed(unaided)}."
    elif not (results.problem.no_r0 or np.median(results.draws[results.last_form], axis=0).max() < 1):
        text += " It can come back when the rounds stop."
    if missed := [f"{further_rounds.if_missed(row)}{at(results, row['site'])}" for row in rows if row.get("if_missed")]:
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
        text = f"Further rounds{at(results, row['site'])}: {row['event']} {every(row['every'], model.time_unit)}"
        text += f", like that of {row['like']['when']}" if row.get("like") else ""
        found.append(
            " ".join(
                [f"{text}, with {values}." if values else f"{text}.", *(x[0].upper() + x[1:] for x in row["notes"])]
            )
        )
    return found
