"""The report of a run."""

from calendar import month_name
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from wormfit.bayes.posterior import interval
from wormfit.dynamics import cautions
from wormfit.interventions.scenarios import DRAWS
from wormfit.report import series
from wormfit.report.figures import burden_figures, curve_figures, fit_figures, intervention_figures, sensitivity_figures
from wormfit.report.figures.canvas import Picture, stamp
from wormfit.report.figures.diagram import diagram
from wormfit.report.pages import effects, mathml, model_view, plain, trust
from wormfit.report.pages.methods import methods
from wormfit.report.pages.page import Block, Bullets, Code, Equations, Fold, Page, Section, Table
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.events import round_values
from wormfit.spec.model import Scenario
from wormfit.spec.priors import Prior
from wormfit.spec.rules.outline import outline
from wormfit.wording import chance, estimate, figure, joined, listed, span


def verdict(results: Results) -> str:
    if results.stage == "prior":
        return "Prior only: no data were fitted. These numbers are what the priors imply, and are not findings."
    if not results.summary["converged"]:
        return "Not converged: do not use these numbers."
    text = "The fit converged" + (", on provisional data." if results.problem.provisional else ".")
    return f"{text} But the model misses some of the data: read the warnings first." if _misses(results) else text


def _misses(results: Results) -> bool:
    problems = results.summary.get("checks", {}).get("problems", {})
    return bool(problems.get("fit") or problems.get("held_out"))


def answers(results: Results, most: int) -> list[tuple[str, str, str]]:
    """The headline numbers: a label, a median and its interval."""
    problem, summary, found = results.problem, results.summary, []
    prefix = "Prior " if results.stage == "prior" else ""
    for site, test in list(summary.get("resistance", {}).items())[:most]:
        found.append((joined("Reduction test", results.place(site)), test["verdict"], plain.reduction(test)))
    if problem.no_r0:
        shown_first = list(summary["parameters"].items())[: 2 * most]
        return found + [(prefix + name, figure(x["median"]), f"95% interval {span(x)}") for name, x in shown_first]
    if len(problem.sites) > most:
        medians = {site: summary["R0"][site]["median"] or 0.0 for site in problem.sites}
        ends = {
            "lowest": min(medians, key=lambda site: medians[site]),
            "highest": max(medians, key=lambda site: medians[site]),
        }
        shown = [("R0", site, f"{end} of {len(medians)} sites ({problem.label(site)})") for end, site in ends.items()]
    else:
        shown = [(form, site, results.place(site)) for site in problem.sites for form in results.forms]
    is_of_one_instant = bool(cautions.swinging_inputs(problem.model))
    for form, site, place in shown:
        value, detail = summary[form][site], ""
        if is_of_one_instant:
            detail = "; of one instant, and no threshold"
        elif form in summary["probability_above_1"] and not (
            (problem.regime.starts_settled and form != "R0_final") or problem.regime.is_settled
        ):
            error = summary.get("probability_above_1_error", {}).get(form, {}).get(site)
            detail = f"; chance above 1: {chance(summary['probability_above_1'][form][site], error)}"
        elif form == "R0" and "probability_free" in value:
            detail = f" if infection is present; chance that it is free: {_free(value)}"
        label = joined(prefix + results.form_label(form), place)
        found.append((label, figure(value["median"]), f"95% interval {span(value)}{detail}"))
    further = {"R0 needed to persist": results.to_persist, "R0 under the rounds": summary.get("R0_controlled", {})}
    for label, sites in further.items():
        for site, value in list(sites.items())[:most]:
            found.append(
                (joined(prefix + label, results.place(site)), figure(value["median"]), f"95% interval {span(value)}")
            )
    if held := summary.get("held_out"):
        detail = f"of {held['rows']}; log score {figure(held['log_score'])}"
        found.append(("Held-out rows within their 95% intervals", str(held["covered"]), detail))
    if new := summary.get("R0_new_site"):
        found.append(("R0, a new site", figure(new["median"]), f"95% interval {span(new)}"))
    return found


def _free(r0: Mapping[str, Any]) -> str:
    return chance(r0["probability_free"], r0.get("probability_free_error")) if "probability_free" in r0 else ""


def _drawn(part: Callable[[Results], Iterable[Block]], results: Results) -> Iterator[Block]:
    """A run that stopped early has no draws from the prior, and what needs them is left out."""
    try:
        yield from part(results)
    except KeyError:
        if "prior" in results.tree.children:
            raise
        yield "The rest of this section needs draws from the prior, which this run lacks."


def run_page(results: Results) -> Page:
    parts = {
        "Data and fit": _data,
        "R0": _r0,
        "Effects": effects.section,
        "Further rounds": _further_rounds,
        "Scenarios": _scenarios,
        "Checks": _checks,
        "Sensitivity": _sensitivity,
        "The model": _model,
        "Parameters": _parameters,
        "Methods, for a paper": methods,
    }
    sections = [
        Section(title, blocks)
        for title, part in parts.items()
        if (blocks := [stamp(b, results.doubt) if isinstance(b, Picture) else b for b in _drawn(part, results)])
    ]
    summary, questions = results.summary, plain.questions(results)
    warnings = [text for text in summary["warnings"] if text not in summary["findings"]]
    has_density = not results.problem.no_r0 and "prior" in results.tree.children
    return Page(
        title=results.problem.study.title,
        sections=sections,
        answers=answers(results, SITES_SHOWN),
        verdict=verdict(results),
        trusted=not (results.doubt or _misses(results)),
        reasons=[] if questions else warnings,
        warnings=warnings if questions else [],
        caveats=summary["caveats"],
        questions=questions,
        headline=stamp(fit_figures.r0_density(results), results.doubt) if has_density else None,
    )


def _data(results: Results) -> Iterator[Block]:
    problem = results.problem
    yield from results.summary.get("reading", ())
    for picture in (*(curve_figures.over_time(results, x) for x in (True, False)), curve_figures.by_age(results)):
        if picture:
            yield picture
    is_share = np.array([measure.is_share for measure in problem.measures])
    by_row: list[Block] = (
        [stamp(fit_figures.shares(results, np.flatnonzero(is_share)), results.doubt)] if is_share.any() else []
    )
    drawn = (*series.over_time(problem, True)[: series.PANELS], *series.by_age(problem)[: series.PANELS])
    if sum(is_share[rows].sum() for rows in drawn) < is_share.sum():
        yield by_row.pop()
    if not is_share.all() and not series.over_time(problem, shares=False):
        yield fit_figures.counts(results, np.flatnonzero(~is_share))
    if spread := burden_figures.distributions(results):
        yield spread
    if "breakpoint" in results.summary:
        yield burden_figures.breakpoint(results)
    if season := results.summary.get("season"):
        yield fit_figures.season(results)
        if published := season.get("published"):
            percent = {end: 100 * value for end, value in season["share"].items()}
            yield (
                f"A check that is not in the fit's data: {published['source']} has cases peak in "
                f"{month_name[published['peak']]}, with {published['share']:.1%} in "
                f"{listed(month_name[month] for month in published['months'])}. The fit peaks in "
                f"{month_name[season['peak']]}, and puts {estimate(percent)} percent in those months."
            )
    rows: list[list[str]] = []
    for row, (expected, low, high) in zip(
        problem.whole.rows, results.fitted[["expected", "low", "high"]].to_numpy(float), strict=False
    ):
        when = f"time {row.time:g}" if row.time is not None else f"{row.start} to {row.end}" if row.start else ""
        ends = (f"{end:,.0f}" if row.kind.is_whole else figure(end) for end in (low, high))
        rows.append(
            [
                joined(f"{len(rows) + 1}. {row.label}", "held out" if len(rows) >= len(problem.rows) else ""),
                when,
                row.kind.in_words(row),
                figure(expected),
                " to ".join(ends),
                "; ".join(filter(None, [row.source, row.note])),
            ]
        )
    headings = ["Row", "When", "Observed", "Expected", "Range for a survey", "Source and note"]
    yield Fold("The rows, one by one", [*by_row, Table(headings, rows[:200], _cut(rows, "fitted.csv"))])


def _cut(rows: list[list[str]], file: str) -> str:
    return f"The first 200 of {len(rows):,} rows; {file} has them all." if len(rows) > 200 else ""


def _r0(results: Results) -> Iterator[Block]:
    problem, summary = results.problem, results.summary
    if problem.no_r0:
        yield f"This model has no R0. {problem.no_r0}"
        return
    yield (
        "R0 is the number of hosts that one infected host goes on to infect, through the whole life cycle, "
        "where none is "
        "infected yet. Papers often give a root of this number, which cannot be compared with it directly."
    )
    if problem.model.has_mating:
        yield (
            "Here it counts the worms that one worm leaves, were every worm mated and none crowded. A lone worm cannot "
            "breed, so infection needs more than R0 = 1 to persist."
        )
    if "R0_averaged" in results.forms:
        yield (
            "This model is seasonal. R0 is the true threshold (Wang and Zhao 2008); the R0 of the yearly mean "
            "rates is not."
        )
    yield fit_figures.r0(results)
    rows = [
        [
            problem.label(site),
            *(estimate(summary[form][site]) for form in results.forms),
            estimate(interval(results.prior["R0"][:, index])),
        ]
        for index, site in enumerate(problem.sites)
    ]
    headings = ["Site", *map(results.form_label, results.forms), "Prior of R0"]
    if summary.get("probability_free"):
        floor = "R0_to_persist" if problem.model.has_mating else "1"
        headings = [headings[0], f"R0, if above {floor}", *headings[2:], f"Chance that R0 ≤ {floor}"]
        rows = [[*row, _free(summary["R0"][site])] for row, site in zip(rows, problem.sites, strict=True)]
    if results.to_persist:
        headings.append("R0_to_persist")
        rows = [[*row, estimate(results.to_persist[site])] for row, site in zip(rows, problem.sites, strict=True)]
    yield Table(headings, rows[:200], _cut(rows, "summary.json") or "Medians and 95% intervals.")
    if "R0_by_level" in results.draws:
        yield fit_figures.parts(results, "level")
        rows = [
            [problem.label(x), level, estimate(part)]
            for x in problem.sites
            for level, part in summary["by_level"][x].items()
        ]
        caption = "Each level's part: its R0 with the other levels as dead ends. The parts need not add up to R0."
        yield Table(["Site", "Level", "Its own R0"], rows[:200], f"{caption} {_cut(rows, 'summary.json')}")
    if len(hosts := problem.model.hosts) == 1:
        yield f"The model has one host, {hosts[0]}, so all of R0 is its part."
        return
    yield fit_figures.parts(results, "host")
    rows = [
        [problem.label(site), *(estimate(summary["by_host"][site][host]) for host in hosts)] for site in problem.sites
    ]
    yield Table(["Site", *hosts], rows[:200], "Each host's part: its R0 with the other hosts as dead ends.")


def _sensitivity(results: Results) -> Iterator[Block]:
    problem, summary = results.problem, results.summary
    if results.prcc.empty:
        return
    subject = "the output" if problem.no_r0 else "R0"
    points = [
        f"The posterior design asks what moves {subject}, over the range that each parameter alone still has. It mixes "
        "the parameters' draws independently. Those ranges are mostly the priors', so a wider prior ranks higher; most "
        f"of the combinations do not fit the data; and their spread of {subject} is not the posterior.",
        "The joint design takes the draws as they are, and asks what explains the uncertainty that remains. Fitted "
        "parameters are correlated, so its signs need not be those of cause and effect.",
    ]
    if problem.no_r0:
        points.append("With no R0, the outputs are what was observed, as it stands at the last observation.")
    else:
        points.append("An elasticity is the percentage change in R0 for 1% more of a parameter, with the others held.")
    yield (
        f"Which parameters matter most to {subject}? The longer a bar, the more closely the two move together. Its "
        "length is the partial rank correlation coefficient (PRCC), which runs from −1 to 1."
    )
    yield from summary["sensitivity_notes"]
    yield Fold("What the panels mean", [Bullets(points)])
    meanings = {name: results.meaning(name) for name in problem.varied if results.meaning(name)}
    for number, site in enumerate(problem.sites[:SITES_SHOWN], 1):
        outputs = results.prcc[results.prcc["site"] == site].groupby("output", sort=False)
        for index, (output, rows) in enumerate(outputs, 1):
            name = {"R0": "prcc", "R0_final": "prcc-final"}.get(output, f"prcc-output-{index}")
            if len(problem.sites) > 1:
                name += f"-site-{number}"
            elasticities = summary["elasticities"].get(output, {}).get(site)
            yield sensitivity_figures.prcc_bars(rows, name, results.place(site), elasticities, meanings)
    if len(problem.sites) > SITES_SHOWN:
        yield f"The first {SITES_SHOWN} sites are drawn; prcc.csv has all {len(problem.sites)}."


def _further_rounds(results: Results) -> Iterator[Block]:
    if not (rows := results.summary.get("further_rounds")):
        return
    yield intervention_figures.further_rounds(rows, plain.goal_in_words(rows[0]))
    yield Bullets(plain.rounds_in_full(results))
    yield from cautions.of_attendance(results.problem.model)
    yield "`wormfit rounds` takes another goal, interval or coverage, uses more of the draws, and covers every site."


def _scenarios(results: Results) -> Iterator[Block]:
    if not (rows := results.summary.get("scenarios")):
        return
    model, clock, first = results.problem.model, results.problem.clock, rows[0]

    def when(times: Iterable[float]) -> str:
        """Sites whose last observations differ have times of their own."""
        found = sorted(set(times))
        ends = clock.in_words(found[0]), clock.in_words(found[-1])
        return ends[0] if len(found) == 1 else f"each site's own time (between {ends[0]} and {ends[1]})"

    table, last_day = intervention_figures.scenario_table(rows, model), 1e-4 * model.year if clock.origin else 0
    caption = (
        f"From {when(row['t'][0] for row in rows)} to {when(row['until'] - last_day for row in rows)}: medians and "
        "95% intervals."
    )
    yield Table(
        list(table[0]),
        [list(row.values()) for row in table],
        f"{caption} They use {DRAWS} of the draws, so they differ a little from the figures above.",
    )
    yield intervention_figures.scenario_curves(rows, model, clock)
    if "best_buy" in first:
        yield intervention_figures.best_buys(rows)
    assumptions = [
        f"{name}: {listed(_changes(scenario))} from "
        f"{when(row['start'] for row in rows if row['scenario'] == name)}. {scenario.meaning}"
        for name, scenario in results.problem.study.scenarios.items()
    ]
    assumptions.append(
        "Each change takes full effect at once and lasts. All else stays as fitted, including any control already in "
        "force: that is what doing nothing means. The caveats at the top apply here too."
    )
    if "probability_eliminated" in first:
        assumptions.append(
            f"Elimination means no infection left in any population by the end, in at least {DRAWS} stochastic runs "
            "from the fitted state; ± gives a chance's Monte Carlo error, in points. It assumes one well-mixed "
            "population, no reintroduction, and no host that the model lacks."
        )
    yield "Assumptions:"
    yield Bullets(assumptions)


def _changes(scenario: Scenario) -> list[str]:
    found = [f"{key} becomes {model_view.written(node)}" for key, node in scenario.changes.items()]
    for each in scenario.rounds or ():
        found.append(f"{each.event} every {each.every:g}" if each.every else f"one {each.event}")
        found[-1] += f" ({own})" if (own := round_values.described([each])) else ""
    if stop := scenario.stop:
        found.append(f"rounds end once a survey finds at most {stop.positive} of {stop.examined}")
    return [*found, "all rounds stop"] if scenario.rounds == () else found


def _model(results: Results) -> Iterator[Block]:
    model = results.problem.model
    yield f"{model.title}. {model.document.get('description', '')} Time is in {model.time_unit}s."
    yield diagram(model)
    yield Equations(mathml.equations(written := outline(model)))
    yield Code(model_view.definitions(written))
    if sources := model.document.get("sources"):
        yield "Sources:"
        yield Bullets(sources)


def _parameters(results: Results) -> Iterator[Block]:
    problem, rows = results.problem, []
    narrowing = results.summary.get("checks", {}).get("narrowing", {})
    yield (
        "A prior is the range that a value was thought to have before the data. The posterior is its range after them."
    )
    yield fit_figures.priors(results)
    for key, value in sorted(results.summary["parameters"].items(), key=lambda pair: pair[0] not in problem.priors):
        name = max(
            (x for x in (*problem.varied, *problem.own_priors, *problem.priors) if key == x or key.startswith(f"{x}[")),
            key=len,
        )
        prior = "from its formula" if name in problem.own_priors else f"solved from {problem.sampled_r0}"
        prior = _prior_in_words(problem.priors[name]) if name in problem.priors else prior
        narrowed = f"{max(narrowing[key], 0):.0%}" if narrowing.get(key) is not None else ""
        rows.append([_labelled(results, name, key), estimate(value), results.unit(name), narrowed, prior])
    headings = ["Parameter", results.stage.capitalize(), "Unit", "Narrowed by the data", "Prior"]
    sampled = ""
    if problem.sampled_r0 in problem.priors:
        sampled = f" The prior of {problem.sampled_r0} is {problem.r0_prior}."
    yield Table(headings, rows[:200], (_cut(rows, "summary.json") or "Medians and 95% intervals.") + sampled)
    if derived := [
        [name, estimate(x)] for name, x in results.summary.get("derived", {}).items() if x["low"] != x["high"]
    ]:
        yield Table(["Derived", results.stage.capitalize()], derived[:200], _cut(derived, "summary.json"))
    if known := problem.given_names:
        rows = [[site, *(f"{problem.known[x][at]:.6g}" for x in known)] for at, site in enumerate(problem.sites)]
        yield Table(
            ["Site", *known], rows[:200], f"Given for each site. {_cut(rows, 'inputs/site-values.csv')}".strip()
        )
    if fixed := [[_labelled(results, x, x), f"{value:.6g}", results.unit(x)] for x, value in problem.fixed.items()]:
        yield Table(
            ["Parameter", "Value", "Unit"],
            fixed[:200],
            f"Fixed, and so assumed. {_cut(fixed, 'inputs/model.toml')}".strip(),
        )


def _prior_in_words(prior: Prior) -> str:
    low, high = prior.quantile(np.array([0.025, 0.975]))
    return f"{figure(low)} to {figure(high)}: {prior}"


def _labelled(results: Results, name: str, key: str) -> str:
    return f"{meaning} ({key})" if (meaning := results.meaning(name)) else key


def _checks(results: Results) -> Iterator[Block]:
    if results.stage == "posterior":
        yield from trust.checks(results)
        yield Fold("The chains", [stamp(fit_figures.chains(results), results.doubt)])
