"""Strata and their levels, and the labels that name them.

A stratum is a way to divide a population, such as by age or by herd, and a level is one of its classes. A compartment
or parameter in one level is named with the level's labels, as in I[5-14,marsh].
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from wormfit.errors import bad, choose_from, quote
from wormfit.wording import listed

Levels: TypeAlias = tuple[tuple[str, str], ...]  # pairs of a stratum's name and a label
SECOND = "'"  # a suffix on a stratum's name, for its second axis in a matrix: age and age'
HIDDEN = "#"  # the prefix of a stratum that wormfit adds itself, and that results do not show
_AGE = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_AGE}(?:(?:-|–|—|_|to){_AGE}|(\+))?|<{_AGE}")
_INTERVAL = re.compile(rf"[\[(]{_AGE}[,;](?:{_AGE}|inf)([\])])")  # as R's cut() and pandas write a band
_UNIT = re.compile(r"\s+|^ages?|(?<=[\d+ ])(?:years?|yrs?|y)\b")
_OPEN = re.compile(rf"(?:>=|≥){_AGE}|{_AGE}(?:(?:and|or)(?:over|older|above)|plus)")


class Entry(NamedTuple):
    """A compartment or a parameter in one level. A parameter's age may be a range of several bands."""

    name: str
    levels: Levels


class Cell(NamedTuple):
    """A hidden part of an age band, from one age in years up to another."""

    band: str
    low: float
    high: float

    @property
    def width(self) -> float:
        """The years that a host spends in the cell."""
        return self.high - self.low


def format_entry(name: str, labels: Sequence[str]) -> str:
    """Return the name of an entry, such as I[5-14,marsh]. With no labels, return the plain name."""
    return f"{name}[{','.join(labels)}]" if labels else name


def parse_entry(text: str) -> tuple[str, list[str]]:
    """Split the name of an entry, such as I[5-14,marsh], into its plain name and its labels."""
    name, _, labels = text.partition("[")
    if not labels.endswith("]"):
        return text, []
    return name.strip(), [label.strip().strip("\"'") for label in labels[:-1].split(",")]


def visible_levels(levels: Levels) -> Levels:
    """Return the levels without those of hidden strata."""
    return tuple(level for level in levels if not level[0].startswith(HIDDEN))


def age_label(low: float, high: float) -> str:
    """Return the label of the ages from `low` up to `high`. Whole years are completed years, so 5 to 15 is "5-14"."""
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
    match = _RANGE.fullmatch(text)
    if not match:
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
    """One way to divide a population: into age bands if it has `breaks`, and otherwise into named levels."""

    name: str
    levels: tuple[str, ...]
    breaks: tuple[float, ...] = ()  # where each band of ages starts, in years
    mortality: tuple[float, ...] = ()  # the hosts' death rate per year, in each band
    shares: tuple[float, ...] = ()  # the share of the hosts in each level, if that is known
    is_exact: bool = False  # whether hosts age exactly, rather than leaving each band at the rate 1/width
    cells: Mapping[str, Cell] = field(default_factory=dict, compare=False)  # for exact ageing, by label

    @property
    def is_age(self) -> bool:
        """Whether the levels are age bands."""
        return bool(self.breaks)

    @cached_property
    def place(self) -> dict[str, int]:
        """The index of each level."""
        return {level: index for index, level in enumerate(self.levels)}

    @cached_property
    def bands(self) -> list[tuple[float, float]]:
        """The ages at which each band starts and ends. The last band has no end."""
        return list(pairwise([*self.breaks, math.inf]))

    def matching_levels(self, label: str) -> tuple[str, ...]:
        """Return the levels that a label names: none, one, or a range of bands whose ends fall on the breaks."""
        if label in self.place:
            return (label,)
        ages = age_range(label) if self.is_age else None
        if not ages:
            return ()
        low, ends = ages
        if label.casefold().lstrip().startswith(("<", "under")):
            low = self.breaks[0]
        if not (low % 1 or label.endswith("]")):  # "5-15" includes 15, so it is never the band that ends there
            ends = ends[:1]
        edges = [*self.breaks, math.inf]
        end = next((end for end in ends if end in edges), None)
        return self.levels[edges.index(low) : edges.index(end)] if low in edges and end else ()

    def require_levels(self, label: str, where: str) -> tuple[str, ...]:
        """Return the levels that a label names. Raise InputError if it names none."""
        if levels := self.matching_levels(label):
            return levels
        if not self.is_age:
            raise bad(where, f"unknown level {quote(label)} of {self.name}.", choose_from(label, self.levels))
        problem = f"the ages {quote(label)} do not fall on the breaks of strata.{self.name}."
        remedy = f"Name one of its bands, or several in a row: {listed(self.levels, 20)}. Or change its `breaks`."
        raise bad(where, problem, remedy)

    def label_of(self, levels: Sequence[str]) -> str:
        """Return the label of one level, or of several consecutive age bands."""
        if len(levels) == 1:
            return levels[0]
        return age_label(self.bands[self.place[levels[0]]][0], self.bands[self.place[levels[-1]]][1])


def years_lived(bands: Sequence[tuple[float, float]], mortality: Sequence[float]) -> list[float]:
    """Return the mean years that a host who enters the first band lives in each, if it ages exactly."""
    years, surviving = [], 1.0
    for (low, high), death in zip(bands, mortality, strict=True):
        years.append(surviving * (-math.expm1(-death * (high - low)) / death if death else high - low))
        surviving = max(surviving * math.exp(-death * (high - low)), 1e-100)
    return years


def equilibrium_age_shares(bands: Sequence[tuple[float, float]], mortality: Sequence[float]) -> tuple[float, ...]:
    """Return each band's share of the hosts at equilibrium, if they age at the rate 1/width and die at these rates."""
    hosts, arriving = [], 1.0
    for (low, high), death in zip(bands, mortality, strict=True):
        hosts.append(arriving / (1 / (high - low) + death))
        arriving = hosts[-1] / (high - low)
    return tuple(count / sum(hosts) for count in hosts)
