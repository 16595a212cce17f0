"""The verdict of a reduction test, by the WAAVP's guideline (Kaplan et al. 2023)."""

from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Resistance

LEVEL = 0.9  # of the central interval that is judged


def verdict(low: float, high: float, test: Resistance) -> str:
    if high < test.expected:
        return "resistant"
    return "susceptible" if low >= test.lower_threshold else "inconclusive"


def of_draws(problem: Problem, draws: Draws, test: Resistance) -> dict[str, dict[str, Any]]:
    """By site."""
    found = {}
    for index, site in enumerate(problem.sites):
        efficacy = algebra.evaluate(test.efficacy, problem.model.values | at_site(problem, draws, index))
        median, low, high = np.quantile(efficacy, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2])
        found[site] = {"verdict": verdict(low, high, test), "median": median, "low": low, "high": high, "level": LEVEL}
        found[site] |= {"expected": test.expected, "lower_threshold": test.lower_threshold}
    return found
