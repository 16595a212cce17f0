"""Thresholds and scenarios of models unlike the bundled ones."""

import numpy as np
import pytest

import wormfit
from examples import case
from wormfit.dynamics.bifurcation import persistence


@pytest.mark.slow
def test_stopping_an_invasion_is_not_elimination(cli, monkeypatch):
    found = cli("threshold", case("leaky-vaccine.toml"), "phi", "--json")
    assert (found.json["value"], found.json["elimination"]) == pytest.approx((0.0560563, 0.150682), abs=1e-6)
    assert found.status == 0 and "only stops an invasion" in found.err
    monkeypatch.setattr(persistence, "margin", lambda model, points, r0, frozen=0.0: r0)
    blind = cli("threshold", case("leaky-vaccine.toml"), "phi")
    assert blind.status == 3 and "persists beyond" in blind.err


@pytest.mark.parametrize("width", [4, 0.05])
def test_every_crossing(cli, write, width):
    path = write("m.toml", case("hump.toml").read_text().replace("/ 4)", f"/ {width})"))
    found = cli("threshold", path, "T", "--json").json
    assert found["crossings"] == pytest.approx(24 + width * np.sqrt(np.log(3)) * np.array([-1, 1]))
    assert found["value"] == found["crossings"][0] and found["R0_range"][1] == pytest.approx(3)


def test_no_control_is_needed(cli):
    assert cli("threshold", "thelaziasis", "v", "--set", "w=0.05").out.startswith("No control is needed")


def rows(cli, model, scenario, *more):
    found = cli("scenarios", case(model), "--scenario", scenario, "--json", *more)
    assert found.status == 0, found.err
    return found.json


@pytest.mark.slow
def test_campaigns_avert_cases_and_stopping_them_adds_as_many(cli):
    nothing, start = rows(cli, "campaigns.toml", "mda: cover=0.8", "--set", "cover=0", "--until", 3650)
    _, stop = rows(cli, "campaigns.toml", "stop: cover=0", "--until", 3650)
    assert nothing["cases_median"] == pytest.approx(10 / 3) and start["R0_median"] == pytest.approx(0.711089903)
    assert start["curves"]["prevalence"]["median"][-1] < 0.001
    assert start["cases_averted_median"] == pytest.approx(-stop["cases_averted_median"])
    assert start["cases_averted_median"] > 0.75 * nothing["cases_median"]


@pytest.mark.parametrize(
    "more", [("--until", 3650, "--goal", 0.0001), ("--until", 365), ("--until", 90, "--every", 45)]
)
def test_the_time_to_a_goal_hangs_on_no_interval(cli, more):
    _, stop = rows(cli, "last-cases.toml", "stop: beta=0", *more)
    assert (stop["target"], stop["time_to_target_median"]) == pytest.approx((1e-4, np.log(10) / 0.20004), rel=1e-5)


def test_a_short_horizon_is_named(cli):
    found = cli("scenarios", case("last-cases.toml"), "--scenario", "stop: beta=0", "--until", 5)
    assert "not reached by day 5" in found.out and "later --until" in found.err


def test_the_last_cases_are_drawn_one_by_one(cli):
    _, stop = rows(cli, "last-cases.toml", "stop: beta=0", "--until", 36, "--elimination")
    assert stop["probability_eliminated"] == pytest.approx((1 - np.exp(-36 * 0.20004)) ** 1000, abs=0.015)
    assert 0.003 < stop["probability_eliminated_error"] < 0.005


@pytest.mark.slow
def test_a_scenario_of_the_initial_state(cli):
    nothing, covered = rows(cli, "initial-only.toml", "a: cover=0.8", "--until", 200)
    alone, _ = rows(cli, "initial-only.toml", "a: beta=0.1", "--set", "cover=0.8", "--until", 200)
    assert covered["R0_median"] == pytest.approx(alone["R0_median"]) == pytest.approx(3 * 2010 / 10010)
    assert covered["cases_averted_median"] == pytest.approx(nothing["cases_median"] - alone["cases_median"])


@pytest.mark.parametrize(
    ("model", "more", "words"),
    [
        ("initial-only.toml", ("a: cover=0.8 @ 5",), "only [initial] uses cover"),
        ("settled-start.toml", ("a: coverage=0.9", "--set", "cure=0"), "changes no rate"),
    ],
)
def test_a_scenario_that_cannot_act_is_refused(cli, model, more, words):
    found = cli("scenarios", case(model), "--scenario", *more)
    assert found.status == 2 and words in found.err


@pytest.mark.parametrize(
    ("model", "more", "words"),
    [
        ("settled-start.toml", ("a: coverage=0.9",), "dated changes take R0 from 3.00"),
        ("leaky-vaccine.toml", ("a: phi=0.1",), "established can persist"),
        ("last-cases.toml", ("a: gamma=0.15", "--set", "gamma=0.05", "--set", "beta=0.6"), "there are no fewer"),
    ],
)
@pytest.mark.slow
def test_r0_and_the_trajectory_never_disagree_in_silence(cli, model, more, words):
    assert words in cli("scenarios", case(model), "--scenario", *more).err


@pytest.mark.slow
def test_a_parameter_of_the_flows_does_not_remake_the_population(write):
    text = case("last-cases.toml").read_text().replace("mu * 1000000", "mu * (S + I)").replace("/ 1000000", "/ N")
    text = text.replace("S = 999000", 'S = "N - 1000"').replace("[parameters]", "[parameters]\nN = 1e6")
    with pytest.warns(wormfit.WormfitWarning, match="in the flows only"):
        found = wormfit.scenarios(write("m.toml", text), {"a": {"set": {"N": 2e6}}}, until=400)
    assert found["R0_median"][1] == pytest.approx(found["R0_median"][0] / 2)
