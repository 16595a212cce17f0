"""Sobol indices, by SciPy: the share of an output's variance due to each input, whether or not it is monotone."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wormfit.errors import bad
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.sensitivity.designs import Marginals

SAMPLES = 2048
_REPLICATES = 200  # of the bootstrap
_WIDE_INTERVAL = 0.2  # a long-tailed output gets a warning if any interval is wider than this
_LONG_TAIL = 3.0  # the excess kurtosis above which an output has a long tail; an exponential's is 6


class SobolIndices(NamedTuple):
    """The result of a Sobol analysis."""

    table: pd.DataFrame  # a row per parameter: the indices `first` and `total`, each with its `_low` and `_high`
    findings: list[Finding]


def sobol(
    function: Callable[[Mapping[str, Float[np.ndarray, " points"]]], Float[np.ndarray, " points"]],
    marginals: Marginals,
    samples: int,
    random: np.random.Generator,
    name: str,
) -> SobolIndices:
    """Estimate each input's first-order and total Sobol index, with 95% bootstrap intervals.

    `samples` is rounded up to a power of 2, and `function` is evaluated at that many times (inputs + 2) points. `name`
    is the output's name in messages. Raise InputError if the output is constant, or fails at most samples.
    """
    from scipy import stats  # slow to import

    count = 1 << (samples - 1).bit_length()
    input_count = len(marginals)
    findings = []
    # Saltelli's design: two independent samples, and for each input the first sample with that column of the second.
    first, second = np.hsplit(stats.qmc.Sobol(2 * input_count, rng=random).random(count), 2)
    mixed = (np.where(np.arange(input_count) == index, second, first) for index in range(input_count))
    values = np.array(
        [
            function({key: quantile(unit[:, column]) for column, (key, quantile) in enumerate(marginals.items())})
            for unit in (first, second, *mixed)
        ]
    )
    solved = np.flatnonzero(np.isfinite(values).all(axis=0))
    if len(solved) < count / 2 or not np.ptp(values[:, solved]) > 1e-12 * np.abs(values[:, solved]).max():
        problem = f"it is constant, or could be computed for only {len(solved):,} of {count:,} samples."
        raise bad(name, problem, "Vary parameters that affect the output, over ranges where it is defined.")
    if len(solved) < count:
        findings.append(about_sensitivity.sobol_samples_unsolved(count - len(solved), count, name))

    def estimate_indices(rows: Int[np.ndarray, " samples"]) -> Float[np.ndarray, "2 inputs"]:
        # SciPy needs two inputs at least, so each is given twice.
        parts = {
            "f_A": values[None, 0, rows],
            "f_B": values[None, 1, rows],
            "f_AB": np.tile(values[2:, None, rows], (2, 1, 1)),
        }
        result = stats.sobol_indices(func=parts, n=count)
        return np.array([result.first_order, result.total_order])[:, :input_count]

    estimate = estimate_indices(np.resize(solved, count))
    replicates = [estimate_indices(random.choice(solved, count)) for _ in range(_REPLICATES)]
    low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
    low, high = np.minimum(low, estimate), np.maximum(high, estimate)
    if (high - low).max() > _WIDE_INTERVAL and stats.kurtosis(values[:2, solved], axis=None) > _LONG_TAIL:
        findings.append(about_sensitivity.sobol_intervals_wide(name))
    table = pd.DataFrame({"parameter": list(marginals)})
    for index, order in enumerate(("first", "total")):
        table[order], table[f"{order}_low"], table[f"{order}_high"] = estimate[index], low[index], high[index]
    return SobolIndices(table, findings)
