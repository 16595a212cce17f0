"""A round's values, against the closed form of an SIS model's R0_controlled."""

import numpy as np
import pytest

import wormfit
from examples import case, problem_of
from wormfit.runs import inputs
from wormfit.spec.events.timetables import FIRST_OVERRIDE
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
OWN_COVERAGE = case("rounds/own-coverage.toml")


def exact_r0_controlled(coverage, every=12):
    return 0.1 * every / (every / 24 - np.log(1 - coverage))


@pytest.mark.slow
def test_set_reaches_the_rounds_of_a_model(cli):
    assert cli("r0", OWN_COVERAGE, "--json").json["R0_controlled"] == pytest.approx(exact_r0_controlled(0.3), rel=1e-6)
    numbers = cli("r0", OWN_COVERAGE, "--set", "coverage=0.9", "--json").json
    assert numbers["R0_controlled"] == pytest.approx(exact_r0_controlled(0.9), rel=1e-6)


def test_a_varied_value_reaches_the_rounds_of_a_model(write):
    model = write("m.toml", f"extends = '{OWN_COVERAGE}'\nparameters.coverage.range = [0.1, 0.9]")
    rows = wormfit.prcc(model, output="I", until=30, every=30, vary=["coverage"], samples=20).set_index("parameter")
    assert rows["prcc"]["coverage"] < -0.99


@pytest.mark.slow
def test_a_scenario_starts_from_the_value_in_force():
    scenarios = {
        "down": {"set": {"coverage": "coverage * 0.8"}},
        "listed": {"set": {"coverage": 0.7}},
        "twice": {"rounds": [{"every": 6}]},
        "twice, up": {"set": {"coverage": "coverage + 0.1"}, "rounds": [{"every": 6}]},
        "own": {"set": {"coverage": 0.1}, "rounds": [{"every": 6, "set": {"coverage": 0.5}}]},
    }
    with pytest.warns(
        wormfit.WormfitWarning, match="'twice', the rounds are modelled on that of time 0.*coverage = 0.3"
    ):
        rows = wormfit.scenarios(OWN_COVERAGE, scenarios, until=60)
    expected = [*map(exact_r0_controlled, (0.3, 0.24, 0.7)), *(exact_r0_controlled(x, 6) for x in (0.3, 0.4, 0.5))]
    assert list(rows["R0_controlled_median"]) == pytest.approx(expected, rel=1e-6)
    assert rows["cases_averted_median"][1] < 0 < rows["cases_averted_median"][2]


def test_further_rounds_of_a_model_are_like_its_own(cli):
    done = cli("rounds", OWN_COVERAGE, "--every", 12, "--goal", 0.1, "--json")
    assert done.json[0]["set"] == {"coverage": 0.3} and "coverage = 0.3" in done.err
    settled = 1 - 1 / 2.4
    assert done.json[0]["level"]["median"][1] == pytest.approx(settled / (1 + 0.3 / 0.7 * np.exp(-0.7)), rel=1e-6)


@pytest.mark.slow
def test_a_scenario_gives_r0_controlled_at_both_ends_if_the_event_changes(cli):
    done = cli("scenarios", case("rounds/resistance.toml"), "--until", 360, "--json")
    row = done.json[1]
    assert row["R0_controlled_median"] == pytest.approx(exact_r0_controlled(0.7 * np.exp(-2)), rel=1e-6)
    assert row["R0_controlled_final_median"] == pytest.approx(exact_r0_controlled(0.7 * np.exp(-6)), rel=1e-6)
    assert row["probability_below_1"] == 0 and "2.00 at the start, and rising" in done.err


@pytest.mark.slow
def test_r0_controlled_of_a_changing_event_is_that_of_its_first_round(cli, write):
    model = write("m.toml", f"extends = '{case('rounds/resistance.toml')}'\nrounds = [{{ first = 60, every = 12 }}]")
    done = cli("r0", model, "--json")
    assert done.json["R0_controlled"] == pytest.approx(exact_r0_controlled(0.7 * np.exp(-1)), rel=1e-6)
    assert done.status == 0 and "changes with time" in done.err and "time 60" in done.err


def test_an_event_that_follows_the_season_is_not_held(cli, write):
    """Every other round falls at the season's low."""
    event = 'events.treatment.moves = [{ from = "I", to = "S", share = "coverage * (0.6 + 0.4 * cos(pi * t / 6))" }]'
    text = f"extends = '{case('rounds/sis.toml')}'\nperiod = 12\nrounds = [{{ first = 0, every = 6 }}]\n{event}"
    done = cli("r0", write("m.toml", text), "--json")
    assert done.json["R0_controlled"] == pytest.approx(exact_r0_controlled(1 - 0.3 * 0.86), rel=1e-6) and not done.err


def test_set_on_a_fit_leaves_the_history_and_says_so(write):
    history = write("h.csv", "year,coverage\n2012,0.5\n2013,\n")
    files, reading = (case("rounds/treated.toml"), case("rounds/sites.csv")), {"assume": {"unreported": "round"}}
    read = inputs.of_model(*files, {"coverage": 0.9}, Options(), history=history, history_reading=reading)
    assert read.problem().design.timetables[0, :2, FIRST_OVERRIDE] == pytest.approx([0.5, np.nan], nan_ok=True)
    assert any("does not change the history: 1 of the 2 rounds" in str(each) for each in read.findings)


def test_a_studys_set_says_which_rounds_it_does_not_reach(write):
    text = f"model = '{OWN_COVERAGE}'\nsurveys = ['{case('rounds/sites.csv')}']\nset = {{ coverage = 0.9 }}"
    for settings, coverage, words in (({}, 0.3, "do not apply"), ({"coverage": 0.5}, np.nan, "replaces the")):
        read = inputs.of_study(write("study.toml", text), settings)
        assert read.problem().design.timetables[0, 0, FIRST_OVERRIDE] == pytest.approx(coverage, nan_ok=True)
        assert words in str(read.findings[0])


def test_a_listed_round_of_no_coverage_is_not_treatment(write):
    rounds = "rounds = [{ first = 2012-06-01, set = { coverage = 0 } }]"
    problem = problem_of(
        write("m.toml", f"extends = '{case('rounds/treated.toml')}'\n{rounds}"), case("rounds/sites.csv")
    )
    assert not problem.is_treated


@pytest.mark.slow
def test_new_worms_of_two_groups_are_not_added_up(cli):
    done = cli("scenarios", case("rounds/two-burdens.toml"), "--scenario", "less: beta=2", "--until", 2, "--json")
    row = done.json[1]
    assert row["cases_median"] is row["cases_averted_median"] is None and "cases" not in row["curves"]
    assert "Mc and Mn are means for each host" in row["no_cases"] and row["no_cases"] in done.err
