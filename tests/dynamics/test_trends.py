"""Rates that use t without repeating, written outright or as a compartment that drains or fills."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import wormfit
from examples import SIS, case
from wormfit.dynamics.evaluate import reproduction_at_values

DRIVER = '[populations.contact]\nrole = "environment"\ncompartments = ["B"]\n[[flows]]\n{}\n[initial]\nB = {}'


def sis(write, factor, head="", driver="[initial]"):
    """Write m.toml, an SIS model whose transmission has this factor, and return it loaded."""
    text = SIS.replace("lambda * S", f"lambda * {factor} * S").replace("[initial]", driver)
    return wormfit.load_model(write("m.toml", head + text))


@pytest.mark.parametrize(
    ("factor", "driver", "function"),
    [
        ("exp(-0.02 * t)", "[initial]", lambda t: np.exp(-0.02 * t)),
        pytest.param(
            "(1 - 0.9 * tanh((t / 30)^2))",
            "[initial]",
            lambda t: 1 - 0.9 * np.tanh((t / 30) ** 2),
            marks=pytest.mark.slow,
        ),
        ("B", DRIVER.format('from = "B"\nrate = "0.02 * B"', 1), lambda t: np.exp(-0.02 * t)),
        pytest.param(
            "(1 - B)",
            DRIVER.format('to = "B"\nrate = "0.1 * (0.8 - B)"', 0),
            lambda t: 0.2 + 0.8 * np.exp(-0.1 * t),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "2^-B", DRIVER.format('to = "B"\nrate = "0.05"', 0), lambda t: 2 ** (-0.05 * t), marks=pytest.mark.slow
        ),
    ],
)
def test_r0_is_taken_at_its_date_and_the_trajectory_follows(write, factor, driver, function):
    model = sis(write, factor, driver=driver)
    for time in (0.0, 40.0):
        assert reproduction_at_values(model, ["R0"], time)["R0"] == pytest.approx(3 * function(time), rel=1e-6)
    exact = solve_ivp(lambda t, i: 0.6 * function(t) * i * (1 - i / 1000) - 0.2 * i, (0, 80), [10], rtol=1e-10)
    assert wormfit.simulate(model, 80)["I"].iloc[-1] == pytest.approx(exact.y[0, -1], rel=1e-5)


def test_fading_contact_has_the_r0_of_its_start(cli):
    outcome = cli("r0", case("fading.toml"), "--json")
    assert (outcome.status, outcome.err) == (0, "") and outcome.json["R0"] == pytest.approx(0.27 * 5.61)


@pytest.mark.slow
def test_a_trend_is_frozen_while_the_season_goes_on(write, cli):
    season = "(1 + 0.5 * cos(2 * pi * t / 52))"
    model = sis(write, f"{season} * exp(-0.01 * t)", "period = 52\n")
    assert reproduction_at_values(model, ["R0"], 100.0)["R0"] == pytest.approx(3 * np.exp(-1), rel=1e-6)
    assert cli("r0", "m.toml").err == ""


@pytest.mark.slow
def test_a_pulse_that_does_not_repeat_with_the_period_is_warned_of(write, cli):
    sis(write, "exp(-((t - 26) / 8)^2)", "period = 52\n")
    assert "mod(t, 52)" in cli("r0", "m.toml").err


def test_a_power_binds_more_tightly_than_a_sign_and_from_the_right(write):
    assert wormfit.r0(sis(write, "(10 - 2^3^0.5 * 2 + -2^2 / 4)"))["R0"] == pytest.approx(3 * (9 - 2 * 2**3**0.5))
