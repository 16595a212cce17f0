"""Matrices whose bands of age are not the model's.

A cell of a contact matrix counts one host's contacts with all the hosts of its column's band. Copying the cell to
several narrower bands would multiply those contacts, so it is shared out by the number of hosts in each, or refused.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from wormfit.errors import bad, quote
from wormfit.spec import schema
from wormfit.spec.expressions import expression
from wormfit.spec.strata import declared
from wormfit.spec.strata.declared import Cell
from wormfit.spec.strata.levels import Stratum, age_label, age_range, split_labels
from wormfit.wording import listed

Band = tuple[float, float]
_KEYS = ("hosts", "each_band")
_CONVERT = (
    'To convert it, give the number of hosts in each of the narrower bands beside it, as in hosts = { "0-4" = 140, '
    '"5-9" = 125, ... }.'
)


def folded(entry: dict[str, Any]) -> dict[str, Any]:
    """Move `hosts` and `each_band` into a parameter's `value`, so that a later `value` replaces them too."""
    given = {key: entry[key] for key in _KEYS if key in entry}
    if not given or "value" not in entry:
        return entry
    return {key: x for key, x in entry.items() if key not in given} | {"value": {"matrix": entry["value"], **given}}


def with_cells_copied(document: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Return a stored model in which a column for several bands gives its value to each, as it did when fitted."""
    file = schema.validate(schema.ModelFile, document, where)
    strata = {name: declared.read_stratum(name, table, where) for name, table in file.strata.items()}
    upgraded = dict(document)
    for name, table in file.parameters.items():
        axes = [strata[key] for key in table.by] if isinstance(table.by, list) else []
        if (column := _column_of_ages(axes)) and _wide_column(declared.cells(table.value, axes, where), column, where):
            entry = folded(document["parameters"][name] | {"each_band": True})
            upgraded["parameters"] = {**upgraded["parameters"], name: entry}
    return upgraded


def _column_of_ages(strata: Sequence[Stratum]) -> int | None:
    """Return the second axis of ages, if a parameter has two."""
    return next(iter([axis for axis, stratum in enumerate(strata) if stratum.is_age][1:]), None)


def _wide_column(matrix: Sequence[Cell], column: int, where: str) -> tuple[str, ...]:
    """Return the bands of the first column that covers several and is not 0."""
    wide = (cell for cell in matrix if len(cell.levels[column]) > 1 and expression.number(cell.given, where) != 0)
    return next((cell.levels[column] for cell in wide), ())


def _labels_in(given: Any) -> set[str]:
    if isinstance(given, dict):
        return {label for key in given for label in split_labels(str(key))} | _labels_in(list(given.values()))
    return {label for inner in given for label in _labels_in(inner)} if isinstance(given, list) else set()


def cells(given: Any, dims: Mapping[str, Stratum], where: str) -> list[Cell]:
    """Return the cells of a parameter by level, on the model's bands."""
    strata = list(dims.values())
    column = _column_of_ages(strata)
    keys = given if isinstance(given, dict) and "matrix" in given and not given.keys().isdisjoint(_KEYS) else {}
    if column is None:
        if keys:
            problem = "`hosts` and `each_band` are for a matrix by age, and this is not one."
            raise bad(where, problem, 'Drop them, or write by = ["age", "age"].')
        return declared.cells(given, strata, where)
    given, age = keys.get("matrix", given), strata[column]
    if not isinstance(keys.get("each_band", False), bool) or ("hosts" in keys and keys.get("each_band")):
        raise bad(where, "expected either `hosts` or each_band = true.", "Keep one.")
    is_square = strata.count(age) == 2
    convert = _CONVERT if is_square else "Divide each column among the model's bands, in proportion to their hosts."
    if "hosts" in keys:
        if not is_square:
            raise bad(where, "`hosts` converts a matrix by one stratum of ages, and this has two.", convert)
        return _converted(given, strata, column, keys["hosts"], where)
    unfit = (x for x in _labels_in(given) if age_range(x) and not any(stratum.found(x) for stratum in strata))
    if labels := sorted(unfit):
        problem = f"the ages {listed(map(quote, labels), 4)} do not fall on the breaks of strata.{age.name}."
        raise bad(
            where, problem, f"Its bands are {listed(age.levels, 20)}. Use those, or change its `breaks`. {convert}"
        )
    matrix = declared.cells(given, strata, where)
    if not keys.get("each_band") and (bands := _wide_column(matrix, column, where)):
        problem = (
            f"the column {age.label_of(bands)} covers {len(bands)} of the model's bands ({listed(bands, 6)}). "
            "Giving its value to each of them would multiply a host's contacts."
        )
        remedy = (
            f"{convert}\n  If the value does hold for each band separately, as a rate per pair of hosts in "
            "mix(C, I) does, add each_band = true."
        )
        raise bad(where, problem, remedy)
    return matrix


def _bands_of(labels: Sequence[str], where: str) -> dict[str, Band]:
    """Return the ages of labels that follow one another, in order. Each band ends where the next one starts."""
    ranges = {}
    for label in labels:
        if (ages := age_range(label)) is None:
            raise bad(where, f"got {quote(label)}, expected a range of ages.", 'Write it as "5-14" or "[5,15)".')
        ranges[label] = ages
    order, bands = sorted(ranges, key=ranges.__getitem__), {}
    for label, following in zip(order, [*order[1:], None], strict=False):
        low, ends = ranges[label]
        bands[label] = low, ends[0] if following is None else ranges[following][0]
        if bands[label][1] not in ends or bands[label][1] <= low:
            problem = f"the ages {quote(label)} and {quote(following)} overlap, or leave a gap."
            raise bad(where, problem, "Give ranges of ages that follow one another.")
    return bands


def _hosts_by_band(hosts: Any, age: Stratum, where: str) -> dict[Band, float]:
    if isinstance(hosts, list) and len(hosts) == len(age.levels):
        hosts = dict(zip(age.levels, hosts, strict=True))
    if not isinstance(hosts, dict) or not hosts:
        raise bad(where, f"got {quote(hosts)}, expected a number for each band of ages.", _CONVERT)
    counts = {band: expression.number(hosts[label], where) for label, band in _bands_of(list(hosts), where).items()}
    if min(counts.values()) <= 0:
        raise bad(where, f"got {min(counts.values()):g}, expected numbers above 0.", "Join that band to the next.")
    return counts


def _leaves(given: Any, depth: int, where: str) -> dict[tuple[str, ...], float]:
    """Return each value of a table under its labels."""
    if not depth:
        return {(): expression.number(given, where)}
    if not isinstance(given, dict) or not given:
        raise bad(where, "a matrix with `hosts` needs labels on its rows and its columns.", "Add them.")
    leaves = {}
    for key, inner in given.items():
        labels = tuple(split_labels(str(key)))[:depth]
        for rest, value in _leaves(inner, depth - len(labels), where).items():
            if labels + rest in leaves:
                raise bad(where, f"it has two values for {','.join(labels + rest)}.", "Keep one.")
            leaves[labels + rest] = value
    return leaves


def _converted(given: Any, strata: Sequence[Stratum], column: int, hosts: Any, where: str) -> list[Cell]:
    """Average the rows over their hosts, and share each column out among its hosts, which conserves all contacts."""
    age, row, leaves = strata[column], strata.index(strata[column]), _leaves(given, len(strata), where)
    counts = _hosts_by_band(hosts, age, f"{where}.hosts")

    def within(*bands: Band) -> float:
        return sum(n for (low, high), n in counts.items() if all(start <= low < high <= end for start, end in bands))

    weights: list[dict[str, dict[str, float]]] = []  # for each axis: from a label of the matrix, to each level's weight
    for axis, stratum in enumerate(strata):
        labels = list(dict.fromkeys(key[axis] for key in leaves))
        if axis not in (row, column):
            weights.append({label: dict.fromkeys(stratum.named(label, where), 1.0) for label in labels})
            continue
        bands = _bands_of(labels, where)
        for low, high in (*bands.values(), *age.bands):
            is_cut = any(start < edge < end for start, end in counts for edge in (low, high))
            if is_cut or not within((low, high)):
                problem = f"it does not give the number of hosts aged {age_label(low, high)}."
                remedy = "Give bands that are cut at every break of the model and of the matrix."
                raise bad(f"{where}.hosts", problem, remedy)
        span = min(low for low, _ in bands.values()), max(high for _, high in bands.values())
        if not within(span) == within((age.breaks[0], math.inf)) == within():
            problem = f"the matrix is for ages {age_label(*span)}, and the model or `hosts` has other ages."
            raise bad(where, problem, 'Give all three the same ages. An open band is written as "75+".')
        weights.append(
            {
                label: {
                    level: shared / within(ours if axis == row else theirs)
                    for level, ours in zip(age.levels, age.bands, strict=True)
                    if (shared := within(ours, theirs))
                }
                for label, theirs in bands.items()
            }
        )
    if missing := [",".join(key) for key in product(*weights) if key not in leaves]:
        raise bad(where, f"it has no value for {listed(missing, 5)}.", "Give one for every level.")
    totals: dict[str, float] = defaultdict(float)
    for key, value in leaves.items():
        for parts in product(*(axis[label].items() for axis, label in zip(weights, key, strict=True))):
            totals[",".join(level for level, _ in parts)] += value * math.prod(weight for _, weight in parts)
    return declared.cells(totals, strata, where)
