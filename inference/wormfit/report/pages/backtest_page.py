"""The page of a backtest: the verdict, the scores, and the forecasts. A run's hold-out shows the same blocks."""

from collections.abc import Sequence

from wormfit.findings.finding import Finding, Severity, texts
from wormfit.report.figures.canvas import Picture, stamp
from wormfit.report.figures.forecast_figure import draw_forecasts, moment_label, period_label, series_label
from wormfit.report.pages.page import Block, Fold, Page, Section, TableBlock
from wormfit.types import Backtest, Forecast, ForecastRow, ForecastScores
from wormfit.wording import figure, plural

_SCORES_EXPLAINED = (
    "The continuous ranked probability score (CRPS) is a forecast's typical error in the units of the data, allowing "
    "for its uncertainty. The log score is the log of the probability that it gave to what was observed. Both are "
    "means over the same rows. Well-judged intervals hold about 50% and 95% of the observations."
)


def scores_table(scores: ForecastScores) -> TableBlock:
    """Return the table of the mean scores of the model, and of the baselines if there are any."""
    forecasters = (
        ("The model", scores["model"]),
        ("Repeating the last cycle", scores["last"]),
        ("Continuing the last trend", scores["trend"]),
    )
    rows = [
        [
            name,
            figure(each["crps"]),
            figure(each["log_score"]),
            f"{each['coverage_50']:.0%}",
            f"{each['coverage_95']:.0%}",
        ]
        for name, each in forecasters
        if each["crps"] is not None
    ]
    headings = [
        "Forecast",
        "CRPS (lower is better)",
        "Log score (higher is better)",
        "In 50% interval",
        "In 95% interval",
    ]
    return TableBlock(headings, rows)


def _interval(forecast: Forecast | None) -> str:
    if forecast is None:
        return ""
    median, low, high = (_value(forecast["quantiles"][level]) for level in ("0.5", "0.025", "0.975"))
    return f"{median} ({low} to {high})"


def _value(value: float) -> str:
    return f"{value:,.0f}" if float(value).is_integer() else figure(value)


def forecast_blocks(scores: ForecastScores, rows: Sequence[ForecastRow], full_file: str) -> list[Block]:
    """Return the table of scores, the figure, and a folded table of the rows, all of which are in `full_file`."""
    cells = [
        [
            moment_label(row["origin"]) + ("" if row.get("converged", True) else " (not converged)"),
            series_label(row),
            period_label(row),
            _value(row["observed"]) + (f" of {row['examined']:,}" if row["examined"] else ""),
            *map(_interval, (row["model"], row["last"], row["trend"])),
        ]
        for row in rows
    ]
    headings = ["Origin", "Series", "Period", "Observed", "Model", "Last cycle", "Last trend"]
    table = TableBlock(headings, cells, "Each forecast's median and 95% interval.", full_file)
    return [scores_table(scores), _SCORES_EXPLAINED, draw_forecasts(rows), Fold("The forecasts, one by one", [table])]


def backtest_page(study_title: str, result: Backtest, findings: Sequence[Finding]) -> Page:
    """Lay out a backtest, with its verdict first."""
    mark = "" if result["converged"] else "Not converged: do not use."
    method = (
        f"The model was fitted afresh at {plural(sum(bool(origin['rows']) for origin in result['origins']), 'origin')}"
        f", {result['every']} apart, each time to the earlier rows only, and forecast {result['ahead']} ahead. One "
        f"baseline repeats the same period a cycle ({result['cycle']}) before. The other multiplies that by its last "
        "change."
    )
    blocks = forecast_blocks(result["scores"], result["rows"], "backtest.json") if result["rows"] else []
    blocks = [stamp(block, mark) if isinstance(block, Picture) else block for block in blocks]
    cells = [
        [moment_label(each["origin"]), each["status"], each["rows"], each["straddling"] + each["unforeseen"] or ""]
        for each in result["origins"]
    ]
    origins = TableBlock(["Origin", "Fit", "Rows predicted", "Rows left out"], cells, full_file="backtest.json")
    notes = [note for note in texts(findings, Severity.NOTE) if note != result["verdict"]]
    sections = [Section("Scores", blocks), Section("Origins", [method, origins, *notes])]
    return Page(
        f"Backtest: {study_title}",
        [section for section in sections if section.blocks],
        verdict=result["verdict"],
        strength="untrusted" if mark else "" if result["beats_baselines"] else "careful",
        mark=mark,
        reasons=texts(findings, Severity.UNTRUSTED),
        figure_formats=("svg",),
    )
