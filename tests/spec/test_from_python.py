"""Models and studies that are given as Python dicts, and populations with the role "other"."""

import weakref

import numpy as np
import pandas as pd
import pytest

import wormfit
from wormfit import types
from wormfit.dynamics.system import system_of
from wormfit.spec import schema

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
CONTACTS = np.array([[3.0, 1.0], [0.5, 2.0]])
LABELLED = pd.DataFrame(CONTACTS, index=["marsh", "hill"], columns=["marsh", "hill"])
SIS = {
    "time_unit": "year",
    "populations": {"cattle": {"role": "host", "compartments": ("S", "I"), "infected": ["I"]}},
    "flows": [{"from": "S", "to": "I", "rate": "beta * S * I / 100"}, {"from": "I", "to": "S", "rate": "I"}],
    "parameters": {"beta": np.float32(2), "coverage": 0.5},
    "initial": {"S": np.int64(90), "I": 10},
    "events": {"dose": {"moves": [{"from": "I", "to": "S", "share": "coverage"}]}},
    "fit": {"scale": "beta"},
}


def herds(contacts, risk):
    """Return the SIS model in two herds, with these values of its contact matrix and its risk by herd."""
    return SIS | {
        "strata": {"herd": {"levels": np.array(["marsh", "hill"])}},
        "populations": {"cattle": SIS["populations"]["cattle"] | {"strata": ["herd"]}},
        "flows": [{"from": "S", "to": "I", "rate": "beta * risk * S * mix(C, I) / 100"}, SIS["flows"][1]],
        "parameters": SIS["parameters"]
        | {"C": {"by": ["herd"] * 2, "value": contacts}, "risk": {"by": "herd", "value": risk}},
    }


@pytest.mark.parametrize(
    ("contacts", "risk"),
    [
        (CONTACTS, np.array([1, 2])),
        (pd.DataFrame(CONTACTS), pd.Series([1, 2])),
        (LABELLED.iloc[::-1, ::-1], pd.Series({"hill": 2, "marsh": 1})),
        (LABELLED.stack(), pd.DataFrame({"herd": ["hill", "marsh"], "risk": [2, 1]})),
    ],
)
def test_arrays_and_frames_give_values_by_level(contacts, risk):
    values = wormfit.load_model(herds(contacts, risk)).values
    assert [values[x] for x in ("C[marsh,hill]", "C[hill,marsh]", "risk[hill]", "risk[marsh]")] == [1, 0.5, 2, 1]


@pytest.mark.parametrize(
    "rain",
    [
        pd.Series([1.0, 3.0], pd.to_datetime(["2020-01-01", "2021-01-01"])),
        pd.Series([1.0, 3.0], [0.0, 1.0]),
        pd.DataFrame({"time": [0, 1], "rain": [1, 3]}),
        {"times": np.arange(2), "values": np.array([1, 3])},
        {"dates": np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"), "values": (1, 3)},
    ],
)
def test_arrays_and_frames_give_an_input(rain):
    assert wormfit.load_model(SIS | {"inputs": {"rain": rain}}).inputs["rain"].at(0.5) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"flow": []}, "flows"),
        ({"format": 2}, "format 1"),
        ({"parameters": {"beta": np.nan}}, "finite"),
        ({"parameters": {"beta": {1, 2}}}, "parameters.beta"),
        (herds(np.ones((3, 2)), 1), "2 of herd by 2 of herd"),
        (herds(LABELLED.mask(LABELLED == 1), 1), "blank"),
        ({"populations": {"cattle": SIS["populations"]["cattle"] | {"role": "other"}}}, "do not count individuals"),
    ],
)
def test_a_dict_has_the_checks_of_a_file(change, words):
    with pytest.raises(wormfit.InputError, match=words):
        wormfit.r0(SIS | change)


def test_the_types_name_every_key():
    assert types.ModelDict.__annotations__.keys() == {*schema.ModelFile.model_fields, "extends"}
    assert types.StudyDict.__annotations__.keys() == schema.StudyFile.model_fields.keys()


@pytest.mark.slow
def test_a_study_of_frames_repeats_from_its_folder(tmp_path):
    study = {
        "model": SIS | {"flows": [SIS["flows"][0], {"from": "I", "to": "S", "rate": "cure * I"}]},
        "parameters": {"cure": 1},
        "surveys": [
            pd.DataFrame({"site": list("aab"), "year": [2015, 2018, 2015], "examined": 80, "positive": [40, 25, 20]})
        ],
        "history": pd.DataFrame({"site": ["a"], "year": [2017], "coverage": [0.6]}),
        "site_values": {"file": pd.DataFrame({"farm": ["a", "b"], "cure": [1, 2]}), "columns": {"site": "farm"}},
    }
    study["model"]["parameters"] = SIS["parameters"] | study.pop("parameters")
    first = wormfit.run(study, out=tmp_path / "run", prior_only=True)
    assert wormfit.run(tmp_path / "run").fitted.equals(first.fitted)
    assert "cure" in study["model"]["parameters"]
    assert {"history.csv", "site-values.csv", "model.toml"} <= {x.name for x in (tmp_path / "run" / "inputs").iterdir()}


WITH_A_BALANCE = SIS | {
    "populations": SIS["populations"] | {"books": {"role": "other", "compartments": ["B"]}},
    "flows": [*SIS["flows"], {"to": "B", "rate": "1 - I / 10"}, {"from": "B", "rate": "2 * B"}],
    "initial": SIS["initial"] | {"B": -0.25},
}


def test_what_is_not_individuals_may_be_negative_in_a_trajectory():
    assert wormfit.simulate(WITH_A_BALANCE, 30)["B"].iloc[[0, -1]].tolist() == pytest.approx([-0.25, -2])


def test_what_is_not_individuals_may_be_negative_at_equilibrium():
    equilibria = wormfit.equilibrium(WITH_A_BALANCE)
    assert equilibria["R0"] == pytest.approx(2)
    assert equilibria["endemic"]["state"] == pytest.approx({"S": 50, "I": 50, "B": -2})


@pytest.mark.slow
def test_what_is_not_individuals_changes_smoothly_in_a_stochastic_run():
    runs = wormfit.simulate_stochastic(WITH_A_BALANCE, 1, runs=2000, every=1, set={"beta": 0})
    last, exact = runs[runs["t"] == 1], wormfit.simulate(WITH_A_BALANCE, 1, set={"beta": 0}).iloc[-1]
    assert runs["B"][0] == -0.25
    assert last["B"].nunique() > 1000
    assert last["I"].dtype == np.int64
    assert last["B"].mean() == pytest.approx(exact["B"], abs=0.005)
    assert last["I"].mean() == pytest.approx(exact["I"], 0.03)


def test_a_loop_over_models_frees_what_the_early_ones_compiled():
    def system(beta):
        return system_of(wormfit.load_model(SIS | {"parameters": {"beta": beta, "coverage": 0.5}}))

    first = system(1.25)  # held here, as the caches of JAX hold it
    code = weakref.ref(first.compiled("code", lambda: np.zeros(1)))
    assert code() is not None
    for beta in range(2, 50):
        system(beta)
    assert code() is None
