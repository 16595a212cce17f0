"""How much imported infection would undo a scenario that reaches the goal and then stops treating."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize

from wormfit.dynamics.solvers import step_functions
from wormfit.interventions.plans.choice import SURE
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.scenarios.following import Follower
from wormfit.interventions.scenarios.outcomes import Judge
from wormfit.spec import imported
from wormfit.spec.model_parts import Scenario

_FIRST_RATE = 1e-3  # in the parameter's own unit
_LONGEST_STEP, _MOST_STEPS = 6.0, 8  # on the log scale, in the search for a rate on each side of the answer
_TOLERANCE = 0.02  # relative


def least_importation(
    judge: Judge, name: str, scenario: Scenario, change: ScenarioChange, follower: Follower
) -> float | None:
    """Return the least further importation, from `as_of` on, that takes the chance of the goal below `SURE`.

    The result is None if the model has no constant parameter for that rate, or if no rate is enough.
    """
    site, parameter = follower.site, imported.rate_parameter(follower.site.model)
    if parameter is None or parameter in step_functions.by_parameter(change.points):
        return None
    listed = np.full(site.draw_count, site.model.values[parameter])

    def with_more(each: ScenarioChange, rate: float) -> ScenarioChange:
        return replace(each, points={**each.points, parameter: each.points.get(parameter, listed) + rate})

    def upper_level(rate: float) -> float:
        """Return the level at the horizon that is not exceeded with a chance of `SURE`."""
        other = follower.with_nothing_as(with_more(follower.nothing, rate))
        levels = judge.highest_final_levels(name, scenario, with_more(change, rate), other)
        return float(np.nanquantile(levels, SURE, method="inverted_cdf"))

    least = upper_level(0.0)
    if not (room := judge.target - least) > 0:
        return 0.0

    @cache
    def excess(log_rate: float) -> float:
        """Compare the rise in the level with the room below the goal. The rise is nearly proportional to the rate."""
        return math.log(max((upper_level(math.exp(log_rate)) - least) / room, 1e-12))

    log_rate = math.log(_FIRST_RATE)
    for attempt in range(_MOST_STEPS):
        if not np.isfinite(excess(log_rate)):
            return None
        length = min((1.1 + attempt / 2) * abs(excess(log_rate)) + _TOLERANCE, _LONGEST_STEP)
        other = log_rate - math.copysign(length, excess(log_rate))
        if excess(other) * excess(log_rate) <= 0:
            return math.exp(optimize.brentq(excess, log_rate, other, xtol=_TOLERANCE))
        log_rate = other
    return None
