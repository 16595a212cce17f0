"""The two algebras in which a next-generation operator is built: numbers, and periodic functions of time.

A block maps the inflow of one compartment to that of another. With constant rates it is a number. Under a season it is
a matrix on the values at some times of the period (collocation), so the Wang and Zhao R0 is one spectral radius, with
no search over λ and no solver step for stiff rates to limit. Smooth seasonal rates are evaluated at evenly spaced times
(Fourier), and abrupt ones at Radau's nodes within each cell of their mesh.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_jacobi

from wormfit.dynamics.backends import chain_factor
from wormfit.dynamics.solvers.rk4 import INSET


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


@dataclass(frozen=True, eq=False)
class Constant:
    """Rates at their means over the samples, which have equal `weights` unless some are given.

    `discount` is one more rate of loss from every compartment.
    """

    weights: Any = None
    discount: float = 0.0
    one, points = 1.0, 1

    def rate(self, samples: Any) -> Array:
        if self.weights is None or jnp.ndim(samples) == 0:
            return jnp.mean(jnp.asarray(samples))
        return (self.weights * samples).sum()

    def scaled(self, rate: Array, block: Any) -> Array:
        return rate * block

    def after(self, outer: Any, inner: Any) -> Array:
        return outer * inner

    def stay(self, links: int, onward: Any, lost: Any) -> tuple[Array, Array]:
        """From a compartment's inflow: its amount, and the amount that its progress flows act on."""
        lost = lost + self.discount if self.discount else lost
        factor = chain_factor(onward, lost, links) if links > 1 else 1.0
        amount = jnp.divide(1.0, onward * factor + lost)
        return amount, amount * factor

    def repeated(self, loop: Array) -> Array:
        """Any number of turns round a loop; not finite when the loop sustains itself."""
        return jnp.where(loop < 1, 1 / (1 - loop), jnp.inf)

    def matrix(self, blocks: list[list[Any]]) -> Array:
        return jnp.array([[0.0 if block is None else block for block in row] for row in blocks])


class Periodic(ABC):
    """Functions of time, by their values at `points` times of the period."""

    points: int

    @property
    def one(self) -> np.ndarray:
        return np.eye(self.points)

    @property
    @abstractmethod
    def derivative(self) -> Any: ...

    @abstractmethod
    def rate(self, samples: Any) -> Array: ...

    def scaled(self, rate: Array, block: Any) -> Array:
        return rate[:, None] * block

    def after(self, outer: Any, inner: Any) -> Array:
        return outer @ inner

    def stay(self, links: int, onward: Any, lost: Any) -> tuple[Array, Array]:
        moving = self.rate(0.0) + links * onward
        first = jnp.linalg.inv(self.derivative + jnp.diag(moving + lost))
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


class Fourier(Periodic):
    """At evenly spaced times (an odd number), from as many `samples` of each rate or, if it is rough, more."""

    def __init__(self, period: float, points: int, samples: int) -> None:
        self.period, self.points, self.samples = period, points, samples

    @cached_property
    def derivative(self) -> np.ndarray:
        frequencies = 2j * np.pi * np.fft.fftfreq(self.points, self.period / self.points)
        return np.fft.ifft(frequencies[:, None] * np.fft.fft(self.one, axis=0), axis=0).real

    def rate(self, samples: Any) -> Array:
        if jnp.ndim(samples) == 0 or self.samples == self.points:
            return jnp.broadcast_to(samples, (self.points,))
        return jnp.fft.irfft(jnp.fft.rfft(samples)[: self.points // 2 + 1], self.points) * self.points / self.samples


class Radau(Periodic):
    """At the `order` Radau IIA nodes of each cell between `edges`. Each cell starts from the end of the one before."""

    def __init__(self, edges: Any, order: int) -> None:
        self.edges, self.order, self.points = jnp.asarray(edges), order, (len(edges) - 1) * order
        nodes = np.concatenate([[0.0], (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2, [1.0]])
        gaps = nodes[:, None] - nodes[None, :] + np.eye(order + 1)
        slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1)[None, :] / gaps
        self._slopes = (slopes - np.diag(slopes.sum(axis=1)))[1:]  # of the polynomial through the nodes, at each
        self._nodes, self._lengths = nodes[1:], jnp.diff(self.edges)

    @property
    def times(self) -> Array:
        return (self.edges[:-1, None] + self._lengths[:, None] * self._nodes[None, :]).ravel() * (1 - INSET)

    @property
    def weights(self) -> Array:
        """Of each time in a mean over the period."""
        within = np.linalg.inv(self._slopes[:, 1:])[-1]
        return (self._lengths[:, None] * within[None, :]).ravel() / self._lengths.sum()

    @cached_property
    def derivative(self) -> Array:
        cells = np.eye(len(self._lengths))
        from_last = np.outer(self._slopes[:, 0], np.eye(self.order)[-1])
        unit = np.kron(cells, self._slopes[:, 1:]) + np.kron(np.roll(cells, 1, axis=0), from_last)
        return unit / jnp.repeat(self._lengths, self.order)[:, None]

    def rate(self, samples: Any) -> Array:
        return jnp.broadcast_to(samples, (self.points,))
