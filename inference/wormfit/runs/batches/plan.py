"""A batch's scenarios taken together: each site's best, and the totals over all sites."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wormfit.bayes.posterior import interval
from wormfit.interventions.programme import allocation
from wormfit.interventions.scenarios import CARRYING_ON, NOTHING

Rows = Sequence[Mapping[str, Any]]


def by_site(rows: Rows) -> dict[str, dict[str, Mapping[str, Any]]]:
    """By site and scenario. A site with no answer has none."""
    found: dict[str, dict[str, Mapping[str, Any]]] = {row["site"]: {} for row in rows}
    for row in (row for row in rows if row.get("by_draw")):
        found[row["site"]][row["scenario"]] = row
    return found


def table(rows: Rows) -> pd.DataFrame:
    """Sites by scenarios."""
    found, doubts = [], {row["site"]: row.get("doubts", "") for row in rows}
    for site, own in by_site(rows).items():
        cells: dict[str, Any] = {"site": site, "best": ""}
        if own:
            effort = np.array([row.get("cost_mean", row["rounds_mean"]) for row in own.values()])
            cells["best"] = list(own)[
                allocation.best(np.array([x["probability_target"] for x in own.values()]), effort)
            ]
        for name, row in own.items():
            cells |= {
                f"{name}: {key}": row[key] for key in ("probability_target", "rounds_mean", "cost_mean") if key in row
            }
        found.append(cells)
    return pd.DataFrame(found).assign(doubts=list(doubts.values()))


def totals(rows: Rows) -> list[dict[str, Any]]:
    """For each scenario everywhere, and for each site's best. A site with no answer is never at its goal."""
    sites, best = {site: own for site, own in by_site(rows).items() if own}, table(rows).set_index("site")["best"]
    if not sites:
        return []
    names = dict.fromkeys(name for own in sites.values() for name in own)
    plans = {x: [own.get(x) or (own[NOTHING] if x == CARRYING_ON else None) for own in sites.values()] for x in names}
    plans["each site's best"] = [own[best[site]] for site, own in sites.items()]
    found = []
    for name, chosen in plans.items():
        own, total = [row for row in chosen if row], dict[str, Any](scenario=name)
        parts = {"sites_at_goal": [row["by_draw"]["at_goal"] for row in own]}
        if all(row.get("hosts") for row in own):
            parts["hosts_at_goal"] = [row["hosts"] * np.array(row["by_draw"]["at_goal"], float) for row in own]
        parts |= {
            x: [row["by_draw"][x] for row in own] for x in ("cost", "host_years_averted") if x in own[0]["by_draw"]
        }
        for key, values in parts.items():
            draws = np.array(values, float)
            draws = np.where(np.isnan(draws), np.nanmean(draws, axis=1, keepdims=True), draws)
            together = interval(np.sort(draws, axis=1).sum(axis=0))
            total[key] = interval(draws.sum(axis=0)) | {"together": [together["low"], together["high"]]}
        found.append(total)
    return found
