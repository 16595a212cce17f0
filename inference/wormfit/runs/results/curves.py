"""What a fit expects between its rows and beyond them: over time with a forecast, and along age."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.dynamics import evaluate
from wormfit.errors import InputError, SolveError
from wormfit.report.series import PANELS, bands_drawn, by_age, over_time
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.strata import selection

_DRAWS = 256
_MOST_FAILED = 0.01  # of them, which cannot move a 95% band by much
_TIMES, _AGES = 120, 24
_AHEAD = 0.25  # the forecast, as a share of the time that was fitted
_MOST_ROUNDS = 100  # whose drops are drawn sharply


@dataclass(frozen=True, eq=False)
class _Grid(Problem):
    """Copies of a fit's rows, at times and ages of our own."""

    places: tuple[tuple[tuple[float, float], tuple[float, float] | None], ...] = ()  # each row's span and band

    @cached_property
    def sites(self) -> tuple[str, ...]:
        assert self.fitted_as
        return tuple(site for site in self.fitted_as.sites if site in {row.site for row in self.rows})

    @cached_property
    def rounds(self) -> tuple[tuple[Round, ...], ...]:
        assert self.fitted_as
        return tuple(self.fitted_as.rounds[self.fitted_as.sites.index(site)] for site in self.sites)

    @cached_property
    def spans(self) -> np.ndarray:
        return np.array([span for span, _ in self.places])

    @cached_property
    def bands(self) -> tuple[tuple[float, float] | None, ...]:
        return tuple(band for _, band in self.places)


def of_run(plan: Plan, draws: Draws) -> list[dict[str, Any]]:
    """For each series that a report draws: its `rows`, and along `t` or `age` the median and 95% interval of what they
    would show. Flows are for each unit of time."""
    whole, curves, places, copied = plan.problem.whole, list[dict[str, Any]](), list[Any](), list[int]()
    for rows in (rows for shares in (True, False) for rows in over_time(whole, shares)[:PANELS]):
        if not whole.cohort_bands[rows[0]]:
            spans = _spans(whole, rows)
            curves.append({"rows": rows + 1, "t": spans.mean(axis=1)})
            places, copied = (
                places + [(tuple(span), whole.bands[rows[0]]) for span in spans],
                copied + [rows[0]] * len(spans),
            )
    for rows in by_age(whole)[:PANELS]:
        edges = np.linspace(*_ages(whole, rows), _AGES + 1)
        curves.append({"rows": rows + 1, "age": (edges[1:] + edges[:-1]) / 2})
        places += [(tuple(whole.spans[rows[0]]), band) for band in pairwise(edges)]
        copied += [rows[0]] * _AGES
    if not curves:
        return []
    grid = _Grid(
        whole.study,
        tuple(whole.rows[n] for n in copied),
        whole.regime,
        whole.origin,
        fitted_as=whole,
        places=tuple(places),
    )
    own = [whole.sites.index(site) for site in grid.sites]
    some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), _DRAWS))
    some = {
        name: values[:, own] if values.ndim > 1 else values for name, values in some.items() if name not in whole.groups
    }
    means = likelihood.means(grid, accuracy.exact_expectations(replace(plan, problem=grid), some), some)
    means /= np.where([measure.is_flow for measure in grid.measures], np.diff(grid.spans)[:, 0], 1.0)
    if (failed := np.isnan(means).any(axis=1).mean()) > _MOST_FAILED:
        raise SolveError(f"{failed:.0%} of its draws could not be solved.")
    ends = np.nanquantile(means, [0.5, 0.025, 0.975], axis=0)
    parts = np.split(ends, np.cumsum([len(curve.get("t", range(_AGES))) for curve in curves])[:-1], axis=1)
    return [
        curve | dict(zip(("median", "low", "high"), part, strict=True))
        for curve, part in zip(curves, parts, strict=True)
    ]


def _spans(problem: Problem, rows: np.ndarray) -> np.ndarray:
    model, first, last = problem.model, 0.0, float(problem.spans.max())
    if problem.regime.is_settled:
        first = float(problem.spans.min())
        last = max(last, first + (model.period or 0.0))
    else:
        last = _horizon(problem, last or 1.0)
    count = int(np.clip(16 * (last - first) / (model.period or np.inf), _TIMES, 4 * _TIMES))
    times = np.linspace(first, last, count + 1)
    if problem.measures[rows[0]].is_flow:
        return np.column_stack([times[:-1], times[1:]])
    rounds = timetable(model, problem.rounds[problem.site_of_row[rows[0]]], first, last)[:_MOST_ROUNDS, TIME]
    times = np.unique([*times, *rounds, *np.minimum(rounds + 1e-5 * last, last)])
    return np.column_stack([times, times])


def _horizon(problem: Problem, last: float) -> float:
    """There is no forecast beyond the end of a table of weather."""
    try:
        problem.model.require_inputs(0.0, (1 + _AHEAD) * last)
    except InputError:
        return last
    return (1 + _AHEAD) * last


def _ages(problem: Problem, rows: np.ndarray) -> tuple[float, float]:
    age = selection.age_of(problem.model, problem.measures[rows[0]])
    return age.breaks[0] if age else 0.0, float(bands_drawn(problem, rows).max())
