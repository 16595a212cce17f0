"""A plan in words: each site's scenario with its cost and chance, and the totals."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from wormfit.interventions.programme import plans
from wormfit.interventions.programme.choice import SURE, Row
from wormfit.report.figures import canvas
from wormfit.report.pages.explorer import Explorer, Map, map_of
from wormfit.report.pages.page import Bullets, Section, Table
from wormfit.report.scenario_tables import describe_goal
from wormfit.spec.model import Model
from wormfit.types import PlannedSite
from wormfit.wording import chance, counted, figure, listed, money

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


class Plan(NamedTuple):
    sites: Sequence[PlannedSite]
    rows: Sequence[Row]  # of every site and scenario
    totals: Sequence[Mapping[str, Any]]  # the last is of each site's best
    goal: str
    notes: Sequence[str]


def plan_of(model: Model, rows: Sequence[Row], notes: Sequence[str]) -> Plan | None:
    """Return None if no site has a scenario to choose."""
    sites = plans.best_plan(rows)
    if not any(site["scenario"] for site in sites):
        return None
    return Plan(sites, rows, plans.totals(rows), describe_goal(model, rows), notes)


def basis(sites: Sequence[PlannedSite]) -> str:
    """Say when the plan starts, and what its costs are counted in."""
    first = next(site for site in sites if site["scenario"])
    text = f"The plan looks ahead from {first['as_of']}."
    if first["cost_mean"] is None:
        return text
    unit = first["currency"] or "the unit of the study's prices"
    return f"{text} Costs are in {unit}, counted from that date and discounted to it."


def shortfall(sites: Sequence[PlannedSite]) -> list[str]:
    """Return a sentence on the sites where no scenario reaches the goal, if there are any."""
    if not (short := [site["site"] for site in sites if site["can_reach_goal"] is False]):
        return []
    where = f" at {listed(short, 5)}" if any(short) else ""
    return [f"No scenario reaches the goal{where} with a chance of {SURE:.0%}."]


def cost_heading(sites: Sequence[PlannedSite]) -> str:
    currency = next((site["currency"] for site in sites if site["currency"]), "")
    return f"Cost ({currency})" if currency else "Cost"


def site_in_words(site: PlannedSite) -> dict[str, str]:
    """Return the cells of one site's row in a plan."""
    if site["probability_target"] is None:
        return {"Site": site["site"], "Scenario": "no result"} | dict.fromkeys(
            ("First round", "Rounds", "Cost", "Chance of the goal", "Note"), ""
        )
    cost = "" if site["cost_mean"] is None else money(site["cost_mean"])
    if (
        site["cost_low"] is not None
        and site["cost_high"] is not None
        and money(site["cost_low"]) != money(site["cost_high"])
    ):
        cost += f" ({money(site['cost_low'])} to {money(site['cost_high'])})"
    return {
        "Site": site["site"],
        "Scenario": site["scenario"] or "",
        "First round": site["first_round"] or "",
        "Rounds": f"{round(site['rounds_mean'] or 0.0, 1):g}",
        "Cost": cost,
        "Chance of the goal": chance(site["probability_target"]),
        "Note": " ".join(filter(None, [site["note"], "It has a warning." if site["doubts"] else ""])),
    }


def _total(value: Mapping[str, Any] | None, number: Callable[[float], str]) -> str:
    if value is None:
        return ""
    usual, together = ([number(x) for x in ends] for ends in ((value["low"], value["high"]), value["together"]))
    if together[0] == together[1]:
        return number(value["mean"])
    shown = f"{number(value['mean'])} ({' to '.join(usual)})"
    return shown if usual == together else f"{shown}; {' to '.join(together)} if all err together"


def totals_in_words(totals: Sequence[Mapping[str, Any]]) -> list[dict[str, str]]:
    return [
        {"Scenario": row["scenario"], **{words: _total(row.get(key), x) for key, (words, x) in _TOTALS.items()}}
        for row in totals
    ]


def tiles(plan: Plan) -> list[tuple[str, str, str]]:
    best, cells = plan.totals[-1], []
    for key in (key for key in ("sites_at_goal", "cost") if key in best):
        label, number = cost_heading(plan.sites) if key == "cost" else _TOTALS[key][0], _TOTALS[key][1]
        low, mean, high = (number(best[key][end]) for end in ("low", "mean", "high"))
        spread = "" if low == high else f"95% interval {low} to {high}"
        cells.append((f"{label}, with each site's best scenario", mean, spread))
    return cells


def _map(plan: Plan, places: Mapping[str, Any]) -> Map | None:
    placed = {number: site for number, site in enumerate(plan.sites) if site["site"] in places}
    if not placed:
        return None
    colours = dict(zip((row["scenario"] for row in plan.totals[:-1]), cycle(_COLOURS))) | {None: canvas.RED}
    chosen = [site["scenario"] for site in placed.values()]
    key = [(colour, name or "no result") for name, colour in colours.items() if name in chosen]
    where = np.array([places[site["site"]] for site in placed.values()])
    return map_of(where, [colours[name] for name in chosen], list(placed), key, "Each site's best scenario.")


def _best(plan: Plan, places: Mapping[str, Any]) -> Explorer:
    rows = [site_in_words(site) for site in plan.sites]
    keys = [
        [None, None, None, site["rounds_mean"], site["cost_mean"], site["probability_target"], None]
        for site in plan.sites
    ]
    headings = [cost_heading(plan.sites) if heading == "Cost" else heading for heading in rows[0]]
    return Explorer(headings, [list(row.values()) for row in rows], keys, _map(plan, places))


def _every_scenario(plan: Plan) -> Table:
    def cell(row: Row | None) -> str:
        if row is None or row.get("error"):
            return "no result" if row else ""
        parts = [
            chance(row["probability_target"]),
            *([f"cost {money(row['cost_mean'])}"] if "cost_mean" in row else []),
        ]
        return ", ".join([*parts, *(mark for mark in ("rebounding", "counterfactual") if row[mark])])

    names, cells = [row["scenario"] for row in plan.totals[:-1]], []
    for site, rows in plans.by_site(plan.rows).items():
        by_name = {row.get("scenario"): row for row in rows}
        cells.append([site, *(cell(by_name.get(name)) for name in names)])
    caption = "Each site's chance of the goal under every scenario. “Rebounding” means rising again at the horizon."
    return Table(["Site", *names], cells, caption, "plan.csv")


def section(plan: Plan, places: Mapping[str, Any]) -> Section:
    totals, caption = totals_in_words(plan.totals), "Totals, as means with their 95% intervals."
    if missing := sum(site["scenario"] is None for site in plan.sites):
        caption += f" They leave out {counted(missing, 'site')} with no result."
    headings = [cost_heading(plan.sites) if heading == "Cost" else heading for heading in totals[0]]
    return Section(
        "Plan",
        [
            " ".join([plan.goal, basis(plan.sites), *shortfall(plan.sites)]),
            f"A site's best scenario is the cheapest with a chance of {SURE:.0%} or more, and one under which "
            "infection stays down is preferred. Where no scenario has that chance, the best is the one that averts "
            "the most infection. plan.csv has this table, and scenarios.csv every figure.",
            _best(plan, places),
            Table(headings, [list(row.values()) for row in totals], caption),
            SHARED_RATES,
            _every_scenario(plan),
            *([Bullets(plan.notes)] if plan.notes else []),
        ],
    )
