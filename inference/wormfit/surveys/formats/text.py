"""CSV and its relatives, in any encoding."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from wormfit.errors import bad
from wormfit.spec import files, limits
from wormfit.surveys.formats import grid
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Score
from wormfit.surveys.notation.cell import INVISIBLE

_DELIMITERS = ",;\t|"
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_FILLED_LINE = re.compile(rb"[^\s,;|\0][^\r\n]*+[\r\n]")
_CHUNK = 1 << 20


class LineCounter:
    """Refuses too many rows from the bytes alone, before any is kept. What is in quotes is one line."""

    def __init__(self, name: str) -> None:
        self.name, self.count, self.is_quoted = name, 0, False
        self.is_wide: bool | None = None

    def add(self, chunk: bytes) -> None:
        if self.is_wide is None:  # in UTF-16 the bytes of a quote or a line end are also parts of other letters
            self.is_wide = files.marked_encoding(chunk) not in (None, "utf-8-sig")
        if self.is_wide:
            return
        parts = chunk.split(b'"')
        outside = b"q".join(parts[int(self.is_quoted) :: 2])
        self.is_quoted ^= len(parts) % 2 == 0
        self.count += _FILLED_LINE.subn(b"", outside[: max(outside.rfind(b"\n"), outside.rfind(b"\r")) + 1])[1]
        if self.count > grid.MOST_LINES:
            raise grid.too_many_rows(self.name)


def read(name: str, content: bytes, encoding: str | None, score: Score) -> Grid:
    if max(content.count(b"\n"), content.count(b"\r")) > grid.MOST_LINES:
        counter = LineCounter(name)
        for start in range(0, len(content), _CHUNK):
            counter.add(content[start : start + _CHUNK])
    text, notes = _decode(content, name, encoding)
    for letter in map(chr, INVISIBLE):
        text = text.replace(letter, "")
    if "\r" in text:
        text = re.sub(r"\r++\n?", "\n", text) if "\n" in text else text.replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _suitability(text, mark, score))
    text = re.sub(rf'" ++(?=[{re.escape(delimiter)}\n]|$)', '"', text)
    reader = csv.reader(_lines(name, text, delimiter), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return Grid(name, grid.numbered(name, reader, all_text=True), delimiter, notes)
    except csv.Error as error:
        remedy = "Look for a quotation mark that is opened and never closed, on this line or above."
        raise bad(f"{name}, line {reader.line_num}", f"cannot be split into cells ({error}).", remedy) from None


def _lines(name: str, text: str, delimiter: str) -> Iterator[str]:
    """One with far too many cells is refused before it is split."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        piece, start = text[start:end], end
        if len(piece) > 2 * _CHUNK:  # its last line is very long
            piece = piece.rstrip(f"{delimiter} \n") + "\n"
            if piece.count(delimiter, _CHUNK) > 100 * limits.COLUMNS:
                raise grid.too_many_columns(name)
        yield from io.StringIO(piece, newline="\n")


def _suitability(text: str, delimiter: str, score: Score) -> tuple[int, int]:
    """How like a header its best line is; and, where no heading is known, how many lines it splits alike."""
    top = islice(filter(str.strip, text[:1_000_000].split("\n")), TITLE_ROWS)
    lines = [[cell.strip('" ') for cell in line.split(delimiter, limits.COLUMNS)] for line in top]
    widths = [len(cells) for cells in lines if len(cells) > 1]
    return grid.best_score((cells for cells in lines if len(cells) > 1), score), max(
        map(widths.count, widths), default=0
    )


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
