"""Areas that are single sites or lists of villages, and the areas of a run, against `districts.py`."""

import numpy as np
import pandas as pd
import pytest

import districts
import wormfit
from districts import CORNERS, after_rounds
from wormfit import InputError

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
AS_OF = 2020 + 183 / 366


@pytest.fixture
def study(write):
    return {"model": write("m.toml", districts.MODEL), "areas": write("d.geojson", districts.BOUNDARIES)}


def test_a_district_that_is_one_site_keeps_its_history_and_its_spread(study, tmp_path):
    """Every district but Far is one site. The row of =Lakes is faulty, so it has no fit, though it has rounds."""
    survey = pd.DataFrame({"site": list(CORNERS)[:5], "year": 2011, "examined": 80, "positive": [20, 99, 30, 45, 12]})
    study |= {"surveys": [survey.replace("NA", "Far")], "history": districts.history(), "pooling": "partial"}
    wormfit.batch(study, out=tmp_path / "out", workers=0)
    areas = wormfit.map_areas(tmp_path / "out", samples=256).set_index("area")
    (new,) = wormfit.predict(tmp_path / "out", pd.DataFrame({"site": ["new"]})).to_dict("records")
    assert list(areas["sites"]) == [0, 0, 1, 1, 1, 1]
    rounds = [year + 0.497 for year in districts.TREATED["=Lakes"]]
    for end in ("median", "high"):
        assert areas.loc["NA", f"prevalence_{end}"] == pytest.approx(1 - 1 / new[f"R0_{end}"], abs=0.1)
    assert areas.loc["=Lakes", "prevalence_median"] == pytest.approx(
        after_rounds(new["R0_median"], rounds, AS_OF), rel=0.3
    )
    assert areas.loc["Côte", "share_from_own_surveys"] > 0.7


def test_a_run_weighs_its_listed_villages_by_their_sizes(study, tmp_path):
    survey = pd.DataFrame(
        {"site": list("abcd"), "district": list("xxyy"), "examined": 100, "positive": [10, 50, 30, 35]}
    )
    points = pd.DataFrame({"site": list("abcde"), "district": list("xxyyy"), "size": [900, 100, 1, 1, 98]})
    study |= {"surveys": [survey], "areas": {"column": "district", "points": points}, "effects": {"R0": "(1 | site)"}}
    study |= {"sampler": {"draws": 600, "tune": 400, "chains": 2}, "scenarios": {"yearly": {"rounds": [{"every": 1}]}}}
    run = wormfit.run(study, out=tmp_path / "out")
    areas = pd.read_csv(tmp_path / "out" / "areas.csv", index_col="area")
    prevalence = 1 - 1 / run.results.draws["R0"]
    expected = np.quantile(prevalence[:, :2] @ [0.9, 0.1], [0.025, 0.5, 0.975])
    assert list(areas.loc["x", ["prevalence_low", "prevalence_median", "prevalence_high"]]) == pytest.approx(
        expected, abs=0.01
    )
    assert areas.loc["y", "prevalence_high"] - areas.loc["y", "prevalence_low"] > 0.4  # most of it is unsurveyed
    assert {area["site"]: area["hosts"] for area in run.summary["plan"]} == {"x": 1000, "y": 100}
    assert "From its own surveys" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_villages_with_other_rounds_stop_a_run_before_it_samples(study):
    history = {"file": pd.DataFrame({"site": ["v1"], "year": [2018]}), "assume": {"no-rounds": "untreated"}}
    with pytest.raises(InputError, match="'v1' and 'v2' did not have the same rounds"):
        wormfit.run(study | {"surveys": [districts.survey()], "history": history})
