"""The fixed-step solver and its adjoint, against Diffrax, forward-mode derivatives and finite differences."""

import jax
import jax.numpy as jnp
import pytest

import wormfit
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.solvers.rk4 import march, march_forward
from wormfit.dynamics.solvers.stepping import stepper, with_zero_tallies
from wormfit.dynamics.system import system_of
from wormfit.spec.measures import reported_by

TALLIES = (reported_by(wormfit.load_model("guinea-worm"), "dogs"),)


@pytest.fixture
def system():
    model = wormfit.load_model("guinea-worm", {"stages": 5, "tethering": 0.6, "tethering_from": 13.37})
    return system_of(model, ["a", "beta_LC", "gamma_D", "N_F", "phase", "tethering", "tethering_from"])


def score(solved):
    """Return one number that depends on the states and the tallies at every time."""
    states, (cases,) = solved
    return jnp.log(cases[1:]).sum() + jnp.log(states["I_F"]).sum()


@pytest.mark.slow
def test_the_adjoint_is_exact_across_windows_of_its_tape(system):
    times, ode = jnp.array([0.0, 1.3, 7.0, 30.0]), stepper(system, system.network, 5000, TALLIES, window=64)

    def start(values):
        return system.network.spread(system.initial(values))

    def score_by(solver):
        return lambda values: score(solver(ode, with_zero_tallies(start(values), TALLIES), (values, None), times, 0.1))

    exact = jax.jit(lambda values: score(integrate(system, values, start(values), times, tallies=TALLIES)))
    values = {name: jnp.asarray(value, float) for name, value in system.defaults.items()}
    value, adjoint = jax.value_and_grad(score_by(march))(values)
    assert value == pytest.approx(float(exact(values)), abs=2e-3)
    forward = jax.jacfwd(score_by(lambda *arguments: march_forward(*arguments)[0]))(values)
    for name, slope in adjoint.items():
        assert slope == pytest.approx(float(forward[name]), rel=1e-9), name
        up, down = (exact(values | {name: values[name] * (1 + step)}) for step in (1e-4, -1e-4))
        assert slope * values[name] == pytest.approx(float(up - down) / 2e-4, rel=0.03), name


def test_running_out_of_steps_gives_nan(system):
    start = with_zero_tallies(system.network.spread(system.initial(system.defaults)))
    states, _ = march(stepper(system, system.network, 50), start, (system.defaults, None), jnp.array([0.0, 30.0]), 0.1)
    assert jnp.isnan(states["L"]).all()


def test_steps_are_stable_where_two_fast_compartments_are_coupled(write):
    """Each loses at a rate of 1, and their difference fades at 2."""
    flows = '[{ from = "A", to = "B", rate = "A" }, { from = "B", to = "A", rate = "B" }]'
    text = (
        f'time_unit = "day"\nflows = {flows}\ninitial.A = 1\n[populations.x]\nrole = "host"\ncompartments = ["A", "B"]'
    )
    system = system_of(wormfit.load_model(write("m.toml", text)))
    ode, start = stepper(system, system.network, 5000), with_zero_tallies(system.initial({}))
    states = march(ode, start, ({}, None), jnp.array([0.0, 400.0]), 400.0)[0]
    assert float(states["A"][-1]) == pytest.approx(0.5, abs=1e-9)
