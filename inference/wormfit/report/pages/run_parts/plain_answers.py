"""The questions on the first screen of a run's report, such as "Is it spreading?", with answers in plain sentences.

`answer_questions` chooses the questions that apply, and each `_answer_*` function words one from the stored results.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import interval
from wormfit.dynamics import cautions
from wormfit.interventions.further_rounds.phrases import describe_watched
from wormfit.interventions.plans.choice import SURE
from wormfit.interventions.plans.site_plans import about_importation
from wormfit.interventions.scenarios.results import NOTHING
from wormfit.report.intervals import r0_intervals
from wormfit.report.pages.run_parts import effects, over_time, rounds_answer, run_checks
from wormfit.report.pages.run_parts.phrases import (
    at_site_phrase,
    capitalise_first,
    describe_reduction_test,
    first_sites_note,
    format_efficacy,
    format_goal,
    format_level,
)
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.wording import chance, estimate, figure, listed, span

# The chances from which an answer is stated flatly, and with "probably".
_CERTAIN, _LIKELY = 0.95, 0.75


def answer_questions(results: Results) -> list[tuple[str, str]]:
    """Return each question that applies, with its answer. A run whose numbers must not be used answers none."""
    if results.stage == "prior" or not results.summary["converged"]:
        return []
    problem, summary = results.problem, results.summary
    may_be_absent = len(results.sites_without_positives) == len(problem.design.sites)
    has_r0 = not (problem.space.no_r0 or may_be_absent)
    has_further_rounds = bool(summary.get("further_rounds"))
    needs_estimates = bool(problem.space.no_r0) and "resistance" not in summary and not results.present
    # Each question, the function that answers it, and whether it applies. The most urgent come first.
    asked = [
        ("Does the drug still work?", _answer_resistance, "resistance" in summary),
        ("Is infection there at all?", _answer_absence, bool(results.sites_without_positives)),
        ("Where does it stand now?", _answer_present_level, bool(results.present)),
        ("How many more rounds?", rounds_answer.answer_rounds, has_further_rounds),
        ("How far can this be trusted?", run_checks.summarise_trust, has_further_rounds),
        ("Would it spread untreated?" if problem.is_treated else "Is it spreading?", _answer_spreading, has_r0),
        ("How has transmission changed?", over_time.answer_change, "R0_by_period" in summary and has_r0),
        ("What makes it differ?", _answer_effects, bool(effects.effect_sentences(results))),
        (
            "What would stop it?",
            _answer_stopping,
            (has_r0 and not has_further_rounds) or bool(summary.get("scenarios")),
        ),
        (
            "How many more rounds?",
            rounds_answer.answer_rounds,
            bool(problem.model.events) and not (has_further_rounds or may_be_absent),
        ),
        ("What did the fit find?", _answer_estimates, needs_estimates),
        ("How far can this be trusted?", run_checks.summarise_trust, not has_further_rounds),
    ]
    return [(question, answer(results)) for question, answer, applies in asked if applies]


def _answer_estimates(results: Results) -> str:
    """Give the first few parameters' estimates, for a model that has no R0."""
    estimates = (
        f"{results.in_words(name)} {estimate(stored)}" for name, stored in results.summary["parameters"].items()
    )
    return f"It estimates {listed(estimates, 3)}. This model has no R0."


def _answer_absence(results: Results) -> str:
    """Give the chance that infection is absent at the sites where no host was positive."""
    r0, sites = results.summary["R0"], results.sites_without_positives
    chances = listed(
        (f"{chance(r0[site]['probability_free'])}{at_site_phrase(results, site)}" for site in sites), SITES_SHOWN
    )
    where = "" if len(sites) == len(r0) else f" at {listed(map(results.place, sites), SITES_SHOWN)}"
    return (
        f"No host was positive{where}. "
        f"The chance that infection is absent is {chances}, from {results.problem.study.prior_free:.0%} before the "
        "survey. R0 there holds only if infection is present."
    )


def _answer_present_level(results: Results) -> str:
    """Give each site's present level, its trend, and its chance of being at the goal."""
    sentences = []
    for site, present in list(results.present.items())[:SITES_SHOWN]:
        median, ends = format_level(present)
        subject = capitalise_first(describe_watched(present)) + at_site_phrase(results, site)
        when = f"on average in the year to {present['when']}" if present.get("is_mean") else f"at {present['when']}"
        text = f"{subject} was {median} ({ends}) {when}. {_describe_trend(results, site)}"
        below = present.get("probability_below_goal")
        if below is not None:
            text += f" The chance that it was already {format_goal(present)} or less is {chance(below)}."
        sentences.append(text)
    return " ".join(sentences) + first_sites_note(results, len(sentences))


def _describe_trend(results: Results, site: str) -> str:
    """Say whether a site's level is falling or rising, under further rounds if the run has counted them."""
    present = results.present[site]
    falling, rising, condition = present["probability_falling"], present["probability_rising"], ""
    for row in results.summary.get("further_rounds", ()):
        if row["site"] == site and "probability_falling" in row:
            falling, condition = row["probability_falling"], " under rounds like the last one"
            rising = 1 - falling
    probability, direction = max((falling, "falling"), (rising, "rising"))
    if probability < _LIKELY:
        return "It is steady." if falling + rising < 0.5 else f"The data cannot tell whether it is falling{condition}."
    hedge = "" if probability >= _CERTAIN else "probably "
    return f"It is {hedge}{direction}{condition} (chance {chance(probability)})."


def _answer_effects(results: Results) -> str:
    """Give the first few effects of covariates."""
    sentences = effects.effect_sentences(results)
    more = f" There are {len(sentences) - 4} more under Effects." if len(sentences) > 4 else ""
    return f"{' '.join(sentences[:4])}{more} These are associations, and need not be causes."


def _answer_resistance(results: Results) -> str:
    """Give each site's reduction in egg counts and its verdict on drug resistance, with the rule behind that."""
    tests = results.summary["resistance"]
    falls = listed("{} ({}){}".format(*format_efficacy(results, site), at_site_phrase(results, site)) for site in tests)
    verdicts = listed(
        f"{test['verdict']}{at_site_phrase(results, site)} ({describe_reduction_test(test)})"
        for site, test in tests.items()
    )
    expected, lower = (f"{100 * next(iter(tests.values()))[key]:g}%" for key in ("expected", "lower_threshold"))
    return (
        f"Counts fell by {falls}. The verdict is {verdicts}. "
        "By the WAAVP's guideline, the worms are resistant if that interval ends below the "
        f"expected {expected}, and otherwise susceptible if it starts at {lower} or above. Resistance is low if the "
        "whole interval lies between the two."
    )


def _r0_to_persist(results: Results, index: int) -> Float[np.ndarray, " draws"] | float:
    """Return the R0 that infection needs to persist at the site with this index, by draw if the run stores that."""
    if "R0_to_persist" in results.draws:
        return results.draws["R0_to_persist"][:, index]
    return results.to_persist.get(results.problem.design.sites[index], {"median": 1.0})["median"]


def _r0_is_no_threshold(results: Results) -> bool:
    """Return whether this model's R0 is known to say nothing about whether infection persists."""
    if cautions.swinging_inputs(results.problem.model):
        return True
    return any(value["median"] is None for value in results.summary.get("R0_to_persist", {}).values())


def _answer_spreading(results: Results) -> str:
    """Say whether infection can sustain itself, and give R0."""
    problem, form = results.problem, results.last_form
    if _r0_is_no_threshold(results):
        return "In this model R0 does not say whether infection lasts. Read the warnings below."
    sentence = _describe_r0(results)
    if problem.regime.assumes_persistence and form == "R0":
        return _answer_assumed_endemic(results, sentence)
    sites = problem.design.sites
    chances = [np.mean(results.draws[form][:, index] > _r0_to_persist(results, index)) for index in range(len(sites))]
    if len(chances) > 1:
        sure, unlikely = (
            sum(probability >= _CERTAIN for probability in chances),
            sum(probability <= 1 - _CERTAIN for probability in chances),
        )
        return (
            f"Of {len(sites)} sites, it can keep itself going at {sure} and cannot at {unlikely}, each with a chance "
            f"of {_CERTAIN:.0%} or more. {sentence}"
        )
    leads = (
        (_CERTAIN, "Yes."),
        (_LIKELY, "Probably."),
        (1 - _LIKELY, "The data cannot tell."),
        (1 - _CERTAIN, "Probably not."),
    )
    lead = next((words for least, words in leads if chances[0] >= least), "No.")
    return f"{lead} The chance that it can keep itself going is {chance(float(chances[0]))}. {sentence}"


def _describe_r0(results: Results) -> str:
    """Give R0 at the last observation, by site or as a range over many sites, and say what it means."""
    problem, form = results.problem, results.last_form
    r0 = r0_intervals(results, form)
    sites = sorted(problem.design.sites, key=lambda site: r0[site]["median"])
    if len(sites) > SITES_SHOWN:
        lowest, highest = (
            f"{figure(r0[site]['median'])}{at_site_phrase(results, site)}" for site in (sites[0], sites[-1])
        )
        number = f"from {lowest} to {highest}"
    else:
        number = listed(
            f"{figure(r0[site]['median'])} ({span(r0[site])}){at_site_phrase(results, site)}" for site in sites
        )
    label = results.form_label(form)
    if problem.is_treated and form == "R0_final":
        label += ", without treatment,"
    if problem.model.has_mating:
        unit = "worms that one worm would leave if all were mated"
    else:
        unit = "new infections that one infection causes where none is infected yet"
    return f"{label} is {number}. That is the number of {unit}."


def _answer_assumed_endemic(results: Results, r0_sentence: str) -> str:
    """Say that the fit assumes that infection persists, and name any sites where it may be absent all the same."""
    if results.problem.is_treated:
        lead = (
            "The fit assumes so, as it takes infection to have been at its long-term (endemic) level before treatment."
        )
    else:
        lead = "The fit assumes so, as it takes infection to be at its long-term (endemic) level."
    may_be_free = [
        f"{results.problem.observations.site_label(site)} ({chance(probability)})"
        for site, probability in results.summary.get("probability_free", {}).items()
        if probability >= 0.05 and site not in results.sites_without_positives
    ]
    if not may_be_free:
        return f"{lead} {r0_sentence}"
    return f"{lead} {r0_sentence} There is a chance that it is absent: {listed(may_be_free, 4)}."


def _answer_stopping(results: Results) -> str:
    """Name the best scenario, and say how far R0 must fall for infection to die out."""
    sentences = _describe_best_scenario(results)
    if not (results.problem.space.no_r0 or _r0_is_no_threshold(results)):
        sentences += _describe_needed_cut(results)
    return " ".join(sentences) or "Compare measures of control with `wormfit scenarios`."


def _describe_needed_cut(results: Results) -> Iterator[str]:
    """Yield sentences on the share by which R0 must fall at the hardest site."""
    r0_by_site = results.draws[results.last_form].T
    with np.errstate(divide="ignore"):
        cuts = [
            interval(np.maximum(1 - _r0_to_persist(results, index) / r0, 0.0)) for index, r0 in enumerate(r0_by_site)
        ]
    hardest = max(range(len(cuts)), key=lambda index: (cuts[index]["median"], cuts[index]["high"]))
    cut = cuts[hardest]
    median, low, high = _whole_percent(cut["median"]), _whole_percent(cut["low"]), _whole_percent(cut["high"])
    where = (
        f"{at_site_phrase(results, results.problem.design.sites[hardest])}, the hardest site" if len(cuts) > 1 else ""
    )
    name = results.form_label(results.last_form)
    if cut["high"] == 0:
        yield "If things stay as they are, it dies out in the end."
    elif cut["median"] == 0:
        yield f"{name} may be low enough for it to die out in the end. To be sure, it must fall by {high}{where}."
    else:
        yield f"{name} would have to fall by {median} ({low} to {high}){where}, and stay there."
    if cut["median"] > 0 and any(row["to_interrupt"] for row in results.summary.get("further_rounds", ())):
        yield "Or rounds can take it below the breakpoint, where it is too scarce to keep going."


def _describe_best_scenario(results: Results) -> list[str]:
    """Return sentences that compare the best scenario with doing nothing, or none if there is no other scenario.

    Each scenario is judged at its hardest site, by the firmest outcome that the run has: elimination, then R0 below 1,
    then the goal.
    """
    rows, clock = results.summary.get("scenarios", []), results.problem.clock
    others = [row for row in rows if row["scenario"] != NOTHING and not row.get("counterfactual")]
    if not others:
        return []
    until = clock.end_in_words(max(row["until"] for row in rows))
    if results.problem.study.outlook.goal is not None and "plan" in results.summary:
        return _describe_plan(results, rows[0]["horizon"])
    outcomes = {"probability_eliminated": f"eliminating it by {until}"}
    if results.problem.study.outlook.goal is None and not _r0_is_no_threshold(results):
        outcomes["probability_below_1"] = "bringing R0 below 1"
    outcomes["probability_target"] = f"reaching the goal by {until}"
    key = next((key for key in outcomes if all(row.get(key) is not None for row in rows)), None)
    if key is None:
        return []
    names = {row["scenario"] for row in rows}
    lowest_chance = {name: min(row[key] for row in rows if row["scenario"] == name) for name in names}
    best = max((row["scenario"] for row in others), key=lambda name: lowest_chance[name])
    outcome = outcomes[key] + ("" if len(results.problem.design.sites) == 1 else " at the hardest site")
    if lowest_chance[best] < 0.01:
        return [f"No scenario has a 1% chance of {outcome}. With doing nothing it is {chance(lowest_chance[NOTHING])}."]
    return [
        f"The best scenario is “{best}”. Its chance of {outcome} is {chance(lowest_chance[best])}, against "
        f"{chance(lowest_chance[NOTHING])} for doing nothing."
    ]


def _describe_plan(results: Results, horizon: str) -> list[str]:
    """Name the best scenario at each of the first sites."""
    sentences, sites = [], [site for site in results.summary["plan"] if site["scenario"]]
    for site in sites[:SITES_SHOWN]:
        assert site["probability_target"] is not None  # a site that has a scenario has its chance
        name, where = site["scenario"], at_site_phrase(results, site["site"])
        likely = chance(site["probability_target"])
        if site["can_reach_goal"]:
            text = f"The best scenario{where} is “{name}”. Its chance of reaching the goal by {horizon} is {likely}."
        else:
            text = (
                f"No scenario reaches the goal{where} by {horizon} with a chance of {SURE:.0%}. “{name}” averts the "
                f"most infection, and its chance is {likely}."
            )
        if (least := site.get("least_importation")) is not None:
            text += f" {about_importation(results.problem.model, least)}"
        sentences.append(f"{text} Infection is rising again by then." if site["rebounding"] else text)
    note = first_sites_note(results, len(sentences), by_area=True).strip()
    return [*sentences, note] if note else sentences


def _whole_percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"
