"""A batch of villages with a spatial effect, and every question about its districts, against `districts.py`."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import districts
import wormfit
from districts import CORNERS, TREATED, after_rounds
from wormfit.store.batches import joined, journal

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
AS_OF = 2020 + 183 / 366  # the end of the day of the last round
SIZES = dict(zip(CORNERS, range(1000, 7000, 1000), strict=True))
STUDY = """
model = "m.toml"
surveys = ["survey.csv"]
history = "history.csv"
site_values = "sizes.csv"
areas = "districts.geojson"
outlook = { until = 2026, goal = 0.1 }
scenarios.yearly.rounds = [{ every = 1 }]
"""


def write_study(folder, survey):
    for name, text in {
        "study.toml": STUDY,
        "m.toml": districts.MODEL,
        "districts.geojson": districts.BOUNDARIES,
    }.items():
        (folder / name).write_text(text)
    survey.to_csv(folder / "survey.csv", index=False)
    districts.history().to_csv(folder / "history.csv", index=False)
    pd.DataFrame(SIZES.items(), columns=["district", "size"]).to_csv(folder / "sizes.csv", index=False)
    return folder / "study.toml"


def fit_batch(study, out):
    with warnings.catch_warnings(action="ignore"):
        return wormfit.batch(study, out=out, workers=0)


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    """The batch's folder, and the table that it returned."""
    folder = tmp_path_factory.mktemp("districts")
    return folder / "out", fit_batch(write_study(folder, districts.survey()), folder / "out")


@pytest.fixture(scope="module")
def village_r0(batch):
    """R0 in many villages of each district, by draw."""
    places = districts.survey().set_index("site").loc[list(joined.read_record(batch[0])["sites"])]
    draws, random = joined.read_draws(batch[0]), np.random.default_rng(1)
    return {
        name: districts.r0_over(name, draws, places[["latitude", "longitude"]].to_numpy(), random) for name in CORNERS
    }


def past_rounds(name):
    return [year + 0.497 for year in TREATED.get(name, ())]


def test_each_district_is_carried_through_its_own_history(batch, village_r0):
    rows = {row["area"]: row for row in batch[1].attrs["areas"]}
    assert list(rows) == list(CORNERS) and batch[1]["converged"].all()
    for name, row in rows.items():
        means = after_rounds(village_r0[name], past_rounds(name), AS_OF).mean(axis=1)
        ends = [np.mean(means < row[f"prevalence_{end}"]) for end in ("low", "median", "high")]
        assert ends == pytest.approx([0.025, 0.5, 0.975], abs=0.09), name
        assert abs(ends[0] - 0.025) < 0.03 and abs(ends[2] - 0.975) < 0.03, name
        assert row["probability_below_goal"] == pytest.approx(np.mean(means <= 0.1), abs=0.09), name
        assert (row["sites"], row["as_of"]) == (0 if name == "Far" else 4, "2020-07-01")
    assert rows["Far"]["share_from_own_surveys"] == 0 < 0.5 < rows["NA"]["share_from_own_surveys"] < 1


def test_the_plan_is_for_districts_with_their_own_sizes(batch, village_r0):
    assert [area["site"] for area in batch[1].attrs["plan"]] == list(CORNERS)
    rows = wormfit.scenarios(batch[0]).set_index(["scenario", "site"]).loc["yearly"]
    for name, row in rows.iterrows():
        rounds = [*past_rounds(name), *np.arange(2021.497 if name in TREATED else AS_OF, 2027)]
        means = after_rounds(village_r0[name], rounds, 2027).mean(axis=1)
        before_last = after_rounds(village_r0[name], rounds[:-1], rounds[-1]).mean(axis=1)
        at_goal = np.maximum(means, before_last) <= 0.1
        assert row["probability_target"] == pytest.approx(at_goal.mean(), abs=0.09), name
        assert row["cost_mean"] == pytest.approx(2 * 0.7 * SIZES[name] * row["rounds_mean"])
    allocation = wormfit.allocate(batch[0], 1e9)
    assert [area["site"] for area in allocation["plan"]] == list(CORNERS)


def test_further_rounds_are_counted_for_a_districts_mean(batch, village_r0):
    (row,) = wormfit.rounds(batch[0], 1, 0.1, site="Côte").to_dict("records")
    for count in (2, 4, 8):
        means = after_rounds(village_r0["Côte"], list(range(count)), count).mean(axis=1)
        assert row["probability"][count] == pytest.approx(np.mean(means <= 0.1), abs=0.1)
        assert np.mean(means < row["level"]["median"][count]) == pytest.approx(0.5, abs=0.1)
    assert list(wormfit.rounds(batch[0], 1, 0.1, site="v1")["site"]) == ["v1"]


def test_a_stopping_survey_samples_villages_of_the_district(batch, village_r0):
    """One survey of one village, after one round, passes as often as a random village's count is low enough."""
    stop = {"examined": 200, "positive": 14, "clusters": 1}
    scenario = {"rounds": [{"every": 1, "count": 2}], "stop": stop}
    rows = wormfit.scenarios(batch[0], {"survey": scenario}, site="007").set_index("scenario")
    expected = stats.binom.cdf(14, 200, after_rounds(village_r0["007"], [0], 1)).mean()
    assert rows.loc["survey", "probability_stopped"] == pytest.approx(expected, abs=0.06)


def test_next_survey_ranks_the_districts(batch):
    rows = wormfit.next_survey(batch[0], 200, clusters=8, dates=["2020-07-01"])
    assert set(rows["site"]) == set(CORNERS) and list(rows["rank"]) == [1, 2, 3, 4, 5, 6]
    assert rows["probability_changed"].is_monotonic_decreasing
    narrowing = rows.set_index("site")["narrowing"]
    assert narrowing["Far"] > narrowing["=Lakes"]  # both are treated, and only the second has been surveyed


def test_a_new_village_has_its_districts_history(batch, village_r0):
    table = pd.DataFrame({"site": ["new"], "latitude": [6.78125], "longitude": [11.28125]})  # a point of the grid
    (row,) = wormfit.predict(batch[0], table).to_dict("records")
    r0 = village_r0["Far"][:, 36::64]
    assert np.mean(r0 < row["R0_median"]) == pytest.approx(0.5, abs=0.06)
    assert row["prevalence_median"] == pytest.approx(
        after_rounds(row["R0_median"], past_rounds("Far"), AS_OF), rel=0.03
    )
    assert row["settled_prevalence_median"] == pytest.approx(1 - 1 / row["R0_median"], rel=1e-3)


def test_the_map_is_written_as_geojson_and_names_stay_text(batch, cli, tmp_path):
    outcome = cli("map", batch[0], "--out", "map.geojson", "--plot", "map.svg", "--show", "scenario", "--json")
    assert outcome.status == 0, outcome.err
    features = json.loads((tmp_path / "map.geojson").read_text(encoding="utf-8"))["features"]
    assert [feature["properties"] for feature in features] == outcome.json
    assert [row | {"best": None} for row in outcome.json] == [row | {"best": None} for row in batch[1].attrs["areas"]]
    assert shapely.geometry.shape(features[3]["geometry"]).equals(shapely.box(10, 6.5, 10.5, 7))
    assert "\n'=Lakes," in (batch[0] / "areas.csv").read_text(encoding="utf-8")
    assert "<b>Hills" not in (batch[0] / "report.html").read_text(encoding="utf-8")
    assert {"map-prevalence", "map-goal", "map-plan"} < {path.stem for path in (batch[0] / "figures").iterdir()}
    assert cli("map", batch[0], "--out", "map.geojson").status == 2


def test_a_map_may_have_other_areas_than_the_study(batch, write, village_r0):
    west = write("west.geojson", districts.geojson({"Part": districts.box(*CORNERS["007"])}))
    (row,) = wormfit.map_areas(batch[0], west, 0.2).to_dict("records")
    assert (row["area"], row["sites"]) == ("Part", 4)
    assert np.mean((1 - 1 / village_r0["007"]).mean(axis=1) < row["prevalence_median"]) == pytest.approx(0.5, abs=0.1)


def test_new_data_refit_only_the_sites_that_they_touch(batch, tmp_path):
    out, survey = shutil.copytree(batch[0], tmp_path / "out"), districts.survey()
    before = journal.read_entries(out)
    later = survey[12:13].assign(year=2021, positive=60)
    table = fit_batch(write_study(tmp_path, pd.concat([survey[1:], later])), out)
    after = journal.read_entries(out)
    assert {site for site in before if before[site] != after.get(site)} == {"v1", "v13"}
    changes = pd.DataFrame(table.attrs["changes"]).set_index(["kind", "name"])
    assert list(changes.index[changes["refitted"]]) == [("site", "v13")]
    assert changes.loc[("site", "v1"), "why"] == "the site is no longer in the surveys"
    district = changes.loc[("area", "007")]
    assert district["why"].startswith("new data at v13") and "as_of moved" in district["why"]
    assert district["prevalence_median_after"] > district["prevalence_median_before"]
    assert (out / "earlier/1/areas.csv").read_bytes() == (batch[0] / "areas.csv").read_bytes()
    assert wormfit.map_areas(out / "earlier/1").to_dict("records") == batch[1].attrs["areas"]
