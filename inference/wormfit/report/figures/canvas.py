"""What every figure shares: its style, its colours, and how it is saved."""

import io
import logging
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from wormfit.wording import figure as as_text

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines differ in their dashes too.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
    "#8a8a8a",
)
WIDTH = 5.6  # inches: narrow enough for its text to be read on a phone
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",  # the reader's own fonts then show any script
    "svg.hashsalt": "wormfit",
}


@contextmanager
def styled() -> Iterator[None]:
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with mpl.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


@dataclass(frozen=True)
class Picture:
    name: str  # of its file: ours, never a user's text
    figure: Figure
    alt: str
    caption: str

    @cached_property
    def svg(self) -> bytes:
        buffer = io.BytesIO()
        with styled():
            self.figure.savefig(
                buffer, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None}
            )
        self.figure.set_layout_engine("none")  # laying out is half of drawing, and once is enough
        return buffer.getvalue()

    @property
    def is_cut(self) -> bool:
        return "…".encode() in self.svg

    def save(self, path: Path) -> None:
        if path.suffix.lower() == ".svg":
            path.write_bytes(self.svg)
            return
        with styled():
            is_pdf = path.suffix.lower() == ".pdf"
            self.figure.savefig(path, dpi=220, metadata={"CreationDate": None} if is_pdf else None)


def canvas(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """`count` axes in a grid, each `height` inches high."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = canvas(rows * height + 0.5, rows, columns, **options)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def line_styles() -> Iterator[dict[str, Any]]:
    colours, dashes = [BLUE, RED, GREEN, ORANGE, PURPLE, SKY, "black"], ["-", "--", "-.", ":"]
    return ({"color": colour, "linestyle": dash} for colour, dash in zip(cycle(colours), cycle(dashes)))


def legend_below(figure: Figure, axis: Any, columns: int = 3) -> None:
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, [label.strip() for label in labels], loc="outside lower center", ncols=columns)


def short(text: str, width: int = 26) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, width, max_lines=3, placeholder="…")


def named(meaning: str, symbol: str, width: int) -> str:
    """A parameter by its meaning, with its symbol second and never cut off."""
    if not meaning:
        return short(symbol, width)
    printable = "".join(letter if letter.isprintable() else " " for letter in meaning)
    return short(f"{textwrap.shorten(printable, max(2 * width - len(symbol), 12), placeholder='…')} ({symbol})", width)


def log_scale(axis: Any, which: str = "x") -> None:
    """Call it after drawing. Ticks are plain numbers."""
    getattr(axis, f"set_{which}scale")("log")
    line, (low, high) = getattr(axis, f"{which}axis"), getattr(axis, f"get_{which}lim")()
    decades = np.log10(high / low)
    if decades < 0.6:
        line.set_major_locator(ticker.MaxNLocator(4))
    else:
        line.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=6))
    line.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.3g}" if value < 1000 else as_text(value)))
    line.set_minor_formatter(ticker.NullFormatter())


def label_rows(axis: Any, labels: Sequence[str], width: int = 26) -> None:
    """Name the rows 0, 1, ... from the top."""
    axis.set_yticks(range(len(labels)), [short(label, width) for label in labels])
    axis.set_ylim(len(labels) - 0.4, -0.6)
    axis.tick_params(axis="y", length=0)


def ranges(axis: Any, places: Any, values: np.ndarray, **style: Any) -> None:
    """A dot at each column's median, on a line over its central 95%."""
    low, median, high = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
    axis.errorbar(median, places, xerr=[median - low, high - median], linestyle="none", **{"marker": "o", **style})


def stamp(picture: Picture, text: str) -> Picture:
    """Write a warning on the figure itself, since its file travels without the report."""
    if text:
        with styled():
            picture.figure.suptitle(short(text, 70), color=RED, fontsize=9, fontweight="bold", x=0.01, ha="left")
    return picture
