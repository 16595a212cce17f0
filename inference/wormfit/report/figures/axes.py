"""Axes that several figures share: a list of labelled horizontal bars, and time."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from wormfit.report.figures import canvas
from wormfit.spec.times import Clock

MOST_NAMED_ROWS = 100  # past this, rows of a figure go unnamed
MOST_BARS = 24  # in a figure of samples, hosts or levels


def rows_height(rows: int) -> float:
    """Return the height in inches of a figure with this many horizontal bars."""
    if rows <= 8:
        return 1.3 + 0.45 * rows
    return 1.3 + (0.15 * min(rows, MOST_NAMED_ROWS) + 1.5)


def name_rows(axis: Axes, labels: list[str], plural_noun: str) -> None:
    """Label each horizontal bar, or give only their number if there are too many to name."""
    canvas.label_rows(axis, labels if len(labels) <= MOST_NAMED_ROWS else [""] * len(labels))
    if len(labels) > 12:
        axis.tick_params(axis="y", labelsize=7)
    if len(labels) > MOST_NAMED_ROWS:
        axis.set(yticks=[], ylabel=f"{len(labels):,} {plural_noun}")


def time_axis(clock: Clock, times: Float[np.ndarray, " times"]) -> tuple[Float[np.ndarray, " times"], str]:
    """Return the positions of model times on an axis, and the axis's label.

    Calendar years are used if the study has dates and the times span at least two years.
    """
    years = [clock.calendar_year(time) for time in np.ravel(times)]
    if None in years:
        return np.asarray(times), f"Time ({clock.unit}s)"
    if np.ptp(times) < 24 * clock.month:
        return np.asarray(times), f"{clock.unit.capitalize()}s from {clock.origin}"
    return np.reshape(np.array(years), np.shape(times)), "Year"
