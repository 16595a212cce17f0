"""The fitted season of a run's cases, to compare with a published one."""

from dataclasses import dataclass, field
from datetime import date

import numpy as np

from wormfit.bayes.intervals import interval
from wormfit.bayes.model.design import Design
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.serialise import OPTIONAL
from wormfit.spec import times

_DRAWS = 256


@dataclass(frozen=True)
class FittedSeason:
    """How the cases are spread over the calendar. Each share has a median and a 95% interval."""

    by_month: list[dict[str, float]]  # each month's share of the cases
    peak: int  # the month with the largest share, counted from 1
    published: dict[str, object] | None = field(default=None, metadata=OPTIONAL)  # as the study gives it
    share: dict[str, float] | None = field(default=None, metadata=OPTIONAL)  # of the cases, in the published months


def fitted_season(plan: SolverPlan, draws: Draws) -> FittedSeason | None:
    """Return the season over all the sites and years of the survey, or None without dated cases and a yearly model."""
    design = _monthly_design(plan.problem)
    if design is None:
        return None
    thinned = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), _DRAWS))
    cases = plan.predict(thinned, design, true_values=True).reshape(evaluate.count(thinned), -1, 12).sum(axis=1)
    shares = cases / cases.sum(axis=1, keepdims=True)
    by_month = [interval(share) for share in shares.T]
    peak = 1 + int(np.argmax([month["median"] for month in by_month]))
    published = plan.problem.study.published_season
    if not published:
        return FittedSeason(by_month, peak)
    in_published_months = shares[:, np.unique(published.months) - 1].sum(axis=1)
    return FittedSeason(by_month, peak, published.model_dump(), interval(in_published_months))


def _monthly_design(problem: Problem) -> Design | None:
    """Return a design that counts cases as the first row of cases does, at every site in each month of the survey."""
    rows = problem.observations.rows
    dated_cases = [
        index
        for index, row in enumerate(rows)
        if row.kind.form == "flows" and row.start and row.end and row.time is None
    ]
    if not dated_cases or not problem.model.is_yearly:
        return None
    first_day = min(rows[index].start or date.max for index in dated_cases)
    last_day = max(rows[index].end or date.min for index in dated_cases)
    first_year = first_day.year
    if date(first_year, 1, 1) < (problem.origin or first_day):  # only whole years after t = 0 are counted
        first_year += 1
    years = range(first_year, max(last_day.year, first_year) + 1)
    spans = [problem.clock.span(times.months(year, month, 1)) for year in years for month in range(1, 13)]
    site_count = len(problem.design.sites)
    return problem.design.with_rows(
        like=[dated_cases[0]] * (site_count * len(spans)),
        spans=np.tile(spans, (site_count, 1)),
        sites=[site for site in range(site_count) for _ in spans],
    )
