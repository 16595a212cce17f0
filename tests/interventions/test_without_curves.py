"""A batch follows only the measures that its tables need, and finds the costly others at the horizon."""

import pytest

import wormfit
from examples import SIS
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.site.building import site_of_model
from wormfit.interventions.site.outlook import Outlook


def test_a_batch_has_the_estimates_that_come_with_the_curves(write):
    measure = '\n[measures.paired]\nshare = "nb_pairing(I / 100, 1)"\n'
    model = wormfit.load_model(write("m.toml", SIS + measure))
    query, site = ScenariosQuery({}, Outlook(until=10.0, goal=0.01), seed=1), site_of_model(model)
    full, brief = (asked.answer_at(site).results[0].outcome for asked in (query, query.for_batch()))
    assert 0 < brief.estimates["paired_median"] < 1
    assert brief.estimates == pytest.approx(full.estimates, rel=1e-7, nan_ok=True)
    assert "paired" in full.curves and brief.curves is None
