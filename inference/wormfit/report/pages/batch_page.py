"""The report of a batch: R0 at each site as a table, a map and a figure, after any plan."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wormfit.bayes.unknowns.effects import FIELD_RANGE
from wormfit.geography.areas import Areas
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, stamp, styled
from wormfit.report.pages.areas import area_blocks, area_tiles
from wormfit.report.pages.explorer import Explorer, Map, project_map
from wormfit.report.pages.page import Block, Page, Section, TableBlock, Tile
from wormfit.report.pages.plan import PlanSummary, plan_section, plan_tiles
from wormfit.report.pages.run_parts.effects import FIELD_MEANING
from wormfit.report.plan_tables import describe_shortfall
from wormfit.wording import chance, comma_list, estimate, figure, listed, plural, span

_COLOURS = ("#fde725", "#7ad151", "#22a884", "#2a788e", "#440154")  # viridis, from a low R0 to a high one
# Entries in the map's key: a colour and its meaning.
_FREE = "#ffffff", "more likely free than not"
_FLAGGED = "#d55e00", "no result"
_METHODS = {
    "reweighting": "by reweighting shared simulations",
    "nuts": "by a short run of the sampler, which leaves the ends of an interval rough",
}


class SharedResults(NamedTuple):
    """What a batch has besides its sites' own results, if its study has a formula for R0 or has areas."""

    estimates: Mapping[str, Any] | None = None  # of the formula, under the keys of a run's summary
    areas: Areas | None = None
    area_rows: Sequence[Mapping[str, Any]] = ()


@styled()
def _draw_ranked_r0(sites: pd.DataFrame) -> Picture:
    """Draw each site's R0 with its interval, in the order given."""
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


def _sites_explorer(table: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> Explorer:
    """Return the sortable table of sites, from the highest R0 down. A site that did not converge shows no R0."""
    table = table.sort_values(["converged", "R0_median"], ascending=False, ignore_index=True)
    cells, keys = [], []
    for site in table.to_dict("records"):
        r0, low, high, free = (
            float(site[name]) if site["converged"] and pd.notna(site[name]) and np.isfinite(site[name]) else None
            for name in ("R0_median", "R0_low", "R0_high", "probability_free")
        )
        note = _site_note(site)
        numbers = ["", ""] if r0 is None else [figure(r0), span({"low": low, "high": high})]
        below = None if pd.isna(site["probability_below_goal"]) else site["probability_below_goal"]
        chances = ["" if value is None else chance(value) for value in (free, below)]
        cells.append([site["site"], *numbers, *chances, note])
        keys.append([None, r0, low, free, below, None])
    dates = table["as_of"].dropna()
    goal_heading = (
        f"Chance of being below the goal at {dates.iloc[0]}" if len(dates) else "Chance of being below the goal"
    )
    return Explorer(
        ["Site", "R0", "95% interval", "Chance that it is free", goal_heading, "Note"],
        cells,
        keys,
        _r0_map(table, places),
    )


def _r0_map(table: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> Map | None:
    """Return a map coloured by quintile of R0, or None if no site has coordinates."""
    placed = table[table["site"].isin(places.keys())]
    if placed.empty:
        return None
    is_free = placed["converged"] & (placed["probability_free"].astype(float) > 0.5)
    r0 = placed["R0_median"][placed["converged"] & ~is_free]
    edges = sorted({float(f"{quintile:.2g}") for quintile in r0.quantile([0.2, 0.4, 0.6, 0.8])}) if len(r0) else []
    shades = [_COLOURS[index] for index in np.linspace(0, len(_COLOURS) - 1, len(edges) + 1).round().astype(int)]
    labels = []
    if edges:
        between = [f"{low:g} to {high:g}" for low, high in pairwise(edges)]
        labels = [f"R0 below {edges[0]:g}", *between, f"{edges[-1]:g} or more"]
    colours = np.array(shades)[np.searchsorted(edges, placed["R0_median"].fillna(0).to_numpy(float), "right")]
    colours = np.where(placed["converged"], np.where(is_free, _FREE[0], colours), _FLAGGED[0])
    key = [entry for entry in (_FREE, *zip(shades, labels, strict=False), _FLAGGED) if entry[0] in colours]
    caption = "Each site's R0."
    if missing := len(table) - len(placed):
        caption += f" The map leaves out {missing:,} of the sites, for want of usable coordinates."
    coordinates = np.array([places[site] for site in placed["site"]])
    # The order is reversed so that the highest R0 is drawn last, on top.
    return project_map(coordinates[::-1], colours[::-1].tolist(), placed.index[::-1].tolist(), key, caption)


def _r0_tiles(converged: pd.DataFrame) -> Iterator[Tile]:
    """Yield the headline numbers of the sites that converged, of which there must be at least one."""
    which, tail = ("nine in ten", 0.05) if len(converged) >= 20 else ("the sites", 0.0)
    middle, low, high = map(figure, converged["R0_median"].quantile([0.5, tail, 1 - tail]))
    yield Tile("R0 at the middle site", middle, f"{which} lie from {low} to {high}")
    chances_free = converged["probability_free"].astype(float)
    if chances_free.notna().any():
        count = (chances_free > 0.5).sum()
        yield Tile("Sites more likely free than not", f"{count:,}", "their R0 holds only if infection is present")


def _formula_blocks(estimates: Mapping[str, Any]) -> Iterator[Block]:
    """Yield the table of the terms of the formula that joins the sites."""
    formula, terms = estimates["formulas"]["R0"], estimates["effects"]["R0"]
    ratios = {term: estimate(ratio) for term, ratio in estimates["ratios"]["R0"].items()}
    caption = f"R0 ~ {formula['formula']}."
    caption += " A number's coefficient is for one standard deviation of it." if ratios else ""
    caption += f" {FIELD_MEANING}" if FIELD_RANGE in terms else ""
    rows = [[term, estimate(interval), ratios.get(term, "")] for term, interval in terms.items()]
    yield TableBlock(["Term", f"Added to {formula['scale']}", "Ratio"], rows, caption)


def _describe_methods(table: pd.DataFrame, is_joined: bool) -> str:
    counts = table["method"].value_counts()
    methods = [f"{counts[name]:,} {words}" for name, words in _METHODS.items() if name in counts]
    joining = " The formula for R0 was then fitted to all of their likelihoods." if is_joined else ""
    return f"Each site was fitted alone: {listed(methods)}.{joining}" if methods else "No site was fitted."


def build_batch_page(
    title: str,
    table: pd.DataFrame,
    doubts: list[str],
    caveats: list[str],
    places: Mapping[str, tuple[float, float]],
    plan: PlanSummary | None = None,
    shared: SharedResults | None = None,
) -> Page:
    """Assemble a batch's report. `table` is sites.csv, and `places` has each site's latitude and longitude."""
    converged = table[table["converged"]].sort_values("R0_median", ascending=False)
    flagged = table[~table["converged"]]
    provisional_count = int(table["provisional"].sum())

    shared = shared or SharedResults()
    noun = "area" if shared.areas else "site"
    answers = [*area_tiles(shared.area_rows), *(plan_tiles(plan, noun) if plan else [])]
    sections = [plan_section(plan, {} if shared.areas else places, noun)] if plan else []
    if shared.areas:
        warning = "Some data are provisional." if provisional_count else ""
        blocks = area_blocks(shared.areas, shared.area_rows, plan.sites if plan else (), warning)
        sections.insert(0, Section("Areas", list(blocks)))
    reasons = describe_shortfall(plan.sites) if plan else []
    if provisional_count:
        reasons.append(f"The data of {provisional_count:,} sites are provisional.")

    meaning = (
        "R0 is the number of new infections that one infection causes where none is infected yet. It is given as if "
        "infection were present; where no positive proves that, the chance that the site is free stands beside it."
    )
    answers.append(Tile("Sites that converged", f"{len(converged):,}", f"of {len(table):,}"))
    sections.append(Section("Sites", [meaning, _sites_explorer(table, places)]))
    if len(converged):
        answers += _r0_tiles(converged)
        warning = "Some data are provisional." if provisional_count else ""
        sections.append(Section("R0", [stamp(_draw_ranked_r0(converged), warning)]))

    if shared.estimates:
        sections.append(Section("Effects", list(_formula_blocks(shared.estimates))))

    verdict, next_step = "Every site's fit converged.", ""
    if len(flagged):
        errors = flagged[["site", "error"]].to_numpy().tolist()
        sections.append(Section("Flagged sites", [TableBlock(["Site", "Why"], errors)]))
        verdict = f"{plural(len(flagged), 'site')} failed or did not converge: do not use those numbers."
        next_step = "To see why, fit one alone: `wormfit fit MODEL SURVEY --where site=NAME --out NEW`."
    strength = "careful" if len(flagged) or reasons else ""
    return Page(
        title=f"{title}: {len(table):,} sites",
        sections=sections,
        answers=answers,
        verdict=verdict,
        strength=strength if len(converged) else "untrusted",
        next_step=next_step,
        reasons=reasons,
        warnings=doubts,
        caveats=[*caveats, _describe_methods(table, bool(shared.estimates))],
    )


def _site_note(site: Mapping[str, object]) -> str:
    """Return the reasons to doubt one site's result, in a few words."""
    return comma_list(
        "provisional" if site["provisional"] else "",
        "the data conflict with a prior" if site["conflicts"] else "",
        "has a warning" if site["doubts"] and not site["conflicts"] else "",
        "" if site["converged"] else "flagged: see below",
    )
