"""Convert a model or a study that is given as a Python dict into the document that its TOML file would hold.

The dict may hold NumPy arrays, pandas Series and DataFrames, and paths. pandas is not imported here, so a Series is
recognised by its method `to_frame`.
"""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.errors import bad, quote
from wormfit.spec import files, limits
from wormfit.spec.documents import TomlTable, TomlValue

# The sections in which a Series or DataFrame may stand for a whole entry, or for this key of the entry.
_DATA_KEYS = {"parameters": "value", "inputs": "values"}


def to_document(content: Mapping[str, Any], name: str) -> TomlTable:
    """Return a copy of `content` that holds only TOML's types.

    A key whose value is None is left out, and a DataFrame is kept as the `file` that it stands for.
    """
    sections = dict(content)
    for section in _DATA_KEYS:
        if isinstance(entries := sections.get(section), Mapping):
            sections[section] = {key: _frame_as_file(entry, section) for key, entry in entries.items()}
    if isinstance(initial := sections.get("initial"), Mapping):
        sections["initial"] = {key: _in_order_of_strata(value, key, content) for key, value in initial.items()}
    converted = _to_toml_table(sections, name, ())
    files.require_format(converted, name)
    return converted


def _in_order_of_strata(value: Any, compartment: str, model: Mapping[str, Any]) -> Any:
    """Put the levels of a Series' index in the order of its population's strata, if they are named after those."""
    populations = model.get("populations")
    if not (hasattr(value, "to_frame") and isinstance(populations, Mapping)):
        return value
    for table in populations.values():
        is_member = isinstance(table, Mapping) and compartment in table.get("compartments", ())
        if is_member and value.index.nlevels > 1 and set(value.index.names) == set(table.get("strata", ())):
            return value.reorder_levels(list(table["strata"]))
    return value


def _frame_as_file(entry: Any, section: str) -> Any:
    """Rewrite an entry so that labelled data become its `file`, and unlabelled data become a plain array."""
    key = _DATA_KEYS[section]
    table: Any = entry.get(key) if isinstance(entry, Mapping) else entry
    if hasattr(table, "to_frame") and section == "inputs":
        table = _series_as_input(table)
    elif hasattr(table, "to_frame") and table.index.nlevels > 1 and any(table.index.names):
        table = table.to_frame("value")  # the names of its index say which way round it is
    if files.is_frame(table) and _is_unlabelled(table.index) and _is_unlabelled(table.columns):
        table = table.to_numpy()
    elif files.is_frame(table) and section == "parameters":
        table = _with_named_axes(table)
    other_keys = {other: value for other, value in entry.items() if other != key} if isinstance(entry, Mapping) else {}
    if files.is_frame(table):
        return other_keys | {"file": table}
    return other_keys | {key: table} if isinstance(table, np.ndarray) else entry


def _with_named_axes(frame: Any) -> Any:
    """Name a DataFrame's index as the corner of a file would, so that numbered rows keep their labels."""
    is_square = set(map(str, frame.index)) == set(map(str, frame.columns))
    if frame.index.nlevels > 1 or (_is_unlabelled(frame.index) and not is_square):
        return frame
    if frame.columns.name is not None:
        return frame.rename_axis(index=f"{frame.index.name or ''} \\ {frame.columns.name}")
    return frame if frame.index.name is not None else frame.rename_axis(index="row names")


def _series_as_input(series: Any) -> Any:
    """Return a Series as a table indexed by dates or times, or as an array if its index only numbers the values."""
    if _is_unlabelled(series.index):
        return series.to_numpy()
    is_timed = series.index.name is None and series.index.dtype.kind == "f"
    return (series.rename_axis("time") if is_timed else series).to_frame("value")


def _is_unlabelled(index: Any) -> bool:
    """Return whether a pandas index is the default one, which counts from 0."""
    return index.name is None and type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _to_toml_value(value: Any, name: str, path: tuple[str, ...]) -> TomlValue:
    """Convert a value to TOML's types. `name` and the keys in `path` say where it is, for errors."""
    where = f"{name}: {'.'.join(path[:8])}"
    if len(path) > limits.EXPRESSION_DEPTH:
        raise bad(where, "it is nested too deeply, or holds itself.", "Give plain dicts and lists.")
    if hasattr(value, "to_frame") and hasattr(value, "index"):
        value = list(value) if _is_unlabelled(value.index) else dict(_labelled_items(value, where))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        value = value.astype("datetime64[D]")
    if not files.is_frame(value) and hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return _to_toml_table(value, name, path)
    if isinstance(value, list | tuple | range):
        return [_to_toml_value(item, name, (*path, str(number))) for number, item in enumerate(value, 1)]
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float | datetime.date) or files.is_frame(value):
        return value
    raise bad(where, f"got {quote(value)}.", "Give a number, text, a date, a list, a dict, an array or a DataFrame.")


def _to_toml_table(table: Mapping[str, Any], name: str, path: tuple[str, ...]) -> TomlTable:
    present = {str(key): value for key, value in table.items() if value is not None}
    return {key: _to_toml_value(value, name, (*path, key)) for key, value in present.items()}


def _labelled_items(series: Any, where: str) -> list[tuple[str, Any]]:
    """Return a Series' values with their labels as text. The labels of a MultiIndex are joined with commas."""
    if not series.index.is_unique:
        raise bad(where, f"{quote(series.index[series.index.duplicated()][0])} has two values.", "Keep one.")
    return [(",".join(map(str, key)) if isinstance(key, tuple) else str(key), value) for key, value in series.items()]
