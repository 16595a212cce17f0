"""Diffrax's error control, kept relative while infection is scarce."""

from typing import Any

import diffrax
import equinox
import jax.numpy as jnp
from jax import Array

_LEAST = 1e-100  # of a population; infection below this is not followed closely
_SHORTEST = 1e-13  # of the time; a step this short that still has no finite result cannot be helped


class ScarceInfection(diffrax.PIDController):
    """The absolute tolerance of the `infected` entries shrinks with the largest of them.

    With a fixed one, infection that falls far during a campaign turns to noise, and returns at the wrong time.
    """

    infected: Array = equinox.field(kw_only=True)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, *rest: Any) -> Any:  # type: ignore[override]
        size = jnp.fmax(jnp.abs(y0), jnp.abs(y1_candidate))
        level = jnp.maximum(jnp.max(jnp.where(self.infected, size, 0.0)), _LEAST)
        atol = jnp.where(self.infected, jnp.minimum(self.atol, 1e-2 * self.rtol * level), self.atol)
        stricter = (self.atol + self.rtol * size) / (atol + self.rtol * size)
        *step, result = super().adapt_step_size(t0, t1, y0, y1_candidate, args, y_error * stricter, *rest)
        # Where a rate is undefined, ever shorter steps would otherwise be tried until they ran out, for minutes.
        is_stuck = ~jnp.isfinite(y_error).all() & ~(t1 - t0 > _SHORTEST * jnp.abs(t1) + _LEAST)
        return *step, diffrax.RESULTS.where(is_stuck, diffrax.RESULTS.dt_min_reached, result)
