"""The report of a run."""

from calendar import month_name
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from wormfit.bayes.diagnostics import MAX_R_HAT, MIN_ESS
from wormfit.bayes.posterior import interval
from wormfit.interventions.scenarios import DRAWS
from wormfit.report import (
    burden_figures,
    fit_figures,
    history_figure,
    intervention_figures,
    model_view,
    sensitivity_figures,
)
from wormfit.report.canvas import Picture, stamp
from wormfit.report.methods import methods
from wormfit.report.page import Block, Bullets, Code, Page, Section, Table
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.model import Scenario
from wormfit.spec.times import date_of
from wormfit.wording import chance, estimate, figure, joined, listed, span


def verdict(results: Results) -> str:
    if results.stage == "prior":
        return "Prior only: no data were fitted. These numbers are what the priors imply, and are not findings."
    if not results.summary["converged"]:
        return "Not converged: do not use these numbers."
    return "The fit converged" + (", on provisional data." if results.problem.provisional else ".")


def answers(results: Results, most: int) -> list[tuple[str, str, str]]:
    """The headline numbers: a label, a median and its interval."""
    problem, summary, found = results.problem, results.summary, []
    prefix = "Prior " if results.stage == "prior" else ""
    if problem.no_r0:
        shown_first = list(summary["parameters"].items())[: 2 * most]
        return [(prefix + name, figure(x["median"]), f"95% interval {span(x)}") for name, x in shown_first]
    if len(problem.sites) > most:
        medians = {site: summary["R0"][site]["median"] or 0.0 for site in problem.sites}
        ends = {
            "lowest": min(medians, key=lambda site: medians[site]),
            "highest": max(medians, key=lambda site: medians[site]),
        }
        shown = [("R0", site, f"{end} of {len(medians)} sites ({problem.label(site)})") for end, site in ends.items()]
    else:
        shown = [(form, site, results.place(site)) for site in problem.sites for form in results.forms]
    for form, site, place in shown:
        value, detail = summary[form][site], ""
        if form in summary["probability_above_1"] and not (
            (problem.regime.starts_settled and form == "R0") or problem.regime.is_settled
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
        "Sensitivity": _sensitivity,
        "Scenarios": _scenarios,
        "The model": _model,
        "Priors and posteriors": _parameters,
        "Diagnostics": _diagnostics,
        "Methods": methods,
    }
    sections = [
        Section(title, blocks)
        for title, part in parts.items()
        if (blocks := [stamp(b, results.doubt) if isinstance(b, Picture) else b for b in _drawn(part, results)])
    ]
    summary = results.summary
    return Page(
        title=results.problem.study.title,
        sections=sections,
        answers=answers(results, SITES_SHOWN),
        verdict=verdict(results),
        trusted=not results.doubt,
        # Of the findings that every fit has, those about R0 itself belong on the first screen.
        reasons=[text for text in summary["warnings"] if text not in summary["findings"] or text.startswith("R0 ")],
        caveats=summary["caveats"],
    )


def _data(results: Results) -> Iterator[Block]:
    problem = results.problem
    yield from results.summary.get("reading", ())
    if any(problem.rounds) or problem.held:
        yield history_figure.history(results)
    is_share = np.array([measure.is_share for measure in problem.measures])
    if is_share.any():
        yield fit_figures.shares(results, np.flatnonzero(is_share))
    if not is_share.all():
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
    yield Table(
        ["Row", "When", "Observed", "Expected", "95% predictive", "Source and note"],
        rows[:200],
        _cut(rows, "fitted.csv"),
    )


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
    if len(hosts := problem.model.hosts) == 1:
        yield f"The model has one host, {hosts[0]}, so all of R0 is its part."
        return
    yield fit_figures.hosts(results)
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
    yield Bullets([*points, *summary["sensitivity_notes"]])
    for number, site in enumerate(problem.sites[:SITES_SHOWN], 1):
        outputs = results.prcc[results.prcc["site"] == site].groupby("output", sort=False)
        for index, (output, rows) in enumerate(outputs, 1):
            name = {"R0": "prcc", "R0_final": "prcc-final"}.get(output, f"prcc-output-{index}")
            if len(problem.sites) > 1:
                name += f"-site-{number}"
            elasticities = summary["elasticities"].get(output, {}).get(site)
            yield sensitivity_figures.prcc_bars(rows, name, results.place(site), elasticities)
    if len(problem.sites) > SITES_SHOWN:
        yield f"The first {SITES_SHOWN} sites are drawn; prcc.csv has all {len(problem.sites)}."


def _scenarios(results: Results) -> Iterator[Block]:
    if not (rows := results.summary.get("scenarios")):
        return
    model, origin, first = results.problem.model, results.problem.origin, rows[0]

    def when(time: float) -> str:
        return str(date_of(time, origin, model.time_unit)) if origin else f"time {time:g}"

    table = intervention_figures.scenario_table(rows, model)
    caption = (
        f"From {when(first['t'][0])} to {when(first['until'] - (1e-4 * model.year if origin else 0))}: medians and "
        "95% intervals."
    )
    yield Table(
        list(table[0]),
        [list(row.values()) for row in table],
        f"{caption} They use {DRAWS} of the draws, so they differ a little from the figures above.",
    )
    yield intervention_figures.scenario_curves(rows, model, origin)
    assumptions = [
        f"{name}: {listed(_changes(scenario))} from "
        f"{when(next(row['start'] for row in rows if row['scenario'] == name))}. {scenario.meaning}"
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
    found += [f"{x.event} every {x.every:g}" if x.every else f"one {x.event}" for x in scenario.rounds or ()]
    return [*found, "all rounds stop"] if scenario.rounds == () else found


def _model(results: Results) -> Iterator[Block]:
    model = results.problem.model
    yield f"{model.title}. {model.document.get('description', '')} Time is in {model.time_unit}s."
    yield model_view.diagram(model)
    yield Code(model_view.equations(model))
    if sources := model.document.get("sources"):
        yield "Sources:"
        yield Bullets(sources)


def _parameters(results: Results) -> Iterator[Block]:
    problem, rows = results.problem, []
    narrowing = results.summary.get("checks", {}).get("narrowing", {})
    if results.summary["findings"]:
        yield Bullets(results.summary["findings"])
    yield fit_figures.priors(results)
    for key, value in results.summary["parameters"].items():
        name = key.split("[")[0]
        parameter = problem.model.parameters.get(name)
        prior = str(problem.priors[name]) if name in problem.priors else f"solved from {problem.sampled_r0}"
        about = [parameter.meaning, parameter.unit] if parameter else ["", ""]
        narrowed = f"{max(narrowing[key], 0):.0%}" if narrowing.get(key) is not None else ""
        rows.append([key, estimate(value), about[1], narrowed, prior, about[0]])
    headings = ["Parameter", results.stage.capitalize(), "Unit", "Narrowed", "Prior", "Meaning"]
    sampled = ""
    if problem.sampled_r0 and not problem.is_pooled:
        sampled = f" The prior of {problem.sampled_r0} is {problem.r0_prior}."
    yield Table(headings, rows[:200], (_cut(rows, "summary.json") or "Medians and 95% intervals.") + sampled)
    if derived := [
        [name, estimate(x)] for name, x in results.summary.get("derived", {}).items() if x["low"] != x["high"]
    ]:
        yield Table(["Derived", results.stage.capitalize()], derived[:200], _cut(derived, "summary.json"))
    if problem.fixed:
        yield (
            f"Fixed, and so assumed: {listed((f'{name} = {value:.6g}' for name, value in problem.fixed.items()), 200)}."
        )


def _diagnostics(results: Results) -> Iterator[Block]:
    if results.stage == "prior":
        return
    found, solver = results.summary["diagnostics"], results.summary["solver"]
    r_hat = "not available" if found["max_r_hat"] is None else f"{found['max_r_hat']:.3f}"
    rows = [
        ["Largest R-hat", r_hat, f"at most {MAX_R_HAT}"],
        ["Smallest bulk ESS", f"{found['min_ess_bulk']:,.0f}", f"at least {MIN_ESS}"],
        ["Smallest tail ESS", f"{found['min_ess_tail']:,.0f}", f"at least {MIN_ESS}"],
        ["Divergences", str(found["divergences"]), "none"],
        ["Draws that failed to solve", str(solver["failed_draws"]), "none"],
    ]
    if "max_relative_error" in solver:
        rows.append(["Solver's worst error in a row", f"{100 * solver['max_relative_error']:.2g}%", ""])
        rows.append(["Its effect on the log likelihood", figure(solver["max_log_likelihood_error"]), "at most 0.1"])
    yield Table(["Check", "Found", "Needed"], rows, verdict(results))
    if checks := results.summary.get("checks"):
        for stage in ("prior", "posterior"):
            if predictive := checks.get(f"{stage}_predictive"):
                odd = predictive["unexplained_rows"]
                which = f"rows {listed(odd)} are" if len(odd) > 1 else f"row {odd[0]} is" if odd else "no row is"
                yield f"{stage.capitalize()} predictive check: {which} far from what it expects."
    yield fit_figures.chains(results)
