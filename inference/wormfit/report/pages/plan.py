"""The plan in a batch's report: its headline numbers, its map and its tables."""

from collections.abc import Mapping, Sequence
from itertools import cycle, groupby
from typing import Any, NamedTuple

import numpy as np

from wormfit.interventions.plans.choice import SURE
from wormfit.interventions.plans.totals import EACH_BEST
from wormfit.report.figures import canvas
from wormfit.report.pages.explorer import Explorer, Map, project_map
from wormfit.report.pages.page import Block, Bullets, Section, TableBlock, Tile
from wormfit.report.plan_tables import (
    SHARED_RATES,
    TOTALS,
    cost_heading,
    describe_basis,
    describe_shortfall,
    planned_site_cells,
    totals_table,
)
from wormfit.report.scenario_tables import describe_goal
from wormfit.spec.model import Model
from wormfit.types import PlannedSite
from wormfit.wording import chance, money, plural

_COLOURS = (canvas.GREY, canvas.BLUE, canvas.GREEN, canvas.ORANGE, canvas.PURPLE, canvas.SKY, "#000000")


class PlanSummary(NamedTuple):
    """Everything that a report shows about a plan."""

    sites: Sequence[PlannedSite]
    rows: Sequence[Mapping[str, Any]]  # the outcome of every scenario at every site
    totals: Sequence[Mapping[str, Any]]  # one per scenario, and last the total with each site's best
    goal: str  # as a sentence
    notes: Sequence[str]


def summarise_plan(
    model: Model,
    rows: Sequence[Mapping[str, Any]],
    sites: Sequence[PlannedSite],
    totals: Sequence[Mapping[str, Any]],
    notes: Sequence[str],
) -> PlanSummary | None:
    """Gather what the report shows of a plan. Return None if no site has a scenario to choose."""
    if not any(site["scenario"] for site in sites):
        return None
    return PlanSummary(sites, rows, totals, describe_goal(model, rows), notes)


def _with_noun(own_text: str, noun: str) -> str:
    """Reword a text of ours about sites, which holds none of the user's names, for a plan whose places are `noun`s."""
    return own_text.replace("site", noun).replace("Site", noun.capitalize())


def plan_tiles(plan: PlanSummary, noun: str) -> list[Tile]:
    """Return the headline numbers: the sites at the goal and the cost, if each site has its best scenario."""
    best, numbers = plan.totals[-1], []
    for key in ("sites_at_goal", "cost"):
        if key not in best:
            continue
        heading, format_number = TOTALS[key]
        label = cost_heading(plan.sites) if key == "cost" else heading
        low, mean, high = (format_number(best[key][end]) for end in ("low", "mean", "high"))
        interval = "" if low == high else f"95% interval {low} to {high}"
        numbers.append(Tile(_with_noun(f"{label}, with each site's best scenario", noun), mean, interval))
    return numbers


def _scenario_map(plan: PlanSummary, places: Mapping[str, tuple[float, float]]) -> Map | None:
    """Return a map coloured by each site's best scenario, or None if no site has coordinates."""
    placed = {number: site for number, site in enumerate(plan.sites) if site["site"] in places}
    if not placed:
        return None
    colours = dict(zip((row["scenario"] for row in plan.totals[:-1]), cycle(_COLOURS))) | {None: canvas.RED}
    chosen = [site["scenario"] for site in placed.values()]
    key = [(colour, name or "no result") for name, colour in colours.items() if name in chosen]
    coordinates = np.array([places[site["site"]] for site in placed.values()])
    return project_map(coordinates, [colours[name] for name in chosen], list(placed), key, "Each site's best scenario.")


def _best_scenarios_explorer(plan: PlanSummary, places: Mapping[str, tuple[float, float]], noun: str) -> Explorer:
    """Return the sortable table of each site's best scenario."""
    rows = [planned_site_cells(site) for site in plan.sites]
    keys = [
        [None, None, None, site["rounds_mean"], site["cost_mean"], site["probability_target"], None]
        for site in plan.sites
    ]
    headings = [cost_heading(plan.sites) if heading == "Cost" else _with_noun(heading, noun) for heading in rows[0]]
    return Explorer(headings, [list(row.values()) for row in rows], keys, _scenario_map(plan, places))


def _all_scenarios_table(plan: PlanSummary, noun: str) -> TableBlock:
    """Return a table of the chance of the goal and the cost, by site and scenario."""

    def cell(row: Mapping[str, Any] | None) -> str:
        if not row:
            return ""
        if row.get("error"):
            return "no result"
        parts = [chance(row["probability_target"])]
        if "cost_mean" in row:
            parts.append(f"cost {money(row['cost_mean'])}")
        return ", ".join([*parts, *(mark for mark in ("rebounding", "counterfactual") if row[mark])])

    names, cells = [row["scenario"] for row in plan.totals[:-1]], []
    for site, rows in groupby(plan.rows, key=lambda row: row["site"]):
        by_name = {row.get("scenario"): row for row in rows}
        cells.append([site, *(cell(by_name.get(name)) for name in names)])
    caption = "Each site's chance of the goal under every scenario. “Rebounding” means rising again at the horizon."
    return TableBlock([noun.capitalize(), *names], cells, _with_noun(caption, noun), "plan.csv")


def plan_section(plan: PlanSummary, places: Mapping[str, tuple[float, float]], noun: str) -> Section:
    """Return the section on a plan for each `noun`, "site" or "area". `places` has any coordinates to draw."""
    totals, caption = totals_table(plan.totals), "Totals, as means with their 95% intervals."
    if missing := sum(site["scenario"] is None for site in plan.sites):
        caption += f" They leave out {plural(missing, noun)} with no result."
    headings = [cost_heading(plan.sites) if heading == "Cost" else _with_noun(heading, noun) for heading in totals[0]]
    totals[-1]["Scenario"] = _with_noun(EACH_BEST, noun)
    blocks: list[Block] = [
        " ".join([plan.goal, describe_basis(plan.sites), *describe_shortfall(plan.sites)]),
        f"Each {noun}'s best scenario is the cheapest with a chance of {SURE:.0%} or more, and one under which "
        "infection stays down is preferred. Where no scenario has that chance, the best is the one that averts "
        "the most infection. plan.csv has this table, and scenarios.csv every figure.",
        _best_scenarios_explorer(plan, places, noun),
        TableBlock(headings, [list(row.values()) for row in totals], caption),
        _with_noun(SHARED_RATES, noun),
        _all_scenarios_table(plan, noun),
    ]
    if plan.notes:
        blocks.append(Bullets(plan.notes))
    return Section("Plan", blocks)
