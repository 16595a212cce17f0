"""The reader's first stage: from a file's bytes to a `Grid` of cells.

The format is told from the content, and nothing in a file is ever run.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from wormfit.errors import InputError, bad, quote
from wormfit.spec import files, limits
from wormfit.spec.files import Original
from wormfit.surveys.formats import datasets, grid, r_data, text, workbooks
from wormfit.surveys.formats.grid import Grid, Score
from wormfit.surveys.options import Options
from wormfit.surveys.spelling import reader_option

SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".xls",
    ".ods",
    ".dta",
    ".sav",
    ".rds",
    ".rdata",
    ".rda",
    ".parquet",
    ".gz",
)
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_UNREADABLE_FORMATS = {
    b"%PDF": "a PDF",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"SQLite": "a database",
    b"\x89PNG": "a picture",
}
_UNREADABLE_FORMATS |= dict.fromkeys((b"<!DOC", b"<html", b"<?xml", b"<table"), "a web page or XML")
_CHUNK = 1 << 20


def read_file(path: Path, options: Options, score: Score) -> tuple[Grid, Original]:
    """Return a file's grid, and its name and bytes.

    `score` rates a line as a header, to pick the delimiter and sheet.
    """
    name = files.label(path)
    original = Original(path.name, files.read_bytes(path, limits.SURVEY_BYTES))
    if path.suffix.lower() == ".toml":
        remedy = (
            "Give the survey's table instead. To use a study, give it to `wormfit run`; to look at a model, give "
            "it to `wormfit r0`."
        )
        raise bad(name, "this is a study or a model, expected a table.", remedy)
    content = original.content
    if unpack := next((unpack for mark, unpack in _DECOMPRESSORS.items() if content.startswith(mark)), None):
        with _reporting_damage(name, "packed"):
            content = _decompress(name, lambda: unpack(io.BytesIO(original.content)))
    return _parse(name, content, options, score), original


def _parse(name: str, content: bytes, options: Options, score: Score) -> Grid:
    """Parse a file with the reader that its first bytes call for."""
    if content.startswith(b"PK\x03\x04"):
        with _reporting_damage(name, "xlsx, ods or zip"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if sum(part.file_size for part in archive.infolist()) > limits.UNPACKED_BYTES:
                raise grid.too_large(name)
            if "content.xml" in archive.namelist():
                return workbooks.read_ods(name, content, options.sheet, score)
            if "[Content_Types].xml" in archive.namelist():
                return workbooks.read_xlsx(name, content, options.sheet, score)
            content = _only_table(name, archive)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        with _reporting_damage(name, "xls"):
            return workbooks.read_xls(name, content, options.sheet, score)
    if content.startswith(r_data.MARKS):
        with _reporting_damage(name, "R"):
            return r_data.read(name, content, options, score)
    if options.sheet is not None:
        raise bad(
            name,
            f"sheet {quote(options.sheet)} was asked for, but this file has no sheets.",
            f"Drop {reader_option('sheet')}.",
        )
    if dataset := datasets.reader_of(content):
        format_name, read = dataset
        with _reporting_damage(name, format_name):
            return read(name, content, options.encoding)
    if other := next((what for mark, what in _UNREADABLE_FORMATS.items() if content.startswith(mark)), None):
        raise bad(name, f"this is {other}, and not a table that wormfit reads.", "Save the table as CSV or xlsx.")
    with _reporting_damage(name, "text"):
        return text.read(name, content, options.encoding, score)


@contextmanager
def _reporting_damage(name: str, format_name: str) -> Iterator[None]:
    """Turn any failure of a format's library into an `InputError`.

    The libraries let through whatever their parsers raise, and one that is written in Rust raises a BaseException.
    """
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except UnicodeDecodeError as error:
        raise text.wrong_encoding(name, error) from None
    except BaseException as error:
        problem = f"not a readable {format_name} file ({quote(str(error), 200)})."
        raise bad(name, problem, "If it is locked or damaged, save it again as CSV or xlsx.") from None


def _decompress(name: str, open_stream: Callable[[], IO[bytes]]) -> bytes:
    """Return a stream's bytes.

    The stream is first measured piece by piece, so that one over the limit takes no memory.
    """
    size = 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > limits.UNPACKED_BYTES:
                raise grid.too_large(name)
    with open_stream() as stream:
        return stream.read()


def _only_table(name: str, archive: zipfile.ZipFile) -> bytes:
    """Return the bytes of the one text table in a zip file, and raise if it has none or several."""
    tables = [x for x in archive.namelist() if x.lower().endswith((".csv", ".tsv", ".txt")) and "__MACOSX" not in x]
    if len(tables) != 1:
        problem = f"this zip file holds {len(tables)} tables of text."
        raise bad(name, problem, "Unpack it, and give the survey's own file.")
    return _decompress(name, lambda: archive.open(tables[0]))
