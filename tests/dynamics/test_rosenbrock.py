"""The implicit steps of the fixed-step solver, against SciPy's Radau method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from wormfit.dynamics.solvers.rk4 import Stepper, march

TIMES, START, MARKS = np.array([0.0, 1.0, 2.5, 4.0]), np.array([0.3, 0.1]), np.array([1.0, 1.0, 0.4, 1.0])
MILD, STIFF = np.array([3.0, 2.0]), np.array([3.0, 1e7])


def change(y, season, rates, xp=jnp):
    """Return the time derivative of slow hosts and fast vectors, with a season."""
    return xp.stack([rates[0] * y[1] * (1 - y[0]) - y[0], rates[1] * (season * y[0] * (1 - y[1]) - y[1])])


def by_scipy(rates):
    state = START
    for start, end, mark in zip(TIMES, TIMES[1:], MARKS, strict=False):
        options = {"method": "Radau", "rtol": 1e-11, "atol": 1e-13}
        state = solve_ivp(lambda t, y: change(y, 1 + np.sin(t) / 2, rates, np), (start, end), state * mark, **options)
        state = state.y[:, -1]
    return state[0]


@pytest.fixture(scope="module")
def solve():
    """Return a compiled function of the rates and the step, which gives the last prevalence and its gradient."""
    ode = Stepper(lambda _, t, *ends: 1 + jnp.sin(t) / 2, change, None, 4096, 16, lambda y, mark, _: y * mark, True)
    return jax.jit(jax.value_and_grad(lambda rates, step: march(ode, START, rates, TIMES, step, MARKS)[-1, 0]))


def test_the_error_is_of_fourth_order(solve):
    coarse, fine = (abs(solve(MILD, step)[0] - by_scipy(MILD)) for step in (0.1, 0.05))
    assert 12 < coarse / fine < 22


def test_long_steps_are_stable_with_stiff_rates(solve):
    assert solve(STIFF, 0.05)[0] == pytest.approx(by_scipy(STIFF), rel=2e-3)


@pytest.mark.parametrize("rates", [MILD, STIFF], ids=["mild", "stiff"])
def test_the_gradient_matches_finite_differences(solve, rates):
    slopes = [(solve(rates * (1 + h), 0.05)[0] - solve(rates * (1 - h), 0.05)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert np.asarray(solve(rates, 0.05)[1] * rates) == pytest.approx(np.array(slopes), abs=1e-8)
