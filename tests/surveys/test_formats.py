"""A known survey in any shape, language and format; and the limits of each format."""

import calendar
import gzip
import random
import sys
from datetime import date

import pandas as pd
import pyreadstat
import pytest

import wormfit
from wormfit.spec import limits
from wormfit.surveys.notation.words import unaccented
from writing import FRAMES, GRIDS, save_table

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")

# Headings of the site, date, year, month, examined, positive, result and prevalence; yes, no and total; two months.
LANGUAGES = [
    "Village|Survey date|Year|Month|No. tested|Number positive|Result|Prevalence|Yes|No|Total|February|August",
    "Localité|Date|Année|Mois|Nombre examinés|Positifs|Résultat|Prévalence|Oui|Non|Total|février|août",
    "Comunidad|Fecha|Año|Mes|Examinados|Nº de positivos|Resultado|Prevalencia|Sí|No|Total|febrero|agosto",
    "Aldeia|Data|Ano|Mês|Testados|Infectados|Resultado|Prevalência|Sim|Não|Total geral|fevereiro|agosto",
    "Azienda|Data|Anno|Mese|Esaminati|Positivi|Esito|Prevalenza|Positivo|Negativo|Totale|febbraio|agosto",
]


def disguised(seed):
    """Return a random survey's rows, a table that holds them in some language and layout, and a file format."""
    pick = random.Random(seed).choice
    site, day, year, month, examined, positive, result, prevalence, yes, no, total, *names = pick(LANGUAGES).split("|")
    form = [*GRIDS, *FRAMES][seed % 13]
    times = [(pick(range(1990, 2005)), pick([2, 8])), (pick(range(2005, 2024)), pick([2, 8]))]
    places = ["Sévaré", "St. Mary's", "Río 2"][: pick([2, 3])]
    true_rows = [(place, *time, (n := pick(range(2, 30))), pick(range(n + 1))) for place in places for time in times]

    def name(number):
        return names[number == 8]

    date_headings, date_cells = pick(
        [
            ([day], lambda y, m: [f"{y}-{m:02}"]),
            ([day], lambda y, m: [f"{name(m)} {y}"]),
            ([day], lambda y, m: [f"{name(m)[:3]}-{y % 100:02}"]),
            ([day], lambda y, m: [f"{m}/{y}"]),
            ([year, month], lambda y, m: [y, m]),
            ([year, month], lambda y, m: [y, name(m)]),
        ]
    )
    shape = pick(["counts", "fraction", "percent", "share", "animals", *(["wide", "stacked"] if form in GRIDS else [])])
    count_headings, count_cells = {
        "fraction": ([positive], lambda n, k: [[f"{k}/{n}"]]),
        "percent": ([examined, positive], lambda n, k: [[n, f"{k} ({100 * k / n:.1f}%)"]]),
        "share": ([examined, prevalence], lambda n, k: [[n, f"{100 * k / n:.1f}%"]]),
        "animals": ([result], lambda n, k: [[yes]] * k + [[no]] * (n - k)),
    }.get(shape, ([examined, positive], lambda n, k: [[n, k]]))
    header = [site, *date_headings, *count_headings]
    if form in ("dta", "sav"):
        header = [unaccented(heading).replace(".", "").replace(" ", "_") for heading in header]
    header = list(map(pick([str, str.upper, str.lower]), header))
    table = [
        header,
        *([place, *date_cells(y, m), *cells] for place, y, m, n, k in true_rows for cells in count_cells(n, k)),
    ]
    if shape == "wide":
        table = [[site, *(cell for y, m in times for cell in (f"{name(m)} {y}", ""))], ["", *count_headings * 2]]
        table += [[place, *(x for row in true_rows if row[0] == place for x in row[3:])] for place in places]
    elif shape == "stacked":
        table[3:3] = [[], header]
    elif shape == "counts" and form in GRIDS and pick([True, False]):
        table.append([total, *[""] * len(date_headings), *(sum(row[at] for row in true_rows) for at in (3, 4))])
    if form in GRIDS:
        table = pick([[], [["Table 2. Infection by village"], []]]) + table
    return true_rows, table, form


@pytest.mark.parametrize("seeds", [range(130), pytest.param(range(130, 3000), marks=pytest.mark.validate)], ids=str)
def test_a_known_survey_comes_back(seeds, tmp_path):
    for seed in seeds:
        known, table, form = disguised(seed)
        expected = [
            [x, f"{y}-{m:02}-01", f"{y}-{m:02}-{calendar.monthrange(y, m)[1]}", n, k] for x, y, m, n, k in known
        ]
        rows = wormfit.check(save_table(table, form, tmp_path), encoding="cp1252" if form == "semicolons" else None)
        assert rows.to_numpy().tolist() == expected, (seed, table)


@pytest.mark.parametrize("save", [pyreadstat.write_dta, pyreadstat.write_sav], ids=["stata", "spss"])
def test_dates_and_value_labels_are_read(save, tmp_path):
    frame = pd.DataFrame({"date": [date(2019, 3, 4)] * 3, "result": [1, 2, 2]})
    save(frame, str(tmp_path / "s"), variable_value_labels={"result": {1: "Positive", 2: "Negative"}})
    assert wormfit.check(tmp_path / "s").to_numpy().tolist() == [["all", "2019-03-04", "2019-03-04", 3, 1]]


def test_a_stata_month_stands_for_all_its_days(tmp_path):
    frame = pd.DataFrame({"date": [709], "cases": [3]})
    pyreadstat.write_dta(frame, str(tmp_path / "s"), variable_format={"date": "%tm"})
    assert wormfit.check(tmp_path / "s").to_numpy().tolist() == [["all", "2019-02-01", "2019-02-28", 3]]


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    path = save_table([["n", "positive"], [9, 1]], "dta", tmp_path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(wormfit.InputError, match="pip install pyreadstat"):
        wormfit.check(path)


def test_a_pickle_is_never_loaded(tmp_path):
    pd.DataFrame({"n": [9], "positive": [1]}).to_pickle(tmp_path / "s.csv.gz")
    with pytest.raises(wormfit.InputError, match="pickle"):
        wormfit.check(tmp_path / "s.csv.gz")


@pytest.mark.parametrize("form", [*GRIDS, *FRAMES])
@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "SITES"])
def test_each_limit_holds_at_its_value(form, limit, tmp_path, monkeypatch):
    def table(size):
        if limit == "COLUMNS":
            return [["n", "positive", *(f"note_{x}" for x in range(size - 2))], [9, 1, *range(size - 2)]]
        return [["site", "n", "positive"], *([f"s{x}", 9, 1] for x in range(size))]

    monkeypatch.setattr(limits, limit, 12)
    assert len(wormfit.check(save_table(table(12), form, tmp_path)))
    with pytest.raises(wormfit.InputError, match="limit of 12"):
        wormfit.check(save_table(table(13), form, tmp_path))


def test_the_header_may_be_in_row_50(write):
    assert len(wormfit.check(write("s.csv", "a title\n" * 49 + "n,positive\n9,1")))
    with pytest.raises(wormfit.InputError, match="within 50 rows"):
        wormfit.check(write("s.csv", "a title\n" * 50 + "n,positive\n9,1"))


def test_packed_files_are_measured_before_they_are_kept(write, monkeypatch):
    content = b"n,positive\n9,1\n".ljust(1000)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    assert len(wormfit.check(write("s.gz", gzip.compress(content))))
    with pytest.raises(wormfit.InputError, match="unpacked"):
        wormfit.check(write("s.gz", gzip.compress(content + b" ")))


def test_a_packed_file_is_held_to_the_limit_on_rows(write):
    with pytest.raises(wormfit.InputError, match="200,000 rows"):
        wormfit.check(write("s.gz", gzip.compress(b"9,1\n" * 300_000)))
