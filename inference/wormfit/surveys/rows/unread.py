"""Columns that are not read, and could change the answer: each stops the fit, or is named in a warning."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import pairwise

from wormfit import observations
from wormfit.errors import Fault, offer, quote
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import are_numbers, are_whole, has_digit, mostly, sample
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import as_flags, flag
from wormfit.surveys.rows import rules
from wormfit.wording import listed

_LEVELS = 6  # a column of numbers with no more than this may be a code for groups
_LONG_RISE = 10  # rows of cases that never fall, from which they may be a running total


def groups_of(rows: Sequence[Row]) -> list[int]:
    """A number for each row, which it shares with those that differ from it only in what was observed."""
    designs: dict[Hashable, Hashable] = {}
    numbers: dict[Hashable, int] = {}
    found = []
    for row in rows:
        if (design := designs.get(row.cells)) is None:
            design = row.kind.name, *(cell for cell in row.cells if cell[0] not in row.kind.data_columns)
            designs[row.cells] = design
        key = design, row.seen, row.start, row.end, row.time
        found.append(numbers.setdefault(key, len(numbers)))
    return found


def _test(row: Row) -> Hashable:
    return row.site, row.population, row.measure, row.sensitivity, row.specificity


def _differs_within(groups: Sequence[Hashable], cells: Sequence[str]) -> bool:
    first: dict[Hashable, str] = {}
    for group, cell in zip(groups, cells, strict=True):
        if (
            first.get(group) != cell
            and not is_missing(cell)
            and first.setdefault(group, cell).casefold() != cell.casefold()
        ):
            return True
    return False


def faults(reading: Reading, rows: Sequence[Row], places: Sequence[int], merged: Sequence[int] | None) -> list[Fault]:
    """`places` are the rows' indices in the table. Where each row is one individual, `merged` has their groups."""
    table, of_individuals = reading.table, merged is not None
    roles = {x: "parasite" if table.headings[x] == TITLE and not role else role for x, role in reading.roles.items()}
    varying = {
        x: role
        for x, role in roles.items()
        if role in (None, "parasite", "method", "treatment", "indicator") and len(set(table.columns[x])) > 1
    }

    def cells(index: int, among: Sequence[int] = places) -> list[str]:
        return [table.columns[index][place] for place in among]

    found, passed = [], list[int]()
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
        keys: Sequence[Hashable] = groups_of(rows) if merged is None else merged
        if of_individuals:
            keys = list(zip(keys, cells(own_ids[0]), strict=True))
        counts = Counter(keys)
        alike = [n for n, key in enumerate(keys) if counts[key] > 1]
        groups, among = [keys[n] for n in alike], [places[n] for n in alike]
        ids = [cells(index, among) for index in reading.with_role("id", "row number", "individual", "ignored")]
        is_explained = len(set(zip(groups, *ids, strict=True))) == len(groups)
        for index in varying.keys() - set(found):
            if _differs_within(groups, cells(index, among)):
                (passed if is_explained and _is_measurement(reading, index) else found).append(index)
    _note_fitted_together(reading, [] if of_individuals else sorted(passed))
    unsure = dict(_of_design(reading, [row.site for row in rows], places))
    splitting = {index: _fault(reading, index) for index in sorted(found)}
    return [*{x[:3]: x for x in (splitting | unsure).values()}.values(), *_of_counts(reading, rows)]


def note_merged(reading: Reading, groups: Sequence[Hashable], places: Sequence[int]) -> None:
    """Rows of one of the `groups` are added up or fitted as one, whatever else differs between them."""
    table, found = reading.table, []
    for index, role in reading.roles.items():
        if role in ("ignored", "individual", "row number", "form", "empty", "clock"):
            continue
        cells = [table.columns[index][place] for place in places]
        is_id = role == "id" and len(set(cells)) == len(cells)
        if not is_id and len(set(cells)) > 1 and _differs_within(groups, cells):
            found.append(index)
    _note_fitted_together(reading, found)


def _note_fitted_together(reading: Reading, found: list[int]) -> None:
    if not found:
        return
    table = reading.table
    names = [table.headings[index] for index in found]
    levels = (index for index in found if not _is_measurement(reading, index))
    keeping = next((flag("where", table.headings[index], sample(table, index)[0]) for index in levels), "")
    reading.notes.append(
        f"{table.name}: rows that differ in {listed(map(quote, names))} are fitted together, as that is not read. If "
        "it matters, name it with --column"
        + (f", or keep one value, as in {keeping}" if keeping else "")
        + f". If not, give {as_flags({'ignore': names})}"
    )


def note_parameters(reading: Reading) -> None:
    parameters = {name.casefold(): name for name in reading.model.parameters} if reading.model else {}
    for index, role in reading.roles.items():
        name = parameters.get((heading := reading.table.headings[index]).casefold())
        if name and role != "ignored" and (values := reading.table.values(index)):
            reading.notes.append(
                f"{reading.table.name}: {quote(heading)} names the parameter {name}, and is not read, so the model's "
                f"own value or prior is used. Give it with {flag('set', name, values[0])}"
                + (", in a fit of the rows that have that value" if len(values) > 1 else "")
                + f"; or give {flag('ignore', heading)}"
            )


def _of_design(reading: Reading, sites: Sequence[str], places: Sequence[int]) -> Iterator[tuple[int, Fault]]:
    """Columns that seem to say how old the hosts were, how they were tested, or when a site was seen again."""
    table = reading.table
    is_read = {
        "sensitivity": reading.has("sensitivity"),
        "specificity": reading.has("specificity"),
        "pool_size": reading.has("pool_size") or not reading.has("positive"),
        "age": any(map(reading.has, ("age", "age_min", "age_max")))
        or (reading.has("burden") and not reading.model_has_ages),
        **dict.fromkeys(("date", "year"), any(map(reading.has, (*headings.DATES, "year", "time")))),
    }
    needs_time = any(kind.needs_time and reading.has(kind.name) for kind in observations.KINDS)
    for index in reading.with_role(None, "method"):
        heading, values = table.headings[index], sample(table, index)
        named = {"pool_size"} if headings.has_word(heading, "pool") else headings.mentioned(heading)
        column = next((name for name in is_read if name in named), None)
        if needs_time and values and all(dates.is_date(cell) and not cell.isdecimal() for cell in values):
            column = "date"
        if column == "age" and (fault := _of_two_ages(reading, index)):
            yield index, fault
            continue
        if column is None or is_read[column] or (column == "age" and headings.has_word(heading, "average")):
            continue
        if not mostly(has_digit, values):
            continue
        cells = [table.columns[index][place] for place in places]
        if column in ("date", "year") and not (needs_time or _differs_within(sites, cells)):
            continue
        offers = offer("it is that", columns={column: heading}), offer("it does not matter", ignore=[heading])
        problem = f"{quote(heading)} may be the column `{column}`, and is not read."
        yield index, Fault(table.place, problem, "Say what it is.", offers)


def _of_two_ages(reading: Reading, index: int) -> Fault | None:
    """If it and another column, such as Age1 and Age2, look like the ends of bands."""
    table = reading.table
    named = [reading.positions["age"]] if "age" in reading.options.columns and reading.has("age") else []
    if not named and any(map(reading.has, ("age", "age_min", "age_max"))):
        return None
    among = [*reading.with_role(None), *named]
    ends = sorted(x for x in among if "age" in headings.mentioned(table.headings[x]) and are_numbers(sample(table, x)))
    if len(ends) != 2 or index not in ends or any(headings.has_word(table.headings[x], "average") for x in ends):
        return None
    pairs = {x for x in zip(*(table.columns[end] for end in ends), strict=True) if are_whole(x)}
    if not pairs or any(reading.numbers.real(low) > reading.numbers.real(high) for low, high in pairs):
        return None
    first, last = (table.headings[end] for end in ends)
    problem = f"{quote(first)} and {quote(last)} look like the ends of bands of ages, and are not read as those."
    both = offer("they are", columns={"age_min": first, "age_max": last})
    return Fault(table.place, problem, "Head them `age_min` and `age_max`.", () if reading.has("age") else (both,))


def _is_measurement(reading: Reading, index: int) -> bool:
    values = sample(reading.table, index)
    is_code = len(values) <= _LEVELS and 2 * len(values) <= len(reading) and all(map(str.isdecimal, values))
    return all(cell.lstrip("-<>")[:1].isdecimal() for cell in values) and not is_code


def _fault(reading: Reading, index: int) -> Fault:
    table = reading.table
    heading, values = table.headings[index], table.values(index)
    commonest = Counter(cell for cell in table.columns[index] if not is_missing(cell)).most_common(1)[0][0]
    own, role = headings.meaning(heading), reading.roles[index]
    remedy, offers = "Say what it is. To estimate its effect, name it in a formula, with --effect.", []
    if own and own.column in headings.DATE_PARTS:
        remedy, offers = "Add the year.", [offer("it is model time", columns={"time": heading})]
    elif not _is_measurement(reading, index):
        offers = [offer("only one is wanted", where={heading: commonest})]
        if role == "method":
            remedy = "Give each row its `sensitivity` and `specificity`, or its `measure`."
        elif role is None and not reading.has("site") and not headings.has_word(heading, "no_site"):
            offers.append(offer("they are places", columns={"site": heading}))
        elif headings.has_word(heading, "taxon") and not reading.has("population"):
            offers.append(offer("they are the hosts or vectors examined", columns={"population": heading}))
    if role != "parasite" or len(offers) < 2:
        offers.append(offer("it does not matter", ignore=[heading]))
    problem = f"{quote(heading)} sets rows apart ({listed(map(quote, values), 4)}), and they would be fitted as one."
    return Fault(table.place, problem, remedy, tuple(offers))


def _of_counts(reading: Reading, rows: Sequence[Row]) -> Iterator[Fault]:
    """Columns that are read, and may not be what their headings say."""
    table, options = reading.table, reading.options
    ids = [table.headings[index] for index in reading.with_role("individual")]
    is_counted = reading.has("count") and "count" not in options.columns
    if is_counted and ids and (ids[0].casefold() != "id" or len(set(groups_of(rows))) < len(rows)):
        problem = f"{quote(ids[0])} makes each row one individual, and `count` is of a whole population."
        burdens = offer("they are each host's worms or eggs", columns={"burden": reading.heading("count")})
        whole = offer("each row does count the whole population", ignore=[ids[0]])
        yield Fault(table.place, problem, "Say which it is.", (burdens, whole))
    if reading.has("cases") and "cases" not in options.columns:
        heading, counted = reading.heading("cases"), [row for row in rows if row.cases is not None and row.is_dated]
        series = [[x.cases for x in sorted((counted[n] for n in own), key=_moment)] for own in rules.series(counted)]
        rises = any(own[0] < own[-1] for own in series) and all(a <= b for own in series for a, b in pairwise(own))
        totals = offer("it is", columns={"cumulative": reading.theirs("cases")})
        new = offer("they are new cases", columns={"cases": reading.theirs("cases")})
        seldom_falls = 10 * sum(a > b for own in series for a, b in pairwise(own)) <= len(counted) and any(
            own[0] < own[-1] for own in series
        )
        if headings.has_word(heading, "total") and seldom_falls:
            yield Fault(
                table.place,
                f"{quote(heading)} keeps rising, so it may be a running total.",
                "Say which.",
                (totals, new),
            )
        elif rises and max(map(len, series)) >= _LONG_RISE:
            reading.notes.append(
                f"{table.name}: {quote(heading)} never falls, so it may be a running total. If so, give "
                f"{as_flags(totals.options)}; if they are new cases, {as_flags(new.options)}"
            )


def _moment(row: Row) -> float:
    return row.time if row.time is not None else row.start.toordinal() if row.start else 0.0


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
