"""A file or a DataFrame, as a grid of text cells."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

from wormfit.errors import bad, choose_from, quote
from wormfit.spec import files, limits
from wormfit.spec.files import Original
from wormfit.surveys.options import Options

TITLE_ROWS = 50  # how far down the header may be
_DELIMITERS = ",;\t|"
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a"))
_ESCAPED = re.compile(r"^'(?='*[-=+@])")  # the apostrophe that keeps a spreadsheet from running a cell


class Number(str):
    """A cell that was stored as a number, so its decimal point is not in doubt."""


@dataclass(frozen=True)
class Grid:
    name: str
    lines: list[tuple[int, list[str]]]  # numbered as a spreadsheet would, with empty ones left out
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    original: Original | None = None


def from_frame(frame: Any) -> Grid:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    return Grid("the DataFrame", _numbered("the DataFrame", [frame.columns, *cells], first=0))


def from_file(path: Path, options: Options, score: Callable[[list[str]], int]) -> Grid:
    """`score` says how much a line looks like the header; it picks the delimiter and the sheet."""
    name, content = files.label(path), files.read_bytes(path, limits.SURVEY_BYTES)
    original = Original(path.name, content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(original, name, options.sheet, score)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b")):
        raise bad(name, "this is an old, locked or packed file, not CSV, TSV or xlsx.", "Save it as xlsx or CSV.")
    if options.sheet is not None:
        raise bad(name, f"sheet {quote(options.sheet)} was asked for, but this is a text file.", "Drop --sheet.")
    text, notes = _decode(content, name, options.encoding)
    text = re.sub(r"\r+\n|\r", "\n", text.translate(_INVISIBLE))
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _best(_loosely(text, mark), score))
    reader = csv.reader(io.StringIO(re.sub(rf'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text)), **_dialect(delimiter))
    try:
        return Grid(name, _numbered(name, reader), delimiter, notes, original)
    except csv.Error as error:
        remedy = "Look for a quotation mark that is opened and never closed, on this line or above."
        raise bad(f"{name}, line {reader.line_num}", f"cannot be split into cells ({error}).", remedy) from None


def _dialect(delimiter: str) -> dict[str, Any]:
    return {"delimiter": delimiter, "skipinitialspace": True, "strict": True}


def _loosely(text: str, delimiter: str) -> list[list[str]]:
    lines = islice(filter(str.strip, text[:1_000_000].split("\n")), TITLE_ROWS)
    return [[cell.strip('" ') for cell in line.split(delimiter)[: limits.COLUMNS]] for line in lines]


def _best(lines: Iterable[list[str]], score: Callable[[list[str]], int]) -> int:
    return max(map(score, islice(lines, TITLE_ROWS)), default=0)


def _decode(content: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    known = files.marked_encoding(content) or encoding
    try:
        return content.decode(known or "utf-8"), ()
    except UnicodeError:
        if known:
            raise bad(name, f"the file is not valid {known}.", "Save it as UTF-8, or correct --encoding.") from None
    guess = "cp1252"
    mended = content.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", mended)) > 4 * mended.count("\ufffd"):
        guess = "utf-8"  # with a stray byte or two
    elif re.search(rb"[\x80-\xff]{4}", content):
        # Western accents stand alone among plain letters. A run of high bytes is another script.
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[:100_000]))
        best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else guess
    note = f"{name} is not clean UTF-8, and was read as {guess}. If names look wrong, give --encoding (such as cp1250)."
    # Each undefined byte stays distinct, so two names cannot merge into one.
    return content.decode(guess, "backslashreplace"), (note,)


def _workbook(original: Original, name: str, wanted: str | None, score: Callable[[list[str]], int]) -> Grid:
    sheets = _sheets(original.content, name)
    if wanted is not None:
        matches = [title for title in sheets if title.strip().casefold() == wanted.strip().casefold()]
        if not matches:
            raise bad(name, f"there is no sheet {quote(wanted)}.", choose_from(wanted, sheets))
    else:
        scores = {title: _best((cells for _, cells in read(TITLE_ROWS)), score) for title, read in sheets.items()}
        matches = [title for title in sheets if scores[title] >= 2] or [max(sheets, key=lambda title: scores[title])]
    if len(matches) > 1:
        raise bad(name, f"several sheets hold a table: {', '.join(matches)}.", "Choose one with --sheet.")
    return Grid(f"{name}, sheet {matches[0]}", sheets[matches[0]](None), original=original)


def _sheets(content: bytes, name: str) -> dict[str, Callable[[int | None], list[tuple[int, list[str]]]]]:
    import openpyxl

    def guarded(action: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return action()
        # openpyxl lets through whatever its zip and XML readers raise.
        except Exception as error:
            if hasattr(error, "faults"):
                raise
            raise bad(name, f"not a readable xlsx file ({error}).", "Save it again as xlsx or CSV.") from None

    def reader(sheet: Any) -> Callable[[int | None], list[tuple[int, list[str]]]]:
        sheet.reset_dimensions()  # some programs record the wrong extent
        return lambda most: guarded(lambda: _numbered(name, (map(_shown, row) for row in islice(sheet.rows, most))))

    if sum(part.file_size for part in guarded(lambda: zipfile.ZipFile(io.BytesIO(content))).infolist()) > (
        limits.UNPACKED_BYTES
    ):
        raise bad(name, f"unpacked, it is over the limit of {limits.UNPACKED_BYTES / 1e6:g} MB.", "Save it as CSV.")
    book = guarded(lambda: openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True))
    return {sheet.title: reader(sheet) for sheet in book.worksheets}


def _shown(cell: Any) -> Any:
    """A workbook cell with what its format says: a percentage, or a date that stands for a month or a year."""
    style = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", cell.number_format or "").lower()
    if isinstance(cell.value, date) and "y" in style and "d" not in style:
        return cell.value.strftime("%Y-%m" if "m" in style else "%Y")
    if type(cell.value) in (int, float) and "%" in style:
        return Number(f"{cell.value * 100:.15g}%")
    return cell.value


def _numbered(name: str, rows: Iterable[Iterable[Any]], first: int = 1) -> list[tuple[int, list[str]]]:
    lines = []
    for number, row in enumerate(rows, first):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > limits.COLUMNS:
            raise bad(f"{name}, row {number}", f"over the limit of {limits.COLUMNS:,} columns.", "Remove some.")
        if cells:
            lines.append((number, cells))
        if len(lines) > limits.ROWS + TITLE_ROWS:
            raise bad(name, f"over the limit of {limits.ROWS:,} rows.", "Split the file, or add up like rows.")
    return lines


def unguarded(text: str) -> str:
    return _ESCAPED.sub("", text)


def _text(cell: Any) -> str:
    if isinstance(cell, Number):
        return cell
    if isinstance(cell, str):
        plain = cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        return unguarded(" ".join(plain.split()))
    if isinstance(cell, date):
        return cell.isoformat()[:10]
    if isinstance(cell, float):
        return "" if math.isnan(cell) else Number(f"{cell:.15g}" if cell.is_integer() else repr(float(cell)))
    return "" if cell is None else Number(cell)
