"""The least value of the scale parameter that sustains infection where worms must mate, as a differentiable function.

Along the branch of endemic states, the scale is a function of the level of infection, and the fold is its minimum. So
its derivative in any parameter is that of the scale at a fixed level (the envelope theorem).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.backends import Values
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.continuation import ABSENT
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.solvers.linear import inverse, times
from wormfit.dynamics.structure import conserved, packed_totals, without_counters
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec.model import Model

_ITERATIONS = 200
_TOLERANCE = 1e-6  # of the last step, in logs; the scale's error is about its square
_NEAR = 0.3  # a state this close to the branch tells which way the fold lies
_CYCLE_STEPS = 96  # of a period


class _Start(NamedTuple):
    """The fold at the middle of the priors, as continuation finds it."""

    state: np.ndarray
    scale: float
    sizes: np.ndarray  # of each entry's population
    infected: np.ndarray


def _start(system: System) -> _Start:
    model, name = system.model, str(system.model.scale)
    priors = {key: model.parameters[key].prior for key in system.varied if key != name}
    middle = system.defaults | {key: float(prior.quantile(0.5)) for key, prior in priors.items() if prior}
    point = {key: np.array([value]) for key, value in middle.items()}
    field = persistence.field_of(model, point, along=name)
    with np.errstate(all="ignore"):
        found = persistence.branch(field, evaluate.reproduction_numbers(model, point, ["R0"])["R0"])
    if not np.isfinite(found.least[0]):
        problem = f"with its `mating`, no endemic state was found at any value of {name}."
        remedy = "A settled fit needs something to limit the burden, such as crowding. Or fit with --start initial."
        raise bad(model.name, problem, remedy)
    return _Start(found.lowest[0], middle[name] * found.least[0], field.sizes[0], field.infected)


def prepared(system: System) -> _Start:
    """Call it before `relative_r0` is traced."""
    return system.compiled("fold", lambda: _start(system))


def _change(system: System) -> tuple[Callable[[Array, Values, bool], Array], np.ndarray]:
    """What is 0 at an endemic state or cycle; and the totals that it conserves."""
    network, period = without_counters(system), system.model.period or 0.0
    if not system.is_seasonal(network):
        return lambda x, given, _: network.steady_change(x, system.at(given, 0.0, 0.0)), conserved(system, network)

    def over_period(state: Array, given: Values, forward: bool) -> Array:
        return periodic.change(system, network, state, given, 0.0, period / _CYCLE_STEPS, forward=forward)

    return over_period, packed_totals(system, network)


def relative_r0(system: System, parameters: Values) -> Array:
    """R0 over R0_to_persist, which is the scale parameter over its value at the fold; NaN if that is not found.

    A place is a state, with infection by its logs and the rest as shares, and then the log of the scale.
    """
    start, name, network = prepared(system), str(system.model.scale), without_counters(system)
    (change, totals), logged = _change(system), start.infected & (start.state > 0)
    empty, held = start.infected & ~logged, totals.any(axis=1)
    weights = np.append(logged / logged.sum(), 0.0)  # of the level
    onwards = jnp.asarray(np.eye(len(weights))[-1])

    def residual(place: Array, given: Values, forward: bool = True) -> Array:
        shares = jnp.where(logged, jnp.exp(jnp.where(logged, place[:-1], 0.0)), place[:-1])
        state = start.sizes * jnp.where(empty, 0.0, shares)
        rates = change(state, {**given, name: jnp.exp(place[-1])}, forward) / jnp.where(logged, state, start.sizes)
        if held.any():
            initial = network.filled(system.start(given), given)
            anchor = network.vector(initial)
            anchor = anchor if len(anchor) == len(state) else network.pack(network.spread(initial))
            rates = jnp.where(held, (totals * (anchor - state)[None, :]).sum(axis=1) / start.sizes, rates)
        return jnp.append(jnp.where(empty, place[:-1], rates), 0.0)

    still = lax.stop_gradient(dict(parameters))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        place, reach, last, count, *_ = carry
        jacobian, value = jax.jacfwd(lambda x: (residual(x, still),) * 2, has_aux=True)(place)
        inverted = inverse(jacobian + onwards[:, None] * weights[None, :])
        back, tangent = -times(inverted, value), inverted[:, -1]
        bend = jax.jvp(lambda x: jax.jvp(lambda y: residual(y, still), (x,), (tangent,))[1], (place,), (tangent,))[1]
        slope, curvature, distance = tangent[-1], -(inverted[-1] * bend).sum(), jnp.abs(back).max()
        is_near = distance < _NEAR
        reach = jnp.where(is_near & (slope * last > 0), reach / 2, reach)  # the last step went past the fold
        step = -slope / jnp.maximum(curvature, jnp.abs(slope) / reach + 1e-300)
        # Where a lone worm can breed, the least scale may be that at which infection fades to nothing.
        has_faded = ((weights * place).sum() < np.log(ABSENT)) & (slope > 0)
        step = jnp.where(is_near & ~has_faded, step, 0.0)
        place = place + back / jnp.maximum(distance, 1.0) + step * tangent
        done = (distance < _TOLERANCE) & (jnp.abs(step) < _TOLERANCE)
        return place, reach, jnp.where(step == 0, last, step), count + 1, done, inverted

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return ~carry[4] & (carry[3] < _ITERATIONS) & jnp.isfinite(carry[0][-1])

    shares = start.state / start.sizes
    first = np.append(np.where(logged, np.log(np.where(logged, shares, 1.0)), shares), np.log(start.scale))
    carry = (jnp.asarray(first), jnp.ones(()), jnp.zeros(()), 0, False, jnp.zeros((len(first), len(first))))
    place, *_, done, inverted = lax.while_loop(unfinished, advance, carry)
    # One more step, with the parameters live, carries the derivative.
    least = place[-1] - (inverted[-1] * residual(place, parameters, forward=False)).sum()
    return jnp.where(done, parameters[name] * jnp.exp(-least), jnp.nan)


def relative_r0s(model: Model, points: Points) -> np.ndarray:
    """At many points, among which the scale parameter is."""
    system = evaluate.with_r0(model, points)
    prepared(system)
    return np.asarray(
        evaluate.each(system, "relative R0", lambda x: relative_r0(system, x), points, batch=32, label="Finding folds")
    )
