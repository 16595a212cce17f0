"""The fitted season of a run's cases, to hold against a published one."""

from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.expected import Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.dynamics import evaluate
from wormfit.spec import times

_DRAWS = 256


def fitted_season(plan: Plan, draws: drawing.Draws) -> dict[str, Any] | None:
    """Each calendar month's share of the cases, over all the sites and years of the survey."""
    problem = plan.problem
    cases = [row for row in problem.rows if row.kind.form == "flows" and row.start and row.end and row.time is None]
    if not cases or not problem.model.is_yearly:
        return None
    first, last = min(row.start or date.max for row in cases), max(row.end or date.min for row in cases)
    first_year = first.year + (date(first.year, 1, 1) < (problem.origin or first))
    months = [
        times.months(year, month, 1)
        for year in range(first_year, max(last.year, first_year) + 1)
        for month in range(1, 13)
    ]
    rows = tuple(replace(cases[0], site=site, start=start, end=end) for site in problem.sites for start, end in months)
    monthly = Expectation(
        Problem(problem.study, rows, problem.regime, problem.origin, fitted_as=problem),
        replace(plan.solver, adjusted=False),
    )
    some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), _DRAWS))
    counts = drawing.expectations(monthly, some, plan.longest).reshape(evaluate.count(some), -1, 12).sum(axis=1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    by_month = [interval(share) for share in shares.T]
    season = {"by_month": by_month, "peak": 1 + int(np.argmax([month["median"] for month in by_month]))}
    if published := problem.study.published_season:
        inside = shares[:, np.unique(published.months) - 1].sum(axis=1)
        season |= {"published": published.model_dump(), "share": interval(inside)}
    return season
