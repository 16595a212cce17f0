"""The chance that no infection is left at a horizon, from as many stochastic runs as it needs and can afford."""

from collections.abc import Sequence

import numpy as np

from wormfit.bayes.posterior import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.interventions.scenario_rules import Change, Points
from wormfit.interventions.setting import Setting
from wormfit.spec.events.rounds import stacked, timetable
from wormfit.wording import SMALL_ERROR

_FIRST_RUNS = 256
_MOST_WORK = 1e8  # in steps of one run times kinds of event: some seconds


def chance_of_elimination(
    setting: Setting,
    before: Points,
    plans: Sequence[tuple[Change, np.ndarray]],
    times: np.ndarray,
    random: np.random.Generator,
) -> list[tuple[float, float]]:
    """For each change, from its own first state: the chance, and its Monte Carlo error."""
    from wormfit.dynamics.stochastic.ensemble import ensemble  # Numba is slow to import

    solved = np.flatnonzero(np.all([np.isfinite(state).all(axis=1) for _, state in plans], axis=0))
    if not len(solved):
        return [(np.nan, np.nan)] * len(plans)

    model, tables = setting.model, []
    for change, _ in plans:
        earlier = timetable(model, setting.rounds, times[0], change.start)
        tables.append(np.vstack([earlier, timetable(model, change.rounds, change.start, times[-1])]))

    def run(repeats: int) -> tuple[np.ndarray, float]:
        """Whether infection ended, by plan, repeat and draw; and the work of one repeat."""
        draws = np.tile(solved, repeats)
        after = {name: np.concatenate([change.points[name][draws] for change, _ in plans]) for name in before}
        runs = ensemble(
            setting.model,
            evaluate.subset(before, np.tile(draws, len(plans))),
            np.concatenate([state[draws] for _, state in plans]),
            times,
            random,
            (np.repeat([change.start for change, _ in plans], len(draws)), after),
            setting.held,
            until_eliminated=True,
            timetables=stacked(tables).repeat(len(draws), axis=0),
        )
        return np.isfinite(runs.eliminated).reshape(len(plans), repeats, -1), runs.work / repeats

    ended, work = run(-(-_FIRST_RUNS // len(solved)))
    variance = max(np.var(outcomes) for outcomes in ended)
    wanted = (variance + 0.02 * (variance > 0)) / (0.9 * SMALL_ERROR) ** 2 / len(solved)
    if (more := int(min(wanted, _MOST_WORK / work)) - ended.shape[1]) > 0:
        ended = np.concatenate([ended, run(more)[0]], axis=1)
    # Runs of one draw share its parameters, so under a posterior it is the draws that are independent.
    return [mean_and_error(outcomes.mean(axis=0) if len(solved) > 1 else outcomes.ravel()) for outcomes in ended]
