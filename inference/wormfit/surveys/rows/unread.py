"""Columns that are not read, and could change the answer: each stops the fit."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

from wormfit import observations
from wormfit.errors import Fault, offer, quote
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import are_numbers, are_whole, has_digit, mostly, sample
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.notation import dates, headings, results, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import flag
from wormfit.surveys.questions import answers_to
from wormfit.wording import listed

_LEVELS = 6  # a column of numbers with no more than this may be a code for groups
_CATEGORIES = 12  # a column of text with more than this names hosts or places, and not occasions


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


def _differs_within(groups: Sequence[Hashable], cells: Sequence[str]) -> bool:
    first: dict[Hashable, str] = {}
    for group, cell in zip(groups, cells, strict=True):
        if not is_missing(cell) and words.spelling(first.setdefault(group, cell)) != words.spelling(cell):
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

    found = []
    for index, role in varying.items():
        groups: list[Hashable] = [row.measure for row in rows]
        if role in ("method", "treatment"):
            groups = [(row.population, row.measure, row.sensitivity, row.specificity) for row in rows]
        if role and _differs_within(groups, cells(index)):
            found.append(index)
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
            if _differs_within(groups, cells(index, among)) and not (is_explained and _is_measurement(reading, index)):
                found.append(index)
    unsure = dict(_of_design(reading, [row.site for row in rows], places))
    splitting = {index: _fault(reading, index) for index in sorted(found)}
    each = [*{x[:3]: x for x in (splitting | unsure).values()}.values(), *_of_counts(reading, rows)]
    return each or [*_of_merged(reading, merged or [], places), *_of_parameters(reading), *_of_blanks(reading, rows)]


def _of_merged(reading: Reading, groups: Sequence[int], places: Sequence[int]) -> Iterator[Fault]:
    """Individuals of one of the `groups` are fitted together, which is wrong if they were seen on several occasions."""
    table = reading.table
    indices = [
        index
        for index in (reading.with_role(None, "id") if groups else ())
        if _may_be_occasions(reading, index) and _differs_within(groups, [table.columns[index][at] for at in places])
    ]
    if indices:
        first = _fault(reading, max(indices, key=lambda index: headings.has_timing(table.headings[index])))
        names = [table.headings[index] for index in indices]
        problem = first.problem + (f" So do others of {listed(map(quote, names))}." if len(names) > 1 else "")
        offers = *first.offers[:-1], offer("they are all one sample of hosts", ignore=names)
        yield first._replace(problem=problem, offers=offers)


def _may_be_occasions(reading: Reading, index: int) -> bool:
    """Whether a column may tell surveys apart, and is not plainly a host's name, trait, measurement or other result."""
    heading, values = reading.table.headings[index], sample(reading.table, index)
    is_other_count = "burden" in headings.mentioned(heading) and are_numbers(values)
    if len(values) < 2 or is_other_count or headings.column_of(heading) in ("site", *headings.observed_columns()):
        return False
    is_own_id = reading.roles[index] == "id" and len(set(reading.table.columns[index])) == len(reading)
    if (headings.has_timing(heading) and not is_own_id) or all(map(headings.has_timing, values)):
        return True
    is_trait = headings.has_word(heading, "trait") or headings.is_personal(heading) or reading.roles[index] == "id"
    is_yes_or_no = all(map(results.is_result, values)) and not are_numbers(values)
    is_category = len(values) <= _CATEGORIES and len(values) < len(reading) and not _is_measurement(reading, index)
    return is_category and not (is_trait or is_yes_or_no)


def _of_parameters(reading: Reading) -> Iterator[Fault]:
    parameters = {name.casefold(): name for name in reading.model.parameters} if reading.model else {}
    for index, role in reading.roles.items():
        name = parameters.get((heading := reading.table.headings[index]).casefold())
        if name and role != "ignored" and (values := reading.table.values(index)):
            problem = f"{quote(heading)} names the parameter {name}, and a survey does not set parameters."
            remedy = f"Give it with {flag('set', name, values[0])}, or for each site in `site_values`, and ignore this."
            yield Fault(reading.table.place, problem, remedy, (offer("it is not to be read", ignore=[heading]),))


def _of_blanks(reading: Reading, rows: Sequence[Row]) -> Iterator[Fault]:
    """A blank among its population's sensitivities, say, is easily an oversight."""
    for name, column in () if "blank-settings" in reading.options.assume else observations.columns().items():
        if column.holds == "setting" and reading.has(name):
            given = {(row.kind.form, row.population, row.measure) for row in rows if getattr(row, name) is not None}
            blank = (x for x in rows if getattr(x, name) is None and (x.kind.form, x.population, x.measure) in given)
            if row := next(blank, None):
                problem = f"`{name}` is blank, and other rows have one."
                yield Fault(row.where, problem, "Fill it in on every row.", tuple(answers_to("blank-settings")))


def _of_design(reading: Reading, sites: Sequence[str], places: Sequence[int]) -> Iterator[tuple[int, Fault]]:
    """Columns that seem to say how old the hosts were, how they were tested, or when a site was seen again."""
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
    if not named and reading.has(*headings.AGES):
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
    is_few = len(values) <= _LEVELS and 2 * len(values) <= len(reading)
    is_code = (is_few and all(map(str.isdecimal, values))) or headings.has_timing(reading.table.headings[index])
    return all(cell.lstrip("-<>")[:1].isdecimal() for cell in values) and not is_code


def _fault(reading: Reading, index: int) -> Fault:
    table = reading.table
    heading, values = table.headings[index], table.values(index)
    counts = Counter(cell for cell in table.columns[index] if not is_missing(cell))
    role = reading.roles[index]
    remedy, offers = "Say what it is. To estimate its effect, name it in a formula, with --effect.", []
    if headings.column_of(heading) in headings.DATE_PARTS:
        remedy, offers = "Add the year.", [offer("it is model time", columns={"time": heading})]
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
