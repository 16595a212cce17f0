"""A self-contained HTML page, made of sections of blocks. The template `page.html` renders it, escaping all text."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from wormfit.report import paper_tables
from wormfit.report.figures.canvas import FORMATS, Picture
from wormfit.report.handover.columns import Units
from wormfit.report.pages.explorer import SCRIPT, Explorer
from wormfit.report.pages.table_layout import WIDTHS, width_needed, wrapping_of

_MOST_ROWS = 200  # shown of a table whose full contents are in a file


@dataclass(frozen=True)
class TableBlock:
    """A table of text. A column with nothing in it is not shown."""

    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    full_file: str = ""  # a file that has every row; if there is one, the page shows only the first rows

    @property
    def shown_rows(self) -> Sequence[Sequence[object]]:
        """Return the rows that the page shows."""
        return self.rows[:_MOST_ROWS] if self.full_file else self.rows

    @property
    def truncation_note(self) -> str:
        """Return a sentence that says where to find the rows that are not shown, or "" if all are shown."""
        if len(self.shown_rows) == len(self.rows):
            return ""
        return f"These are the first {_MOST_ROWS} of {len(self.rows):,} rows; {self.full_file} has them all."

    @property
    def filled_columns(self) -> list[int]:
        """Return the indices of the columns that are not empty."""
        return [index for index in range(len(self.headings)) if any(row[index] != "" for row in self.rows)]

    @property
    def filled_headings(self) -> list[str]:
        """Return the headings of the columns that are shown."""
        return [self.headings[index] for index in self.filled_columns]

    @property
    def filled_rows(self) -> list[list[object]]:
        """Return the rows that the page shows, without the empty columns."""
        columns = self.filled_columns
        return [[row[index] for index in columns] for row in self.shown_rows]


@dataclass(frozen=True)
class Bullets:
    """A bulleted list."""

    items: Sequence[str]


@dataclass(frozen=True)
class Reasons:
    """The problem at each of some sites, as a list to which the rows of an `Explorer` can link."""

    by_site: Mapping[str, str]

    @property
    def anchors(self) -> dict[str, str]:
        """Return the name of each site's place in the page."""
        return {site: f"reason-{number}" for number, site in enumerate(self.by_site, 1)}


@dataclass(frozen=True)
class Code:
    """Lines in a fixed-width font."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Equations:
    """Typeset equations, one per line."""

    lines: Sequence[Sequence[Markup]]  # MathML, term by term


@dataclass(frozen=True)
class Check:
    """One check of a fit: the question that it asks, what was tested, the outcome, and what to do about it."""

    question: str
    tested: str
    outcome: str
    remedy: str
    doubt: str  # the failure in a few words, for the first screen; empty if the check passed
    statistics: "Sequence[Block]"  # technical details, which are folded away


@dataclass(frozen=True)
class Fold:
    """Blocks that are hidden on screen until the reader opens them."""

    title: str
    blocks: "Sequence[Block]"


# A string is a paragraph.
Block: TypeAlias = str | TableBlock | Bullets | Code | Picture | Equations | Check | Fold | Explorer | Reasons


@dataclass(frozen=True)
class Section:
    """A titled part of a page, which is linked from the page's navigation bar."""

    title: str
    blocks: list[Block]


def _prose(text: str) -> Markup:
    """Escape a text, and set the commands, keys and options that it has in backticks as code."""
    return Markup(re.sub(r"`(wormfit [^`]*|\w+|\w+=[^`]*)`", r"<kbd>\1</kbd>", str(escape(text))))


class Question(NamedTuple):
    """A question on the first screen, and the paragraphs that answer it."""

    question: str
    paragraphs: Sequence[str]


class Tile(NamedTuple):
    """One headline number."""

    label: str
    value: str
    detail: str  # usually its interval


@dataclass(frozen=True)
class Page:
    """A whole report. The keyword fields make its first screen, and name the files that are written beside it."""

    title: str
    sections: Sequence[Section]
    _: KW_ONLY
    answers: Sequence[tuple[str, str, str]] = ()  # the headline numbers, each with the fields of a `Tile`
    verdict: str = ""  # the banner's text: the main answer, or why there is none
    strength: str = ""  # the banner's style: "" for no doubt, "careful" or "untrusted"
    next_step: str = ""  # advice in the banner
    mark: str = ""  # a warning that every tile, table and printed page carries
    reasons: Sequence[str] = ()  # for the verdict, listed in the banner
    caveats: Sequence[str] = field(default_factory=list)
    questions: Sequence[Question] = ()
    headline: Picture | None = None  # the figure beside the questions
    warnings: Sequence[str] = ()  # any that are not among the `reasons`
    tables: Mapping[str, TableBlock] = field(default_factory=dict)  # to export for a paper, by the stem of their files
    files: Mapping[str, str] = field(default_factory=dict)  # the text of any other files, by name
    sheets: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # the tables of its workbook, by name
    units: Units | None = None  # if it has a brief and a workbook
    figure_formats: Sequence[str] = FORMATS  # SVG is drawn for the page anyway, and each other format draws again

    @property
    def blocks(self) -> list[Block]:
        """Return every block of the page, including the headline figure and the contents of folds."""
        blocks: list[Block] = [self.headline] if self.headline else []
        for section in self.sections:
            blocks += section.blocks
        folds = [block for block in blocks if isinstance(block, Fold)]
        return [*blocks, *(block for fold in folds for block in fold.blocks)]

    @property
    def main_figure(self) -> Picture | None:
        """Return the figure of the first screen, or else the first of any."""
        return next((block for block in self.blocks if isinstance(block, Picture)), None)

    @property
    def linked_files(self) -> list[str]:
        """Return the paths of the documents and tables beside the page."""
        documents = ["brief.docx", "results.xlsx"] if self.units else []
        tables = [f"tables/{name}.{suffix}" for name in self.tables for suffix in ("docx", "tex")]
        return [*documents, *(f"{name}.csv" for name in self.sheets if name != "R0"), *tables]

    def html(self) -> str:
        """Render the page. Its content security policy lets only the sortable table's script run."""
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
        environment.filters["kind"] = lambda block: type(block).__name__
        environment.filters["wrapping"] = wrapping_of
        environment.filters["width"] = width_needed
        environment.filters["prose"] = _prose
        script = SCRIPT.read_text(encoding="utf-8") if any(isinstance(block, Explorer) for block in self.blocks) else ""
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        return environment.get_template("page.html").render(
            page=self, widths=WIDTHS, script=Markup(script), digest=digest
        )

    def write(self, folder: Path) -> None:
        """Write report.html into the folder, with each figure, exported table and other file beside it."""
        (folder / "report.html").write_text(self.html(), encoding="utf-8")
        (folder / "figures").mkdir(exist_ok=True)
        for picture in (block for block in self.blocks if isinstance(block, Picture)):
            for suffix in self.figure_formats:
                picture.save(folder / "figures" / f"{picture.name}.{suffix}")
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="utf-8")
        for name, table in self.tables.items():
            cells = [[str(row[column]) for column in table.filled_columns] for row in (table.headings, *table.rows)]
            paper_tables.write_table(cells, f"{self.mark} {table.caption}".strip(), folder / "tables" / name)
