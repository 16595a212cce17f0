"""How the cost of a gradient grows with the stages, the years and the sites."""

from dataclasses import replace
from datetime import date

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from measure import row, warm
from wormfit.bayes.model import draws
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.solvers.rk4 import march, march_forward
from wormfit.dynamics.solvers.stepping import stepper, with_zero_tallies
from wormfit.dynamics.system import system_of
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options


def gradient_seconds(problem: Problem) -> float:
    """Return the seconds for one gradient of a problem's log density, once it is compiled."""
    random = np.random.default_rng(0)
    plan = accuracy.first_plan(problem, random)
    point, log_density = (
        plan.density.to_points(draws.draw_from_prior(problem, 1, random, central=0.1))[0],
        plan.log_density(),
    )
    assert np.isfinite(log_density(point)[0])
    return warm(lambda: log_density(point), 100)


def step_seconds(stages: int) -> float:
    """Return the seconds per solver step in a gradient of Chad's model, with this many stages in its chain."""
    system = system_of(inputs.of_study("chad", {"stages": stages}).study.model, ["gamma_D", "a"])
    ode, times = stepper(system, system.network, 100_000), jnp.array([0.0, 144.0])
    start = with_zero_tallies(system.network.spread(system.initial(system.defaults)))
    steps = int(march_forward(ode, start, (system.defaults, None), times, 0.25)[1])
    gradient = jax.jit(jax.grad(lambda values: march(ode, start, (values, None), times, 0.25)[0]["L"][-1]))
    return warm(lambda: jax.block_until_ready(gradient(system.defaults))) / steps


def years_seconds(years: int) -> float:
    """Return the seconds for a gradient of Chad's study with this many yearly counts."""
    chad = inputs.of_study("chad", {})
    like = chad.surveys[0].rows[0]
    rows = [replace(like, start=date(year, 1, 1), end=date(year, 12, 31)) for year in range(2012, 2012 + years)]
    return gradient_seconds(pose(chad.study, rows))


def sites_seconds(sites: int) -> float:
    """Return the seconds for a gradient of an equilibrium fit to this many sites."""
    frame = pd.DataFrame({"site": range(sites), "examined": 50, "positive": 20})
    return gradient_seconds(inputs.of_model("onchocerciasis", frame, {}, Options()).problem())


@engine()
def main() -> None:
    cases = [("stages, for each step", step_seconds, 48), ("years", years_seconds, 12), ("sites", sites_seconds, 90)]
    for what, seconds, size in cases:
        small, large = seconds(size), seconds(10 * size)
        row(f"{size} to {10 * size} {what}", f"{1000 * small:.3g} to {1000 * large:.3g} ms: {large / small:.1f} times")
