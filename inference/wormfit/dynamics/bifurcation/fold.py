"""The fold (saddle-node bifurcation) of a model in which worms must mate, as a differentiable function for fits.

The fold is the least value of the scale parameter that sustains infection. Along the branch of endemic states the scale
is a function of the level of infection, and the fold is its minimum, which Newton's method finds. By the envelope
theorem, the fold's derivative in any parameter is that of the scale at a fixed level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.arrays import Points, Values
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.continuation import ABSENT
from wormfit.dynamics.solvers.linear import factorise
from wormfit.dynamics.steady import groups
from wormfit.dynamics.structure import conserved_totals, packed_totals, without_counters
from wormfit.dynamics.system import System
from wormfit.errors import bad, option
from wormfit.spec.model import Model

_ITERATIONS = 200
_TOLERANCE = 1e-6  # of the last step, in logs; the scale's error is about its square
_NEAR = 0.3  # a state this close to the branch tells which way the fold lies
_CYCLE_STEPS = 96  # solver steps in a period


class _Start(NamedTuple):
    """The fold at the priors' medians, from which every search starts."""

    state: np.ndarray
    scale: float
    sizes: np.ndarray  # of each entry's population
    infected: np.ndarray


class _Search(NamedTuple):
    """The state of the iteration towards the fold."""

    place: Array
    reach: Array  # the longest step along the branch that is allowed
    last_step: Array
    iterations: Array | int
    is_done: Array | bool
    last_row: Array  # of the inverse of the latest Jacobian, bordered by the level of infection


def _find_start(system: System) -> _Start:
    """Find the fold at the priors' medians by continuation. Raise an InputError if there is no endemic state."""
    model, name = system.model, str(system.model.scale)
    priors = {key: model.parameters[key].prior for key in system.varied if key != name}
    medians = system.defaults | {key: float(prior.quantile(0.5)) for key, prior in priors.items() if prior}
    point = {key: np.array([value]) for key, value in medians.items()}
    field = persistence.field_of(model, point, along=name)
    with np.errstate(all="ignore"):
        branch = persistence.endemic_branch(field, evaluate.reproduction_numbers(model, point, ["R0"])["R0"])
    if not np.isfinite(branch.least[0]):
        problem = f"with its `mating`, no endemic state was found at any value of {name}."
        remedy = (
            "A fit at equilibrium needs something that limits the burden, such as crowding. Add that, or fit "
            f"with {option('start', 'initial')}."
        )
        raise bad(model.name, problem, remedy)
    return _Start(branch.lowest[0], medians[name] * branch.least[0], field.sizes[0], field.infected)


def prepare_search(system: System) -> _Start:
    """Return the start of the search, which is computed once. Call this before `relative_r0` is traced."""
    system = groups.ungrouped(system).without_imports
    return system.compiled("fold", lambda: _find_start(system))


def _endemic_condition(system: System) -> tuple[Callable[[Array, Values, bool], Array], np.ndarray]:
    """Return a function that is 0 at an endemic equilibrium or cycle, and the totals that it conserves."""
    network, period = without_counters(system), system.model.period or 0.0
    if not system.is_seasonal(network):

        def steady_change(amounts: Array, parameters: Values, forward: bool) -> Array:
            return network.steady_change(amounts, system.at(parameters, 0.0, 0.0))

        return steady_change, conserved_totals(system, network).toarray()

    def over_period(state: Array, parameters: Values, forward: bool) -> Array:
        return periodic.cycle_change(system, network, state, parameters, 0.0, period / _CYCLE_STEPS, forward=forward)

    return over_period, packed_totals(system, network).toarray()


def relative_r0(system: System, parameters: Values) -> Array:
    """Return R0 over R0_to_persist, which equals the scale parameter over its value at the fold, or NaN on failure.

    The search moves a place: the state as shares of its populations, with infection as logs, and then the log of the
    scale.
    """
    system = groups.ungrouped(system).without_imports
    start, name, network = prepare_search(system), str(system.model.scale), without_counters(system)
    change, totals = _endemic_condition(system)
    logged = start.infected & (start.state > 0)
    empty, is_total = start.infected & ~logged, totals.any(axis=1)
    weights = np.append(logged / logged.sum(), 0.0)  # the level of infection is the mean of the logs
    scale_axis = jnp.asarray(np.eye(len(weights))[-1])

    def residual(place: Array, point: Values, forward: bool = True) -> Array:
        shares = jnp.where(logged, jnp.exp(jnp.where(logged, place[:-1], 0.0)), place[:-1])
        state = start.sizes * jnp.where(empty, 0.0, shares)
        rates = change(state, {**point, name: jnp.exp(place[-1])}, forward) / jnp.where(logged, state, start.sizes)
        if is_total.any():
            initial = network.filled(system.start(point), point)
            anchor = network.vector(initial)
            anchor = anchor if len(anchor) == len(state) else network.pack(network.spread(initial))
            rates = jnp.where(is_total, (totals * (anchor - state)[None, :]).sum(axis=1) / start.sizes, rates)
        return jnp.append(jnp.where(empty, place[:-1], rates), 0.0)

    fixed_parameters = lax.stop_gradient(dict(parameters))

    def advance(search: _Search) -> _Search:
        """Take a Newton step back onto the branch, and one along it towards the least scale."""
        place, reach, last_step = search.place, search.reach, search.last_step
        jacobian, value = jax.jacfwd(lambda x: (residual(x, fixed_parameters),) * 2, has_aux=True)(place)
        solve, last_row = factorise(jacobian + scale_axis[:, None] * weights[None, :])
        correction, tangent = -solve(value), solve(scale_axis)
        bend = jax.jvp(
            lambda x: jax.jvp(lambda y: residual(y, fixed_parameters), (x,), (tangent,))[1], (place,), (tangent,)
        )[1]
        slope, curvature, distance = tangent[-1], -(last_row * bend).sum(), jnp.abs(correction).max()
        is_near = distance < _NEAR
        reach = jnp.where(is_near & (slope * last_step > 0), reach / 2, reach)  # the last step went past the fold
        step = -slope / jnp.maximum(curvature, jnp.abs(slope) / reach + 1e-300)
        # Where a lone worm can breed, the least scale may be that at which infection fades to nothing.
        has_faded = ((weights * place).sum() < np.log(ABSENT)) & (slope > 0)
        step = jnp.where(is_near & ~has_faded, step, 0.0)
        place = place + correction / jnp.maximum(distance, 1.0) + step * tangent
        is_done = (distance < _TOLERANCE) & (jnp.abs(step) < _TOLERANCE)
        return _Search(place, reach, jnp.where(step == 0, last_step, step), search.iterations + 1, is_done, last_row)

    def is_unfinished(search: _Search) -> Array:
        return jnp.invert(search.is_done) & (search.iterations < _ITERATIONS) & jnp.isfinite(search.place[-1])

    shares = start.state / start.sizes
    first = np.append(np.where(logged, np.log(np.where(logged, shares, 1.0)), shares), np.log(start.scale))
    first_search = _Search(jnp.asarray(first), jnp.ones(()), jnp.zeros(()), 0, False, jnp.zeros(len(first)))
    place, *_, is_done, last_row = lax.while_loop(is_unfinished, advance, first_search)
    # One more step, with the parameters live, carries the derivative.
    least = place[-1] - (last_row * residual(place, parameters, forward=False)).sum()
    return jnp.where(is_done, parameters[name] * jnp.exp(-least), jnp.nan)


def relative_r0s(model: Model, points: Points) -> Float[np.ndarray, " point"]:
    """Return `relative_r0` at many points, which must include the scale parameter."""
    system = evaluate.with_r0(groups.without_groups(model), points)
    prepare_search(system)
    return np.asarray(
        evaluate.each(system, "relative R0", lambda x: relative_r0(system, x), points, batch=32, label="Finding folds")
    )
