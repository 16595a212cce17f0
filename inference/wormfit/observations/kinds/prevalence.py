"""A published share with its standard error, which stands for a survey of the size that would give that error."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Column, Sample
from wormfit.observations.row import Row
from wormfit.observations.share import SHARE_COLUMNS, Share


def _log_kernel(xp: Any, gammaln: Any, share: Any, mean: Any, size: Any) -> Any:
    """The binomial's, for counts that need not be whole."""
    yes, no = size * share, size * (1 - share)
    return gammaln(size + 1) - gammaln(yes + 1) - gammaln(no + 1) + yes * xp.log(mean) + no * xp.log1p(-mean)


def _whole(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.round(sizes), 1).astype(int))


class Prevalence(Share):
    name, order, required = "prevalence", 2, ("prevalence", "standard_error")
    is_whole = False
    columns = (
        # Beside its counts, a prevalence is only their quotient.
        Column("prevalence", "share", needs="standard_error", gives_way_to=("examined", "positive")),
        Column("standard_error", "error", needs="prevalence"),
        *SHARE_COLUMNS,
    )

    def size(self, row: Row) -> float:
        return float(row.prevalence * (1 - row.prevalence) / row.standard_error**2)

    def weight(self, row: Row) -> float:
        return self.size(row)

    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None:
        def logp(value: Any, mean: Any, size: Any) -> Any:
            return _log_kernel(sample.xp, sample.xp.gammaln, value, mean, size)

        def random(mean: np.ndarray, examined: np.ndarray, rng: Any = None, size: Any = None) -> Any:
            return rng.binomial(_whole(examined), mean, size) / _whole(examined)

        seen = {"observed": sample.observed, "shape": (len(sample.rows),)}
        pm.CustomDist(name, location, sample.sizes, logp=logp, random=random, **seen)

    def distribution(self, sample: Sample, location: np.ndarray) -> Any:
        from scipy import stats

        return stats.binom(_whole(sample.sizes), location)

    def log_likelihood(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        return np.asarray(_log_kernel(np, gammaln, sample.observed, location, sample.sizes))

    def simulate(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.asarray(super().simulate(sample, location, random) / _whole(sample.sizes))

    def likelihood_in_words(self, sample: Sample) -> str:
        return "the binomial kernel of a survey with the same standard error for published shares"

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        remarks = dict.fromkeys(row.note.rstrip(".") for row in rows if row.note)
        return [about_assumptions.published_shares(list(remarks))]

    def in_words(self, row: Row) -> str:
        return f"{row.prevalence:,.10g} ± {row.standard_error:g}"


KIND = Prevalence()
