"""A step-size controller for Diffrax that keeps the error relative while infection is scarce. `adaptive.py` uses it."""

import diffrax
import equinox
import jax.numpy as jnp
from jax import Array

from wormfit.dynamics.arrays import Tree
from wormfit.dynamics.solvers.adaptive import LEAST_INFECTION, SHORTEST_STEP


class ScarceInfection(diffrax.PIDController):
    """A PID controller whose absolute tolerance for the `infected` entries shrinks with the largest of them.

    With a fixed tolerance, infection that falls far during a campaign turns to noise, and returns at the wrong time.
    """

    infected: Array = equinox.field(kw_only=True)

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: Array, y1_candidate: Array, args: Tree, y_error: Array, *rest: Tree
    ) -> tuple[Tree, ...]:
        """Accept or reject a step as Diffrax does, after scaling its error to the stricter tolerance."""
        size = jnp.fmax(jnp.abs(y0), jnp.abs(y1_candidate))
        level = jnp.maximum(jnp.max(jnp.where(self.infected, size, 0.0)), LEAST_INFECTION)
        atol = jnp.where(self.infected, jnp.minimum(self.atol, 1e-2 * self.rtol * level), self.atol)
        stricter = (self.atol + self.rtol * size) / (atol + self.rtol * size)
        *decision, result = super().adapt_step_size(t0, t1, y0, y1_candidate, args, y_error * stricter, *rest)
        # Where a rate is undefined, ever shorter steps would otherwise be tried until they ran out, for minutes.
        is_stuck = ~jnp.isfinite(y_error).all() & ~(t1 - t0 > SHORTEST_STEP * jnp.abs(t1) + LEAST_INFECTION)
        return *decision, diffrax.RESULTS.where(is_stuck, diffrax.RESULTS.dt_min_reached, result)
