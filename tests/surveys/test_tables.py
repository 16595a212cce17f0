"""Tables and typed files that are easily misread."""

import shlex

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import SIS, case, validation_file
from following import offered
from wormfit.surveys.reader import read_survey

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
COUNTS, AGES, HOSTS = "examined positive", "age_min age_max", "burden hosts"
DAYS = [["2019-03-04"], ["2019-05-06"]]
FIRSTS = [["2019-03-01"], ["2019-05-01"], ["2019-06-01"]]

# A file and its flags: some of its columns, their values or their sums, and words of how it was read.
READ = {
    "tables/age-unseen.csv": ("age_min examined", [[1, 2], [2, 1], [3, 1], [4, 1], [5, 1]], ""),
    "tables/rejected.csv": (COUNTS, (80, 13), "row 3 is left out, as marked in 'ReviewState'"),
    "tables/parameter-column.csv --model guinea-worm --ignore N_D": ("cases", (79,), "not used: 'N_D'"),
    "tables/two-slides.csv": (HOSTS, [[27.5, 6]], "slides"),
    "tables/dated-headings.csv --multiplier 50": (
        f"measure start {HOSTS}",
        [[None, "2021-05-14", 0.75, 4], [None, "2021-05-28", 2.25, 4], [None, "2021-06-25", 6.25, 4]],
        "",
    ),
    "tables/before-after.csv --multiplier 50": (f"measure {HOSTS}", [["before", 11.5, 4], ["after", 0.75, 4]], ""),
    "tables/world-row.csv --column site=Entity": ("cases", (108,), "total"),
    "tables/blank-id.csv": ("site", [["Tavo"], ["Tavo"], ["Ulme"]], ""),
    "tables/november-years.csv": ("start end", [["2017-11-01", "2018-10-31"], ["2018-11-01", "2019-10-31"]], ""),
    "tables/line-list.csv --interval month": ("site cases", [["Brill", 2], ["Brill", 1], ["Cato", 1]], "one case"),
    "tables/line-list.csv --interval week": ("cases", [[1], [1], [0], [0], [1], [1]], "one case"),
    "tables/column-per-site.csv --column cases=farrow,gilden,hask --column site=group --interval week": (
        "cases",
        (33,),
        "3 sites",
    ),
    "typed/labelled-result.rds": (COUNTS, [[6, 4]], ""),
    "typed/labelled-age.rds": (AGES, [[5, 9], [10, 14], [15, 49]], ""),
    "typed/missing-code.rds": (HOSTS, [[5, 4]], "left out"),
    "typed/zero-labelled.dta": (HOSTS, [[2, 5]], ""),
    "typed/percent.sav": ("positive", [[5], [8]], ""),
    "typed/literal-percent.xlsx": ("positive", [[5], [8]], ""),
    "typed/age-in-days.rds": ("age_min", [[pytest.approx(days / 365.25)] for days in (400, 800, 1200)], ""),
    "typed/posixlt.rds": ("start", FIRSTS, ""),
    "typed/year-index.parquet": ("start", [["2010-01-01"], ["2011-01-01"]], ""),
    "typed/local-time.rds --assume time-zone=Africa/Nairobi": ("start", FIRSTS, ""),
    "typed/own-date-format.dta": ("start", DAYS, ""),
    "typed/idate-na.rds": ("start", [*DAYS, [None]], ""),
}
# A file: words of its error, the flags that it offers, and what the first of those would read.
REFUSED = {
    "tables/genus.csv": ("distinguishes rows", ["--where Genus=Culex", "--column population=Genus"], "2 of 3 positive"),
    "tables/two-clocks.csv": ("disagree", ["--ignore time"], "from 2009-01-01 to 2015-12-31"),
    "tables/weeks-then-days.csv": (
        "1 to 7 days apart",
        ["--interval day", "--interval since-last", "--interval until-next"],
        "123 cases",
    ),
    "tables/epg-rounded.csv": ("nearly every", ["--multiplier 24"], "15 hosts"),
    "tables/before-after.csv": ("no column holds", ["--column burden=before,after --multiplier 50"], "4 hosts"),
    "tables/reporting-flag.csv": ("a yes or a no", [], ""),
    "tables/row-numbers.csv": ("row 4: this repeats row 2", ["--assume repeats=keep", "--assume repeats=drop"], ""),
    "tables/age-ends.csv": ("bands", ["--column age_min=Age1 --column age_max=Age2"], "1-4, 5-14, 15-39 and 40-69"),
    "tables/value-is-cases.csv": (
        "above 0",
        [f"--column cases=value --interval {x}" for x in ("week", "week-ending")],
        "34 cases",
    ),
    "tables/prev-is-count.csv": ("whole numbers", ["--column positive=prev2014,prev2015"], "108 of 1,170"),
    "tables/guessed-heading.csv": ("remark, heifer_id, day, mean", [], ""),
    "tables/measurement-column.csv": ("'Intensity'", ["--ignore Intensity"], "49 of 194"),
    "typed/same-name.rds": ("could each be the column `positive`", [], ""),
    "typed/with-model.RData": ("such as a model or raw bytes", [], ""),
    "typed/with-raw.RData": ("such as a model or raw bytes", [], ""),
}


def assert_read(cli, arguments, columns, values, words):
    """Check a table's values and how it is said to be read, and that its tidy form reads back the same."""
    read = cli("check", *arguments, "--json", "--out", "tidy.csv")
    assert read.status == 0 and "warning" not in read.err, read.err
    assert words in " ".join(cli("check", *arguments).out.split())
    rows = [[row.get(column) for column in columns.split()] for row in read.json]
    assert (tuple(map(sum, zip(*rows, strict=True))) if isinstance(values, tuple) else rows) == values
    assert "--model" in arguments or cli("check", "tidy.csv", "--json").json == read.json


def assert_refused(cli, path, words, flags, brief):
    """Check the words of a table's error, the flags that it offers, and that each of those works."""
    refused = cli("check", path)
    assert refused.status == 2 and words in refused.err and brief in refused.err, refused.err
    assert [shlex.join(offer) for offer in offered(refused.err)] == flags
    assert all(cli("check", path, *offer).status == 0 for offer in offered(refused.err))


@pytest.mark.parametrize("command", READ)
def test_each_file_gives_its_rows(cli, command):
    name, *flags = command.split()
    assert_read(cli, [case(name), *flags], *READ[command])


@pytest.mark.parametrize("name", REFUSED)
def test_each_stops_with_advice_that_works(cli, name):
    assert_refused(cli, case(name), *REFUSED[name])


@pytest.mark.parametrize(
    ("text", "flags", "columns", "values", "words"),
    [
        ("id,sex,result\n1,m,1\n2,f,0", "", COUNTS, [[2, 1]], "not used: 'id' and 'sex'"),
        ("id,sex,result\n1,m,1\n2,f,0", "--ignore sex", COUNTS, [[2, 1]], ""),
        ("site,herd,worms\na,x,3\na,y,4\na,y,2", "", HOSTS, [[3, 3]], "not used: 'herd'"),
        ("site,n,pos,exclude\na,9,1,no\nb,9,2,yes", "", "site", [["a"]], "as marked in 'exclude'"),
        ("site,n,pos,_validation_status\na,9,1,\nb,9,2,Not Approved", "", "site", [["a"]], "left out"),
        ("site,n,pos,valid\na,9,1,1\nb,9,2,0", "--ignore valid", "site", [["a"], ["b"]], ""),
        ("date,time,n,pos\n2019-01-03,0,9,1\n2019-03-27,2,9,2\n2020-01-10,12,9,2", "", "time", (14,), ""),
        ("date,cases\n2021-03-04,1\n2021-03-05,2\n2021-03-08,9", "--interval day", "cases", (12,), ""),
        ("id,slide,eggs\na,A,1\na,B,3\nb,A,7", "", HOSTS, [[4.5, 2]], "slides"),
        ("id,replicate,eggs\na,1,1\na,2,3\nb,1,7", "", HOSTS, [[4.5, 2]], "slides"),
        ("epg_a,epg_b,epg_c,epg_d\n1,2,3,6", "", HOSTS, [[3, 1]], "slides"),
        ("Slide 1,Slide 2\n1,2\n5,", "", HOSTS, [[3.25, 2]], "slides"),
        (
            "x1,x2,y1,y2\n1,3,9,9",
            "--column burden=x1 --column burden=x2 --assume numbered-counts=slides",
            HOSTS,
            [[2, 1]],
            "slides",
        ),
        ("epg day 0,epg day 14\n7,1\n2,0", "", "measure", [["day 0"], ["day 14"]], ""),
        ("pre 1,pre 2,post 1,post 2\n7,8,1,0", "--multiplier 1", "measure burden", [["pre", 7.5], ["post", 0.5]], "sl"),
        (
            "site,year,cases\na,2018,40\nb,2018,9\nUnion,2018,49\na,2019,22\nb,2019,5\nUnion,2019,27",
            "",
            "cases",
            (76,),
            "total",
        ),
        ("site,n,pos\na,20,1\nb,20,2\nc,40,3", "--assume totals=keep", COUNTS, (80, 6), ""),
        (
            "year,Chad,Mali,Sudan,Total\n2018,3,1,0,4\n2019,1,2,5,8",
            "--column cases=Chad,Mali,Sudan --column site=group",
            "cases",
            (12,),
            "without the totals",
        ),
        ("time,cases\n1,3\n2,3\n3,4\n30,1", "--assume long-gaps=since-last", "cases", (11,), ""),
        ("kk_day1_a,kk_day1_b,kk_day2_a,kk_day2_b\n0,1,3,2", "", HOSTS, [[1.5, 1]], "slides"),
        ("id,onset,age,outcome\n1,2020-06-03,4,well\n2,2020-06-05,9,died", "--interval day", "cases", (2,), "'age'"),
        ("herd,n,pos,weight\n1,9,1,3.5\n2,9,2,4.5", "", COUNTS, (18, 3), "'weight'"),
        ("period,cases\n2019AprilS2,1", "", "start end", [["2019-10-01", "2020-03-31"]], ""),
        ("period,cases\n2019NovQ1,1\n2019NovQ4,2", "", "start", [["2018-11-01"], ["2019-08-01"]], ""),
        ("period,cases\n2019NovS2,1", "", "start end", [["2019-05-01", "2019-10-31"]], ""),
        ("period,cases\n2019Nov,1\n2019Dec,2", "", "end", [["2019-11-30"], ["2019-12-31"]], ""),
        ("site,n,prev\na,200,12", "--column prevalence=prev", COUNTS, [[200, 24]], ""),
    ],
)
def test_each_small_table_gives_its_rows(cli, write, text, flags, columns, values, words):
    assert_read(cli, [write("s.csv", text), *shlex.split(flags)], columns, values, words)


@pytest.mark.parametrize(
    ("text", "words", "flags"),
    [
        ("date,year,n,pos\n2019-06-01,2015,9,1", "disagree", ["--ignore year", "--ignore date"]),
        (
            "start,end,date,n,pos\n2019-01,2019-02,2020-05-01,9,1",
            "disagree",
            ["--ignore date", "--ignore start --ignore end"],
        ),
        ("date,n,pos\n03/04/2019,9,x", "is not a number", []),
        ("site,n,wet,dry\na,9,3,4", "no column `positive`", []),
        ("site,n,sick\na,9,30", "no column `positive`", []),
        ("date,rain\n2019-03-04,3\n2019-03-05,0", "no column holds", []),
        (
            "date,north,south\n2019-03-04,3,1\n2019-03-05,0,2",
            "no column",
            ["--column cases=north,south --column site=group"],
        ),
    ],
)
def test_only_what_works_is_offered(cli, write, text, words, flags):
    refused = cli("check", write("s.csv", text))
    assert refused.status == 2 and words in refused.err
    assert [shlex.join(offer) for offer in offered(refused.err)][: len(flags) or None] == flags


@pytest.mark.parametrize(
    "survey",
    [
        pd.read_csv(case("tables/geopoint.csv")),
        pd.DataFrame({"village": ["Hale", "Ivel"], "where": ["9.1 36.2 1800.5 4.0", "9.4 36.7 0 0"], "n": 9, "pos": 1}),
        pd.DataFrame(
            {"village": ["Hale", "Ivel"], "_h_latitude": [9.1, 9.4], "_h_longitude": [36.2, 36.7], "n": 9, "pos": 1}
        ),
    ],
)
def test_coordinates_are_read_as_forms_write_them(survey):
    assert read_survey(survey, by_site=True).places == {"Hale": (9.1, 36.2), "Ivel": (9.4, 36.7)}


def test_a_duration_is_put_in_the_models_unit(write):
    survey = pd.DataFrame({"time": pd.to_timedelta([365.25, 730.5], "D"), "examined": 9, "positive": 1})
    model = write("m.toml", SIS.replace('time_unit = "week"', 'time_unit = "year"'))
    assert wormfit.check(survey, model=model)["time"].tolist() == [1, 2]


def test_one_station_is_chosen_from_several(write):
    with pytest.raises(wormfit.InputError, match=r'where = \{ Station = "2" \}: 4 values from 22 to 25'):
        wormfit.load_model(case("tables/weather-stations.toml"))
    write("weather-stations.csv", case("tables/weather-stations.csv").read_text())
    model = write("m.toml", case("tables/weather-stations.toml").read_text() + 'where = { Station = "2" }\n')
    assert wormfit.load_model(model).document["inputs"]["w"]["values"] == [22, 23, 24, 25]


def test_uganda_by_age_from_its_slides(cli):
    path = validation_file("uganda-hookworm.csv")
    (flags,) = offered(cli("check", path).err)
    read = cli("check", path, *flags, "--json")
    rows = pd.DataFrame(read.json)
    assert len(flags) == 2 and rows["hosts"].sum() == 1925
    bands = rows.groupby(pd.cut(rows["age_min"], [0, 5, 15, 25, 45, np.inf], right=False), observed=True)
    means = [np.average(band["burden"], weights=band["hosts"]) for _, band in bands]
    assert means == pytest.approx([5.6, 4.6, 7.8, 17.2, 43.2], abs=0.05)
