"""Inputs over time, tables of samples, and an SBML event that lasts for a window of time."""

import tomllib

import numpy as np
import pytest

import wormfit
from examples import case


@pytest.mark.filterwarnings("error")
def test_a_gap_in_an_input_is_asked_about():
    with pytest.raises(wormfit.InputError, match=r'360 days between 2020-09-01(?s:.*)assume = \{ gaps = "bridge" \}'):
        wormfit.load_model(case("tables/weather-gap.toml"))


@pytest.mark.filterwarnings("error")
def test_a_gap_is_bridged_once_the_user_agrees():
    document = tomllib.loads(case("tables/weather-gap.toml").read_text())
    (entry,) = document["inputs"].values()
    entry |= {"file": case("tables/weather-gap.csv"), "assume": {"gaps": "bridge"}}
    model = wormfit.load_model(document)
    (series,) = model.inputs.values()
    assert len(series.values) == len(case("tables/weather-gap.csv").read_text().split()) - 1
    assert wormfit.load_model(model.document).document == model.document  # as a run stores it, it asks nothing


def numbered_samples():
    draws = np.random.default_rng(0).random((30, 3))
    return "\n".join(f"{number},{a},{b},{y}" for number, (a, b, y) in enumerate(draws))


def test_the_numbers_of_samples_need_no_heading(cli, write):
    outcome = cli("prcc", write("s.csv", ",a,b,y\n" + numbered_samples()), "--output", "y")
    assert outcome.status == 0 and "heading" not in outcome.out + outcome.err


def test_samples_with_no_heading_are_asked_about(cli, write):
    outcome = cli("prcc", write("s.csv", ",a,,y\n" + numbered_samples()), "--output", "y")
    assert outcome.status == 2 and "column 3" in outcome.err and "--vary a" in outcome.err
    assert cli("prcc", "s.csv", "--output", "y", "--vary", "a").status == 0


def test_an_sbml_event_applies_only_within_its_window_of_time(tmp_path):
    pytest.importorskip("libsbml")
    with pytest.warns(wormfit.WormfitWarning, match="no unit of time"):
        path = wormfit.import_sbml(case("inputs/sbml-timed-event/m.xml"), tmp_path / "m.toml")
    assert wormfit.simulate(path, 10)["X"].iloc[-1] == pytest.approx(10 * np.exp(-0.1 * 3 - 0.5 * 7), rel=1e-5)
