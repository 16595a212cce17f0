"""Logarithms and exponentials of long arrays, written as arithmetic that the processor does several entries at a time.

For 64-bit floats, XLA calls the C library once for each entry of a logarithm, and its `log1p` and `expm1` each compute
two formulas. These functions then take most of the time of a model of worm burdens. The versions here are within a few
units of the last place. Short arrays keep JAX's own, which compile sooner.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wormfit.dynamics.arrays import Numeric

_FEWEST_ENTRIES = 64
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE = 2.0**_FRACTION_BITS  # the low bits of this plus a small whole number are that number
_WHOLE_BITS = int(np.float64(_WHOLE).view(np.int64))
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its product with an exponent is exact
_LOG_2_LOW = 1.9082149292705877e-10  # the rest of log(2)
_ATANH_SERIES = [2 / (2 * power + 3) for power in range(9)]
_EXP_SERIES = [1 / math.factorial(power + 2) for power in range(12)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial, lowest power first. Its even and odd terms are summed apart, so that they overlap."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        total = half[-1] * square + half[-2]
        for coefficient in reversed(half[:-2]):
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


@jax.custom_jvp
@jax.jit
def _log1p(x: Array) -> Array:
    """Write 1 + x as 2^n (1 + f), with 1 + f near 1. Then log(1 + f) is 2 atanh(f / (2 + f)), a short series."""
    whole = 1 + x
    bits = lax.bitcast_convert_type(whole, jnp.int64)
    biased = lax.shift_right_logical(bits + ((_EXPONENT_BIAS << _FRACTION_BITS) - _ROOT_HALF_BITS), jnp.int64(52))
    power = lax.bitcast_convert_type(biased | _WHOLE_BITS, jnp.float64) - (_WHOLE + _EXPONENT_BIAS)
    near_one = lax.bitcast_convert_type(bits - ((biased - _EXPONENT_BIAS) << _FRACTION_BITS), jnp.float64)
    fraction = jnp.where(power == 0, x, near_one - 1)
    ratio = fraction / (2 + fraction)
    square = ratio * ratio
    result = power * math.log(2) + ratio * (2 + square * _polynomial(_ATANH_SERIES, square))
    return jnp.where((x > -1) & (x < np.inf), result, jnp.where(x == -1, -np.inf, jnp.where(x > 0, x, np.nan)))


@jax.jit
def _exp_parts(x: Array) -> tuple[Array, Array]:
    """Return 2^(n - 1) and expm1(r), where x = n log(2) + r and r is small. Half of 2^n is finite if exp(x) is."""
    x = jnp.where(x < -709, -709, jnp.where(x > 710, 710, x))
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    biased = lax.bitcast_convert_type(jnp.maximum(power, 1 - _EXPONENT_BIAS) + (_WHOLE + _EXPONENT_BIAS - 1), jnp.int64)
    half_scale = lax.bitcast_convert_type(biased << _FRACTION_BITS, jnp.float64)
    return half_scale, rest + rest * rest * _polynomial(_EXP_SERIES, rest)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    half_scale, excess = _exp_parts(x)
    return half_scale * (2 + 2 * excess)


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    half_scale, excess = _exp_parts(x)
    return 2 * (half_scale * excess + (half_scale - 0.5))


_log1p.defjvps(lambda change, _, x: change / (1 + x))
_exp.defjvps(lambda change, result, _: change * result)
_expm1.defjvps(lambda change, result, _: change * (result + 1))


def _if_long(for_long: Callable[[Array], Array], usual: Callable[[Numeric], Array]) -> Callable[[Numeric], Array]:
    def function(x: Numeric) -> Array:
        is_long = isinstance(x, jax.core.Tracer) and x.size >= _FEWEST_ENTRIES and x.dtype == np.float64
        return for_long(jnp.asarray(x)) if is_long else usual(x)

    return function


OPERATIONS = {
    "log1p": _if_long(_log1p, jnp.log1p),
    "exp": _if_long(_exp, jnp.exp),
    "expm1": _if_long(_expm1, jnp.expm1),
}
