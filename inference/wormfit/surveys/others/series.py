"""Read the file of a model's input: a series of values over time, such as rainfall, or one series for each site."""

from collections.abc import Iterable, Mapping
from datetime import date
from itertools import pairwise
from statistics import median_low
from typing import Any, TypedDict

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.spec.files import Original
from wormfit.surveys import advice
from wormfit.surveys.cells import clocks, periods
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.columns.assignment import ColumnAssignment
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.options import Options
from wormfit.surveys.others import dated
from wormfit.surveys.reader import TableSource
from wormfit.surveys.spelling import AS_TOML_KEYS
from wormfit.surveys.survey import site_key
from wormfit.wording import listed, plural

_GAP_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999)  # as weather stations write them
_FAR_ABOVE_CODES = -60  # if all other values are above this, such a number is a code
_LONG_GAP = 3  # times the usual step


class SeriesKeys(TypedDict, total=False):
    """The keys that an input would have in a model file, had its values been written there.

    It has `sites`, or else `values` with their `times` or their `dates` and `ends`. Twelve months of no year have
    only `values`.
    """

    values: list[float]
    times: list[float]
    dates: list[date]
    ends: list[date]
    sites: dict[str, "SeriesKeys"]


def read_series(
    path_or_frame: object, column: str, may_guess: bool, option_keys: Mapping[str, object]
) -> tuple[SeriesKeys, Original | None]:
    """Return an input's keys from a path or a DataFrame, and the file itself.

    The values are under `column` or, if `may_guess` is set, in the only other column. `option_keys` are the reader's
    options from beside `file`.
    """
    source = TableSource(path_or_frame)

    def read(options: Options) -> SeriesKeys:
        reading = dated.open_dated_table(source, [column], options)
        series = _read_all_series(reading, column, may_guess)
        for site, site_series in series.get("sites", {"": series}).items():
            if gap := _longest_gap(site_series):
                where = reading.table.name + (f", at {site}" if site else "")
                remedy = "Add the missing rows, with 0 if a missing row means none."
                options.answer("gaps", where, f"it has no value {gap}.", remedy)
        return series

    return advice.read_or_advise(read, Options.from_toml(**option_keys), _summarise, AS_TOML_KEYS), source.original


def _summarise(series: SeriesKeys) -> str:
    if "sites" in series:
        return f"a series for each of {plural(len(series['sites']), 'site')}"
    values = series["values"]
    days = series.get("dates")
    summary = f"{plural(len(values), 'value')} from {min(values):g} to {max(values):g}"
    return f"{summary}, between {min(days)} and {max(days)}" if days else summary


def _read_all_series(reading: TableReading, column: str, may_guess: bool) -> SeriesKeys:
    """Read the table's one series, or a series for each site if its column `site` varies."""
    key = f"={column}"
    spare = reading.with_role(None)
    options = reading.options
    if not reading.has(key) and may_guess and len(spare) == 1:
        reading.use(key, spare[0])
    if not reading.has(key):
        remedy = f"Name it in `column`. {choose_from(column, reading.table.headings)}"
        raise bad(reading.table.place, f"there is no column {quote(column)}.", remedy)
    is_by_site = reading.heading("site").casefold() == "site" or "site" in options.columns
    if not (is_by_site and _varies(reading.cells("site"))):
        return _read_one_series(reading, key)
    rows: dict[str, list[int]] = {}
    for row, site in enumerate(reading.cells("site")):
        rows.setdefault(site_key(site), []).append(row)
    if "" in rows:
        raise bad(reading.table.where(rows[""][0]), "`site` is blank, and other rows have one.", "Fill it in.")
    by_site = {}
    for site_rows in rows.values():
        part = TableReading(
            reading.table.with_rows(site_rows), ColumnAssignment(dict(reading.positions), dict(reading.roles)), options
        )
        part.numbers = reading.numbers
        by_site[str(reading.cells("site")[site_rows[0]])] = _read_one_series(part, key)
    return {"sites": by_site}


def _read_one_series(reading: TableReading, key: str) -> SeriesKeys:
    """Read a series from the column `key`, and raise if any value or time is missing."""
    values: list[Any] = reading.convert(key, reading.numbers.real)  # any None becomes a fault below
    timing, times = _read_times(reading)
    _require_one_series(reading, times)
    for row, pair in enumerate(zip(values, times, strict=True)):
        if None in pair and not reading.is_faulty(row):
            reading.add_fault(
                row, "the value or its time is missing.", "Fill it in, or delete the row to bridge the gap."
            )
    if min((value for value in values if value is not None and value not in _GAP_CODES), default=0) > _FAR_ABOVE_CODES:
        for row in (row for row, value in enumerate(values) if value in _GAP_CODES):
            problem = f"{values[row]:g} looks like a code for a missing value."
            reading.add_fault(row, problem, "Delete the row to bridge the gap.", column=key)
    reading.require_no_faults()
    if timing == "months":
        if sorted(times) != list(range(1, 13)):
            problem = "its months have no year, and are not simply the twelve months once each."
            raise bad(reading.table.place, problem, "Add a column `year`.")
        return {"values": [values[times.index(month)] for month in range(1, 13)]}
    if timing == "dates":
        return {"dates": [span[0] for span in times], "ends": [span[1] for span in times], "values": values}
    return {"times": times, "values": values}


def _require_one_series(reading: TableReading, times: list[Any]) -> None:
    """Raise if the table holds the series of several stations, one of which must be chosen."""
    table = reading.table
    timed = [row for row, time in enumerate(times) if time is not None]
    columns = [index for index, role in reading.roles.items() if role != "ignored" and _varies(table.distinct(index))]
    columns.sort(key=lambda index: len(table.distinct(index)))
    if _varies(reading.cells("site")):
        index = reading.positions["site"]
    elif len({times[row] for row in timed}) < len(timed):
        apart = (at for at in columns if len({(times[row], table.columns[at][row]) for row in timed}) == len(timed))
        index = next((at for at in apart if 2 * len(table.distinct(at)) <= len(table) + 1), -1)
        if index < 0:
            return
    elif stations := [at for at in columns if headings.has_word(table.headings[at], "station")]:
        index = stations[0]
    else:
        return
    heading = table.headings[index]
    names = table.distinct(index)
    problem = f"{quote(heading)} has several series ({listed(map(quote, names), 4)}), and an input is only one."
    offers = [offer(where={heading: name}) for name in names[:4]]
    if len(set(times)) == len(times):
        offers.append(offer("they follow one another", ignore=[heading]))
    remedy = f"Choose one, beside the input's `file`. For one at each site, give columns = {{ site = {heading!r} }}."
    raise bad(table.place, problem, remedy, *offers)


def _varies(cells: Iterable[str]) -> bool:
    """Return whether the cells name more than one place."""
    return len(set(map(site_key, set(cells)))) > 1


def _longest_gap(series: SeriesKeys) -> str:
    """Describe the longest of a series' unusually long steps, if it has any."""
    times: list[Any] = sorted(
        zip(series["dates"], series["ends"], strict=True) if "dates" in series else series.get("times", ())
    )
    spans = [(x[0].toordinal(), x[1].toordinal()) if isinstance(x, tuple) else (x, x) for x in times]
    steps = [later[0] - span[0] for span, later in pairwise(spans)]
    usual = median_low(steps or [0])
    gaps = [at for at, step in enumerate(steps) if step > _LONG_GAP * usual]
    if not gaps:
        return ""
    at = max(gaps, key=steps.__getitem__)
    if isinstance(times[at], tuple):
        gap = f"for the {spans[at + 1][0] - spans[at][1] - 1:,} days between {times[at][1]} and {times[at + 1][0]}"
    else:
        gap = f"between times {times[at]:g} and {times[at + 1]:g}"
    others = f", the longest of {len(gaps):,} gaps" if len(gaps) > 1 else ""
    return gap + others


def _read_times(reading: TableReading) -> tuple[str, list[Any]]:
    """Return how the rows are timed, which is "times", "months" or "dates", and each row's time, month or span."""
    if reading.has("time"):
        times = reading.convert("time", reading.numbers.real)
        clocks.require_one_clock(reading, [""] * len(reading), times, periods.read_spans(reading))
        return "times", times
    if reading.has("month") and not reading.has("year", "date", "start"):
        return "months", reading.convert("month", lambda cell: dates.parse_span(f"2001 {cell}", "mdy")[0].month)
    return "dates", periods.read_spans(reading)
