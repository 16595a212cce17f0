"""Individual hosts' counts, gathered into frequency tables for the kind of row `burden`.

A sample is the hosts of one place, time and band of ages. Hosts with identical counts share an entry, so the cost of
the likelihood grows with the number of distinct counts, and not with the number of hosts.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from wormfit.observations.kind import Cells
from wormfit.observations.row import Row


class HostGroup(NamedTuple):
    """The hosts of a sample that had the same count on each slide."""

    by_slide: tuple[int, ...]  # one host's count on each of its slides, sorted
    hosts: int  # how many hosts had those counts
    individual: str | None = None  # the name of a host that is in several samples

    @property
    def value(self) -> int:
        """Return the total over one host's slides."""
        return sum(self.by_slide)

    @property
    def slides(self) -> int:
        """Return the number of slides per host."""
        return len(self.by_slide)


def sample_key(row: Row) -> Hashable:
    """Return a key that is equal for the rows of one sample."""
    cells = dict(row.cells)
    design = cells.get("multiplier") or 1.0, cells.get("age_min"), cells.get("age_max")
    return row.quantity_key, row.start, row.end, row.time, design


def raw_count(cells: Cells) -> int:
    """Return a row's count as it was made, before any multiplier."""
    return round(cells["burden"] / (cells.get("multiplier") or 1.0))


def with_counts(row: Row, counts: Iterable[HostGroup]) -> Row:
    """Return `row` as the row of a whole sample: its cells become the mean count, the hosts and their table."""
    alike: Counter[tuple[tuple[int, ...], str | None]] = Counter()
    for group in counts:
        alike[tuple(sorted(group.by_slide)), group.individual] += group.hosts
    table = tuple(HostGroup(by_slide, hosts, name) for (by_slide, name), hosts in alike.items())
    mean = sum(group.value * group.hosts / group.slides for group in table) / alike.total()
    cells = {"burden": mean, "hosts": alike.total(), "counts": table, "multiplier": row.multiplier}
    return replace(row, cells=(*cells.items(), *(cell for cell in row.cells if cell[0] in ("age_min", "age_max"))))


def collect_hosts(rows: Sequence[Row]) -> list[HostGroup]:
    """Return the hosts of one sample, with each individual's slides together."""
    slides: dict[str, list[int]] = {}
    unnamed: Counter[int] = Counter()
    for cells in (dict(row.cells) for row in rows):
        if cells.get("individual") is None:
            unnamed[raw_count(cells)] += cells.get("hosts") or 1
        else:
            slides.setdefault(cells["individual"], []).append(raw_count(cells))
    named = (HostGroup(tuple(counts), 1, name) for name, counts in slides.items())
    return [*(HostGroup((count,), hosts) for count, hosts in unnamed.items()), *named]


def order_by_time(rows: Sequence[Row]) -> list[int]:
    """Return the rows' indices, from the earliest."""

    def moment(index: int) -> float:
        row = rows[index]
        if row.time is not None:
            return row.time
        return row.start.toordinal() if row.start else -math.inf

    return sorted(range(len(rows)), key=moment)


def likelihood_tables(rows: Sequence[Row]) -> dict[str, Shaped[np.ndarray, " entries"]]:
    """Return the samples' counts as parallel arrays, with an entry for each group of hosts that score alike.

    An entry has its "row", one host's total "count", its number of "slides", and how many "hosts" it stands for. "slide
    1", "slide 2" and so on hold each slide's count, or 0 for a host that has fewer slides. If any host was counted
    before, "is again" marks those entries, and "last row", "last count" and "last slides" describe the previous count.

    Entries of no hosts pad the length to a power of 2, so that similar surveys share compiled code.
    """
    entries: Counter[tuple[int, ...]] = Counter()
    latest_count: dict[Hashable, tuple[int, int, int]] = {}
    most_slides = max(group.slides for row in rows for group in row.counts)
    for index in order_by_time(rows):
        for group in rows[index].counts:
            key = rows[index].site, rows[index].population, group.individual
            previous = key in latest_count, *latest_count.get(key, (index, 0, 1))
            by_slide = group.by_slide + (0,) * (most_slides - group.slides)
            entries[index, group.value, group.slides, *previous, *by_slide] += group.hosts
            if group.individual is not None:
                latest_count[key] = index, group.value, group.slides
    table = np.array([(*key, hosts) for key, hosts in sorted(entries.items())], np.int64)
    padding = [(0, 0, 1, 0, 0, 0, 1, *[0] * most_slides, 0)] * (
        2 ** max(math.ceil(math.log2(len(table))), 4) - len(table)
    )
    pair_names = "is again", "last row", "last count", "last slides"
    names = "row", "count", "slides", *pair_names, *(f"slide {n + 1}" for n in range(most_slides)), "hosts"
    tables = dict(zip(names, np.vstack([table, *padding]).T, strict=True))
    wanted = [name for name in names if name not in pair_names or tables["is again"].any()]
    return {name: tables[name] if name.endswith("row") else tables[name].astype(float) for name in wanted}
