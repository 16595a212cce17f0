"""The chance that no infection is left at a horizon, from as many stochastic runs as it needs and can afford."""

from dataclasses import replace

import numpy as np

from wormfit.bayes.posterior import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.interventions.scenario_rules import Change, Points
from wormfit.interventions.setting import Setting
from wormfit.spec.events.rounds import stacked, timetable
from wormfit.wording import SMALL_ERROR

_FIRST_RUNS = 256
_MOST_WORK = 4e7  # for one scenario, in steps of one run times kinds of event: some seconds


def chance_of_elimination(
    setting: Setting, before: Points, change: Change, until: float, random: np.random.Generator
) -> tuple[float, float]:
    """Return the chance under one change, and its Monte Carlo error. The parameters are `before` until it starts."""
    from wormfit.dynamics.stochastic.ensemble import ensemble  # Numba is slow to import

    model, first = setting.model, min(change.start, setting.now)
    states = (replace(setting, points=change.points) if change.restarts else setting).state_at(first)
    if not len(solved := np.flatnonzero(np.isfinite(states).all(axis=1))):
        return np.nan, np.nan
    earlier = timetable(model, setting.rounds, first, change.start)
    table = stacked([np.vstack([earlier, timetable(model, change.rounds, change.start, until)])])

    def run(repeats: int) -> tuple[np.ndarray, float]:
        """Return whether infection ended, by repeat and draw, and the work of one repeat."""
        draws = np.tile(solved, repeats)
        runs = ensemble(
            model,
            evaluate.subset(before, draws),
            states[draws],
            np.array([first, until]),
            random,
            (np.full(len(draws), change.start), {name: change.points[name][draws] for name in before}),
            setting.held,
            until_eliminated=True,
            timetables=table.repeat(len(draws), axis=0),
        )
        return np.isfinite(runs.eliminated).reshape(repeats, -1), max(runs.work, 1) / repeats

    ended, work = run(-(-_FIRST_RUNS // len(solved)))
    variance = np.var(ended)
    wanted = (variance + 0.02 * (variance > 0)) / (0.9 * SMALL_ERROR) ** 2 / len(solved)
    if (more := int(min(wanted, _MOST_WORK / work)) - len(ended)) > 0:
        ended = np.concatenate([ended, run(more)[0]])
    # Runs of one draw share its parameters, so under a posterior it is the draws that are independent.
    return mean_and_error(ended.mean(axis=0) if len(solved) > 1 else ended.ravel())
