"""A survey with two readings stops, and each flag that it offers gives the rows of one of them."""

import shlex

import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

import wormfit
from examples import SIS, case
from following import offered
from wormfit.surveys.options import Options
from wormfit.surveys.reader import TableSource, read_survey

COUNTS = "examined positive"
# A file or its text: some columns, and their values or their sums under each of the flags that are offered.
ASKED = {
    "guesses/count-or-percent.csv": (
        "positive",
        {"--column positive=prev": [[45], [12]], "--column prevalence=prev": [[135], [48]]},
    ),
    "guesses/running-total.csv": ("cases", {"--column cumulative=cases": (196,), "--column cases=cases": (1015,)}),
    "guesses/before-and-after.csv": (
        COUNTS,
        {"--where visit=before": (2, 2), "--where visit=after": (2, 0), "--ignore visit": (4, 2)},
    ),
    "guesses/two-methods.csv": (
        "positive",
        {
            "--where 'Method_2=Nodule palpation'": (20,),
            "--where 'Method_2=Skin biopsy'": (2,),
            "--ignore Method_2": (22,),
        },
    ),
    "guesses/blank-sensitivity.csv": ("sensitivity", {"--assume blank-settings=default": [[0.5], [None]]}),
    "guesses/repeated-row.csv": (COUNTS, {"--assume repeats=keep": (1000, 102), "--assume repeats=drop": (700, 57)}),
    "guesses/national-row.csv": (COUNTS, {"--assume totals=keep": (1600, 127), "--assume totals=drop": (700, 57)}),
    "guesses/weighted-share.csv": (COUNTS, {"--assume shares=nearest-count": (20, 7)}),
    "guesses/species-as-sites.csv": (
        "population",
        {"--column cases=dogs,cats,baboons --column population=group": [["dogs"], ["cats"], ["baboons"]] * 3},
    ),
    "ages-in-days/children.csv": (
        "age_min",
        {
            "--assume age-unit=months": [[34], [54], [75], [100], [128], [149]],
            "--assume age-unit=weeks": [[7], [12], [17], [23], [29], [34]],
            "--assume age-unit=days": [[1], [2], [3], [4]],
        },
    ),
    "week-53/weekly.csv": (
        "end",
        {
            "--assume weeks=from-sunday": [["2014-12-20"], ["2014-12-27"], ["2015-01-03"], ["2015-01-10"]],
            "--assume weeks=from-january-1": [["2014-12-23"], ["2014-12-30"], ["2014-12-31"], ["2015-01-07"]],
        },
    ),
    "year,n,pos\n10,9,1\n11,8,2": (
        "start time",
        {
            "--assume short-years=calendar": [["2010-01-01", None], ["2011-01-01", None]],
            "--column time=year": [[None, 10], [None, 11]],
        },
    ),
    "village,lat,lon,n,pos\na,8,1,9,1\na,9.5,1,8,2": (
        "site",
        {
            "--assume same-name=one-place": [["a"], ["a"]],
            "--assume same-name=different-places": [["a (8.00, 1.00)"], ["a (9.50, 1.00)"]],
        },
    ),
    "date,cases\n2021-03-08,4\n2021-03-15,2": (
        "start",
        {
            "--interval week": [["2021-03-08"], ["2021-03-15"]],
            "--interval week-ending": [["2021-03-02"], ["2021-03-09"]],
        },
    ),
    "site,cases 2018,cases 2019\na,4,\nb,3,1": (
        "cases",
        {"--assume blank-cases=unknown": [[4], [3], [1]], "--assume blank-cases=zero": [[4], [0], [3], [1]]},
    ),
    "year,Chad,Mali,Total\n2018,3,1,4\n2019,1,2,3": (
        "cases",
        {"--column cases=Chad,Mali --column site=group": (7,)},
    ),
    "id,liver,result\n1,rejected,pos\n2,passed,neg": (
        COUNTS,
        {"--assume rejected-rows=drop": (1, 0), "--ignore liver": (2, 1)},
    ),
    "id,grp,worms\n1,x,3\n2,x,4\n3,y,1": (
        "hosts",
        {"--where grp=x": [[2]], "--column site=grp": [[2], [1]], "--ignore grp": [[3]]},
    ),
    "start,end,deviceid,n,pos\n2021-11-02T09:14:03,2021-11-02T09:16:44,x,9,1": (
        "start",
        {"--column date=start": [["2021-11-02"]], "--ignore start --ignore end": [[None]]},
    ),
    "epg_1,epg_2\n1,4": ("burden hosts", {"--assume numbered-counts=slides": [[2.5, 1]]}),
    "time,cases\n10,4\n11,2\n12,5": ("cases", {"--assume first-cases=usual-length": (11,)}),
    "time,cumulative\n1,4\n2,9\n3,7": ("time cases", {"--assume falling-totals=corrections": [[1, 4], [3, 3]]}),
}


def picked(cli, arguments, columns):
    """Return these columns of each row that `wormfit check` reads, without a warning, from these arguments."""
    read = cli("check", *arguments, "--json")
    assert read.status == 0 and "warning" not in read.err, read.err
    return [[row.get(column) for column in columns.split()] for row in read.json]


@pytest.mark.parametrize("name", ASKED)
def test_each_offer_gives_its_reading_and_is_kept_in_the_rows(cli, write, name):
    path = write("s.csv", name) if "\n" in name else case(f"inputs/{name}")
    columns, readings = ASKED[name]
    refused = cli("check", path)
    assert refused.status == 2 and list(map(shlex.join, offered(refused.err))) == list(readings), refused.err
    for number, (flags, expected) in enumerate(readings.items()):
        rows = picked(cli, [path, *shlex.split(flags), "--out", f"tidy{number}.csv"], columns)
        assert (tuple(map(sum, zip(*rows, strict=True))) if isinstance(expected, tuple) else rows) == expected
        assert picked(cli, [f"tidy{number}.csv"], columns) == rows


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("district-split-by-gps/homes.csv", "site", [["Lakeside"], ["Upland"]]),
        ("spaces-between-columns/survey.dat", COUNTS, [[40, 9], [52, 30], [47, 25]]),
        ("two-digit-year/ticks.csv", "start", [["1995-01-01"], ["1996-01-01"], ["1997-01-01"]]),
        ("year,month,n,pos\n99,12,9,1\n00,1,9,2", "start", [["1999-12-01"], ["2000-01-01"]]),
        ('"site" "n" "pos"\n"1" "High Moor" 9 1\n"2" "Ford"   8 2', "site examined", [["High Moor", 9], ["Ford", 8]]),
        ("name,sex,weight,latrine,result\nA,m,20,yes,pos\nB,f,22,no,neg\nC,f,31,no,neg", COUNTS, [[3, 1]]),
        ("Week starting,cases\n2021-03-08,4\n2021-03-15,2", "end", [["2021-03-14"], ["2021-03-21"]]),
        ("time,new cases\n1,1\n2,2\n3,4\n4,7\n5,9\n6,20", "cases", [[1], [2], [4], [7], [9], [20]]),
    ],
)
def test_a_file_with_one_reading_is_not_asked_about(cli, write, name, columns, expected):
    assert picked(cli, [write("s.csv", name) if "\n" in name else case(f"inputs/{name}")], columns) == expected


def test_a_short_line_between_spaces_is_refused(write):
    with pytest.raises(wormfit.InputError, match="row 3: 3 cells under 4 headings"):
        wormfit.check(write("s.dat", "year examined positive age\n2001 40 9 3\n2002 30 8"))


def test_a_question_stops_a_batch_and_named_sites_are_not_split(write):
    path = write("s.csv", "region,district,n,pos\nNorth,Lake,9,1\nSouth,Lake,8,2\nSouth,Hill,7,3")
    with pytest.raises(wormfit.InputError, match=r"`assume={'same-name': 'one-place'}`: 2 sites"):
        read_survey(path, Options(by="district"), by_site=True)


def test_counts_beside_the_named_results_are_not_used():
    survey = read_survey(case("inputs/burden-said-read/pupils.csv"), Options(columns={"positive": "kk_pos"}))
    assert survey.understood["asc_epg"] == "not used" and "burden" not in survey.reading
    assert [(row.examined, row.positive) for row in survey.rows] == [(4, 2)]


def test_a_measure_or_a_parameter_that_would_not_be_read_stops_it(write):
    model = write("m.toml", SIS)
    for heading in ("measure", next(iter(wormfit.load_model(model).parameters))):
        survey = pd.DataFrame({"examined": [9], "positive": [1], heading: ["2"]})
        with pytest.raises(wormfit.InputError, match=rf"`ignore=\['{heading}'\]`: 1 site"):
            wormfit.check(survey, model=model)


def save_with_hidden_row(rows, hidden, path):
    """Save rows as a workbook that hides one of them, counted from 0."""
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.active.row_dimensions[hidden + 1].hidden = True
    elif path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("one")
        for number, row in enumerate(rows):
            for column, cell in enumerate(row):
                sheet.write(number, column, cell)
        sheet.row(hidden).hidden = True
    else:
        book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="one")
        for number, row in enumerate(rows):
            sheet.addElement(line := table.TableRow(visibility="filter" if number == hidden else "visible"))
            for cell in row:
                line.addElement(shown := table.TableCell(valuetype="string"))
                shown.addElement(text.P(text=str(cell)))
        book.spreadsheet.addElement(sheet)
    book.save(str(path))
    return path


TITLED_ROWS = [["A title"], ["site", "n", "positive"], ["a", 9, 1], ["b", 8, 2], ["c", 7, 3]]
in_each_workbook = pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])


@in_each_workbook
def test_hidden_rows_are_asked_about(cli, tmp_path, suffix):
    path = save_with_hidden_row(TITLED_ROWS, 3, tmp_path / f"s.{suffix}")
    refused = cli("check", path)
    assert "row 4" in refused.err
    assert [picked(cli, [path, *flags], "positive") for flags in offered(refused.err)] == [[[1], [2], [3]], [[1], [3]]]


@in_each_workbook
def test_a_hidden_title_is_not_asked_about(tmp_path, suffix):
    assert len(wormfit.check(save_with_hidden_row(TITLED_ROWS, 0, tmp_path / f"s.{suffix}"))) == 3


@in_each_workbook
def test_hidden_rows_of_a_history_are_asked_about(tmp_path, suffix):
    path = tmp_path / f"s.{suffix}"
    history = TableSource(save_with_hidden_row([["year", "coverage"], [2010, 0.5], [2011, 0.7]], 1, path))
    with pytest.raises(wormfit.InputError, match="hides"):
        history.table(Options())
    assert len(history.table(Options(assume={"hidden-rows": "drop"}))) == 1


def test_the_formats_of_an_xls_file_are_read(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for column, heading in enumerate(["date", "n", "prevalence"]):
        sheet.write(0, column, heading)
    for number, (share, style) in enumerate([(0.5, '0.0"%"'), (0.5, "0%")], 1):
        sheet.write(number, 0, 43525, xlwt.easyxf(num_format_str="mmm-yy"))
        sheet.write(number, 1, 200)
        sheet.write(number, 2, share, xlwt.easyxf(num_format_str=style))
    book.save(path := tmp_path / "s.xls")
    assert wormfit.check(path)[["end", "positive"]].to_numpy().tolist() == [["2019-03-31", 1], ["2019-03-31", 100]]


@pytest.mark.parametrize(
    ("site", "encoding"), [("Sévaré", "cp1252"), ("Łódź", "cp1250"), ("Новгород", "cp1251"), ("Новгород", "utf-16-le")]
)
def test_an_encoding_is_never_guessed(cli, write, site, encoding):
    path = write("s.csv", f"site,n,positive\r\n{site},9,1\r\n".encode(encoding))
    refused = cli("check", path)
    assert refused.status == 2 and ["--encoding", encoding] in offered(refused.err), refused.err
    assert encoding.startswith("utf") or f"If it reads {site!r}, with --encoding {encoding}" in refused.err
    assert picked(cli, [path, "--encoding", encoding], "site") == [[site]]


def test_toml_is_utf_8_with_or_without_a_mark(write):
    assert wormfit.load_model(write("m.toml", SIS.replace("\n", "\r\n").encode("utf-8-sig"))).parameters
    with pytest.raises(wormfit.InputError, match="Save the file as UTF-8"):
        wormfit.load_model(write("m.toml", SIS.encode("utf-16")))
