"""What a fit expects between its rows and beyond them: curves over time with a forecast, and curves along age."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.model.design import AgeBand, Design
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.model.prediction import SHORTEST
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.errors import InputError, SolveError
from wormfit.report.series import PANELS, age_series, finite_age_bands, time_series
from wormfit.serialise import OPTIONAL
from wormfit.spec.events.timetables import TIME, timetable
from wormfit.spec.strata import selection

_DRAWS = 256
_MOST_FAILED = 0.01  # a share of the draws that cannot move a 95% band by much
_CHECKED_DRAWS = 32
_CHECKED_POINTS = (SHORTEST - 1) // 2  # so few that their starts and ends fit the program that checked the fit
_AGREEMENT = 1e-3  # relative, which is far less than the width of a drawn line
_TIMES, _AGES = 120, 24  # points on a curve
_FORECAST = 0.25  # its length, as a share of the time that was fitted
_MOST_ROUNDS = 100  # whose drops are drawn sharply


@dataclass(frozen=True, kw_only=True)
class FittedCurve:
    """The median and 95% interval of what a series of rows would show, along `t` or `age`. Flows are per unit time."""

    rows: Int[np.ndarray, " rows"]  # numbered from 1
    t: Float[np.ndarray, " points"] | None = field(default=None, metadata=OPTIONAL)
    age: Float[np.ndarray, " points"] | None = field(default=None, metadata=OPTIONAL)
    median: Float[np.ndarray, " points"]
    low: Float[np.ndarray, " points"]
    high: Float[np.ndarray, " points"]


class _CurvePoints(NamedTuple):
    """Where one curve is evaluated. Each point is measured as the first of its rows is."""

    rows: Int[np.ndarray, " rows"]
    spans: Float[np.ndarray, "points 2"]
    bands: list[AgeBand]
    t: Float[np.ndarray, " points"] | None = None
    age: Float[np.ndarray, " points"] | None = None


def fitted_curves(plan: SolverPlan, draws: Draws) -> list[FittedCurve]:
    """Return a curve for each series that a report draws. Raise a SolveError if too many draws cannot be solved."""
    problem = plan.problem.with_held_rows
    in_time = [*time_series(problem, True)[:PANELS], *time_series(problem, False)[:PANELS]]
    curves = [_points_over_time(problem, rows) for rows in in_time if not problem.design.cohort_bands[rows[0]]]
    curves += [_points_along_age(problem, rows) for rows in age_series(problem)[:PANELS]]
    if not curves:
        return []
    design = problem.design.with_rows(
        like=[curve.rows[0] for curve in curves for _ in curve.spans],
        spans=np.vstack([curve.spans for curve in curves]),
        bands=[band for curve in curves for band in curve.bands],
    )
    quantiles = np.nanquantile(_expected_values(plan, draws, design), [0.5, 0.025, 0.975], axis=0)
    by_curve = np.split(quantiles, np.cumsum([len(curve.spans) for curve in curves])[:-1], axis=1)
    return [
        FittedCurve(rows=curve.rows + 1, t=curve.t, age=curve.age, median=median, low=low, high=high)
        for curve, (median, low, high) in zip(curves, by_curve, strict=True)
    ]


def _expected_values(plan: SolverPlan, draws: Draws, design: Design) -> Float[np.ndarray, "draws rows"]:
    """Return what each row of the design would show at some of the draws, with flows per unit of time."""
    thinned = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), _DRAWS))
    at_sites = _at_sites(plan.problem, thinned, design)
    locations = _by_fixed_steps(plan, thinned, design) if plan.is_fixed_step else None
    if locations is None:
        locations = accuracy.exact_expectations(plan, at_sites, design)
    means = ObservationModel(design, plan.problem.space).means(locations, at_sites)
    failed_share = np.isnan(means).any(axis=1).mean()
    if failed_share > _MOST_FAILED:
        raise SolveError(f"{failed_share:.0%} of its draws could not be solved.")
    return means / np.where([measure.is_flow for measure in design.measures], np.diff(design.spans)[:, 0], 1.0)


def _by_fixed_steps(plan: SolverPlan, draws: Draws, design: Design) -> Float[np.ndarray, "draws columns"] | None:
    """Return the locations by the fixed-step solver if the adaptive one agrees on a sample, and otherwise None.

    The result is None too if the sample would need a program of its own, which might as well solve every row.
    """
    if not plan.shares_programs_with(design):
        return None
    locations = accuracy.quick_expectations(plan, _at_sites(plan.problem, draws, design), design)
    rows = evaluate.evenly(design.row_count, _CHECKED_POINTS + 1)[1:]  # the first is at the start, where all agree
    chosen = evaluate.evenly(len(locations), _CHECKED_DRAWS)
    sample = design.with_rows(rows.tolist(), design.spans[rows])
    exact = accuracy.exact_expectations(plan, _at_sites(plan.problem, evaluate.subset(draws, chosen), sample), sample)
    agrees = np.allclose(locations[np.ix_(chosen, rows)], exact[:, : len(rows)], _AGREEMENT, 1e-9, equal_nan=True)
    return locations if agrees else None


def _at_sites(problem: Problem, draws: Draws, design: Design) -> Draws:
    """Return the draws with a column for each site of a design that may have only some of the fitted sites."""
    sites = [problem.design.sites.index(site) for site in design.sites]
    return {
        name: values[:, sites] if values.ndim > 1 and name not in problem.space.level_labels else values
        for name, values in draws.items()
    }


def _points_over_time(problem: Problem, rows: Int[np.ndarray, " rows"]) -> _CurvePoints:
    """Return short spans for a flow, and otherwise instants, with a pair on either side of each round."""
    model, design = problem.model, problem.design
    first, last = _time_range(problem)
    count = int(np.clip(16 * (last - first) / (model.period or np.inf), _TIMES, 4 * _TIMES))
    times = np.linspace(first, last, count + 1)
    if design.measures[rows[0]].is_flow:
        spans = np.column_stack([times[:-1], times[1:]])
    else:
        rounds = timetable(model, design.rounds[design.site_of_row[rows[0]]], first, last)[:_MOST_ROUNDS, TIME]
        times = np.unique([*times, *rounds, *np.minimum(rounds + 1e-5 * last, last)])
        spans = np.column_stack([times, times])
    return _CurvePoints(rows, spans, [design.bands[rows[0]]] * len(spans), t=spans.mean(axis=1))


def _time_range(problem: Problem) -> tuple[float, float]:
    """Return the times to draw: the data and a whole period if settled, or else from 0 to the end of a forecast."""
    first, last = float(problem.design.spans.min()), float(problem.design.spans.max())
    if problem.regime.is_settled:
        return first, max(last, first + (problem.model.period or 0.0))
    last = last or 1.0
    try:
        problem.model.require_inputs(0.0, (1 + _FORECAST) * last)
    except InputError:  # there is no forecast beyond the end of a table of weather
        return 0.0, last
    return 0.0, (1 + _FORECAST) * last


def _points_along_age(problem: Problem, rows: Int[np.ndarray, " rows"]) -> _CurvePoints:
    """Return narrow bands from the model's youngest age to the oldest that is drawn, at the time of the survey."""
    stratum = selection.age_of(problem.model, problem.design.measures[rows[0]])
    youngest, oldest = stratum.breaks[0] if stratum else 0.0, float(finite_age_bands(problem, rows).max())
    edges = np.linspace(youngest, oldest, _AGES + 1)
    spans = np.tile(problem.design.spans[rows[0]], (_AGES, 1))
    return _CurvePoints(rows, spans, list(pairwise(edges)), age=(edges[1:] + edges[:-1]) / 2)
