"""Partial rank correlation coefficients (PRCC) of a table of samples.

An input's PRCC is the correlation of its ranks with the output's, after the linear effect of the other inputs' ranks is
removed from both. It misleads if inputs are collinear or the output is not monotone, so both are checked.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wormfit.errors import bad
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.spec.priors import Z95

DUMMY = "dummy"
COLUMNS = ["parameter", "prcc", "low", "high", "p_value", "p_adjusted"]
COLLINEAR = 5.0  # the variance inflation factor from which we warn
_REPLICATES = 100  # of the bootstrap
_BOOTSTRAP_ROWS = 2000  # in each replicate of a large table
_SHAPE_ROWS = 20_000  # the most rows used to check that the output is monotone
_BINS = 8  # along each input, in that check


@dataclass(frozen=True)
class Correlations:
    """A table with `COLUMNS` and a row per input, and any findings that cast doubt on it."""

    table: pd.DataFrame
    findings: list[Finding]


def prcc(
    inputs: Mapping[str, Float[np.ndarray, " samples"]],
    output: Float[np.ndarray, " samples"],
    random: np.random.Generator,
    name: str,
    dummy: bool = False,
    design: str = "",
) -> Correlations:
    """Compute each input's PRCC with the output, with its 95% interval and p-value.

    Samples with no finite output are left out, as are constant inputs. `dummy` adds a random input as the noise floor.
    `name` and `design` are used only in messages. Raise InputError if there are too few samples.
    """
    from scipy import stats  # slow to import

    findings, solved = [], np.isfinite(output)
    count = int(solved.sum())
    names = [key for key, values in inputs.items() if count and np.ptp(values[solved]) > 0]
    if constant := [key for key in inputs if count and key not in names]:
        findings.append(about_sensitivity.inputs_constant(design, constant))
    if count < len(names) + 3 + dummy:
        raise bad(
            name, f"{count} usable samples for {len(names)} inputs.", f"PRCC needs at least {len(names) + 3 + dummy}."
        )
    if not names or np.ptp(output[solved]) <= 1e-12 * np.abs(output[solved]).max():
        findings.append(about_sensitivity.no_prcc(design, name))
        return Correlations(pd.DataFrame(columns=COLUMNS), findings)

    ranks = np.empty((count, len(names) + 1), order="F")
    for index, values in enumerate([*(inputs[key] for key in names), output]):
        ranks[:, index] = stats.rankdata(values[solved]) / count - (count + 1) / (2 * count)
    rows = _coefficient_table(ranks, names, random)
    if dummy:
        noise = (random.permutation(count) - (count - 1) / 2) / count
        label = DUMMY if DUMMY not in inputs else f"{DUMMY} (noise)"
        rows = pd.concat(
            [rows, _coefficient_table(np.column_stack([noise, ranks]), [label, *names], random)[:1]], ignore_index=True
        )
    findings += _check_collinearity(ranks, names, design) or _check_monotonicity(ranks, names, name, random, design)
    return Correlations(rows, findings)


def _partial_correlations(ranks: Float[np.ndarray, "samples columns"]) -> Float[np.ndarray, " inputs"]:
    """Return the partial correlation of each centred column with the last, given the others.

    The result is NaN if the others fully explain that column, and 0 if they fully explain the last.
    """
    gram = ranks.T @ ranks
    size = len(gram) - 1
    others = np.array([np.delete(np.arange(size), index) for index in range(size)], dtype=int)
    pairs = np.column_stack([np.arange(size), np.full(size, size)])
    cross = gram[others[:, :, None], pairs[:, None, :]]
    solved = np.linalg.pinv(gram[others[:, :, None], others[:, None, :]], 1e-12, hermitian=True) @ cross
    residual = gram[pairs[:, :, None], pairs[:, None, :]] - cross.transpose(0, 2, 1) @ solved
    input_variance, output_variance = residual[:, 0, 0], residual[:, 1, 1]
    floor = 1e-11 * gram.diagonal().max()
    with np.errstate(all="ignore"):
        coefficients = np.clip(residual[:, 0, 1] / np.sqrt(input_variance * output_variance), -1, 1)
    return np.where(input_variance <= floor, np.nan, np.where(output_variance <= floor, 0.0, coefficients))


def _coefficient_table(
    ranks: Float[np.ndarray, "samples columns"], names: list[str], random: np.random.Generator
) -> pd.DataFrame:
    """Return each input's coefficient, interval and p-values. The last column of `ranks` is the output."""
    from scipy import stats  # slow to import

    count, coefficients = len(ranks), _partial_correlations(ranks)
    degrees_of_freedom = count - 2 - (len(names) - 1)
    with np.errstate(divide="ignore"):
        p_values = 2 * stats.t.sf(
            np.abs(coefficients) * np.sqrt(degrees_of_freedom / (1 - coefficients**2)), degrees_of_freedom
        )
    centre, margin = _fisher_z(coefficients), Z95 * _bootstrap_error(ranks, random)
    low, high = np.minimum(np.tanh(centre - margin), coefficients), np.maximum(np.tanh(centre + margin), coefficients)
    return pd.DataFrame(
        dict(zip(COLUMNS, [names, coefficients, low, high, p_values, _holm_adjust(p_values)], strict=True))
    )


def _fisher_z(coefficients: Float[np.ndarray, " inputs"]) -> Float[np.ndarray, " inputs"]:
    return np.arctanh(np.clip(coefficients, -1 + 1e-12, 1 - 1e-12))


def _bootstrap_error(
    ranks: Float[np.ndarray, "samples columns"], random: np.random.Generator
) -> Float[np.ndarray, " inputs"]:
    """Return the bootstrap standard error of each coefficient's Fisher z.

    A large table is resampled only in part, and the error is scaled to its full size.
    """
    from scipy import stats  # slow to import

    count, size = len(ranks), min(len(ranks), max(_BOOTSTRAP_ROWS, 20 * ranks.shape[1]))
    places = stats.rankdata(ranks, "min", axis=0).astype(int) - 1 if count <= 10 * size else None
    replicates = []
    for _ in range(_REPLICATES):
        chosen = random.integers(count, size=size)
        resampled = (
            stats.rankdata(ranks[chosen], axis=0) if places is None else _rank_by_counting(places[chosen], count)
        )
        replicates.append(_fisher_z(_partial_correlations(resampled - resampled.mean(axis=0))))
    return np.ma.masked_invalid(replicates).std(axis=0, ddof=1).filled(np.nan) * np.sqrt(size / count)


def _rank_by_counting(places: Int[np.ndarray, "samples columns"], count: int) -> Float[np.ndarray, "samples columns"]:
    """Return each column's average ranks, up to a constant, for whole numbers below `count`. This beats sorting."""
    offset_places = places + count * np.arange(places.shape[1])
    ties = np.bincount(offset_places.ravel())
    return np.asarray((np.cumsum(ties) - ties / 2)[offset_places])


def _holm_adjust(p_values: Float[np.ndarray, " inputs"]) -> Float[np.ndarray, " inputs"]:
    """Adjust p-values for multiple comparisons by Holm's method."""
    order, adjusted = np.argsort(p_values), np.empty_like(p_values)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted


def _check_collinearity(ranks: Float[np.ndarray, "samples columns"], names: list[str], design: str) -> list[Finding]:
    """Return a finding that names the inputs with a high variance inflation factor, if there are any."""
    gram = (ranks.T @ ranks)[:-1, :-1]
    inflation = np.diag(np.linalg.inv(gram + 1e-12 * np.diag(gram.diagonal()))) * gram.diagonal()
    if not (collinear := [name for name, factor in zip(names, inflation, strict=True) if factor > COLLINEAR]):
        return []
    return [about_sensitivity.inputs_collinear(design, collinear, inflation.max())]


def _check_monotonicity(
    ranks: Float[np.ndarray, "samples columns"], names: list[str], output: str, random: np.random.Generator, design: str
) -> list[Finding]:
    """Find the inputs along which the output, with the others' trends removed, clearly both rises and falls."""
    if len(ranks) < 10 * _BINS:
        return []
    ranks = ranks[random.choice(len(ranks), min(len(ranks), _SHAPE_ROWS), replace=False)]
    slopes = np.linalg.lstsq(ranks[:, :-1], ranks[:, -1], rcond=None)[0]
    unexplained = ranks[:, -1] - ranks[:, :-1] @ slopes
    turning = []
    for index, name in enumerate(names):
        partial_residuals = (unexplained + slopes[index] * ranks[:, index])[np.argsort(ranks[:, index], kind="stable")]
        bins = np.array_split(partial_residuals, _BINS)
        means = np.array([part.mean() for part in bins])
        noise = np.sqrt(2 * np.mean([part.var() / len(part) for part in bins]))
        rise, fall = np.max(means - np.minimum.accumulate(means)), np.max(np.maximum.accumulate(means) - means)
        if min(rise, fall) > max(4 * noise, 0.05):
            turning.append(name)
    return [about_sensitivity.not_monotone(design, output, name) for name in turning]
