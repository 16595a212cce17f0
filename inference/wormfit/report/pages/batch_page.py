"""The report of a batch: R0 at each site as a table, a map and a figure, after any plan."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wormfit.bayes.unknowns.effects import FIELD_RANGE
from wormfit.findings import about_models
from wormfit.findings.finding import Finding, Severity, texts
from wormfit.geography.areas import Areas
from wormfit.report import plan_tables
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, stamp, styled
from wormfit.report.pages.areas import area_blocks, describe_areas_at_goal, describe_unsurveyed
from wormfit.report.pages.explorer import Explorer, Map, project_map
from wormfit.report.pages.page import Block, Bullets, Page, Question, Reasons, Section, TableBlock
from wormfit.report.pages.plan import PlanSummary, plan_questions, plan_section
from wormfit.report.pages.run_parts.effects import FIELD_MEANING
from wormfit.report.plan_tables import describe_shortfall
from wormfit.wording import chance, comma_list, estimate, figure, listed, plural, span

# From a low R0 to a high one. The last is the most saturated, so that it stands out on both light and dark pages.
_COLOURS = ("#c9d6df", "#f2e3a0", "#fdbb4d", "#f5761a", "#e4002b")
# Entries in the map's key: a colour and its meaning.
_FREE = "#ffffff", "probably no infection"
_FLAGGED = "#6a51a3", "no result"
_MEANING_OF_R0 = (
    "R0 is the number of hosts that one infected host would infect, without treatment, if all the others were "
    "uninfected. The higher it is, the harder infection is to control. Each R0 assumes that infection is present."
)
_ABOUT_R0 = about_models.fitted_mating_threshold, about_models.r0_omits_mating  # caveats that go beside its table
_METHODS = {
    "reweighting": "by reweighting shared simulations",
    "nuts": "by a short run of the sampler, which leaves the ends of an interval rough",
}


class SharedResults(NamedTuple):
    """What a batch has besides its sites' own results, if its study has a formula for R0 or has areas."""

    estimates: Mapping[str, Any] | None = None  # of the formula, under the keys of a run's summary
    areas: Areas | None = None
    area_rows: Sequence[Mapping[str, Any]] = ()


@styled()
def _draw_ranked_r0(sites: pd.DataFrame) -> Picture:
    """Draw each site's R0 with its interval, in the order given."""
    figure, (axis,) = canvas.new_figure(3.4)
    places = np.arange(1, len(sites) + 1)
    axis.vlines(
        places,
        sites["R0_low"],
        sites["R0_high"],
        color=canvas.SKY,
        linewidth=min(3, 400 / len(sites)),
        label="95% interval",
        rasterized=len(sites) > 2000,
    )
    axis.plot(
        places, sites["R0_median"], ".", color=canvas.BLUE, markersize=3, label="median", rasterized=len(sites) > 2000
    )
    axis.axhline(1, color="black", linestyle=":", linewidth=1)
    canvas.log_scale(axis, "y")
    axis.locator_params(axis="x", integer=True)
    axis.set(xlabel="Site, from the highest R0 to the lowest (rank)", ylabel="R0")
    canvas.legend_below(figure, axis)
    return Picture("r0", figure, f"R0 at {len(sites):,} sites, in order.", "R0 at each site whose fit converged.")


def _sites_explorer(
    table: pd.DataFrame, places: Mapping[str, tuple[float, float]], anchors: Mapping[str, str]
) -> Explorer:
    """Return the sortable table of sites, from the highest R0 down. A site that did not converge shows no R0."""
    table = table.sort_values(["converged", "R0_median"], ascending=False, ignore_index=True)
    cells, keys = [], []
    for site in table.to_dict("records"):
        r0, low, high, free = (
            float(site[name]) if site["converged"] and pd.notna(site[name]) and np.isfinite(site[name]) else None
            for name in ("R0_median", "R0_low", "R0_high", "probability_free")
        )
        note = _site_note(site, site["site"] in anchors)
        numbers = ["", ""] if r0 is None else [figure(r0), span({"low": low, "high": high})]
        below = None if pd.isna(site["probability_below_goal"]) else site["probability_below_goal"]
        chances = ["" if value is None else chance(value) for value in (free, below)]
        cells.append([site["site"], *numbers, *chances, note])
        keys.append([None, r0, low, free, below, None])
    dates = table["as_of"].dropna()
    goal_heading = (
        f"Chance of being below the goal at {dates.iloc[0]}" if len(dates) else "Chance of being below the goal"
    )
    return Explorer(
        ["Site", "R0", "95% interval", "Chance of no infection", goal_heading, "Note"],
        cells,
        keys,
        _r0_map(table, places),
        [anchors.get(site) for site in table["site"]],
    )


def _r0_map(table: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> Map | None:
    """Return a map coloured by quintile of R0, or None if no site has coordinates."""
    placed = table[table["site"].isin(places.keys())]
    if placed.empty:
        return None
    is_free = placed["converged"] & (placed["probability_free"].astype(float) > 0.5)
    r0 = placed["R0_median"][placed["converged"] & ~is_free]
    edges = sorted({float(f"{quintile:.2g}") for quintile in r0.quantile([0.2, 0.4, 0.6, 0.8])}) if len(r0) else []
    shades = [_COLOURS[index] for index in np.linspace(0, len(_COLOURS) - 1, len(edges) + 1).round().astype(int)]
    labels = []
    if edges:
        between = [f"{low:g} to {high:g}" for low, high in pairwise(edges)]
        labels = [f"R0 below {edges[0]:g}", *between, f"{edges[-1]:g} or more"]
    colours = np.array(shades)[np.searchsorted(edges, placed["R0_median"].fillna(0).to_numpy(float), "right")]
    colours = np.where(placed["converged"], np.where(is_free, _FREE[0], colours), _FLAGGED[0])
    key = [entry for entry in (_FREE, *zip(shades, labels, strict=False), _FLAGGED) if entry[0] in colours]
    caption = "Each site's R0."
    if missing := len(table) - len(placed):
        caption += f" The map leaves out {missing:,} of the sites, which have no usable coordinates."
    coordinates = np.array([places[site] for site in placed["site"]])
    # The order is reversed so that the highest R0 is drawn last, on top.
    return project_map(coordinates[::-1], colours[::-1].tolist(), placed.index[::-1].tolist(), key, caption)


def _answer_strength(converged: pd.DataFrame) -> str:
    """Say what R0 is over the sites that converged, which are in order from the highest."""
    highest, lowest = (f"{figure(x['R0_median'])} at {x['site']}" for x in (converged.iloc[0], converged.iloc[-1]))
    text = f"R0 is {highest}." if len(converged) == 1 else f"R0 ranges from {lowest} to {highest}."
    if count := int((converged["probability_free"].astype(float) > 0.5).sum()):
        text += f" Infection is more likely absent than present at {plural(count, 'site')}."
    return text


def _main_answer(converged: pd.DataFrame, plan: PlanSummary | None, shared: SharedResults, noun: str) -> str:
    if converged.empty:
        return "No site has a usable fit: do not use these numbers."
    if plan:
        return plan_tables.main_answer(plan.sites, plan.goal, noun)
    return describe_areas_at_goal(shared.area_rows) or _answer_strength(converged)


def _problems_by_site(
    table: pd.DataFrame, findings: Sequence[Finding], plan: PlanSummary | None, shared: SharedResults
) -> Reasons:
    """Return why each site, area or planned site failed or has a warning, apart from warnings that apply to all."""
    problems = {}
    for site in table.to_dict("records"):
        conflict = "Here, the data conflict with a prior." if site["conflicts"] else ""
        problems[site["site"]] = f"{site['doubts']} {conflict}".strip() if site["converged"] else site["error"]
    for name, doubts in [
        *((x["area"], x["doubts"]) for x in shared.area_rows),
        *((x["site"], x["doubts"]) for x in (plan.sites if plan else ())),
    ]:
        if doubts and doubts not in problems.get(name, ""):
            problems[name] = doubts if problems.get(name, "") in doubts else f"{problems[name]} {doubts}"
    for general in texts((finding for finding in findings if not finding.site), Severity.WARNING):
        problems = {site: text.replace(general, "").strip() for site, text in problems.items()}
    return Reasons({site: text for site, text in problems.items() if text})


def _formula_blocks(estimates: Mapping[str, Any]) -> Iterator[Block]:
    """Yield the table of the terms of the formula that joins the sites."""
    formula, terms = estimates["formulas"]["R0"], estimates["effects"]["R0"]
    ratios = {term: estimate(ratio) for term, ratio in estimates["ratios"]["R0"].items()}
    caption = f"The terms of the regression that describes how R0 differs between sites: R0 ~ {formula['formula']}."
    caption += " A number's coefficient is for one standard deviation of it." if ratios else ""
    caption += f" {FIELD_MEANING}" if FIELD_RANGE in terms else ""
    rows = [[term, estimate(interval), ratios.get(term, "")] for term, interval in terms.items()]
    yield TableBlock(["Term", f"Added to {formula['scale']}", "Ratio"], rows, caption)


def _describe_methods(table: pd.DataFrame, is_joined: bool) -> str:
    counts = table["method"].value_counts()
    methods = [f"{counts[name]:,} {words}" for name, words in _METHODS.items() if name in counts]
    joining = " The formula for R0 was then fitted to all of their likelihoods." if is_joined else ""
    return f"Each site was fitted alone: {listed(methods)}.{joining}" if methods else "No site was fitted."


def build_batch_page(
    title: str,
    table: pd.DataFrame,
    findings: Sequence[Finding],
    notes: Sequence[str],
    places: Mapping[str, tuple[float, float]],
    plan: PlanSummary | None = None,
    shared: SharedResults | None = None,
) -> Page:
    """Assemble a batch's report.

    Args:
        title: The study's title.
        table: sites.csv.
        findings: Those of the fits, the map and the plan.
        notes: How the inputs were read.
        places: Each site's latitude and longitude.
        plan: The plan, if the study has scenarios.
        shared: The formula for R0 and the areas, if it has them.
    """
    converged = table[table["converged"]].sort_values("R0_median", ascending=False)
    failed_count, provisional_count = len(table) - len(converged), int(table["provisional"].sum())
    shared = shared or SharedResults()
    noun, mark = "area" if shared.areas else "site", "Some data are provisional." if provisional_count else ""
    problems, verdict = _problems_by_site(table, findings, plan, shared), _main_answer(converged, plan, shared, noun)

    sections, questions = [], plan_questions(plan, noun) if plan else []
    if shared.areas:
        blocks = area_blocks(shared.areas, shared.area_rows, plan.sites if plan else (), mark)
        sections.append(Section("Areas", list(blocks)))
    if plan:
        sections.append(plan_section(plan, {} if shared.areas else places, noun, problems.anchors, mark))
    about_r0 = texts(finding for finding in findings if finding.is_a(*_ABOUT_R0))
    sections.append(Section("Sites", [_MEANING_OF_R0, *about_r0, _sites_explorer(table, places, problems.anchors)]))
    if len(converged):
        sections.append(Section("R0", [stamp(_draw_ranked_r0(converged), mark)]))
    if shared.estimates:
        sections.append(Section("Effects", list(_formula_blocks(shared.estimates))))
    if problems.by_site:
        sections.append(Section("Warnings by site", [problems]))
    log = [*notes, _describe_methods(table, bool(shared.estimates)), *texts(findings, Severity.NOTE)]
    sections.append(Section("Appendix", ["How the inputs were read and fitted:", Bullets(log)]))

    if plan and (at_goal := describe_areas_at_goal(shared.area_rows)):
        questions.append(Question("How much infection is there now?", [at_goal]))
    if unsurveyed := describe_unsurveyed(shared.area_rows):
        questions.append(Question("Which areas were not surveyed?", [unsurveyed]))
    if len(converged) and not plan:
        strength = _answer_strength(converged)
        answer = _MEANING_OF_R0 if strength == verdict else f"{strength} {_MEANING_OF_R0}"
        questions.append(Question("How strong is transmission?", [answer]))
    reasons = describe_shortfall(plan.sites) if plan else []
    if failed_count:
        reasons.append(
            f"There is no result for {plural(failed_count, 'site')}. The section “Warnings by site” says why."
        )
    if provisional_count:
        reasons.append(f"The data of {plural(provisional_count, 'site')} are provisional.")
    return Page(
        title=title,
        sections=sections,
        verdict=verdict,
        strength="untrusted" if converged.empty else "careful" if reasons else "",
        reasons=reasons,
        questions=questions,
        warnings=texts(findings, Severity.UNTRUSTED, Severity.WARNING),
        caveats=texts((x for x in findings if not x.is_a(*_ABOUT_R0)), Severity.CAVEAT),
    )


def _site_note(site: Mapping[str, object], has_warning: bool) -> str:
    """Return the reasons to doubt one site's result, in a few words."""
    return comma_list(
        "provisional" if site["provisional"] else "",
        "see the warning" if site["converged"] and has_warning else "",
        "" if site["converged"] else "no result: see why",
    )
