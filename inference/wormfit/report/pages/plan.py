"""The part of a batch's report that holds its sites against the scenarios."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wormfit.interventions.programme.allocation import SURE
from wormfit.report.figures import canvas as c
from wormfit.report.pages.explorer import Explorer, map_of
from wormfit.report.pages.page import Bullets, Section, Table
from wormfit.wording import chance, figure

_TOTALS: dict[str, tuple[str, Callable[[float], str]]] = {
    "sites_at_goal": ("Sites at the goal", "{:,.0f}".format),
    "hosts_at_goal": ("Hosts in those", figure),
    "cost": ("Cost", figure),
    "host_years_averted": ("Host-years of infection averted", figure),
}
_COLOURS = (c.GREY, c.BLUE, c.GREEN, c.ORANGE, c.PURPLE, c.SKY, "#000000")
SHARED_RATES = (
    "The intervals of totals take each site's error to be its own. But sites share their rates, and if a rate is "
    "wrong it is wrong everywhere. The range “if all err together” is the widest that this could make them."
)


def _total(value: Mapping[str, Any] | None, number: Callable[[float], str]) -> str:
    if value is None:
        return ""
    usual, together = ([number(x) for x in ends] for ends in ((value["low"], value["high"]), value["together"]))
    if together[0] == together[1]:
        return number(value["median"])
    shown = f"{number(value['median'])} ({' to '.join(usual)})"
    return shown if usual == together else f"{shown}; {' to '.join(together)} if all err together"


def totals_in_words(totals: Sequence[Mapping[str, Any]]) -> list[dict[str, str]]:
    return [
        {"Scenario": row["scenario"], **{words: _total(row.get(key), x) for key, (words, x) in _TOTALS.items()}}
        for row in totals
    ]


class Plan(NamedTuple):
    table: pd.DataFrame  # sites by scenarios
    totals: Sequence[Mapping[str, Any]]  # the last is of each site's best
    goal: str
    notes: Sequence[str]


def tiles(plan: Plan) -> list[tuple[str, str, str]]:
    best, found = plan.totals[-1], []
    for key in (key for key in ("sites_at_goal", "cost") if key in best):
        label, number = _TOTALS[key]
        low, middle, high = (number(best[key][end]) for end in ("low", "median", "high"))
        spread = "" if low == high else f"95% interval {low} to {high}"
        found.append((f"{label}, with each site's best scenario", middle, spread))
    return found


def section(plan: Plan, places: Mapping[str, Any]) -> Section:
    table, totals, goal, notes = plan
    names, cells, keys = [row["scenario"] for row in totals[:-1]], [], []
    for site in table.to_dict("records"):
        chances = [site.get(f"{name}: probability_target", np.nan) for name in names]
        costs = [site.get(f"{name}: cost_mean", np.nan) for name in names]
        texts = [
            "" if np.isnan(x) else chance(x) + ("" if np.isnan(y) else f", cost {figure(y)}")
            for x, y in zip(chances, costs, strict=True)
        ]
        cells.append(
            [
                site["site"],
                *texts,
                (site["best"] or "no result") + (" (has a warning)" if site["best"] and site["doubts"] else ""),
            ]
        )
        keys.append([None, *(None if np.isnan(x) else x for x in chances), None])
    colours, placed, drawn = (
        dict(zip(names, cycle(_COLOURS))) | {"": c.RED},
        table[table["site"].isin(places.keys())],
        None,
    )
    if len(placed):
        key = [(colour, name or "no result") for name, colour in colours.items() if name in set(placed["best"])]
        where = np.array([places[site] for site in placed["site"]])
        drawn = map_of(
            where, [colours[x] for x in placed["best"]], placed.index.tolist(), key, "Each site's best scenario."
        )
    rows = totals_in_words(totals)
    missing = int((table["best"] == "").sum())
    left_out = (
        f" There is no result for {missing:,} of the sites. Such a site has no cost here, and is not at the goal."
        * bool(missing)
    )
    return Section(
        "Plan",
        [
            goal,
            Table(
                list(rows[0]), [list(row.values()) for row in rows], f"Totals, as medians and 95% intervals.{left_out}"
            ),
            SHARED_RATES,
            "Each site's chance of the goal under each scenario, with any cost. The best is the cheapest with a chance "
            f"of {SURE:.0%} or more, or else the likeliest. plan.csv has this table, and scenarios.csv every figure.",
            Explorer(["Site", *names, "Best"], cells, keys, drawn),
            *([Bullets(notes)] if notes else []),
        ],
    )
