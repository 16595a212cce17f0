"""The first stage: from bytes to typed cells. The content tells the format, and nothing in a file is ever run."""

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
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_OTHERS = {
    b"%PDF": "a PDF",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"SQLite": "a database",
    b"\x89PNG": "a picture",
}
_OTHERS |= dict.fromkeys((b"<!DOC", b"<html", b"<?xml", b"<table"), "a web page or XML")
_CHUNK = 1 << 20


def from_file(path: Path, options: Options, score: Score) -> tuple[Grid, Original]:
    """`score` picks the delimiter and the sheet."""
    name, original = files.label(path), Original(path.name, files.read_bytes(path, limits.SURVEY_BYTES))
    if path.suffix.lower() == ".toml":
        remedy = "Give the table that it names. `wormfit run` takes a study, and `wormfit r0` a model."
        raise bad(name, "this is a study or a model, expected a table.", remedy)
    content = original.content
    if unpack := next((unpack for mark, unpack in _PACKINGS.items() if content.startswith(mark)), None):
        with _readable(name, "packed"):
            content = _unpacked(name, lambda: unpack(io.BytesIO(original.content)))
    return _grid(name, content, options, score), original


def _grid(name: str, content: bytes, options: Options, score: Score) -> Grid:
    if content.startswith(b"PK\x03\x04"):
        with _readable(name, "xlsx, ods or zip"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if sum(part.file_size for part in archive.infolist()) > limits.UNPACKED_BYTES:
                raise grid.too_large(name)
            if "content.xml" in archive.namelist():
                return workbooks.ods(name, content, options.sheet, score)
            if "[Content_Types].xml" in archive.namelist():
                return workbooks.xlsx(name, content, options.sheet, score)
            content = _only_table(name, archive)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        with _readable(name, "xls"):
            return workbooks.xls(name, content, options.sheet, score)
    if content.startswith(r_data.MARKS):
        with _readable(name, "R"):
            return r_data.read(name, content, options, score)
    if options.sheet is not None:
        raise bad(name, f"sheet {quote(options.sheet)} was asked for, but this file has no sheets.", "Drop --sheet.")
    if found := datasets.reader_of(content):
        with _readable(name, found[0]):
            return found[1](name, content, options.encoding)
    if other := next((what for mark, what in _OTHERS.items() if content.startswith(mark)), None):
        raise bad(name, f"this is {other}, and not a table that wormfit reads.", "Save it as CSV or xlsx.")
    with _readable(name, "text"):
        return text.read(name, content, options.encoding, score)


@contextmanager
def _readable(name: str, what: str) -> Iterator[None]:
    """The libraries let through whatever their parsers raise, and one written in Rust raises no Exception."""
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except UnicodeDecodeError as error:
        raise text.wrong_encoding(name, error) from None
    except BaseException as error:
        problem = f"not a readable {what} file ({quote(str(error), 200)})."
        raise bad(name, problem, "If it is locked or damaged, save it again as CSV or xlsx.") from None


def _unpacked(name: str, opened: Callable[[], IO[bytes]]) -> bytes:
    """It is measured first, a piece at a time, so that one past a limit takes no memory."""
    size = 0
    with opened() as stream:
        while chunk := stream.read(_CHUNK):
            if (size := size + len(chunk)) > limits.UNPACKED_BYTES:
                raise grid.too_large(name)
    with opened() as stream:
        return stream.read()


def _only_table(name: str, archive: zipfile.ZipFile) -> bytes:
    tables = [x for x in archive.namelist() if x.lower().endswith((".csv", ".tsv", ".txt")) and "__MACOSX" not in x]
    if len(tables) != 1:
        problem = f"this zip file holds {len(tables)} tables of text."
        raise bad(name, problem, "Unpack it, and give the survey's own file.")
    return _unpacked(name, lambda: archive.open(tables[0]))
