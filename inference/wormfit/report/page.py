"""A self-contained HTML page, made of blocks. All text is escaped."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import jinja2

from wormfit.report.canvas import Picture


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""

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


Block: TypeAlias = str | Table | Bullets | Code | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def _is_short(cell: Any) -> bool:
    """Whether a cell stays on one line, as a number with its interval should."""
    text = str(cell)
    return len(text) < (40 if text[:1].isdigit() and text.endswith(")") else 25)


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]
    answers: Sequence[tuple[str, str, str]] = ()  # a label, a value and its interval
    verdict: str = ""
    trusted: bool = True
    reasons: Sequence[str] = ()
    caveats: Sequence[str] = field(default_factory=list)

    @property
    def pictures(self) -> Iterable[Picture]:
        return (block for section in self.sections for block in section.blocks if isinstance(block, Picture))

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
        environment.filters["kind"] = lambda block: type(block).__name__
        environment.tests["short"] = _is_short
        return environment.get_template("page.html").render(page=self)

    def write(self, folder: Path) -> None:
        """report.html, and each figure as a file of its own."""
        (folder / "report.html").write_text(self.html(), encoding="utf-8")
        (folder / "figures").mkdir(exist_ok=True)
        for picture in self.pictures:
            picture.save(folder / "figures" / f"{picture.name}.svg")
            picture.save(folder / "figures" / f"{picture.name}.png")
