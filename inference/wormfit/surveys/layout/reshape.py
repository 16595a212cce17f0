"""Tables that do not have one observation in each row: a column for each year or group, or a row for each indicator."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from wormfit.errors import bad, quote
from wormfit.spec import limits
from wormfit.surveys.formats import grid
from wormfit.surveys.layout.header import TITLE
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import dates, headings, words
from wormfit.surveys.notation.headings import meaning
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options, flag
from wormfit.wording import listed

NUMBERS, GROUP = "numbers", "group"  # the headings of columns that are made here


def reshaped(table: Table, options: Options) -> tuple[Table, Options]:
    """A --column that names one of the dated headings is pointed at the one column made from them."""
    if table.headings[-1:] == [TITLE]:
        table = replace(table, headings=[*table.headings[:-1], _heading_for(table, table.values(-1), TITLE)])
    table = _by_indicator(table, options)
    ignored = {index for heading in options.ignored for index in table.find(heading)}
    chosen = {index: ours for ours, theirs in options.columns.items() for index in table.find(theirs)}
    meanings = {index: meaning(heading) for index, heading in enumerate(table.headings) if index not in ignored}
    dated = [
        index
        for index, found in meanings.items()
        if not found and dates.is_date(table.headings[index].removeprefix("X"))
    ]
    given = [ours for index, ours in chosen.items() if index not in dated]
    if len(dated) > 1 and not headings.is_complete([*given, *(x.column for x in meanings.values() if x)]):
        columns = {
            ours: NUMBERS if set(table.find(theirs)) & set(dated) else theirs
            for ours, theirs in options.columns.items()
        }
        totals = {index for index in meanings if words.key(table.headings[index]) in words.keys("cells", "total")}
        groups = {table.headings[index].removeprefix("X"): {NUMBERS: index} for index in dated}
        return _stacked(table, groups, totals - chosen.keys()), replace(options, columns=columns)
    if set(chosen.values()) & headings.observed_columns():
        return table, options
    return _by_group(table, {index: found for index, found in meanings.items() if found}), options


def _heading_for(table: Table, labels: Iterable[str], otherwise: str) -> str:
    """Of a column made from titles or from parts of headings."""
    own = [label for label in labels if words.key(label) not in words.keys("cells", "total")]
    taken = {found.column for heading in table.headings if (found := meaning(heading))}
    if all(map(dates.is_date, own)) and taken.isdisjoint(("start", "end", "date", "year")):
        return "year" if all(label.isdecimal() for label in own) else "date"
    if all(map(words.animal, own)) and "population" not in taken:
        return "population"
    return otherwise


def _by_group(table: Table, meanings: dict[int, headings.Meaning]) -> Table:
    groups: dict[str, dict[str, int]] = {}
    observed = headings.observed_columns()
    if any(found.column in observed - {"burden"} for found in meanings.values()):
        observed -= {"burden"}  # beside those, a column of worms is no survey of its own
    for index, found in meanings.items():
        if found.column in observed:
            groups.setdefault(_label(table.headings[index], found), {}).setdefault(found.column, index)
    whole = {label: group for label, group in groups.items() if headings.is_complete(group)}
    labelled = {label: group for label, group in whole.items() if label}
    if "" in whole:
        like = {label: group for label, group in labelled.items() if group.keys() >= {"examined", "positive"}}
        if like and not _add_up(table, list(like.values()), whole[""]):
            repeated = [table.headings[index] for group in like.values() for index in group.values()]
            problem = f"{listed(map(quote, repeated))} repeat other headings, so a second survey would be dropped."
            ignoring = " ".join(flag("ignore", heading) for heading in repeated)
            raise bad(
                table.place, problem, f"Put each survey's year or name in its headings, or leave them out: {ignoring}"
            )
        return table
    if len(labelled) > 1 or (labelled and _heading_for(table, labelled, GROUP) in ("year", "date")):
        repeated_names = {name for group in labelled.values() for name in group}
        return _stacked(table, labelled, {x for name, x in groups.get("", {}).items() if name in repeated_names})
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


def _add_up(table: Table, parts: list[dict[str, int]], whole: dict[str, int]) -> bool:
    def total(index: int) -> float:
        return sum(float(cell) for cell in table.columns[index] if cell.replace(".", "", 1).isdecimal())

    return all(
        sum(total(part[name]) for part in parts) == total(whole[name])
        for name in ("examined", "positive")
        if name in whole
    )


def _stacked(table: Table, groups: dict[str, dict[str, int]], spare: set[int]) -> Table:
    """A row for each group of columns. The `spare` columns are totals over the groups."""
    moved = {index for group in groups.values() for index in group.values()}
    shared = [index for index in range(len(table.headings)) if index not in moved | spare]
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    pairs, blank = [], 0
    for row in range(len(table)):
        for label, group in groups.items():
            if all(is_missing(table.columns[index][row]) for index in group.values()):
                blank += 1
            else:
                pairs.append((row, label))
        if len(pairs) > limits.ROWS:
            raise grid.too_many_rows(f"{table.name}, with a row for each column of observations")
    columns: list[Sequence[str]] = [[table.columns[index][row] for row, _ in pairs] for index in shared]
    columns.append([label for _, label in pairs])
    for name in names:
        columns.append(
            [table.columns[groups[label][name]][row] if name in groups[label] else "" for row, label in pairs]
        )
    usual = GROUP
    if names == ["burden"] and not any(map(str.isdecimal, groups)) and "measure" not in map(words.key, table.headings):
        usual = "measure"  # as in `epg before` and `epg after`
    heading = _heading_for(replace(table, headings=[table.headings[index] for index in shared]), groups, usual)
    first = {name: next(table.headings[x[name]] for x in groups.values() if name in x) for name in names}
    names = [f"{name} (%)" if headings.says_percent(first[name]) else name for name in names]
    own = [*(table.headings[index] for index in shared), heading, *names]
    made = replace(table, headings=own, columns=columns, numbers=[table.numbers[row] for row, _ in pairs])
    if blank:
        made = made.noting(f"{table.name}: {blank:,} of the observations across the table are blank, and are left out.")
    if spare:
        made = made.noting(
            f"{table.name}: {listed(quote(table.headings[x]) for x in sorted(spare))} was taken as a total of "
            "the other columns, and is left out."
        )
    return made.saying(f"a row for each of {listed(groups, 4)}, under {quote(heading)}")


def _by_indicator(table: Table, options: Options) -> Table:
    """As DHIS2 gives it: one column says what each row's value is."""
    names = [index for index, heading in enumerate(table.headings) if headings.role(heading) == "indicator"]
    values = [index for index, heading in enumerate(table.headings) if (x := meaning(heading)) and x.column == "value"]
    if not names or len(values) != 1 or table.headings[values[0]] in options.columns.values():
        return table
    indicators, theirs = table.values(names[0]), {words.key(heading) for heading in options.columns.values()}
    known = [
        x
        for x in indicators
        if words.key(x) in theirs or ((own := meaning(x)) and own.column in headings.observed_columns())
    ]
    if not known or len(indicators) > limits.COLUMNS:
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
