"""Functions of a clumped worm burden that have no short formula: pairing for life, and the eggs on a slide."""

from functools import cache
from typing import Any

import numpy as np

_STEP = 0.4
_SPREAD = _STEP * np.arange(36.0)
PAIRING_RULE = np.sinh(_SPREAD), 4 / np.pi * _STEP * np.cosh(_SPREAD) * np.where(_SPREAD > 0, 1, 0.5)  # nodes, weights
_EXACT = 12  # counts up to this are added one by one
_MOST_WORMS, _NODES = 20_000, 64
_SPACING, _MARGIN = 0.1, 12  # of a table in logs, and its rows beyond the range in which it is read
_LOG_M, _LOG_K = (-16.0, 14.0), (-9.0, 9.0)


def _with_nodes(xp: Any, *values: Any) -> list[Any]:
    """Each with a last axis for them. None is broadcast, so that what the levels share is computed once."""
    arrays = [xp.asarray(value) + 0.0 for value in values]
    rank = max(x.ndim for x in arrays)
    return [x.reshape(*[1] * (rank - x.ndim), *x.shape, 1) for x in arrays]


def _along(nodes: np.ndarray, like: Any) -> np.ndarray:
    return nodes.reshape(*[1] * (like.ndim - 1), -1)


def pairing(xp: Any, m: Any, k: Any) -> Any:
    """The share of worms that are paired (May 1977), where m counts both sexes.

    With t = tan((pi - theta) / 2) the integral is over all t, and the trapezoid rule follows its peak at any m.
    """
    m, k = _with_nodes(xp, m, k)
    a = 2 * m / k
    width = (1 + (1 + k) * a) ** -0.5
    t = width * _along(PAIRING_RULE[0], m)
    weights = width * _along(PAIRING_RULE[1], m) / (1 + t**2) ** 2
    unpaired = -(1 + k) * xp.log1p(a * t**2 / (1 + t**2))
    few, many = -(weights * xp.expm1(unpaired)).sum(axis=-1), 1 - (weights * xp.exp(unpaired)).sum(axis=-1)
    return xp.where(xp.real(width[..., 0]) > 0.3, few, many)


def pairing_slope(xp: Any, m: Any, k: Any, of_m: Any, of_k: Any) -> Any:
    """When m and k change at these rates, by central differences."""
    dm, dk = 1e-5 * (m + k / (1 + k)), 1e-5 * k
    by_m = (pairing(xp, m + dm, k) - pairing(xp, m - dm, k)) / (2 * dm)
    return by_m * of_m + (pairing(xp, m, k + dk) - pairing(xp, m, k - dk)) / (2 * dk) * of_k


@cache
def _counts(last: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Beyond `_EXACT`, Gauss's rule in the log of the count stands for a sum up to the `last`."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    low, high = np.log(_EXACT + 0.5), np.log(last + 0.5)
    counts = np.exp(low + (high - low) * (places + 1) / 2)
    return counts, counts * weights * (high - low) / 2


def _log_gamma(xp: Any, x: Any) -> Any:
    """Stirling's series, for x above 12 and but for a constant."""
    return (x - 0.5) * xp.log(x) - x + 1 / (12 * x) - 1 / (360 * x**3)


def _chances(xp: Any, mean: Any, k: Any, counts: np.ndarray) -> tuple[Any, Any, Any]:
    """Logs of the negative binomial's: of 0, of 1 to `_EXACT`, and of the higher `counts`."""
    few, many = _along(np.arange(1.0, _EXACT + 1), mean), _along(counts, mean)
    none, odds = -k * xp.log1p(mean / k), xp.log(mean / (mean + k))
    steps = xp.log((few - 1 + k) / few)[..., None, :]
    ways = (steps * np.tri(_EXACT).reshape(*[1] * (mean.ndim - 1), _EXACT, _EXACT)).sum(axis=-1)
    more = _log_gamma(xp, many + k) - _log_gamma(xp, _EXACT + k) - _log_gamma(np, many + 1) + _log_gamma(np, _EXACT + 1)
    return none, none + ways + few * odds, none + ways[..., -1:] + more + many * odds


def _slide_above(xp: Any, mean: Any, k: Any, count: int) -> Any:
    mean, k = _with_nodes(xp, xp.maximum(mean, 1e-100), k)
    counts, weights = _counts(max(count, _EXACT), 24)
    none, few, many = _chances(xp, mean, k, counts)
    found = -xp.expm1(none[..., 0])
    if count:
        found = found - xp.exp(few[..., :count]).sum(axis=-1) - (_along(weights, mean) * xp.exp(many)).sum(axis=-1)
    return xp.maximum(found, 0.0)


def detected(xp: Any, m: Any, k: Any, z: Any, eggs: Any, spread: Any, count: float) -> Any:
    """The share of hosts with more than `count` eggs on a slide, summed over their numbers of females.

    With f females and any male, a host's slide is negative binomial about eggs * f * z^(f - 1).
    """
    if xp is np or not all(isinstance(x, float) for x in (z, eggs, spread)):
        return _summed(xp, m, k, z, eggs, spread, count)
    # A solver asks at every step and level, and a spline through the sums is 40 times as quick.
    m, k = (xp.log(xp.maximum(x, 1e-100)) for x in xp.broadcast_arrays(xp.asarray(m), xp.asarray(k)))
    table = xp.asarray(_spline(z, eggs, spread, count))
    (row, across), (column, down) = _basis(xp, m, *_LOG_M), _basis(xp, k, *_LOG_K)
    logs = sum(a * sum(b * table[row + i, column + j] for j, b in enumerate(down)) for i, a in enumerate(across))
    return xp.exp(xp.minimum(logs, 0.0) + 2 * xp.minimum(m - _LOG_M[0], 0.0))  # it takes two worms


@cache
def _spline(z: float, eggs: float, spread: float, count: float) -> np.ndarray:
    """The coefficients of cubic B-splines through the log of `detected`, by the logs of m and k."""
    from scipy import ndimage

    m, k = (
        np.exp(low + _SPACING * np.arange(-_MARGIN, round((high - low) / _SPACING) + _MARGIN))
        for low, high in (_LOG_M, _LOG_K)
    )
    shares = _summed(np, m[:, None], k[None, :], z, eggs, spread, count)
    return np.asarray(ndimage.spline_filter(np.log(shares + 1e-30)))


def _basis(xp: Any, x: Any, low: float, high: float) -> tuple[Any, list[Any]]:
    """The first of the four coefficients that bear on x, and their weights."""
    place = (xp.clip(x, low, high) - low) / _SPACING
    t = place - xp.floor(place)
    weights = [(1 - t) ** 3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - (1 - t) ** 2 * (1 + t) / 2, t**3 / 6]
    return xp.floor(place).astype("int32") + _MARGIN - 1, weights


def numbers_of_females() -> np.ndarray:
    """Return the numbers of females that a sum over hosts runs through. The higher ones are nodes of a quadrature."""
    return np.append(np.arange(1.0, _EXACT + 1), _counts(_MOST_WORMS, _NODES)[0])


def mated_hosts(xp: Any, m: Any, k: Any) -> Any:
    """Return the share of hosts that have a male and each of the `numbers_of_females`.

    Those numbers lie along the last axis, where m and k must have a length of 1. `xp` may also be PyTensor.
    """
    counts, weights = _counts(_MOST_WORMS, _NODES)
    m = xp.maximum(m, 1e-100)
    none, few, many = _chances(xp, m, k, counts)
    # The higher counts share exactly what the lower leave, so that a coarse rule loses no host.
    few, many = xp.exp(few), _along(weights, m) * xp.exp(many - many.max(axis=-1, keepdims=True))
    rest = -xp.expm1(none) - few.sum(axis=-1, keepdims=True)
    hosts = xp.concatenate([few, xp.maximum(rest, 0.0) * many / many.sum(axis=-1, keepdims=True)], axis=-1)
    return hosts * -xp.expm1(-(k + _along(numbers_of_females(), m)) * xp.log1p(m / (k + m)))


def _summed(xp: Any, m: Any, k: Any, z: Any, eggs: Any, spread: Any, count: float) -> Any:
    females = numbers_of_females()
    z, eggs, spread = _with_nodes(xp, z, eggs, spread)
    seen = _slide_above(xp, eggs * _along(females, z) * z ** _along(females - 1, z), spread, int(count))
    mated, seen = xp.broadcast_arrays(mated_hosts(xp, *_with_nodes(xp, m, k)), seen)
    return (mated * seen).sum(axis=-1)
