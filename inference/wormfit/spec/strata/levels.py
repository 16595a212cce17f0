"""Strata and their levels, and the labels that name them, as in I[5-14,marsh]."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from wormfit.errors import bad, choose_from, quote
from wormfit.wording import listed

Levels: TypeAlias = tuple[tuple[str, str], ...]  # each as its stratum and its label
SECOND = "'"  # after a stratum's name: the second place that it has in a matrix
HIDDEN = "#"  # before the name of a stratum that wormfit adds itself
_AGE = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_AGE}(?:(?:-|–|—|_|to){_AGE}|(\+))?|<{_AGE}")
_INTERVAL = re.compile(rf"[\[(]{_AGE}[,;](?:{_AGE}|inf)([\])])")  # as R's cut() and pandas write a band
_UNIT = re.compile(r"\s+|^ages?|(?<=[\d+ ])(?:years?|yrs?|y)\b")
_OPEN = re.compile(rf"(?:>=|≥){_AGE}|{_AGE}(?:(?:and|or)(?:over|older|above)|plus)")


class Entry(NamedTuple):
    """A compartment or a parameter in one level. A parameter's age may be a range of several bands."""

    name: str
    levels: Levels


def labelled(name: str, labels: Sequence[str]) -> str:
    return f"{name}[{','.join(labels)}]" if labels else name


def unlabelled(text: str) -> tuple[str, list[str]]:
    name, _, labels = text.partition("[")
    if not labels.endswith("]"):
        return text, []
    return name.strip(), [label.strip().strip("\"'") for label in labels[:-1].split(",")]


def shown(levels: Levels) -> Levels:
    return tuple(level for level in levels if not level[0].startswith(HIDDEN))


def age_label(low: float, high: float) -> str:
    """Whole years are completed ones, so that 5 to 15 is "5-14"."""
    if high == math.inf:
        return f"{low:g}+"
    if low % 1 or high % 1:
        return f"{low:g}-{high:g}"
    return f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}"


def age_range(label: str) -> tuple[float, list[float]] | None:
    """Return where a range of ages starts, and where it could end, with the usual reading first.

    "5-14" usually ends at 15, as whole years are completed ones, but ends at 14 in a table whose next band is "14-20".
    """
    text = _OPEN.sub(lambda match: f"{match[1] or match[2]}+", _UNIT.sub("", label.casefold())).replace("under", "<")
    if match := _INTERVAL.fullmatch(text):
        low, high = float(match[1]), float(match[2] or math.inf)
        return low, [high + 1, high] if text[0] + match[3] == "[]" else [high]
    if not (match := _RANGE.fullmatch(text)):
        return None
    first, last, is_open, below = match.groups()
    low, high = float(first or 0), math.inf if is_open else float(below or last or first)
    if below or high % 1:
        return low, [high]
    return low, [high, high + 1] if low % 1 else [high + 1, high]


def split_labels(text: str) -> list[str]:
    """Split the labels of several strata at their commas, but not at the comma within "[0,5)"."""
    return [label.strip() for label in re.split(r",(?!\s*(?i:[\d.]+|inf)\s*[\])])", text)]


@dataclass(frozen=True)
class Stratum:
    name: str
    levels: tuple[str, ...]
    breaks: tuple[float, ...] = ()  # where each band of ages starts, in years
    mortality: tuple[float, ...] = ()  # a year, in each band
    shares: tuple[float, ...] = ()  # of the hosts, in each level

    @property
    def is_age(self) -> bool:
        return bool(self.breaks)

    @cached_property
    def place(self) -> dict[str, int]:
        return {level: index for index, level in enumerate(self.levels)}

    @cached_property
    def bands(self) -> list[tuple[float, float]]:
        return list(pairwise([*self.breaks, math.inf]))

    def found(self, label: str) -> tuple[str, ...]:
        """The levels that a label names: none, one, or a range of ages that falls on the breaks."""
        if label in self.place:
            return (label,)
        if not (self.is_age and (ages := age_range(label))):
            return ()
        low, ends = ages
        if label.casefold().lstrip().startswith(("<", "under")):
            low = self.breaks[0]
        if not (low % 1 or label.endswith("]")):  # "5-15" includes 15, so it is never the band that ends there
            ends = ends[:1]
        edges = [*self.breaks, math.inf]
        end = next((end for end in ends if end in edges), None)
        return self.levels[edges.index(low) : edges.index(end)] if low in edges and end else ()

    def named(self, label: str, where: str) -> tuple[str, ...]:
        if levels := self.found(label):
            return levels
        if not self.is_age:
            raise bad(where, f"unknown level {quote(label)} of {self.name}.", choose_from(label, self.levels))
        problem = f"the ages {quote(label)} do not fall on the breaks of strata.{self.name}."
        remedy = f"Name one of its bands, or several in a row: {listed(self.levels, 20)}. Or change its `breaks`."
        raise bad(where, problem, remedy)

    def label_of(self, levels: Sequence[str]) -> str:
        """Of one level, or of several bands in a row."""
        if len(levels) == 1:
            return levels[0]
        return age_label(self.bands[self.place[levels[0]]][0], self.bands[self.place[levels[-1]]][1])

    @cached_property
    def halves(self) -> list[tuple[float, float]]:
        """Two bands for each. The open one is cut as far from its start as the one before it is wide."""
        last = self.breaks[-1] + (self.breaks[-1] - self.breaks[-2] if len(self.breaks) > 1 else 10.0)
        middles = [*((low + high) / 2 for low, high in self.bands[:-1]), last]
        return [half for (low, high), x in zip(self.bands, middles, strict=True) for half in ((low, x), (x, high))]


def settled_shares(bands: Sequence[tuple[float, float]], mortality: Sequence[float]) -> tuple[float, ...]:
    """Of the hosts in each band, when they leave it at 1/width and die at these rates."""
    hosts, arriving = [], 1.0
    for (low, high), death in zip(bands, mortality, strict=True):
        hosts.append(arriving / (1 / (high - low) + death))
        arriving = hosts[-1] / (high - low)
    return tuple(count / sum(hosts) for count in hosts)
