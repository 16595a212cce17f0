"""Stopping rules and costs, against exact expectations."""

import itertools
import json

import numpy as np
import pytest

import wormfit
from wormfit.interventions.plans import choice, knapsack
from wormfit.interventions.scenarios import costs

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
HALF_YEARLY = [{"every": 0.5}]
COSTED = """
extends = "ascaris"
events.treatment.cost = "0.5 * coverage * hosts"
populations.people.size = 1000
"""


def last_row(model, scenario, **options):
    return wormfit.scenarios(model, {"plan": scenario}, **{"until": 20, "goal": 0.01} | options).iloc[-1]


@pytest.mark.parametrize(("positive", "rounds", "returning"), [(2, 8.490, 0.0), (45, 5.534, 0.465)])
def test_stopping_rules_match_the_reference(positive, rounds, returning):
    row = last_row("ascaris", {"rounds": HALF_YEARLY, "stop": {"examined": 100, "positive": positive}})
    assert row["rounds_mean"] == pytest.approx(rounds, rel=0.002)
    assert row["probability_return"] == pytest.approx(returning, abs=0.002) and row["probability_stopped"] == 1


def test_a_goal_that_a_round_reaches_is_reached_at_that_round():
    row = last_row("ascaris", {"rounds": HALF_YEARLY})
    assert row["time_to_target_median"] > 0 and row["time_to_target_median"] % 0.5 == 0


def test_rounds_that_restart_leave_less_to_return():
    stop = {"examined": 100, "positive": 45, "restart": 50, "every": 1}
    row = last_row("ascaris", {"rounds": HALF_YEARLY, "stop": stop})
    once = last_row("ascaris", {"rounds": HALF_YEARLY, "stop": {"examined": 100, "positive": 45, "every": 1}})
    assert row["rounds_mean"] > once["rounds_mean"] and row["probability_return"] < once["probability_return"]


def test_the_discounted_cost_matches_the_reference(write):
    model, ten = write("m.toml", COSTED), [{"every": 0.5, "count": 10}]
    assert last_row(model, {"rounds": ten}, discount=0.03)["cost_median"] == pytest.approx(3511.873, abs=1e-3)


def test_a_running_cost_adds_to_that_of_the_rounds(write):
    model, ten = write("m.toml", COSTED), [{"every": 0.5, "count": 10}]
    row = last_row(model, {"rounds": ten, "cost": 10})
    assert row["cost_median"] == pytest.approx(3750 + 200)
    assert row["cost_per_host_year_median"] == pytest.approx(3950 / row["host_years_averted_median"])


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"rounds": HALF_YEARLY, "cost": -1}, "0 or more"),
        ({"rounds": HALF_YEARLY, "stop": {"examined": 100, "positive": -1}}, "never stop"),
        ({"rounds": [{"count": 1, "every": 1}], "stop": {"examined": 100, "positive": 1}}, "never stop"),
    ],
)
def test_a_negative_cost_or_a_rule_that_cannot_stop_is_refused(scenario, words):
    with pytest.raises(wormfit.InputError, match=words):
        last_row("ascaris", scenario)


def test_a_cost_for_each_host_asks_for_their_number(write):
    with pytest.raises(wormfit.InputError, match="`size`"):
        last_row(write("m.toml", COSTED.replace("populations.people.size = 1000", "")), {"rounds": HALF_YEARLY})


def test_the_best_buy_turns_at_the_ratio_of_cost_to_gain():
    prices, chances = costs.best_buys(np.array([[0.0], [60.0]]), np.array([[0.0], [20.0]]))
    assert list(chances[1][~np.isclose(prices, 3)]) == list(prices[~np.isclose(prices, 3)] > 3)


def test_rounding_error_does_not_decide_between_equal_scenarios():
    chances = np.array([[1.0, 1 - 1e-16], [1 - 1e-16, 1.0]])  # by scenario, after each of two counts of a survey
    prospects = choice.Prospects(chances, efforts=np.ones((2, 2)), averted=np.ones((2, 2)), rebounds=np.zeros((2, 2)))
    assert list(choice.index_of_best(prospects)) == [0, 0]


@pytest.mark.parametrize("seed", range(20))
def test_allocation_agrees_with_trying_every_plan(seed):
    random = np.random.default_rng(seed)
    prices = [np.append(0, 10 ** random.uniform(2, 6, random.integers(1, 4))) for _ in range(5)]
    gains = [random.uniform(0, 1e4, len(options)).round(-3) for options in prices]
    budget = random.uniform(0, sum(options.max() for options in prices))

    def total(values, plan):
        return sum(options[at] for options, at in zip(values, plan, strict=True))

    plans = [x for x in itertools.product(*(range(len(options)) for options in prices)) if total(prices, x) <= budget]
    chosen = knapsack.choose_within_budget(budget, prices, gains)
    assert total(prices, chosen) <= budget and total(gains, chosen) == max(total(gains, plan) for plan in plans)


@pytest.mark.slow
def test_each_scenario_is_one_line(cli):
    arguments = ["scenarios", "thelaziasis", "--scenario", "spray: w=0.05", "--scenario", "little: w=0.001"]
    lines = cli(*arguments).out.splitlines()
    assert sum(line.startswith("spray:") for line in lines) == 1 and max(map(len, lines)) <= 120
    assert len(json.loads(cli(*arguments, "--json").out)) == 3
