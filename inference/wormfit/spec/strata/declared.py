"""What a file says by level: its strata, and the lists and tables that give a value for each level."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

from wormfit.errors import bad, quote, require_known
from wormfit.spec import limits, schema
from wormfit.spec.expressions import expression
from wormfit.spec.strata.levels import SECOND, Stratum, age_label, settled_shares, split_labels
from wormfit.wording import counted, listed

_NOT_IN_LABELS = '[],/"#'


class Cell(NamedTuple):
    """One value that is given, and the levels of each stratum that it is for."""

    levels: tuple[tuple[str, ...], ...]
    given: float | str


def read_stratum(name: str, table: schema.StratumTable, where: str) -> Stratum:
    if not expression.NAME.fullmatch(name):
        raise bad(where, "this is not a name.", "Use letters, digits and _, with a letter first.")
    if (table.breaks is None) == (table.levels is None):
        remedy = 'Write breaks = [0, 5, 15] for ages in years, or levels = ["marsh", "hill"].'
        raise bad(where, "expected either `breaks` or `levels`.", remedy)
    if (count := len(table.breaks or table.levels or ())) > limits.COMPARTMENTS:
        raise bad(where, f"it has {count:,} levels, and the limit is {limits.COMPARTMENTS:,}.", "Join some of them.")
    if table.breaks is not None:
        return _of_ages(name, table, where)
    if table.mortality is not None:
        raise bad(f"{where}.mortality", "only bands of age have a `mortality`.", "Give `shares` in its place.")
    stratum = Stratum(name, tuple(str(level).strip() for level in table.levels or ()))
    for level, times in Counter(stratum.levels).items():
        if not level or not level.isprintable() or set(level) & set(_NOT_IN_LABELS):
            remedy = f"Rename it, without any of {' '.join(_NOT_IN_LABELS)}"
            raise bad(f"{where}.levels", f"{quote(level)} cannot be written in a label such as I[marsh].", remedy)
        if times > 1:
            raise bad(f"{where}.levels", f"{quote(level)} is listed twice.", "List each once.")
    if table.shares is None:
        return stratum
    shares = _numbers(table.shares, stratum, f"{where}.shares")
    if min(shares) <= 0 or abs(sum(shares) - 1) > 0.011:
        problem = f"the least is {min(shares):g} and they add up to {sum(shares):g}, expected above 0 and 1 in all."
        raise bad(f"{where}.shares", problem, "Give each level's share of the hosts: write 30% as 0.3.")
    return replace(stratum, shares=tuple(share / sum(shares) for share in shares))


def _of_ages(name: str, table: schema.StratumTable, where: str) -> Stratum:
    breaks = tuple(float(f"{expression.number(x, f'{where}.breaks'):g}") for x in table.breaks or ())
    if breaks[0] < 0 or any(low >= high for low, high in pairwise(breaks)):
        remedy = "Give the age in years at which each band starts, as in [0, 5, 15]. The last band has no end."
        raise bad(f"{where}.breaks", f"got {quote(table.breaks)}, expected rising ages from 0 up.", remedy)
    stratum = Stratum(name, tuple(age_label(*band) for band in pairwise([*breaks, math.inf])), breaks)
    if table.shares is not None:
        raise bad(f"{where}.shares", "the shares of ages follow from their `mortality`.", "Give that in its place.")
    if table.mortality is None:
        return stratum
    mortality = _numbers(table.mortality, stratum, f"{where}.mortality")
    if min(mortality) < 0 or mortality[-1] == 0:
        problem = f"got {min(mortality):g}, expected 0 or more, and above 0 in the last band."
        raise bad(f"{where}.mortality", problem, "Give the rate at which hosts die, for each year.")
    return replace(stratum, mortality=mortality, shares=settled_shares(stratum.bands, mortality))


def _numbers(given: Any, stratum: Stratum, where: str) -> tuple[float, ...]:
    found = {x: expression.number(cell.given, where) for cell in cells(given, [stratum], where) for x in cell.levels[0]}
    return tuple(found[level] for level in stratum.levels)


def dims_of(names: Sequence[str], strata: Mapping[str, Stratum], where: str, most: int = 1) -> dict[str, Stratum]:
    """A matrix has one stratum twice."""
    dims = {}
    for name in names:
        require_known(where, "stratum", name, strata)
        if names.count(name) > most:
            raise bad(where, f"{name} is listed {names.count(name)} times.", "List it once, or twice for a matrix.")
        dims[name + SECOND if name in dims else name] = strata[name]
    return dims


def cells(given: Any, strata: Sequence[Stratum], where: str, is_whole: bool = True) -> list[Cell]:
    """From one value for all, from lists in the order of the levels, or from tables by their labels."""
    if not isinstance(given, list | dict):
        return [Cell(tuple((x,) for x in labels), given) for labels in product(*(each.levels for each in strata))]
    found = list(_cells(given, strata, (), where))
    times = Counter(labels for cell in found for labels in product(*cell.levels))
    if twice := [labels for labels, count in times.items() if count > 1]:
        raise bad(where, f"it has two values for {','.join(twice[0])}.", "Give ranges of ages that do not overlap.")
    if is_whole and len(times) < math.prod(len(each.levels) for each in strata):
        missing = (",".join(x) for x in product(*(each.levels for each in strata)) if x not in times)
        raise bad(where, f"it has no value for {listed(missing, 5)}.", "Give one for every level.")
    return found


def _cells(given: Any, strata: Sequence[Stratum], levels: tuple[tuple[str, ...], ...], where: str) -> Iterator[Cell]:
    rest, shape = strata[len(levels) :], " by ".join(f"{len(each.levels):,} of {each.name}" for each in strata)
    place = ",".join(each.label_of(own) for each, own in zip(strata, levels, strict=False))
    place = f"{where}, at {place}" if place else where
    if not rest and not isinstance(given, bool) and isinstance(given, int | float | str):
        yield Cell(levels, given)
    elif not rest:
        remedy = f"Its shape is {shape}." if strata else "For a value in each level, name the strata that it is by."
        raise bad(place, f"got {quote(given)}, expected one value.", remedy)
    elif isinstance(given, dict):
        for key, inner in given.items():
            labels = parts if len(parts := split_labels(str(key))) <= len(rest) else [str(key)]
            own = (each.named(label.strip(), place) for each, label in zip(rest, labels, strict=False))
            yield from _cells(inner, strata, (*levels, *own), where)
    elif isinstance(given, list) and len(given) == len(rest[0].levels):
        for level, inner in zip(rest[0].levels, given, strict=True):
            yield from _cells(inner, strata, (*levels, (level,)), where)
    else:
        got = counted(len(given), "value") if isinstance(given, list) else quote(given)
        problem = f"got {got}, expected one for each level of {rest[0].name}: {listed(rest[0].levels, 8)}."
        raise bad(place, problem, f"Its shape is {shape}.")
