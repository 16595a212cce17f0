"""Read R's .rds and .RData files, whose data frames are treated as sheets. The file is parsed, and R is not involved.

Only the tables are converted from rdata's tree of objects, so that a model or a function beside them does no harm.
"""

import warnings
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from wormfit.errors import bad, require_known
from wormfit.surveys.formats import grid, typed
from wormfit.surveys.formats.datasets import import_library
from wormfit.surveys.formats.grid import ROW_NAMES, Grid, Rows, Score
from wormfit.surveys.notation.cell import Unzoned, cell_of
from wormfit.surveys.options import Options
from wormfit.surveys.spelling import reader_option

MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00", b"A\n2\n", b"A\n3\n")
_DAY_ZERO = datetime(1970, 1, 1)
_LATIN1, _UTF8 = 4, 8  # flags of a string
_DAYS_IN_UNIT = {
    "secs": 1 / 86_400,
    "mins": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
}  # in each unit of a difftime
_CONVERTERS: dict[str, Callable[[float], Any]] = {  # converters for R's classes of numbers, by priority
    "yearmonth": lambda n: f"{_DAY_ZERO + timedelta(n):%Y-%m}",
    "yearquarter": lambda n: typed.quarter(_DAY_ZERO + timedelta(n)),
    "yearweek": lambda n: f"{_DAY_ZERO + timedelta(n):%Y-%m-%d} to {_DAY_ZERO + timedelta(n + 6):%Y-%m-%d}",
    "yearmon": lambda n: f"{round(12 * n) // 12}-{round(12 * n) % 12 + 1:02}",
    "yearqtr": lambda n: f"{round(4 * n) // 4} Q{round(4 * n) % 4 + 1}",
    "Date": lambda n: _DAY_ZERO + timedelta(n // 1),
    "hms": lambda n: f"{_DAY_ZERO + timedelta(seconds=n):%H:%M:%S}",
    "Duration": lambda n: timedelta(seconds=n),
}


def read(name: str, content: bytes, options: Options, score: Score) -> Grid:
    """Return the grid of the data frame or matrix that an R file holds, or of the chosen one if it has several."""
    parser = import_library("rdata", name).parser
    if zone := options.assume.get("time-zone"):
        require_known(f"{reader_option('assume')} time-zone", "time zone", zone, sorted(available_timezones()))

    def bounded(expand: Callable[[Any], Any], state: Any) -> Any:
        grid.require_size(name, int(state.value[0]), 1)  # R stores 1:n in three numbers, however large n is
        return expand(state)

    sequences = dict(parser.DEFAULT_ALTREP_MAP)
    sequences |= {key: partial(bounded, sequences[key]) for key in (b"compact_intseq", b"compact_realseq")}
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parser.parse_data(content, altrep_constructor_dict=sequences)
    except (NotImplementedError, ValueError) as error:
        if "RObjectType" not in str(error):
            raise
        problem = (
            "the file holds an R object that is not a table, such as a model or raw bytes, and cannot be read "
            f"({error})."
        )
        raise bad(name, problem, "In R, save the table alone, with saveRDS or write.csv.") from None
    root = _RObject(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
    objects = [("", root)]
    if not root.is_table:
        objects += root.parts()
    tables = {
        title: candidate for title, candidate in objects if candidate.is_table or len(candidate.attribute("dim")) == 2
    }
    title = grid.choose_sheet(name, {title: candidate.top for title, candidate in tables.items()}, options.sheet, score)
    table = tables[title]
    name = f"{name}, {title}" if title else name
    if table.is_table:
        return _grid_of_frame(name, table, zone)
    header, rows = table.as_matrix()
    return Grid(name, grid.number_lines(name, [header, *rows], first=0))


class _RObject:
    """One node of the parsed file, with access to its R attributes and values."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node = node.referenced_object or node
        self.encoding = encoding
        self.type = self.node.info.type.name
        self.attributes = dict(self._pairs(self.node.attributes))
        self.is_table = self.type == "VEC" and "data.frame" in self.attribute("class")

    def _text(self, node: Any) -> str | None:
        """Decode an R string, which is None for NA."""
        encoding = "latin-1" if node.info.gp & _LATIN1 else "utf-8" if node.info.gp & _UTF8 else self.encoding
        return None if node.value is None else str(node.value.decode(encoding))

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        """Yield the names and nodes of an R pairlist."""
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                yield str(self._text((node.tag.referenced_object or node.tag).value)), node.value[0]
            node = node.value[1]

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute, or [] if the object lacks it."""
        return _RObject(self.attributes[name], self.encoding).values() if name in self.attributes else []

    def parts(self) -> list[tuple[str, "_RObject"]]:
        """Return the named members of a list or of a saved workspace."""
        pairs = zip(self.attribute("names"), self.node.value, strict=False) if self.type == "VEC" else ()
        return [(name or "", _RObject(node, self.encoding)) for name, node in pairs or self._pairs(self.node)]

    def top(self) -> Rows:
        """Return enough of a table or a matrix to tell whether it is the one that is wanted."""
        if self.is_table:
            return [self.attribute("names")]
        header, rows = self.as_matrix(2)
        return [header, *rows]

    def as_matrix(self, most: int | None = None) -> tuple[list[Any], list[list[Any]]]:
        """Return the header, which may be empty, and the labelled rows: all, or the `most` first rows and columns."""
        height = self.attribute("dim")[0]
        values = self.values()
        row_labels = []
        column_labels = []
        corner = ""
        if "dimnames" in self.attributes:
            labels = _RObject(self.attributes["dimnames"], self.encoding)
            row_labels, column_labels = (_RObject(node, self.encoding).values() for node in labels.node.value)
            corner = " \\ ".join(axis or "" for axis in labels.attribute("names"))
        rows = [[*row_labels[row : row + 1], *values[row::height][:most]] for row in range(height)[:most]]
        return [corner, *column_labels[:most]] if row_labels and column_labels else column_labels[:most], rows

    def values(self) -> list[Any]:
        """Return the values as they are stored, with None or NaN for NA."""
        if self.type == "STR":
            return list(map(self._text, self.node.value))
        if self.type == "VEC":
            members = (_RObject(node, self.encoding).values() for node in self.node.value)
            return [items[0] if len(items) == 1 else ", ".join(map(str, items[:10])) for items in members]
        if self.type == "REAL" and "integer64" in self.attribute("class"):
            return [None if value == -(2**63) else value for value in self.node.value.view("int64").tolist()]
        return list(self.node.value.tolist()) if self.type in ("LGL", "INT", "REAL", "CPLX") else []


def _grid_of_frame(name: str, frame: _RObject, zone: str | None) -> Grid:
    """Return a data frame's grid. Its row names become a column, unless they are only numbers."""
    columns = list(_columns(frame, "", zone))
    if any(isinstance(label, str) and not label.isdecimal() for label in frame.attribute("row.names")):
        columns.insert(0, (ROW_NAMES, frame.attribute("row.names")))
    return grid.from_columns(name, columns)


def _columns(frame: _RObject, prefix: str, zone: str | None) -> Iterator[tuple[str, list[Any]]]:
    """Yield the heading and values of each column. A table or a matrix within the table gives several."""
    for heading, column in frame.parts():
        if column.is_table:
            yield from _columns(column, f"{prefix}{heading}.", zone)
            continue
        values = _column_values(column, zone)
        height = (column.attribute("dim") or [len(values)])[0]
        if height == len(values):
            yield prefix + heading, values
        else:
            for start in range(0, len(values), height):
                yield f"{prefix}{heading}.{start // height + 1}", values[start : start + height]


def _column_values(column: _RObject, zone: str | None) -> list[Any]:
    """Return a column's values as its R class shows them: as dates, factor levels, durations or labels."""
    classes = column.attribute("class")
    if "POSIXlt" in classes:
        parts = {name: part.values() for name, part in column.parts()}
        moments = zip(*(parts[name] for name in ("year", "mon", "mday", "hour", "min")), strict=True)
        return [
            None if None in moment else datetime(1900 + moment[0], moment[1] + 1, *moment[2:]) for moment in moments
        ]
    values = column.values()
    if "factor" in classes:
        return list(map(dict(enumerate(column.attribute("levels"), 1)).get, values))
    if "POSIXct" in classes:
        return _instants(values, (column.attribute("tzone") or [""])[0] or zone)
    if convert := next((convert for name, convert in _CONVERTERS.items() if name in classes), None):
        return typed.convert_present(convert, values)
    if "difftime" in classes:
        days = _DAYS_IN_UNIT[column.attribute("units")[0]]
        return typed.convert_present(lambda n: timedelta(n * days), values)
    missing, (low, high) = column.attribute("na_values"), column.attribute("na_range") or (None, None)
    if missing or low is not None:
        values = typed.convert_present(
            lambda value: None if value in missing or (low is not None and low <= value <= high) else value, values
        )
    labels = {}
    if "labels" in column.attributes:
        names = _RObject(column.attributes["labels"], column.encoding).attribute("names")
        labels = dict(zip(column.attribute("labels"), names, strict=False))
    return typed.as_shown(values, "".join(column.attribute("format.spss") or column.attribute("format.stata")), labels)


def _instants(seconds: list[Any], zone: str | None) -> list[Any]:
    """Convert POSIXct values to datetimes.

    With no zone they were in the time of the computer that saved them, which the file does not give. They are then
    marked `Unzoned`, unless all are at midnight in UTC.
    """
    if zone or not any(second % 86_400 > 0 for second in seconds if second is not None):
        return typed.convert_present(
            lambda second: datetime.fromtimestamp(second, ZoneInfo(zone) if zone else UTC), seconds
        )
    return typed.convert_present(lambda second: Unzoned(cell_of(datetime.fromtimestamp(second, UTC))), seconds)
