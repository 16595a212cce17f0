"""Numbers as people write them. A cell that could mean two things is refused, never guessed."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from wormfit.errors import offer
from wormfit.surveys.notation.cell import Formula, Number, Unzoned, Zero

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", ".", "?"}
LARGEST = 10**12
NUMBER = re.compile(r"[-+]?[\d., ]*\d(?:[eE][-+]?\d+)? ?%?")  # by its look
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:(?:{0}\d{{3}})+|(?:{0}\d{{2}})+{0}\d{{3}})"  # by thousands, or by lakhs
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_SPACED = re.compile(_GROUPED.format("[ '’]") + r"(?:[.,]\d*)?")
_FORMS = {
    mark: re.compile(
        rf"(?:{_GROUPED.format(re.escape(other))}|[-+]?\d+|[-+]?(?=[.,]\d))(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class CellError(Exception):
    """A problem, its remedy and any offers; the caller knows the place."""


def require_value(cell: str) -> None:
    if isinstance(cell, Formula):
        remedy = (
            "Open the file in a spreadsheet program and save it again, or paste the values in place of the formulas."
        )
        raise CellError("this is a formula that was never calculated, so the file holds no value for it.", remedy)
    if isinstance(cell, Unzoned):
        remedy = "Name the zone of the computer that saved it, as in --assume time-zone=Africa/Nairobi."
        in_utc = offer("it is UTC", assume={"time-zone": "UTC"})
        raise CellError("this was saved with no time zone, so its date is not known.", remedy, in_utc)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING and not isinstance(cell, Zero)


def _bare(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text = text.removeprefix("'").rstrip("*†‡").removesuffix("%").strip()
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _marks(text: str) -> list[str]:
    """The decimal marks under which the text is a number."""
    return [mark for mark, form in _FORMS.items() if len(text) < 60 and form.fullmatch(text)]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that a file's unambiguous cells agree on."""
    written = (cell for cell in cells if not isinstance(cell, Number) and not cell.isdecimal())
    shown = {marks[0] for cell in written if len(marks := _marks(_bare(cell))) == 1}
    return shown.pop() if len(shown) == 1 else None


@dataclass(frozen=True)
class Numbers:
    decimal: str | None
    delimiter: str | None
    largest: float = LARGEST

    def real(self, cell: str, whole: bool = False) -> float:
        text = "0" if isinstance(cell, Zero) else _bare(cell)
        marks = _marks(text)
        if not marks:
            raise CellError("this is not a number.", "Write the number alone, and put remarks in a `note` column.")
        mark = marks[0]
        if (either := _EITHER.fullmatch(text)) and not isinstance(cell, Number):
            mark = self.decimal or self._settle(text, either[1], whole)
        value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        if not abs(value) < self.largest:
            raise CellError("this number is too large.", f"Give one below {self.largest:.0e}.")
        return value

    def quantity(self, cell: str) -> float:
        """Return a number, in which a percent sign stands for hundredths."""
        return self.real(cell) / (100 if cell.endswith("%") else 1)

    def _settle(self, text: str, separator: str, whole: bool) -> str:
        """The decimal mark for a cell such as 1,234 when nothing else in the file shows it."""
        round_figure, continental = text.endswith("000"), self.delimiter == ";"
        if separator == "," and whole and not (round_figure and continental):
            return "."
        if separator == "." and not whole:
            return "."
        if separator == "." and continental and not round_figure:
            return ","
        problem = f"the {separator!r} could be a decimal mark or could separate thousands."
        offers = (offer(f"the decimal mark is the {name}", decimal=x) for x, name in ((".", "point"), (",", "comma")))
        raise CellError(problem, "Write the number without it.", *offers)

    def multiple(self, cell: str) -> float:
        """A count, perhaps times some number."""
        if cell.endswith("%"):
            raise CellError("expected a count, and not a percentage.", "Give the count itself.")
        value = self.real(cell, whole=True)
        return int(value) if value.is_integer() else value

    def count(self, cell: str, least: int = 0) -> int:
        if cell.isascii() and cell.isdigit() and len(cell) < 12 and int(cell) >= least:
            return int(cell)
        value = self.real(cell, whole=True)
        if cell.endswith("%") or not math.isclose(value, round(value), rel_tol=1e-13) or value < least:
            raise CellError(f"expected a whole number, {least} or more.", "Give the count itself.")
        return round(value)
