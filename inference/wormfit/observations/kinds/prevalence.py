"""The kind of row `prevalence`: a published share with its standard error, where the counts are not known."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.arrays import Tensor
from wormfit.observations.kind import Column, Sample
from wormfit.observations.row import Row
from wormfit.observations.share import SHARE_COLUMNS, Share


def _log_kernel(
    xp: ModuleType, gammaln: Callable[[Tensor], Tensor], share: Tensor, mean: Tensor, size: Tensor
) -> Tensor:
    """Return the binomial log probability of observing `share` of `size`, for counts that need not be whole."""
    positive, negative = size * share, size * (1 - share)
    return (
        gammaln(size + 1)
        - gammaln(positive + 1)
        - gammaln(negative + 1)
        + positive * xp.log(mean)
        + negative * xp.log1p(-mean)
    )


def _round_sizes(sizes: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Round effective sample sizes to whole numbers of at least 1, so that surveys can be simulated."""
    return np.asarray(np.maximum(np.round(sizes), 1).astype(int))


class Prevalence(Share):
    """A share that is fitted as a binomial survey of the size that would give its standard error."""

    name, order, required = "prevalence", 2, ("prevalence", "standard_error")
    is_whole = False
    columns = (
        # Beside its counts, a prevalence is only their quotient.
        Column("prevalence", "share", needs="standard_error", gives_way_to=("examined", "positive")),
        Column("standard_error", "error", needs="prevalence"),
        *SHARE_COLUMNS,
    )

    def size(self, row: Row) -> float:
        """Return the effective sample size, p(1 - p) / SE²."""
        return float(row.prevalence * (1 - row.prevalence) / row.standard_error**2)

    def weight(self, row: Row) -> float:
        """Return the effective sample size, which turns the share into a number positive."""
        return self.size(row)

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add the binomial kernel as a custom distribution."""

        def logp(value: Tensor, mean: Tensor, size: Tensor) -> Tensor:
            return _log_kernel(sample.xp, sample.xp.gammaln, value, mean, size)

        def random(mean: np.ndarray, examined: np.ndarray, rng: Any = None, size: Any = None) -> Tensor:
            return rng.binomial(_round_sizes(examined), mean, size) / _round_sizes(examined)

        observations = {"observed": sample.observed, "shape": (len(sample.rows),)}
        pm.CustomDist(name, location, sample.sizes, logp=logp, random=random, **observations)

    def distribution(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Any:
        """Return the binomial for the nearest whole sample size, from which surveys are simulated."""
        from scipy import stats

        return stats.binom(_round_sizes(sample.sizes), location)

    def log_likelihood(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws rows"]:
        """Score each share by the binomial kernel, without rounding its sample size."""
        from scipy.special import gammaln

        return np.asarray(_log_kernel(np, gammaln, sample.observed, location, sample.sizes))

    def simulate(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws rows"]:
        """Simulate each row's number positive, and return it as a share."""
        return np.asarray(super().simulate(sample, location, random) / _round_sizes(sample.sizes))

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the binomial kernel."""
        return "the binomial kernel of a survey with the same standard error for published shares"

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        """Return the caveat that shares stand in for counts, with the rows' notes."""
        remarks = dict.fromkeys(row.note.rstrip(".") for row in rows if row.note)
        return [about_assumptions.published_shares(list(remarks))]

    def describe_row(self, row: Row) -> str:
        """Give a row's share and its standard error."""
        return f"{row.prevalence:,.10g} ± {row.standard_error:g}"


KIND = Prevalence()
