"""Yes and no, and positive and negative, as people write them."""

from functools import cache

from wormfit.surveys.notation import words
from wormfit.surveys.notation.cell import Zero
from wormfit.surveys.notation.numbers import CellError, is_missing


def _plain(cell: str) -> str:
    if isinstance(cell, Zero) and cell.casefold() == "none":
        return "0"
    return words.unaccented(cell).casefold().replace("−", "-").replace("_", " ").removesuffix(".0").removesuffix(".")


@cache
def _results() -> dict[str, str]:
    counts = {"yes": "1", "no": "0", "undecided": ""}
    return {word: count for name, count in counts.items() for word in words.phrases("cells", name)}


def is_result(cell: str) -> bool:
    return _plain(cell) in _results()


def is_yes(cell: str) -> bool:
    return _results().get(_plain(cell)) == "1"


def is_no(cell: str) -> bool:
    return not is_missing(cell) and _results().get(_plain(cell)) == "0"


def result(cell: str, has_plus: bool) -> str:
    """How many were positive: "1" or "0", or "" if that is not known. A dash is a result only among plus signs."""
    if has_plus and cell in ("-", "–"):
        return "0"
    if is_missing(cell):
        return ""
    if not is_result(cell):
        remedy = (
            "Write yes or no, or 1 or 0. If these are counts, add a column `examined`, or name yours with --column."
        )
        raise CellError("with no column `examined`, each row is one individual, and this is not its result.", remedy)
    return _results()[_plain(cell)]
