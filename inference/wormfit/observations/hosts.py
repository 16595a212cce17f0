"""The hosts of one sample, gathered into a table of how many had each set of counts."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wormfit.observations.kind import Cells
from wormfit.observations.row import Row


class Hosts(NamedTuple):
    """Hosts that had the same counts."""

    by_slide: tuple[int, ...]  # sorted
    hosts: int
    individual: str | None = None  # of one that is in several samples

    @property
    def value(self) -> int:
        """The total over one host's slides."""
        return sum(self.by_slide)

    @property
    def slides(self) -> int:
        return len(self.by_slide)


def sample_of(row: Row) -> Hashable:
    """Return a key that is equal for the rows of one sample."""
    cells = dict(row.cells)
    design = cells.get("multiplier") or 1.0, cells.get("age_min"), cells.get("age_max")
    return row.seen, row.start, row.end, row.time, design


def count_of(cells: Cells) -> int:
    """Return a row's count as it was made, before any multiplier."""
    return round(cells["burden"] / (cells.get("multiplier") or 1.0))


def with_counts(row: Row, counts: Iterable[Hosts]) -> Row:
    """Return the row that stands for a whole sample of hosts."""
    alike: Counter[tuple[tuple[int, ...], str | None]] = Counter()
    for each in counts:
        alike[tuple(sorted(each.by_slide)), each.individual] += each.hosts
    table = tuple(Hosts(by_slide, hosts, name) for (by_slide, name), hosts in alike.items())
    mean = sum(x.value * x.hosts / x.slides for x in table) / alike.total()
    cells = {"burden": mean, "hosts": alike.total(), "counts": table, "multiplier": row.multiplier}
    return replace(row, cells=(*cells.items(), *(cell for cell in row.cells if cell[0] in ("age_min", "age_max"))))


def hosts_of(rows: Sequence[Row]) -> list[Hosts]:
    """Return the hosts of one sample, with each individual's slides together."""
    slides: dict[str, list[int]] = {}
    unnamed: Counter[int] = Counter()
    for cells in (dict(row.cells) for row in rows):
        if cells.get("individual") is None:
            unnamed[count_of(cells)] += cells.get("hosts") or 1
        else:
            slides.setdefault(cells["individual"], []).append(count_of(cells))
    named = (Hosts(tuple(counts), 1, name) for name, counts in slides.items())
    return [*(Hosts((count,), hosts) for count, hosts in unnamed.items()), *named]


def in_time_order(rows: Sequence[Row]) -> list[int]:
    """Return the rows' indices, from the earliest."""

    def moment(index: int) -> float:
        row = rows[index]
        return row.time if row.time is not None else row.start.toordinal() if row.start else -math.inf

    return sorted(range(len(rows)), key=moment)


def tables_of(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    """Return an entry for the hosts of a row that have the same counts and, if they were counted before, had the same.

    The tables "slide 1", "slide 2" and so on hold each slide's count, or 0 for a host that has fewer slides.
    """
    entries: Counter[tuple[int, ...]] = Counter()
    last: dict[Hashable, tuple[int, int, int]] = {}
    most = max(each.slides for row in rows for each in row.counts)
    for index in in_time_order(rows):
        for each in rows[index].counts:
            key = rows[index].site, rows[index].population, each.individual
            before = key in last, *last.get(key, (index, 0, 1))
            entries[index, each.value, each.slides, *before, *each.by_slide, *[0] * (most - each.slides)] += each.hosts
            if each.individual is not None:
                last[key] = index, each.value, each.slides
    table = np.array([(*key, hosts) for key, hosts in sorted(entries.items())], np.int64)
    padding = [(0, 0, 1, 0, 0, 0, 1, *[0] * most, 0)] * (2 ** max(math.ceil(math.log2(len(table))), 4) - len(table))
    of_pairs = "is again", "last row", "last count", "last slides"
    names = "row", "count", "slides", *of_pairs, *(f"slide {n + 1}" for n in range(most)), "hosts"
    tables = dict(zip(names, np.vstack([table, *padding]).T, strict=True))
    wanted = [name for name in names if name not in of_pairs or tables["is again"].any()]
    return {name: tables[name] if name.endswith("row") else tables[name].astype(float) for name in wanted}
