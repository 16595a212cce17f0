"""A problem whose observations have weights in the likelihood, so that a fit can leave some of them out."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from wormfit.bayes.model.problem import Problem
from wormfit.observations.kind import Kind


@dataclass(frozen=True, eq=False)
class WeightedProblem(Problem):
    """The sampler multiplies each observation's log likelihood by its weight. Likelihoods in NumPy are not weighted.

    A weight of 0 differs from removing the row in that the sites, the unknowns and their priors all stay as they were.
    The weights are data of the PyMC model, so one compilation serves every choice of them.
    """

    # For each kind, one weight per row, or per distinct observation if the kind has `scores_to_leave_out`.
    weights: Mapping[Kind, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, weights: Mapping[Kind, np.ndarray]) -> "WeightedProblem":
        """Return the problem with these weights."""
        return cls(**{each.name: getattr(problem, each.name) for each in fields(Problem)}, weights=weights)

    @cached_property
    def shape(self) -> Hashable:
        """The key of compiled functions, which differs from that of the unweighted problem."""
        return super().shape, "weighted"
