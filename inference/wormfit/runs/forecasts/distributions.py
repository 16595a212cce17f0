"""The baselines' distributions: negative binomial for a count, and beta-binomial for a number positive.

Both have a mean and a `spread`. For a count, the spread is the coefficient of variation beyond Poisson noise, as a
fit's `dispersion` is. For a prevalence p, the beta shapes are 1 / (spread² (1 - p)) and 1 / (spread² p). The spread is
then about the standard deviation of the log odds, so that one value suits both common and rare infections.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from wormfit.observations import negative_binomial

FEWEST_ERRORS = 3  # from which the spread is theirs alone
DEFAULT_SPREAD = 0.5  # the least spread, with fewer errors than that
_SPREADS = np.geomspace(1e-3, 5, 25)  # the range in which the spread is sought, and the first values that are tried
_DEVIATIONS = 60  # standard deviations on each side of the mean, beyond which no probability is left
_MOST_VALUES = 100_000  # that are listed one by one; a wider distribution is listed on a grid


def log_probability(
    count: np.ndarray | float, level: np.ndarray | float, size: np.ndarray | float | None, spread: float
) -> np.ndarray:
    """Return the log probability of a count, which need not be whole.

    If `size` is None, `level` is the mean count. Otherwise it is the mean share that is positive of `size` examined.
    """
    if size is None:
        return np.asarray(negative_binomial.log_pmf(np, special.gammaln, count, level, spread**-2))
    alpha, beta = spread**-2 / (1 - level), spread**-2 / level
    log_choices = -np.log1p(size) - special.betaln(count + 1, size - count + 1)
    return np.asarray(log_choices + special.betaln(alpha + count, beta + size - count) - special.betaln(alpha, beta))


def fit_spread(
    counts: Float[np.ndarray, " rows"], levels: Float[np.ndarray, " rows"], sizes: Float[np.ndarray, " rows"] | None
) -> float:
    """Return the spread under which earlier counts are likeliest, given the levels that were forecast for them.

    One or two errors can be small by luck, so they may raise the spread above `DEFAULT_SPREAD` but not lower it.
    """
    if not len(counts):
        return DEFAULT_SPREAD

    def loss(log_spread: float) -> float:
        return -float(log_probability(counts, levels, sizes, np.exp(log_spread)).sum())

    grid = np.log(_SPREADS)
    best = int(np.argmin([loss(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    spread = float(np.exp(optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x))
    return spread if len(counts) >= FEWEST_ERRORS else max(spread, DEFAULT_SPREAD)


@dataclass(frozen=True)
class Baseline:
    """One baseline's forecast of one row. `level` and `size` are as `log_probability` takes them."""

    level: float
    size: float | None
    spread: float
    earlier_errors: int  # how many the spread was fitted to

    @property
    def mean(self) -> float:
        """The mean count."""
        return self.level * (self.size or 1.0)

    def log_probability(self, count: float) -> float:
        """Return the log probability of a count."""
        return float(log_probability(count, self.level, self.size, self.spread))

    def outcomes(self) -> tuple[Float[np.ndarray, " values"], Float[np.ndarray, " values"]]:
        """Return the possible counts in order, and their probabilities. The size is rounded to a whole number."""
        size = None if self.size is None else max(round(self.size), 1)
        reach = _DEVIATIONS * np.sqrt(self.mean + (self.spread * self.mean) ** 2) + _DEVIATIONS
        low, high = np.floor(max(self.mean - reach, 0)), np.ceil(min(self.mean + reach, size or np.inf))
        if high - low < _MOST_VALUES:
            counts = np.arange(low, high + 1)
        else:  # the grid is finest at its ends, where a skewed distribution changes fastest
            angles = np.linspace(0, np.pi / 2, _MOST_VALUES)
            counts = np.unique(np.round(low + (high - low) * np.sin(angles) ** 2))
        weights = np.exp(log_probability(counts, self.level, size, self.spread)) * np.gradient(counts)
        return counts, weights / weights.sum()
