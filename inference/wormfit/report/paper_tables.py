"""A table for Word and for LaTeX. Every cell stays text."""

from collections.abc import Sequence
from pathlib import Path

_IN_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_IN_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "−": "$-$"}
_MOST_IN_WORD = 2000  # rows


def write(cells: Sequence[Sequence[str]], caption: str, stem: Path) -> None:
    """The first row has the headings."""
    rows, caption = [list(map(_printable, row)) for row in cells], _printable(caption)
    stem.parent.mkdir(exist_ok=True)
    stem.with_suffix(".tex").write_text(latex(rows, caption), encoding="utf-8")
    _word(rows, caption, stem.with_suffix(".docx"))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def latex(rows: Sequence[Sequence[str]], caption: str) -> str:
    signs = str.maketrans(_IN_LATEX)
    heading, *body = (" & ".join(cell.translate(signs) for cell in row) + r" \\" for row in rows)
    widths = [min(max(map(len, column)), 30) + 4 for column in zip(*rows, strict=True)]
    columns = "".join(rf"p{{\dimexpr {width / sum(widths):.3f}\linewidth-2\tabcolsep}}" for width in widths)
    lines = [r"% It needs \usepackage{booktabs,longtable}.", rf"\begin{{longtable}}{{{columns}}}"]
    lines += [rf"\caption{{{caption.translate(signs)}}} \\", r"\toprule", heading, r"\midrule", r"\endfirsthead"]
    lines += [heading, r"\midrule", r"\endhead", *body, r"\bottomrule", r"\end{longtable}"]
    return "\n".join(lines) + "\n"


def _word(rows: Sequence[Sequence[str]], caption: str, path: Path) -> None:
    import docx

    if len(rows) > _MOST_IN_WORD + 1:
        caption += f" These are the first {_MOST_IN_WORD:,} rows; {path.stem}.tex has them all."
    document = docx.Document()
    document.add_paragraph(caption)
    table = document.add_table(0, len(rows[0]), "Light List")
    for row in rows[: _MOST_IN_WORD + 1]:
        for cell, text in zip(table.add_row().cells, row, strict=True):
            cell.text = text
    document.save(str(path))
