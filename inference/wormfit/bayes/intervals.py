"""The summaries of draws that every result uses: a credible interval, and a mean with its Monte Carlo error."""

from typing import Literal

import numpy as np
from jaxtyping import Float


def interval(values: Float[np.ndarray, " draws"]) -> dict[str, float]:
    """Return the `median`, and the `low` and `high` ends of the central 95%, of the values that are not NaN."""
    usable = values[~np.isnan(values)]
    if not len(usable):
        return {"median": np.nan, "low": np.nan, "high": np.nan}
    # An infinite value stands for "never", and cannot be interpolated.
    method: Literal["linear", "nearest"] = "linear" if np.isfinite(usable).all() else "nearest"
    median, low, high = np.quantile(usable, [0.5, 0.025, 0.975], method=method)
    return {"median": float(median), "low": float(low), "high": float(high)}


def mean_and_error(values: Float[np.ndarray, " draws"]) -> tuple[float, float]:
    """Return the mean of the independent values that are not NaN, and its Monte Carlo standard error."""
    usable = values[~np.isnan(values)]
    error = float(usable.std(ddof=1) / np.sqrt(len(usable))) if len(usable) > 1 else 0.0
    return float(usable.mean()), error
