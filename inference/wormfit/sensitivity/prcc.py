"""Partial rank correlation coefficients of a table of samples, with intervals and what may undermine them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from wormfit.errors import bad
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.spec.priors import Z95

DUMMY = "dummy"
COLUMNS = ["parameter", "prcc", "low", "high", "p_value", "p_adjusted"]
COLLINEAR = 5.0  # the variance inflation factor from which we warn
_REPLICATES = 100
_BOOTSTRAP_ROWS = 2000
_SHAPE_ROWS = 20_000
_BINS = 8


@dataclass(frozen=True)
class Correlations:
    table: pd.DataFrame
    findings: list[Finding]


def prcc(
    inputs: Mapping[str, np.ndarray],
    output: np.ndarray,
    random: np.random.Generator,
    name: str,
    dummy: bool = False,
    design: str = "",
) -> Correlations:
    """Each input's PRCC with the output, controlling for the others. `dummy` adds a random input as the noise floor."""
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
    rows = _rows(ranks, names, random)
    if dummy:
        noise = (random.permutation(count) - (count - 1) / 2) / count
        label = DUMMY if DUMMY not in inputs else f"{DUMMY} (noise)"
        rows = pd.concat([rows, _rows(np.column_stack([noise, ranks]), [label, *names], random)[:1]], ignore_index=True)
    findings += _collinear(ranks, names, design) or _not_monotone(ranks, names, name, random, design)
    return Correlations(rows, findings)


def _partial(ranks: np.ndarray) -> np.ndarray:
    """Of each column with the last, given the rest; NaN where the rest leave nothing of either to explain."""
    gram = ranks.T @ ranks
    size = len(gram) - 1
    others = np.array([np.delete(np.arange(size), index) for index in range(size)], dtype=int)
    pairs = np.column_stack([np.arange(size), np.full(size, size)])
    cross = gram[others[:, :, None], pairs[:, None, :]]
    solved = np.linalg.pinv(gram[others[:, :, None], others[:, None, :]], 1e-12, hermitian=True) @ cross
    left = gram[pairs[:, :, None], pairs[:, None, :]] - cross.transpose(0, 2, 1) @ solved
    of_input, of_output = left[:, 0, 0], left[:, 1, 1]
    floor = 1e-11 * gram.diagonal().max()
    with np.errstate(all="ignore"):
        coefficients = np.clip(left[:, 0, 1] / np.sqrt(of_input * of_output), -1, 1)
    return np.where(of_input <= floor, np.nan, np.where(of_output <= floor, 0.0, coefficients))


def _rows(ranks: np.ndarray, names: list[str], random: np.random.Generator) -> pd.DataFrame:
    count, coefficients = len(ranks), _partial(ranks)
    freedom = count - 2 - (len(names) - 1)
    with np.errstate(divide="ignore"):
        p_values = 2 * stats.t.sf(np.abs(coefficients) * np.sqrt(freedom / (1 - coefficients**2)), freedom)
    centre, margin = _fisher(coefficients), Z95 * _bootstrap_error(ranks, random)
    low, high = np.minimum(np.tanh(centre - margin), coefficients), np.maximum(np.tanh(centre + margin), coefficients)
    return pd.DataFrame(dict(zip(COLUMNS, [names, coefficients, low, high, p_values, _holm(p_values)], strict=True)))


def _fisher(coefficients: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(coefficients, -1 + 1e-12, 1 - 1e-12))


def _bootstrap_error(ranks: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The standard error on Fisher's scale. Large tables are resampled in part, and the error scaled to their size."""
    count, size = len(ranks), min(len(ranks), max(_BOOTSTRAP_ROWS, 20 * ranks.shape[1]))
    places = stats.rankdata(ranks, "min", axis=0).astype(int) - 1 if count <= 10 * size else None
    replicates = []
    for _ in range(_REPLICATES):
        chosen = random.integers(count, size=size)
        again = stats.rankdata(ranks[chosen], axis=0) if places is None else _counted_ranks(places[chosen], count)
        replicates.append(_fisher(_partial(again - again.mean(axis=0))))
    return np.ma.masked_invalid(replicates).std(axis=0, ddof=1).filled(np.nan) * np.sqrt(size / count)


def _counted_ranks(places: np.ndarray, count: int) -> np.ndarray:
    """The average ranks in each column of whole numbers below `count`, but for a constant. Counting beats sorting."""
    apart = places + count * np.arange(places.shape[1])
    ties = np.bincount(apart.ravel())
    return np.asarray((np.cumsum(ties) - ties / 2)[apart])


def _holm(p_values: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty_like(p_values)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted


def _collinear(ranks: np.ndarray, names: list[str], design: str) -> list[Finding]:
    gram = (ranks.T @ ranks)[:-1, :-1]
    inflation = np.diag(np.linalg.inv(gram + 1e-12 * np.diag(gram.diagonal()))) * gram.diagonal()
    if not (tangled := [name for name, factor in zip(names, inflation, strict=True) if factor > COLLINEAR]):
        return []
    return [about_sensitivity.inputs_collinear(design, tangled, inflation.max())]


def _not_monotone(
    ranks: np.ndarray, names: list[str], output: str, random: np.random.Generator, design: str
) -> list[Finding]:
    """Find the inputs along which the output, with the others' trends removed, clearly both rises and falls."""
    if len(ranks) < 10 * _BINS:
        return []
    ranks = ranks[random.choice(len(ranks), min(len(ranks), _SHAPE_ROWS), replace=False)]
    slopes = np.linalg.lstsq(ranks[:, :-1], ranks[:, -1], rcond=None)[0]
    unexplained = ranks[:, -1] - ranks[:, :-1] @ slopes
    turning = []
    for index, name in enumerate(names):
        own = (unexplained + slopes[index] * ranks[:, index])[np.argsort(ranks[:, index], kind="stable")]
        bins = np.array_split(own, _BINS)
        means = np.array([part.mean() for part in bins])
        noise = np.sqrt(2 * np.mean([part.var() / len(part) for part in bins]))
        rise, fall = np.max(means - np.minimum.accumulate(means)), np.max(np.maximum.accumulate(means) - means)
        if min(rise, fall) > max(4 * noise, 0.05):
            turning.append(name)
    return [about_sensitivity.not_monotone(design, output, name) for name in turning]
