"""Export of a report's table to Word and LaTeX, for use in a paper. Every cell is written as text."""

import re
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
_LATEX_ESCAPES |= {"“": "``", "”": "''", "‘": "`", "’": "'", "–": "--", "—": "---"}
_LATEX_COMMENT = (
    r"% This needs \usepackage{booktabs,longtable}. For names in other scripts, use XeLaTeX or LuaLaTeX with a font",
    "% that has them. pdfLaTeX shows their code points instead.",
)
_BEYOND_PDFLATEX = re.compile("[^ -~À-ÏÑ-Ýß-ïñ-ýÿ]+")
_MOST_WORD_ROWS = 2000


def write_table(cells: Sequence[Sequence[str]], caption: str, stem: Path) -> None:
    """Write a table as a .tex and a .docx file, named after `stem`. The first row of `cells` has the headings."""
    rows, caption = [list(map(printable, row)) for row in cells], printable(caption)
    stem.parent.mkdir(exist_ok=True)
    stem.with_suffix(".tex").write_text(latex_table(rows, caption), encoding="utf-8")
    _write_docx(rows, caption, stem.with_suffix(".docx"))


def printable(text: str) -> str:
    """Replace control characters, which Word refuses, with spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _as_latex(text: str) -> str:
    """Escape a text. Letters that would stop pdfLaTeX are given only to an engine that reads Unicode."""

    def for_either_engine(letters: re.Match[str]) -> str:
        codes = " ".join(f"U+{ord(letter):04X}" for letter in letters[0])
        return rf"{{\ifdefined\Umathcode {letters[0]}\else ({codes})\fi}}"

    return _BEYOND_PDFLATEX.sub(for_either_engine, text.translate(str.maketrans(_LATEX_ESCAPES)))


def latex_table(rows: Sequence[Sequence[str]], caption: str) -> str:
    """Return the source of a LaTeX `longtable`, whose columns share the line in proportion to their contents."""
    heading, *body = (" & ".join(_as_latex(cell) for cell in row) + r" \\" for row in rows)
    widths = [min(max(map(len, column)), 30) + 4 for column in zip(*rows, strict=True)]
    columns = "".join(rf"p{{\dimexpr {width / sum(widths):.3f}\linewidth-2\tabcolsep}}" for width in widths)
    lines = [*_LATEX_COMMENT, rf"\begin{{longtable}}{{{columns}}}"]
    lines += [rf"\caption{{{_as_latex(caption)}}} \\", r"\toprule", heading, r"\midrule", r"\endfirsthead"]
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
