"""Summaries of a quantity over the draws, as fields of the questions' results."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import interval


@dataclass(frozen=True)
class CredibleInterval:
    """A median, and the ends of the central 95% of the draws."""

    median: float
    low: float
    high: float

    @staticmethod
    def from_draws(values: Float[np.ndarray, " draws"]) -> "CredibleInterval":
        """Summarise the draws that are not NaN."""
        ends = interval(values)
        return CredibleInterval(ends["median"], ends["low"], ends["high"])


@dataclass(frozen=True)
class CredibleBand:
    """A median and a central 95% interval at each point of a curve."""

    median: list[float]
    low: list[float]
    high: list[float]
