"""The verdict of a faecal egg count reduction test, by the WAAVP's guideline (Kaplan et al. 2023).

The 90% credible interval of a drug's efficacy is compared with two thresholds from the model's [resistance] table.
The four classes, and the least number of animals, are those of Denwood's R package bayescount (ku-awdc/bayescount).
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from wormfit.bayes.model.draws import parameters_at_site
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.observations.row import Row, by_site
from wormfit.spec.expressions import algebra
from wormfit.spec.model_parts import Resistance
from wormfit.wording import plural

LEVEL = 0.9  # of the central interval that is judged
LEAST_ANIMALS = 5


class Judgement(TypedDict):
    """A verdict, and what the site's rows lack for one, if that made it "inconclusive"."""

    verdict: str
    too_few: str | None


@dataclass(frozen=True)
class SiteResistance:
    """One site's verdict, with the interval of the efficacy and the thresholds that it follows from."""

    verdict: str
    too_few: str | None
    median: float
    low: float
    high: float
    level: float
    expected: float
    lower_threshold: float


def judge_sites(problem: Problem, draws: Draws, test: Resistance) -> dict[str, SiteResistance]:
    """Return the verdict of the reduction test at each site."""
    rows, verdicts = by_site(problem.observations.rows), {}
    for index, site in enumerate(problem.design.sites):
        latest = parameters_at_site(problem, draws, index, problem.design.last_time(index))
        efficacy = algebra.evaluate(test.efficacy, problem.model.values | latest)
        median, low, high = np.quantile(efficacy, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2])
        verdicts[site] = SiteResistance(
            **judge_site(low, high, test, rows[site]),
            median=median,
            low=low,
            high=high,
            level=LEVEL,
            expected=test.expected,
            lower_threshold=test.lower_threshold,
        )
    return verdicts


def verdict(low: float, high: float, test: Resistance) -> str:
    """Classify an interval of the efficacy, whatever the size of the sample."""
    if high < test.expected:
        return "low resistance" if low >= test.lower_threshold else "resistant"
    return "susceptible" if low >= test.lower_threshold else "inconclusive"


def judge_site(low: float, high: float, test: Resistance, rows: Sequence[Row]) -> Judgement:
    """Classify a site, unless it has too few animals or eggs. Few eggs can still show resistance."""
    by_interval = verdict(low, high, test)
    samples = _eggs_and_animals(rows)
    if not samples:
        return Judgement(verdict=by_interval, too_few=None)
    # The sample with the most eggs stands for the one before dosing, or for the untreated controls.
    (eggs, animals), *others = sorted(samples, reverse=True)
    animals = min(animals, max((hosts for _, hosts in others), default=animals))
    if animals < LEAST_ANIMALS:
        too_few = f"too few animals: {animals} in a group, and a verdict needs {LEAST_ANIMALS}"
    elif eggs < least_eggs(test) and by_interval != "resistant":
        needed = least_eggs(test)
        too_few = f"too few eggs: {plural(eggs, 'egg')} counted, and a verdict needs {needed:,} before dosing"
    else:
        return Judgement(verdict=by_interval, too_few=None)
    return Judgement(verdict="inconclusive", too_few=too_few)


def least_eggs(test: Resistance) -> float:
    """Return the eggs to count before dosing, for a count of none afterwards to rule out the lower threshold.

    At that efficacy, n eggs before dosing leave none with a Poisson chance of exp(-n * (1 - lower_threshold)).
    """
    surviving = 1 - test.lower_threshold
    return math.ceil(-math.log((1 - LEVEL) / 2) / surviving) if surviving else math.inf


def _eggs_and_animals(rows: Sequence[Row]) -> list[list[int]]:
    """Return the eggs counted and the animals examined in each sample of individual counts, over all ages."""
    samples: dict[Hashable, np.ndarray] = {}
    for row in rows:
        if row.kind.is_of_one_host:
            sample = (row.subject, row.start, row.time)
            eggs = sum(count.value * count.hosts for count in row.counts)
            samples[sample] = samples.get(sample, 0) + np.array([eggs, row.hosts])
    return [totals.tolist() for totals in samples.values()]
