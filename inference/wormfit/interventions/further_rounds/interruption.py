"""The number of rounds that interrupts transmission: after them, infection dies out with no more treatment.

This has a meaning only where there is a breakpoint, so that a light infection dies out and a heavy one does not.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.system import system_of
from wormfit.interventions.further_rounds.results import MOST_ROUNDS, RoundCount
from wormfit.interventions.further_rounds.series import FurtherSeries
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec import imported, limits
from wormfit.spec.events.rounds import Round

_YEARS_UNAIDED = 300  # for which infection is watched after the last round
_GONE = 1e-3  # the share of the infection that the last round left, below which it has died out


def rounds_to_interrupt(series: FurtherSeries, site: SitePosterior, states: States) -> RoundCount | None:
    """Find the number for each draw by bisection, from what `series.begin` returns; None if there is no breakpoint.

    After the last round, the events that are not treatments go on. An area needs as many as its worst village.
    """
    if not _has_breakpoint(site):
        return None
    model, tallies = site.model, (series.watched(site),)  # with these tallies, the solver for the goal serves again
    other_rounds = [each for each in series.site_before.rounds if each.event not in (*model.treatments, series.event)]
    frequency = sum(1 / (each.every or np.inf) for each in other_rounds)
    time_unaided = min(_YEARS_UNAIDED * model.year, limits.ROUNDS / 2 / frequency if frequency else np.inf)
    network = system_of(model, site.points).network
    is_infected = np.isin(network.compartments, model.infected)[network.owner]

    enough, too_few = np.full(len(states), MOST_ROUNDS + 1), np.full(len(states), -1)
    while (is_open := enough - too_few > 1).any():
        tried = np.minimum((enough + too_few) // 2, 4 * (too_few + 1))[is_open]  # few are likelier than many
        open_site, treated = site.as_villages.select(is_open), states[is_open]
        times = np.column_stack([np.full(len(tried), series.times[0]), series.times[tried]])
        if tried.any():
            treated = open_site.solve(times, treated, tallies, with_totals=False).end
        spans = times[:, -1:] + np.array([0.0, time_unaided])
        final = _follow_unaided(open_site, other_rounds, spans, treated)
        has_died_out = final[:, is_infected].sum(axis=1) <= _GONE * treated[:, is_infected].sum(axis=1)
        enough[is_open] = np.where(has_died_out, tried, enough[is_open])
        too_few[is_open] = np.where(has_died_out, too_few[is_open], tried)
    return RoundCount.from_draws(site.by_village(enough).max(axis=1))


def _has_breakpoint(site: SitePosterior) -> bool:
    """Return whether any of a few draws has a breakpoint."""
    model = site.model
    if system_of(model, site.points).no_r0 or imported.has_imports(model, site.points):
        return False
    few = site.thin(2 if model.period else 16).points
    r0 = evaluate.reproduction_numbers(model, few, ["R0"], site.r0_time)["R0"]
    if model.has_mating:
        return bool(persistence.light_infection_fades(model, few, site.r0_time).any())
    return bool(np.any((r0 < 1) & (persistence.margin(model, few, r0, site.r0_time) > 1)))


def _follow_unaided(
    site: SitePosterior, rounds: Sequence[Round], spans: Float[np.ndarray, "draws 2"], states: States
) -> States:
    """Return each draw's state at the end of its own span. Draws share a timetable only if they share their span."""
    group_of_draw = spans[:, 0] if rounds else np.zeros(len(spans))
    ends = np.empty_like(states)
    for group in np.unique(group_of_draw):
        draws = group_of_draw == group
        points = evaluate.subset(site.points, draws)
        ends[draws] = evaluate.paths(
            site.model, points, spans[draws], start=states[draws], frozen=site.r0_time, tolerance=1e-7, rounds=rounds
        ).end
    return ends
