"""Functions of a negative binomial worm burden that have no closed form: pairing for life, and eggs on a slide.

They implement the operations nb_pairing and nb_detected. Throughout, m is the mean burden, k is its aggregation, z is
the share of its eggs that a female keeps for each other female, and `xp` is the array library.
"""

from functools import cache
from typing import Any

import numpy as np

# The trapezoid rule for `pairing`, after the substitution t = sinh(u).
_STEP = 0.4
_GRID = _STEP * np.arange(36.0)
PAIRING_RULE = np.sinh(_GRID), 4 / np.pi * _STEP * np.cosh(_GRID) * np.where(_GRID > 0, 1, 0.5)  # nodes, weights
_EXACT = 12  # counts up to this are added one by one
_MOST_WORMS, _NODES = 20_000, 64  # higher counts are covered by a quadrature with this range and this many nodes
_SPACING, _MARGIN = 0.1, 12  # the spline's spacing in logs, and its extra rows beyond each end of its range
_LOG_M, _LOG_K = (-16.0, 14.0), (-9.0, 9.0)  # the spline's range


def _with_quadrature_axis(xp: Any, *values: Any) -> list[Any]:
    """Give each value a last axis of length 1. None is broadcast, so that what the levels share is computed once."""
    arrays = [xp.asarray(value) + 0.0 for value in values]
    rank = max(x.ndim for x in arrays)
    return [x.reshape(*[1] * (rank - x.ndim), *x.shape, 1) for x in arrays]


def _on_last_axis(nodes: np.ndarray, like: Any) -> np.ndarray:
    """Reshape a vector so that it broadcasts along the last axis of `like`."""
    return nodes.reshape(*[1] * (like.ndim - 1), -1)


def pairing(xp: Any, m: Any, k: Any) -> Any:
    """Return the share of worms that are paired (May 1977), where m counts both sexes.

    With t = tan((pi - theta) / 2) the integral is over all t, and the trapezoid rule follows its peak at any m.
    """
    m, k = _with_quadrature_axis(xp, m, k)
    a = 2 * m / k
    width = (1 + (1 + k) * a) ** -0.5
    t = width * _on_last_axis(PAIRING_RULE[0], m)
    weights = width * _on_last_axis(PAIRING_RULE[1], m) / (1 + t**2) ** 2
    log_unpaired = -(1 + k) * xp.log1p(a * t**2 / (1 + t**2))
    if_few, if_many = (
        -(weights * xp.expm1(log_unpaired)).sum(axis=-1),
        1 - (weights * xp.exp(log_unpaired)).sum(axis=-1),
    )
    return xp.where(xp.real(width[..., 0]) > 0.3, if_few, if_many)


def pairing_slope(xp: Any, m: Any, k: Any, m_rate: Any, k_rate: Any) -> Any:
    """Return the rate of change of `pairing` when m and k change at these rates, by central differences."""
    dm, dk = 1e-5 * (m + k / (1 + k)), 1e-5 * k
    by_m = (pairing(xp, m + dm, k) - pairing(xp, m - dm, k)) / (2 * dm)
    return by_m * m_rate + (pairing(xp, m, k + dk) - pairing(xp, m, k - dk)) / (2 * dk) * k_rate


@cache
def _count_quadrature(last: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights that replace a sum over counts from `_EXACT` + 1 to `last`.

    They are those of Gauss-Legendre quadrature in the log of the count.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    low, high = np.log(_EXACT + 0.5), np.log(last + 0.5)
    counts = np.exp(low + (high - low) * (points + 1) / 2)
    return counts, counts * weights * (high - low) / 2


def _log_gamma(xp: Any, x: Any) -> Any:
    """Return log(gamma(x)) up to a constant, by Stirling's series, which is accurate for x above 12."""
    return (x - 0.5) * xp.log(x) - x + 1 / (12 * x) - 1 / (360 * x**3)


def _log_chances(xp: Any, mean: Any, k: Any, counts: np.ndarray) -> tuple[Any, Any, Any]:
    """Return the negative binomial's log probabilities: of 0, of 1 to `_EXACT`, and of the higher `counts`."""
    few, many = _on_last_axis(np.arange(1.0, _EXACT + 1), mean), _on_last_axis(counts, mean)
    log_zero, log_odds = -k * xp.log1p(mean / k), xp.log(mean / (mean + k))
    steps = xp.log((few - 1 + k) / few)[..., None, :]
    ways = (steps * np.tri(_EXACT).reshape(*[1] * (mean.ndim - 1), _EXACT, _EXACT)).sum(axis=-1)
    more = _log_gamma(xp, many + k) - _log_gamma(xp, _EXACT + k) - _log_gamma(np, many + 1) + _log_gamma(np, _EXACT + 1)
    return log_zero, log_zero + ways + few * log_odds, log_zero + ways[..., -1:] + more + many * log_odds


def _slide_above(xp: Any, mean: Any, k: Any, count: int) -> Any:
    """Return the chance that a negative binomial count, with this mean and shape, is above `count`."""
    mean, k = _with_quadrature_axis(xp, xp.maximum(mean, 1e-100), k)
    counts, weights = _count_quadrature(max(count, _EXACT), 24)
    log_zero, log_few, log_many = _log_chances(xp, mean, k, counts)
    chance = -xp.expm1(log_zero[..., 0])
    if count:
        chance = (
            chance
            - xp.exp(log_few[..., :count]).sum(axis=-1)
            - (_on_last_axis(weights, mean) * xp.exp(log_many)).sum(axis=-1)
        )
    return xp.maximum(chance, 0.0)


def share_detected(xp: Any, m: Any, k: Any, z: Any, eggs: Any, spread: Any, count: float) -> Any:
    """Return the share of hosts with more than `count` eggs on a slide, summed over their numbers of females.

    In a host with f females and any male, the count is negative binomial with mean eggs * f * z^(f - 1) and shape
    `spread`.
    """
    if xp is np or not all(isinstance(x, float) for x in (z, eggs, spread)):
        return _detected_by_summing(xp, m, k, z, eggs, spread, count)
    # A solver asks at every step and level, and a spline through the sums is 40 times as quick.
    m, k = (xp.log(xp.maximum(x, 1e-100)) for x in xp.broadcast_arrays(xp.asarray(m), xp.asarray(k)))
    table = xp.asarray(_spline_coefficients(z, eggs, spread, count))
    (row, across), (column, down) = _spline_basis(xp, m, *_LOG_M), _spline_basis(xp, k, *_LOG_K)
    logs = sum(a * sum(b * table[row + i, column + j] for j, b in enumerate(down)) for i, a in enumerate(across))
    return xp.exp(
        xp.minimum(logs, 0.0) + 2 * xp.minimum(m - _LOG_M[0], 0.0)
    )  # at a low m it falls as m^2: eggs need a pair


@cache
def _spline_coefficients(z: float, eggs: float, spread: float, count: float) -> np.ndarray:
    """Return the coefficients of cubic B-splines through the log of `share_detected`, on a grid of log m and log k."""
    from scipy import ndimage

    m, k = (
        np.exp(low + _SPACING * np.arange(-_MARGIN, round((high - low) / _SPACING) + _MARGIN))
        for low, high in (_LOG_M, _LOG_K)
    )
    shares = _detected_by_summing(np, m[:, None], k[None, :], z, eggs, spread, count)
    return np.asarray(ndimage.spline_filter(np.log(shares + 1e-30)))


def _spline_basis(xp: Any, x: Any, low: float, high: float) -> tuple[Any, list[Any]]:
    """Return the index of the first of the four coefficients that affect x, and their weights."""
    place = (xp.clip(x, low, high) - low) / _SPACING
    t = place - xp.floor(place)
    weights = [(1 - t) ** 3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - (1 - t) ** 2 * (1 + t) / 2, t**3 / 6]
    return xp.floor(place).astype("int32") + _MARGIN - 1, weights


def numbers_of_females() -> np.ndarray:
    """Return the numbers of females that a sum over hosts runs through. The higher ones are nodes of a quadrature."""
    return np.append(np.arange(1.0, _EXACT + 1), _count_quadrature(_MOST_WORMS, _NODES)[0])


def mated_hosts(xp: Any, m: Any, k: Any) -> Any:
    """Return the share of hosts that have a male and each of the `numbers_of_females`.

    Those numbers lie along the last axis, where m and k must have a length of 1. `xp` may also be PyTensor.
    """
    counts, weights = _count_quadrature(_MOST_WORMS, _NODES)
    m = xp.maximum(m, 1e-100)
    log_zero, few, many = _log_chances(xp, m, k, counts)
    # The higher counts share exactly what the lower leave, so that a coarse rule loses no host.
    few, many = xp.exp(few), _on_last_axis(weights, m) * xp.exp(many - many.max(axis=-1, keepdims=True))
    rest = -xp.expm1(log_zero) - few.sum(axis=-1, keepdims=True)
    hosts = xp.concatenate([few, xp.maximum(rest, 0.0) * many / many.sum(axis=-1, keepdims=True)], axis=-1)
    return hosts * -xp.expm1(-(k + _on_last_axis(numbers_of_females(), m)) * xp.log1p(m / (k + m)))


def _detected_by_summing(xp: Any, m: Any, k: Any, z: Any, eggs: Any, spread: Any, count: float) -> Any:
    """Compute `share_detected` directly, as a sum over the number of females in a host."""
    females = numbers_of_females()
    z, eggs, spread = _with_quadrature_axis(xp, z, eggs, spread)
    seen = _slide_above(xp, eggs * _on_last_axis(females, z) * z ** _on_last_axis(females - 1, z), spread, int(count))
    mated, seen = xp.broadcast_arrays(mated_hosts(xp, *_with_quadrature_axis(xp, m, k)), seen)
    return (mated * seen).sum(axis=-1)
