"""Parse numbers as people write them, with either decimal mark. A cell that could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from wormfit.errors import offer
from wormfit.surveys.notation.cell import Number, UncalculatedFormula, Unzoned, Zero
from wormfit.surveys.spelling import reader_option

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", ".", "?"}
LARGEST = 10**12
NUMBER = re.compile(r"[-+]?[\d., ]*\d(?:[eE][-+]?\d+)? ?%?")  # text that looks like a number
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:(?:{0}\d{{3}})+|(?:{0}\d{{2}})+{0}\d{{3}})"  # by thousands, or by lakhs
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_SPACED = re.compile(_GROUPED.format("[ '’]") + r"(?:[.,]\d*)?")
_FORMS = {
    mark: re.compile(
        rf"(?:{_GROUPED.format(re.escape(other))}|[-+]?\d+|[-+]?(?=[.,]\d))(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class CellError(Exception):
    """A cell that cannot be read.

    The arguments are the problem, its remedy and any offers; the caller adds the place.
    """


def require_value(cell: str) -> None:
    """Raise if the file does not settle a cell's value: an uncalculated formula, or an instant with no time zone."""
    if isinstance(cell, UncalculatedFormula):
        remedy = (
            "Open the file in a spreadsheet program and save it again, or paste the values in place of the formulas."
        )
        raise CellError("this is a formula that was never calculated, so the file holds no value for it.", remedy)
    if isinstance(cell, Unzoned):
        example = reader_option("assume", {"time-zone": "Africa/Nairobi"})
        remedy = f"Name the zone of the computer that saved it, as in {example}."
        in_utc = offer("it is UTC", assume={"time-zone": "UTC"})
        raise CellError("this was saved with no time zone, so its date is not known.", remedy, in_utc)


def is_missing(cell: str) -> bool:
    """Return whether a cell is blank, or is a usual mark for a missing value."""
    return cell.casefold() in MISSING and not isinstance(cell, Zero)


def _strip_number(cell: str) -> str:
    """Return a number's text without any footnote mark, percent sign or spaces between thousands."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text = text.removeprefix("'").rstrip("*†‡").removesuffix("%").strip()
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _possible_marks(text: str) -> list[str]:
    """Return the decimal marks under which the text is a number."""
    return [mark for mark, form in _FORMS.items() if len(text) < 60 and form.fullmatch(text)]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that a file's unambiguous cells agree on, or None."""
    written = (cell for cell in cells if not isinstance(cell, Number) and not cell.isdecimal())
    shown = {marks[0] for cell in written if len(marks := _possible_marks(_strip_number(cell))) == 1}
    return shown.pop() if len(shown) == 1 else None


@dataclass(frozen=True)
class NumberParser:
    """Reads the numbers of one file, given its decimal mark and its delimiter where those are known."""

    decimal: str | None
    delimiter: str | None
    largest: float = LARGEST

    def real(self, cell: str, whole: bool = False) -> float:
        """Return a cell's number, ignoring any percent sign.

        `whole` says that a count is expected, as a hint for 1,234.
        """
        text = "0" if isinstance(cell, Zero) else _strip_number(cell)
        marks = _possible_marks(text)
        if not marks:
            raise CellError("this is not a number.", "Write the number alone, and put remarks in a `note` column.")
        mark = marks[0]
        if (ambiguous := _AMBIGUOUS.fullmatch(text)) and not isinstance(cell, Number):
            mark = self.decimal or self._infer_mark(text, ambiguous[1], whole)
        value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        if not abs(value) < self.largest:
            raise CellError("this number is too large.", f"Give one below {self.largest:.0e}.")
        return value

    def quantity(self, cell: str) -> float:
        """Return a number, in which a percent sign stands for hundredths."""
        return self.real(cell) / (100 if cell.endswith("%") else 1)

    def _infer_mark(self, text: str, separator: str, whole: bool) -> str:
        """Return the decimal mark of a cell such as 1,234 that no other cell settles, or raise if unsure."""
        round_figure = text.endswith("000")
        has_semicolons = self.delimiter == ";"
        if separator == "," and whole and not (round_figure and has_semicolons):
            return "."
        if separator == "." and not whole:
            return "."
        if separator == "." and has_semicolons and not round_figure:
            return ","
        problem = f"the {separator!r} could be a decimal mark or could separate thousands."
        offers = (
            offer(f"the decimal mark is the {name}", decimal=mark) for mark, name in ((".", "point"), (",", "comma"))
        )
        raise CellError(problem, "Write the number without it.", *offers)

    def multiple(self, cell: str) -> float:
        """Return a count that may have been multiplied by some number, and so need not be whole."""
        if cell.endswith("%"):
            raise CellError("expected a count, and not a percentage.", "Give the count itself.")
        value = self.real(cell, whole=True)
        return int(value) if value.is_integer() else value

    def count(self, cell: str, least: int = 0) -> int:
        """Return a whole number, and raise if it is below `least`."""
        if cell.isascii() and cell.isdigit() and len(cell) < 12 and int(cell) >= least:
            return int(cell)
        value = self.real(cell, whole=True)
        if cell.endswith("%") or not math.isclose(value, round(value), rel_tol=1e-13) or value < least:
            raise CellError(f"expected a whole number, {least} or more.", "Give the count itself.")
        return round(value)
