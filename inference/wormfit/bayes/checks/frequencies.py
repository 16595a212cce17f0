"""A posterior predictive check for rows that hold a count for each host: how many hosts fall in each class of count."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics.evaluate import evenly, subset

_DRAWS = 1000


class Frequencies(NamedTuple):
    """The number of one row's hosts in each class of count, as observed, expected and simulated."""

    row: int
    labels: list[str]  # of the classes
    observed: Float[np.ndarray, " classes"]
    expected: Float[np.ndarray, "draws classes"]
    simulated: Float[np.ndarray, "draws classes"]

    @property
    def p_value(self) -> float:
        """The share of simulated samples that are as far from their draw's expectation as the observed one is."""
        return float(np.mean(self._freeman_tukey(self.simulated) >= self._freeman_tukey(self.observed)))

    def _freeman_tukey(self, counts: np.ndarray) -> Float[np.ndarray, " draws"]:
        return np.asarray(((np.sqrt(counts) - np.sqrt(self.expected)) ** 2).sum(axis=1))


def predict_frequencies(
    problem: Problem, draws: Draws, expected: Float[np.ndarray, "draws columns"], most: int
) -> list[Frequencies]:
    """Return the frequencies of the first `most` rows that hold each host's count. `expected` ends with the probes."""
    solved = np.flatnonzero(np.isfinite(expected).all(axis=1))
    if not len(solved):
        return []
    chosen, random = solved[evenly(len(solved), _DRAWS)], np.random.default_rng(0)
    tables: list[Frequencies] = []
    for kind, rows in problem.design.rows_by_kind.items():
        sample = problem.sample(kind, subset(draws, chosen), np, expected[chosen])
        classes = kind.frequency_classes(sample, expected[chosen][:, rows])
        for row, (labels, observed, chances) in zip(rows[: most - len(tables)], classes, strict=False):
            hosts = int(observed.sum())
            tables.append(Frequencies(int(row), labels, observed, hosts * chances, random.multinomial(hosts, chances)))
    return tables
