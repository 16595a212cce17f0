"""The files of statistical programs: Stata, SPSS, R and Parquet."""

import io
import warnings
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from importlib import import_module
from itertools import chain
from typing import Any

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.surveys.formats import grid
from wormfit.surveys.formats.grid import Grid, Line, Score

R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00", b"A\n2\n", b"A\n3\n")
# Stata counts these from the start of 1960. Its weeks start on 1 January, and are not ISO's.
_STATA_PERIODS: dict[str, Callable[[int], str]] = {
    "%tm": lambda n: f"{1960 + n // 12}-{n % 12 + 1:02}",
    "%tq": lambda n: f"{1960 + n // 4} Q{n % 4 + 1}",
    "%th": lambda n: f"{1960 + n // 2}S{n % 2 + 1}",
    "%tw": lambda n: f"{_stata_week(n)} to {_stata_week(n + 1) - timedelta(1)}",
}


def _stata_week(number: int) -> date:
    return date(1960 + number // 52, 1, 1) + timedelta(weeks=number % 52)


def reader_of(content: bytes) -> tuple[str, Callable[[str, bytes, str | None], Grid]] | None:
    """The format's name and its reader, for those that hold one table."""
    if content.startswith(b"PAR1") and b"\0" in content[:1000]:
        return "Parquet", _parquet
    if content.startswith((b"$FL2", b"$FL3")):
        return "SPSS", partial(_readstat, "read_sav")
    is_old_stata = len(content) > 4 and 104 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if content.startswith(b"<stata_dta>") or is_old_stata:
        return "Stata", partial(_readstat, "read_dta")
    return None


def _library(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        problem = f"reading this format needs {module.partition('.')[0]}, which is not installed."
        raise bad(
            name, problem, "Install the extra `formats`, as in pip install 'wormfit[formats]', or save it as CSV."
        ) from None


def _from_columns(name: str, headings: list[str], columns: list[Any]) -> Grid:
    return Grid(name, grid.numbered(name, chain([headings], zip(*columns, strict=True)), first=0))


def _parquet(name: str, content: bytes, encoding: str | None) -> Grid:
    parquet = _library("pyarrow.parquet", name)
    about = parquet.read_metadata(io.BytesIO(content))
    grid.require_size(name, about.num_rows, about.num_columns)
    if sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)) > limits.UNPACKED_BYTES:
        raise grid.too_large(name)
    # A text that many rows share is kept once, however long it is.
    table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=about.schema.names).read(use_threads=False)
    kept = [index for index, heading in enumerate(table.column_names) if not heading.startswith("__index_level_")]
    columns = [list(chain.from_iterable(map(_values, table.column(index).chunks))) for index in kept]
    return _from_columns(name, [table.column_names[index] for index in kept], columns)


def _values(chunk: Any) -> list[Any]:
    if hasattr(chunk, "dictionary"):
        distinct = _values(chunk.dictionary)
        return [None if index is None else distinct[index] for index in chunk.indices.to_pylist()]
    if chunk.type == "float":
        return [_single(value) for value in chunk.to_pylist()]
    return list(chunk.to_pylist())


def _single(value: Any) -> Any:
    """A number that was stored in 32 bits, without the digits that widening it made up."""
    return float(f"{value:.7g}") if isinstance(value, float) and not value.is_integer() else value


def _readstat(function: str, name: str, content: bytes, encoding: str | None) -> Grid:
    read = partial(getattr(_library("pyreadstat", name), function), encoding=encoding, output_format="dict")
    about = read(io.BytesIO(content), metadataonly=True)[1]
    grid.require_size(name, about.number_rows or 0, about.number_columns)
    columns, about = read(io.BytesIO(content), row_limit=limits.ROWS + 1)
    for heading, values in columns.items():
        period = _STATA_PERIODS.get((about.original_variable_types.get(heading) or "")[:3])
        if period:
            values = [None if value is None or value != value else period(int(value)) for value in values]
        elif about.readstat_variable_types[heading] == "float":
            values = [_single(value) for value in values]
        labels = about.variable_value_labels.get(heading, {})
        columns[heading] = [labels.get(value, value) for value in values]
    return _from_columns(name, list(columns), list(columns.values()))


def r_data(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    """The data frames of an .rds or .RData file are its sheets. The file is parsed, and R is not involved."""
    import pandas as pd

    rdata = _library("rdata", name)

    def bounded(expand: Callable[[Any], Any], state: Any) -> Any:
        grid.require_size(name, int(state.value[0]), 1)  # R stores 1:n in three numbers, however large n is
        return expand(state)

    def moments(unit: str, values: Any, attributes: Any) -> Any:
        found = pd.to_datetime(values, unit=unit, utc=True)
        zone = str(attributes.get("tzone", [""])[0]) or "UTC"
        return found.tz_convert(zone).tz_localize(None).to_numpy()

    def top(frame: Any) -> list[Line]:
        return grid.from_frame(frame.head(1), name).lines

    sequences = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    sequences |= {key: partial(bounded, sequences[key]) for key in (b"compact_intseq", b"compact_realseq")}
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": partial(moments, "D"), "POSIXct": partial(moments, "s")}
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=sequences)
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(title): each for title, each in objects.items() if isinstance(each, pd.DataFrame)}
    title = grid.chosen_sheet(name, {title: partial(top, frame) for title, frame in frames.items()}, wanted, score)
    frame = frames[title]
    if not all(str(label).isdecimal() for label in frame.index):
        frame = frame.rename_axis("row names")
    return grid.from_frame(frame, f"{name}, {title}" if title else name)
