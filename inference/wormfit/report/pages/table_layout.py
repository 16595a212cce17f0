"""How much room a table needs, so that the style sheet can rearrange one that would lose a column."""

from collections.abc import Sequence

WIDTHS = range(16, 66, 4)  # in rem, for which the style sheet can turn a table's rows into lists
_LONGEST_WORD = 24  # letters, beyond which a word may be broken


def _is_short(cell: object) -> bool:
    """Return whether a cell should stay on one line, as a number with its interval should."""
    text = str(cell)
    return text[:1].isdigit() and len(text) < (28 if text.endswith(")") else 18)


def width_needed(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> int:
    """Return roughly the least width, among `WIDTHS`, at which a table shows every column and breaks no word.

    The result is 0 if none of them is enough.
    """
    letters = 0
    for heading, *cells in zip(headings, *rows, strict=True):
        texts = [str(cell) for cell in cells]
        words = max(map(len, " ".join([heading, *texts]).split()), default=0)
        unwrapped = (len(text) if _is_short(text) else min(len(text), 20) for text in texts)
        letters += max([min(words, _LONGEST_WORD), *unwrapped]) + 2
    return next((width for width in WIDTHS if width >= 0.52 * letters), 0)


def wrapping_of(cell: object) -> str:
    """Return a cell's class: "short" if it stays on one line, "long" if it has a word that may be broken, or ""."""
    if any(len(word) > _LONGEST_WORD for word in str(cell).split()):
        return "long"
    return "short" if _is_short(cell) else ""
