"""A PyMC model, compiled by JAX for the sampler: its log density and gradient, and its unconstraining transform.

A *point* is one vector of all the model's free variables, each transformed to the whole real line.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from itertools import pairwise
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
from jax import Array
from jaxtyping import Float
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace

from wormfit.bayes.sampling.recentring import WalkPlace
from wormfit.bayes.unknowns.blocks import BASE, Block, Draws, Tensor
from wormfit.bayes.unknowns.walks import Walk


class Unknowns(Protocol):
    """What a density needs to know of its model's unknowns. A `ParameterSpace` is one."""

    @property
    def blocks(self) -> Sequence[Block]: ...

    @property
    def unknown_names(self) -> Sequence[str]: ...

    @property
    def level_labels(self) -> Mapping[str, Sequence[str]]: ...

    @property
    def sites(self) -> Sized: ...

    @property
    def walks(self) -> Sequence[Walk]: ...


def _as_jax(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Sequence[Array]]:
    """Convert a PyTensor graph to a JAX function."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # PyTensor's own fusion; XLA does ours
        return compile_graph(list(inputs), list(outputs), mode="JAX", on_unused_input="ignore").vm.jit_fn


def _unconstraining_function(model: Tensor) -> Callable[..., Sequence[Array]]:
    """Return the JAX function that transforms the values of a PyMC model's free variables to the real line."""
    inputs, outputs = [], []
    for variable in model.free_RVs:
        value, transform = variable.type(), model.rvs_to_transforms[variable]
        inputs.append(value)
        outputs.append(transform.forward(value, *variable.owner.inputs) if transform else value + 0)
    return _as_jax(inputs, outputs)


class Density:
    """A posterior density that is compiled once. `bind` gives it the values of its model's `pm.Data`, by name."""

    def __init__(self, space: Unknowns, build_model: Callable[[], Tensor]) -> None:
        self._space = space
        # Without `cxx=""` PyTensor starts a C compiler, for seconds, to fold constants that JAX will fold anyway.
        with pytensor.config.change_flags(cxx="", floatX="float64"):
            model = build_model()
            values = [model.rvs_to_values[variable] for variable in model.free_RVs]
            data_inputs = {variable: variable.type(variable.name) for variable in model.data_vars}
            logp = graph_replace(model.logp(), data_inputs, strict=False)
            self._logp = _as_jax([*values, *data_inputs.values()], [logp])
            unknowns = model.replace_rvs_by_values([model[name] for name in self._space.unknown_names])
            constrain, unconstrain = _as_jax(values, unknowns), _unconstraining_function(model)
        self._free_shapes = {variable.name: self._shape_of(variable) for variable in model.free_RVs}
        self._data_shapes = {variable.name: variable.get_value().shape for variable in data_inputs}
        self._data_types = [variable.dtype for variable in data_inputs]
        shapes = list(self._free_shapes.values())
        self.size = sum(int(np.prod(shape)) for shape in shapes)
        # The indices within a point of each free variable.
        self.coordinates = [np.atleast_1d(piece) for piece in _unpack(np.arange(self.size), shapes)]
        self._compiled = jax.jit(self._as_one_kernel)
        self._constrain = jax.jit(jax.vmap(lambda point: constrain(*_unpack(point, shapes))))
        self._unconstrain = jax.jit(jax.vmap(lambda *free: jnp.hstack(unconstrain(*free))))

    def bind(self, values: Mapping[str, np.ndarray]) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Return the function from a point to the log density and its gradient. A failed solve has density 0."""
        data = jnp.asarray(np.hstack([[], *(values[name] for name in self._data_shapes)], dtype=float))
        compiled = self._compiled

        def log_density(point: np.ndarray) -> tuple[float, np.ndarray]:
            gradient_and_value = np.array(compiled(point, data))
            return float(gradient_and_value[-1]), gradient_and_value[:-1]

        return log_density

    def to_draws(self, points: Float[np.ndarray, "draws size"]) -> Draws:
        """Convert points to draws of the unknowns."""
        return dict(zip(self._space.unknown_names, map(np.asarray, self._constrain(points)), strict=True))

    def to_points(self, draws: Draws) -> Float[np.ndarray, "draws size"]:
        """Convert draws of the unknowns to points."""
        free_values: Draws = {}
        for block in self._space.blocks:
            free_values |= block.free_values(draws)
        return np.asarray(self._unconstrain(*(free_values[name] for name in self._free_shapes)))

    def places_of_walks(self, point: Float[np.ndarray, " size"]) -> list[WalkPlace]:
        """Return where each random walk lies within a point, and how its standard deviation varies near this one."""
        indices = {
            name.removesuffix(BASE): each for name, each in zip(self._free_shapes, self.coordinates, strict=True)
        }
        places = []
        for walk in self._space.walks:
            steps, index = indices[walk.values], int(indices[walk.spread][0])
            either_side = point + np.outer([-0.5, 0.5], np.arange(self.size) == index)
            low, high = np.log(self.to_draws(either_side)[walk.spread]).tolist()
            intercept = (low + high) / 2 - (high - low) * point[index]
            places.append(WalkPlace(slice(int(steps[0]), int(steps[-1]) + 1), index, intercept, high - low))
        return places

    def _shape_of(self, variable: Tensor) -> tuple[int, ...]:
        if not variable.ndim:
            return ()
        return (len(self._space.level_labels.get(variable.name.removesuffix(BASE), self._space.sites)),)

    def _gradient_and_value(self, point: Array, data: Array) -> Array:
        """Return both in one array, from data in one array: each further array costs as much as a small gradient."""
        pieces = _unpack(data, list(self._data_shapes.values()))
        typed_data = [piece.astype(dtype) for piece, dtype in zip(pieces, self._data_types, strict=True)]
        shapes = list(self._free_shapes.values())
        value, gradient = jax.value_and_grad(lambda x: self._logp(*_unpack(x, shapes), *typed_data)[0])(point)
        return jnp.append(gradient, jnp.where(jnp.isfinite(value + gradient.sum()), value, -jnp.inf))

    def _as_one_kernel(self, point: Array, data: Array) -> Array:
        """Compute `_gradient_and_value` inside a loop that runs once, which XLA compiles whole and runs on this thread.

        Otherwise XLA hands the many small operations to its thread pool, and waking a thread can cost more than those.
        """

        def run_once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            is_done, padded_point, data = carry
            # The branch keeps XLA from moving the work that does not change out of the loop again.
            result = jax.lax.cond(
                is_done, lambda x, _: x, lambda x, data: self._gradient_and_value(x[:-1], data), padded_point, data
            )
            return result[-1] == result[-1], result, data  # the first is always true, which XLA cannot tell

        start = (jnp.zeros((), bool), jnp.append(point, -jnp.inf), data)
        return jax.lax.while_loop(lambda carry: ~carry[0], run_once, start)[1]


def _unpack(vector: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Cut a vector into consecutive arrays of these shapes."""
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [vector[start:end].reshape(shape) for (start, end), shape in zip(pairwise(edges), shapes, strict=True)]
