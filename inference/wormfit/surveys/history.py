"""A history of rounds: a row for each round at each site."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from wormfit.errors import InputError, bad, choose_from, quote
from wormfit.spec import round_rules
from wormfit.spec.files import Original
from wormfit.spec.model import Model
from wormfit.spec.rounds import Round
from wormfit.surveys import dated, headings, periods, words
from wormfit.surveys.content import are_numbers
from wormfit.surveys.numbers import is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.reading import Reading
from wormfit.surveys.survey import site_key
from wormfit.surveys.table import is_serial
from wormfit.wording import counted, listed

_LONGEST_ROUND = 366  # days


@dataclass(frozen=True)
class History:
    rounds: tuple[Round, ...]
    reading: str
    notes: tuple[str, ...]
    original: Original | None


def read_history(source: Any, model: Model, sites: Iterable[str], options: Options | None = None) -> History:
    """`sites` are the survey's. Without a column of its own for them, every one has the same rounds."""
    reading, original = dated.opened(source, ["event", *model.event_parameters], options)
    table, known = reading.table, {site_key(site): site for site in sites}
    if not reading.has("site"):
        _find_sites(reading, known)
    for index in reading.with_role(None, "treatment", "method", "parasite"):
        own, cells = headings.meaning(table.headings[index]), table.values(index)
        is_label = len(cells) < 2 and not any(cell[0].isdecimal() for cell in cells)  # such as the one drug's name
        is_count = len(table) > 1 and is_serial(table.columns[index])
        if not (is_label or is_count or (own and own.column in ("note", "source"))):
            remedy = f"Rename it or remove it. {choose_from(table.headings[index], ['event', *model.event_parameters])}"
            raise bad(table.place, f"{quote(table.headings[index])} is not a parameter of an event.", remedy)
    values = {
        x[1:]: reading.converted(x, partial(_number, reading, x))
        for x in list(reading.positions)
        if x[0] == "=" and x != "=event"
    }
    for name, column in values.items():
        heading, largest = reading.heading(f"={name}"), max((x for x in column if x is not None), default=0)
        if headings.says_percent(heading) and 0 < largest <= 0.01 and "%" not in "".join(reading.cells(f"={name}")):
            problem = f"{quote(heading)} is in percent, and none of its values is above 1."
            raise bad(table.place, problem, f"If they are shares, head it `{name}`. Otherwise write each as in 0.7%.")
    times, spans, rounds = reading.converted("time", reading.numbers.real), periods.read(reading), dict[Round, Round]()
    for row, (site, event) in enumerate(zip(reading.cells("site"), reading.cells("=event"), strict=True)):
        first = spans[row] if times[row] is None else times[row]
        if table.numbers[row] in reading.faults:
            continue
        if first is None or (isinstance(first, float) and first < 0):
            reading.fault(row, "the round does not say when it was.", "Give its `date`, or a `time` of 0 or more.")
        elif isinstance(first, tuple) and (first[1] - first[0]).days > _LONGEST_ROUND:
            reading.fault(row, f"one round runs from {first[0]} to {first[1]}.", "Give each round a row of its own.")
        elif reading.has("site") and site_key(site) not in known:
            reading.fault(row, f"the survey has no site {quote(site)}.", choose_from(site, known.values()))
        else:
            own_values = tuple((name, value) for name, column in values.items() if (value := column[row]) is not None)
            try:
                found = Round(
                    _event(model, event, table.where(row)),
                    first,
                    own=own_values,
                    site=known.get(site_key(site)),
                    where=table.where(row),
                )
                _check(model, found, rounds.setdefault(replace(found, own=()), found))
            except InputError as error:
                reading.faults.setdefault(table.numbers[row], []).extend(error.faults)
    dated.require_sound(reading)
    notes, treated = list(reading.notes), {each.site for each in rounds}
    if reading.has("site") and (spared := [site for site in known.values() if site not in treated]):
        notes.append(f"{table.name} has no round for {listed(spared, 5)}, so there was taken to be none.")
    place = f"at {counted(len(treated), 'site')}" if reading.has("site") or len(known) == 1 else "at every site"
    return History(
        tuple(rounds.values()),
        f"Read {table.name} as {counted(len(rounds), 'round')}, {place}.",
        tuple(notes),
        original,
    )


def _find_sites(reading: Reading, known: Mapping[str, str]) -> None:
    """Under any heading, such as District. Passed over, it would give every site the rounds of all the others."""
    table = reading.table
    for index in list(reading.roles):
        names = {site_key(cell) for cell in table.values(index)}
        may_count = reading.roles[index] is None and are_numbers(table.values(index))  # as of the rounds, say
        if names and names <= known.keys() and not (may_count or is_serial(table.columns[index])):
            reading.positions["site"] = index
            del reading.roles[index]
            return
    for index in reading.with_role("area"):
        if len(table.values(index)) > 1:
            problem = f"its rounds are by {quote(table.headings[index])}, and those are not the survey's sites."
            raise bad(table.place, problem, f"Add a column `site`, and a row for each of {listed(known.values(), 5)}.")


def _number(reading: Reading, column: str, cell: str) -> float:
    is_percent = cell.endswith("%") or headings.says_percent(reading.heading(column))
    return reading.numbers.real(cell) / (100 if is_percent else 1)


def _event(model: Model, cell: str, where: str) -> str:
    alike = [name for name in model.events if words.key(name) == words.key(cell)]
    return round_rules.only_event(model.events, None if is_missing(cell) else alike[0] if alike else cell, where)


def _check(model: Model, found: Round, first: Round) -> None:
    if first is not found:
        raise bad(found.where, f"this repeats the time of {first.where}.", "Delete one, or give each its month or day.")
    for name, _ in found.own:
        if name not in model.parameters_of([found.event]):
            raise bad(found.where, f"{found.event} does not use {name}.", "Leave it blank on this row.")
    round_rules.check(model, [found])


def as_columns(rounds: Sequence[Round]) -> dict[str, list[Any]]:
    """To be written, and read back the same."""
    spans = [each.first if isinstance(each.first, tuple) else (None, None) for each in rounds]
    columns: dict[str, list[Any]] = {
        "site": [each.site for each in rounds],
        "event": [each.event for each in rounds],
        "start": [span[0] for span in spans],
        "end": [span[1] for span in spans],
        "time": [each.first if isinstance(each.first, float) else None for each in rounds],
    }
    for name in dict.fromkeys(name for each in rounds for name, _ in each.own):
        columns[name] = [dict(each.own).get(name) for each in rounds]
    return {name: cells for name, cells in columns.items() if any(cell is not None for cell in cells)}
