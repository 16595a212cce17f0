"""The questions on the first screen of a run's report, which follow its main answer.

`answer_questions` chooses those that apply. Every answer is worded from the stored results.
"""

from collections.abc import Callable

from wormfit.report.pages.areas import describe_unsurveyed
from wormfit.report.pages.page import Question
from wormfit.report.pages.run_parts import (
    effects,
    level_answers,
    over_time,
    phrases,
    rounds_answer,
    run_checks,
    sensitivity,
    transmission_answers,
)
from wormfit.report.results import Results
from wormfit.wording import estimate, figure, listed

_MOST_EFFECTS = 4


def answer_questions(results: Results) -> list[Question]:
    """Return each question that applies, with its answer. A run whose numbers must not be used answers none."""
    if not results.is_usable:
        return []
    problem, summary = results.problem, results.summary
    may_be_absent = len(results.sites_without_positives) == len(problem.design.sites)
    has_r0 = not (problem.space.no_r0 or may_be_absent)
    has_rounds, has_scenarios = bool(summary.get("further_rounds")), bool(summary.get("scenarios"))
    needs_cut = has_r0 and transmission_answers.has_threshold(results) and not (has_rounds or has_scenarios)
    needs_estimates = bool(problem.space.no_r0) and "resistance" not in summary and not results.present
    # Each question, the function that answers it, and whether it applies. The most urgent come first.
    asked: list[tuple[str, Callable[[Results], str | list[str]], bool]] = [
        ("How well did the drug work?", _answer_efficacy, "resistance" in summary),
        ("Is infection there at all?", level_answers.answer_absence, bool(results.sites_without_positives)),
        ("How much infection is there?", level_answers.answer_present_level, bool(results.present)),
        ("Which areas were not surveyed?", lambda _: describe_unsurveyed(summary["areas"]), "areas" in summary),
        ("How many more rounds?", rounds_answer.answer_rounds, has_rounds),
        ("What if treatment stopped now?", rounds_answer.answer_stopping_now, has_rounds and has_r0),
        ("What are the options?", transmission_answers.answer_options, has_scenarios),
        ("How strong is transmission?", transmission_answers.answer_strength, has_r0),
        ("How has transmission changed?", over_time.answer_change, "R0_by_period" in summary and has_r0),
        ("What makes it differ?", _answer_effects, bool(effects.effect_sentences(results))),
        ("How large a cut is needed?", transmission_answers.describe_needed_cut, needs_cut),
        ("Which hosts matter?", transmission_answers.answer_hosts, has_r0 and len(problem.model.hosts) > 1),
        ("Which parameters matter most?", sensitivity.conclusion, has_r0 and not results.present),
        ("What did the fit find?", _answer_estimates, needs_estimates),
        ("How reliable is this?", run_checks.summarise_trust, True),
    ]
    answers = ((question, answer(results)) for question, answer, applies in asked if applies)
    return [Question(question, [text] if isinstance(text, str) else text) for question, text in answers if text]


def _answer_estimates(results: Results) -> str:
    """Give the first few parameters' estimates, for a model that has no R0."""
    estimates = (f"{results.plain_name(name)} at {estimate(x)}" for name, x in results.summary["parameters"].items())
    return f"The fit estimates {listed(estimates, 3)}, with 95% intervals in brackets. This model has no R0."


def _answer_effects(results: Results) -> str:
    """Give the first few effects of covariates."""
    sentences = effects.effect_sentences(results)
    shown, others = sentences[:_MOST_EFFECTS], sentences[_MOST_EFFECTS:]
    more = f" There are {len(others)} more under Effects." if others else ""
    return f"{' '.join(shown)}{more} These are associations, and need not be causes."


def _answer_efficacy(results: Results) -> list[str]:
    """Give each site's reduction in egg counts, and compare it with that of a drug that works."""
    tests, paragraphs = results.summary["resistance"], []
    for site, test in tests.items():
        median, low, high = (f"{100 * test[end]:.1f}%" for end in ("median", "low", "high"))
        expected, lower = (f"{100 * test[key]:g}%" for key in ("expected", "lower_threshold"))
        comparison = {
            "resistant": "Even the top of the interval falls short of that.",
            "low resistance": f"The whole interval falls short of that, but is above {lower}.",
            "susceptible": f"The interval reaches that, and is wholly above {lower}.",
            "inconclusive": "The interval is too wide to tell whether this one does: count more animals or more eggs.",
        }[test["verdict"]]
        if too_few := test.get("too_few"):
            comparison = f"The test was too small for a verdict: {too_few}."
        paragraphs.append(
            f"Treatment reduced egg counts{phrases.at_site_phrase(results, site)} by {median} ({test['level']:.0%} "
            f"interval {low} to {high}).{_observed_means(results, site)} A drug that works is "
            f"expected to reduce counts by {expected}. {comparison}"
        )
    return paragraphs


def _observed_means(results: Results, site: str) -> str:
    """Return a sentence, preceded by a space, on a site's two mean counts in the survey's units, or else ""."""
    rows = [row for row in results.problem.observations.rows if row.site == site and row.kind.is_of_one_host]
    if len(rows) != 2:
        return ""
    high, low = sorted((row.observed * (row.multiplier or 1.0) for row in rows), reverse=True)
    if results.summary["resistance"][site]["low"] <= 0:  # then it is not clear which is the treated sample
        return ""
    return f" The mean count fell from {figure(high)} to {figure(low)}."
