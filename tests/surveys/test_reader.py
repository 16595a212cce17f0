"""Ordinary surveys: how their cells are read, and how each ambiguity in them is named."""

import csv
import io
from contextlib import suppress
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import wormfit
from examples import ROOT
from wormfit.cli.flags import with_flags
from wormfit.serialise import csv_text
from wormfit.surveys.matching import match_to_model
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey

ITALY = (ROOT / "data" / "italy.csv").read_text()
REUSING = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def rows(write):
    return lambda content, **options: read_survey(write("s.csv", content), Options(**options)).rows


VARIANTS = {
    "bom": ITALY.encode("utf-8-sig"),
    "utf-16": ITALY.replace(",", "\t").encode("utf-16"),
    "mac": ITALY.replace("\n", "\r"),
    "windows": ITALY.replace("\n", "\r\n"),
    "semicolons": "sep=;\n" + ITALY.replace(",", ";"),
    "decimals": ITALY.replace(",21,", ",21.0,"),
    "title": "Eyeworm, Italy\n\n,,\n" + ITALY + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in ITALY.splitlines()),
    "spaces and case": ITALY.replace(",", " , ").replace("dogs", "DOGS").replace("examined", "Examined"),
    "synonyms": ITALY.replace("site,population", "Village,Host").replace("examined,positive", "No. tested,infected"),
    "months": ITALY.replace("1995-01", "Jan 1995").replace("2002-08", "08/2002").replace("1999-10", "ottobre 1999"),
    "days": ITALY.replace("1995-01", "01/01/1995").replace("2002-08", "31/08/2002").replace("1999-10", "01/10/1999"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_read_as_the_clean_file(rows, name):
    assert rows(VARIANTS[name]) == rows(ITALY)


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ('n,positive\n"1,234",5\n"12,345,678",1\n1 234,2\n', "examined", [1234, 12345678, 1234]),
        ("n;positive\n1.234;5\n21,0;1\n", "examined", [1234, 21]),
        ("prevalence;se\n0,32;0,05\n", "standard_error", [0.05]),
        ("prevalence,se\n32%,5%\n41.9%,0.05\n20,4\n", "standard_error", [0.05, 0.05, 0.04]),
        ("Prevalence (%),SE (%)\n0.8,0.2\n", "prevalence", [0.008]),
        ("year,month,n,positive\n1976.0,2,9,1\n", "end", [date(1976, 2, 29)]),
        ("date,n,positive\n04/03/2019,9,1\n04/13/2019,9,1\n", "start", [date(2019, 4, 3), date(2019, 4, 13)]),
        (
            "date,n,positive\n2019-04-03T10:00:00Z,9,1\n3rd April 2019,9,1\n03.04.2019,9,1\n43558,9,1\n",
            "start",
            [date(2019, 4, 3)] * 4,
        ),
        ("site,n,positive\nNA,9,1\nna,8,1\n007,9,1\n", "site", ["NA", "NA", "007"]),
        ("site,n,positive\nElba,9,1\nelba.,8,1\nＥｌｂａ,7,1\n", "site", ["Elba"] * 3),
        ("herd,n,positive\n1,9,1\n2,9,1\n", "positive", [1, 1]),
    ],
)
def test_each_notation_gives_its_values(rows, text, column, values):
    assert [getattr(row, column) for row in rows(text)] == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,n,positive\n03/04/2019,9,1\n", ["row 2, column 'date'", "--date-order"]),
        ('time,count\n"1,234",5\n', ["row 2, column 'time'", "--decimal"]),
        ("n,positive\n12.345,5\n", ["row 2, column 'n'"]),
        ("n,positive\n1,234,5\n", ["row 2", "3 cells under 2"]),
        ("prevalence,se\n32,5\n0.8,0.5\n", ["row 3, column 'prevalence'", "0.8% or 80%"]),
        ("site,n,positive\na,9,1\nTotal,19,1\n", ["row 3", "total", "do not add up"]),
        ("site,n,positive\na,9,1\na,9,1\n", ["row 3", "repeats row 2"]),
        ("site,n,positive\na,9,1\n,9,2\n", ["row 3", "`site` is blank"]),
        ("start,end,cases\n2019-01,2019-06,5\n2019-06,2019-09,5\n", ["row 3", "overlap", "row 2"]),
        ("start,end,cases\n2019-01-01,2019-03-01,5\n2019-04-01,2019-06-01,5\n", ["ends on the 1st"]),
        ("n,positive\n9,\n9,NA\n9,2.5\n9,-1\n", ["row 2", "row 3", "row 4", "row 5", "a blank is not 0"]),
        ("n,tested,positive\n9,8,1\n", ["'n' and 'tested'", "--column"]),
        ("n,positive,sensitivty\n9,1,0.8\n", ["very like `sensitivity`"]),
        ('site,n,positive\n"a,9,1\nb,9,1\n', ["quotation mark"]),
        ("n,positive\n", ["no rows"]),
    ],
)
def test_each_ambiguity_is_named(rows, text, words):
    with pytest.raises(wormfit.InputError) as caught:
        rows(text)
    assert all(word in with_flags(str(caught.value)) for word in words), caught.value


def test_options_settle_what_the_file_does_not(rows):
    text = 'when,time,sick\n03/04/2019,"1,234",5\n'
    (row,) = rows(text, columns={"date": "When", "count": "sick"}, date_order="mdy", decimal=",")
    assert (row.start, row.time, row.count) == (date(2019, 3, 4), 1.234, 5)


@pytest.fixture
def workbook():
    """Return a workbook with a sheet of notes, and then a survey whose end is a month and whose prevalence is in %."""
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Cattle")
    sheet.append(["start", "end", "prevalence", "standard_error"])
    sheet.append([datetime(1978, 4, 1), datetime(1978, 10, 1), 0.32, 0.05])
    sheet["B2"].number_format = "mmm-yy"
    sheet["C2"].number_format = "0%"
    return book


def test_the_sheet_with_a_table_is_read_as_it_is_formatted(workbook, tmp_path):
    workbook.save(tmp_path / "s.xlsx")
    (row,) = read_survey(tmp_path / "s.xlsx").rows
    assert (row.end, row.prevalence, row.standard_error) == (date(1978, 10, 31), 0.32, 0.05)


def test_one_of_several_sheets_must_be_chosen(workbook, tmp_path):
    path = tmp_path / "s.xlsx"
    workbook.save(path)
    expected = read_survey(path).rows
    workbook.copy_worksheet(workbook["Cattle"])
    workbook.save(path)
    with pytest.raises(wormfit.InputError, match="sheet='Cattle'"):
        read_survey(path)
    assert read_survey(path, Options(sheet="cattle")).rows == expected


def test_a_dataframe_gives_the_rows_of_its_file():
    for name in wormfit.available()["surveys"]:
        assert read_survey(pd.read_csv(ROOT / "data" / f"{name}.csv")).rows == read_survey(name).rows


def test_singular_names_match(rows):
    renamed = match_to_model(
        rows("host,n,positive\nDog,9,1\nfox,9,1\nfly,9,1\n"), wormfit.load_model("thelaziasis-dogs-foxes")
    )
    assert [row.population for row in renamed] == ["dogs", "foxes", "flies"]


def test_check_shows_how_each_column_was_understood(cli, write):
    out = cli("check", write("s.csv", "Village,vet,N,pos\na,x,9,1\n")).out.splitlines()
    assert [line.split(None, 1) for line in out[1:5]] == [
        ["Village", "site"],
        ["vet", "not used"],
        ["N", "examined"],
        ["pos", "positive"],
    ]


SITES = st.text("abcé北=+-@$<>',;\"\\", min_size=1, max_size=8)
RECORDS = st.lists(
    st.tuples(SITES, st.dates(date(1900, 1, 1), date(2100, 1, 1)), st.integers(1, 10**7)),
    min_size=1,
    max_size=5,
    unique_by=lambda r: r[0].lstrip("'"),
)


@REUSING
@given(
    RECORDS,
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d"]),
    st.sampled_from(["{}", "{}.0", "{:_}"]),
)
def test_any_table_survives_being_saved(rows, records, delimiter, encoding, day_form, count_form):
    stream = io.StringIO()
    cells = [
        (f"x{site}", day.strftime(day_form), count_form.format(n).replace("_", " "), n // 2) for site, day, n in records
    ]
    csv.writer(stream, delimiter=delimiter).writerows([("site", "date", "examined", "positive"), *cells])
    read_back = rows(stream.getvalue().encode(encoding))
    assert [(row.site[1:], row.start, row.examined) for row in read_back] == records


@REUSING
@given(SITES)
def test_our_csv_guards_formulas_and_reads_back(rows, site):
    text = csv_text(pd.DataFrame({"site": [site], "examined": [9], "positive": [1]}))
    assert list(csv.reader(io.StringIO(text)))[1][0][0] not in "=+-@"
    assert rows(text)[0].site == site


@REUSING
@given(
    st.binary(max_size=60)
    | st.text('0123456789,;"\n.-/% e²٣', max_size=40).map(
        lambda text: f"date,n,positive,prevalence,se\n{text}".encode()
    )
)
def test_anything_is_read_or_refused(rows, content):
    with suppress(wormfit.InputError):
        assert all(row.observed >= 0 for row in rows(content))


def test_a_study_is_not_taken_for_its_survey(cli, write):
    outcome = cli("check", write("study.toml", 'model = "hookworm"\nsurveys = ["s.csv"]\n'))
    assert outcome.status == 2 and "a study or a model, expected a table" in outcome.err
