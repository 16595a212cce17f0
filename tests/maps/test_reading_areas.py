"""Boundary files, coordinates, and the area of each site, up to the point at which a fit would begin."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapefile
import shapely

import districts
from districts import BOUNDARIES, CORNERS, box, geojson
from wormfit import InputError
from wormfit.assembly.areas import read_boundary_file
from wormfit.geography import polygons
from wormfit.runs import inputs
from wormfit.spec import formulas, limits
from wormfit.store import stored_inputs
from wormfit.surveys.others import elsewhere

FIELD = {"R0": "gp(latitude, longitude) + (1 | site)"}


def read(path, name=None):
    return read_boundary_file(path, name, "NAME", None)


@pytest.fixture
def study(write):
    """A function that reads a study of the six districts, with another survey or further keys."""

    def read_study(survey=None, by_site=False, **keys):
        survey = districts.survey() if survey is None else survey
        document = {"model": write("m.toml", districts.MODEL), "surveys": [survey]}
        return inputs.of_study(document | {"areas": write("d.geojson", BOUNDARIES)} | keys, {}, by_site=by_site)

    return read_study


def with_cells(frame, row, **cells):
    frame = frame.astype(object)
    frame.loc[row, list(cells)] = list(cells.values())
    return frame


def shapefile_parts(encoding="utf-8"):
    """Return the six districts in a UTM projection, by the suffix of each file."""
    streams = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    to_utm = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32632", always_xy=True)
    with shapefile.Writer(**streams, encoding=encoding) as writer:
        writer.field("name", "C")
        for name, corner in CORNERS.items():
            writer.poly([[to_utm.transform(*point) for point in reversed(box(*corner)["coordinates"][0])]])
            writer.record(name)
    projection = pyproj.CRS("EPSG:32632").to_wkt("WKT1_ESRI").encode()
    return {suffix: stream.getvalue() for suffix, stream in streams.items()} | {"prj": projection}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in files.items():
            archive.writestr(name, part)
    return content.getvalue()


def test_every_format_gives_the_same_areas(write):
    expected = read(write("d.geojson", BOUNDARIES)).shapes
    assert list(expected) == list(CORNERS)
    parts = shapefile_parts("cp1252") | {"cpg": b"1252"}
    loose, *_ = (write(f"d.{suffix}", part) for suffix, part in parts.items())
    in_folder = {f"a/D.{suffix.upper()}": part for suffix, part in parts.items()} | {"__MACOSX/a/._D.shp": b"x"}
    to_metres = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:3857", always_xy=True).transform
    in_metres = {
        name: shapely.transform(x, to_metres, interleaved=False).__geo_interface__ for name, x in expected.items()
    }
    projected = geojson(in_metres, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}})
    others = [
        write("d.zip", zipped(in_folder)),
        write("m.json", projected),
        write("bom.geojson", "\ufeff" + BOUNDARIES),
    ]
    for path in (loose, *others):
        shapes = read(path).shapes
        assert list(shapes) == list(expected)
        assert max(shapes[name].hausdorff_distance(expected[name]) for name in shapes) < 1e-7


BOW_TIE = {"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.geojson", geojson({"a": box(1, 1), "b": BOW_TIE}), r"feature 2 \('b'\).*self-intersection at x = 0.5"),
        ("d.geojson", geojson({"a": {"type": "Polygon", "coordinates": [[[0, 0], [1, 1]]]}}), "broken"),
        ("d.geojson", geojson({"a": {"type": "Polygon", "coordinates": [[[0, 0], [1, "x"], [2, 0]]]}}), "broken"),
        ("d.geojson", geojson({"a": {"type": "Point", "coordinates": [1, 1]}}), "expected a polygon"),
        ("d.geojson", geojson({"a": None}), "no polygon"),
        ("d.geojson", geojson([("Bong", box(1, 1)), ("BONG", box(2, 2))]), "features 1 and 2.*both are named"),
        ("d.geojson", geojson([(None, box(1, 1))]), "is blank"),
        ("d.geojson", geojson({"a": box(7e5, 5e5, 1e4)}), "states no projection"),
        ("d.geojson", geojson({"a": box(1, 1)}, crs={"properties": {"name": "mine"}}), "not one that is known"),
        ("d.geojson", geojson({}), "0 areas"),
        ("d.geojson", BOUNDARIES[:200], "not JSON"),
        ("d.geojson", "[1]", "not a collection"),
        ("d.kml", "<kml/>", "ends in .geojson"),
        ("d.zip", b"PK nonsense", "cannot be opened"),
        ("d.zip", zipped({"a.shp": b"", "b.shp": b""}), "several shapefiles"),
        ("d.zip", zipped({"a.shp": b"x"}), r"\.dbf file"),
        ("d.zip", zipped({"a.shp": b"x" * 200, "a.dbf": b"x"}), "cannot be read"),
        ("d.zip", zipped({f"a.{key}": part for key, part in shapefile_parts("cp1252").items()}), r"\.cpg"),
    ],
    ids=range(18),
)
def test_a_faulty_boundary_file_is_refused(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read(write(name, content))


def test_the_limits_hold(write, monkeypatch):
    for limit, message in (("AREA_VERTICES", "30 vertices"), ("AREAS", "6 areas")):
        monkeypatch.setattr(limits, limit, 5)
        with pytest.raises(InputError, match=message):
            read(write("d.geojson", BOUNDARIES))


def test_one_of_several_properties_must_be_chosen(write):
    document = json.loads(geojson({"a": box(1, 1)}))
    document["features"][0]["properties"]["code"] = 12.0
    path = write("d.geojson", json.dumps(document))
    with pytest.raises(InputError, match=r"(?s)'name' \(such as 'a'\).*Choose one with NAME"):
        read(path)
    assert list(read(path, "CODE").shapes) == ["12"]


def test_points_are_even_over_an_area_with_a_hole_and_an_island():
    shape = shapely.MultiPolygon(
        [shapely.box(0, 0, 2, 2).difference(shapely.box(0.5, 0.5, 1.5, 1.5)), shapely.box(50, 0, 51, 1)]
    )
    north, east = polygons.even_points(shape, 96).T
    assert shapely.contains_xy(shape, east, north).all() and len(north) == 96 and (east > 10).sum() == 24
    assert np.array([north[east < 10].mean(), east[east < 10].mean()]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [("gp(longitude, latitude)", "swapped"), ("gp(x)", "two coordinates"), ("gp(lat, lon):a", "part of another")],
)
def test_a_faulty_spatial_term_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        formulas.parse(text, "here")


def test_sites_get_their_areas_and_a_default_formula(study):
    survey = districts.survey().rename(columns={"latitude": "Lat", "longitude": "Long"})
    again = survey[:1].assign(year=2016, Lat=survey["Lat"][0] + 0.001)  # a later visit, with another reading
    read_in = study(pd.concat([survey, again]))
    assert {name: len(sites) for name, sites in read_in.study.areas.sites.items()} == dict.fromkeys(CORNERS, 4) | {
        "Far": 0
    }
    assert read_in.study.formulas["R0"].text == FIELD["R0"]
    assert len(read_in.problem().design.sites) == 20


def test_a_site_just_outside_joins_the_nearest_area(study):
    read_in = study(with_cells(districts.survey(), 0, latitude=5.985, longitude=10.2))
    assert read_in.study.areas.area_of_site["v1"] == "NA"
    assert any("v1 joins NA (1.7 km)" in sentence for sentence in read_in.reading)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"latitude": 5.97, "longitude": 10.2}, "outside every area of d.geojson: 3.3"),
        ({"latitude": 10.2, "longitude": 6.2}, "Swap the latitude and longitude"),
        ({"latitude": None}, "latitude ''"),
        ({"latitude": None, "longitude": None}, "has no coordinates"),
        ({"latitude": 0, "longitude": 0}, "decimal degrees"),
        ({"latitude": 120, "longitude": 6}, "from -90 to 90"),
    ],
)
def test_faulty_coordinates_stop_a_run_and_flag_one_site_of_a_batch(study, cells, message):
    survey = with_cells(districts.survey(), 2, **cells)
    with pytest.raises(InputError, match=message) as refusal:
        study(survey)
    assert len(refusal.value.faults) == 1 and "v3" in str(refusal.value)
    read_in = study(survey, by_site=True)
    assert list(read_in.surveys[0].spoilt) == ["v3"] and len(read_in.study.site_values) == 19


def test_swapped_columns_stop_a_batch_too(study):
    swapped = districts.survey().rename(columns={"latitude": "longitude", "longitude": "latitude"})
    with pytest.raises(InputError, match="With the two swapped it would be in 'NA'"):
        study(swapped, by_site=True)


def test_one_swapped_site_is_found_without_boundaries(study):
    with pytest.raises(InputError, match=r"'v3'.*far from the other sites"):
        study(with_cells(districts.survey(), 2, latitude=10.2, longitude=6.2), areas=None, effects=FIELD)


def test_areas_can_come_from_a_column(study, write):
    survey = districts.survey().drop(columns=["latitude", "longitude"]).assign(IU_NAME=np.repeat(list("abcde"), 4))
    sizes = pd.DataFrame({"IU_NAME": list("abcde"), "size": [1, 2, 3, 4, 5]})
    read_in = study(survey, areas={"column": "IU_NAME"}, site_values=sizes)
    assert read_in.study.areas.names == tuple("abcde") and read_in.study.areas.size_of("c") == 3
    assert [group.name for group in read_in.problem().space.groups.values()] == ["area", "site"]
    assert read_in.study.site_values["v5"]["area"] == "b" and "size" not in read_in.study.site_values["v5"]
    with pytest.raises(InputError, match=r"d.geojson has no area named 'a'"):
        study(survey, areas={"column": "IU_NAME", "file": write("d.geojson", BOUNDARIES)})


def test_a_table_of_areas_must_match_the_boundaries(study):
    sizes = pd.DataFrame({"district": list(CORNERS), "size": 1000})
    with pytest.raises(InputError, match="no area named 'Fra'"):
        study(site_values=sizes.replace("Far", "Fra"))
    with pytest.raises(InputError, match="no row for 'Far'"):
        study(site_values=sizes[:-1])
    with pytest.raises(InputError, match="no area or site is named 'Fra'"):
        study(history=districts.history().replace("Far", "Fra"))


def test_all_that_was_read_is_stored(study, write):
    villages = pd.DataFrame(
        {"site": ["v1", "new"], "latitude": [6.1, 6.7], "longitude": [10.1, 11.2], "size": [30, 50]}
    )
    read_in = study(history=districts.history(), areas={"file": write("d.geojson", BOUNDARIES), "points": villages})
    for each in (read_in.study, stored_inputs.as_if_stored(read_in).study):
        assert each.areas.names == tuple(CORNERS) and each.areas.size_of("Far") == 50
        assert each.areas.shapes["007"].equals(shapely.box(10, 6.5, 10.5, 7))
        assert each.site_values == read_in.study.site_values
        assert {place: len(x) for place, x in elsewhere.by_place(each.history_elsewhere).items()} == {
            "=lakes": 5,
            "far": 9,
        }
        assert [len(each.history_at(site)) for site in ("v1", "v5")] == [0, 5]


def test_a_faulty_row_about_an_unsurveyed_place_stops_nothing(study):
    rounds = [
        ("v1", "2016-07-01", 0.5),
        ("Elsewhere", "2016-07-01", 0.5),
        ("Other", "never mind", 0.5),
        ("Other", "2017-07-01", 0.5),
    ]
    history = {"file": pd.DataFrame(rounds, columns=["site", "date", "coverage"]), "assume": {"no-rounds": "untreated"}}
    read_in = study(areas=None, pooling="partial", history=history)
    assert list(elsewhere.by_place(read_in.study.history_elsewhere)) == ["elsewhere"]


def test_such_a_row_costs_no_site_its_earlier_rounds(study):
    rows = [("Other", 2016, "140%", 1), ("v1", 2016, "50%", 9)]
    answers = {"no-rounds": "untreated", "earlier-rounds": "yearly"}
    history = {"file": pd.DataFrame(rows, columns=["site", "year", "coverage", "Cum_MDA"]), "assume": answers}
    survey = districts.survey().assign(year=2005)
    assert len(study(survey, areas=None, pooling="partial", history=history).study.history_at("v1")) == 9


def with_districts(**columns):
    return districts.survey().assign(district=np.repeat(["Far", *list(CORNERS)[1:5]], 4), **columns)


def test_a_stored_history_is_by_site_even_if_sites_and_areas_are_numbered(study):
    survey = districts.survey().assign(site=np.arange(1, 21), district=np.arange(1, 6).repeat(4))
    read_in = study(survey, areas={"column": "district"}, history=pd.DataFrame({"district": [1], "year": [2016]}))
    for each in (read_in, stored_inputs.as_if_stored(read_in)):
        assert {series.site for series in each.study.history} == set("1234")


def test_the_column_of_areas_still_tells_namesakes_apart(study):
    survey = with_districts(site=list("ABCDAEFGHIJKLMNOPQRS"))
    history = {"file": pd.DataFrame({"site": ["A"], "district": ["=Lakes"], "year": [2016]})}
    read_in = study(survey, areas={"column": "district"}, history=history)
    assert [series.site for series in read_in.study.history] == ["A (=Lakes)"]


def test_areas_from_a_column_are_checked(study, write):
    areas = {"column": "district", "file": write("d.geojson", BOUNDARIES)}
    with pytest.raises(InputError, match="With the two swapped"):
        study(with_districts().rename(columns={"latitude": "longitude", "longitude": "latitude"}), areas=areas)
    with pytest.raises(InputError, match="two areas are named '=Lakes'"):
        study(with_districts(region=["N"] * 6 + ["S"] * 14), areas=areas)


def test_one_misspelt_name_does_not_turn_districts_into_villages(study):
    survey = districts.survey(1).assign(site=["Far", "=Lakes", "<b>Hills", "007", "Cotte"])
    with pytest.raises(InputError, match="no area named 'Cotte'"):
        study(survey)


def test_a_history_may_name_areas_by_a_code_and_single_villages_too(study, write):
    history = pd.concat([districts.history(), pd.DataFrame({"district": ["v1"], "date": ["2018-07-01"]})])
    assert [len(study(history=history).study.history_at(site)) for site in ("v1", "v2", "v5")] == [1, 0, 5]
    codes = dict(zip(CORNERS, map(str, range(101, 107)), strict=True))
    coded = write("c.geojson", geojson({codes[name]: box(*corner) for name, corner in CORNERS.items()}))
    history = districts.history().rename(columns={"district": "IU_NAME"})
    survey = with_districts(year=2011).rename(columns={"district": "IU_NAME"})
    read_in = study(survey, areas=coded, history=history.assign(IU_ID=history["IU_NAME"].map(codes)))
    assert len(elsewhere.by_place(read_in.study.history_elsewhere)["106"]) == 9


def test_coordinates_among_the_site_values(study):
    survey = districts.survey()
    places = with_cells(survey[["site", "latitude", "longitude"]], 2, latitude=None)
    read_in = study(survey.drop(columns=["latitude", "longitude"]), by_site=True, site_values=places)
    assert list(read_in.surveys[0].spoilt) == ["v3"]
    middles = pd.DataFrame([(x, y + 0.25, z + 0.25) for x, (y, z) in CORNERS.items()], columns=places.columns)
    read_in = study(with_cells(survey, 0, site="Côte"), site_values=middles.rename(columns={"site": "district"}))
    assert read_in.study.areas.area_of_site["Côte"] == "NA"
