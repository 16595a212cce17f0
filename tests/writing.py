"""A table of cells, saved in each format."""

import csv
import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import rdata
import xlwt


def _text(table, delimiter=",", encoding="utf-8"):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(table)
    return stream.getvalue().encode(encoding)


def _frame(table):
    return pd.DataFrame(table[1:], columns=table[0])


def _xlsx(table, path):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in table:
        sheet.append(row)
    book.save(path)


def _xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for number, row in enumerate(table):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell)
    book.save(path)


def _zip(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("form.csv", _text(table))


def _for_r(table):
    frame = _frame(table)
    return frame.astype(
        {name: "int32" if frame[name].dtype.kind == "i" else object for name in frame if frame[name].dtype.kind != "f"}
    )


GRIDS = {  # these take any lines, and the others one header
    "csv": lambda table, path: path.write_bytes(_text(table)),
    "txt": lambda table, path: path.write_bytes(_text(table, "\t", "utf-16")),
    "semicolons": lambda table, path: path.write_bytes(_text(table, ";", "cp1252")),
    "gz": lambda table, path: path.write_bytes(gzip.compress(_text(table), 1)),
    "zip": _zip,
    "xlsx": _xlsx,
    "xls": _xls,
    "ods": lambda table, path: pd.DataFrame(map(pd.Series, table), dtype=object).to_excel(
        path, engine="odf", header=False, index=False
    ),
}
FRAMES = {
    "parquet": lambda table, path: _frame(table).to_parquet(path),
    "dta": lambda table, path: pyreadstat.write_dta(_frame(table), str(path)),
    "sav": lambda table, path: pyreadstat.write_sav(_frame(table), str(path)),
    "rds": lambda table, path: rdata.write_rds(path, _for_r(table)),
    "rdata": lambda table, path: rdata.write_rda(path, {"survey": _for_r(table)}, compression="xz"),
}


def saved(table, form, folder):
    (GRIDS | FRAMES)[form](table, path := folder / f"survey.{form}")
    return path
