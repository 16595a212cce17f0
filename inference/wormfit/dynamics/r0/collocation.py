"""The two algebras in which a next-generation operator is built: numbers, and periodic functions of time.

A block maps the inflow of one compartment to that of another. With constant rates it is a number (`ConstantAlgebra`).
Under a season it is a matrix that acts on the values at some times of the period (collocation, `PeriodicAlgebra`). Then
the R0 of Wang and Zhao is one spectral radius, with no search over λ and no solver step for stiff rates to limit.
Smooth seasonal rates are evaluated at evenly spaced times (`Fourier`), and abrupt ones at Radau nodes within each cell
of their mesh (`Radau`).

Both algebras have the same methods, so `operator.py` is written once for both.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import roots_jacobi

from wormfit.dynamics.arrays import AnyArray, Numeric
from wormfit.dynamics.backends import chain_factor
from wormfit.dynamics.solvers.rk4 import INSET


def spectral_radius(matrix: Float[Array, "n n"]) -> Array:
    """Return the spectral radius of a matrix whose dominant eigenvalue is real and not negative.

    Repeated squaring gives the projector onto the dominant eigenvector, and the radius is the trace of the matrix times
    that. Unlike the result of a power iteration, this has the right first derivative.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    power = lax.stop_gradient(matrix)

    def normalised_square(block: Array) -> tuple[Array, Array]:
        square = block @ block if len(block) > 8 else (block[:, :, None] * block[None, :, :]).sum(1)
        size = jnp.max(jnp.abs(square))
        return square / jnp.where(size > 0, size, 1.0), size

    # Gelfand's formula at the 16th power gives the radius roughly.
    rough, block = jnp.ones(()), power
    for order in range(1, 5):
        block, size = normalised_square(block)
        rough *= size ** (0.5**order)

    # Adding the identity separates the dominant eigenvalue from others as large, which a cycle of hosts always has.
    def sharpen(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        block, _, count = carry
        square = normalised_square(block)[0]
        return square, jnp.max(jnp.abs(square - block) - 1e-9 * jnp.abs(square)), count + 1

    shifted = power / jnp.where(rough > 0, rough, 1.0) + jnp.eye(len(matrix))
    projector = lax.while_loop(lambda carry: (carry[1] > 1e-13) & (carry[2] < 60), sharpen, (shifted, jnp.ones(()), 0))[
        0
    ]
    return (matrix * projector.T).sum() / jnp.trace(projector)


@dataclass(frozen=True, eq=False)
class ConstantAlgebra:
    """Blocks as numbers, with each rate at its mean over the samples. These have equal weights unless some are given.

    `discount` is one more rate of loss from every compartment.
    """

    weights: Array | None = None
    discount: float = 0.0
    one = 1.0  # the identity block
    points = 1

    def rate(self, samples: Numeric) -> Array:
        """Return a rate in this algebra, from its samples over the period."""
        if self.weights is None or jnp.ndim(samples) == 0:
            return jnp.mean(jnp.asarray(samples))
        return (self.weights * samples).sum()

    def scale(self, rate: Array, block: Numeric) -> Array:
        """Return a block multiplied by a rate."""
        return rate * block

    def compose(self, outer: Array, inner: Numeric) -> Array:
        """Return the block that applies `inner` and then `outer`."""
        return outer * inner

    def stay(self, links: int, onward: Numeric, lost: Numeric) -> tuple[Array, Array]:
        """Return the blocks from a compartment's inflow to its amount, and to the amount that its progress flows act
        on.

        The compartment is a chain of `links` stages, with per-capita rates of moving `onward` and of being `lost`.
        """
        lost = lost + self.discount if self.discount else lost
        factor = chain_factor(onward, lost, links) if links > 1 else 1.0
        amount = jnp.divide(1.0, onward * factor + lost)
        return amount, amount * factor

    def geometric_sum(self, loop: Array) -> Array:
        """Return the sum over any number of turns round a loop, which is infinite if the loop sustains itself."""
        return jnp.where(loop < 1, 1 / (1 - loop), jnp.inf)

    def matrix(self, blocks: list[list[Array | None]]) -> Array:
        """Assemble a table of blocks into one matrix. None stands for a block of zeros."""
        return jnp.array([[0.0 if block is None else block for block in row] for row in blocks])


class PeriodicAlgebra(ABC):
    """Blocks as matrices on the values at `points` times of the period. The methods are those of `ConstantAlgebra`."""

    points: int

    @property
    def one(self) -> np.ndarray:
        """The identity block."""
        return np.eye(self.points)

    @property
    @abstractmethod
    def derivative(self) -> Float[AnyArray, "time time"]:
        """The differentiation matrix, which takes a periodic function's values to those of its time derivative."""

    @abstractmethod
    def rate(self, samples: Numeric) -> Array:
        """Return a rate's values at the collocation times, from its samples."""

    def scale(self, rate: Array, block: AnyArray) -> Array:
        """Return a block multiplied by a rate at each time."""
        return rate[:, None] * block

    def compose(self, outer: Array, inner: AnyArray) -> Array:
        """Return the block that applies `inner` and then `outer`."""
        return outer @ inner

    def stay(self, links: int, onward: Numeric, lost: Numeric) -> tuple[Array, Array]:
        """Return the blocks from a chain's inflow to its amount, and to the amount that its progress flows act on."""
        moving = self.rate(0.0) + links * onward
        first = jnp.linalg.inv(self.derivative + jnp.diag(moving + lost))
        link = first * moving[None, :]
        power, lower_powers = jnp.asarray(self.one), jnp.zeros_like(link)  # link**n, and the sum of its lower powers
        if links == 1:
            return first, first
        for bit in f"{links - 1:b}":  # binary exponentiation, up to n = links - 1
            power, lower_powers = power @ power, lower_powers + power @ lower_powers
            if bit == "1":
                power, lower_powers = power @ link, lower_powers + power
        return (lower_powers + power) @ first, links * power @ first

    def geometric_sum(self, loop: Array) -> Array:
        """Return the sum over any number of turns round a loop, which is infinite if the loop sustains itself."""
        return jnp.where(spectral_radius(loop) < 1, jnp.linalg.inv(self.one - loop), jnp.inf)

    def matrix(self, blocks: list[list[Array | None]]) -> Array:
        """Assemble a table of blocks into one matrix. None stands for a block of zeros."""
        return jnp.block([[0 * self.one if block is None else block for block in row] for row in blocks])


class Fourier(PeriodicAlgebra):
    """Spectral collocation at an odd number of evenly spaced times. Extra `samples` of a rough rate are filtered."""

    def __init__(self, period: float, points: int, samples: int) -> None:
        self.period, self.points, self.samples = period, points, samples

    @cached_property
    def derivative(self) -> np.ndarray:
        """The differentiation matrix of the trigonometric interpolant."""
        frequencies = 2j * np.pi * np.fft.fftfreq(self.points, self.period / self.points)
        return np.fft.ifft(frequencies[:, None] * np.fft.fft(self.one, axis=0), axis=0).real

    def rate(self, samples: Numeric) -> Array:
        """Return a rate at the collocation times, without the frequencies that they cannot hold."""
        if jnp.ndim(samples) == 0 or self.samples == self.points:
            return jnp.broadcast_to(samples, (self.points,))
        return jnp.fft.irfft(jnp.fft.rfft(samples)[: self.points // 2 + 1], self.points) * self.points / self.samples


class Radau(PeriodicAlgebra):
    """Collocation at `order` Radau IIA nodes in each cell between `edges`. A cell starts where the last one ends."""

    def __init__(self, edges: AnyArray, order: int) -> None:
        self.edges, self.order, self.points = jnp.asarray(edges), order, (len(edges) - 1) * order
        nodes = np.concatenate([[0.0], (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2, [1.0]])
        gaps = nodes[:, None] - nodes[None, :] + np.eye(order + 1)
        slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1)[None, :] / gaps
        self._slopes = (slopes - np.diag(slopes.sum(axis=1)))[1:]  # Lagrange differentiation at the nodes
        self._nodes, self._lengths = nodes[1:], jnp.diff(self.edges)

    @property
    def times(self) -> Array:
        """The nodes, moved slightly earlier so that a jump at the end of a cell stays outside it."""
        return (self.edges[:-1, None] + self._lengths[:, None] * self._nodes[None, :]).ravel() * (1 - INSET)

    @property
    def weights(self) -> Array:
        """The quadrature weight of each node in a mean over the period."""
        within = np.linalg.inv(self._slopes[:, 1:])[-1]
        return (self._lengths[:, None] * within[None, :]).ravel() / self._lengths.sum()

    @cached_property
    def derivative(self) -> Array:
        """The differentiation matrix of the piecewise polynomial, in which the first cell follows the last."""
        cells = np.eye(len(self._lengths))
        from_last = np.outer(self._slopes[:, 0], np.eye(self.order)[-1])
        unit = np.kron(cells, self._slopes[:, 1:]) + np.kron(np.roll(cells, 1, axis=0), from_last)
        return unit / jnp.repeat(self._lengths, self.order)[:, None]

    def rate(self, samples: Numeric) -> Array:
        """Return a rate at the nodes, which is where it was sampled."""
        return jnp.broadcast_to(samples, (self.points,))
