"""The figure of scored forecasts: the intervals of the model and of the baselines, against what was observed."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
from matplotlib.axes import Axes

from wormfit.observations.row import DEFAULT_SITE
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.types import Forecast, ForecastRow
from wormfit.wording import comma_list

_PANELS = 6
_ROWS_IN_A_PANEL = 36
_LABELS = 9  # on an axis of periods
_LEVELS = ("0.025", "0.25", "0.5", "0.75", "0.975")


def series_label(row: ForecastRow) -> str:
    """Return a row's site, if it has a name, and what it observes."""
    return comma_list("" if row["site"] == DEFAULT_SITE else row["site"], row["target"])


def moment_label(moment: str | float) -> str:
    """Return a date or a model time as text."""
    return moment if isinstance(moment, str) else f"{moment:g}"


def period_label(row: ForecastRow) -> str:
    """Return a row's period briefly, as in "2021", "2020-01 to 2020-08" or "5.5"."""
    start, end = moment_label(row["start"]), moment_label(row["end"])
    if isinstance(row["end"], str) and start.endswith("-01") and (date.fromisoformat(end) + timedelta(1)).day == 1:
        length = 4 if start.endswith("-01-01") and end.endswith("-12-31") else 7
        start, end = start[:length], end[:length]
    return start if start == end else f"{start} to {end}"


@styled()
def draw_forecasts(rows: Sequence[ForecastRow]) -> Picture:
    """Draw a panel for each series, with each forecast's median and intervals beside the observed value."""
    series: dict[str, list[ForecastRow]] = {}
    for row in rows:
        series.setdefault(series_label(row), []).append(row)
    shown = list(series)[:_PANELS]
    figure, axes = canvas.new_panels(len(shown), 1, 2.9 if len(shown) == 1 else 2.1)
    for axis, label in zip(axes, shown, strict=True):
        in_order = sorted(series[label], key=lambda row: (isinstance(row["end"], str), row["end"]))
        _draw_series(axis, in_order[-_ROWS_IN_A_PANEL:])
        axis.set_title(canvas.wrap_label(label, 60))
    canvas.legend_below(figure, max(axes, key=lambda axis: len(axis.get_legend_handles_labels()[1])), columns=4)
    caption = (
        "Each forecast's median, with its 50% (thick) and 95% (thin) intervals, and what was then observed. A "
        "baseline's interval may run off the top."
    )
    if len({(series_label(row), row["start"], row["end"]) for row in rows}) < len(rows):
        caption += " A period appears once for each forecast of it, in order of origin."
    if len(series) > _PANELS:
        caption += f" These are the first {_PANELS} of {len(series):,} series."
    if any(len(series[label]) > _ROWS_IN_A_PANEL for label in shown):
        caption += f" A panel shows at most its last {_ROWS_IN_A_PANEL} forecasts."
    return Picture("forecasts", figure, "The forecasts of the model and the baselines, and the observations.", caption)


def _draw_series(axis: Axes, rows: Sequence[ForecastRow]) -> None:
    """Draw one series' forecasts side by side. A number positive is shown as a percentage of those examined."""
    places = np.arange(len(rows))
    scales = np.array([100 / row["examined"] if row["examined"] else 1.0 for row in rows])
    observed = scales * [row["observed"] for row in rows]
    forecasters: tuple[tuple[str, str, str, Sequence[Forecast | None]], ...] = (
        ("Model", canvas.BLUE, "o", [row["model"] for row in rows]),
        ("Last cycle", canvas.ORANGE, "s", [row["last"] for row in rows]),
        ("Last trend", canvas.GREEN, "^", [row["trend"] for row in rows]),
    )
    width, tops = min(1.0, 12 / len(rows)), [observed.max()]
    for position, (label, colour, marker, forecasts) in enumerate(forecasters):
        if not any(forecasts):
            continue
        quantiles = [[each["quantiles"][level] if each else np.nan for level in _LEVELS] for each in forecasts]
        lowest, low, median, high, highest = np.array(quantiles).T * scales
        at = places + 0.22 * (position - 1)
        axis.vlines(at, lowest, highest, color=colour, linewidth=1.2 * width)
        axis.vlines(at, low, high, color=colour, linewidth=4 * width)
        axis.plot(at, median, marker, color=colour, markerfacecolor="white", markersize=5 * width**0.5, label=label)
        tops.append(np.nanmax(high if position else highest))
    axis.hlines(observed, places - 0.4, places + 0.4, color="black", linewidth=1.3, label="Observed", zorder=1)
    ticks = places[:: -(-len(rows) // _LABELS)]
    labels = [period_label(rows[index]) for index in ticks]
    is_crowded = sum(map(len, labels)) > 48
    axis.set_xticks(ticks, labels, **({"rotation": 35, "ha": "right", "fontsize": 8} if is_crowded else {}))
    axis.set_ylim(0, min(axis.get_ylim()[1], 1.5 * max(tops)) or 1)
    axis.set_ylabel("Positive (%)" if rows[0]["examined"] else "Observed value")
    axis.set_xlabel("" if isinstance(rows[0]["end"], str) else "Model time")
