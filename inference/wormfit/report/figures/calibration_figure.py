"""The figure of a simulation-based calibration, in which the true values' ranks among the draws should be uniform."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from wormfit.bayes.checks.calibration import widest_gap
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled

_PANELS = 30


@styled()
def draw_rank_ecdfs(ranks: Mapping[str, Float[np.ndarray, " replicates"]]) -> Picture:
    """Draw each unknown's empirical distribution function (ECDF) of ranks, less the uniform one.

    Ranks are shares from 0 to 1. A grey band shows the largest gap that chance would explain.
    """
    grid, band = np.linspace(0, 1, 201), widest_gap(min(map(len, ranks.values())), len(ranks))
    gaps = {
        name: np.searchsorted(np.sort(values), grid, "right") / len(values) - grid for name, values in ranks.items()
    }
    worst = sorted(gaps, key=lambda name: -np.abs(gaps[name]).max())[:_PANELS]
    shown = [name for name in gaps if name in worst]
    limit = 1.2 * max(band, np.abs(gaps[worst[0]]).max())
    figure, axes = canvas.new_panels(len(shown), 3, 1.3, sharey=True)
    for axis, name in zip(axes, shown, strict=True):
        axis.axhspan(-band, band, color=canvas.GREY, alpha=0.25, linewidth=0)
        axis.plot(grid, gaps[name], color=canvas.BLUE)
        axis.set(title=canvas.wrap_label(name, 20), xticks=[0, 0.5, 1], ylim=(-limit, limit))
    figure.supxlabel("Rank of the true value (share of the draws below it)", fontsize=10)
    figure.supylabel("ECDF less uniform (share)", fontsize=10)
    caption = (
        "A line that leaves the grey band fails calibration. An arch is a bias, and a wave an interval of "
        "the wrong width."
    )
    if len(gaps) > _PANELS:
        caption += f" These are the worst {_PANELS} of {len(gaps)}."
    return Picture("ranks", figure, "For each unknown, how far the ranks' distribution is from uniform.", caption)
