"""Read a parameter's values by level, and convert a matrix whose age bands are not the model's.

A cell of a contact matrix counts one host's contacts with all the hosts of its column's band. Copying the cell to
several narrower bands would multiply those contacts, so it is shared out by the number of hosts in each, or refused.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, cast

from wormfit.errors import bad, quote
from wormfit.spec import schema
from wormfit.spec.documents import TomlTable, TomlValue
from wormfit.spec.expressions import expression
from wormfit.spec.strata import declared
from wormfit.spec.strata.declared import LevelValue
from wormfit.spec.strata.levels import Stratum, age_label, age_range, split_labels
from wormfit.wording import listed

Band = tuple[float, float]  # the ages at which a band starts and ends
_CONVERSION_KEYS = ("hosts", "each_band")
_CONVERT = (
    'To convert it, give the number of hosts in each of the narrower bands beside it, as in hosts = { "0-4" = 140, '
    '"5-9" = 125, ... }.'
)


def fold_conversion_keys(entry: TomlTable) -> TomlTable:
    """Move `hosts` and `each_band` into a parameter's `value`, so that a later `value` replaces them too."""
    conversion = {key: entry[key] for key in _CONVERSION_KEYS if key in entry}
    if not conversion or "value" not in entry:
        return entry
    return {key: value for key, value in entry.items() if key not in conversion} | {
        "value": {"matrix": entry["value"], **conversion}
    }


def with_each_band_stated(document: Mapping[str, Any], where: str) -> TomlTable:
    """Upgrade a stored model for `store/upgrades.py`, by adding `each_band = true` to the matrices that need it.

    An earlier revision gave the value of a column that covers several bands to each of them, without being told to.
    """
    file = schema.validate(schema.ModelFile, document, where)
    strata = {name: declared.read_stratum(name, table, where) for name, table in file.strata.items()}
    upgraded = dict(document)
    for name, table in file.parameters.items():
        axes = [strata[key] for key in table.by] if isinstance(table.by, list) else []
        column = _column_of_ages(axes)
        if column is not None and _wide_column(declared.cells(table.value, axes, where), column, where):
            entry = fold_conversion_keys(document["parameters"][name] | {"each_band": True})
            upgraded["parameters"] = {**upgraded["parameters"], name: entry}
    return upgraded


def _column_of_ages(strata: Sequence[Stratum]) -> int | None:
    """Return the second axis of ages, if a parameter has two."""
    axes = [axis for axis, stratum in enumerate(strata) if stratum.is_age]
    return axes[1] if len(axes) > 1 else None


def _wide_column(matrix: Sequence[LevelValue], column: int, where: str) -> tuple[str, ...]:
    """Return the bands of the first column that covers several and is not 0."""
    wide = (cell for cell in matrix if len(cell.levels[column]) > 1 and expression.number(cell.value, where) != 0)
    return next((cell.levels[column] for cell in wide), ())


def _labels_in(values: TomlValue) -> set[str]:
    """Return every label that nested tables use as a key."""
    if isinstance(values, dict):
        return {label for key in values for label in split_labels(str(key))} | _labels_in(list(values.values()))
    return {label for inner in values for label in _labels_in(inner)} if isinstance(values, list) else set()


def cells(values: Any, dims: Mapping[str, Stratum], where: str) -> list[LevelValue]:
    """Return the cells of a parameter by level, on the model's bands."""
    strata = list(dims.values())
    column = _column_of_ages(strata)
    conversion = (
        values
        if isinstance(values, dict) and "matrix" in values and not values.keys().isdisjoint(_CONVERSION_KEYS)
        else {}
    )
    if column is None:
        if conversion:
            problem = "`hosts` and `each_band` are for a matrix by age, and this is not one."
            raise bad(where, problem, 'Drop them, or write by = ["age", "age"].')
        return declared.cells(values, strata, where)
    values, age = conversion.get("matrix", values), strata[column]
    if not isinstance(conversion.get("each_band", False), bool) or (
        "hosts" in conversion and conversion.get("each_band")
    ):
        raise bad(where, "expected either `hosts` or each_band = true.", "Keep one.")
    is_square = strata.count(age) == 2
    convert = _CONVERT if is_square else "Divide each column among the model's bands, in proportion to their hosts."
    if "hosts" in conversion:
        if not is_square:
            raise bad(where, "`hosts` converts a matrix by one stratum of ages, and this has two.", convert)
        return _convert_matrix(values, strata, column, conversion["hosts"], where)
    unfit = (
        label
        for label in _labels_in(values)
        if age_range(label) and not any(stratum.matching_levels(label) for stratum in strata)
    )
    if labels := sorted(unfit):
        problem = f"the ages {listed(map(quote, labels), 4)} do not fall on the breaks of strata.{age.name}."
        raise bad(
            where, problem, f"Its bands are {listed(age.levels, 20)}. Use those, or change its `breaks`. {convert}"
        )
    matrix = declared.cells(values, strata, where)
    if not conversion.get("each_band") and (bands := _wide_column(matrix, column, where)):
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
        ages = age_range(label)
        if ages is None:
            raise bad(where, f"got {quote(label)}, expected a range of ages.", 'Write it as "5-14" or "[5,15)".')
        ranges[label] = ages
    order, bands = sorted(ranges, key=ranges.__getitem__), {}
    for label, following in zip(order, [*order[1:], None], strict=False):
        low, ends = ranges[label]  # "5-14" may end at 15 or at 14
        bands[label] = low, ends[0] if following is None else ranges[following][0]
        if bands[label][1] not in ends or bands[label][1] <= low:
            problem = f"the ages {quote(label)} and {quote(following)} overlap, or leave a gap."
            raise bad(where, problem, "Give ranges of ages that follow one another.")
    return bands


def _hosts_by_band(hosts: TomlValue, age: Stratum, where: str) -> dict[Band, float]:
    """Read `hosts`, which gives the number of hosts in each of some age bands."""
    if isinstance(hosts, list) and len(hosts) == len(age.levels):
        hosts = dict(zip(age.levels, hosts, strict=True))
    if not isinstance(hosts, dict) or not hosts:
        raise bad(where, f"got {quote(hosts)}, expected a number for each band of ages.", _CONVERT)
    counts = {band: expression.number(hosts[label], where) for label, band in _bands_of(list(hosts), where).items()}
    if min(counts.values()) <= 0:
        raise bad(where, f"got {min(counts.values()):g}, expected numbers above 0.", "Join that band to the next.")
    return counts


def _values_by_labels(values: TomlValue, depth: int, where: str) -> dict[tuple[str, ...], float]:
    """Return each value of a table under its labels."""
    if not depth:
        return {(): expression.number(cast("float | str", values), where)}
    if not isinstance(values, dict) or not values:
        raise bad(where, "a matrix with `hosts` needs labels on its rows and its columns.", "Add them.")
    leaves = {}
    for key, inner in values.items():
        labels = tuple(split_labels(str(key)))[:depth]
        for rest, value in _values_by_labels(inner, depth - len(labels), where).items():
            if labels + rest in leaves:
                raise bad(where, f"it has two values for {','.join(labels + rest)}.", "Keep one.")
            leaves[labels + rest] = value
    return leaves


def _convert_matrix(
    values: TomlValue, strata: Sequence[Stratum], column: int, hosts: TomlValue, where: str
) -> list[LevelValue]:
    """Convert a contact matrix to the model's bands, in a way that conserves the total number of contacts.

    Rows are averaged over their hosts, and each column is shared out among its hosts.
    """
    age, row = strata[column], strata.index(strata[column])
    matrix = _values_by_labels(values, len(strata), where)
    counts = _hosts_by_band(hosts, age, f"{where}.hosts")
    weights: list[dict[str, dict[str, float]]] = []  # for each axis: from a label of the matrix, to each level's weight
    for axis, stratum in enumerate(strata):
        labels = list(dict.fromkeys(key[axis] for key in matrix))
        if axis in (row, column):
            bands = _bands_of(labels, where)
            _require_hosts_cover(counts, list(bands.values()), age, where)
            weights.append({label: _band_weights(counts, band, age, axis == row) for label, band in bands.items()})
        else:
            weights.append({label: dict.fromkeys(stratum.require_levels(label, where), 1.0) for label in labels})
    if missing := [",".join(key) for key in product(*weights) if key not in matrix]:
        raise bad(where, f"it has no value for {listed(missing, 5)}.", "Give one for every level.")
    totals: dict[str, float] = defaultdict(float)
    for key, value in matrix.items():
        for parts in product(*(axis[label].items() for axis, label in zip(weights, key, strict=True))):
            totals[",".join(level for level, _ in parts)] += value * math.prod(weight for _, weight in parts)
    return declared.cells(dict(totals), strata, where)


def _hosts_within(counts: Mapping[Band, float], *bands: Band) -> float:
    """Return the number of hosts whose ages are within all of these bands."""
    return sum(
        count for (low, high), count in counts.items() if all(start <= low < high <= end for start, end in bands)
    )


def _require_hosts_cover(counts: Mapping[Band, float], matrix_bands: Sequence[Band], age: Stratum, where: str) -> None:
    """Raise InputError unless `counts` gives the hosts in each band of the matrix and the model, and in no others."""
    for low, high in (*matrix_bands, *age.bands):
        is_cut = any(start < edge < end for start, end in counts for edge in (low, high))
        if is_cut or not _hosts_within(counts, (low, high)):
            problem = f"it does not give the number of hosts aged {age_label(low, high)}."
            remedy = "Give bands that are cut at every break of the model and of the matrix."
            raise bad(f"{where}.hosts", problem, remedy)
    span = min(low for low, _ in matrix_bands), max(high for _, high in matrix_bands)
    in_matrix, in_model = _hosts_within(counts, span), _hosts_within(counts, (age.breaks[0], math.inf))
    in_all = _hosts_within(counts)
    if in_matrix != in_all or in_model != in_all:
        problem = f"the matrix is for ages {age_label(*span)}, and the model or `hosts` has other ages."
        raise bad(where, problem, 'Give all three the same ages. An open band is written as "75+".')


def _band_weights(counts: Mapping[Band, float], matrix_band: Band, age: Stratum, is_row: bool) -> dict[str, float]:
    """Return the weight that one row or column of the matrix has in each of the model's bands that it overlaps."""
    weights = {}
    for level, model_band in zip(age.levels, age.bands, strict=True):
        if in_both := _hosts_within(counts, model_band, matrix_band):
            weights[level] = in_both / _hosts_within(counts, model_band if is_row else matrix_band)
    return weights
