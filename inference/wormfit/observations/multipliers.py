"""Detection of hosts' counts that were multiplied, as to eggs per gram, in a survey that does not say so.

Multiplied counts would seem far more precise than they are, so the kind of row `burden` refuses them.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

from wormfit.errors import Fault, offer, option
from wormfit.observations.hosts import (
    raw_count,
    sample_key,
)
from wormfit.observations.row import Row
from wormfit.wording import listed

_NO_ACCIDENT = 1e6  # the odds against a part of the counts sharing a factor by chance


def find_unstated_multiplier(rows: Sequence[Row]) -> Fault | None:
    """Return a fault if counts with no multiplier share a factor, or else None.

    The factor must be shared by all the counts of a measure, or by too many in one sample for that to be chance.
    """
    groups: dict[tuple[bool, Hashable], tuple[Row, set[int]]] = {}  # each group's first row, and its distinct counts
    for row in rows:
        cells = dict(row.cells)
        if cells["burden"] and cells.get("multiplier") is None:
            for key in ((True, (row.population, row.measure)), (False, sample_key(row))):
                _, counts = groups.setdefault(key, (row, set()))
                counts.add(raw_count(cells))
    exact_factors_first = sorted(groups, key=lambda key: math.gcd(*groups[key][1]) == 1)
    for key in exact_factors_first:
        is_whole_measure, _ = key
        first, counts = groups[key]
        factor = _shared_factor(counts)
        if factor > 1 and (is_whole_measure or (len(counts) - 1) * math.log(factor) > math.log(_NO_ACCIDENT)):
            return _describe_factor(rows, first, counts, factor, is_whole_measure)
    return None


def _shared_factor(values: set[int]) -> int:
    """Return a factor that nearly all the values share, if that cannot be chance, or else their greatest divisor."""
    common = math.gcd(*values) or 1
    for factor in sorted(
        {math.gcd(smaller, larger) for smaller, larger in pairwise(sorted(values)[:100])} - {common}, reverse=True
    ):
        exceptions, gain = sum(value % factor > 0 for value in values), math.log(factor / common)
        log_odds = (len(values) - exceptions - 1) * gain - exceptions * math.log(len(values))
        if 5 * exceptions <= len(values) and log_odds > math.log(_NO_ACCIDENT) / 2 + gain:
            return factor
    return common


def _describe_factor(rows: Sequence[Row], first: Row, counts: set[int], factor: int, is_whole_measure: bool) -> Fault:
    """Word the fault for a measure's or a sample's counts, naming any few that lack the shared factor."""
    label = replace(first, population=first.population or "hosts").label
    subject = "every `burden`" if is_whole_measure else f"every `burden` of this sample ({label})"
    remedy = f"Say what they were multiplied by, with {option('multiplier')} or in a column `multiplier`."
    related = [row for row in rows if row.measure == first.measure and row.multiplier is None]
    if not is_whole_measure:
        related = [row for row in related if row.site == first.site]
    exceptions = [f"{row.burden:g} at {row.where}" for row in related if round(row.burden) % factor]
    if 0 < 5 * len(exceptions) <= len(related):
        subject = "nearly every `burden`"
        remedy = f"Check {listed(exceptions, 3)}. Then give {option('multiplier', factor)}."
    elif math.gcd(*counts) % factor:
        subject = f"nearly {subject}"
    offers = [offer("they were multiplied", multiplier=factor)]
    if len(counts) * math.log(factor) < math.log(_NO_ACCIDENT) / 2:
        offers.append(offer("they are as counted", multiplier=1))
    return Fault(
        first.where,
        (
            f"{subject} is a multiple of {factor}, as when counts are multiplied up to eggs per gram. Fitting "
            "them as raw counts would give intervals that are far too narrow."
        ),
        remedy,
        tuple(offers),
    )
