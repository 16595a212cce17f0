"""Find rounds of different events with `reach` that fall at the same instant, and so reach the same hosts."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from wormfit.spec import limits
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round, instant_slack
from wormfit.spec.model import Model


def simultaneous_rounds(model: Model, rounds: Iterable[Round], until: float = math.inf) -> tuple[Round, Round] | None:
    """Return two rounds (in model time) that reach the same hosts at one instant before `until`, if there are any."""
    if len(model.reach) < 2:
        return None
    reaching = [series for series in rounds if series.event in model.reach]
    for first, second in combinations(reaching, 2):
        if first.event == second.event or not aims.overlap(model, first.who, second.who):
            continue
        # Endless series are compared over as many rounds as one solve can take.
        start = max(first.start, second.start)
        end = min(start + min(first.every or 1.0, second.every or 1.0) * limits.ROUNDS / 2, until)
        times, others = first.instants(start, end), second.instants(start, end)
        if np.any(np.abs(times[:, None] - others) <= instant_slack(others)):
            return first, second
    return None
