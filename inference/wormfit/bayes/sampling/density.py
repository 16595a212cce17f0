"""A PyMC model, compiled for the sampler: its log density and gradient, and its maps to and from the real line."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import GammaLn

from wormfit.bayes.model import pymc_model
from wormfit.bayes.model.expected import Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.spec.events.attendance import NEVER_TREATED


def _as_jax(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # PyTensor's own fusion; XLA does ours
        return compile_graph(list(inputs), list(outputs), mode="JAX", on_unused_input="ignore").vm.jit_fn


def _without_gammaln(graph: Any) -> Any:
    """The graph with Stirling's series, good to 1e-13, for log Γ: JAX calls out for that, which splits a kernel."""

    def series(x: Any) -> Any:
        x = pt.cast(x, "float64")
        far = x + 10
        tail = (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - 1 / 1188 / far**2) / far**2) / far**2) / far**2) / far
        rising = pt.mul(*((x + step) / far for step in range(10)))
        return (x - 0.5) * pt.log(far) - far + np.log(2 * np.pi) / 2 + tail - pt.log(rising)

    calls = [v for v in ancestors([graph]) if v.owner and isinstance(getattr(v.owner.op, "scalar_op", None), GammaLn)]
    return (
        graph_replace(graph, {call: pt.cast(series(call.owner.inputs[0]), call.dtype) for call in calls})
        if calls
        else graph
    )


class Density:
    """Compiled once. `bind` gives it the observations of any problem with the same shape."""

    def __init__(self, expectation: Expectation) -> None:
        self.expectation = expectation
        problem = expectation.problem
        # Without this PyTensor starts a C compiler, for seconds, to fold constants that JAX will fold anyway.
        with pytensor.config.change_flags(cxx="", floatX="float64"):
            model = pymc_model.build(expectation, 1.0)
            values = [model.rvs_to_values[variable] for variable in model.free_RVs]
            shared = list(model.data_vars)
            given = [variable.type(variable.name) for variable in shared]
            logp = graph_replace(_without_gammaln(model.logp()), dict(zip(shared, given, strict=True)), strict=False)
            self._logp = _as_jax([*values, *given], [logp])
            self.names = list(dict.fromkeys([*problem.own_priors, *problem.priors, *problem.groups]))
            self._natural = _as_jax(values, model.replace_rvs_by_values([model[name] for name in self.names]))
            bases = [variable.type() for variable in model.free_RVs]
            transforms = [model.rvs_to_transforms[variable] for variable in model.free_RVs]
            parts = zip(transforms, bases, model.free_RVs, strict=True)
            self._real = _as_jax(bases, [t.forward(x, *rv.owner.inputs) if t else x + 0 for t, x, rv in parts])
        self._free = [variable.name for variable in model.free_RVs]
        sizes = {f"{name} (base)": len(group.levels) for name, group in problem.groups.items()}
        self._shapes = [(sizes.get(x.name, len(problem.sites)),) * x.ndim for x in model.free_RVs]
        self._data = [(variable.name, variable.get_value().shape, variable.dtype) for variable in shared]
        self.size = sum(int(np.prod(shape)) for shape in self._shapes)
        self.coordinates = [np.atleast_1d(piece) for piece in _pieces(np.arange(self.size), self._shapes)]
        self._value_and_gradient = jax.jit(self._as_one_kernel)
        self._many_natural = jax.jit(jax.vmap(lambda point: self._natural(*_pieces(point, self._shapes))))
        self._many_real = jax.jit(jax.vmap(lambda *bases: jnp.hstack(self._real(*bases))))

    def _joined(self, point: Any, data: Any) -> Any:
        """One array in and one out: each further array costs as much as a small model's whole gradient."""
        pieces = _pieces(data, [shape for _, shape, _ in self._data])
        given = [piece.astype(dtype) for piece, (*_, dtype) in zip(pieces, self._data, strict=True)]
        value, gradient = jax.value_and_grad(lambda x: self._logp(*_pieces(x, self._shapes), *given)[0])(point)
        return jnp.append(gradient, jnp.where(jnp.isfinite(value + gradient.sum()), value, -jnp.inf))

    def _as_one_kernel(self, point: Any, data: Any) -> Any:
        """XLA hands a graph of many small operations to its thread pool, and waking a thread can cost more than the
        work. A loop that runs once is compiled whole, and runs on the sampler's own thread."""
        first = (jnp.zeros((), bool), jnp.append(point, -jnp.inf), data)

        def once(carry: Any) -> Any:
            # The branch keeps XLA from moving the work that does not change out of the loop again.
            joined = jax.lax.cond(carry[0], lambda x, _: x, lambda x, given: self._joined(x[:-1], given), *carry[1:])
            return joined[-1] == joined[-1], joined, carry[2]  # always true, which XLA cannot tell

        return jax.lax.while_loop(lambda carry: ~carry[0], once, first)[1]

    def bind(self, problem: Problem, longest: float) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The log density and its gradient at a point. A failed solve has density 0."""
        known = pymc_model.all_data(problem, longest)
        data, compiled = (
            jnp.asarray(np.hstack([0.0, *(known[name] for name, *_ in self._data)])[1:]),
            self._value_and_gradient,
        )

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            joined = np.array(compiled(point, data))
            return float(joined[-1]), joined[:-1]

        return evaluate

    def natural(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, map(np.asarray, self._many_natural(points)), strict=True))

    def real(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        problem = self.expectation.problem
        bases = dict(draws)
        for name, prior in problem.priors.items():
            unshifted = draws[name] - prior.shift
            bases[f"{name} (base)"] = np.log(unshifted) if prior.dist == "loguniform" else unshifted
        if problem.rivals:
            above = draws[NEVER_TREATED] - problem.priors[NEVER_TREATED].support[0]
            bases[f"{NEVER_TREATED} (base)"] = above / problem.room(draws, np)
        for name, group in problem.groups.items():
            bases[f"{name} (base)"] = draws[name] / group.unit(draws[group.spread][:, None])
        return np.asarray(self._many_real(*(bases[name] for name in self._free)))


def _pieces(vector: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [vector[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], shapes, strict=False)]
