"""Export of a report's table to Word and LaTeX, for use in a paper. Every cell is written as text."""

from collections.abc import Sequence
from pathlib import Path

_LATEX_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX_ESCAPES |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "±": r"$\pm$",
    "−": "$-$",
}
_MOST_WORD_ROWS = 2000


def write_table(cells: Sequence[Sequence[str]], caption: str, stem: Path) -> None:
    """Write a table as a .tex and a .docx file, named after `stem`. The first row of `cells` has the headings."""
    rows, caption = [list(map(_printable, row)) for row in cells], _printable(caption)
    stem.parent.mkdir(exist_ok=True)
    stem.with_suffix(".tex").write_text(latex_table(rows, caption), encoding="utf-8")
    _write_docx(rows, caption, stem.with_suffix(".docx"))


def _printable(text: str) -> str:
    """Replace control characters, which Word refuses, with spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def latex_table(rows: Sequence[Sequence[str]], caption: str) -> str:
    """Return the source of a LaTeX `longtable`, whose columns share the line in proportion to their contents."""
    escapes = str.maketrans(_LATEX_ESCAPES)
    heading, *body = (" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in rows)
    widths = [min(max(map(len, column)), 30) + 4 for column in zip(*rows, strict=True)]
    columns = "".join(rf"p{{\dimexpr {width / sum(widths):.3f}\linewidth-2\tabcolsep}}" for width in widths)
    lines = [r"% It needs \usepackage{booktabs,longtable}.", rf"\begin{{longtable}}{{{columns}}}"]
    lines += [rf"\caption{{{caption.translate(escapes)}}} \\", r"\toprule", heading, r"\midrule", r"\endfirsthead"]
    lines += [heading, r"\midrule", r"\endhead", *body, r"\bottomrule", r"\end{longtable}"]
    return "\n".join(lines) + "\n"


def _write_docx(rows: Sequence[Sequence[str]], caption: str, path: Path) -> None:
    import docx

    if len(rows) > _MOST_WORD_ROWS + 1:
        caption += f" These are the first {_MOST_WORD_ROWS:,} rows; {path.stem}.tex has them all."
    document = docx.Document()
    document.add_paragraph(caption)
    table = document.add_table(0, len(rows[0]), "Light List")
    for row in rows[: _MOST_WORD_ROWS + 1]:
        for cell, text in zip(table.add_row().cells, row, strict=True):
            cell.text = text
    document.save(str(path))
