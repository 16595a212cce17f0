"""A model or a study that is given as a dict, made into what its file would hold."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.errors import bad, quote
from wormfit.spec import files, limits

_SECTIONS = {"parameters": "value", "inputs": "values"}  # where a table may stand for this key, or for the whole entry


def document(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A copy. A key whose value is None is left out, and a DataFrame stays as the `file` that it stands for."""
    found = dict(given)
    for section in _SECTIONS:
        if isinstance(entries := found.get(section), Mapping):
            found[section] = {key: _with_file(entry, section) for key, entry in entries.items()}
    if isinstance(initial := found.get("initial"), Mapping):
        found["initial"] = {key: _in_order_of_strata(value, key, given) for key, value in initial.items()}
    files.require_format(found := _plain(found, name, ()), name)
    return found


def _in_order_of_strata(value: Any, compartment: str, model: Mapping[str, Any]) -> Any:
    """Put the levels of a Series' index in the order of its population's strata, if they are named after those."""
    populations = model.get("populations")
    for table in populations.values() if hasattr(value, "to_frame") and isinstance(populations, Mapping) else ():
        is_member = isinstance(table, Mapping) and compartment in table.get("compartments", ())
        if is_member and value.index.nlevels > 1 and set(value.index.names) == set(table.get("strata", ())):
            return value.reorder_levels(list(table["strata"]))
    return value


def _with_file(entry: Any, section: str) -> Any:
    key = _SECTIONS[section]
    table: Any = entry.get(key) if isinstance(entry, Mapping) else entry
    if hasattr(table, "to_frame") and section == "inputs":
        table = _over_time(table)
    elif hasattr(table, "to_frame") and table.index.nlevels > 1 and any(table.index.names):
        table = table.to_frame("value")  # the names of its index say which way round it is
    if files.is_frame(table) and _is_unlabelled(table.index) and _is_unlabelled(table.columns):
        table = table.to_numpy()
    elif files.is_frame(table) and section == "parameters":
        table = _with_named_axes(table)
    rest = {x: own for x, own in entry.items() if x != key} if isinstance(entry, Mapping) else {}
    if files.is_frame(table):
        return rest | {"file": table}
    return rest | {key: table} if isinstance(table, np.ndarray) else entry


def _with_named_axes(frame: Any) -> Any:
    """Name a DataFrame's index as the corner of a file would, so that numbered rows keep their labels."""
    is_square = set(map(str, frame.index)) == set(map(str, frame.columns))
    if frame.index.nlevels > 1 or (_is_unlabelled(frame.index) and not is_square):
        return frame
    if frame.columns.name is not None:
        return frame.rename_axis(index=f"{frame.index.name or ''} \\ {frame.columns.name}")
    return frame if frame.index.name is not None else frame.rename_axis(index="row names")


def _over_time(series: Any) -> Any:
    """Its index is its dates or its times, unless that only numbers the values."""
    if _is_unlabelled(series.index):
        return series.to_numpy()
    is_timed = series.index.name is None and series.index.dtype.kind == "f"
    return (series.rename_axis("time") if is_timed else series).to_frame("value")


def _is_unlabelled(index: Any) -> bool:
    return index.name is None and type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _plain(value: Any, name: str, path: tuple[str, ...]) -> Any:
    where = f"{name}: {'.'.join(path[:8])}"
    if len(path) > limits.EXPRESSION_DEPTH:
        raise bad(where, "it is nested too deeply, or holds itself.", "Give plain dicts and lists.")
    if hasattr(value, "to_frame") and hasattr(value, "index"):
        value = list(value) if _is_unlabelled(value.index) else dict(_labelled(value, where))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        value = value.astype("datetime64[D]")
    if not files.is_frame(value) and hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(x, name, (*path, str(key))) for key, x in value.items() if x is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(x, name, (*path, str(number))) for number, x in enumerate(value, 1)]
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float | datetime.date) or files.is_frame(value):
        return value
    raise bad(where, f"got {quote(value)}.", "Give a number, text, a date, a list, a dict, an array or a DataFrame.")


def _labelled(series: Any, where: str) -> list[tuple[str, Any]]:
    if not series.index.is_unique:
        raise bad(where, f"{quote(series.index[series.index.duplicated()][0])} has two values.", "Keep one.")
    return [(",".join(map(str, key)) if isinstance(key, tuple) else str(key), x) for key, x in series.items()]
