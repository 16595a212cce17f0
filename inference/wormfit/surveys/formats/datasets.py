"""Read Stata, SPSS and Parquet files, each of which holds one table."""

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
    """Return the name of the content's format and its reader, or None if it is none of these formats."""
    if content.startswith(b"PAR1") and b"\0" in content[:1000]:
        return "Parquet", _read_parquet
    if content.startswith((b"$FL2", b"$FL3")):
        return "SPSS", partial(_read_with_readstat, "read_sav")
    is_old_stata = len(content) > 4 and 104 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if content.startswith(b"<stata_dta>") or is_old_stata:
        return "Stata", partial(_read_with_readstat, "read_dta")
    return None


def import_library(module: str, name: str) -> Any:
    """Import the optional library that the file `name` needs, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        problem = f"reading this format needs {package}, which is not installed."
        raise bad(name, problem, f"Run pip install {package}, or save the table as CSV.") from None


def _read_parquet(name: str, content: bytes, encoding: str | None) -> Grid:
    parquet = import_library("pyarrow.parquet", name)
    metadata = parquet.read_metadata(io.BytesIO(content))
    grid.require_size(name, metadata.num_rows, metadata.num_columns)
    if (
        sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        > limits.UNPACKED_BYTES
    ):
        raise grid.too_large(name)
    # A text that many rows share is kept once, however long it is.
    table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=metadata.schema.names).read(use_threads=False)
    return frames.read(table.to_pandas(integer_object_nulls=True, use_threads=False), name)


def _read_with_readstat(function: str, name: str, content: bytes, encoding: str | None) -> Grid:
    """Read a Stata or SPSS file with one of pyreadstat's functions.

    The library blanks the values that are declared missing. It knows only some date formats, so we convert dates.
    """
    read = partial(getattr(import_library("pyreadstat", name), function), encoding=encoding, output_format="dict")
    metadata = read(io.BytesIO(content), metadataonly=True)[1]
    grid.require_size(name, metadata.number_rows or 0, metadata.number_columns)
    values_by_heading, metadata = read(io.BytesIO(content), row_limit=limits.ROWS + 1, disable_datetime_conversion=True)
    columns = []
    for heading, values in values_by_heading.items():
        if metadata.readstat_variable_types[heading] == "float":
            values = list(map(typed.round_float32, values))
        style = metadata.original_variable_types.get(heading) or ""
        labels = metadata.variable_value_labels.get(heading, {})
        columns.append((heading, typed.as_shown(values, style, labels)))
    return grid.from_columns(name, columns)
