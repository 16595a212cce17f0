"""Read CSV and its relatives, with any of the usual delimiters.

The encoding is never guessed. It is the one in a byte-order mark, or else the user's, or else UTF-8.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from wormfit.errors import InputError, bad, offer, quote
from wormfit.spec import files, limits
from wormfit.surveys.formats import grid
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Score
from wormfit.surveys.notation import dates
from wormfit.surveys.notation.cell import INVISIBLE
from wormfit.surveys.spelling import reader_option

_DELIMITERS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251")  # of Windows in western Europe and America, central Europe, and Cyrillic
_CHUNK = 1 << 20


def wrong_encoding(name: str, error: UnicodeDecodeError) -> InputError:
    """Return the error for bytes that are not text in their encoding. Each offer shows how one cell would read."""
    before = re.split(rb'[,;|\t\r\n"]', error.object[max(error.start - 20, 0) : error.start])[-1]
    cell = before + re.split(rb'[,;|\t\r\n"]', error.object[error.start : error.start + 20])[0]
    offers = (offer(f"it reads {quote(cell.decode(page, 'replace'))}", encoding=page) for page in _CODE_PAGES)
    problem = f"the text {quote(cell.decode('ascii', 'replace'))} is not in the encoding {error.encoding}."
    remedy = f"Save the file as UTF-8, or name its encoding with {reader_option('encoding')}."
    return bad(name, problem, remedy, *offers)


def read(name: str, content: bytes, encoding: str | None, score: Score) -> Grid:
    """Return the grid of a text file. `score` rates a line as a header, to pick the delimiter."""
    text = content.decode(files.marked_encoding(content) or encoding or "utf-8")
    if "\0" in text.rstrip("\0"):
        problem = "the file holds zero bytes, so it is not text, or is in the encoding UTF-16."
        offers = offer(encoding="utf-16-le", is_guess=True), offer(encoding="utf-16-be", is_guess=True)
        raise bad(name, problem, f"Save it as UTF-8, or name its encoding with {reader_option('encoding')}.", *offers)
    for letter in map(chr, INVISIBLE):
        text = text.replace(letter, "")
    if "\r" in text:
        text = re.sub(r"\r++\n?", "\n", text) if "\n" in text else text.replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter = declared[1]
        text = text[declared.end() - 1 :]
    else:
        delimiter = _choose_delimiter(list(islice(filter(str.strip, text[:_CHUNK].split("\n")), TITLE_ROWS)), score)
    # The csv module refuses spaces after a closing quotation mark.
    text = re.sub(rf'" ++(?=[{re.escape(delimiter)}\n]|$)', '"', text)
    reader = csv.reader(_lines(name, text, delimiter), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return Grid(name, grid.number_lines(name, reader, all_text=True), delimiter)
    except csv.Error as error:
        remedy = "Look for a quotation mark that is opened and never closed, on this line or above."
        raise bad(f"{name}, line {reader.line_num}", f"cannot be split into cells ({error}).", remedy) from None


def _lines(name: str, text: str, delimiter: str) -> Iterator[str]:
    """Yield the lines of a text. A line with far too many cells is refused before it is split."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        piece, start = text[start:end], end
        if len(piece) > 2 * _CHUNK:  # its last line is very long
            piece = piece.rstrip(f"{delimiter} \n") + "\n"
            if piece.count(delimiter, _CHUNK) > 100 * limits.COLUMNS:
                raise grid.too_many_columns(name)
        yield from io.StringIO(piece, newline="\n")


def _choose_delimiter(top: list[str], score: Score) -> str:
    """Return the delimiter under which a line is most like a header, or else that which splits most lines alike."""

    def suitability(delimiter: str) -> tuple[int, int]:
        lines = [[cell.strip('" ') for cell in line.strip(" ").split(delimiter, limits.COLUMNS)] for line in top]
        lines = [cells for cells in lines if len(cells) > 1]
        widths = list(map(len, lines))
        return max(map(score, lines), default=0), max(map(widths.count, widths), default=0)

    best = max(_DELIMITERS, key=suitability)
    # Spaces also lie between the words of a lone column's heading, and within its dates.
    is_spaced = not suitability(best)[0] and suitability(" ")[0] > 1 and " " in top[-1].strip()
    return " " if is_spaced and "\t" not in top[-1] and not all(map(dates.is_date, top[1:])) else best
