"""Columns that are not read, and could change the answer: each stops the fit until the user says what it is."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import pairwise

from wormfit import observations
from wormfit.errors import Fault, quote
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import has_digit, mostly, sample
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.notation import headings
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import flag
from wormfit.surveys.rows import rules
from wormfit.wording import listed

_LEVELS = 6  # a column of numbers with no more than this may be a code for groups
_LONG_RISE = 10  # rows of cases that never fall, from which they may be a running total


def _identity(row: Row) -> Hashable:
    """All that was read of it, but for what was observed."""
    design = [cell for cell in row.cells if cell[0] not in row.kind.data_columns]
    return row.kind.name, row.site, row.population, row.measure, row.start, row.end, row.time, *design


def _test(row: Row) -> Hashable:
    return row.site, row.population, row.measure, row.sensitivity, row.specificity


def _differs_within(groups: Sequence[Hashable], cells: Sequence[str]) -> bool:
    pairs = {(group, cell.casefold()) for group, cell in set(zip(groups, cells, strict=True)) if not is_missing(cell)}
    return len(pairs) > len({group for group, _ in pairs})


def faults(reading: Reading, rows: Sequence[Row], places: Sequence[int], of_individuals: bool) -> list[Fault]:
    """`places` are the rows' indices in the table."""
    table = reading.table
    roles = {x: "parasite" if table.headings[x] == TITLE and not role else role for x, role in reading.roles.items()}
    varying = {
        x: role
        for x, role in roles.items()
        if role in (None, "parasite", "method", "treatment", "indicator") and len(set(table.columns[x])) > 1
    }

    def cells(index: int, among: Sequence[int] = places) -> list[str]:
        return [table.columns[index][place] for place in among]

    found = []
    for index, role in varying.items():
        if role in ("parasite", "indicator"):
            groups: list[Hashable] = [row.measure for row in rows]
        else:
            groups = list(map(_test, rows)) if role else []
        if role and _differs_within(groups, cells(index)):
            found.append(index)
        elif role and _differs_within(
            [group[1:] for group in groups if isinstance(group, tuple)] or groups, cells(index)
        ):
            reading.notes.append(
                f"{table.name}: the sites differ in {quote(table.headings[index])} "
                f"({listed(table.values(index), 4)}), which "
                "is not read, so take care in comparing them. Keep one with --where, "
                f"or give {flag('ignore', table.headings[index])}"
            )
    own_ids = reading.with_role("individual")
    if varying.keys() - set(found) and (own_ids or not of_individuals):
        keys = list(map(_identity, rows))
        if of_individuals:
            keys = list(zip(keys, cells(own_ids[0]), strict=True))
        counts = Counter(keys)
        alike = [n for n, key in enumerate(keys) if counts[key] > 1]
        groups, among = [keys[n] for n in alike], [places[n] for n in alike]
        ids = [cells(index, among) for index in reading.with_role("id", "individual", "ignored")]
        is_explained = len(set(zip(groups, *ids, strict=True))) == len(groups)
        for index in varying.keys() - set(found):
            if _differs_within(groups, cells(index, among)) and not (is_explained and _is_measurement(reading, index)):
                found.append(index)
    unsure = dict(_of_design(reading, [row.site for row in rows], places))
    splitting = {index: _fault(reading, index) for index in sorted(found)}
    return [*(splitting | unsure).values(), *_of_counts(reading, rows)]


def _of_design(reading: Reading, sites: Sequence[str], places: Sequence[int]) -> Iterator[tuple[int, Fault]]:
    """Columns that seem to say how old the hosts were, how they were tested, or when a site was seen again."""
    table = reading.table
    is_read = {
        "sensitivity": reading.has("sensitivity"),
        "specificity": reading.has("specificity"),
        "pool_size": reading.has("pool_size") or not reading.has("positive"),
        "age": any(map(reading.has, ("age", "age_min", "age_max", "burden"))),  # burdens have no ages
        **dict.fromkeys(("date", "year"), any(map(reading.has, (*headings.DATES, "year", "time")))),
    }
    for index in reading.with_role(None, "method"):
        heading, values = table.headings[index], sample(table, index)
        named = {"pool_size"} if headings.has_word(heading, "pool") else headings.mentioned(heading)
        column = next((name for name in is_read if name in named), None)
        if column is None or is_read[column] or (column == "age" and headings.has_word(heading, "average")):
            continue
        if not mostly(has_digit, values):
            continue
        if column in ("date", "year") and not _differs_within(sites, [table.columns[index][x] for x in places]):
            continue
        remedy = f"If so, give {flag('column', column, heading)}; if it does not matter, {flag('ignore', heading)}"
        yield index, Fault(table.place, f"{quote(heading)} may be the column `{column}`, and is not read.", remedy)


def _is_measurement(reading: Reading, index: int) -> bool:
    values = reading.table.values(index)
    is_code = len(values) <= _LEVELS and 2 * len(values) <= len(reading) and all(map(str.isdecimal, values))
    return all(cell.lstrip("-<>")[:1].isdecimal() for cell in values) and not is_code


def _fault(reading: Reading, index: int) -> Fault:
    table = reading.table
    heading, values = table.headings[index], table.values(index)
    commonest = Counter(cell for cell in table.columns[index] if not is_missing(cell)).most_common(1)[0][0]
    remedies = [f"Keep one value, as in {flag('where', heading, commonest)}"]
    own = headings.meaning(heading)
    if reading.roles[index] == "method":
        remedies.append("give each row its `sensitivity` and `specificity`, or its `measure`")
    elif own and own.column in headings.DATE_PARTS:
        remedies.append(f"add the year, or read it as model time with {flag('column', 'time', heading)}")
    elif reading.roles[index] != "parasite":
        remedies.append(f"read it, as in {flag('column', 'site', heading)}")
    remedies.append(f"or, if it does not matter, give {flag('ignore', heading)}")
    problem = f"{quote(heading)} sets rows apart ({listed(map(quote, values), 4)}), and they would be fitted as one."
    return Fault(table.place, problem, "; ".join(remedies))


def _of_counts(reading: Reading, rows: Sequence[Row]) -> Iterator[Fault]:
    """Columns that are read, and may not be what their headings say."""
    table, options = reading.table, reading.options
    ids = [table.headings[index] for index in reading.with_role("individual")]
    is_counted = reading.has("count") and "count" not in options.columns
    if is_counted and ids and (ids[0].casefold() != "id" or len(set(map(_identity, rows))) < len(rows)):
        problem = f"{quote(ids[0])} makes each row one individual, and `count` is of a whole population."
        yield Fault(
            table.place,
            problem,
            f"For each host's worms or eggs, give {flag('column', 'burden', reading.heading('count'))}; "
            f"if each row does count the whole population, {flag('ignore', ids[0])}",
        )
    if reading.has("cases") and "cases" not in options.columns:
        heading, counted = reading.heading("cases"), [row for row in rows if row.cases is not None and row.is_dated]
        series = [[x.cases for x in sorted((counted[n] for n in own), key=_moment)] for own in rules.series(counted)]
        rises = any(own[0] < own[-1] for own in series) and all(a <= b for own in series for a, b in pairwise(own))
        remedy = (
            f"If so, give {flag('column', 'cumulative', heading)}; if they are new cases, "
            f"{flag('column', 'cases', heading)}"
        )
        seldom_falls = 10 * sum(a > b for own in series for a, b in pairwise(own)) <= len(counted) and any(
            own[0] < own[-1] for own in series
        )
        if headings.has_word(heading, "total") and seldom_falls:
            yield Fault(table.place, f"{quote(heading)} keeps rising, so it may be a running total.", remedy)
        elif rises and max(map(len, series)) >= _LONG_RISE:
            reading.notes.append(f"{table.name}: {quote(heading)} never falls, so it may be a running total. {remedy}")


def _moment(row: Row) -> float:
    return row.time if row.time is not None else row.start.toordinal() if row.start else 0.0


def _folded(column: Sequence[str]) -> Sequence[str]:
    known = {cell: cell.casefold() for cell in set(column)}
    return column if len(set(known.values())) == len(known) else list(map(known.__getitem__, column))


def repeats(reading: Reading, of_individuals: bool) -> None:
    """A row that is there twice. Individuals may be alike, unless they have ids."""
    table = reading.table
    has_ids = bool(reading.with_role("individual")) or reading.has("individual")
    if of_individuals and not has_ids:
        return
    folded = list(map(_folded, table.columns))
    if len(set(zip(*folded, strict=True))) == len(table):
        return
    seen: dict[Hashable, int] = {}
    for row, (cells, burden) in enumerate(zip(zip(*folded, strict=True), reading.cells("burden"), strict=True)):
        if (first := seen.setdefault(cells, row)) != row and (has_ids or is_missing(burden)):
            remedy = "Delete one. If both are real, add a column (such as `note`) that tells them apart."
            reading.fault(row, f"this repeats row {table.numbers[first]}.", remedy)


def note_blank_settings(reading: Reading, values: Mapping[str, Sequence[object]]) -> None:
    """A blank among its population's sensitivities, say, is easily an oversight."""
    for column in observations.columns().values():
        if column.holds == "setting" and column.name in values:
            pairs = list(zip(reading.cells("population"), reading.cells("measure"), strict=True))
            given = {pair for pair, value in zip(pairs, values[column.name], strict=True) if value is not None}
            if blank := [row for row, value in enumerate(values[column.name]) if value is None and pairs[row] in given]:
                reading.notes.append(
                    f"{reading.table.where(blank[0])}: `{column.name}` is blank ({len(blank):,} such rows), so it is "
                    "taken as the study's, or else as 1."
                )
