"""How a sample's hosts are spread over their counts, as seen and as fitted."""

from typing import NamedTuple

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics.evaluate import evenly, subset

_DRAWS = 1000


class Frequencies(NamedTuple):
    row: int
    labels: list[str]  # of the classes
    observed: np.ndarray  # hosts, by class
    expected: np.ndarray  # by draw and class
    simulated: np.ndarray

    @property
    def p_value(self) -> float:
        """How often a simulated sample strays as far from its draw's expectation, by Freeman and Tukey's measure."""
        real, made = (((np.sqrt(x) - np.sqrt(self.expected)) ** 2).sum(axis=1) for x in (self.observed, self.simulated))
        return float(np.mean(made >= real))


def predicted(problem: Problem, draws: Draws, expected: np.ndarray, most: int) -> list[Frequencies]:
    """For the first rows that hold a count for each host. The columns of `expected` end with the probes."""
    solved = np.flatnonzero(np.isfinite(expected).all(axis=1))
    chosen, found, random = solved[evenly(len(solved), _DRAWS)], list[Frequencies](), np.random.default_rng(0)
    for kind, rows in problem.kinds.items() if len(chosen) else ():
        sample = problem.sample(kind, subset(draws, chosen), np, expected[chosen])
        classes = kind.classes(sample, expected[chosen][:, rows])
        for row, (labels, observed, chances) in zip(rows[: most - len(found)], classes, strict=False):
            hosts = int(observed.sum())
            found.append(Frequencies(int(row), labels, observed, hosts * chances, random.multinomial(hosts, chances)))
    return found
