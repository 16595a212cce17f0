"""The chance that a scenario leaves no infection at the horizon, estimated from stochastic runs."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.interventions.scenarios.preparation import divide_for_attendance, list_changes
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events.timetables import stack_timetables, timetable
from wormfit.spec.model_parts import Scenario
from wormfit.wording import SMALL_ERROR

_FIRST_RUNS = 256
_MOST_WORK = 4e7  # for one scenario, in steps of one run times kinds of event: some seconds


def chance_of_elimination(
    site: SitePosterior, scenarios: Mapping[str, Scenario], until: float, seed: int
) -> tuple[float, float]:
    """Return the chance and its Monte Carlo error. `scenarios` holds the one to run, or is empty for doing nothing.

    The runs have only the groups and parameters that this scenario needs, so no other scenario can change them.
    """
    from wormfit.dynamics.stochastic.ensemble import ensemble  # Numba is slow to import

    site = divide_for_attendance(site, scenarios)
    changes = list(list_changes(site, scenarios, until).values())
    before, change = changes[0].points, changes[-1]
    model, first_time = site.model, min(change.start, site.now)
    random = np.random.default_rng([seed, *site.name.encode()])
    states = (site.with_points(change.points) if change.restarts else site).state_at(first_time)
    solved = np.flatnonzero(np.isfinite(states).all(axis=1))
    if not len(solved):
        return np.nan, np.nan
    earlier_rounds = timetable(model, site.rounds, first_time, change.start)
    rounds = stack_timetables([np.vstack([earlier_rounds, timetable(model, change.rounds, change.start, until)])])

    def simulate(repeats: int) -> tuple[Bool[np.ndarray, "repeats draws"], float]:
        """Run each draw several times. Return whether infection ended in each run, and the work of one repeat."""
        draws = np.tile(solved, repeats)
        runs = ensemble(
            model,
            evaluate.subset(before, draws),
            states[draws],
            np.array([first_time, until]),
            random,
            (np.full(len(draws), change.start), evaluate.subset(change.points, draws)),
            site.freeze_time,
            until_eliminated=True,
            timetables=rounds.repeat(len(draws), axis=0),
        )
        return np.isfinite(runs.eliminated).reshape(repeats, -1), max(runs.work, 1) / repeats

    has_ended, work_of_repeat = simulate(math.ceil(_FIRST_RUNS / len(solved)))
    variance = np.var(has_ended)
    cautious_variance = variance + 0.02 if variance > 0 else 0.0  # the first runs may understate it
    repeats_needed = cautious_variance / (0.9 * SMALL_ERROR) ** 2 / len(solved)
    more_repeats = int(min(repeats_needed, _MOST_WORK / work_of_repeat)) - len(has_ended)
    if more_repeats > 0:
        has_ended = np.concatenate([has_ended, simulate(more_repeats)[0]])
    # Runs of one draw share its parameters, so under a posterior it is the draws that are independent.
    return mean_and_error(has_ended.mean(axis=0) if len(solved) > 1 else has_ended.ravel())
