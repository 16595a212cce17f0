"""The files of Stata, SPSS and Parquet."""

import io
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.surveys.formats import frames, grid, typed
from wormfit.surveys.formats.grid import Grid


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


def library(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        problem = f"reading this format needs {package}, which is not installed."
        raise bad(name, problem, f"Run pip install {package}, or save the table as CSV.") from None


def _parquet(name: str, content: bytes, encoding: str | None) -> Grid:
    parquet = library("pyarrow.parquet", name)
    about = parquet.read_metadata(io.BytesIO(content))
    grid.require_size(name, about.num_rows, about.num_columns)
    if sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)) > limits.UNPACKED_BYTES:
        raise grid.too_large(name)
    # A text that many rows share is kept once, however long it is.
    table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=about.schema.names).read(use_threads=False)
    return frames.read(table.to_pandas(integer_object_nulls=True, use_threads=False), name)


def _readstat(function: str, name: str, content: bytes, encoding: str | None) -> Grid:
    """The library blanks the values that are declared missing. It knows only some formats of dates, so we do those."""
    read = partial(getattr(library("pyreadstat", name), function), encoding=encoding, output_format="dict")
    about = read(io.BytesIO(content), metadataonly=True)[1]
    grid.require_size(name, about.number_rows or 0, about.number_columns)
    given, about = read(io.BytesIO(content), row_limit=limits.ROWS + 1, disable_datetime_conversion=True)
    columns = []
    for heading, values in given.items():
        if about.readstat_variable_types[heading] == "float":
            values = list(map(typed.single, values))
        style, labels = about.original_variable_types.get(heading) or "", about.variable_value_labels.get(heading, {})
        columns.append((heading, typed.as_shown(values, style, labels)))
    return grid.of_columns(name, columns)
