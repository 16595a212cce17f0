"""The overview of a batch."""

import numpy as np
import pandas as pd

from wormfit.report import canvas as c
from wormfit.report.canvas import Picture, stamp, styled
from wormfit.report.page import Block, Page, Section, Table
from wormfit.wording import chance, estimate, figure

_LISTED = 100


@styled()
def _ranked(sites: pd.DataFrame) -> Picture:
    figure, (axis,) = c.canvas(3.4)
    places = np.arange(1, len(sites) + 1)
    axis.vlines(
        places,
        sites["R0_low"],
        sites["R0_high"],
        color=c.SKY,
        linewidth=min(3, 400 / len(sites)),
        label="95% interval",
        rasterized=len(sites) > 2000,
    )
    axis.plot(places, sites["R0_median"], ".", color=c.BLUE, markersize=3, label="median", rasterized=len(sites) > 2000)
    axis.axhline(1, color="black", linestyle=":", linewidth=1)
    c.log_scale(axis, "y")
    axis.locator_params(axis="x", integer=True)
    axis.set(xlabel="Site, from the highest R0 to the lowest (rank)", ylabel="R0 (infections for each)")
    c.legend_below(figure, axis)
    return Picture("r0", figure, f"R0 at {len(sites):,} sites, in order.", "R0 at each site whose fit converged.")


def batch_page(title: str, table: pd.DataFrame, caveats: list[str]) -> Page:
    good, flagged = table[table["converged"]].sort_values("R0_median", ascending=False), table[~table["converged"]]
    answers = [("Sites that converged", f"{len(good):,}", f"of {len(table):,}")]
    sections, provisional = [], int(table["provisional"].sum())
    if len(good):
        ends = good["R0_median"].quantile([0.5, 0.05, 0.95])
        answers.append(
            (
                "R0 at the middle site",
                figure(ends[0.5]),
                f"nine in ten lie from {figure(ends[0.05])} to {figure(ends[0.95])}",
            )
        )
        if (free := good["probability_free"].astype(float)).notna().any():
            answers.append(
                (
                    "Sites more likely free than not",
                    f"{(free > 0.5).sum():,}",
                    "their R0 holds only if infection is present",
                )
            )
        rows = [
            [
                f"{site['site']} (provisional)" if site["provisional"] else site["site"],
                estimate({end: site[f"R0_{end}"] for end in ("median", "low", "high")}),
                "" if pd.isna(site["probability_free"]) else chance(site["probability_free"]),
            ]
            for site in good.head(_LISTED).to_dict("records")
        ]
        blocks: list[Block] = [stamp(_ranked(good), "Some data are provisional." if provisional else "")]
        blocks.append(
            Table(
                ["Site", "R0 (95% interval)", "Chance that R0 ≤ 1"], rows, "The highest sites. sites.csv has them all."
            )
        )
        sections.append(Section("R0", blocks))
    if len(flagged):
        sections.append(
            Section(
                "Flagged sites", [Table(["Site", "Why"], flagged[["site", "error"]].head(_LISTED).to_numpy().tolist())]
            )
        )
    return Page(
        title=f"{title}: {len(table):,} sites",
        sections=sections,
        answers=answers,
        verdict=f"{len(flagged):,} sites failed or did not converge: do not use their numbers."
        if len(flagged)
        else "Every site's fit converged.",
        trusted=not len(flagged) and not provisional,
        reasons=[f"The data of {provisional:,} sites are provisional."] if provisional else [],
        caveats=[
            *caveats,
            "Each site was fitted alone, with just enough draws to converge, so the ends of its interval are rough.",
        ],
    )
