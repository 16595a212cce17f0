"""Refuse a survey if a column that is not read could change the answer.

Such a column may set apart rows that would be fitted as one, by species, method or visit. Or it may hold part of the
survey's design, such as ages, under an unknown heading. Each fault offers ways to say what the column is.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from operator import attrgetter

from wormfit import observations
from wormfit.errors import Fault, offer, quote
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import are_numbers, are_whole, has_digit, mostly, sample_cells
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.notation import dates, headings, results, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.questions import answers_to
from wormfit.surveys.spelling import reader_option
from wormfit.wording import listed

_LEVELS = 6  # a column of numbers with no more than this may be a code for groups
_CATEGORIES = 12  # a column of text with more than this names hosts or places, and not occasions


def group_numbers(rows: Sequence[Row]) -> list[int]:
    """Return a number for each row, which it shares with the rows that differ from it only in what was observed."""
    designs: dict[Hashable, Hashable] = {}
    numbers: dict[Hashable, int] = {}
    groups = []
    for row in rows:
        if (design := designs.get(row.cells)) is None:
            design = row.kind.name, *(cell for cell in row.cells if cell[0] not in row.kind.data_columns)
            designs[row.cells] = design
        key = design, row.quantity_key, row.start, row.end, row.time
        groups.append(numbers.setdefault(key, len(numbers)))
    return groups


def _differs_within(groups: Sequence[Hashable], cells: Sequence[str]) -> bool:
    """Return whether the cells differ within any one group, apart from spelling and missing values."""
    first: dict[Hashable, str] = {}
    for group, cell in zip(groups, cells, strict=True):
        if not is_missing(cell) and words.cell_key(first.setdefault(group, cell)) != words.cell_key(cell):
            return True
    return False


def unread_column_faults(
    reading: TableReading, rows: Sequence[Row], places: Sequence[int], merged: Sequence[int] | None
) -> list[Fault]:
    """Return a fault for each unread column that could change the answer.

    `places` are the rows' indices in the table. Where each row is one individual, `merged` has their group numbers.
    """
    splitting = _splitting_columns(reading, rows, places, merged)
    by_column = {index: _splitting_fault(reading, index) for index in sorted(splitting)}
    by_column.update(_design_faults(reading, [row.site for row in rows], places))
    distinct = {fault[:3]: fault for fault in by_column.values()}
    if first_faults := [*distinct.values(), *_individual_count_faults(reading, rows)]:
        return first_faults
    return [
        *_occasion_faults(reading, merged or [], places),
        *_parameter_faults(reading),
        *_blank_setting_faults(reading, rows),
    ]


def _splitting_columns(
    reading: TableReading, rows: Sequence[Row], places: Sequence[int], merged: Sequence[int] | None
) -> set[int]:
    """Return the unread columns that set apart rows which would otherwise be fitted as the same thing."""
    table = reading.table

    def cells(index: int, among: Sequence[int]) -> list[str]:
        return [table.columns[index][place] for place in among]

    splitting, undecided = set(), []
    for index, role in reading.roles.items():
        if role is None and table.headings[index] == TITLE:
            role = "parasite"
        if role not in (None, "parasite", "method", "treatment", "indicator") or len(set(table.columns[index])) < 2:
            continue
        if role and _differs_within(_what_rows_measure(rows, role), cells(index, places)):
            splitting.add(index)
        else:
            undecided.append(index)
    host_ids = reading.with_role("individual")
    if not undecided or (merged is not None and not host_ids):
        return splitting
    # Any other column matters only where it differs between rows that are alike in all that is read.
    keys: Sequence[Hashable]
    keys = group_numbers(rows) if merged is None else list(zip(merged, cells(host_ids[0], places), strict=True))
    counts = Counter(keys)
    alike = [at for at, key in enumerate(keys) if counts[key] > 1]
    groups = [keys[at] for at in alike]
    among = [places[at] for at in alike]
    ids = [cells(index, among) for index in reading.with_role("id", "row number", "individual", "ignored")]
    is_explained = len(set(zip(groups, *ids, strict=True))) == len(groups)
    for index in undecided:
        if _differs_within(groups, cells(index, among)) and not (is_explained and _is_measurement(reading, index)):
            splitting.add(index)
    return splitting


def _what_rows_measure(rows: Sequence[Row], role: str) -> list[Hashable]:
    """Return a key for each row that a column of this role may vary with, since the fit then allows for it."""
    if role in ("method", "treatment"):
        return [(row.population, row.measure, row.sensitivity, row.specificity) for row in rows]
    return [row.measure for row in rows]


def _occasion_faults(reading: TableReading, groups: Sequence[int], places: Sequence[int]) -> Iterator[Fault]:
    """Yield a fault if individuals of one group, which are fitted together, may have been seen on several occasions."""
    table = reading.table
    indices = [
        index
        for index in (reading.with_role(None, "id") if groups else ())
        if _may_be_occasions(reading, index) and _differs_within(groups, [table.columns[index][at] for at in places])
    ]
    if indices:
        first = _splitting_fault(reading, max(indices, key=lambda index: headings.has_timing(table.headings[index])))
        names = [table.headings[index] for index in indices]
        problem = first.problem + (f" So do others of {listed(map(quote, names))}." if len(names) > 1 else "")
        offers = *first.offers[:-1], offer("they are all one sample of hosts", ignore=names)
        yield first._replace(problem=problem, offers=offers)


def _may_be_occasions(reading: TableReading, index: int) -> bool:
    """Return whether a column may tell surveys apart, and is not plainly a host's name, trait, measurement or other
    result.
    """
    heading = reading.table.headings[index]
    values = sample_cells(reading.table, index)
    is_other_count = "burden" in headings.mentioned_columns(heading) and are_numbers(values)
    if len(values) < 2 or is_other_count or headings.column_of(heading) in ("site", *headings.observed_columns()):
        return False
    is_own_id = reading.roles[index] == "id" and len(set(reading.table.columns[index])) == len(reading)
    if (headings.has_timing(heading) and not is_own_id) or all(map(headings.has_timing, values)):
        return True
    is_trait = headings.has_word(heading, "trait") or headings.is_personal(heading) or reading.roles[index] == "id"
    is_yes_or_no = all(map(results.is_result, values)) and not are_numbers(values)
    is_category = len(values) <= _CATEGORIES and len(values) < len(reading) and not _is_measurement(reading, index)
    return is_category and not (is_trait or is_yes_or_no)


def _parameter_faults(reading: TableReading) -> Iterator[Fault]:
    """Yield a fault for each column that is named after a parameter of the model, which a survey cannot set."""
    parameters = {name.casefold(): name for name in reading.model.parameters} if reading.model else {}
    for index, role in reading.roles.items():
        heading = reading.table.headings[index]
        name = parameters.get(heading.casefold())
        if name and role != "ignored" and (values := reading.table.distinct(index)):
            problem = f"{quote(heading)} names the parameter {name}, and a survey does not set parameters."
            setting = reader_option("set", {name: values[0]})
            remedy = f"Give it with {setting}, or for each site in `site_values`, and ignore this."
            yield Fault(reading.table.place, problem, remedy, (offer("it is not to be read", ignore=[heading]),))


def _blank_setting_faults(reading: TableReading, rows: Sequence[Row]) -> Iterator[Fault]:
    """Yield a fault where a setting such as `sensitivity` is blank in a row, and given in others of its population."""
    if "blank-settings" in reading.options.assume:
        return
    subject = attrgetter("kind.form", "population", "measure")
    for name, column in observations.columns().items():
        if column.holds == "setting" and reading.has(name):
            with_setting = {subject(row) for row in rows if getattr(row, name) is not None}
            blanks = (row for row in rows if getattr(row, name) is None and subject(row) in with_setting)
            if blank := next(blanks, None):
                problem = f"`{name}` is blank, and other rows have one."
                yield Fault(blank.where, problem, "Fill it in on every row.", tuple(answers_to("blank-settings")))


def _design_faults(reading: TableReading, sites: Sequence[str], places: Sequence[int]) -> Iterator[tuple[int, Fault]]:
    """Yield each column, with its fault, that seems to give the hosts' ages, their test or a survey's date."""
    table = reading.table
    is_read = {
        "sensitivity": reading.has("sensitivity"),
        "specificity": reading.has("specificity"),
        "pool_size": reading.has("pool_size") or not reading.has("positive"),
        "age": reading.has(*headings.AGES) or (reading.has("burden") and not reading.model_has_ages),
        **dict.fromkeys(("date", "year"), reading.has(*headings.DATES, "year", "time")),
    }
    needs_time = any(kind.needs_time and reading.has(kind.name) for kind in observations.KINDS)
    for index in reading.with_role(None, "method"):
        heading = table.headings[index]
        values = sample_cells(table, index)
        named = {"pool_size"} if headings.has_word(heading, "pool") else headings.mentioned_columns(heading)
        column = next((name for name in is_read if name in named), None)
        if needs_time and values and all(dates.is_date(cell) and not cell.isdecimal() for cell in values):
            column = "date"
        if column == "age" and (fault := _age_ends_fault(reading, index)):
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
        yield index, Fault(table.place, problem, "Say what this column means.", offers)


def _age_ends_fault(reading: TableReading, index: int) -> Fault | None:
    """Return a fault if this column and another, such as Age1 and Age2, look like the two ends of age bands."""
    table = reading.table
    named = [reading.positions["age"]] if "age" in reading.options.columns and reading.has("age") else []
    if not named and reading.has(*headings.AGES):
        return None
    among = [*reading.with_role(None), *named]
    ends = sorted(
        at
        for at in among
        if "age" in headings.mentioned_columns(table.headings[at]) and are_numbers(sample_cells(table, at))
    )
    if len(ends) != 2 or index not in ends or any(headings.has_word(table.headings[at], "average") for at in ends):
        return None
    pairs = {pair for pair in zip(*(table.columns[end] for end in ends), strict=True) if are_whole(pair)}
    if not pairs or any(reading.numbers.real(low) > reading.numbers.real(high) for low, high in pairs):
        return None
    first, last = (table.headings[end] for end in ends)
    problem = f"{quote(first)} and {quote(last)} look like the ends of bands of ages, and are not read as those."
    both = offer("they are", columns={"age_min": first, "age_max": last})
    return Fault(table.place, problem, "Head them `age_min` and `age_max`.", () if reading.has("age") else (both,))


def _is_measurement(reading: TableReading, index: int) -> bool:
    """Return whether a column holds measured numbers, and not codes for a few groups or visits."""
    values = sample_cells(reading.table, index)
    is_few = len(values) <= _LEVELS and 2 * len(values) <= len(reading)
    is_code = (is_few and all(map(str.isdecimal, values))) or headings.has_timing(reading.table.headings[index])
    return all(cell.lstrip("-<>")[:1].isdecimal() for cell in values) and not is_code


def _splitting_fault(reading: TableReading, index: int) -> Fault:
    """Return the fault for a column that sets rows apart, with the offers that suit its heading and cells."""
    table = reading.table
    heading = table.headings[index]
    values = table.distinct(index)
    counts = Counter(cell for cell in table.columns[index] if not is_missing(cell))
    role = reading.roles[index]
    remedy = (
        f"Say what this column means. To estimate its effect, name it in a formula, with {reader_option('effects')}."
    )
    offers = []
    if headings.column_of(heading) in headings.DATE_PARTS:
        remedy = "Add the year."
        offers = [offer("it is model time", columns={"time": heading})]
    elif not _is_measurement(reading, index):
        shown = 2 if role == "method" or headings.has_timing(heading) else 1
        offers = [offer("only one is wanted", where={heading: cell}) for cell, _ in counts.most_common(shown)]
        are_animals = any(map(words.animal, values))
        if role == "method":
            remedy = "Give each row its `sensitivity` and `specificity`, or its `measure`."
        elif role is None and not reading.has("site") and not (are_animals or headings.has_word(heading, "no_site")):
            offers.append(offer("they are places", columns={"site": heading}))
        elif (are_animals or headings.has_word(heading, "taxon")) and not reading.has("population"):
            offers.append(offer("they are the hosts or vectors examined", columns={"population": heading}))
    if role != "parasite" or len(offers) < 2:
        offers.append(offer("it does not matter", ignore=[heading]))
    problem = (
        f"{quote(heading)} distinguishes rows ({listed(map(quote, values), 4)}) that would otherwise be fitted as "
        "one population."
    )
    return Fault(table.place, problem, remedy, tuple(offers))


def _individual_count_faults(reading: TableReading, rows: Sequence[Row]) -> Iterator[Fault]:
    """Yield a fault if `count`, which is of a whole population, is read in a table whose rows are individuals."""
    table = reading.table
    options = reading.options
    ids = [table.headings[index] for index in reading.with_role("individual")]
    is_counted = reading.has("count") and "count" not in options.columns
    if is_counted and ids and (ids[0].casefold() != "id" or len(set(group_numbers(rows))) < len(rows)):
        problem = f"{quote(ids[0])} makes each row one individual, and `count` is of a whole population."
        burdens = offer("they are each host's worms or eggs", columns={"burden": reading.heading("count")})
        whole = offer("each row does count the whole population", ignore=[ids[0]])
        yield Fault(table.place, problem, "Say which of the two it is.", (burdens, whole))
