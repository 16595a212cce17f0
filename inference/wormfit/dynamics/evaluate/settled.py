"""The endemic equilibrium at many points, and the values of measures there or on average over the endemic cycle."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics import periodic
from wormfit.dynamics.arrays import Points, Scalar, Values
from wormfit.dynamics.evaluate.batches import count, each, evenly, subset
from wormfit.dynamics.evaluate.reproduction import checked
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady import equilibria, groups
from wormfit.dynamics.system import System
from wormfit.dynamics.xla import engine
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_CYCLE_STEPS = 256  # the fewest solver steps in a period
_SMALL = 16  # with more entries, a model's equilibria are slow enough to be worth starting from guesses
_FEWEST_TO_GUESS = 64  # points


def endemic_amounts(model: Model, points: Points, frozen: float = 0.0) -> dict[str, Float[np.ndarray, " point"]]:
    """Return each compartment's amount at the equilibrium to which heavy infection settles."""
    system = checked(groups.without_groups(model), points)
    if system.network.size > _SMALL and count(points) >= _FEWEST_TO_GUESS:
        amounts = _endemic_from_neighbours(system, points, frozen)
    else:
        amounts = _endemic(system, points, frozen)
    return groups.spread_named(model, dict(zip(system.network.compartments, amounts.T, strict=True)), points)


def _endemic(
    system: System, points: Points, frozen: float, guesses: Float[np.ndarray, "point compartment"] | None = None
) -> Float[np.ndarray, "point compartment"]:
    """Return each point's equilibrium. A large model's search starts from any `guesses`."""
    network = system.network

    def at_point(parameters: Values, guess: Array, frozen_time: Scalar) -> Array:
        nearby = network.split(guess) if network.size > _SMALL else None
        return network.vector(equilibria.endemic(system, parameters, frozen_time, nearby))

    starts = np.full((count(points), len(network.compartments)), np.nan) if guesses is None else guesses
    label = "Solving equilibria"
    return np.asarray(each(system, "endemic", at_point, points, float(frozen), batch=256, label=label, own=starts))


def _endemic_from_neighbours(system: System, points: Points, frozen: float) -> Float[np.ndarray, "point compartment"]:
    """Solve a few points from heavy infection, and each of the others from the nearest of those, in far fewer steps.

    If a model has several endemic states, a guess may lead to the wrong one. So each of the few is also solved from its
    own nearest neighbour, and no guess is used unless that always gives the same state.
    """
    from scipy import spatial  # slow to import, and only large models need it

    ranks = np.column_stack([np.unique(values, return_inverse=True)[1] for values in points.values()])
    places = ranks / np.maximum(ranks.max(axis=0), 1)
    anchors = evenly(len(places), 2 * math.isqrt(len(places)))
    at_anchors, tree = subset(points, anchors), spatial.KDTree(places[anchors])
    known = _endemic(system, at_anchors, frozen)
    again = _endemic(system, at_anchors, frozen, known[tree.query(places[anchors], [2])[1][:, 0]])
    rounding = 1e-12 * np.abs(known).max(axis=1, keepdims=True)
    is_safe = not np.any(np.abs(again - known) > 1e-6 * np.abs(known) + rounding)
    return _endemic(system, points, frozen, known[tree.query(places)[1]] if is_safe else None)


def once_settled(
    model: Model, points: Points, measures: tuple[Measure, ...], frozen: float = 0.0
) -> Float[np.ndarray, "point measure"]:
    """Return each measure at the endemic equilibrium or, for a seasonal model, its mean over the endemic cycle.

    A measure of flows is given as a rate.
    """
    system = checked(model, points)
    network, period = system.network, model.period
    if not period:
        amounts = np.column_stack(list(endemic_amounts(model, points, frozen).values()))
        with engine():
            values = system.at({name: np.asarray(column, float) for name, column in points.items()}, 0.0, frozen)
            measured = system.measured(measures, {**values, **network.split(amounts)})
        return np.asarray(measured) + np.zeros((count(points), 1))
    longest_step = period / _CYCLE_STEPS

    def cycle_means(parameters: Values, frozen_time: Scalar) -> Array:
        start = network.pack(equilibria.endemic_cycle(system, parameters, longest_step, frozen_time))
        orbit = periodic.orbit(system, network, start, parameters, frozen_time, longest_step, tallies=measures)
        return jnp.stack([integral[-1] for integral in orbit.integrals]) / period

    points = mesh.with_season(system, points)
    return each(system, ("settled", measures), cycle_means, points, float(frozen), batch=8, label="Solving cycles")
