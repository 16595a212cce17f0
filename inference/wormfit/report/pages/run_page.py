"""The report of a run: its first screen, and the order of its sections.

A section is a function that takes the run's stored `Results` and yields blocks. A section with no blocks is left out.
"""

from calendar import month_name
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import numpy as np
import pandas as pd

from wormfit import progress
from wormfit.bayes.intervals import interval
from wormfit.findings import about_assumptions, about_models
from wormfit.findings.finding import Severity, texts
from wormfit.report import series
from wormfit.report.figures import (
    burden_figures,
    curve_figures,
    fit_figures,
    parameter_figures,
    r0_figures,
)
from wormfit.report.figures.canvas import FORMATS, Picture, stamp
from wormfit.report.figures.diagram import draw_life_cycle
from wormfit.report.handover.columns import Units
from wormfit.report.intervals import r0_intervals
from wormfit.report.pages import mathml, model_text
from wormfit.report.pages.areas import area_blocks
from wormfit.report.pages.backtest_page import forecast_blocks
from wormfit.report.pages.page import Block, Bullets, Code, Equations, Fold, Page, Section, TableBlock
from wormfit.report.pages.run_parts import (
    effects,
    headline,
    interventions,
    over_time,
    parameters,
    plain_answers,
    run_checks,
    sensitivity,
)
from wormfit.report.pages.run_parts.main_answer import main_answer
from wormfit.report.pages.run_parts.methods import methods_section
from wormfit.report.pages.run_parts.published import published_blocks
from wormfit.report.pages.run_parts.transmission_answers import describe_mating_threshold
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.serialise import csv_text
from wormfit.spec.rules.outline import outline
from wormfit.wording import comma_list, estimate, figure, listed

_R0_TITLE = "R0"
# Caveats that the answers already give.
_IN_THE_ANSWERS = (
    about_models.fitted_mating_threshold,
    about_models.r0_omits_mating,
    about_assumptions.random_attendance,
)
_ENDS: tuple[Literal["median"], Literal["low"], Literal["high"]] = "median", "low", "high"
_TALLEST_HEADLINE = 4.0  # inches: a taller figure does not fit on the first screen


def _section_blocks(write_section: Callable[[Results], Iterable[Block]], results: Results) -> Iterator[Block]:
    """Yield a section's blocks. If the run stopped before drawing from the prior, end at the first that needs that."""
    try:
        yield from write_section(results)
    except KeyError:
        if "prior" in results.tree.children:
            raise
        yield "The rest of this section needs draws from the prior, which this run lacks."


@progress.stage("Drawing the report")
def build_run_page(results: Results, all_formats: bool = False) -> Page:
    """Assemble a run's report from what the run stores, without solving the model.

    The page writes its figures as SVG, and with `all_formats` as PNG and PDF too.
    """
    writers = {
        "Data and fit": _data_section,
        "Areas": _areas_section,
        "Held-out rows": _held_out_section,
        _R0_TITLE: _r0_section,
        "Change over time": over_time.over_time_section,
        "Effects": effects.effects_section,
        "Further rounds": interventions.further_rounds_section,
        "Scenarios": interventions.scenarios_section,
        "Checks": _checks_section,
        "Sensitivity": sensitivity.sensitivity_section,
        "The model": _model_section,
        "Parameters": parameters.parameters_section,
        "Methods, for a paper": methods_section,
        "Appendix": _appendix,
    }
    sections = []
    for title, write_section in writers.items():
        blocks = [
            stamp(block, results.doubt) if isinstance(block, Picture) else block
            for block in _section_blocks(write_section, results)
        ]
        if blocks:
            sections.append(Section(title, blocks))
    questions = plain_answers.answer_questions(results)
    warnings = [*texts(results.findings, Severity.UNTRUSTED), *texts(results.findings, Severity.WARNING)]
    picture = _choose_headline_figure(results, sections)
    tables = {
        "parameters": parameters.parameters_table(results),
        "r0": _r0_table(results),
        "r0-by-period": over_time.r0_by_period_table(results),
        "scenarios": interventions.scenarios_table(results),
    }
    frame = parameters.parameters_frame(results)
    return Page(
        title=results.problem.study.title,
        sections=sections,
        answers=() if questions else headline.headline_numbers(results, SITES_SHOWN),
        verdict=main_answer(results) if questions else headline.run_verdict(results),
        strength=headline.verdict_strength(results),
        next_step=headline.suggest_next_step(results),
        mark=results.doubt,
        reasons=headline.reasons_for_care(results) if questions else warnings,
        warnings=warnings if questions else [],
        caveats=texts((x for x in results.findings if not (questions and x.is_a(*_IN_THE_ANSWERS))), Severity.CAVEAT),
        questions=questions,
        headline=picture,
        tables={name: table for name, table in tables.items() if table},
        files={"parameters.csv": csv_text(frame)},
        sheets={**_r0_sheet(results), "parameters": frame, **results.tables},
        units=Units.of_study(results.problem.study),
        figure_formats=FORMATS if all_formats else ("svg",),
    )


def _choose_headline_figure(results: Results, sections: list[Section]) -> Picture | None:
    """Return the first screen's figure, moving figures into or out of `sections` so that each appears once.

    The figure is R0's density, unless the first answer is about resistance, absence or the present level.
    """
    density = None
    if not results.problem.space.no_r0 and "prior" in results.tree.children:
        density = stamp(r0_figures.draw_r0_density(results), results.doubt)
    may_be_absent = len(results.sites_without_positives) == len(results.problem.design.sites)
    if not (results.present or "resistance" in results.summary or may_be_absent):
        return density
    if density:
        r0_section = next(section for section in sections if section.title == _R0_TITLE)
        r0_section.blocks.insert(1, density)
    return _take_first_fit_figure(sections)


def _take_first_fit_figure(sections: list[Section]) -> Picture | None:
    """Remove and return the first figure of the data and fit, or return None if it is too tall for the first screen."""
    first = next((block for block in sections[0].blocks if isinstance(block, Picture)), None)
    if first is None or first.figure.get_figheight() > _TALLEST_HEADLINE:
        return None
    sections[0].blocks.remove(first)
    return first


def _data_section(results: Results) -> Iterator[Block]:
    """Yield the figures of the fit, and tables of the rows and the rounds."""
    problem = results.problem
    curves = [
        curve_figures.draw_over_time(results, shares=True),
        curve_figures.draw_over_time(results, shares=False),
        curve_figures.draw_by_age(results),
    ]
    yield from (picture for picture in curves if picture)

    # The figure of each row's share is folded away if the curves already show every share.
    folded: list[Block] = []
    is_share = np.array([measure.is_share for measure in problem.design.measures])
    if is_share.any():
        shares = stamp(fit_figures.draw_shares(results, np.flatnonzero(is_share)), results.doubt)
        on_curves = (
            series.time_series(problem, shares=True)[: series.PANELS] + series.age_series(problem)[: series.PANELS]
        )
        if sum(is_share[rows].sum() for rows in on_curves) < is_share.sum():
            yield shares
        else:
            folded.append(shares)
    if not is_share.all() and not series.time_series(problem, shares=False):
        yield fit_figures.draw_counts(results, np.flatnonzero(~is_share))
    if distributions := burden_figures.draw_distributions(results):
        yield distributions
    if "breakpoint" in results.summary:
        yield burden_figures.draw_breakpoint(results)
    yield from _season_blocks(results)
    yield from published_blocks(results)
    yield Fold("The rows, one by one", [*folded, _rows_table(results)])
    yield from interventions.past_rounds_table(results)


def _areas_section(results: Results) -> Iterator[Block]:
    """Yield the maps and the table of the study's areas, if it has any."""
    if (areas := results.problem.study.areas) and "areas" in results.summary:
        yield from area_blocks(areas, results.summary["areas"], results.summary.get("plan", ()))


def _held_out_section(results: Results) -> Iterator[Block]:
    """Yield the comparison of the held-out rows' forecasts with the baselines, if the run made one."""
    held_out = results.summary.get("held_out")
    if held_out and "scores" in held_out:
        yield held_out["verdict"]
        yield from forecast_blocks(held_out["scores"], held_out["forecasts"], "summary.json")


def _season_blocks(results: Results) -> Iterator[Block]:
    """Yield the figure of the fitted season, and its comparison with a published season, if the run has them."""
    if not (season := results.summary.get("season")):
        return
    yield fit_figures.draw_season(results)
    if published := season.get("published"):
        share = season["share"]
        percent = {"median": 100 * share["median"], "low": 100 * share["low"], "high": 100 * share["high"]}
        yield (
            f"The fitted season can be compared with published figures that were not fitted. In those, cases peak in "
            f"{month_name[published['peak']]}, and {published['share']:.1%} of them fall in "
            f"{listed(month_name[month] for month in published['months'])}. The fit peaks in "
            f"{month_name[season['peak']]}, and puts {estimate(percent)} percent in those months. "
            f"Source: {published['source'].rstrip('.')}."
        )


def _rows_table(results: Results) -> TableBlock:
    """Return a table of each row's observation, expected value and 95% predictive interval."""
    problem, cells = results.problem, []
    for index, fitted in enumerate(results.fitted[["expected", "low", "high"]].to_numpy(float)):
        row = problem.with_held_rows.observations.rows[index]
        expected, low, high = fitted * (row.multiplier or 1.0)
        when = f"{row.start} to {row.end}" if row.start else ""
        if row.time is not None:
            when = f"time {row.time:g}"
        label = comma_list(f"{index + 1}. {row.label}", "held out" if index >= len(problem.observations.rows) else "")
        ends = " to ".join(f"{end:,.0f}" if row.kind.is_whole else figure(end) for end in (low, high))
        source = "; ".join(filter(None, [row.source, row.note]))
        cells.append([label, when, row.kind.describe_row(row), figure(expected), ends, source])
    headings = ["Row", "When", "Observed", "Expected", "Range for a survey", "Source and note"]
    return TableBlock(headings, cells, "", "fitted.csv")


def _r0_table(results: Results) -> TableBlock | None:
    """Return a table of each site's R0 in each of its forms, or None if the model has no R0."""
    problem, summary = results.problem, results.summary
    if problem.space.no_r0:
        return None
    rows = [
        [
            problem.observations.site_label(site),
            *(estimate(r0_intervals(results, form)[site]) for form in results.forms),
            estimate(interval(results.prior["R0"][:, index])) if "prior" in results.tree.children else "",
        ]
        for index, site in enumerate(problem.design.sites)
    ]
    headings = ["Site", *map(results.form_label, results.forms), "Prior of R0"]
    if summary.get("probability_free"):
        floor = "the value needed to persist" if problem.model.has_mating else "1"
        headings = [headings[0], f"R0, if above {floor}", *headings[2:], f"Chance that R0 ≤ {floor}"]
        rows = [
            [*row, headline.chance_free(summary["R0"][site])]
            for row, site in zip(rows, problem.design.sites, strict=True)
        ]
    if results.to_persist:
        headings.append("R0 needed to persist")
        rows = [
            [*row, estimate(results.to_persist[site])] for row, site in zip(rows, problem.design.sites, strict=True)
        ]
    return TableBlock(headings, rows, "Medians and 95% intervals.", "summary.json")


def _r0_sheet(results: Results) -> dict[str, pd.DataFrame]:
    """Return each site's R0, in each of its forms, as the workbook's first table. A model with no R0 has none."""
    rows = [
        {"site": site}
        | {f"{form}_{end}": r0_intervals(results, form)[site][end] for form in results.forms for end in _ENDS}
        for site in results.problem.design.sites
    ]
    return {"R0": pd.DataFrame(rows)} if results.forms else {}


def _r0_section(results: Results) -> Iterator[Block]:
    """Yield what R0 means for this model, its figure and table, and its parts by level and by host."""
    problem, summary = results.problem, results.summary
    if problem.space.no_r0:
        if problem.model.flows:
            yield f"This model has no R0. {problem.space.no_r0}"
        return
    if problem.model.has_mating:
        yield (
            "R0 is the number of adult offspring that one worm would produce if there were no crowding and every worm "
            f"found a mate. {describe_mating_threshold(results)}"
        )
    else:
        yield (
            "R0 is the number of hosts that one infected host would infect, through the whole life cycle, if all the "
            "others were uninfected."
        )
    if any(population.role == "vector" for population in problem.model.populations.values()):
        yield "Some papers define R0 differently, for example as the square root of this number. See the methods below."
    if "R0_averaged" in results.forms:
        yield (
            "R0 here allows for the seasons (Wang and Zhao 2008), and decides whether infection persists. For "
            "comparison with papers that ignore the seasons, the table also has an R0 calculated from the yearly mean "
            "rates."
        )
    yield r0_figures.draw_r0_intervals(results)
    if table := _r0_table(results):
        yield table
    if "R0_by_level" in results.draws:
        yield r0_figures.draw_r0_parts(results, "level")
        rows = [
            [problem.observations.site_label(site), level, estimate(part)]
            for site in problem.design.sites
            for level, part in summary["by_level"][site].items()
        ]
        caption = (
            "The R0 that each group would have if no other group passed on infection. These need not add up to R0."
        )
        yield TableBlock(["Site", "Level", "Its own R0"], rows, caption, "summary.json")
    hosts = problem.model.hosts
    if len(hosts) == 1:
        return
    yield r0_figures.draw_r0_parts(results, "host")
    rows = [
        [problem.observations.site_label(site), *(estimate(summary["by_host"][site][host]) for host in hosts)]
        for site in problem.design.sites
    ]
    caption = "The R0 that each kind of host would have if no other kind passed on infection."
    yield TableBlock(["Site", *hosts], rows, caption, "summary.json")


def _model_section(results: Results) -> Iterator[Block]:
    """Yield the model's description, diagram, equations and sources."""
    model = results.problem.model
    if not model.flows:  # then it has no life cycle
        return
    yield f"{model.title}. {model.document.get('description', '')} Time is in {model.time_unit}s."
    yield draw_life_cycle(model)
    model_outline = outline(model)
    yield Equations(mathml.typeset_equations(model_outline))
    yield Code(model_text.definition_lines(model_outline))
    if sources := model.document.get("sources"):
        yield "Sources:"
        yield Bullets(sources)


def _checks_section(results: Results) -> Iterator[Block]:
    """Yield the checks of the fit and the trace of its chains. A run of the priors alone has neither."""
    if results.stage == "posterior":
        yield from run_checks.list_checks(results)
        yield Fold("The chains", [stamp(parameter_figures.draw_chains(results), results.doubt)])


def _appendix(results: Results) -> Iterator[Block]:
    """Yield how the inputs were read, what the run did, and commands for further questions."""
    model = results.problem.model
    if notes := [*results.summary.get("reading", ()), *texts(results.findings, Severity.NOTE)]:
        yield "How the inputs were read and fitted:"
        yield Bullets(notes)
    commands = {
        "To see the rows as they were read: `wormfit check FOLDER/inputs/survey.csv`.": True,
        "To write each figure as PNG and PDF: `wormfit report FOLDER --figures`.": True,
        f"To count the yearly rounds that bring prevalence to 1%: `wormfit rounds FOLDER --every {model.year:g} --goal "
        "0.01`.": results.is_usable and len(model.events) == 1 and any(map(model.has_prevalence, model.hosts)),
    }
    yield "In these commands, FOLDER is the folder that holds this report."
    yield Bullets([text for text, applies in commands.items() if applies])
