"""The overview of a batch."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, stamp, styled
from wormfit.report.pages.explorer import Explorer, Map, map_of
from wormfit.report.pages.page import Page, Section, Table
from wormfit.report.pages.plan import Plan, section, shortfall, tiles
from wormfit.wording import chance, counted, figure, joined, listed, span

_COLOURS = ("#fde725", "#7ad151", "#22a884", "#2a788e", "#440154")  # viridis, from a low R0 to a high one
_FREE, _FLAGGED = ("#ffffff", "more likely free than not"), ("#d55e00", "no result")


@styled()
def _ranked(sites: pd.DataFrame) -> Picture:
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
    axis.set(xlabel="Site, from the highest R0 to the lowest (rank)", ylabel="R0 (infections for each)")
    canvas.legend_below(figure, axis)
    return Picture("r0", figure, f"R0 at {len(sites):,} sites, in order.", "R0 at each site whose fit converged.")


_METHODS = {
    "reweighting": "by reweighting shared simulations",
    "nuts": "by a short run of the sampler, which leaves the ends of an interval rough",
}


def _explorer(table: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> Explorer:
    """A site that did not converge shows no number."""
    table = table.sort_values(["converged", "R0_median"], ascending=False, ignore_index=True)
    cells, keys = [], []
    for site in table.to_dict("records"):
        r0, low, high, free = (
            float(site[name]) if site["converged"] and pd.notna(site[name]) and np.isfinite(site[name]) else None
            for name in ("R0_median", "R0_low", "R0_high", "probability_free")
        )
        note = joined(
            "provisional" if site["provisional"] else "",
            "the data conflict with a prior" if site["conflicts"] else "",
            "has a warning" if site["doubts"] and not site["conflicts"] else "",
            "" if site["converged"] else "flagged: see below",
        )
        numbers = ["", ""] if r0 is None else [figure(r0), span({"low": low, "high": high})]
        below = None if pd.isna(site["probability_below_goal"]) else site["probability_below_goal"]
        chances = ["" if value is None else chance(value) for value in (free, below)]
        cells.append([site["site"], *numbers, *chances, note])
        keys.append([None, r0, low, free, below, None])
    dates = table["as_of"].dropna()
    now = f"Chance of being below the goal at {dates.iloc[0]}" if len(dates) else "Chance of being below the goal"
    return Explorer(
        ["Site", "R0", "95% interval", "Chance that it is free", now, "Note"], cells, keys, _map(table, places)
    )


def _map(table: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> Map | None:
    placed = table[table["site"].isin(places.keys())]
    if placed.empty:
        return None
    is_free = placed["converged"] & (placed["probability_free"].astype(float) > 0.5)
    r0 = placed["R0_median"][placed["converged"] & ~is_free]
    edges = sorted({float(f"{x:.2g}") for x in r0.quantile([0.2, 0.4, 0.6, 0.8])}) if len(r0) else []
    shades = [_COLOURS[n] for n in np.linspace(0, len(_COLOURS) - 1, len(edges) + 1).round().astype(int)]
    labels = (
        [f"R0 below {edges[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(edges)), f"{edges[-1]:g} or more"]
        if edges
        else []
    )
    colours = np.array(shades)[np.searchsorted(edges, placed["R0_median"].fillna(0).to_numpy(float), "right")]
    colours = np.where(placed["converged"], np.where(is_free, _FREE[0], colours), _FLAGGED[0])
    key = [entry for entry in (_FREE, *zip(shades, labels, strict=False), _FLAGGED) if entry[0] in colours]
    caption = "Each site's R0."
    if missing := len(table) - len(placed):
        caption += f" The map leaves out {missing:,} of the sites, for want of usable coordinates."
    where = np.array([places[site] for site in placed["site"]])
    return map_of(where[::-1], colours[::-1].tolist(), placed.index[::-1].tolist(), key, caption)  # the highest on top


def batch_page(
    title: str,
    table: pd.DataFrame,
    doubts: list[str],
    caveats: list[str],
    places: Mapping[str, tuple[float, float]],
    plan: Plan | None = None,
) -> Page:
    good, flagged = table[table["converged"]].sort_values("R0_median", ascending=False), table[~table["converged"]]
    answers = [*(tiles(plan) if plan else ()), ("Sites that converged", f"{len(good):,}", f"of {len(table):,}")]
    sections, provisional = [], int(table["provisional"].sum())
    if len(good):
        which, tail = ("nine in ten", 0.05) if len(good) >= 20 else ("the sites", 0.0)
        middle, low, high = map(figure, good["R0_median"].quantile([0.5, tail, 1 - tail]))
        answers.append(("R0 at the middle site", middle, f"{which} lie from {low} to {high}"))
        if (free := good["probability_free"].astype(float)).notna().any():
            answers.append(
                (
                    "Sites more likely free than not",
                    f"{(free > 0.5).sum():,}",
                    "their R0 holds only if infection is present",
                )
            )
        sections.append(Section("R0", [stamp(_ranked(good), "Some data are provisional." if provisional else "")]))
    meaning = (
        "R0 is the number of new infections that one infection causes where none is infected yet. It is given as if "
        "infection were present; where no positive proves that, the chance that the site is free stands beside it."
    )
    sections.insert(0, Section("Sites", [meaning, _explorer(table, places)]))
    methods, short = table["method"].value_counts(), shortfall(plan.sites) if plan else []
    ways = [f"{methods[name]:,} {words}" for name, words in _METHODS.items() if name in methods]
    if len(flagged):
        sections.append(
            Section("Flagged sites", [Table(["Site", "Why"], flagged[["site", "error"]].to_numpy().tolist())])
        )
    return Page(
        title=f"{title}: {len(table):,} sites",
        sections=[section(plan, places), *sections] if plan else sections,
        answers=answers,
        verdict=f"{counted(len(flagged), 'site')} failed or did not converge: do not use those numbers."
        if len(flagged)
        else "Every site's fit converged.",
        strength="untrusted" if not len(good) else "careful" if len(flagged) or provisional or short else "",
        next_step="To see why, fit one alone: `wormfit fit MODEL SURVEY --where site=NAME --out NEW`."
        if len(flagged)
        else "",
        reasons=[*short, *([f"The data of {provisional:,} sites are provisional."] if provisional else [])],
        warnings=doubts,
        caveats=[
            *caveats,
            f"Each site was fitted alone: {listed(ways)}." if ways else "No site was fitted.",
        ],
    )
