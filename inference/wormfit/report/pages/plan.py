"""A batch's plan in words: each site's best scenario with its cost and chance, and the totals over sites.

`interventions/plans` chooses the scenarios. The report and the terminal share the wording here.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, groupby
from typing import Any, NamedTuple

import numpy as np

from wormfit.interventions.plans.choice import SURE
from wormfit.report.figures import canvas
from wormfit.report.pages.explorer import Explorer, Map, project_map
from wormfit.report.pages.page import Block, Bullets, Section, TableBlock, Tile
from wormfit.report.scenario_tables import describe_goal
from wormfit.spec.model import Model
from wormfit.types import PlannedSite, Total
from wormfit.wording import chance, figure, listed, money, plural

# For each total over sites: its heading, and the function that formats it.
_TOTALS: dict[str, tuple[str, Callable[[float], str]]] = {
    "sites_at_goal": ("Sites at the goal", lambda number: f"{round(number, 1):,g}"),
    "hosts_at_goal": ("Hosts in those", figure),
    "cost": ("Cost", money),
    "host_years_averted": ("Host-years of infection averted", figure),
}
_COLOURS = (canvas.GREY, canvas.BLUE, canvas.GREEN, canvas.ORANGE, canvas.PURPLE, canvas.SKY, "#000000")
SHARED_RATES = (
    "The intervals of totals take each site's error to be its own. But sites share their rates, and if a rate is "
    "wrong it is wrong everywhere. The range “if all err together” is the widest that this could make them."
)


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


def describe_basis(sites: Sequence[PlannedSite]) -> str:
    """Say when the plan starts, and what its costs are counted in."""
    first = next(site for site in sites if site["scenario"])
    text = f"The plan looks ahead from {first['as_of']}."
    if first["cost_mean"] is None:
        return text
    unit = first["currency"] or "the unit of the study's prices"
    return f"{text} Costs are in {unit}, counted from that date and discounted to it."


def describe_shortfall(sites: Sequence[PlannedSite]) -> list[str]:
    """Return a sentence on the sites where no scenario reaches the goal, if there are any."""
    if not (short_sites := [site["site"] for site in sites if site["can_reach_goal"] is False]):
        return []
    where = f" at {listed(short_sites, 5)}" if any(short_sites) else ""
    return [f"No scenario reaches the goal{where} with a chance of {SURE:.0%}."]


def cost_heading(sites: Sequence[PlannedSite]) -> str:
    """Return the heading for costs, with their currency if there is one."""
    currency = next((site["currency"] for site in sites if site["currency"]), "")
    return f"Cost ({currency})" if currency else "Cost"


def planned_site_cells(site: PlannedSite) -> dict[str, str]:
    """Return one site's row of a plan, as text by heading."""
    if site["probability_target"] is None:
        empty = dict.fromkeys(("First round", "Rounds", "Cost", "Chance of the goal", "Note"), "")
        return {"Site": site["site"], "Scenario": "no result", **empty}
    cost = "" if site["cost_mean"] is None else money(site["cost_mean"])
    if site["cost_low"] is not None and site["cost_high"] is not None:
        low, high = money(site["cost_low"]), money(site["cost_high"])
        if low != high:
            cost += f" ({low} to {high})"
    return {
        "Site": site["site"],
        "Scenario": site["scenario"] or "",
        "First round": site["first_round"] or "",
        "Rounds": f"{round(site['rounds_mean'] or 0.0, 1):g}",
        "Cost": cost,
        "Chance of the goal": chance(site["probability_target"]),
        "Note": " ".join(filter(None, [site["note"], "It has a warning." if site["doubts"] else ""])),
    }


def _total_cell(total: Total | None, format_number: Callable[[float], str]) -> str:
    """Return a total's mean and interval, and also the wider interval if all sites' errors were the same."""
    if total is None:
        return ""
    mean = format_number(total["mean"])
    independent = [format_number(total["low"]), format_number(total["high"])]
    together = [format_number(end) for end in total["together"]]
    if together[0] == together[1]:
        return mean
    text = f"{mean} ({' to '.join(independent)})"
    return text if independent == together else f"{text}; {' to '.join(together)} if all err together"


def totals_table(totals: Sequence[Mapping[str, Any]]) -> list[dict[str, str]]:
    """Return each scenario's totals over the sites, as text by heading."""
    return [
        {
            "Scenario": row["scenario"],
            **{heading: _total_cell(row.get(key), format_number) for key, (heading, format_number) in _TOTALS.items()},
        }
        for row in totals
    ]


def plan_tiles(plan: PlanSummary) -> list[Tile]:
    """Return the headline numbers: the sites at the goal and the cost, if each site has its best scenario."""
    best, numbers = plan.totals[-1], []
    for key in ("sites_at_goal", "cost"):
        if key not in best:
            continue
        heading, format_number = _TOTALS[key]
        label = cost_heading(plan.sites) if key == "cost" else heading
        low, mean, high = (format_number(best[key][end]) for end in ("low", "mean", "high"))
        interval = "" if low == high else f"95% interval {low} to {high}"
        numbers.append(Tile(f"{label}, with each site's best scenario", mean, interval))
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


def _best_scenarios_explorer(plan: PlanSummary, places: Mapping[str, tuple[float, float]]) -> Explorer:
    """Return the sortable table of each site's best scenario."""
    rows = [planned_site_cells(site) for site in plan.sites]
    keys = [
        [None, None, None, site["rounds_mean"], site["cost_mean"], site["probability_target"], None]
        for site in plan.sites
    ]
    headings = [cost_heading(plan.sites) if heading == "Cost" else heading for heading in rows[0]]
    return Explorer(headings, [list(row.values()) for row in rows], keys, _scenario_map(plan, places))


def _all_scenarios_table(plan: PlanSummary) -> TableBlock:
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
    return TableBlock(["Site", *names], cells, caption, "plan.csv")


def plan_section(plan: PlanSummary, places: Mapping[str, tuple[float, float]]) -> Section:
    """Return the report's section on the plan. `places` has each site's latitude and longitude."""
    totals, caption = totals_table(plan.totals), "Totals, as means with their 95% intervals."
    if missing := sum(site["scenario"] is None for site in plan.sites):
        caption += f" They leave out {plural(missing, 'site')} with no result."
    headings = [cost_heading(plan.sites) if heading == "Cost" else heading for heading in totals[0]]
    blocks: list[Block] = [
        " ".join([plan.goal, describe_basis(plan.sites), *describe_shortfall(plan.sites)]),
        f"A site's best scenario is the cheapest with a chance of {SURE:.0%} or more, and one under which "
        "infection stays down is preferred. Where no scenario has that chance, the best is the one that averts "
        "the most infection. plan.csv has this table, and scenarios.csv every figure.",
        _best_scenarios_explorer(plan, places),
        TableBlock(headings, [list(row.values()) for row in totals], caption),
        SHARED_RATES,
        _all_scenarios_table(plan),
    ]
    if plan.notes:
        blocks.append(Bullets(plan.notes))
    return Section("Plan", blocks)
