"""What every figure shares: its style, colours, layout and labels, and how it is saved."""

import io
import logging
import math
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
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from wormfit.wording import figure as format_number

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines differ in their dashes too.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
GREY = "#8a8a8a"
FORMATS = ("svg", "png", "pdf")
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
    """Apply wormfit's style and silence warnings about fonts. Use this as a context or, with `()`, as a decorator."""
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with mpl.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure, with the texts that accompany it in a report."""

    name: str  # the stem of its file's name, which never comes from a user's text
    figure: Figure
    alt: str  # a description for readers who cannot see the figure
    caption: str

    @cached_property
    def svg(self) -> bytes:
        """Return the figure as SVG, without metadata that would differ between runs."""
        buffer = io.BytesIO()
        with styled():  # `savefig` would draw the figure twice: once to lay it out, and once for the file
            FigureCanvasSVG(self.figure).print_svg(
                buffer, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
            )
        self.figure.set_layout_engine("none")  # laying out is half of drawing, and once is enough
        return buffer.getvalue()

    @property
    def is_cut(self) -> bool:
        """Return whether any label was shortened with an ellipsis."""
        return "…".encode() in self.svg

    def save(self, path: Path) -> None:
        """Save the figure in the format that the path's suffix names."""
        if path.suffix.lower() == ".svg":
            path.write_bytes(self.svg)
            return
        with styled():
            is_pdf = path.suffix.lower() == ".pdf"
            self.figure.savefig(path, dpi=220, metadata={"CreationDate": None} if is_pdf else None)


def new_figure(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """Create a figure `height` inches high, and return it with a flat list of its axes. `options` go to `subplots`."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def new_panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """Create a figure with `count` axes in a grid, each `height` inches high, and return it with the axes."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows * height + 0.5, rows, columns, **options)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def line_styles() -> Iterator[dict[str, str]]:
    """Return an endless sequence of colours and dashes, as keywords for `plot`."""
    colours, dashes = [BLUE, RED, GREEN, ORANGE, PURPLE, SKY, "black"], ["-", "--", "-.", ":"]
    return ({"color": colour, "linestyle": dash} for colour, dash in zip(cycle(colours), cycle(dashes)))


def legend_below(figure: Figure, axis: Axes, columns: int = 3) -> None:
    """Put one axis's legend below the whole figure.

    Matplotlib omits a label that starts with an underscore, so callers put a space before a user's name. That space is
    removed here.
    """
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, [label.strip() for label in labels], loc="outside lower center", ncols=columns)


def wrap_label(text: str, width: int = 26) -> str:
    """Wrap a label to at most three lines of `width` characters, ending it with an ellipsis if it is longer."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, width, max_lines=3, placeholder="…")


def parameter_label(meaning: str, symbol: str, width: int) -> str:
    """Label a parameter with its meaning and then its symbol. Only the meaning is shortened."""
    if not meaning:
        return wrap_label(symbol, width)
    printable = "".join(letter if letter.isprintable() else " " for letter in meaning)
    return wrap_label(
        f"{textwrap.shorten(printable, max(2 * width - len(symbol), 12), placeholder='…')} ({symbol})", width
    )


def log_scale(axis: Axes, which: str = "x") -> None:
    """Give the "x" or "y" axis a log scale, with plain numbers as ticks. Call this after drawing the data."""
    getattr(axis, f"set_{which}scale")("log")
    tick_axis, (low, high) = getattr(axis, f"{which}axis"), getattr(axis, f"get_{which}lim")()
    decades = np.log10(high / low)
    if decades < 0.6:
        tick_axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        tick_axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=6))
    tick_axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: f"{value:.3g}" if value < 1000 else format_number(value))
    )
    tick_axis.set_minor_formatter(ticker.NullFormatter())


def label_rows(axis: Axes, labels: Sequence[str], width: int = 26) -> None:
    """Label the positions 0, 1, ... on the y axis, from the top down."""
    axis.set_yticks(range(len(labels)), [wrap_label(label, width) for label in labels])
    axis.set_ylim(len(labels) - 0.4, -0.6)
    axis.tick_params(axis="y", length=0)


def plot_intervals(
    axis: Axes, places: Float[np.ndarray, " rows"], values: Float[np.ndarray, "draws rows"], **style: Any
) -> None:
    """Draw each column of `values` as a dot at its median on a horizontal line over its central 95%.

    `places` are the positions on the y axis.
    """
    low, median, high = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
    axis.errorbar(median, places, xerr=[median - low, high - median], linestyle="none", **{"marker": "o", **style})


def stamp(picture: Picture, text: str) -> Picture:
    """Write any warning on the figure itself, since its file may be shared without the report. Return the picture."""
    if text:
        with styled():
            picture.figure.suptitle(wrap_label(text, 70), color=RED, fontsize=9, fontweight="bold", x=0.01, ha="left")
    return picture
