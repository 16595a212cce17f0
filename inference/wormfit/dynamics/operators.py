"""The two algebras in which a next-generation operator is built: numbers, and periodic functions of time.

A block maps the inflow of one compartment to that of another. With constant rates it is a number. Under a season it is
a matrix on the values at evenly spaced times (Fourier collocation), so the Wang and Zhao R0 is one spectral radius,
with no search over λ and no solver step for stiff rates to limit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wormfit.dynamics.network import chain_factor


def spectral_radius(matrix: Array) -> Array:
    """Of a matrix whose dominant eigenvalue is real and not negative. It has a first derivative, unlike a power."""
    if len(matrix) == 1:
        return matrix[0, 0]
    power = lax.stop_gradient(matrix)

    def squared(block: Array) -> tuple[Array, Array]:
        square = block @ block if len(block) > 8 else (block[:, :, None] * block[None, :, :]).sum(1)
        size = jnp.max(jnp.abs(square))
        return square / jnp.where(size > 0, size, 1.0), size

    rough, block = jnp.ones(()), power
    for order in range(1, 5):
        block, size = squared(block)
        rough *= size ** (0.5**order)

    # Adding the identity separates the dominant eigenvalue from others as large, which a cycle of hosts always has.
    def sharpen(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        block, _, count = carry
        square = squared(block)[0]
        return square, jnp.max(jnp.abs(square - block) - 1e-9 * jnp.abs(square)), count + 1

    shifted = power / jnp.where(rough > 0, rough, 1.0) + jnp.eye(len(matrix))
    projector = lax.while_loop(lambda c: (c[1] > 1e-13) & (c[2] < 60), sharpen, (shifted, jnp.ones(()), 0))[0]
    return (matrix * projector.T).sum() / jnp.trace(projector)


class Constant:
    """Rates at their means over the samples."""

    one = 1.0

    def rate(self, samples: Any) -> Array:
        return jnp.mean(jnp.asarray(samples))

    def scaled(self, rate: Array, block: Any) -> Array:
        return rate * block

    def after(self, outer: Any, inner: Any) -> Array:
        return outer * inner

    def stay(self, links: int, onward: Any, lost: Any) -> tuple[Array, Array]:
        """From a compartment's inflow: its amount, and the amount that its progress flows act on."""
        factor = chain_factor(links, onward, lost) if links > 1 else 1.0
        amount = jnp.divide(1.0, onward * factor + lost)
        return amount, amount * factor

    def repeated(self, loop: Array) -> Array:
        """Any number of turns round a loop; not finite when the loop sustains itself."""
        return jnp.where(loop < 1, 1 / (1 - loop), jnp.inf)

    def matrix(self, blocks: list[list[Any]]) -> Array:
        return jnp.array([[0.0 if block is None else block for block in row] for row in blocks])


@dataclass(frozen=True)
class Periodic:
    """Rates at `points` times of the period (an odd number), from as many `samples` or, if they are rough, more."""

    period: float
    points: int
    samples: int

    @property
    def one(self) -> np.ndarray:
        return np.eye(self.points)

    @cached_property
    def _derivative(self) -> np.ndarray:
        frequencies = 2j * np.pi * np.fft.fftfreq(self.points, self.period / self.points)
        return np.fft.ifft(frequencies[:, None] * np.fft.fft(self.one, axis=0), axis=0).real

    def rate(self, samples: Any) -> Array:
        if jnp.ndim(samples) == 0 or self.samples == self.points:
            return jnp.broadcast_to(samples, (self.points,))
        return jnp.fft.irfft(jnp.fft.rfft(samples)[: self.points // 2 + 1], self.points) * self.points / self.samples

    def scaled(self, rate: Array, block: Any) -> Array:
        return rate[:, None] * block

    def after(self, outer: Any, inner: Any) -> Array:
        return outer @ inner

    def stay(self, links: int, onward: Any, lost: Any) -> tuple[Array, Array]:
        moving = self.rate(0.0) + links * onward
        first = jnp.linalg.inv(self._derivative + jnp.diag(moving + lost))
        link = first * moving[None, :]
        power, before = jnp.asarray(self.one), jnp.zeros_like(link)  # link**n, and the sum of its lower powers
        for bit in f"{links - 1:b}" if links > 1 else "":
            power, before = power @ power, before + power @ before
            if bit == "1":
                power, before = power @ link, before + power
        return ((before + power) @ first, links * power @ first) if links > 1 else (first, first)

    def repeated(self, loop: Array) -> Array:
        return jnp.where(spectral_radius(loop) < 1, jnp.linalg.inv(self.one - loop), jnp.inf)

    def matrix(self, blocks: list[list[Any]]) -> Array:
        return jnp.block([[0 * self.one if block is None else block for block in row] for row in blocks])
