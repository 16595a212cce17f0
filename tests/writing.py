"""Save a table of cells in each of the file formats that the reader accepts."""

import csv
import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import rdata
import xlwt


def _delimited_bytes(table, delimiter=",", encoding="utf-8"):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(table)
    return stream.getvalue().encode(encoding)


def _as_frame(table):
    return pd.DataFrame(table[1:], columns=table[0])


def _write_xlsx(table, path):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in table:
        sheet.append(row)
    book.save(path)


def _write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for number, row in enumerate(table):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell)
    book.save(path)


def _write_zip(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("form.csv", _delimited_bytes(table))


def _frame_for_r(table):
    """Return the table as a DataFrame with only the column types that R's files have."""
    frame = _as_frame(table)
    return frame.astype(
        {name: "int32" if frame[name].dtype.kind == "i" else object for name in frame if frame[name].dtype.kind != "f"}
    )


# The formats that can hold any lines of cells, such as a title above the header.
GRIDS = {
    "csv": lambda table, path: path.write_bytes(_delimited_bytes(table)),
    "txt": lambda table, path: path.write_bytes(_delimited_bytes(table, "\t", "utf-16")),
    "semicolons": lambda table, path: path.write_bytes(_delimited_bytes(table, ";", "cp1252")),
    "gz": lambda table, path: path.write_bytes(gzip.compress(_delimited_bytes(table), 1)),
    "zip": _write_zip,
    "xlsx": _write_xlsx,
    "xls": _write_xls,
    "ods": lambda table, path: pd.DataFrame(map(pd.Series, table), dtype=object).to_excel(
        path, engine="odf", header=False, index=False
    ),
}
# The formats that hold one header and typed columns.
FRAMES = {
    "parquet": lambda table, path: _as_frame(table).to_parquet(path),
    "dta": lambda table, path: pyreadstat.write_dta(_as_frame(table), str(path)),
    "sav": lambda table, path: pyreadstat.write_sav(_as_frame(table), str(path)),
    "rds": lambda table, path: rdata.write_rds(path, _frame_for_r(table)),
    "rdata": lambda table, path: rdata.write_rda(path, {"survey": _frame_for_r(table)}, compression="xz"),
}


def save_table(table, form, folder):
    """Write a table, given as a list of rows, to a file of this format in `folder`. Return the file's path."""
    path = folder / f"survey.{form}"
    (GRIDS | FRAMES)[form](table, path)
    return path
