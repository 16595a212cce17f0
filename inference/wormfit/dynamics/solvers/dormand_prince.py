"""One step of the explicit Runge-Kutta pair of Dormand and Prince (1980), of order 5 with an error estimate of order 4.

The stages are a loop, so that XLA compiles the vector field once. `engine/trajectory.py` chooses the steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_AHEAD = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],  # the last stage is at the result
    ]
)
_ERROR = _AHEAD[-1] - np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40])
_MIDDLE = 0.5 * np.array(  # Shampine's weights for the state halfway through the step
    [
        6025192743 / 30085553152,
        0,
        51252292925 / 65400821598,
        -2691868925 / 45128329728,
        187940372067 / 1594534317056,
        -1776094331 / 19743644256,
        11237099 / 235043384,
    ]
)


class Step(NamedTuple):
    """What one step gave."""

    start: Float[Array, " entry"]
    middle: Float[Array, " entry"]
    end: Float[Array, " entry"]
    error: Float[Array, " entry"]
    first_slope: Float[Array, " entry"]
    last_slope: Float[Array, " entry"]  # which is the first slope of the next step
    length: Float[Array, ""]

    def at(self, share: Array) -> Float[Array, " entry"]:
        """Return the state when a share of the step has passed, from the quartic through what is known of it."""
        rise, first, last = self.end - self.start, self.length * self.first_slope, self.length * self.last_slope
        bulge = 16 * (self.middle - self.start) - 8 * rise - 2 * (first - last)  # what the cubic misses in the middle
        rest = 1 - share
        curve = rest * (first - rise) + share * (rise - last) + share * rest * bulge
        return jnp.where(share == 1, self.end, self.start + share * (rise + rest * curve))


def step(
    slope: Callable[[Array, Array], Sequence[Array]],
    start: Float[Array, " entry"],
    length: Float[Array, ""],
    first_slope: Float[Array, " entry"],
    is_first_slope_known: Bool[Array, ""],
) -> Step:
    """Take one step. `slope` takes a state, and the share of the step that has passed.

    `slope` returns its result in consecutive pieces, since XLA does not vectorise a loop that joins them.
    """

    def combine(weights: Array | np.ndarray, slopes: Array) -> Array:
        return length * sum(weights[stage] * slopes[stage] for stage in range(len(_NODES)))

    def take_stage(stage: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, slopes = carry
        filled = 0
        for piece in slope(point, jnp.asarray(_NODES)[stage]):
            corner = stage, jnp.full_like(stage, filled)
            slopes = lax.dynamic_update_slice(slopes, piece[None], corner, allow_negative_indices=False)
            filled += len(piece)
        return start + combine(jnp.asarray(_AHEAD)[jnp.minimum(stage + 1, len(_NODES) - 1)], slopes), slopes

    known = jnp.where(is_first_slope_known, first_slope, 0.0)
    slopes = jnp.concatenate([known[None], jnp.zeros((len(_NODES) - 1, len(start)))])
    first = start + length * _AHEAD[1, 0] * known, slopes
    end, slopes = lax.fori_loop(is_first_slope_known.astype(int), len(_NODES), take_stage, first)
    return Step(start, start + combine(_MIDDLE, slopes), end, combine(_ERROR, slopes), slopes[0], slopes[-1], length)
