"""Parse one individual's test result: yes or no, or positive or negative, as people write them."""

from functools import cache

from wormfit.surveys.notation import words
from wormfit.surveys.notation.cell import Zero
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.spelling import reader_option


def _normalise(cell: str) -> str:
    """Return a cell in the form in which the vocabulary lists results."""
    if isinstance(cell, Zero) and cell.casefold() == "none":
        return "0"
    return words.unaccented(cell).casefold().replace("−", "-").replace("_", " ").removesuffix(".0").removesuffix(".")


@cache
def _counts_by_word() -> dict[str, str]:
    """Return the number of positives that each word stands for: "1", "0", or "" if it is undecided."""
    counts = {"yes": "1", "no": "0", "undecided": ""}
    return {word: count for name, count in counts.items() for word in words.phrases("cells", name)}


def is_result(cell: str) -> bool:
    """Return whether a cell is a word for a positive, negative or undecided result."""
    return _normalise(cell) in _counts_by_word()


def is_yes(cell: str) -> bool:
    """Return whether a cell says yes or positive."""
    return _counts_by_word().get(_normalise(cell)) == "1"


def is_no(cell: str) -> bool:
    """Return whether a cell says no or negative, and is not just missing."""
    return not is_missing(cell) and _counts_by_word().get(_normalise(cell)) == "0"


def positive_count(cell: str, has_plus: bool) -> str:
    """Return how many were positive: "1", "0", or "" if that is not known.

    A dash is a negative result only if the column also has plus signs, which `has_plus` says.
    """
    if has_plus and cell in ("-", "–"):
        return "0"
    if is_missing(cell):
        return ""
    if not is_result(cell):
        remedy = (
            "Write yes or no, or 1 or 0. If these are counts, add a column `examined`, "
            f"or name yours with {reader_option('columns')}."
        )
        raise CellError("with no column `examined`, each row is one individual, and this is not its result.", remedy)
    return _counts_by_word()[_normalise(cell)]
