"""The scenarios of all sites taken together: each site's best, and the totals."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wormfit.bayes.posterior import interval
from wormfit.interventions.programme import choice
from wormfit.interventions.programme.choice import Row
from wormfit.interventions.scenarios import CARRYING_ON, NOTHING
from wormfit.types import PlannedSite, Total

EACH_BEST = "each site's best"
_COPIED = ("as_of", "first_round", "rounds_mean", "probability_target", "rebounding", "withdraws_treatment", "hosts")
_OF_COSTS = ("cost_mean", "cost_low", "cost_high", "currency")


def by_site(rows: Iterable[Row]) -> dict[str, list[Row]]:
    sites: dict[str, list[Row]] = {}
    for row in rows:
        sites.setdefault(row["site"], []).append(row)
    return sites


def planned_site(rows: Sequence[Row], chosen: Row | None, options: Sequence[Row]) -> PlannedSite:
    """Describe the scenario that is `chosen` for a site, out of these `options` among its `rows`."""
    doubts = dict.fromkeys(filter(None, (row.get(key) for row in rows for key in ("doubts", "error"))))
    cells: Any = {"site": rows[0]["site"], "scenario": chosen and chosen["scenario"]}
    cells |= {key: (chosen or {}).get(key) for key in (*_COPIED, *_OF_COSTS)}
    cells["reaches_goal"] = chosen and bool(choice.reaches_goal(chosen["probability_target"]))
    cells["can_reach_goal"] = chosen and any(choice.reaches_goal(row["probability_target"]) for row in options)
    notes = []
    if chosen and not cells["can_reach_goal"]:
        notes.append("No scenario reaches the goal.")
    if chosen and chosen["rebounding"]:
        notes.append("Infection is rising again at the horizon.")
    if chosen and chosen["withdraws_treatment"]:
        notes.append("Its present treatment ends.")
    planned: PlannedSite = cells | {"note": " ".join(notes), "doubts": " ".join(doubts)}
    return planned


def best_plan(rows: Iterable[Row]) -> list[PlannedSite]:
    """Return each site's best scenario."""
    plan = []
    for site_rows in by_site(rows).values():
        options = choice.options(site_rows)
        plan.append(planned_site(site_rows, choice.best_row(options) if options else None, options))
    return plan


def totals(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Add up the sites under each scenario, and then under each site's best. A site with no answer adds nothing."""
    answered = [row for row in rows if row.get("by_draw") and not row.get("error")]
    plans: dict[str, list[Row]] = {}
    for row in answered:
        plans.setdefault(row["scenario"], []).append(row)
    if CARRYING_ON in plans:  # a site that has had no rounds carries on by doing nothing
        treated = {row["site"] for row in rows if row.get("scenario") == CARRYING_ON}
        plans[CARRYING_ON] += [row for row in plans.get(NOTHING, ()) if row["site"] not in treated]
    if best := [choice.best_row(options) for site in by_site(answered).values() if (options := choice.options(site))]:
        plans[EACH_BEST] = best
    return [{"scenario": name, **totals_of(chosen)} for name, chosen in plans.items()]


def totals_of(rows: Sequence[Row]) -> dict[str, Total]:
    """Add up one row for each site. Each total's `mean` is the sum of the rows' means."""
    parts = {"sites_at_goal": [(row["probability_target"], row["by_draw"]["at_goal"]) for row in rows]}
    if all(row.get("hosts") for row in rows):
        parts["hosts_at_goal"] = [
            (row["hosts"] * row["probability_target"], row["hosts"] * np.array(row["by_draw"]["at_goal"], float))
            for row in rows
        ]
    for key in ("cost", "host_years_averted"):
        if all(key in row["by_draw"] for row in rows):
            parts[key] = [(row[f"{key}_mean"], row["by_draw"][key]) for row in rows]
    return {key: _total(*(np.array(x, float) for x in zip(*sites, strict=True))) for key, sites in parts.items()}


def _total(means: np.ndarray, draws: np.ndarray) -> Total:
    """Add the sites draw by draw. `together` is the interval if every site's draws were in the same order."""
    draws = np.where(np.isnan(draws), means[:, None], draws)
    apart, together = interval(draws.sum(axis=0)), interval(np.sort(draws, axis=1).sum(axis=0))
    return {
        "mean": float(means.sum()),
        "median": apart["median"],
        "low": apart["low"],
        "high": apart["high"],
        "together": [together["low"], together["high"]],
    }
