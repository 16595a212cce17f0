"""Events with `reach` at one instant reach the same hosts, in every solver. The right answers are from algebra."""

import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wormfit
from wormfit.dynamics import evaluate, events
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.solvers.rk4 import march
from wormfit.dynamics.solvers.stepping import stepper, with_zero_tallies
from wormfit.dynamics.stochastic.ensemble import ensemble
from wormfit.dynamics.system import system_of
from wormfit.dynamics.xla import engine
from wormfit.spec.events.timetables import stack_timetables, timetable
from wormfit.spec.events.together import simultaneous_rounds
from wormfit.spec.expressions.attendance import chance, ranks

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")
CASE = Path(__file__).parent.parent / "cases" / "plans" / "two-drugs" / "m.toml"


def drug(reach, share):
    return {"reach": reach, "moves": [{"from": "I", "to": "S", "share": share}]}


def at_once(*names):
    return [{"event": name, "first": 0.5} for name in names]


def flock(**changes):
    return tomllib.loads(CASE.read_text()) | {
        "parameters": {"a": 0.8, "b": 0.6, "c": 0.3},
        "events": {"A": drug("a", "a * 0.9"), "B": drug("b", "b * 0.5"), "C": drug("c", "c * 0.4")},
        "rounds": at_once("A", "B"),
        **changes,
    }


def uncured(a, b):
    """Return the share of the infected that is left by cures of 0.9 and 0.5, with nested coverages `a` and `b`."""
    return 1 - 0.9 * a - 0.5 * b + 0.45 * np.minimum(a, b)


def final(document, **settings):
    model = wormfit.load_model(document, settings)
    solved = evaluate.paths(model, {}, np.array([0.0, 1.0]), rounds=model.timed_rounds)
    return model.as_shown({name: path[0, -1] for name, path in solved.amounts.items()})


def test_three_drugs_are_nested_although_their_instants_differ_by_rounding():
    rounds = [{"event": "A", "first": 0.1 + 0.2}, {"event": "C", "first": 0.3}, {"event": "B", "first": 0.3}]
    expected = 0.2 + 0.2 * 0.1 + 0.3 * 0.1 * 0.5 + 0.3 * 0.1 * 0.5 * 0.6
    assert final(flock(rounds=rounds))["I"] == pytest.approx(0.5 * expected)


def test_rounds_of_one_event_and_rounds_at_other_times_stay_independent():
    later = [{"event": "A", "first": 0.7}, {"event": "A", "first": 0.7}, {"event": "B", "first": 0.8}]
    expected = uncured(0.8, 0.6) * 0.28**2 * 0.7
    assert final(flock(rounds=at_once("A", "B") + later))["I"] == pytest.approx(0.5 * expected)


def test_an_event_without_reach_keeps_its_place_and_a_target_can_be_a_source():
    moves = {
        "buy": {"moves": [{"to": "I", "amount": 0.2}]},
        "B": {"reach": "b", "moves": [{"from": "S", "to": "I", "share": "b * 0.5"}]},
    }
    document = flock(events={"A": drug("a", "a * 0.9")} | moves, rounds=at_once("A", "buy", "B"))
    assert final(document)["S"] == pytest.approx(0.6 * 0.95 * 0.5 + 0.2 * 0.95 + 0.2 * 0.5)


def test_a_share_above_its_coverage_keeps_its_total():
    document = flock(events={"A": drug("a", "sqrt(a)"), "B": drug("b", "b * 0.5")})
    assert final(document, a=0.25, b=0.25)["I"] == pytest.approx(0.25)  # A cures all whom B reaches


def test_levels_with_their_own_coverage_and_aims_that_overlap_in_part():
    document = flock(strata={"herd": {"levels": ["x", "y", "z"]}})
    document["populations"]["sheep"]["strata"] = ["herd"]
    document["parameters"]["a"] = {"by": "herd", "value": [0.8, 0.4, 0.7]}
    document["rounds"] = [
        {"event": "A", "first": 0.5},
        {"event": "B", "first": 0.5, "who": {"herd": "y"}},
        {"event": "B", "first": 0.5, "who": {"herd": "z"}, "set": {"b": 0.2}},
    ]
    left = final(document)
    expected = 0.5 * uncured(np.array([0.8, 0.4, 0.7]), np.array([0, 0.6, 0.2]))
    assert [left[f"I[{herd}]"] for herd in "xyz"] == pytest.approx(expected)


def test_mean_burdens_and_expelled_worms_in_groups_of_attendance():
    def drench(reach, efficacy):
        return {"reach": reach, "moves": [{"from": "W", "to": "L", "share": f"{reach} * {efficacy}"}]}

    document = flock(
        flows=[{"from": "W", "rate": "1e-9 * W"}],
        populations={
            "sheep": {"role": "host", "compartments": ["W"], "infected": ["W"]},
            "pasture": {"role": "environment", "compartments": ["L"]},
        },
        initial={"W": 10},
        events={"A": drench("a", 0.9), "B": drench("b", 0.5)},
    )
    a, b = (chance(np, coverage, 0.1, 0.3, np.arange(5), 5) for coverage in (0.8, 0.6))
    expected = 10 * (0.1 + 0.9 * ranks(5)[1] @ uncured(a, b))
    left = final(document, never_treated=0.1, adherence=0.3)
    assert [left["W"], left["L"]] == pytest.approx([expected, 10 - expected])


def test_rounds_that_are_switched_off_reach_nobody():
    model = wormfit.load_model(flock())
    switches = evaluate.RoundsGiven(np.array([0.2]), np.array([[True, True], [True, False]]), ("A", "B"))
    start = np.full((2, 2), 0.5)
    solved = evaluate.paths(model, {}, np.array([0.0, 1.0]), start=start, rounds=model.timed_rounds, given=switches)
    assert solved.amounts["I"][:, -1] == pytest.approx([0.5 * uncured(0.8, 0.6), 0.5])


def test_the_fixed_step_solver_with_gradients_and_cohorts():
    flows = [{"to": "I", "rate": 1}, {"from": "I", "rate": "1e-9 * I"}]
    model = wormfit.load_model(flock(flows=flows))
    system, cohorts = system_of(model, ["a", "b"]), Cohorts("sheep", np.array([[0.0, 0.25]]))
    (table,) = stack_timetables([timetable(model, model.timed_rounds, 0.0, 1.0)])

    def infected(parameters):
        ode = stepper(system, system.network, 100, cohorts=(cohorts,), has_rounds=True)
        times, steps, marks, _ = events.merge_rounds(jnp.array([0.0, 0.25, 1.0]), 0.25, table)
        first = with_zero_tallies(system.initial(parameters), alive=(jnp.zeros((1, 2)),))
        state, (alive,) = march(ode, first, (parameters, None), times, steps, marks)
        return state["I"][-1] + 10 * alive[-1, 0, 1]

    with engine(), jax.numpy_rank_promotion("raise"):
        value, gradient = jax.jit(jax.value_and_grad(infected))({"a": 0.8, "b": 0.6})
    assert float(value) == pytest.approx(0.5 + 3.5 * uncured(0.8, 0.6))
    assert [float(gradient["a"]), float(gradient["b"])] == pytest.approx([3.5 * -0.9, 3.5 * -0.05])


def test_r0_controlled_takes_two_drugs_as_nested():
    flows = [{"from": "S", "to": "I", "rate": "3 * S * I"}, {"from": "I", "to": "S", "rate": "I"}]
    rounds = [{"event": "A", "first": 0.0, "every": 0.1}, {"event": "B", "first": 0.3, "every": 0.1}]
    numbers = wormfit.r0(flock(flows=flows, rounds=rounds))
    assert numbers["R0_controlled"] == pytest.approx(3 / (1 - np.log(uncured(0.8, 0.6)) / 0.1))


def test_stochastic_runs_have_the_binomial_mean_and_variance():
    document = flock(initial={"S": 0, "I": 200}, rounds=at_once("buy", "A", "B"))
    document["flows"] = [{"from": "I", "to": "S", "rate": "1e-9 * I"}]
    document["events"]["buy"] = {"moves": [{"to": "I", "amount": 50}]}
    model, runs = wormfit.load_model(document), 4000
    tables = stack_timetables([timetable(model, model.timed_rounds, 0.0, 1.0)]).repeat(runs, axis=0)
    start, random = np.tile([0.0, 200.0], (runs, 1)), np.random.default_rng(1)
    counts = ensemble(model, {}, start, np.array([0.0, 1.0]), random, timetables=tables).counts[:, -1]
    share = uncured(0.8, 0.6)
    assert (counts.sum(axis=1) == 250).all()
    assert counts[:, 1].mean() == pytest.approx(250 * share, abs=0.45)  # four standard errors
    assert counts[:, 1].var() == pytest.approx(250 * share * (1 - share), rel=0.09)


def test_two_series_are_simultaneous_only_if_they_meet_in_time():
    series = [{"event": "A", "first": 0.5, "every": 2}, {"event": "B", "first": 1.5, "every": 3}]
    model = wormfit.load_model(flock(rounds=series))
    assert simultaneous_rounds(model, model.timed_rounds) == model.timed_rounds
    assert simultaneous_rounds(model, model.timed_rounds, until=4.5) is None
