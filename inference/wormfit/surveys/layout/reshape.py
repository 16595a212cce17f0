"""Tables that do not have one observation in each row: a column for each year or group, or a row for each indicator."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

from wormfit.errors import bad, offer, quote
from wormfit.spec import limits
from wormfit.surveys.formats import grid
from wormfit.surveys.layout import families, labels
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import dates, headings, words
from wormfit.surveys.notation.headings import meaning
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options
from wormfit.wording import listed

NUMBERS, GROUP = "numbers", "group"  # the headings of columns that are made here
_BLANKS = frozenset(("", "-", "–", "—"))
Groups: TypeAlias = dict[str, dict[str, int]]  # by its label, each group's columns under our names


def reshaped(table: Table, options: Options, measures: Collection[str] = ()) -> tuple[Table, Options]:
    """A --column that names several columns is pointed at the one column made from them."""
    if table.headings[-1:] == [TITLE]:
        table = replace(table, headings=[*table.headings[:-1], _heading_for(table, table.values(-1), TITLE)])
    table = _by_indicator(table, options)
    ignored = {index for heading in options.ignored for index in table.find(heading)}
    chosen = {index: ours for ours, theirs in options.columns.items() for index in table.find(theirs)}
    meanings = {index: meaning(heading) for index, heading in enumerate(table.headings) if index not in ignored}
    known = {index: found for index, found in meanings.items() if found}
    named = {
        ours: own
        for ours, theirs in options.columns.items()
        if ours in headings.observed_columns() and not table.find(theirs)
        if len(own := [index for index in table.several(theirs) if index not in ignored]) > 1
    }
    totals = {index for index in meanings if words.is_listed(table.headings[index], "cells", "total")}
    if named:
        table = _with_blank_cases(table, named.get("cases", ()), options)
        summed = sum(_sum(table, index) for index in named.get("cases", ()))
        spare = {index for index in totals - chosen.keys() if "cases" in named and _sum(table, index) == summed}
        made = _stacked(table, _groups(table, known, named), spare, measures)
        return made, replace(options, columns={**options.columns, **{ours: _made(made, ours) for ours in named}})
    dated = [x for x in meanings if x not in known and dates.is_date(table.headings[x].removeprefix("X"))]
    seen = [*(ours for index, ours in chosen.items() if index not in dated), *(x.column for x in known.values())]
    if len(dated) > 1 and not headings.is_complete(seen):
        columns = {
            x: NUMBERS if set(table.find(theirs)) & set(dated) else theirs for x, theirs in options.columns.items()
        }
        columns |= {"burden": NUMBERS} if options.multiplier else {}
        table = _with_blank_cases(table, dated if columns.get("cases") == NUMBERS else (), options)
        groups = {table.headings[index].removeprefix("X"): {NUMBERS: index} for index in dated}
        return _stacked(table, groups, totals - chosen.keys(), ()), replace(options, columns=columns)
    if set(chosen.values()) & headings.observed_columns():
        return table, options
    if headings.observed_columns().isdisjoint([*options.columns, *(known[x].column for x in known.keys() - totals)]):
        return _by_family(table, [x for x in meanings if x not in chosen], options, measures), options
    cases = [index for index, column in known.items() if column.column == "cases"]
    table = _with_blank_cases(table, cases if all(known[index].rest for index in cases) else (), options)
    return _by_group(table, _groups(table, known, {}), measures), options


def _with_blank_cases(table: Table, indices: Collection[int], options: Options) -> Table:
    """Across a table of cases, a blank or a dash is written both for none and for no report."""
    if len(indices) < 2 or not (blank := [x for x in indices if not _BLANKS.isdisjoint(table.columns[x])]):
        return table
    problem = f"{listed((quote(table.headings[x]) for x in blank), 4)} leave some cases blank."
    if options.answer("blank-cases", table.place, problem, "Write 0 for none, and NA for not known.") == "unknown":
        return table
    filled = {index: ["0" if cell in _BLANKS else cell for cell in table.columns[index]] for index in blank}
    return replace(table, columns=[filled.get(index, column) for index, column in enumerate(table.columns)])


def _made(table: Table, ours: str) -> str:
    return f"{ours} (%)" if f"{ours} (%)" in table.made_from else ours


def _by_family(table: Table, free: list[int], options: Options, measures: Collection[str]) -> Table:
    """Of a table in which no heading names an observation."""
    sets = families.of_hosts(table, families.unknown_counts(table, free))
    if len(sets) == 1 and (options.multiplier or all(headings.has_word(table.headings[x], "slide") for x in sets[0])):
        return _stacked(table, _groups(table, {}, {"burden": sets[0]}), set(), measures)
    return table


def _heading_for(table: Table, texts: Iterable[str], otherwise: str) -> str:
    """Of a column made from titles or from parts of headings."""
    own = [label for label in texts if not words.is_listed(label, "cells", "total")]
    taken = set(map(headings.column_of, table.headings))
    if all(map(dates.is_date, own)) and taken.isdisjoint(("start", "end", "date", "year")):
        return "year" if all(label.isdecimal() for label in own) else "date"
    if all(map(words.animal, own)) and "population" not in taken:
        return "population"
    return otherwise


def _groups(table: Table, meanings: dict[int, headings.Meaning], named: dict[str, list[int]]) -> Groups:
    """The columns of observations by their labels. With some `named`, only the groups that hold those."""
    observed = headings.observed_columns()
    if any(found.column in observed - {"burden"} for found in meanings.values()):
        observed -= {"burden"}  # beside those, a column of worms is no survey of its own
    found = {x: (own.column, _label(table.headings[x], own)) for x, own in meanings.items() if own.column in observed}
    burdens = [index for index, (column, _) in found.items() if column == "burden"]
    are_numbered = len(burdens) > 1 and (
        all(found[index][1].isdecimal() for index in burdens)
        or labels.are_slides(labels.without_stem([table.headings[index] for index in burdens]))
    )
    found = {index: pair for index, pair in found.items() if pair[0] not in named}
    for column, indices in ({"burden": burdens} if are_numbered and not named else named).items():
        given = [table.headings[index] for index in indices]
        own = labels.without_stem(given)
        found |= {x: (column, label) for x, label in zip(indices, own if all(own) else given, strict=True)}
    groups: Groups = {}
    spellings: dict[tuple[str, ...], str] = {}
    for index, (column, label) in sorted(found.items()):
        groups.setdefault(spellings.setdefault(words.tokens(label), label), {}).setdefault(column, index)
    return {label: group for label, group in groups.items() if not named or group.keys() & named.keys()}


def _by_group(table: Table, groups: Groups, measures: Collection[str]) -> Table:
    whole = {label: group for label, group in groups.items() if headings.is_complete(group)}
    labelled = {label: group for label, group in whole.items() if label}
    if "" in whole:
        like = {label: group for label, group in labelled.items() if group.keys() >= {"examined", "positive"}}
        if like and not _add_up(table, list(like.values()), whole[""]):
            repeated = [table.headings[index] for group in like.values() for index in group.values()]
            problem = f"{listed(map(quote, repeated))} repeat other headings, so a second survey would be dropped."
            leaving = offer("they do not matter", ignore=repeated)
            raise bad(table.place, problem, "Put each survey's year or name in its headings.", leaving)
        return table
    if len(labelled) > 1 or (labelled and _heading_for(table, labelled, GROUP) in ("year", "date")):
        repeated_names = {name for group in labelled.values() for name in group}
        spare = {index for name, index in groups.get("", {}).items() if name in repeated_names}
        return _stacked(table, labelled, spare, measures)
    return table


def _label(heading: str, found: headings.Meaning) -> str:
    """What sets a group of columns apart, as the file spells it."""
    if not found.rest:
        return ""
    spelt = " ".join(
        part
        for part in heading.replace("_", " ").split()
        if set(words.tokens(part)) <= set(found.rest.split()) and words.key(part)
    )
    return spelt.strip("()[],:") if words.tokens(spelt) == tuple(found.rest.split()) else found.rest


def _sum(table: Table, index: int) -> float:
    return sum(float(cell) for cell in table.columns[index] if cell.replace(".", "", 1).isdecimal())


def _add_up(table: Table, parts: list[dict[str, int]], whole: dict[str, int]) -> bool:
    names = whole.keys() & {"examined", "positive"}
    return all(sum(_sum(table, part[name]) for part in parts) == _sum(table, whole[name]) for name in names)


def _stacked(table: Table, groups: Groups, spare: set[int], measures: Collection[str]) -> Table:
    """A row for each group of columns. The `spare` columns are totals over the groups."""
    moved = {index for group in groups.values() for index in group.values()}
    shared = [index for index in range(len(table.headings)) if index not in moved | spare]
    pairs: list[tuple[int, int]] = []  # of a row and a group
    for row in range(len(table)):
        for at, group in enumerate(groups.values()):
            if not all(is_missing(table.columns[index][row]) for index in group.values()):
                pairs.append((row, at))
        if len(pairs) > limits.ROWS:
            raise grid.too_many_rows(f"{table.name}, with a row for each column of observations")
    made = replace(
        table,
        headings=[table.headings[index] for index in shared],
        columns=[[table.columns[index][row] for row, _ in pairs] for index in shared],
        numbers=[table.numbers[row] for row, _ in pairs],
    )
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    parts = labels.parts(list(groups), names == ["burden"], measures)
    usual = "measure" if names == ["burden"] and not made.find("measure") else GROUP  # as in `epg before`
    for own, heading in ((parts.dates, GROUP), (parts.slides, "slide"), (parts.names, usual)):
        if own:
            made = made.with_column(_heading_for(made, own, heading), [own[at] for _, at in pairs])
    said = f"a row for each of {listed(groups, 4)}, under {listed(map(quote, made.headings[len(shared) :]))}"
    for name in names:
        indices = [group.get(name) for group in groups.values()]
        given = [table.headings[index] for index in indices if index is not None]
        heading = f"{name} (%)" if headings.says_percent(given[0]) else name
        cells = ["" if (index := indices[at]) is None else table.columns[index][row] for row, at in pairs]
        made = replace(made.with_column(heading, cells), made_from={**made.made_from, heading: ",".join(given)})
    if blank := len(table) * len(groups) - len(pairs):
        said += f", less {blank:,} with nothing in them"
    if spare:
        said += f", without the totals in {listed(quote(table.headings[index]) for index in sorted(spare))}"
    return replace(made, is_paired=parts.follow_a_host).saying(said)


def _by_indicator(table: Table, options: Options) -> Table:
    """As DHIS2 gives it: one column says what each row's value is."""
    names = [index for index, heading in enumerate(table.headings) if headings.role(heading) == "indicator"]
    values = [index for index, heading in enumerate(table.headings) if headings.column_of(heading) == "value"]
    if not names or len(values) != 1 or table.headings[values[0]] in options.columns.values():
        return table
    indicators, theirs = table.values(names[0]), {words.key(heading) for heading in options.columns.values()}
    is_known = any(words.key(x) in theirs or headings.column_of(x) in headings.observed_columns() for x in indicators)
    if not is_known or len(indicators) > limits.COLUMNS:
        return table
    unlike = ("id", "form", "description")
    keys = [
        x
        for x, heading in enumerate(table.headings)
        if x not in (names[0], values[0]) and (meaning(heading) or headings.role(heading) not in unlike)
    ]
    rows: dict[tuple[str, ...], dict[str, int]] = {}
    for row, indicator in enumerate(table.columns[names[0]]):
        own_rows = rows.setdefault(tuple(table.columns[index][row] for index in keys), {})
        if own_rows.setdefault(indicator, row) != row:
            problem = f"it gives {quote(indicator)} again, after {table.where(own_rows[indicator])}."
            raise bad(table.where(row), problem, "Delete one, or add a column that tells them apart.")
    grid.require_size(table.name, len(rows), len(indicators))
    columns: list[Sequence[str]] = [[key[at] for key in rows] for at in range(len(keys))]
    columns += [
        [table.columns[values[0]][found[x]] if x in found else "" for found in rows.values()] for x in indicators
    ]
    numbers = [table.numbers[min(found.values())] for found in rows.values()]
    made = replace(
        table, headings=[*(table.headings[index] for index in keys), *indicators], columns=columns, numbers=numbers
    )
    return made.saying(f"a column for each {quote(table.headings[names[0]])}")
