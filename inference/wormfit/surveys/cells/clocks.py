"""A row's model time; and the rule that columns which each give the time must agree."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from wormfit.errors import bad, offer, quote
from wormfit.spec.times import UNITS_IN_A_YEAR
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.cell import Duration
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.headings import DATE_PARTS, DATES
from wormfit.surveys.notation.numbers import CellError
from wormfit.wording import listed

_DAYS = {unit: UNITS_IN_A_YEAR["day"] / count for unit, count in UNITS_IN_A_YEAR.items()}
_UNEVEN_MONTHS = 2  # days by which the calendar strays from months of one length
_TURN_OF_YEAR = 7  # days, since a year may be that of the week


def model_times(reading: Reading) -> list[float | None]:
    """A column of durations has its own unit, and any other has the model's."""
    days = _DAYS[reading.time_unit or "day"]
    if reading.has_durations("time"):
        reading.said.append(f"{quote(reading.heading('time'))} in {reading.time_unit or 'day'}s")
    return reading.converted("time", lambda x: x.days / days if isinstance(x, Duration) else reading.numbers.real(x))


def require_one_clock(reading: Reading, sites: Sequence[str], times: Sequence[Any], spans: Sequence[Any]) -> None:
    """At each site, `time` must advance with the dates: in the model's unit or, with no model, in some unit."""
    if reading.is_tidy or not reading.has("time"):
        return
    dated = list(dict.fromkeys(reading.heading(name) for name in (*DATES, *DATE_PARTS) if reading.has(name)))
    naming: dict[str, Any] = {}
    if not any(spans) and (unread := _unread_dates(reading)):
        dated, spans, naming = [unread[0]], unread[1], {"columns": {"date": unread[0]}}
    pairs: dict[str, set[tuple[float, Span]]] = {}
    for site, time, span in set(zip(sites, times, spans, strict=True)):
        if time is not None and span:
            pairs.setdefault(site, set()).add((time, span))
    units = [reading.time_unit] if reading.time_unit else list(_DAYS)
    if any(all(_run_together(own, _DAYS[unit]) for own in pairs.values()) for unit in units):
        return
    own = next(own for _, own in sorted(pairs.items()) if not _run_together(own, _DAYS[units[0]]))
    (first, early), (last, late) = min(own), max(own)
    problem = (
        f"{quote(reading.heading('time'))} and {listed(map(quote, dated))} both give the time, and disagree in "
        f"{listed(f'{unit}s' for unit in units)}: {first:g} is on {early[0]}, and {last:g} is on {late[0]}."
    )
    offers = [offer("the dates are right", ignore=[reading.heading("time")], **naming)]
    if len({time for time, _ in own}) > 2 or first not in (0, 1) or last != first + 1:  # or it only counts the visits
        offers.append(offer("the model time is right", ignore=dated))
    raise bad(reading.table.place, problem, "Correct one of them, or leave it out.", *offers)


def _unread_dates(reading: Reading) -> tuple[str, list[Span | None]] | None:
    """The heading and the dates of a column such as "Necropsy date"."""
    for index in reading.with_role(None):
        heading, cells = reading.table.headings[index], reading.table.columns[index]
        if "date" in headings.mentioned(heading):
            order = reading.options.date_order or dates.day_order(set(cells))
            with suppress(CellError):
                known = {cell: dates.span(cell, order) for cell in reading.table.values(index)}
                return heading, list(map(known.get, cells))
    return None


def _run_together(pairs: set[tuple[float, Span]], days: float) -> bool:
    """Whether some origin puts every time within its dates, or within the rounding of a whole time."""
    slack = days / 2 + (_UNEVEN_MONTHS if days > 7 else 0)
    earliest = max(span[0].toordinal() - days * time for time, span in pairs) - slack
    return earliest <= min(span[1].toordinal() + 1 - days * time for time, span in pairs) + slack


def require_overlap(
    reading: Reading,
    spans: Sequence[Span | None],
    read: list[str],
    columns: list[int],
    span: Callable[..., Span | None],
) -> None:
    """Other `columns` give dates too, by `span`. The `spans` are from the headings that were `read`."""
    table, known = reading.table, dict[tuple[str, ...], Span | None]()
    cells = list(zip(*(table.columns[index] for index in columns), strict=True))
    for own in set(cells):
        with suppress(CellError):
            known[own] = span(*own)
    for own, mine in dict.fromkeys(zip(cells, spans, strict=True)):
        if mine and (other := known.get(own)):
            gap = max((other[0] - mine[1]).days, (mine[0] - other[1]).days)
            if gap > (_TURN_OF_YEAR if other[0] < other[1] and (other[1] - other[0]).days not in range(27, 92) else 0):
                row = next(row for row, pair in enumerate(zip(cells, spans, strict=True)) if pair == (own, mine))
                others = [table.headings[index] for index in columns]
                problem = (
                    f"{listed(map(quote, read))} and {listed(map(quote, others))} both give the time, and disagree: "
                    f"{mine[0]} is not in {quote(' '.join(own))}."
                )
                pairs = (read, others), (others, read)
                offers = (offer(f"{quote(right[0])} is right", ignore=wrong) for right, wrong in pairs)
                raise bad(table.where(row), problem, "Correct one of them, or leave it out.", *offers)
