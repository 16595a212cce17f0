"""Thresholds and scenarios of models unlike the bundled ones."""

import numpy as np
import pytest

import wormfit
from examples import case
from wormfit.dynamics.bifurcation import persistence


@pytest.mark.slow
def test_stopping_an_invasion_is_not_elimination(cli):
    outcome = cli("threshold", case("leaky-vaccine.toml"), "phi", "--json")
    assert (outcome.json["value"], outcome.json["elimination"]) == pytest.approx((0.0560563, 0.150682), abs=1e-6)
    assert outcome.status == 0 and "only stops an invasion" in outcome.err


@pytest.mark.slow
def test_a_threshold_that_misses_the_fold_is_contradicted(cli, monkeypatch):
    monkeypatch.setattr(persistence, "margin", lambda model, points, r0, frozen=0.0: r0)
    blind = cli("threshold", case("leaky-vaccine.toml"), "phi")
    assert blind.status == 3 and "persists beyond" in blind.err


@pytest.mark.parametrize("width", [4, 0.05])
def test_every_crossing_of_a_narrow_hump_is_found(cli, write, width):
    path = write("m.toml", case("hump.toml").read_text().replace("/ 4)", f"/ {width})"))
    threshold = cli("threshold", path, "T", "--json").json
    assert threshold["crossings"] == pytest.approx(24 + width * np.sqrt(np.log(3)) * np.array([-1, 1]))
    assert threshold["value"] == threshold["crossings"][0] and threshold["R0_range"][1] == pytest.approx(3)


def test_a_model_below_the_threshold_needs_no_control(cli):
    assert cli("threshold", "thelaziasis", "v", "--set", "w=0.05").out.startswith("No control is needed")


def scenario_rows(cli, model, scenario, *more):
    outcome = cli("scenarios", case(model), "--scenario", scenario, "--json", *more)
    assert outcome.status == 0, outcome.err
    return outcome.json


@pytest.mark.slow
def test_campaigns_avert_cases_and_stopping_them_adds_as_many(cli):
    nothing, start = scenario_rows(cli, "campaigns.toml", "mda: cover=0.8", "--set", "cover=0", "--until", 3650)
    _, stop = scenario_rows(cli, "campaigns.toml", "stop: cover=0", "--until", 3650)
    assert nothing["cases_median"] == pytest.approx(10 / 3) and start["R0_median"] == pytest.approx(0.711089903)
    assert start["curves"]["prevalence"]["median"][-1] < 0.001
    assert start["cases_averted_median"] == pytest.approx(-stop["cases_averted_median"])
    assert start["cases_averted_median"] > 0.75 * nothing["cases_median"]


@pytest.mark.parametrize(
    "more", [("--until", 3650, "--goal", 0.0001), ("--until", 365), ("--until", 90, "--every", 45)]
)
def test_the_time_to_a_goal_does_not_depend_on_the_curves_intervals(cli, more):
    _, stop = scenario_rows(cli, "last-cases.toml", "stop: beta=0", *more)
    assert (stop["target"], stop["time_to_target_median"]) == pytest.approx((1e-4, np.log(10) / 0.20004), rel=1e-5)


def test_a_short_horizon_is_named(cli):
    outcome = cli("scenarios", case("last-cases.toml"), "--scenario", "stop: beta=0", "--until", 5)
    assert "not reached by day 5" in outcome.out and "horizon (--until)" in outcome.err


def test_the_last_cases_are_drawn_one_by_one(cli):
    _, stop = scenario_rows(cli, "last-cases.toml", "stop: beta=0", "--until", 36, "--elimination")
    assert stop["probability_eliminated"] == pytest.approx((1 - np.exp(-36 * 0.20004)) ** 1000, abs=0.015)
    assert 0.003 < stop["probability_eliminated_error"] < 0.005


@pytest.mark.slow
def test_a_scenario_may_change_the_initial_state(cli):
    nothing, covered = scenario_rows(cli, "initial-only.toml", "a: cover=0.8", "--until", 200)
    alone, _ = scenario_rows(cli, "initial-only.toml", "a: beta=0.1", "--set", "cover=0.8", "--until", 200)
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
    outcome = cli("scenarios", case(model), "--scenario", *more)
    assert outcome.status == 2 and words in outcome.err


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
        results = wormfit.scenarios(write("m.toml", text), {"a": {"set": {"N": 2e6}}}, until=400)
    assert results["R0_median"][1] == pytest.approx(results["R0_median"][0] / 2)
