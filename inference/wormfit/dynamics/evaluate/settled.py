"""The endemic equilibrium at many points, and the values of measures there or on average over the endemic cycle."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics import periodic
from wormfit.dynamics.arrays import Points, Scalar, Values
from wormfit.dynamics.evaluate.batches import count, each
from wormfit.dynamics.evaluate.reproduction import checked
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady import equilibria, groups
from wormfit.dynamics.xla import engine
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_CYCLE_STEPS = 256  # the fewest solver steps in a period


def endemic_amounts(model: Model, points: Points, frozen: float = 0.0) -> dict[str, Float[np.ndarray, " point"]]:
    """Return each compartment's amount at the equilibrium to which heavy infection settles."""
    system = checked(groups.without_groups(model), points)
    at_point = partial(equilibria.endemic, system)
    amounts = each(system, "endemic", at_point, points, float(frozen), batch=256, label="Solving equilibria")
    return groups.spread_named(model, system.network.named(amounts), points)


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
