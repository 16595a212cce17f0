import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from wormfit.dynamics.solvers.rk4 import Stepper, march
from wormfit.dynamics.xla import engine

TIMES, START, MARKS = np.array([0.0, 1.0, 2.5, 4.0]), np.array([0.3, 0.1]), np.array([1.0, 1.0, 0.4, 1.0])


def change(y, season, rates, xp=jnp):
    """Slow hosts and fast vectors, with a season."""
    return xp.stack([rates[0] * y[1] * (1 - y[0]) - y[0], rates[1] * (season * y[0] * (1 - y[1]) - y[1])])


def by_scipy(rates):
    state = START
    for start, end, mark in zip(TIMES, TIMES[1:], MARKS, strict=False):
        given = {"method": "Radau", "rtol": 1e-11, "atol": 1e-13}
        state = solve_ivp(lambda t, y: change(y, 1 + np.sin(t) / 2, rates, np), (start, end), state * mark, **given)
        state = state.y[:, -1]
    return state[0]


@engine()
def test_order_stability_and_gradient():
    ode = Stepper(lambda _, t, *ends: 1 + jnp.sin(t) / 2, change, None, 4096, 16, lambda y, mark, _: y * mark, True)
    solve = jax.jit(jax.value_and_grad(lambda x, step: march(ode, START, x, TIMES, step, MARKS)[-1, 0]))
    mild, stiff = np.array([3.0, 2.0]), np.array([3.0, 1e7])
    coarse, fine = (abs(solve(mild, step)[0] - by_scipy(mild)) for step in (0.1, 0.05))
    assert 12 < coarse / fine < 22
    assert solve(stiff, 0.05)[0] == pytest.approx(by_scipy(stiff), rel=2e-3)
    for rates in (mild, stiff):
        slopes = [(solve(rates * (1 + h), 0.05)[0] - solve(rates * (1 - h), 0.05)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
        assert np.asarray(solve(rates, 0.05)[1] * rates) == pytest.approx(np.array(slopes), abs=1e-8)
