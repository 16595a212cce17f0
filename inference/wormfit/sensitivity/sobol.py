"""Sobol indices, by SciPy: the share of an output's variance due to each input, whether or not it is monotone."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from wormfit.errors import bad
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.sensitivity.designs import Marginals

SAMPLES = 2048
_REPLICATES = 200
_ROUGH = 0.2  # the width of an interval from which we warn
_LONG_TAIL = 3.0  # the excess kurtosis of an output that has one; an exponential's is 6


def sobol(
    function: Callable[[Mapping[str, np.ndarray]], np.ndarray],
    marginals: Marginals,
    samples: int,
    random: np.random.Generator,
    name: str,
) -> tuple[pd.DataFrame, list[Finding]]:
    """`samples` is rounded up to a power of 2, and the function is evaluated at that many times (inputs + 2) points."""
    count, size, findings = 1 << (samples - 1).bit_length(), len(marginals), []
    first, second = np.hsplit(stats.qmc.Sobol(2 * size, rng=random).random(count), 2)
    mixed = (np.where(np.arange(size) == index, second, first) for index in range(size))
    values = np.array(
        [
            function({key: quantile(unit[:, i]) for i, (key, quantile) in enumerate(marginals.items())})
            for unit in (first, second, *mixed)
        ]
    )
    solved = np.flatnonzero(np.isfinite(values).all(axis=0))
    if len(solved) < count / 2 or not np.ptp(values[:, solved]) > 1e-12 * np.abs(values[:, solved]).max():
        problem = f"it is constant, or could be computed for only {len(solved):,} of {count:,} samples."
        raise bad(name, problem, "Vary parameters that move it, over ranges where it is defined.")
    if len(solved) < count:
        findings.append(about_sensitivity.sobol_samples_unsolved(count - len(solved), count, name))

    def indices(rows: np.ndarray) -> np.ndarray:
        # SciPy needs two inputs at least, so each is given twice.
        parts = {
            "f_A": values[None, 0, rows],
            "f_B": values[None, 1, rows],
            "f_AB": np.tile(values[2:, None, rows], (2, 1, 1)),
        }
        found = stats.sobol_indices(func=parts, n=count)
        return np.array([found.first_order, found.total_order])[:, :size]

    estimate = indices(np.resize(solved, count))
    low, high = np.quantile([indices(random.choice(solved, count)) for _ in range(_REPLICATES)], [0.025, 0.975], axis=0)
    low, high = np.minimum(low, estimate), np.maximum(high, estimate)
    if (high - low).max() > _ROUGH and stats.kurtosis(values[:2, solved], axis=None) > _LONG_TAIL:
        findings.append(about_sensitivity.sobol_intervals_wide(name))
    columns = {
        f"{kind}{end}": x[i]
        for i, kind in enumerate(("first", "total"))
        for end, x in (("", estimate), ("_low", low), ("_high", high))
    }
    return pd.DataFrame({"parameter": list(marginals), **columns}), findings
