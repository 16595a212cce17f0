"""Results that leave out the groups of attendance, and R0 under rounds with many groups, against the whole model."""

import jax
import numpy as np
import pytest

import wormfit
from wormfit.dynamics import evaluate, sparse
from wormfit.dynamics.r0 import at_rest, under_rounds
from wormfit.dynamics.steady import equilibria, groups, stability
from wormfit.dynamics.system import system_of
from wormfit.spec.events.rounds import Round

HERD = {
    "time_unit": "year",
    "strata": {"farm": {"levels": ["hill", "marsh"]}},
    "populations": {
        "cattle": {"role": "host", "compartments": ["S", "E", "I"], "infected": ["E", "I"], "strata": ["farm"]}
    },
    "flows": [
        {"from": "S", "to": "E", "rate": "beta * risk * S * sum(I) / sum(S + E + I)"},
        {"from": "E", "to": "I", "rate": "3 * E", "progress": True},
        {"from": "I", "to": "S", "rate": "I"},
    ],
    "stages": {"E": 2},
    "events": {"dose": {"reach": "coverage", "moves": [{"from": "I", "to": "S", "share": "coverage"}]}},
    "parameters": {"beta": 3, "coverage": 0.6, "risk": {"by": "farm", "value": [0.5, 1.5]}},
    "attendance": {"never_treated": 0.1, "adherence": 0.3, "groups": 3},
    "initial": {"S": 90, "I": 10},
}
WORMS = {
    "time_unit": "year",
    "populations": {
        "people": {"role": "host", "compartments": ["M"], "infected": ["M"]},
        "soil": {"role": "environment", "compartments": ["L"], "infected": ["L"]},
    },
    "flows": [
        {"to": "M", "rate": "L", "infection": True},
        {"from": "M", "rate": "M"},
        {"to": "L", "rate": "6 * beta * M * nb_crowding(M, 0.8, 0.93)", "mating": "nb_mating(M, 0.8, 0.93)"},
        {"from": "L", "rate": "6 * L"},
    ],
    "events": {"dose": {"reach": "coverage", "moves": [{"from": "M", "share": "coverage"}]}},
    "parameters": {"beta": 3, "coverage": 0.6},
    "attendance": {"never_treated": 0.1, "adherence": 0.3, "groups": 3},
    "initial": {"M": 10, "L": 10},
}


@pytest.mark.parametrize("document", [HERD, WORMS], ids=["counts", "means"])
def test_the_spread_equilibrium_and_its_gradient_are_those_of_the_whole_model(document, monkeypatch):
    model = wormfit.load_model(document)
    assert len(groups.without_groups(model).compartments) < len(model.compartments)
    system = system_of(model, ["beta", "never_treated"])
    values = {"beta": 4.0, "never_treated": 0.25}

    def state_and_slopes(guess):
        def state(parameters):
            return system.network.vector(equilibria.endemic(system, parameters, guess=guess))

        return np.array(jax.jit(lambda x: [state(x), *jax.jacrev(state)(x).values()])(values))

    points = {name: np.array([value]) for name, value in values.items()}
    r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    searched = stability.endemic(model, points, r0)
    spread = state_and_slopes(system.network.split(np.array([x[0, 0] for x in searched.amounts.values()])))
    monkeypatch.setattr(groups, "_reduction", lambda _: None)
    whole = state_and_slopes(None)
    assert spread == pytest.approx(whole, rel=1e-6, abs=1e-8)
    assert [searched.amounts[name][0, 0] for name in model.compartments] == pytest.approx(whole[0], rel=1e-6)
    assert evaluate.reproduction_numbers(model, points, ["R0"])["R0"] == pytest.approx(r0)


@pytest.mark.slow
def test_a_spread_cycle_comes_back_after_a_period():
    flows = [
        {**HERD["flows"][0], "rate": HERD["flows"][0]["rate"] + " * (1 + sin(2 * pi * t) / 2)"},
        *HERD["flows"][1:],
    ]
    system = system_of(wormfit.load_model(HERD | {"period": 1, "flows": flows}))
    start = np.array(jax.jit(lambda: system.network.pack(equilibria.endemic_cycle(system, {}, 1 / 64)))())
    assert start.sum() == pytest.approx(200) and start.min() > 0.1
    end = evaluate.paths(system.model, {}, np.array([0.0, 1.0]), start=start[None]).end
    assert end[0] == pytest.approx(start, rel=1e-5)


@pytest.mark.parametrize("document", [pytest.param(HERD, marks=pytest.mark.slow), WORMS], ids=["counts", "means"])
def test_matrix_free_r0_under_rounds_is_that_of_the_monodromy_matrix(document, monkeypatch):
    model, points = wormfit.load_model(document), {"coverage": np.array([0.0, 0.5, 0.85])}
    rounds = [Round("dose", 0.25, 1.0)]
    dense = under_rounds.r0_controlled(model, points, rounds)
    monkeypatch.setattr(at_rest, "MOST_ALWAYS_DENSE", 0)
    assert under_rounds.r0_controlled(model, points, rounds) == pytest.approx(dense, rel=1e-7)
    if document is WORMS:  # and by products with the differentiated solve, as under a season
        monkeypatch.setattr(sparse, "MOST_DENSE", 0)
        monkeypatch.setattr(at_rest, "is_applicable", lambda *_: False)
        assert under_rounds.r0_controlled(model, points, rounds) == pytest.approx(dense, rel=1e-6)
