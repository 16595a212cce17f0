"""Scoring each held-out row's forecasts by the model and the baselines, and comparing them over many rows.

A hold-out and a backtest both use this. The scored rows are kept in their documented JSON form, so that the rows of an
origin that was read back from a folder are treated exactly as new ones are.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.findings import about_forecasts
from wormfit.findings.finding import Finding
from wormfit.observations.row import DEFAULT_SITE, Row
from wormfit.runs.forecasts.baselines import count_of, forecast_baselines
from wormfit.runs.forecasts.distributions import DEFAULT_SPREAD, FEWEST_ERRORS, Baseline
from wormfit.runs.forecasts.lengths import Length
from wormfit.serialise import to_json_value
from wormfit.summary_types import Forecast, ForecastComparison, ForecastRow, ForecastScores, MeanScores

# The levels that forecast hubs usually ask for.
QUANTILES = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)


def moment_in_json(moment: object) -> str | float:
    """Return a date as its ISO text, and a model time as a number."""
    return float(moment) if isinstance(moment, int | float) else str(moment)


def score_rows(
    problem: Problem,
    simulated: Float[np.ndarray, "draws held"],
    log_densities: Float[np.ndarray, " held"],
    cycle: Length,
) -> list[ForecastRow]:
    """Score the model's simulations of each held-out row, and the row's baselines, against what was observed."""
    moment = problem.study.hold_out
    assert moment is not None
    origin = problem.clock.at(moment) if isinstance(moment, date) else problem.clock.start(moment, problem.study.name)
    baselines = forecast_baselines(problem, origin, cycle)
    spans = problem.with_held_rows.design.spans[problem.design.row_count :]
    scored = []
    for index, row in enumerate(problem.observations.held_rows):
        values, repeats = np.unique(simulated[np.isfinite(simulated[:, index]), index], return_counts=True)
        start, end = (row.start, row.end) if row.time is None else spans[index]
        of_baselines = {name: _score_baseline(row, baseline) for name, baseline in baselines[index].items()}
        scored.append(
            ForecastRow(
                origin=moment_in_json(moment),
                site=row.site,
                target=f"{row.kind.name}: {replace(row, site=DEFAULT_SITE).label}",
                start=moment_in_json(start),
                end=moment_in_json(end),
                observed=row.observed,
                examined=row.examined,
                model=_score(row.observed, values, repeats, log_densities[index]),
                last=of_baselines.get("last"),
                trend=of_baselines.get("trend"),
            )
        )
    rows: list[ForecastRow] = to_json_value(scored)
    return rows


def _score(
    observed: float, values: Float[np.ndarray, " values"], weights: Float[np.ndarray, " values"], log_density: float
) -> Forecast:
    """Score a forecast that is given as values in increasing order, each with a weight."""
    import scoringrules  # it takes seconds to import, and most runs score no forecast

    cumulative = np.cumsum(weights)
    places = np.searchsorted(cumulative, np.array(QUANTILES) * cumulative[-1] * (1 - 1e-12))
    quantiles = dict(zip(QUANTILES, map(float, values[places]), strict=True))
    crps = scoringrules.crps_ensemble(
        np.array(observed), values.astype(float), ens_w=weights / cumulative[-1], estimator="qd", backend="numpy"
    )
    return Forecast(
        crps=float(crps),
        log_score=float(log_density),
        coverage_50=quantiles[0.25] <= observed <= quantiles[0.75],
        coverage_95=quantiles[0.025] <= observed <= quantiles[0.975],
        quantiles={f"{level:g}": value for level, value in quantiles.items()},
    )


def _score_baseline(row: Row, baseline: Baseline) -> Forecast:
    """Score a baseline in the row's own units, which for a published share are not a count."""
    counts, chances = baseline.outcomes()
    values = counts / max(round(row.kind.weight(row)), 1)
    forecast = _score(row.observed, values, chances, baseline.log_probability(count_of(row)))
    forecast["mean"] = baseline.mean / row.kind.weight(row)
    forecast["spread"], forecast["earlier_errors"] = baseline.spread, baseline.earlier_errors
    return forecast


def _mean_scores(forecasts: Sequence[Forecast | None]) -> MeanScores:
    """Return the mean of each score. A mean is None if there are no forecasts, or a score is not finite."""

    def mean(key: str) -> float | None:
        scores = [None if forecast is None else forecast.get(key) for forecast in forecasts]
        return None if not scores or None in scores else float(np.mean(np.array(scores, float)))

    return MeanScores(
        crps=mean("crps"), log_score=mean("log_score"), coverage_50=mean("coverage_50"), coverage_95=mean("coverage_95")
    )


def _scores_on_same_rows(rows: Sequence[ForecastRow]) -> ForecastScores:
    """Return the mean scores over the rows that have baselines. If none has, the model's are over all the rows."""
    common = [row for row in rows if row["last"]] or rows
    return ForecastScores(
        model=_mean_scores([row["model"] for row in common]),
        last=_mean_scores([row["last"] for row in common]),
        trend=_mean_scores([row["trend"] for row in common]),
    )


def compare_forecasts(rows: Sequence[ForecastRow], is_sound: bool = True) -> tuple[ForecastComparison, list[Finding]]:
    """Compare the model with the baselines, and return the comparison with its findings. The first is the verdict.

    Unless the fits behind the rows are all sound, the scores are given but the model is not judged.
    """
    scores, compared = _scores_on_same_rows(rows), [row for row in rows if row["last"]]
    verdict = _judge(scores, len(compared)) if is_sound else about_forecasts.forecasts_not_judged()
    findings = [verdict]
    if compared and len(compared) < len(rows):
        targets = list(dict.fromkeys(row["target"] for row in rows if not row["last"]))
        findings.append(about_forecasts.rows_without_baselines(len(rows) - len(compared), len(rows), targets))
    if assumed := sum(map(_has_few_errors, compared)):
        findings.append(about_forecasts.baseline_spread_assumed(assumed, FEWEST_ERRORS, DEFAULT_SPREAD))
    by_target: dict[str, list[ForecastRow]] = {}
    for row in rows:
        by_target.setdefault(row["target"], []).append(row)
    comparison = ForecastComparison(
        scores=scores,
        scores_by_target={target: _scores_on_same_rows(members) for target, members in by_target.items()},
        compared=len(compared),
        beats_baselines=verdict.is_a(about_forecasts.baselines_beaten) if is_sound and compared else None,
        verdict=str(verdict),
    )
    return comparison, findings


def _has_few_errors(row: ForecastRow) -> bool:
    return any(forecast and forecast["earlier_errors"] < FEWEST_ERRORS for forecast in (row["last"], row["trend"]))


def _judge(scores: ForecastScores, rows: int) -> Finding:
    """Say whether the model's mean CRPS is below both baselines', and whether the log score agrees."""
    if not rows:
        return about_forecasts.no_baselines()
    forecasters = {"model": scores["model"], "last": scores["last"], "trend": scores["trend"]}
    crps = {name: np.inf if each["crps"] is None else each["crps"] for name, each in forecasters.items()}
    logs = {name: -np.inf if each["log_score"] is None else each["log_score"] for name, each in forecasters.items()}
    unbeaten = [name for name in ("last", "trend") if crps[name] <= crps["model"]]
    has_best_log_score = logs["model"] > max(logs["last"], logs["trend"])
    if unbeaten:
        return about_forecasts.baselines_not_beaten(unbeaten, crps, rows, has_best_log_score)
    return about_forecasts.baselines_beaten(crps, rows, has_best_log_score)
