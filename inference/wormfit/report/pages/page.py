"""A self-contained HTML page, made of blocks. All text is escaped."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
from markupsafe import Markup, escape

from wormfit.report import paper_tables
from wormfit.report.figures.canvas import Picture
from wormfit.report.pages.explorer import SCRIPT, Explorer

_MOST_ROWS = 200


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    rest: str = ""  # a file that has every row; with one, a page shows only the first

    @property
    def shown(self) -> Sequence[Sequence[Any]]:
        return self.rows[:_MOST_ROWS] if self.rest else self.rows

    @property
    def cut(self) -> str:
        is_whole = len(self.shown) == len(self.rows)
        return (
            ""
            if is_whole
            else f"These are the first {_MOST_ROWS} of {len(self.rows):,} rows; {self.rest} has them all."
        )

    @property
    def filled(self) -> list[int]:
        """The columns that have anything in them, which alone are shown."""
        return [index for index in range(len(self.headings)) if any(row[index] != "" for row in self.rows)]


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    lines: Sequence[str]


@dataclass(frozen=True)
class Equations:
    lines: Sequence[Sequence[Markup]]  # MathML, term by term


@dataclass(frozen=True)
class Check:
    question: str
    tested: str
    found: str
    remedy: str
    doubt: str  # in a few words; empty if the check passed
    statistics: "Sequence[Block]"


@dataclass(frozen=True)
class Fold:
    """Closed on a screen until it is asked for."""

    title: str
    blocks: "Sequence[Block]"


Block: TypeAlias = str | Table | Bullets | Code | Picture | Equations | Check | Fold | Explorer


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


def _is_short(cell: Any) -> bool:
    """Whether a cell stays on one line, as a number with its interval should."""
    text = str(cell)
    return len(text) < (40 if text[:1].isdigit() and text.endswith(")") else 25)


def _prose(text: str) -> Markup:
    """Escaped, with commands and keys set as code."""
    return Markup(re.sub(r"`(wormfit [^`]*|\w+)`", r"<kbd>\1</kbd>", str(escape(text))))


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]
    _: KW_ONLY
    answers: Sequence[tuple[str, str, str]] = ()  # a label, a value and its interval
    verdict: str = ""
    strength: str = ""  # of the verdict's doubt: none, "careful" or "untrusted"
    next_step: str = ""
    mark: str = ""  # a doubt that every tile, table and printed page carries
    reasons: Sequence[str] = ()
    caveats: Sequence[str] = field(default_factory=list)
    questions: Sequence[tuple[str, str]] = ()  # with their answers, in plain sentences
    headline: Picture | None = None
    warnings: Sequence[str] = ()  # those that the verdict does not rest on
    tables: Mapping[str, Table] = field(default_factory=dict)  # for a paper, by the names of their files
    files: Mapping[str, str] = field(default_factory=dict)

    @property
    def blocks(self) -> list[Block]:
        outer = [*filter(None, [self.headline]), *(block for section in self.sections for block in section.blocks)]
        return [*outer, *(block for fold in outer if isinstance(fold, Fold) for block in fold.blocks)]

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
        environment.filters["kind"] = lambda block: type(block).__name__
        environment.tests["short"] = _is_short
        environment.filters["prose"] = _prose
        script = SCRIPT.read_text(encoding="utf-8") if any(isinstance(x, Explorer) for x in self.blocks) else ""
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()  # no other script may run
        return environment.get_template("page.html").render(page=self, script=Markup(script), digest=digest)

    def write(self, folder: Path) -> None:
        """report.html, and each figure and table for a paper as a file of its own."""
        (folder / "report.html").write_text(self.html(), encoding="utf-8")
        (folder / "figures").mkdir(exist_ok=True)
        for picture in (block for block in self.blocks if isinstance(block, Picture)):
            for suffix in ("svg", "png", "pdf"):
                picture.save(folder / "figures" / f"{picture.name}.{suffix}")
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="utf-8")
        for name, table in self.tables.items():
            cells = [[str(row[column]) for column in table.filled] for row in (table.headings, *table.rows)]
            paper_tables.write_table(cells, f"{self.mark} {table.caption}".strip(), folder / "tables" / name)
