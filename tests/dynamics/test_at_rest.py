"""R0_controlled by matrix exponentials, against a solve that is differentiated."""

import numpy as np
import pytest

import wormfit
from wormfit.dynamics.r0 import at_rest, under_rounds
from wormfit.dynamics.xla import engine
from wormfit.spec.events.rounds import Round

CURE = {"from": "I", "to": "S", "share": "cured"}
VACCINATE = {"from": "S", "to": "R", "share": "cured"}


def herd(move, infection="beta * S * I"):
    """Return an SEIRS model whose event `dose` makes this move."""
    return {
        "time_unit": "year",
        "period": 1 if "t)" in infection else None,
        "populations": {"cattle": {"role": "host", "compartments": ["S", "E", "I", "R"], "infected": ["E", "I"]}},
        "flows": [
            {"from": "S", "to": "E", "rate": infection},
            {"from": "E", "to": "I", "rate": "3 * E"},
            {"from": "I", "to": "R", "rate": "I"},
            {"from": "R", "to": "S", "rate": "R / 2"},
        ],
        "events": {"dose": {"moves": [move]}, "cull": {"moves": [{"from": "E", "to": "S", "share": 0.3}]}},
        "parameters": {"beta": 3, "cured": 0.6},
        "initial": {"S": 0.9, "I": 0.1},
    }


def load(document):
    return wormfit.load_model({key: value for key, value in document.items() if value is not None})


@pytest.mark.parametrize("rounds", [[Round("dose", 0.0, 1.0)], [Round("dose", 0.2, 0.5), Round("cull", 0.2, 0.75)]])
def test_the_shortcut_agrees_with_the_differentiated_solve(rounds, monkeypatch):
    model, points = load(herd(CURE)), {"beta": np.array([0.5, 3.0, 9.0]), "cured": np.array([0.0, 0.6, 0.99])}
    with engine():
        cycle = under_rounds.TreatedCycleField(model, points, rounds, 0.0)
        assert under_rounds._disease_free_states(cycle)[1]
        by_shortcut = under_rounds.r0_controlled(model, points, rounds)
        monkeypatch.setattr(at_rest, "is_applicable", lambda *_: False)
        assert by_shortcut == pytest.approx(under_rounds.r0_controlled(model, points, rounds), rel=1e-6)


@pytest.mark.parametrize(
    "document",
    [
        herd(VACCINATE),
        herd(CURE, "beta * S * I * (1 + sin(2 * pi * t) / 2)"),
        herd(CURE, "beta * S * I * (1 + I / (E + I + 1e-300))"),
    ],
    ids=["vaccination", "season", "make-up"],
)
def test_the_shortcut_is_not_used_where_rates_change(document):
    with engine():
        cycle = under_rounds.TreatedCycleField(load(document), {}, [Round("dose", 0.0, 1.0)], 0.0)
        assert not at_rest.is_applicable(cycle, np.array([[1.0, 0.0, 0.0, 0.0]]))


@pytest.mark.parametrize(("varied", "searched"), [("k", [3]), ("efficacy", [3, 8])])
def test_a_large_models_draws_share_one_search_only_if_rounds_remove_the_same_share(monkeypatch, varied, searched):
    model, rounds = wormfit.load_model("roundworm"), [Round("treatment", 0.0, every=1.0)]
    points = {"beta": np.linspace(2.0, 9.0, 8), varied: np.linspace(0.4, 0.9, 8)}
    counts, search = [], under_rounds._search_each_point

    def counting(model, points, *others):
        counts.append(len(points["beta"]))
        return search(model, points, *others)

    monkeypatch.setattr(under_rounds, "_search_each_point", counting)
    with engine():
        together = under_rounds.r0_controlled(model, points, rounds)
        assert counts == searched
        alone = under_rounds.r0_controlled(model, {name: values[[5]] for name, values in points.items()}, rounds)
    assert together[5] == pytest.approx(alone[0], rel=1e-6)
