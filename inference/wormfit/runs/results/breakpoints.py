"""A run's mean worm burden over time, beside its breakpoint.

Where worms must mate, infection dies out once the burden is below an unstable state, the breakpoint. The report draws
the two together, from the key `breakpoint` of the summary.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.interventions.site.building import sites_of_fit
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.report.results import SITES_SHOWN
from wormfit.runs.results.estimates import credible_interval
from wormfit.spec.events.timetables import TIME, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.strata.levels import parse_entry
from wormfit.types import Interval, IntervalSeries

_DRAWS, _DRAWS_SEASONAL = 128, 16
_TIMES = 120


@dataclass(frozen=True)
class SiteBurden:
    """One site's burden and breakpoint, in worms per host."""

    compartments: list[str]  # that hold the worms
    breakpoint: Interval  # over the draws that have one
    share_with_breakpoint: float
    t: Float[np.ndarray, " times"]
    burden: IntervalSeries  # at each time


def burdens_by_site(problem: Problem, draws: Draws) -> dict[str, SiteBurden]:
    """Follow the first host that has worms, at each of the sites that a report shows and that has a breakpoint."""
    model = problem.model
    host = next((host for host in model.hosts if model.worms_of(host)), None)
    if not host:
        return {}
    last_held_row = float(problem.with_held_rows.design.spans.max()) if problem.observations.held_rows else 0.0
    burdens = {}
    for site in sites_of_fit(problem, draws, _DRAWS_SEASONAL if model.period else _DRAWS)[:SITES_SHOWN]:
        if burden := _site_burden(site, host, last_held_row):
            burdens[site.name] = burden
    return burdens


def _site_burden(site: SitePosterior, host: str, last_held_row: float) -> SiteBurden | None:
    """Return a site's burden up to its last row, fitted or held out, or None if no draw has a breakpoint."""
    model, burden = site.model, site.model.burden_of(host)
    breakpoints = [algebra.evaluate(burden, model.values | state) for state in _breakpoint_states(site)]
    if not breakpoints:
        return None
    end = (model.period or model.year) if site.regime.is_settled else max(site.now, last_held_row)
    rounds = timetable(model, site.rounds, 0.0, end)[:_TIMES, TIME]
    just_after_rounds = np.minimum(rounds + 1e-6 * end, end)
    times = np.unique([*np.linspace(0.0, end, _TIMES), *rounds, *just_after_rounds])
    amounts = evaluate.paths(
        model,
        site.points_over_time,
        times,
        start=site.state_at(0.0),
        frozen=site.freeze_time,
        tolerance=1e-6,
        rounds=site.rounds,
    ).amounts
    parameters = {name: values[:, None] for name, values in site.points.items()}
    levels = [credible_interval(column) for column in algebra.evaluate(burden, model.values | parameters | amounts).T]
    return SiteBurden(
        compartments=list(dict.fromkeys(parse_entry(name)[0] for name in model.worms_of(host))),
        breakpoint=credible_interval(np.array(breakpoints)),
        share_with_breakpoint=len(breakpoints) / site.draw_count,
        t=times,
        burden=IntervalSeries(
            median=[level["median"] for level in levels],
            low=[level["low"] for level in levels],
            high=[level["high"] for level in levels],
        ),
    )


def _breakpoint_states(site: SitePosterior) -> list[dict[str, np.ndarray | float]]:
    """Return the parameters and the compartments at the breakpoint, for each draw that has one."""
    model, points = site.model, site.points
    vector_field = persistence.field_of(model, points, site.r0_time, with_imports=True)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"], site.r0_time)["R0"]
    return [
        {name: values[draw] for name, values in points.items()} | vector_field.amounts(states.breakpoint, draw)
        for draw, states in enumerate(persistence.endemic_states(vector_field, r0))
        if states.breakpoint is not None
    ]
