"""Findings about forecasts that are scored: the model against the baselines, and the origins of a backtest.

`finding.py` explains the decorator.
"""

from collections.abc import Mapping, Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import figure, listed, plural

_BASELINES = {"last": "repeating the last cycle", "trend": "continuing the last trend"}
_FEW_ROWS = 10
_WHY_NO_BASELINE = (
    "A baseline needs a count or a prevalence of the same thing at the same site, from a cycle or more before."
)

# The model against the baselines


def _errors(crps: Mapping[str, float], rows: int) -> str:
    others = listed(f"{figure(crps[name])} for {words}" for name, words in _BASELINES.items())
    return f"Over {plural(rows, 'forecast')}, its mean error (CRPS) was {figure(crps['model'])}, against {others}."


@finding(Severity.NOTE)
def baselines_beaten(crps: Mapping[str, float], rows: int, has_best_log_score: bool) -> str:
    """Say that the model's mean CRPS is below that of both baselines."""
    text = f"The model forecast better than both simple baselines. {_errors(crps, rows)}"
    text += "" if has_best_log_score else " By the log score, however, a baseline did better."
    return text + (" With so few forecasts, this may be chance." if rows < _FEW_ROWS else "")


@finding(Severity.WARNING)
def baselines_not_beaten(
    unbeaten: Sequence[str], crps: Mapping[str, float], rows: int, has_best_log_score: bool
) -> str:
    """Warn that a baseline's mean CRPS is at least as low as the model's."""
    rivals = " or ".join(_BASELINES[name] for name in unbeaten)
    text = f"The model does not beat the simple baselines: it forecast no better than {rivals}. {_errors(crps, rows)}"
    return text + (" By the log score, however, the model did best." if has_best_log_score else "")


@finding(Severity.NOTE)
def no_baselines() -> str:
    """Say that no predicted row has a baseline."""
    remedy = f"The cycle is a year, unless a backtest is given another with {option('cycle')}."
    return f"The model's forecasts could not be compared with simple baselines. {_WHY_NO_BASELINE} {remedy}"


@finding(Severity.NOTE)
def forecasts_not_judged() -> str:
    """Say that there is no verdict, because a fit behind the forecasts is unsound."""
    return "Do not use these forecast scores: a fit failed or did not converge, so the model has not been judged."


@finding(Severity.NOTE)
def rows_without_baselines(count: int, total: int, targets: Sequence[str]) -> str:
    """Say which predicted rows are left out of the mean scores."""
    return (
        f"There is no baseline for {count:,} of {plural(total, 'forecast')} ({listed(targets, 4)}). The mean scores "
        f"leave those out for the model too, so that all are compared on the same rows. {_WHY_NO_BASELINE}"
    )


@finding(Severity.NOTE)
def baseline_spread_assumed(count: int, fewest: int, spread: float) -> str:
    """Say that some baselines had too few earlier errors for their spread to be fitted."""
    return (
        f"For {plural(count, 'forecast')}, a baseline had fewer than {fewest} earlier errors to fit its spread to, so "
        f"a spread of at least {spread:.0%} was assumed. Such a baseline may be easier to beat."
    )


@finding(Severity.UNTRUSTED)
def forecast_draws_unsolved(unsolved: int, total: int) -> str:
    """Report that too many draws could not be solved as far as the held-out rows."""
    return f"The model could not be solved up to the predicted rows for {unsolved:,} of {total:,} posterior draws."


# The origins of a backtest


@finding(Severity.UNTRUSTED)
def origin_failed(origin: str, cause: str) -> str:
    """Report that an origin has no forecasts."""
    return f"The fit at the origin {origin} failed, so its rows are missing from the scores. {cause}"


@finding(Severity.UNTRUSTED)
def origin_not_converged(origin: str, cause: str) -> str:
    """Report that an origin's forecasts come from an unsound fit."""
    return f"The fit at the origin {origin} did not converge, so its forecasts and scores are unreliable. {cause}"


@finding(Severity.NOTE)
def origins_skipped(origins: Sequence[str]) -> str:
    """Name the origins that had no row to predict."""
    return f"These origins had no row to predict, and were skipped: {listed(origins, 6)}."


@finding(Severity.NOTE)
def rows_straddle_windows(origins: Sequence[str]) -> str:
    """Name the origins whose windows hold only part of some row."""
    return (
        "A row that straddles an origin, or the end of the time ahead, is neither fitted nor scored at that origin. "
        f"This left out rows at {listed(origins, 6)}."
    )


@finding(Severity.NOTE)
def rows_unforeseen(origins: Sequence[str]) -> str:
    """Name the origins whose windows hold rows that the earlier rows cannot predict."""
    return (
        "A row is not predicted if its site or its kind of measurement has no row before the origin, or if its series "
        f"corrects a running total from before the origin. This left out rows at {listed(origins, 6)}."
    )
