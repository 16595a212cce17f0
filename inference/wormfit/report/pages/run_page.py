"""The report of a run."""

from calendar import month_name
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from wormfit.bayes.posterior import interval
from wormfit.findings.finding import Severity, texts
from wormfit.report import series
from wormfit.report.figures import (
    burden_figures,
    curve_figures,
    fit_figures,
    parameter_figures,
    r0_figures,
    sensitivity_figures,
)
from wormfit.report.figures.canvas import Picture, stamp
from wormfit.report.figures.diagram import draw_life_cycle
from wormfit.report.pages import effects, headline, interventions, mathml, model_view, parameters, plain, trust
from wormfit.report.pages.methods import methods
from wormfit.report.pages.page import Block, Bullets, Code, Equations, Fold, Page, Section, Table
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.serialise import csv_text
from wormfit.spec.rules.outline import outline
from wormfit.wording import estimate, figure, joined, listed

_TALLEST = 4.0  # inches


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
        "Further rounds": interventions.further,
        "Scenarios": interventions.scenarios,
        "Checks": _checks,
        "Sensitivity": _sensitivity,
        "The model": _model,
        "Parameters": parameters.section,
        "Methods, for a paper": methods,
    }
    sections = [
        Section(title, blocks)
        for title, part in parts.items()
        if (blocks := [stamp(b, results.doubt) if isinstance(b, Picture) else b for b in _drawn(part, results)])
    ]
    summary, questions = results.summary, plain.questions(results)
    warnings = [*texts(results.findings, Severity.UNTRUSTED), *texts(results.findings, Severity.WARNING)]
    has_density = not results.problem.no_r0 and "prior" in results.tree.children
    picture = stamp(r0_figures.draw_r0_density(results), results.doubt) if has_density else None
    if results.present or "resistance" in summary or len(results.unseen) == len(results.problem.sites):
        if picture:  # R0 is not the first answer
            next(section.blocks for section in sections if section.title == "R0").insert(1, picture)
        picture = _of_the_data(sections)
    tables = {
        "parameters": parameters.table(results),
        "r0": _r0_table(results),
        "scenarios": interventions.scenario_table(results),
    }
    return Page(
        title=results.problem.study.title,
        sections=sections,
        answers=headline.answers(results, SITES_SHOWN),
        verdict=headline.verdict(results),
        strength=headline.strength(results),
        next_step=headline.next_step(results),
        mark=results.doubt,
        reasons=[] if questions else warnings,
        warnings=warnings if questions else [],
        caveats=[*summary["caveats"], *texts(results.findings, Severity.NOTE)],
        questions=questions,
        headline=picture,
        tables={name: table for name, table in tables.items() if table},
        files={"parameters.csv": csv_text(parameters.frame(results))},
    )


def _of_the_data(sections: list[Section]) -> Picture | None:
    """The first figure of the fit, taken from its section, if it is small enough for the first screen."""
    first = next((block for block in sections[0].blocks if isinstance(block, Picture)), None)
    if first is None or first.figure.get_figheight() > _TALLEST:
        return None
    sections[0].blocks.remove(first)
    return first


def _data(results: Results) -> Iterator[Block]:
    problem = results.problem
    yield from results.summary.get("reading", ())
    for picture in (
        *(curve_figures.draw_over_time(results, x) for x in (True, False)),
        curve_figures.draw_by_age(results),
    ):
        if picture:
            yield picture
    is_share = np.array([measure.is_share for measure in problem.measures])
    by_row: list[Block] = (
        [stamp(fit_figures.draw_shares(results, np.flatnonzero(is_share)), results.doubt)] if is_share.any() else []
    )
    drawn = (*series.time_series(problem, True)[: series.PANELS], *series.age_series(problem)[: series.PANELS])
    if sum(is_share[rows].sum() for rows in drawn) < is_share.sum():
        yield by_row.pop()
    if not is_share.all() and not series.time_series(problem, shares=False):
        yield fit_figures.draw_counts(results, np.flatnonzero(~is_share))
    if spread := burden_figures.draw_distributions(results):
        yield spread
    if "breakpoint" in results.summary:
        yield burden_figures.draw_breakpoint(results)
    if season := results.summary.get("season"):
        yield fit_figures.draw_season(results)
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
                row.kind.describe_row(row),
                figure(expected),
                " to ".join(ends),
                "; ".join(filter(None, [row.source, row.note])),
            ]
        )
    headings = ["Row", "When", "Observed", "Expected", "Range for a survey", "Source and note"]
    yield Fold("The rows, one by one", [*by_row, Table(headings, rows, "", "fitted.csv")])
    yield from interventions.rounds_given(results)


def _r0_table(results: Results) -> Table | None:
    problem, summary = results.problem, results.summary
    if problem.no_r0:
        return None
    rows = [
        [
            problem.label(site),
            *(estimate(summary[form][site]) for form in results.forms),
            estimate(interval(results.prior["R0"][:, index])) if "prior" in results.tree.children else "",
        ]
        for index, site in enumerate(problem.sites)
    ]
    headings = ["Site", *map(results.form_label, results.forms), "Prior of R0"]
    if summary.get("probability_free"):
        floor = "R0_to_persist" if problem.model.has_mating else "1"
        headings = [headings[0], f"R0, if above {floor}", *headings[2:], f"Chance that R0 ≤ {floor}"]
        rows = [
            [*row, headline.chance_free(summary["R0"][site])] for row, site in zip(rows, problem.sites, strict=True)
        ]
    if results.to_persist:
        headings.append("R0_to_persist")
        rows = [[*row, estimate(results.to_persist[site])] for row, site in zip(rows, problem.sites, strict=True)]
    return Table(headings, rows, "Medians and 95% intervals.", "summary.json")


def _r0(results: Results) -> Iterator[Block]:
    problem, summary = results.problem, results.summary
    if problem.no_r0:
        yield from [f"This model has no R0. {problem.no_r0}"] if problem.model.flows else []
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
    yield r0_figures.draw_r0_intervals(results)
    yield from filter(None, [_r0_table(results)])
    if "R0_by_level" in results.draws:
        yield r0_figures.draw_r0_parts(results, "level")
        rows = [
            [problem.label(x), level, estimate(part)]
            for x in problem.sites
            for level, part in summary["by_level"][x].items()
        ]
        caption = "Each level's part: its R0 with the other levels as dead ends. The parts need not add up to R0."
        yield Table(["Site", "Level", "Its own R0"], rows, caption, "summary.json")
    if len(hosts := problem.model.hosts) == 1:
        yield f"The model has one host, {hosts[0]}, so all of R0 is its part."
        return
    yield r0_figures.draw_r0_parts(results, "host")
    rows = [
        [problem.label(site), *(estimate(summary["by_host"][site][host]) for host in hosts)] for site in problem.sites
    ]
    yield Table(["Site", *hosts], rows, "Each host's part: its R0 with the other hosts as dead ends.", "summary.json")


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
            yield sensitivity_figures.draw_prcc_bars(rows, name, results.place(site), elasticities, meanings)
    if len(problem.sites) > SITES_SHOWN:
        yield f"The first {SITES_SHOWN} sites are drawn; prcc.csv has all {len(problem.sites)}."


def _model(results: Results) -> Iterator[Block]:
    model = results.problem.model
    yield f"{model.title}. {model.document.get('description', '')} Time is in {model.time_unit}s."
    yield draw_life_cycle(model)
    yield Equations(mathml.equations(written := outline(model)))
    yield Code(model_view.definitions(written))
    if sources := model.document.get("sources"):
        yield "Sources:"
        yield Bullets(sources)


def _checks(results: Results) -> Iterator[Block]:
    if results.stage == "posterior":
        yield from trust.checks(results)
        yield Fold("The chains", [stamp(parameter_figures.draw_chains(results), results.doubt)])
