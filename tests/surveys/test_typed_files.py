"""One survey in every format, through that format's own labels, missing codes, percentages, dates and index."""

import gzip
import random
import struct
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from odf import opendocument, table, text

import wormfit

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SITES, AGES = ["Sévaré", "Hale", "Ivel"], ["1-4", "5-14", "15-49"]
HEADINGS = ["site", "age", "date", "examined", "prevalence"]
ZONES = ["Africa/Nairobi", "America/Lima", "Pacific/Auckland"]


def random_rows(rng):
    """Return rows of a site's and a band's codes, a day, the number examined and a percentage.

    The last has no counts.
    """
    days = (date(1955, 1, 1) + timedelta(rng.randrange(25_000)) for _ in range(9))
    rows = [[1 + n % 3, rng.randint(1, 3), next(days), 1000, rng.choice([0.5, 0.8, 1, 24.1])] for n in range(4)]
    return [*rows, [1, 1, next(days), None, None]]


def as_text(rows):
    return [[SITES[site - 1], AGES[age - 1], day, n, share] for site, age, day, n, share in rows]


def as_csv(rows, path, rng):
    frame = pd.DataFrame(as_text(rows), columns=HEADINGS)
    frame.assign(prevalence=frame["prevalence"].map("{}%".format, "ignore")).to_csv(path, index=False)


def as_xlsx(rows, path, rng):
    book, (style, scale) = openpyxl.Workbook(), rng.choice([("0.0%", 100), ('0.0"%"', 1), ("0.0\\%", 1)])
    book.active.append(HEADINGS)
    for number, (*cells, share) in enumerate(as_text(rows), 2):
        book.active.append([*cells, share and share / scale])
        book.active.cell(number, 3).number_format = rng.choice(["dd/mm/yy", "mm-dd-yy", "d mmm yyyy"])
        book.active.cell(number, 5).number_format = style
    book.save(path)


def as_xls(rows, path, rng):
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for number, cells in enumerate([HEADINGS, *([*x, share and share / 100] for *x, share in as_text(rows))]):
        for column, (cell, style) in enumerate(zip(cells, ["@", "@", "dd/mm/yy", "0", "0.0%"], strict=True)):
            sheet.write(number, column, cell, xlwt.easyxf(num_format_str=style))
    book.save(path)


def as_ods(rows, path, rng):
    def cell(shown, **attributes):
        element = table.TableCell(**attributes)
        element.addElement(text.P(text=shown))
        return element

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="one")
    kind, scale = rng.choice([("percentage", 100), ("float", 1)])
    lines = [[cell(heading, valuetype="string") for heading in HEADINGS]]
    for site, age, day, n, share in as_text(rows):
        lines.append([cell(site, valuetype="string"), cell(age, valuetype="string")])
        lines[-1].append(cell(f"{day:%d/%m/%y}", valuetype="date", datevalue=str(day)))
        if n:
            lines[-1] += [cell(n, valuetype="float", value=n), cell(f"{share}%", valuetype=kind, value=share / scale)]
    for cells in lines:
        sheet.addElement(row := table.TableRow())
        for each in cells:
            row.addElement(each)
    book.spreadsheet.addElement(sheet)
    book.write(path.open("wb"))


LABELS = {"site": dict(enumerate(SITES, 1)), "age": dict(enumerate(AGES, 1))}


def as_stata(rows, path, rng):
    style, scale = rng.choice([("%td", 1), ("%tdDD/NN/CCYY", 1), ("%-tdMon_dd,_CCYY", 1), ("%tcDDmonCCYY", 86_400_000)])
    cells = [[a, b, (day - date(1960, 1, 1)).days * scale, n or "a", x and x / 100] for a, b, day, n, x in rows]
    frame = pd.DataFrame(cells, columns=HEADINGS).astype({"date": float})
    extra = {"variable_format": {"date": style}, "missing_user_values": {"examined": ["a"]}}
    pyreadstat.write_dta(frame, str(path), variable_value_labels=LABELS | {"examined": {"a": "away"}}, **extra)


def as_spss(rows, path, rng):
    cells = [[a, b, (day - date(1582, 10, 14)).days * 86_400.0, n or 9999, x or -1] for a, b, day, n, x in rows]
    pyreadstat.write_sav(
        pd.DataFrame(cells, columns=HEADINGS),
        str(path),
        variable_value_labels=LABELS,
        variable_format={"date": rng.choice(["DATE9", "ADATE8", "SDATE10", "DATETIME17"]), "prevalence": "PCT6.1"},
        missing_ranges={"examined": [9999], "prevalence": [{"lo": -9, "hi": -1}]},
    )


def in_pandas(rows, rng):
    """Return the rows as a DataFrame, with a random choice of types and of index."""
    frame = pd.DataFrame(as_text(rows), columns=HEADINGS).astype({"site": "category", "examined": "Int64"})
    frame["prevalence"] = (frame["prevalence"] / 100).astype(rng.choice(["float32", "Float64"]))
    days = pd.to_datetime(frame["date"])
    zoned = (days + pd.Timedelta(hours=rng.choice([4, 23]))).dt.tz_localize(rng.choice(ZONES))
    frame["date"] = rng.choice([frame["date"], days, zoned, days.dt.to_period("D")])
    indexed = [frame.set_index("site"), frame.set_index(["date", "age"]), frame.set_index("date").rename_axis(None)]
    return rng.choice([frame, frame.set_axis([7, 3, 40, 2, 9]), *indexed])


def as_parquet(rows, path, rng):
    in_pandas(rows, rng).to_parquet(path)


def r_object(values, **attributes):
    """Return R's serialisation of a vector of texts, whole numbers, reals or other objects."""

    def words(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def string(value):
        return words(9 | 8 << 12, len(value.encode())) + value.encode()

    code, item = {
        str: (16, string),
        int: (13, lambda x: words(-(2**31) if x is None else x)),
        float: (14, lambda x: struct.pack(">d", float("nan") if x is None else x)),
        bytes: (19, bytes),
    }[type(values[0])]
    serialised = words(code | bool(attributes) << 9, len(values)) + b"".join(map(item, values))
    for name, attribute in attributes.items():
        serialised += (
            words(2 | 1 << 10, 1) + string(name) + (attribute if isinstance(attribute, bytes) else r_object(attribute))
        )
    return serialised + (words(254) if attributes else b"")


def as_r(rows, path, rng):
    def classed(values, name, **attributes):
        return r_object(values, **{"class": name.split()}, **attributes)

    sites, ages, days, examined, shares = map(list, zip(*rows, strict=True))
    zone, counts = rng.choice(ZONES), [(day - date(1970, 1, 1)).days for day in days]
    local = [datetime(x.year, x.month, x.day, 23, tzinfo=ZoneInfo(zone)).astimezone(UTC).timestamp() for x in days]
    parts = {"min": [0] * 5, "hour": [0] * 5, "mday": [x.day for x in days], "mon": [x.month - 1 for x in days]}
    parts["year"] = [x.year - 1900 for x in days]
    dates = [
        classed(list(map(float, counts)), "Date"),
        classed(counts, "IDate Date"),
        classed(local, "POSIXct POSIXt", tzone=[zone]),
        classed(list(map(r_object, parts.values())), "POSIXlt POSIXt", names=list(parts)),
    ]
    columns = [
        classed(sites, "factor", levels=SITES),
        classed(list(map(float, ages)), "haven_labelled", labels=r_object([1.0, 2.0, 3.0], names=AGES)),
        rng.choice(dates),
        rng.choice(
            [r_object(examined), classed([x or 9999 for x in examined], "haven_labelled_spss", na_values=[9999])]
        ),
        r_object([float(x or -1) for x in shares], na_range=[-9.0, -1.0], **{"format.spss": ["PCT6.1"]}),
    ]
    frame = classed(columns, "tbl_df data.frame", names=HEADINGS, **{"row.names": [1, 2, 3, 4, 5]})
    path.write_bytes(gzip.compress(b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300) + frame))


@pytest.mark.parametrize("write", [as_csv, as_xlsx, as_xls, as_ods, as_stata, as_spss, as_parquet, as_r, None])
def test_every_format_gives_the_same_rows(write, tmp_path):
    for seed in range(20):
        rng = random.Random(seed)
        rows = random_rows(rng)
        if write:
            write(rows, tmp_path / "survey", rng)
        read_back = wormfit.check(tmp_path / "survey" if write else in_pandas(rows, rng))
        expected = [
            [site, str(day), str(day), n, round(10 * share), *map(int, age.split("-"))]
            for site, age, day, n, share in as_text(rows)[:-1]
        ]
        columns = ["site", "start", "end", "examined", "positive", "age_min", "age_max"]
        assert read_back[columns].to_numpy().tolist() == expected, seed


@pytest.fixture
def read_labelled(tmp_path):
    """Return a function that reads one labelled column of an SPSS file. A column of sites gets results beside it."""

    def read(heading, values, labels):
        frame = pd.DataFrame({heading: values} | ({"result": [1, 0]} if heading == "site" else {}))
        pyreadstat.write_sav(frame, str(tmp_path / "s"), variable_value_labels={heading: labels})
        return wormfit.check(tmp_path / "s")

    return read


def test_labels_among_counts_mark_zero_and_missing_values(read_labelled):
    rows = read_labelled("worms", [0, 1, 99], {0: "No worms", 99: "Not done"})
    assert rows[["burden", "hosts"]].to_numpy().tolist() == [[0.5, 2]]


def test_the_label_none_is_a_negative_result(read_labelled):
    assert read_labelled("result", [0, 1], {0: "None", 1: "Present"})["examined"].tolist() == [2]


def test_sites_with_one_label_keep_their_codes(read_labelled):
    assert read_labelled("site", [1, 2], {1: "Hill", 2: "Hill"})["site"].tolist() == ["Hill (1)", "Hill (2)"]


def test_another_label_among_counts_is_refused(read_labelled):
    with pytest.raises(wormfit.InputError, match="'Too many to count'"):
        read_labelled("worms", [3, 999], {999: "Too many to count"})


@pytest.mark.parametrize(
    ("index", "start", "end"),
    [
        (pd.period_range("2019-03", periods=1, freq="M"), "2019-03-01", "2019-03-31"),
        (pd.period_range("2019-03-06", periods=1, freq="W-SAT"), "2019-03-03", "2019-03-09"),
        (pd.period_range("2019-05", periods=1, freq="Q-MAR"), "2019-04-01", "2019-06-30"),
    ],
)
def test_a_pandas_period_stands_for_its_days(index, start, end, tmp_path):
    frame = pd.DataFrame({"cases": [3]}, index)
    frame.to_parquet(tmp_path / "s")
    for source in (frame, tmp_path / "s"):
        assert wormfit.check(source)[["start", "end"]].to_numpy().tolist() == [[start, end]]
