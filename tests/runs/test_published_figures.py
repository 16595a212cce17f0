"""A study's [[published]] figures: their checks and their arithmetic. `test_studies.py` has those of fitted runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from wormfit.interventions.site.building import site_of_model
from wormfit.runs import inputs
from wormfit.runs.results.published import PublishedFigureQuery, predicted_positives
from wormfit.spec.expressions import algebra
from wormfit.spec.rules.published import PublishedTable, published_measure
from wormfit.store.batches.digests import digests_of_fits

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")

COUNTS = {"positive": 3, "examined": 10, "source": "A test"}
SIS = {
    "format": 1,
    "time_unit": "year",
    "populations": {"cattle": {"role": "host", "compartments": ["S", "I"], "infected": ["I"]}},
    "flows": [{"from": "S", "to": "I", "rate": "beta * S * I"}, {"from": "I", "to": "S", "rate": "I"}],
    "parameters": {"beta": 2},
    "initial": {"S": 0.9, "I": 0.1},
    "measures": {"healthy": {"share": "S"}, "sick": {"amount": "I"}},
}


def test_a_uniform_share_predicts_a_uniform_count():
    # Each count from 0 to 98 then has probability 1/99.
    assert predicted_positives((np.arange(4000) + 0.5) / 4000, 98) == (2, 96)
    assert predicted_positives(np.zeros(1), 98) == (0, 0)
    assert predicted_positives(np.ones(1), 98) == (98, 98)


def test_a_trajectory_is_compared_at_as_of():
    site = replace(site_of_model(wormfit.load_model(SIS)), as_of=2.0, now=2.0)
    healthy = 1 - 0.5 / (1 + 4 * np.exp(-2.0))  # infection grows logistically from 0.1 towards 0.5
    low, high = map(int, stats.binom.interval(0.95, 200, healthy))
    for positive, agrees in {low - 1: False, low: True, high: True, high + 1: False}.items():
        figure = PublishedTable(measure="healthy", positive=positive, examined=200, source="A test")
        (comparison,) = PublishedFigureQuery(figure).answer_at(site).results
        assert comparison.share.median == pytest.approx(healthy, rel=1e-5)
        assert comparison.agrees is agrees


@pytest.mark.parametrize(("among", "expected"), [(None, 40 / 400), ({"breed": "beef"}, 30 / 100)])
def test_compartments_are_counted_in_the_levels_named(among, expected):
    model = wormfit.load_model(
        SIS
        | {
            "strata": {"breed": {"levels": ["beef", "dairy"]}},
            "populations": {"cattle": SIS["populations"]["cattle"] | {"strata": ["breed"]}},
            "measures": {},
        }
    )
    measure = published_measure(PublishedTable(compartments=["S"], among=among, **COUNTS), model)
    state = {"S[beef]": 30.0, "I[beef]": 70.0, "S[dairy]": 10.0, "I[dairy]": 290.0}
    assert algebra.evaluate(measure.node, state) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "entry", "words"),
    [
        (SIS, {"population": "catle"}, "Did you mean 'cattle'"),
        (SIS, {"positive": 11}, "more than the 10 examined"),
        (SIS, {"positive": 0, "examined": 0}, "examined: got 0"),
        (SIS, {"sauce": "A test"}, "Did you mean 'source'"),
        (SIS, {"measure": "health"}, "Did you mean 'healthy'"),
        (SIS, {"measure": "sick"}, "needs a share"),
        (SIS, {"measure": "healthy", "compartments": ["S"]}, "both `measure` and `compartments`"),
        (SIS, {"among": {"age": "5-14"}}, "no levels of age"),
        ("thelaziasis", {"population": "flies", "compartments": ["I_c"]}, "unknown compartment 'I_c'"),
        ("thelaziasis-dogs-foxes", {}, "does not say what was examined"),
    ],
)
def test_a_faulty_figure_is_refused_when_the_study_is_read(model, entry, words):
    study = {"model": model, "surveys": ["surrey"], "published": [COUNTS | entry]}
    with pytest.raises(wormfit.InputError, match=rf"(?s)published\[1\].*{words}"):
        inputs.of_study(study, {})


def test_a_run_with_a_faulty_figure_exits_2(cli, write):
    entry = "{ population = 'fly', positive = 1, examined = 2, source = 'A test' }"
    study = write("study.toml", f"model = 'thelaziasis'\nsurveys = ['surrey']\npublished = [{entry}]\n")
    outcome = cli("run", study, "--out", "run")
    assert outcome.status == 2 and "Choose from: flies, cattle" in outcome.err


def test_a_published_figure_does_not_change_a_batchs_fits():
    study = {"model": "thelaziasis", "surveys": [pd.DataFrame({"examined": [50], "positive": [9]})]}
    plain, compared, pooled = (
        digests_of_fits(inputs.of_study(study | keys, {}), True)
        for keys in ({}, {"published": [COUNTS]}, {"pooling": "partial"})
    )
    assert plain == compared != pooled
