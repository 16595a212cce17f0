"""A plan in words: each site's best scenario with its cost and chance, and the totals over sites.

`interventions/plans` chooses the scenarios. The report and the terminal share the wording here.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wormfit.interventions.plans.choice import SURE
from wormfit.interventions.scenarios.results import NOTHING
from wormfit.types import PlannedSite, Total
from wormfit.wording import chance, figure, listed, money, plural

# For each total over sites: its heading, and the function that formats it.
TOTALS: dict[str, tuple[str, Callable[[float], str]]] = {
    "sites_at_goal": ("Sites at the goal", lambda number: f"{round(number, 1):,g}"),
    "hosts_at_goal": ("Hosts at those sites", figure),
    "cost": ("Cost", money),
    "host_years_averted": ("Host-years of infection averted", figure),
}
SHARED_RATES = (
    "The intervals of the totals assume that errors at different sites are independent, apart from what the sites "
    "share in the fit. If the assumed rates are wrong in the same direction everywhere, they widen to the “widest” "
    "range."
)


def main_answer(sites: Sequence[PlannedSite], goal: str, noun: str) -> str:
    """Say where the plan reaches its `goal`, a phrase such as "prevalence to 1% by 2030", and what it costs."""
    planned = [site for site in sites if site["scenario"]]
    costs = [site["cost_mean"] for site in planned if site["cost_mean"] is not None]
    cost = f"{rounded_money(sum(costs))} {planned[0]['currency'] or ''}".strip()
    price = f" The expected cost is {cost}." if sum(costs) else ""
    reached = sum(bool(site["reaches_goal"]) for site in planned)
    if not reached:
        return f"None of the options that were compared is likely to bring {goal}."
    if len(sites) == 1:
        option = "No change is needed" if planned[0]["scenario"] == NOTHING else f"“{planned[0]['scenario']}” is likely"
        return f"{option} to bring {goal}.{price}"
    where = f"all {len(sites):,}" if reached == len(sites) else f"{reached:,} of the {len(sites):,}"
    return f"In {where} {noun}s, this plan is likely to bring {goal}.{price}"


def describe_site(site: PlannedSite, is_named: bool = True) -> str:
    """Say in a short paragraph what a site should do, what that costs, and its chance of the goal."""
    name = f"{site['site']}: " if is_named else ""
    if site["probability_target"] is None:
        return f"{name}There is no result."
    sentences, rounds = [_action(site)], site["rounds_mean"]
    if rounds and f"for {plural(round(rounds), 'round')}" not in sentences[0]:
        count = plural(round(rounds), "round") if rounds == round(rounds) else f"about {plural(round(rounds), 'round')}"
        cost = f", costing {_cost(site, True)}" if site["cost_mean"] else ""
        sentences.append(f"Expect {count}{cost}.")
    elif site["cost_mean"]:
        sentences.append(f"Expect it to cost {_cost(site, True)}.")
    elif not rounds and site["withdraws_treatment"] and site["reaches_goal"] and not site["rebounding"]:
        sentences.append("The model expects infection to fade without it.")
    sentences += [f"The chance of reaching the goal is {chance(site['probability_target'])}.", site["note"]]
    return name + " ".join(filter(None, sentences))


def _action(site: PlannedSite) -> str:
    """Return what a site should do. A run of an earlier release stored only the scenario's name."""
    return site.get("action") or f"Follow “{site['scenario']}”."


def rounded_money(amount: float) -> str:
    """Write an amount to three significant digits, for a sentence."""
    return money(float(f"{amount:.3g}"))


def _cost(site: PlannedSite, in_sentence: bool = False) -> str:
    """Return a site's expected cost with any interval, or "" if it has none."""
    write, currency, label = (
        (rounded_money, site["currency"] or "", "95% interval ") if in_sentence else (money, "", "")
    )
    if site["cost_mean"] is None:
        return ""
    mean, low, high = (write(x or 0.0) for x in (site["cost_mean"], site["cost_low"], site["cost_high"]))
    return f"{mean} {currency}".strip() + ("" if low == high else f" ({label}{low} to {high})")


def describe_basis(sites: Sequence[PlannedSite]) -> str:
    """Say when the plan starts, and what its costs are counted in."""
    first = next(site for site in sites if site["scenario"])
    text = f"These results look ahead from {first['as_of']}."
    if first["cost_mean"] is None:
        return text
    unit = first["currency"] or "the unit of the study's prices"
    return f"{text} Costs are in {unit}, and count only spending from that date on."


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
    return {
        "Site": site["site"],
        "Scenario": site["scenario"] or "",
        "First round": site["first_round"] or "",
        "Rounds": f"{round(site['rounds_mean'] or 0.0, 1):g}",
        "Cost": _cost(site),
        "Chance of the goal": chance(site["probability_target"]),
        "Note": " ".join(filter(None, [site["note"], "See its warning." if site["doubts"] else ""])),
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
    return text if independent == together else f"{text}; widest {' to '.join(together)}"


def totals_table(totals: Sequence[Mapping[str, Any]]) -> list[dict[str, str]]:
    """Return each scenario's totals over the sites, as text by heading."""
    return [
        {
            "Scenario": row["scenario"],
            **{heading: _total_cell(row.get(key), format_number) for key, (heading, format_number) in TOTALS.items()},
        }
        for row in totals
    ]
