"""Read what a model file declares by level: its strata, and the lists and tables that give a value for each level."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

from wormfit.errors import bad, quote, require_known
from wormfit.spec import limits, schema
from wormfit.spec.documents import TomlValue
from wormfit.spec.expressions import expression
from wormfit.spec.strata.levels import SECOND, Stratum, age_label, equilibrium_age_shares, split_labels, years_lived
from wormfit.wording import listed, plural

_NOT_IN_LABELS = '[],/"#'


class LevelValue(NamedTuple):
    """One value that a file gives, and the levels of each stratum that it applies to."""

    levels: tuple[tuple[str, ...], ...]
    value: float | str


def read_stratum(name: str, table: schema.StratumTable, where: str) -> Stratum:
    """Build a stratum from its table. Raise InputError if its levels, breaks or shares are not valid."""
    if not expression.NAME.fullmatch(name):
        raise bad(where, "this is not a valid name.", "Use only letters, digits and _, and start with a letter.")
    if (table.breaks is None) == (table.levels is None):
        remedy = 'Write breaks = [0, 5, 15] for ages in years, or levels = ["marsh", "hill"].'
        raise bad(where, "expected either `breaks` or `levels`.", remedy)
    count = len(table.breaks or table.levels or ())
    if count > limits.COMPARTMENTS:
        raise bad(where, f"it has {count:,} levels, and the limit is {limits.COMPARTMENTS:,}.", "Join some of them.")
    if table.breaks is not None:
        return _read_age_bands(name, table, where)
    if table.mortality is not None:
        raise bad(f"{where}.mortality", "only bands of age have a `mortality`.", "Give `shares` instead.")
    if table.ageing is not None:
        raise bad(f"{where}.ageing", "only bands of age have `ageing`.", "Remove it.")
    stratum = Stratum(name, tuple(str(level).strip() for level in table.levels or ()))
    for level, repeats in Counter(stratum.levels).items():
        if not level or not level.isprintable() or set(level) & set(_NOT_IN_LABELS):
            remedy = f"Rename it, without any of {' '.join(_NOT_IN_LABELS)}"
            raise bad(f"{where}.levels", f"{quote(level)} cannot be written in a label such as I[marsh].", remedy)
        if repeats > 1:
            raise bad(f"{where}.levels", f"{quote(level)} is listed twice.", "List each once.")
    if table.shares is None:
        return stratum
    shares = _number_per_level(table.shares, stratum, f"{where}.shares")
    if min(shares) <= 0 or abs(sum(shares) - 1) > 0.011:
        problem = f"the least is {min(shares):g} and they add up to {sum(shares):g}, expected above 0 and 1 in all."
        raise bad(f"{where}.shares", problem, "Give each level's share of the hosts: write 30% as 0.3.")
    return replace(stratum, shares=tuple(share / sum(shares) for share in shares))


def _read_age_bands(name: str, table: schema.StratumTable, where: str) -> Stratum:
    """Build a stratum of ages. Each break is rounded as its label prints it, so that the label names its band."""
    breaks = tuple(float(f"{expression.number(age, f'{where}.breaks'):g}") for age in table.breaks or ())
    if breaks[0] < 0 or any(low >= high for low, high in pairwise(breaks)):
        remedy = "Give the age in years at which each band starts, as in [0, 5, 15]. The last band has no end."
        raise bad(f"{where}.breaks", f"got {quote(table.breaks)}, expected rising ages from 0 up.", remedy)
    labels = tuple(age_label(*band) for band in pairwise([*breaks, math.inf]))
    stratum = Stratum(name, labels, breaks, is_exact=table.ageing != "rate")
    if table.shares is not None:
        raise bad(f"{where}.shares", "the shares of ages follow from their `mortality`.", "Give `mortality` instead.")
    if table.mortality is None:
        return stratum
    mortality = _number_per_level(table.mortality, stratum, f"{where}.mortality")
    if min(mortality) < 0 or mortality[-1] == 0:
        problem = f"got {min(mortality):g}, expected 0 or more, and above 0 in the last band."
        raise bad(f"{where}.mortality", problem, "Give the death rate of hosts per year.")
    if not stratum.is_exact:
        return replace(stratum, mortality=mortality, shares=equilibrium_age_shares(stratum.bands, mortality))
    years = years_lived(stratum.bands, mortality)
    life = sum(years)
    return replace(stratum, mortality=mortality, shares=tuple(in_band / life for in_band in years))


def _number_per_level(values: TomlValue, stratum: Stratum, where: str) -> tuple[float, ...]:
    """Return one number for each of a stratum's levels, in their order."""
    numbers = {
        level: expression.number(cell.value, where)
        for cell in cells(values, [stratum], where)
        for level in cell.levels[0]
    }
    return tuple(numbers[level] for level in stratum.levels)


def dims_of(names: Sequence[str], strata: Mapping[str, Stratum], where: str, most: int = 1) -> dict[str, Stratum]:
    """Return the named strata by axis. Each may be named `most` times, and its second axis has the suffix `SECOND`."""
    dims = {}
    for name in names:
        require_known(where, "stratum", name, strata)
        if names.count(name) > most:
            raise bad(where, f"{name} is listed {names.count(name)} times.", "List it once, or twice for a matrix.")
        dims[name + SECOND if name in dims else name] = strata[name]
    return dims


def cells(values: TomlValue, strata: Sequence[Stratum], where: str, is_whole: bool = True) -> list[LevelValue]:
    """Read values by level: one value for all, lists in the order of the levels, or tables keyed by labels.

    Raise InputError if a level has two values or, when `is_whole` is true, if one has none.
    """
    if isinstance(values, int | float | str):
        return [
            LevelValue(tuple((x,) for x in labels), values)
            for labels in product(*(stratum.levels for stratum in strata))
        ]
    parsed = list(_nested_cells(values, strata, (), where))
    repeats = Counter(labels for cell in parsed for labels in product(*cell.levels))
    if twice := [labels for labels, count in repeats.items() if count > 1]:
        raise bad(where, f"it has two values for {','.join(twice[0])}.", "Give ranges of ages that do not overlap.")
    if is_whole and len(repeats) < math.prod(len(stratum.levels) for stratum in strata):
        missing = (",".join(x) for x in product(*(stratum.levels for stratum in strata)) if x not in repeats)
        raise bad(where, f"it has no value for {listed(missing, 5)}.", "Give one for every level.")
    return parsed


def _nested_cells(
    values: TomlValue, strata: Sequence[Stratum], levels: tuple[tuple[str, ...], ...], where: str
) -> Iterator[LevelValue]:
    """Yield the cells of nested lists or tables. `levels` holds those that the outer layers have chosen."""
    rest, shape = strata[len(levels) :], " by ".join(f"{len(stratum.levels):,} of {stratum.name}" for stratum in strata)
    place = ",".join(stratum.label_of(chosen) for stratum, chosen in zip(strata, levels, strict=False))
    place = f"{where}, at {place}" if place else where
    if not rest and not isinstance(values, bool) and isinstance(values, int | float | str):
        yield LevelValue(levels, values)
    elif not rest:
        remedy = f"Its shape is {shape}." if strata else "For a value in each level, name the strata that it is by."
        raise bad(place, f"got {quote(values)}, expected one value.", remedy)
    elif isinstance(values, dict):
        for key, inner in values.items():
            labels = split_labels(str(key))
            if len(labels) > len(rest):
                labels = [str(key)]
            chosen = (
                stratum.require_levels(label.strip(), place) for stratum, label in zip(rest, labels, strict=False)
            )
            yield from _nested_cells(inner, strata, (*levels, *chosen), where)
    elif isinstance(values, list) and len(values) == len(rest[0].levels):
        for level, inner in zip(rest[0].levels, values, strict=True):
            yield from _nested_cells(inner, strata, (*levels, (level,)), where)
    else:
        actual = plural(len(values), "value") if isinstance(values, list) else quote(values)
        problem = f"got {actual}, expected one for each level of {rest[0].name}: {listed(rest[0].levels, 8)}."
        raise bad(place, problem, f"Its shape is {shape}.")
