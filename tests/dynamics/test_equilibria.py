"""Endemic equilibria and their gradients, against reference values and closed forms."""

import jax
import numpy as np
import pytest

import wormfit
from examples import SIS
from wormfit.dynamics.evaluate import endemic_amounts, reproduction_numbers
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.system import system_of
from wormfit.spec.measures import prevalence_of

REFERENCE = [
    ("thelaziasis", {}, {"I_c": 1000 * 0.844154791, "I_f": 225000 * 0.027912787}),
    ("thelaziasis", {"delta": 0.001}, {"I_c": 1000 * 0.664413081, "I_f": 225000 * 0.022141994}),
    ("thelaziasis-dogs-foxes", {}, {"I_d": 1000 * 0.607220362, "I_x": 150 * 0.492972838}),
    ("onchocerciasis", {}, {"i_a": 0.00905551, "i_c": 0.65591826, "i_v": 0.48853508}),
]


@pytest.mark.parametrize(("model", "settings", "expected"), REFERENCE)
def test_bundled_models_have_their_reference_equilibria(model, settings, expected):
    amounts = endemic_amounts(wormfit.load_model(model, settings), {})
    assert {name: amounts[name][0] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_gradients_match_finite_differences_from_just_above_1_to_1000():
    system = system_of(wormfit.load_model("thelaziasis"), ["beta_c", "beta_f", "k_f", "mu_c", "mu_f"])
    prevalence = jax.jit(
        lambda values: system.measured([prevalence_of(system.model, "cattle")], equilibria.endemic(system, values))[0]
    )
    gradient = jax.jit(jax.grad(prevalence))
    for r0 in (1.001, 1.05, 2, 30, 1000):
        values = system.defaults | {"beta_c": 0.001 * r0 / 8.078452535}
        assert prevalence(values) > 0.1 * (1 - 1 / r0)
        for name, slope in gradient(values).items():
            up, down = (prevalence(values | {name: values[name] * (1 + step)}) for step in (1e-5, -1e-5))
            assert slope * values[name] == pytest.approx(float(up - down) / 2e-5, rel=1e-5, abs=1e-9), (r0, name)


def test_r0_times_the_susceptible_shares_is_1_over_wide_ranges():
    model, random = wormfit.load_model("thelaziasis"), np.random.default_rng(1)
    points = {
        name: 0.01 * np.exp(2 * random.normal(size=1000)) for name in ("beta_f", "k_f", "k_c", "mu_f", "mu_c", "omega")
    }
    wanted = 1 + np.geomspace(1e-7, 1e6, 1000)
    points["beta_c"] = 0.001 * wanted / reproduction_numbers(model, points, ["R0"])["R0"]
    amounts = endemic_amounts(model, points)
    assert np.all(amounts["I_c"] > 0)
    assert wanted * amounts["S_c"] / 1000 * amounts["S_f"] / 225000 == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("name", ["thelaziasis", "ascaris"])
def test_a_guess_never_changes_the_endemic_state_or_its_gradient(name):
    model = wormfit.load_model(name)
    system, listed = system_of(model, [model.scale]), model.values[model.scale]
    infected = system.network.index[model.infected[0]]

    @jax.jit
    def solve(scale, guess):
        def state(value):
            return system.network.vector(
                equilibria.endemic(system, {model.scale: value}, guess=system.network.split(guess))
            )

        return jax.jvp(state, (scale,), (scale,))

    no_guess = np.full(len(model.compartments), np.nan)
    threshold = listed / reproduction_numbers(model, {}, ["R0"])["R0"][0]
    scales = threshold * np.array([0.5, 0.999, 1.001, 1.02, *np.geomspace(1.1, 30, 16)])
    exact = [np.array(solve(scale, no_guess)) for scale in scales]
    assert exact[0][0, infected] < 1e-9 < exact[-1][0, infected]
    is_infected = np.isin(model.compartments, model.infected)
    # The lighter guesses lie about the breakpoint of the model with mating.
    guesses = [state * np.where(is_infected, share, 1) for state, _ in exact for share in (1, 0.3, 0.1, 0.03, 1e-3)]
    for scale, expected in zip(scales, exact, strict=True):
        for guess in guesses:
            np.testing.assert_allclose(solve(scale, guess), expected, rtol=1e-5, atol=1e-8)


def test_a_conserved_total_is_held(write):
    amounts = endemic_amounts(wormfit.load_model(write("m.toml", SIS)), {"lambda": np.array([0.1, 0.2002, 0.6, 200])})
    assert amounts["I"] == pytest.approx([0, 1000 * (1 - 1 / 1.001), 2000 / 3, 999], abs=1e-6)


def test_births_that_match_deaths_are_a_conserved_total(write):
    flows = [('to = "S"', "N"), ('from = "S"', "S"), ('from = "I"', "I")]
    text = SIS + "".join(f'[[flows]]\n{end}\nrate = "0.1 * {name}"\n' for end, name in flows)
    assert endemic_amounts(wormfit.load_model(write("m.toml", text)), {})["I"] == pytest.approx([500])
