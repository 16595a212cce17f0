"""The verdict of a reduction test, by the WAAVP's guideline (Kaplan et al. 2023).

The four classes, and the least number of animals, are those of Denwood's R package bayescount (ku-awdc/bayescount).
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row, by_site
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Resistance
from wormfit.wording import counted

LEVEL = 0.9  # of the central interval that is judged
LEAST_ANIMALS = 5


def verdict(low: float, high: float, test: Resistance) -> str:
    if high < test.expected:
        return "low resistance" if low >= test.lower_threshold else "resistant"
    return "susceptible" if low >= test.lower_threshold else "inconclusive"


def least_eggs(test: Resistance) -> float:
    """Return the eggs to count before dosing, for a count of none afterwards to rule out the lower threshold.

    At that efficacy, n eggs before dosing leave none with a Poisson chance of exp(-n * (1 - lower_threshold)).
    """
    surviving = 1 - test.lower_threshold
    return math.ceil(-math.log((1 - LEVEL) / 2) / surviving) if surviving else math.inf


def judged(low: float, high: float, test: Resistance, rows: Sequence[Row]) -> dict[str, str | None]:
    """Return one site's `verdict`, and as `too_few` what its rows lack for one. Few eggs can still show resistance."""
    by_interval = verdict(low, high, test)
    samples: dict[Hashable, np.ndarray] = {}  # the eggs and the animals of each, over all ages
    for row in (row for row in rows if row.kind.is_of_one_host):
        key, eggs = (row.subject, row.start, row.time), sum(each.value * each.hosts for each in row.counts)
        samples[key] = samples.get(key, 0) + np.array([eggs, row.hosts])
    if not samples:
        return {"verdict": by_interval, "too_few": None}
    # The sample with the most eggs stands for the one before dosing, or for the untreated controls.
    (eggs, animals), *others = sorted((x.tolist() for x in samples.values()), reverse=True)
    animals = min(animals, max((hosts for _, hosts in others), default=animals))
    if animals < LEAST_ANIMALS:
        too_few = f"too few animals: {animals} in a group, and a verdict needs {LEAST_ANIMALS}"
    elif eggs < least_eggs(test) and by_interval != "resistant":
        too_few = (
            f"too few eggs: {counted(eggs, 'egg')} counted, and a verdict needs {least_eggs(test):,} before dosing"
        )
    else:
        return {"verdict": by_interval, "too_few": None}
    return {"verdict": "inconclusive", "too_few": too_few}


def of_draws(problem: Problem, draws: Draws, test: Resistance) -> dict[str, dict[str, Any]]:
    """Return each site's verdict, with the interval and the thresholds that it follows from."""
    tests, rows = dict[str, dict[str, Any]](), by_site(problem.rows)
    for index, site in enumerate(problem.sites):
        efficacy = algebra.evaluate(test.efficacy, problem.model.values | at_site(problem, draws, index))
        median, low, high = np.quantile(efficacy, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2])
        tests[site] = {**judged(low, high, test, rows[site]), "median": median, "low": low, "high": high}
        tests[site] |= {"level": LEVEL, "expected": test.expected, "lower_threshold": test.lower_threshold}
    return tests
