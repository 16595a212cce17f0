"""A plan in words: each site's best scenario with its cost and chance, and the totals over sites.

`interventions/plans` chooses the scenarios. The report and the terminal share the wording here.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wormfit.interventions.plans.choice import SURE
from wormfit.types import PlannedSite, Total
from wormfit.wording import chance, figure, listed, money

# For each total over sites: its heading, and the function that formats it.
TOTALS: dict[str, tuple[str, Callable[[float], str]]] = {
    "sites_at_goal": ("Sites at the goal", lambda number: f"{round(number, 1):,g}"),
    "hosts_at_goal": ("Hosts in those", figure),
    "cost": ("Cost", money),
    "host_years_averted": ("Host-years of infection averted", figure),
}
SHARED_RATES = (
    "The intervals of totals allow for what the sites share in the fit, such as a formula for R0. Their other errors "
    "count as independent, although a rate that is wrong is wrong everywhere. The range “if all err together” is the "
    "widest that this could make them."
)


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
            **{heading: _total_cell(row.get(key), format_number) for key, (heading, format_number) in TOTALS.items()},
        }
        for row in totals
    ]
