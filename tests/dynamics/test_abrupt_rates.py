"""Campaigns, pulses and wet seasons, however brief, against algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ive

import wormfit
from examples import case
from wormfit.dynamics.r0 import floquet
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.intervals import bounds
from wormfit.dynamics.system import system_of
from wormfit.spec.expressions import algebra, expression

# Each has the same integral over a year, one day's worth, on day `day`.
PULSES = {
    "cosine": "step(cos(2 * pi * (t - day) / 365) - cos(pi * days / 365)) / days",
    "mod": "step(days - mod(t - day, 365)) / days",
    "normal": "exp(-((mod(t, 365) - day) / days)**2 / 2) / days / sqrt(2 * pi)",
    "tent": "max(0, 1 - abs(mod(t, 365) - day) / days) / days",
    "logistic": "1 / (1 + exp((day - mod(t, 365)) / days * 9)) / (1 + exp((mod(t, 365) - day - days) / days * 9))"
    " / days * (1 - exp(-9))",
}
MODEL = """
time_unit = "day"
period = 365
flows = [
  { from = "S", to = "I", rate = "beta * S * I / 1e6" },
  { from = "I", to = "S", rate = "(gamma + kill * pulse) * I" },
]
populations.people = { role = "host", compartments = ["S", "I"], infected = ["I"] }
parameters = { beta = 0.004, gamma = 0.001, kill = 0.8, day = 100.3, days = 0.05 }
initial = { S = 750000, I = 250000 }
derived.pulse = "%s"
control = { cost = "I + beta**2", bounds = { beta = [0, 1e-9] } }
"""


@pytest.fixture
def pulsed(write):
    return write("m.toml", MODEL % PULSES["mod"])


@pytest.mark.parametrize("shape", [x if x == "cosine" else pytest.param(x, marks=pytest.mark.slow) for x in PULSES])
def test_a_pulse_of_an_hour_is_never_stepped_over(write, shape):
    path = write("m.toml", MODEL % PULSES[shape])
    trajectory = wormfit.simulate(path, 3650, every=3650, set={"beta": 0, "gamma": 0})
    assert trajectory["I"].iloc[-1] == pytest.approx(250000 * np.exp(-8), rel=1e-6)
    assert wormfit.r0(path)["R0"] == pytest.approx(0.004 * 365 / (0.365 + 0.8), rel=1e-5)


@pytest.mark.slow
def test_a_pulse_enters_the_endemic_cycles_multiplier(pulsed):
    # In a cycle of this model the mean of beta S / N equals the mean rate of clearance.
    cycle = wormfit.equilibrium(pulsed)["endemic"]
    assert cycle["multipliers"][0][0] == pytest.approx(np.exp(0.365 + 0.8 - 0.004 * 365), rel=1e-5)


@pytest.mark.slow
def test_stochastic_runs_do_not_step_over_a_pulse(pulsed):
    runs = wormfit.simulate_stochastic(pulsed, 365, every=365, runs=20, set={"beta": 0, "gamma": 0})
    assert runs[runs["t"] == 365]["I"].mean() == pytest.approx(250000 * np.exp(-0.8), rel=0.005)


@pytest.mark.slow
def test_optimal_control_does_not_step_over_a_pulse(pulsed):
    cost = wormfit.optimize(pulsed, 365, knots=4, set={"gamma": 0})["cost_without_control"]
    assert cost == pytest.approx(250000 * (100.3 + 264.7 * np.exp(-0.8)), rel=2e-4)


@pytest.mark.slow
def test_a_pulse_enters_the_chance_of_extinction(pulsed):
    # A line dies out with the chance 1 - 1 / (1 + the integral of clearance times exp(-growth so far)).
    times = np.arange(0.005, 365, 0.01)
    clearance = 0.001 + 16.0 * ((times > 100.3) & (times < 100.35))
    weights = np.exp(-np.cumsum(0.004 - clearance) * 0.01)
    ahead = np.cumsum((0.004 * weights)[::-1])[::-1] * 0.01
    survival = weights / (ahead + ahead[0] * weights[-1] / (1 - weights[-1]))
    assert wormfit.extinction(pulsed, {"I": 1})["probability"] == pytest.approx(1 - survival.mean(), abs=1e-3)


@pytest.mark.slow
def test_campaigns_do_not_depend_on_the_times_asked_for():
    ends = [wormfit.simulate(case("campaigns.toml"), 3650, every=every)["I"].iloc[-1] for every in (365, 7)]
    assert ends == pytest.approx([0.00052588] * 2, rel=1e-5)


@pytest.mark.slow
def test_r0_does_not_depend_on_a_campaigns_length_when_its_effect_is_fixed():
    assert wormfit.elasticities(case("campaigns.toml"))["days"] == pytest.approx(0, abs=1e-5)


def test_a_season_that_comes_once_is_warned_of(cli):
    once = cli("r0", case("wet-season.toml"), "--json")
    assert once.json["R0"] == pytest.approx(0.5) and "step(mod(t, 365) - 120)" in once.err


def test_a_season_that_repeats_gives_its_mean_r0_without_a_warning(cli, write):
    text = case("wet-season.toml").read_text().replace("(t - 120)", "(mod(t, 365) - 120)")
    yearly = cli("r0", write("m.toml", text.replace("- t)", "- mod(t, 365))")), "--json")
    assert yearly.json["R0"] == pytest.approx(5 * (0.1 + 0.9 * 150 / 365), rel=1e-6) and not yearly.err


@pytest.mark.parametrize(("period", "words"), [("", "has no period"), ("period = 100", "does not repeat")])
def test_a_campaign_must_repeat_with_the_period(write, period, words):
    with pytest.raises(wormfit.InputError, match=words):
        wormfit.r0(write("m.toml", (MODEL % PULSES["mod"]).replace("period = 365", period)))


@pytest.mark.parametrize("gamma", [0.02, 0.1, 1.0])
@pytest.mark.slow
def test_r0_its_threshold_and_elasticity_are_exact_under_a_strong_season(write, gamma):
    path = write("m.toml", MODEL % "(1 + cos(2 * pi * t / 365))")
    settings = {"beta": 3 * gamma, "gamma": gamma / 4, "kill": 3 * gamma / 4}
    assert wormfit.r0(path, set=settings)["R0"] == pytest.approx(3, rel=1e-6)
    assert wormfit.threshold(path, "kill", set=settings)["value"] == pytest.approx(2.75 * gamma, rel=1e-6)
    assert wormfit.elasticities(path, set=settings)["kill"] == pytest.approx(-0.75, rel=1e-4)


@pytest.mark.slow
def test_infection_returns_on_time_from_a_deep_trough(write):
    text = (MODEL % "step(t - 10) * step(20 - t)").replace("period = 365", "")
    trajectory = wormfit.simulate(write("m.toml", text), 520, every=260, set={"kill": 8, "beta": 0.101})
    early = 1e6 / (1.01 + 2.99 * np.exp(-1))
    assert trajectory["I"].iloc[-1] == pytest.approx(early * np.exp(-79 + 50), rel=0.01)


def test_a_pulse_that_the_state_times_is_not_skipped(write):
    text = (MODEL % "step(C - 100) * step(103 - C)").replace("period = 365", "")
    text = text.replace("flows = [", 'flows = [{ to = "C", rate = "1" },')
    text += 'populations.clock = { role = "environment", compartments = ["C"] }'
    trajectory = wormfit.simulate(write("m.toml", text), 1000, every=1000, set={"beta": 0, "gamma": 0})
    assert trajectory["I"].iloc[-1] == pytest.approx(250000 * np.exp(-2.4), rel=1e-5)


@given(
    st.sampled_from([*PULSES.values(), "log(t + 1) * sqrt(t) / (2 + sin(t))", "(t - day)**3"]),
    st.floats(0, 400),
    st.floats(0, 90),
)
def test_bounds_hold_every_value(text, start, length):
    node, values = expression.parse(text, "rate"), {"day": 100.0, "days": 20.0}
    with np.errstate(all="ignore"):
        low, high = bounds(node, values, np.array(start), np.array(start + length))
        samples = algebra.evaluate(node, values | {"t": np.linspace(start, start + length, 200)})
    slack = 1e-9 * (1 + np.abs(samples).max())
    assert low - slack <= samples.min() and samples.max() <= high + slack


def test_the_tails_of_a_pulse_are_followed_wherever_it_falls(write):
    pulse = "exp(-(sin(pi * (t - day) / 365) * 365 / pi / days)**2)"
    system = system_of(wormfit.load_model(write("m.toml", MODEL % pulse)), ["day", "days"])
    random = np.random.default_rng(0)
    for day, days in [(192, 0.976), *zip(random.uniform(0, 365, 100), np.geomspace(0.1, 30, 100), strict=True)]:
        lengths, times = floquet.magnus_grid(
            mesh.season_meshes(system, {"day": np.array([day]), "days": np.array([days])})[0]
        )
        rates = np.exp(-((np.sin(np.pi * (times - day) / 365) * 365 / np.pi / days) ** 2))
        exact = 365 * ive(0, (365 / np.pi / days) ** 2 / 2)
        assert rates.reshape(-1, 2).mean(axis=1) @ lengths == pytest.approx(exact, rel=1e-6), (day, days)
