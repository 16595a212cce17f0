"""The plan in a batch's report: its answers, its map and its tables."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from wormfit.interventions.plans.choice import SURE
from wormfit.report.figures import canvas
from wormfit.report.figures.plan_figures import draw_plan
from wormfit.report.pages.explorer import Explorer, Map, project_map
from wormfit.report.pages.page import Block, Bullets, Question, Section, TableBlock
from wormfit.report.plan_tables import (
    SHARED_RATES,
    cost_heading,
    describe_basis,
    describe_shortfall,
    describe_site,
    planned_site_cells,
    rounded_money,
    totals_table,
)
from wormfit.report.scenario_tables import goal_phrase
from wormfit.spec.study import Study
from wormfit.types import PlannedSite
from wormfit.wording import chance, day_in_words, money, plural

_COLOURS = (canvas.GREY, canvas.BLUE, canvas.GREEN, canvas.ORANGE, canvas.PURPLE, canvas.SKY, "#8c6d31")
_SITES_IN_WORDS = 8  # the most that each get a paragraph on the first screen


class PlanSummary(NamedTuple):
    """Everything that a report shows about a plan."""

    sites: Sequence[PlannedSite]
    rows: Sequence[Mapping[str, Any]]  # the outcome of every scenario at every site
    totals: Sequence[Mapping[str, Any]]  # one per scenario, and last the total with each site's best
    goal: str  # a phrase that follows "to bring"
    discount: float


def summarise_plan(
    study: Study,
    rows: Sequence[Mapping[str, Any]],
    sites: Sequence[PlannedSite],
    totals: Sequence[Mapping[str, Any]],
) -> PlanSummary | None:
    """Gather what the report shows of a plan. Return None if no site has a scenario to choose."""
    if not any(site["scenario"] for site in sites):
        return None
    return PlanSummary(sites, rows, totals, goal_phrase(study.model, rows), study.outlook.discount)


def _with_noun(own_text: str, noun: str) -> str:
    """Reword a text of ours about sites, which holds none of the user's names, for a plan whose places are `noun`s."""
    return own_text.replace("site", noun).replace("Site", noun.capitalize())


def plan_questions(plan: PlanSummary, noun: str) -> list[Question]:
    """Return the questions about a plan that its first screen answers."""
    best, first = plan.totals[-1], next(site for site in plan.sites if site["scenario"])
    options = plural(len(plan.totals) - 1, "option")
    least = "cheapest" if "cost" in best else "least intensive"
    choice = (
        f"For each {noun}, {options} were compared. The plan takes the {least} one that has at least a {SURE:.0%} "
        "chance of reaching the goal above. It avoids options under which infection would be rising again by then."
    )
    if len(plan.sites) <= _SITES_IN_WORDS:
        actions = [describe_site(site) for site in plan.sites]
    else:
        counts = Counter(site["scenario"] for site in plan.sites if site["scenario"]).most_common()
        actions = [f"{plural(count, noun)}: {_define(plan, str(name), noun)}" for name, count in counts]
        actions.append(f"The table under Plan has a row for each {noun}.")
    questions = [Question("How was the plan chosen?", [choice]), Question(f"What should each {noun} do?", actions)]
    if not best.get("cost", {}).get("mean"):
        return questions
    low, mean, high = (rounded_money(best["cost"][end]) for end in ("low", "mean", "high"))
    cost = f"The expected total is {mean} {first['currency'] or ''}".strip()
    cost += "." if low == high else f" (95% interval {low} to {high})."
    if plan.discount:
        start = day_in_words(str(first["as_of"]))
        cost += f" Future spending is discounted by {100 * plan.discount:g}% a year, to its value at {start}."
    return [*questions, Question("What will it cost?", [cost])]


def _define(plan: PlanSummary, scenario: str, noun: str) -> str:
    """Say what a scenario is. If that differs between sites, say it for the first, as an example."""
    rows = [row for row in plan.rows if row.get("scenario") == scenario and row.get("action")]
    if not rows:
        return f"“{scenario}”."
    if len({row["action"] for row in rows}) == 1:
        return f"“{scenario}”. {rows[0]['action']}"
    example = f"At {rows[0]['site']}, for example, this option would mean: {rows[0]['action']}"
    return f"“{scenario}”. The details follow each {noun}'s own past rounds. {example}"


def _scenario_colours(plan: PlanSummary) -> dict[str | None, str]:
    """Return each scenario's colour, and under None that of a site with no result."""
    return dict(zip((row["scenario"] for row in plan.totals[:-1]), cycle(_COLOURS))) | {None: canvas.RED}


def _scenario_map(plan: PlanSummary, places: Mapping[str, tuple[float, float]]) -> Map | None:
    """Return a map coloured by each site's best scenario, or None if no site has coordinates."""
    placed = {number: site for number, site in enumerate(plan.sites) if site["site"] in places}
    if not placed:
        return None
    colours = _scenario_colours(plan)
    chosen = [site["scenario"] for site in placed.values()]
    key = [(colour, name or "no result") for name, colour in colours.items() if name in chosen]
    coordinates = np.array([places[site["site"]] for site in placed.values()])
    return project_map(
        coordinates, [colours[name] for name in chosen], list(placed), key, "The option that the plan gives each site."
    )


def _best_scenarios_explorer(
    plan: PlanSummary, places: Mapping[str, tuple[float, float]], noun: str, anchors: Mapping[str, str]
) -> Explorer:
    """Return the sortable table of each site's best scenario. `anchors` lead to the sites' warnings."""
    cells, keys = [], []
    for site in plan.sites:
        row = planned_site_cells(site)
        action = " ".join(filter(None, [site["action"] or row["Scenario"], site["note"]]))
        warning = "See the warning" if site["site"] in anchors else ""
        cells.append([site["site"], action, row["Rounds"], row["Cost"], row["Chance of the goal"], warning])
        keys.append([None, None, site["rounds_mean"], site["cost_mean"], site["probability_target"], None])
    headings = [noun.capitalize(), "What to do", "Rounds", cost_heading(plan.sites), "Chance of the goal", "Warning"]
    links = [anchors.get(site["site"]) for site in plan.sites]
    return Explorer(headings, cells, keys, _scenario_map(plan, places), links, noun)


def _all_scenarios_explorer(plan: PlanSummary, noun: str) -> Explorer:
    """Return a sortable table of the chance of the goal and the cost, with a row for each site and scenario."""
    cells, keys = [], []
    remarks = {"rebounding": "Infection is rising at the end.", "counterfactual": "This changes the past."}
    for row in (row for row in plan.rows if "scenario" in row):
        if row.get("error"):
            cells.append([row["site"], row["scenario"], "", "", "No result."])
            keys.append([None] * 5)
            continue
        cost, probability = row.get("cost_mean"), row["probability_target"]
        remark = " ".join(text for key, text in remarks.items() if row[key])
        cells.append([row["site"], row["scenario"], chance(probability), "" if cost is None else money(cost), remark])
        keys.append([None, None, probability, cost, None])
    headings = [noun.capitalize(), "Option", "Chance of the goal", cost_heading(plan.sites), "Note"]
    return Explorer(headings, cells, keys, noun=noun)


def plan_section(
    plan: PlanSummary, places: Mapping[str, tuple[float, float]], noun: str, anchors: Mapping[str, str], doubt: str
) -> Section:
    """Return the section on a plan for each `noun`, "site" or "area".

    `places` has any coordinates to draw, and `doubt` is any warning to print on the figure.
    """
    totals, caption = (
        totals_table(plan.totals),
        "Totals if every site took the same option, as means with 95% intervals.",
    )
    if missing := sum(site["scenario"] is None for site in plan.sites):
        caption += f" They leave out {plural(missing, 'site')} with no result."
    headings = [cost_heading(plan.sites) if heading == "Cost" else _with_noun(heading, noun) for heading in totals[0]]
    totals[-1]["Scenario"] = "this plan"
    blocks: list[Block] = [
        f"The goal is to bring {plan.goal}, and to keep it there. These options were compared:",
        Bullets([_define(plan, row["scenario"], noun) for row in plan.totals[:-1]]),
        " ".join([describe_basis(plan.sites), *describe_shortfall(plan.sites)]),
        _best_scenarios_explorer(plan, places, noun, anchors),
        canvas.stamp(draw_plan(plan.sites, _scenario_colours(plan), noun), doubt),
        TableBlock(["Option", *headings[1:]], [list(row.values()) for row in totals], _with_noun(caption, noun)),
        _with_noun(SHARED_RATES, noun),
        f"The next table has every option for every {noun}. Select a heading to sort by it.",
        _all_scenarios_explorer(plan, noun),
    ]
    return Section("Plan", blocks)
