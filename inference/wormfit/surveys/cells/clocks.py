"""Read each row's model time, and check that columns which each give the time agree with one another."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from wormfit.errors import bad, offer, quote
from wormfit.spec.times import UNITS_IN_A_YEAR
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.cell import Duration
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.headings import DATE_PARTS, DATES
from wormfit.surveys.notation.numbers import CellError
from wormfit.wording import listed

_DAYS_IN_UNIT = {unit: UNITS_IN_A_YEAR["day"] / count for unit, count in UNITS_IN_A_YEAR.items()}
_UNEVEN_MONTHS = 2  # days by which the calendar strays from months of one length
_TURN_OF_YEAR = 7  # days of slack, since a date's week may belong to the year before or after


def model_times(reading: TableReading) -> list[float | None]:
    """Return each row's `time` in the model's unit.

    A column of durations is converted, and any other is taken as it is.
    """
    days = _DAYS_IN_UNIT[reading.time_unit or "day"]
    if reading.has_durations("time"):
        reading.remarks.append(f"{quote(reading.heading('time'))} in {reading.time_unit or 'day'}s")
    return reading.convert(
        "time", lambda cell: cell.days / days if isinstance(cell, Duration) else reading.numbers.real(cell)
    )


def require_one_clock(
    reading: TableReading, sites: Sequence[str], times: Sequence[float | None], spans: Sequence[Span | None]
) -> None:
    """Raise unless `time` advances with the dates at each site: in the model's unit or, with no model, in some unit."""
    if reading.is_tidy or not reading.has("time"):
        return
    date_headings = list(dict.fromkeys(reading.heading(name) for name in (*DATES, *DATE_PARTS) if reading.has(name)))
    naming: dict[str, Any] = {}
    if not any(spans) and (unread := _unread_dates(reading)):
        heading, spans = unread
        date_headings = [heading]
        naming = {"columns": {"date": heading}}
    pairs: dict[str, set[tuple[float, Span]]] = {}
    for site, time, span in set(zip(sites, times, spans, strict=True)):
        if time is not None and span:
            pairs.setdefault(site, set()).add((time, span))
    units = [reading.time_unit] if reading.time_unit else list(_DAYS_IN_UNIT)
    if any(all(_advance_together(site_pairs, _DAYS_IN_UNIT[unit]) for site_pairs in pairs.values()) for unit in units):
        return
    site_pairs = next(
        site_pairs
        for _, site_pairs in sorted(pairs.items())
        if not _advance_together(site_pairs, _DAYS_IN_UNIT[units[0]])
    )
    (first, early), (last, late) = min(site_pairs), max(site_pairs)
    problem = (
        f"{quote(reading.heading('time'))} and {listed(map(quote, date_headings))} both give the time, and disagree in "
        f"{listed(f'{unit}s' for unit in units)}: {first:g} is on {early[0]}, and {last:g} is on {late[0]}."
    )
    offers = [offer("the dates are right", ignore=[reading.heading("time")], **naming)]
    only_counts_visits = len({time for time, _ in site_pairs}) <= 2 and first in (0, 1) and last == first + 1
    if not only_counts_visits:
        offers.append(offer("the model time is right", ignore=date_headings))
    raise bad(reading.table.place, problem, "Correct one of them, or leave it out.", *offers)


def _unread_dates(reading: TableReading) -> tuple[str, list[Span | None]] | None:
    """Return the heading and the dates of an unread column such as "Necropsy date", if there is one."""
    for index in reading.with_role(None):
        heading = reading.table.headings[index]
        cells = reading.table.columns[index]
        if "date" in headings.mentioned_columns(heading):
            order = reading.options.date_order or dates.day_order(set(cells))
            with suppress(CellError):
                known = {cell: dates.parse_span(cell, order) for cell in reading.table.distinct(index)}
                return heading, list(map(known.get, cells))
    return None


def _advance_together(pairs: set[tuple[float, Span]], days_in_unit: float) -> bool:
    """Return whether some origin puts every time within its dates, allowing for the rounding of a whole time."""
    slack = days_in_unit / 2 + (_UNEVEN_MONTHS if days_in_unit > 7 else 0)
    earliest = max(span[0].toordinal() - days_in_unit * time for time, span in pairs) - slack
    return earliest <= min(span[1].toordinal() + 1 - days_in_unit * time for time, span in pairs) + slack


def require_overlap(
    reading: TableReading,
    spans: Sequence[Span | None],
    read_headings: list[str],
    other_columns: list[int],
    parse: Callable[..., Span | None],
) -> None:
    """Raise if other columns give a row a date that does not overlap the one that was read.

    The `spans` came from `read_headings`. `parse` makes a span from a row's cells in the `other_columns`.
    """
    table = reading.table
    cells_by_row = list(zip(*(table.columns[index] for index in other_columns), strict=True))
    other_spans = {}
    for cells in set(cells_by_row):
        with suppress(CellError):
            other_spans[cells] = parse(*cells)
    for cells, span in dict.fromkeys(zip(cells_by_row, spans, strict=True)):
        other = other_spans.get(cells)
        if span and other and _are_apart(span, other):
            row = list(zip(cells_by_row, spans, strict=True)).index((cells, span))
            others = [table.headings[index] for index in other_columns]
            problem = (
                f"{listed(map(quote, read_headings))} and {listed(map(quote, others))} both give the time, and "
                f"disagree: {span[0]} is not in {quote(' '.join(cells))}."
            )
            choices = (read_headings, others), (others, read_headings)
            offers = (offer(f"{quote(right[0])} is right", ignore=wrong) for right, wrong in choices)
            raise bad(table.where(row), problem, "Correct one of them, or leave it out.", *offers)


def _are_apart(span: Span, other: Span) -> bool:
    """Return whether two spans miss each other. A week's slack is allowed unless `other` is a day, month or quarter."""
    gap = max((other[0] - span[1]).days, (span[0] - other[1]).days)
    has_slack = other[0] < other[1] and (other[1] - other[0]).days not in range(27, 92)
    return gap > (_TURN_OF_YEAR if has_slack else 0)
