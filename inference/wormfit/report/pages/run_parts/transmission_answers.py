"""The answers on a run's first screen that are about R0, and about what would stop transmission."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import interval
from wormfit.dynamics import cautions
from wormfit.interventions.plans.choice import is_sure
from wormfit.interventions.scenarios.results import NOTHING
from wormfit.report import plan_tables
from wormfit.report.intervals import r0_intervals
from wormfit.report.pages.run_parts import level_answers, phrases
from wormfit.report.pages.run_parts.phrases import CERTAIN, at_site_phrase
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.wording import chance, day_in_words, figure, listed, span

_FREEDOM_TO_MENTION = 0.05  # the least chance of being free of infection that the answers mention


def has_threshold(results: Results) -> bool:
    """Return whether the model has an R0 that says whether infection persists."""
    if results.problem.space.no_r0 or cautions.swinging_inputs(results.problem.model):
        return False
    return all(value["median"] is not None for value in results.summary.get("R0_to_persist", {}).values())


def _r0_to_persist(results: Results, index: int) -> Float[np.ndarray, " draws"] | float:
    """Return the R0 that infection needs to persist at the site with this index, by draw if the run stores that."""
    if "R0_to_persist" in results.draws:
        return results.draws["R0_to_persist"][:, index]
    return results.to_persist.get(results.problem.design.sites[index], {"median": 1.0})["median"]


def describe_mating_threshold(results: Results) -> str:
    """Say which R0 an infection needs to persist, given that its worms must mate."""
    medians = sorted(x["median"] for x in results.to_persist.values() if x["median"] is not None)
    if not medians:
        return "Some worms find no mate, so this infection needs an R0 of more than 1 to persist."
    needed = " to ".join(dict.fromkeys(figure(x) for x in (medians[0], medians[-1])))
    return f"Some worms find no mate, so this infection persists only if R0 is above about {needed}, rather than 1."


def answer_strength(results: Results) -> str:
    """Give R0, say what it means, and say whether infection can sustain itself unless the fit assumes that."""
    problem, form = results.problem, results.last_form
    if not has_threshold(results):
        return "In this model, R0 does not say whether infection persists. The warnings below say why."
    lead = "R0 is now" if form == "R0_final" else "Before treatment, R0 was" if problem.is_treated else "R0 is"
    lead = "Leaving treatment aside, R0 is now" if form == "R0_final" and problem.is_treated else lead
    if any(probability >= _FREEDOM_TO_MENTION for probability in results.summary.get("probability_free", {}).values()):
        lead = f"If infection is present, {lead if lead.startswith('R0') else lead[0].lower() + lead[1:]}"
    sentences = [f"{lead} {_r0_by_site(results, form)}."]
    if problem.model.has_mating:
        sentences.append(
            "R0 is the number of adult offspring that one worm would produce if every worm found a mate. "
            + describe_mating_threshold(results)
        )
    else:
        sentences.append(
            "R0 is the number of hosts that one infected host would infect if all the others were uninfected. "
            "Infection can sustain itself only if R0 is above 1."
        )
    if problem.regime.assumes_persistence and form == "R0":
        return " ".join(filter(None, [*sentences, _describe_doubtful_presence(results)]))
    chances = [np.mean(r0 <= _r0_to_persist(results, index)) for index, r0 in enumerate(results.draws[form].T)]
    if len(chances) > 1:
        ending, lasting = sum(x >= CERTAIN for x in chances), sum(x <= 1 - CERTAIN for x in chances)
        sentences.append(f"It very likely can at {lasting} of the {len(chances)} sites, and cannot at {ending}.")
    else:
        needed = "too low for infection to persist" if problem.model.has_mating else "below 1"
        sentences.append(f"The chance that R0 is now {needed} is {chance(float(chances[0]))}.")
        if 1 - CERTAIN < chances[0] < CERTAIN and "is falling" in level_answers.overall_trend(results):
            sentences.append(f"That leaves a {chance(1 - float(chances[0]))} chance that infection will stop falling.")
        if _is_elimination_slow(results, float(chances[0])):
            sentences.append(f"Even if R0 is {needed}, elimination would take many years at the present pace.")
    if form == "R0_final" and len(chances) == 1 and "R0_by_period" not in results.summary:
        first = figure(results.summary["R0"][problem.design.sites[0]]["median"])
        sentences[0] += f" It was about {first} {phrases.when_phrase(problem.clock.in_words(0.0))}."
    return " ".join(sentences)


def _is_elimination_slow(results: Results, chance_of_fading: float) -> bool:
    """Return whether infection is likely to be fading, and yet to outlast a horizon of over five years."""
    return chance_of_fading > 0.5 and any(
        row["scenario"] == NOTHING
        and row.get("probability_eliminated") is not None
        and row["probability_eliminated"] < chance_of_fading / 2
        and row["until"] - row["start"] > 5 * results.problem.model.year
        for row in results.summary.get("scenarios", ())
    )


def _r0_by_site(results: Results, form: str) -> str:
    """Give R0 at each site, or its range over many sites."""
    r0 = r0_intervals(results, form)
    sites = sorted(results.problem.design.sites, key=lambda site: r0[site]["median"])
    if len(sites) > SITES_SHOWN:
        lowest, highest = (f"{figure(r0[x]['median'])}{at_site_phrase(results, x)}" for x in (sites[0], sites[-1]))
        return f"from {lowest} to {highest}"
    if len(sites) == 1:
        return f"{figure(r0[sites[0]]['median'])} (95% interval {span(r0[sites[0]])})"
    return listed(f"{figure(r0[x]['median'])}{at_site_phrase(results, x)} (95% interval {span(r0[x])})" for x in sites)


def _describe_doubtful_presence(results: Results) -> str:
    """Name any sites that had positives, and may be free of infection all the same."""
    chances = [
        f"{chance(probability)}{at_site_phrase(results, site)}"
        for site, probability in results.summary.get("probability_free", {}).items()
        if probability >= _FREEDOM_TO_MENTION and site not in results.sites_without_positives
    ]
    if not chances:
        return ""
    return f"The chance that all the positives were false, and infection is absent, is {listed(chances, 4)}."


def describe_needed_cut(results: Results, is_brief: bool = False) -> str:
    """Say how far transmission must fall for infection to die out, and name any sites that probably have none."""
    free = [site for site, probability in results.summary.get("probability_free", {}).items() if probability > 0.5]
    sentences = []
    if infected := [site for site in results.problem.design.sites if site not in free]:
        sentences.append(_describe_cuts(results, infected, is_brief))
    if free:
        places = listed(filter(None, map(results.place, free)), SITES_SHOWN)
        sentences.append(f"Infection is probably absent{f' at {places}' if places else ''}.")
    return " ".join(sentences)


def _describe_cuts(results: Results, sites: list[str], is_brief: bool) -> str:
    """Give the share by which transmission must fall at each of these sites, or at the hardest of many."""
    all_sites = results.problem.design.sites
    with np.errstate(divide="ignore"):
        cuts = {
            all_sites[index]: interval(np.maximum(1 - _r0_to_persist(results, index) / r0, 0.0))
            for index, r0 in enumerate(results.draws[results.last_form].T)
        }
    order = sorted(sites, key=lambda site: (-cuts[site]["median"], -cuts[site]["high"]))
    hardest = cuts[order[0]]
    aim = "end local transmission" if results.problem.study.has_imports else "end the infection"
    if hardest["high"] == 0:
        return f"Transmission is already low enough to {aim}, if nothing changes."
    if hardest["median"] == 0:
        return (
            f"Transmission may already be low enough to {aim} eventually. It would have to fall by a further "
            f"{_whole_percent(hardest['high'])} for us to be confident of that."
        )
    amounts = []
    for site in [site for site in order if cuts[site]["median"]][: SITES_SHOWN if len(sites) <= SITES_SHOWN else 1]:
        median, low, high = map(_whole_percent, (cuts[site]["median"], cuts[site]["low"], cuts[site]["high"]))
        place = at_site_phrase(results, site) if len(all_sites) > 1 else ""
        amounts.append(f"about {median}{place}" if is_brief else f"{median}{place} (95% interval {low} to {high})")
    ending = ", the hardest site" if len(sites) > SITES_SHOWN else ""
    if is_brief:
        return f"To {aim}, transmission would have to be cut permanently by {listed(amounts)}{ending}."
    return f"The cut in R0 that is needed is {listed(amounts)}{ending}. This study does not assess how to achieve it."


def _whole_percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"


class ScenarioChoice(NamedTuple):
    """The scenarios of a study that has no goal of its own. The best is the one that does best at its worst site."""

    aim: str  # completes "the chance of"
    chances: dict[str, dict[str, float]]  # by scenario, including doing nothing, and then by site
    best: str


def best_scenario(results: Results) -> ScenarioChoice | None:
    """Compare the scenarios by the firmest outcome that the run has: elimination, R0 below 1, or the default goal."""
    rows = [row for row in results.summary.get("scenarios", []) if not row.get("counterfactual")]
    if not (names := [row["scenario"] for row in rows if row["scenario"] != NOTHING]):
        return None
    until = day_in_words(results.problem.clock.end_in_words(max(row["until"] for row in rows)))
    aims = {"probability_eliminated": f"eliminating the infection by {until}"}
    if results.problem.study.outlook.goal is None and has_threshold(results):
        aims["probability_below_1"] = "bringing R0 below 1"
    goal = phrases.goal_of_scenarios(results) if results.problem.study.outlook.goal is not None else None
    aims["probability_target"] = f"bringing {goal}" if goal else f"cutting infection by 90% by {until}"
    key = next((key for key in aims if all(row.get(key) is not None for row in rows)), None)
    if key is None:
        return None
    by_site = {name: {row["site"]: row[key] for row in rows if row["scenario"] == name} for name in (NOTHING, *names)}
    best = max(names, key=lambda name: min(by_site[name].values()))
    return ScenarioChoice(aims[key], by_site, best)


def _chances_by_site(results: Results, chances: dict[str, float]) -> str:
    """Give one scenario's chance at each site, or its range over many sites."""
    if len({chance(probability) for probability in chances.values()}) == 1:
        return chance(min(chances.values())) + (" at every site" if len(chances) > 1 else "")
    order = sorted(chances, key=chances.__getitem__, reverse=True)
    described = [f"{chance(chances[site])}{at_site_phrase(results, site)}" for site in order]
    return listed(described) if len(described) <= SITES_SHOWN else f"from {described[-1]} to {described[0]}"


def describe_choice(results: Results, choice: ScenarioChoice) -> str:
    """Compare the best scenario with doing nothing."""
    as_now, best = (_chances_by_site(results, choice.chances[name]) for name in (NOTHING, choice.best))
    if is_sure(min(choice.chances[NOTHING].values())):
        return f"Even if nothing changes, the chance of {choice.aim} is {as_now}."
    if all(probability < 0.01 for chances in choice.chances.values() for probability in chances.values()):
        return f"None of the options that were compared has a 1% chance of {choice.aim}."
    option = f"the best option, “{choice.best}”" if len(choice.chances) > 2 else f"the option “{choice.best}”"
    return f"With {option}, the chance of {choice.aim} is {best}. If nothing changes, it is {as_now}."


def answer_options(results: Results) -> list[str]:
    """Return a sentence on the plan at each of the first sites, or else one that defines and judges each scenario."""
    summary = results.summary
    if phrases.has_plan(results):
        sites = [plan_tables.describe_site(site, len(summary["plan"]) > 1) for site in summary["plan"][:SITES_SHOWN]]
        return list(filter(None, [*sites, phrases.first_sites_note(results, len(sites), by_area=True).strip()]))
    if not (choice := best_scenario(results)):
        return []
    rows = {row["scenario"]: row for row in reversed(summary["scenarios"])}
    return [
        f"“{name}”: {rows[name].get('action') or rows[name]['meaning']} The chance of {choice.aim} is then "
        f"{_chances_by_site(results, chances)}."
        for name, chances in choice.chances.items()
        if name != NOTHING
    ]


def answer_hosts(results: Results) -> str:
    """Say what R0 would be with each kind of host alone, at the site where it is highest."""
    summary = results.summary
    site = max(summary["by_host"], key=lambda name: summary["R0"][name]["median"])
    parts = summary["by_host"][site]
    first, *others = sorted(parts, key=lambda host: -parts[host]["median"])
    place = at_site_phrase(results, site) if len(summary["by_host"]) > 1 else ""
    alone = listed(f"{parts[host]['median']:.2g} if {host} were the only hosts" for host in (first, *others))
    is_sole = all(parts[host]["median"] < parts[first]["median"] / 10 for host in others)
    share = "nearly all transmission" if is_sole else "the largest part of transmission"
    return f"Under the model's assumptions, {first} account for {share}. R0{place} would be {alone}."
