"""The prior or posterior predictive distribution: what each draw implies for each row of the survey."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws

OBSERVED = "observed"  # one stored variable for all the rows, so that ArviZ needs no name to score a run
PROBES = "probes"


class Predicted(NamedTuple):
    """Complete draws, with what each implies for each row."""

    draws: Draws
    location: Float[np.ndarray, "draws columns"]  # of each row's likelihood, followed by the probes
    simulated: Float[np.ndarray, "draws rows"]  # what the row might have shown
    expected: Float[np.ndarray, "draws rows"]
    log_likelihood: Float[np.ndarray, "draws rows"]

    @property
    def predictive(self) -> Draws:
        """The arrays that a run stores in its predictive group."""
        arrays = {OBSERVED: self.simulated, "expected": self.expected}
        probes = self.location[:, self.expected.shape[1] :]
        if probes.size:
            arrays[PROBES] = probes
        return arrays


def predict_observations(
    problem: Problem, draws: Draws, location: Float[np.ndarray, "draws columns"], random: np.random.Generator
) -> Predicted:
    """Simulate and score every row at each draw, given the location of its likelihood."""
    simulated = likelihood.simulate(problem, location, draws, random)
    with np.errstate(all="ignore"):
        scores = likelihood.log_likelihood(problem, location, draws)
    return Predicted(draws, location, simulated, problem.observation_model.means(location, draws), scores)


def expected_with_probes(predictive: Mapping[str, np.ndarray]) -> Float[np.ndarray, "draws columns"]:
    """Return each row's expected value from a predictive group, followed by the probes."""
    return np.hstack([predictive[name] for name in ("expected", PROBES) if name in predictive])


def log_priors(problem: Problem, draws: Draws) -> Draws:
    """Return the log prior density at each draw, for each unknown that has a fixed prior."""
    return {name: prior.log_density(draws[name]) for name, prior in problem.space.priors.items()}
