"""Rank ECDF plots of a calibration."""

from collections.abc import Mapping

import numpy as np

from wormfit.bayes.checks.calibration import widest_gap
from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled

_PANELS = 30


@styled()
def rank_ecdfs(ranks: Mapping[str, np.ndarray]) -> Picture:
    grid, band = np.linspace(0, 1, 201), widest_gap(min(map(len, ranks.values())), len(ranks))
    gaps = {name: np.searchsorted(np.sort(x), grid, "right") / len(x) - grid for name, x in ranks.items()}
    worst = sorted(gaps, key=lambda name: -np.abs(gaps[name]).max())[:_PANELS]
    shown, reach = [name for name in gaps if name in worst], 1.2 * max(band, np.abs(gaps[worst[0]]).max())
    figure, axes = c.panels(len(shown), 3, 1.3, sharey=True)
    for axis, name in zip(axes, shown, strict=True):
        axis.axhspan(-band, band, color=c.GREY, alpha=0.25, linewidth=0)
        axis.plot(grid, gaps[name], color=c.BLUE)
        axis.set(title=c.short(name, 20), xticks=[0, 0.5, 1], ylim=(-reach, reach))
    figure.supxlabel("Rank of the true value (share of the draws below it)", fontsize=10)
    figure.supylabel("ECDF less uniform (share)", fontsize=10)
    caption = (
        "A line that leaves the grey band fails calibration. An arch is a bias, and a wave an interval of "
        "the wrong width."
    )
    if len(gaps) > _PANELS:
        caption += f" These are the worst {_PANELS} of {len(gaps)}."
    return Picture("ranks", figure, "For each unknown, how far the ranks' distribution is from uniform.", caption)
