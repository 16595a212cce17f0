"""An input's file."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from statistics import median_low
from typing import Any

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.spec.files import Original
from wormfit.surveys import advice
from wormfit.surveys.cells import clocks, periods
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.columns.assignment import Columns
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.options import Options, as_keys
from wormfit.surveys.others import dated
from wormfit.surveys.reader import Source
from wormfit.surveys.survey import site_key
from wormfit.wording import counted, listed

_GAP_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999)  # as weather stations write them
_FAR_ABOVE_CODES = -60
_LONG_GAP = 3  # times the usual step


def read_series(
    table: Any, column: str, may_guess: bool, reading_options: Mapping[str, Any]
) -> tuple[dict[str, Any], Original | None]:
    """Its `values`, with their `times` or their `dates` and `ends`; twelve months of no year need neither."""
    source = Source(table)

    def read(options: Options) -> dict[str, Any]:
        reading = dated.opened(source, [column], options)
        series = _series(reading, column, may_guess)
        for site, each in series.get("sites", {"": series}).items():
            if gap := _longest_gap(each):
                where = reading.table.name + (f", at {site}" if site else "")
                remedy = "Add the missing rows, with 0 if a missing row means none."
                options.answer("gaps", where, f"it has no value {gap}.", remedy)
        return series

    return advice.advised(read, Options(**reading_options), _in_brief, as_keys), source.original


def _in_brief(series: dict[str, Any]) -> str:
    if "sites" in series:
        return f"a series for each of {counted(len(series['sites']), 'site')}"
    values, days = series["values"], series.get("dates")
    found = f"{counted(len(values), 'value')} from {min(values):g} to {max(values):g}"
    return f"{found}, between {min(days)} and {max(days)}" if days else found


def _series(reading: Reading, column: str, may_guess: bool) -> dict[str, Any]:
    key, spare, options = f"={column}", reading.with_role(None), reading.options
    if not reading.has(key) and may_guess and len(spare) == 1:
        reading.use(key, spare[0])
    if not reading.has(key):
        remedy = f"Name it in `column`. {choose_from(column, reading.table.headings)}"
        raise bad(reading.table.place, f"there is no column {quote(column)}.", remedy)
    is_by_site = reading.heading("site").casefold() == "site" or "site" in options.columns
    if not (is_by_site and _varies(reading.cells("site"))):
        return _one_series(reading, key)
    rows: dict[str, list[int]] = {}
    for row, site in enumerate(reading.cells("site")):
        rows.setdefault(site_key(site), []).append(row)
    if "" in rows:
        raise bad(reading.table.where(rows[""][0]), "`site` is blank, and other rows have one.", "Fill it in.")
    found = {}
    for own in rows.values():
        part = Reading(reading.table.with_rows(own), Columns(dict(reading.positions), dict(reading.roles)), options)
        part.numbers = reading.numbers
        found[str(reading.cells("site")[own[0]])] = _one_series(part, key)
    return {"sites": found}


def _one_series(reading: Reading, key: str) -> dict[str, Any]:
    values, (name, times) = reading.converted(key, reading.numbers.real), _times(reading)
    _require_one_series(reading, times)
    for row, pair in enumerate(zip(values, times, strict=True)):
        if None in pair and not reading.is_faulty(row):
            reading.fault(row, "the value or its time is missing.", "Fill it in, or delete the row to bridge the gap.")
    if min((value for value in values if value is not None and value not in _GAP_CODES), default=0) > _FAR_ABOVE_CODES:
        for row in (row for row, value in enumerate(values) if value in _GAP_CODES):
            problem = f"{values[row]:g} looks like a code for a missing value."
            reading.fault(row, problem, "Delete the row to bridge the gap.", column=key)
    reading.require_sound()
    if name == "months":
        if sorted(times) != list(range(1, 13)):
            problem = "it has months with no year, and not each of the twelve once."
            raise bad(reading.table.place, problem, "Add a column `year`.")
        return {"values": [values[times.index(month)] for month in range(1, 13)]}
    if name == "dates":
        return {"dates": [span[0] for span in times], "ends": [span[1] for span in times], "values": values}
    return {"times": times, "values": values}


def _require_one_series(reading: Reading, times: list[Any]) -> None:
    """One station must be chosen from several, unless they are the survey's sites."""
    table, timed = reading.table, [row for row, time in enumerate(times) if time is not None]
    columns = [index for index, role in reading.roles.items() if role != "ignored" and _varies(table.values(index))]
    columns.sort(key=lambda index: len(table.values(index)))
    if _varies(reading.cells("site")):
        index = reading.positions["site"]
    elif len({times[row] for row in timed}) < len(timed):
        apart = (x for x in columns if len({(times[row], table.columns[x][row]) for row in timed}) == len(timed))
        if (index := next((x for x in apart if 2 * len(table.values(x)) <= len(table) + 1), -1)) < 0:
            return
    elif stations := [x for x in columns if headings.has_word(table.headings[x], "station")]:
        index = stations[0]
    else:
        return
    heading, names = table.headings[index], table.values(index)
    problem = f"{quote(heading)} has several series ({listed(map(quote, names), 4)}), and an input is only one."
    offers = [offer(where={heading: name}) for name in names[:4]]
    offers += [offer("they follow one another", ignore=[heading])] * (len({*times}) == len(times))
    remedy = f"Choose one, beside the input's `file`. For one at each site, give columns = {{ site = {heading!r} }}."
    raise bad(table.place, problem, remedy, *offers)


def _varies(cells: Iterable[str]) -> bool:
    return len(set(map(site_key, set(cells)))) > 1


def _longest_gap(series: Mapping[str, Any]) -> str:
    """Describe the longest of a series' unusually long steps, if it has any."""
    times = sorted(zip(series["dates"], series["ends"], strict=True) if "dates" in series else series.get("times", ()))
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


def _times(reading: Reading) -> tuple[str, list[Any]]:
    if reading.has("time"):
        times = reading.converted("time", reading.numbers.real)
        clocks.require_one_clock(reading, [""] * len(reading), times, periods.read(reading))
        return "times", times
    if reading.has("month") and not reading.has("year", "date", "start"):
        return "months", reading.converted("month", lambda cell: dates.span(f"2001 {cell}", "mdy")[0].month)
    return "dates", periods.read(reading)
