"""Seasonal R0, cycles, chains and dated changes, against reference values and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import wormfit
from examples import SCHOOL, SIS
from wormfit.dynamics.evaluate import endemic_amounts, once_settled, reproduction_at_values
from wormfit.spec.measures import prevalence_of

BOTH = ("R0", "R0_averaged")


def r0_and_average(model, settings=None, frozen=0.0):
    values = reproduction_at_values(wormfit.load_model(model, settings), BOTH, frozen)
    return tuple(values[name] for name in BOTH)


@pytest.mark.parametrize(
    ("model", "settings", "expected"),
    [
        ("thelaziasis-seasonal", {}, (7.923633437, 8.078452535)),
        pytest.param(
            "thelaziasis-seasonal",
            {"omega": "1/120", "beta_f": 0.0013},
            (0.911240478, 1.050198830),
            marks=pytest.mark.slow,
        ),
        ("guinea-worm", {}, (1.278611759, 1.211702612)),
        pytest.param("guinea-worm", {"stages": 48}, (1.593584393, 1.206158710), marks=pytest.mark.slow),
        ("guinea-worm", {"C_D": 90}, (0.759572733, 0.717131301)),
    ],
)
def test_bundled_models_have_their_reference_seasonal_r0(model, settings, expected):
    assert r0_and_average(model, settings) == pytest.approx(expected, rel=1e-6)


CHIKUNGUNYA = """
time_unit = "day"
period = 365
flows = [
    { from = "s_v", to = "e_v", rate = "1.2/7 * (1 + SEASON) / (1 + epsilon) * i" },
    { from = "e_v", to = "i_v", rate = "e_v / 7" },
    { from = "e_v", to = "s_v", rate = "e_v / 30" },
    { from = "i_v", to = "s_v", rate = "i_v / 30" },
    { from = "s", to = "e", rate = "i_v / 4" },
    { from = "e", to = "i", rate = "e / 4" },
    { from = "i", rate = "i / 7" },
]
parameters = { epsilon = "0.94/1.06" }
initial = { s = 1, s_v = 1 }
populations.people = { role = "host", compartments = ["s", "e", "i"], infected = ["e", "i"] }
populations.mosquitoes = { role = "vector", compartments = ["s_v", "e_v", "i_v"], infected = ["e_v", "i_v"] }
"""


def test_bacaers_chikungunya_model_has_its_reference_r0(write):
    path = write("m.toml", CHIKUNGUNYA.replace("SEASON", "epsilon * cos(2 * pi * t / 365)"))
    assert r0_and_average(path) == pytest.approx((3.388861, 3.867568), rel=1e-6)


def test_a_step_of_the_season_is_not_frozen(write):
    def excess_growth(r0):
        def half_year(bites):
            generator = np.array(
                [[-1 / 7 - 1 / 30, 0, 0, bites], [1 / 7, -1 / 30, 0, 0], [0, 0.25 / r0, -0.25, 0], [0, 0, 0.25, -1 / 7]]
            )
            return expm(generator * 182.5)

        monodromy = half_year(1.2 / 7 * 3 / 2) @ half_year(1.2 / 7 / 2)
        return np.abs(np.linalg.eigvals(monodromy)).max() - 1

    path = write("m.toml", CHIKUNGUNYA.replace("SEASON", "2 * step(sin(2 * pi * t / 365 + 1))"))
    assert r0_and_average(path, {"epsilon": 1})[0] == pytest.approx(brentq(excess_growth, 1, 20), rel=2e-4)


@pytest.mark.slow
def test_dated_changes_stand_as_at_the_time_asked_for():
    settings = {"tethering": 0.75, "tethering_from": 10}
    assert r0_and_average("guinea-worm", settings, 9.9)[0] == pytest.approx(1.278611759)
    assert r0_and_average("guinea-worm", settings, 10.0)[0] == pytest.approx(1.278611759 / 4)


def test_a_rate_that_does_not_repeat_is_refused(write):
    with pytest.raises(wormfit.InputError, match="does not repeat"):
        r0_and_average(write("m.toml", CHIKUNGUNYA.replace("SEASON", "cos(t)")))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, {"E_D": 67.644276, "I_F": 1399.762582, "L": 24986.1996}),
        ({"beta_LC": 0.45, "theta_D": 2.25e6}, {"E_D": 328.529610, "I_F": 6889.610953}),
    ],
    ids=["plain", "stiff"],
)
@pytest.mark.slow
def test_guinea_worm_follows_its_reference_trajectories(settings, expected):
    last = wormfit.simulate("guinea-worm", 200, set=settings).iloc[-1]
    assert dict(last[list(expected)]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_chain_is_its_links_written_out(write):
    head = SIS.replace('rate = "gamma * I"', 'rate = "gamma * I"\nprogress = true').replace(
        "[fit]", "[stages]\nI = 3\n[fit]"
    )
    chained = write("m.toml", head + '[[flows]]\nfrom = "I"\nto = "S"\nrate = "0.1 * I"')

    def field(t, links):
        return np.append(0.6 * (1 - links.sum() / 1000) * links.sum(), 0.6 * links[:-1]) - 0.7 * links

    exact = solve_ivp(field, (0, 300), np.full(3, 10 / 3), t_eval=[10, 300], rtol=1e-10).y.sum(axis=0)
    assert wormfit.simulate(chained, 10)["I"].iloc[-1] == pytest.approx(exact[0], rel=1e-6)
    assert endemic_amounts(wormfit.load_model(chained), {})["I"] == pytest.approx(exact[1:], rel=1e-6)
    assert wormfit.r0(chained)["R0"] == pytest.approx(0.6 * (1 - (6 / 7) ** 3) / 0.1)


@pytest.mark.slow
def test_the_cycle_is_where_a_long_run_settles():
    settings = {"omega": 0.004, "beta_f": 0.003}
    run = wormfit.simulate("thelaziasis-seasonal", 365 * 40, every=1, set=settings).iloc[-365:]
    model = wormfit.load_model("thelaziasis-seasonal", settings)
    prevalence = once_settled(model, {}, (prevalence_of(model, "cattle"),))[:, 0]
    assert prevalence == pytest.approx([run["I_c"].mean() / 1000], rel=1e-6)


def test_a_dated_change_acts_on_its_date(write):
    path = write("m.toml", SCHOOL.replace("beta * S", "beta * (1 - step(t - 3.3)) * S"))
    infectious = wormfit.simulate(path, 6.6, every=3.3)["I"]
    assert infectious[2] == pytest.approx(infectious[1] * np.exp(-0.5 * 3.3), rel=1e-7)
