"""Rank ECDF plots of a calibration."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from wormfit.report import canvas as c
from wormfit.report.canvas import Picture, styled


@styled()
def rank_ecdfs(ranks: Mapping[str, np.ndarray]) -> Picture:
    shown, grid = dict(list(ranks.items())[-30:]), np.linspace(0, 1, 201)
    figure, axes = c.panels(len(shown), 3, 1.3, sharey=True)
    for axis, (name, values) in zip(axes, shown.items(), strict=True):
        band = stats.kstwo.ppf(0.99, len(values))
        axis.axhspan(-band, band, color=c.GREY, alpha=0.25, linewidth=0)
        axis.plot(grid, np.searchsorted(np.sort(values), grid, "right") / len(values) - grid, color=c.BLUE)
        axis.set(title=c.short(name, 20), xticks=[0, 0.5, 1])
    figure.supxlabel("Rank of the true value (share of the draws below it)", fontsize=10)
    figure.supylabel("ECDF less uniform (share)", fontsize=10)
    caption = "A calibrated fit's line stays inside the grey band, which holds the whole line 99 times in 100."
    return Picture("ranks", figure, "For each unknown, how far the ranks' distribution is from uniform.", caption)
