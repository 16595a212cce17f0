"""The sparse and matrix-free methods for large models, against dense ones and closed forms."""

import numpy as np
import pytest
from scipy import sparse as scipy_sparse

import wormfit
from wormfit.dynamics import evaluate, sparse
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.r0.requirements import NoR0
from wormfit.dynamics.sparse import spectrum
from wormfit.dynamics.sparse.jacobian import Jacobian
from wormfit.dynamics.steady import stability
from wormfit.dynamics.structure import conserved_totals
from wormfit.dynamics.system import system_of

PLACES = 10


def by_place(populations, flows, initial, **more):
    """Return the document of a model in which every population has the same places, with random contacts."""
    random = np.random.default_rng(3)
    parameters = {
        "contacts": {"by": ["place", "place"], "value": (random.random((PLACES, PLACES)) ** 4).tolist()},
        "risk": {"by": "place", "value": random.uniform(0.5, 1.5, PLACES).tolist()},
    }
    return {
        "time_unit": "year",
        "strata": {"place": {"levels": [f"p{number}" for number in range(PLACES)], "shares": [1 / PLACES] * PLACES}},
        "populations": {name: {**table, "strata": ["place"]} for name, table in populations.items()},
        "flows": flows,
        "parameters": parameters,
        "initial": initial,
        **more,
    }


VECTORS = by_place(  # closed hosts with a chain, and flies whose births match their deaths
    {
        "cattle": {"role": "host", "compartments": ["S", "E", "I"], "infected": ["E", "I"]},
        "flies": {"role": "vector", "compartments": ["U", "V"], "infected": ["V"]},
    },
    [
        {"from": "S", "to": "E", "rate": "risk * S * mix(contacts, V) / 100"},
        {"from": "E", "to": "I", "rate": "4 * E", "progress": True},
        {"from": "E", "to": "S", "rate": "E"},
        {"from": "I", "to": "S", "rate": "I"},
        {"from": "U", "to": "V", "rate": "5 * U * mix(contacts, I / (S + E + I))"},
        {"to": "U", "rate": "20 * (U + V)"},
        {"from": "U", "rate": "20 * U"},
        {"from": "V", "rate": "20 * V"},
    ],
    {"S": 99, "I": 1, "U": 1000},
    stages={"E": 3},
)
WORMS = by_place(  # with a breakpoint
    {"people": {"role": "host", "compartments": ["P", "M"], "infected": ["P", "M"], "means": True}},
    [
        {
            "to": "P",
            "rate": "3 * risk * mix(contacts, M * nb_crowding(M, 0.5, 0.93))",
            "infection": True,
            "mating": "nb_mating(sum(M) / 10, 0.5, 0.93)",
        },
        {"from": "P", "to": "M", "rate": "5 * P"},
        {"from": "P", "rate": "P"},
        {"from": "M", "rate": "M"},
    ],
    {"M": 10},
)


def analyse(document):
    model = wormfit.load_model(document)
    numbers = evaluate.reproduction_numbers(model, {}, (*NAMES, "by_host", "by_level", "by_type"))
    system = system_of(model)
    totals = conserved_totals(system, system.network).toarray()
    return numbers, totals, stability.disease_free(model, {}), stability.endemic(model, {}, numbers["R0"])


@pytest.mark.parametrize("document", [VECTORS, WORMS], ids=["vectors", "worms"])
def test_sparse_methods_give_the_dense_answers(document, monkeypatch):
    numbers, totals, *states = analyse(document | {"title": "dense"})
    monkeypatch.setattr(sparse, "MOST_DENSE", 0)
    monkeypatch.setattr(spectrum, "_MOST_FOR_LAPACK", 5)
    sparse_numbers, sparse_totals, *sparse_states = analyse(document | {"title": "sparse"})
    for name, expected in numbers.items():
        assert sparse_numbers[name] == pytest.approx(expected, rel=1e-8), name
    assert sparse_totals == pytest.approx(totals)
    assert bool(states[1].breakpoint) == (document is WORMS)
    for dense, matrix_free in zip(states, sparse_states, strict=True):
        assert dense.exists[0] and matrix_free.exists[0]
        assert matrix_free.growth == pytest.approx(dense.growth, rel=1e-6)
        for part in ("amounts", "breakpoint"):
            for name, expected in getattr(dense, part).items():
                assert getattr(matrix_free, part)[name] == pytest.approx(expected, rel=1e-6, abs=1e-9), name


@pytest.mark.parametrize("births", ["5", "0.1 * sum(S) * risk"])
def test_a_large_population_that_grows_for_ever_has_no_r0(births, monkeypatch):
    monkeypatch.setattr(sparse, "MOST_DENSE", 0)
    flows = [
        {"from": "S", "to": "I", "rate": "S * I"},
        {"from": "I", "rate": "I"},
        {"to": "S", "rate": f"({births}) * risk"},
    ]
    document = by_place({"cattle": {"role": "host", "compartments": ["S", "I"], "infected": ["I"]}}, flows, {"S": 9})
    with pytest.raises(NoR0, match="grows for ever"):
        evaluate.with_r0(wormfit.load_model(document), ())


@pytest.mark.parametrize("frequency", [0.003, 0.3, 30])
def test_a_growing_oscillation_is_found_behind_many_slower_modes(frequency):
    growth = 0.01 * frequency
    decaying = scipy_sparse.diags_array(
        [-np.geomspace(1e-4, 100, 400), np.geomspace(1e-4, 100, 399) / 2], offsets=[0, -1]
    )
    matrix = scipy_sparse.block_diag([decaying, np.array([[growth, frequency], [-frequency, growth]])], format="csr")
    modes = spectrum.rightmost_modes(Jacobian(matrix.dot, matrix), np.ones(402), np.ones(402, bool))
    assert modes.values[0] == pytest.approx(growth + 1j * frequency, rel=1e-6)
