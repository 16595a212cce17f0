"""Reshape a table so that it has one observation in each row.

A wide table, with columns for each year or group, is stacked into a row for each. A long table, with a row for each
indicator, is pivoted into a column for each. Any other table is left as it is.
"""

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


def reshape_table(table: Table, options: Options, measures: Collection[str] = ()) -> tuple[Table, Options]:
    """Return the table with one observation in each row, and the options with which to read it.

    Where the option `columns` names several columns, it is pointed at the one column that is made from them.
    """
    if table.headings[-1:] == [TITLE]:
        table = replace(table, headings=[*table.headings[:-1], _heading_for(table, table.distinct(-1), TITLE)])
    table = _pivot_indicators(table, options)
    observed = headings.observed_columns()
    ignored = {index for heading in options.ignored for index in table.find(heading)}
    in_use = [index for index in range(len(table.headings)) if index not in ignored]
    chosen = {index: name for name, heading in options.columns.items() for index in table.find(heading)}
    known = {index: meant for index in in_use if (meant := meaning(table.headings[index]))}
    totals = {index for index in in_use if words.is_listed(table.headings[index], "cells", "total")}
    if named := _named_sets(table, options, ignored):
        return _stack_named(table, options, named, known, totals - chosen.keys(), measures)
    dated = [at for at in in_use if at not in known and dates.is_date(table.headings[at].removeprefix("X"))]
    undated = [name for index, name in chosen.items() if index not in dated] + [x.column for x in known.values()]
    if len(dated) > 1 and not headings.is_complete(undated):
        return _stack_dated(table, options, dated, totals - chosen.keys())
    if set(chosen.values()) & observed:
        return table, options
    if observed.isdisjoint([*options.columns, *(known[index].column for index in known.keys() - totals)]):
        return _stack_family(table, [index for index in in_use if index not in chosen], options, measures), options
    cases = [index for index, meant in known.items() if meant.column == "cases"]
    if all(known[index].rest for index in cases):
        table = _settle_blank_cases(table, cases, options)
    return _stack_groups(table, _group_columns(table, known, {}), measures), options


def _named_sets(table: Table, options: Options, ignored: set[int]) -> dict[str, list[int]]:
    """Return the columns of each observation for which the option `columns` names more than one."""
    named = {}
    for name, pattern in options.columns.items():
        if name in headings.observed_columns() and not table.find(pattern):
            indices = [index for index in table.find_several(pattern) if index not in ignored]
            if len(indices) > 1:
                named[name] = indices
    return named


def _stack_named(
    table: Table,
    options: Options,
    named: dict[str, list[int]],
    meanings: dict[int, headings.Meaning],
    totals: set[int],
    measures: Collection[str],
) -> tuple[Table, Options]:
    """Stack the sets of columns that the user named. Any of the `totals` that is the sum of their cases is dropped."""
    table = _settle_blank_cases(table, named.get("cases", ()), options)
    all_cases = sum(_column_sum(table, index) for index in named.get("cases", ()))
    spare = {index for index in totals if "cases" in named and _column_sum(table, index) == all_cases}
    stacked = _stack(table, _group_columns(table, meanings, named), spare, measures)
    return stacked, replace(
        options, columns={**options.columns, **{name: _stacked_heading(stacked, name) for name in named}}
    )


def _stack_dated(table: Table, options: Options, dated: list[int], totals: set[int]) -> tuple[Table, Options]:
    """Stack the columns that are headed by bare dates into one column, which is called `NUMBERS`."""
    columns = {
        name: NUMBERS if set(table.find(heading)) & set(dated) else heading for name, heading in options.columns.items()
    }
    if options.multiplier:
        columns["burden"] = NUMBERS
    if columns.get("cases") == NUMBERS:
        table = _settle_blank_cases(table, dated, options)
    groups = {table.headings[index].removeprefix("X"): {NUMBERS: index} for index in dated}
    return _stack(table, groups, totals, ()), replace(options, columns=columns)


def _settle_blank_cases(table: Table, indices: Collection[int], options: Options) -> Table:
    """Ask what blanks mean in several columns of cases, and fill them with 0 if that is the answer.

    In such a table a blank or a dash is written both for no cases and for no report.
    """
    if len(indices) < 2:
        return table
    blank = [index for index in indices if not _BLANKS.isdisjoint(table.columns[index])]
    if not blank:
        return table
    problem = f"{listed((quote(table.headings[x]) for x in blank), 4)} leave some cases blank."
    if options.answer("blank-cases", table.place, problem, "Write 0 for none, and NA for not known.") == "unknown":
        return table
    filled = {index: ["0" if cell in _BLANKS else cell for cell in table.columns[index]] for index in blank}
    return replace(table, columns=[filled.get(index, column) for index, column in enumerate(table.columns)])


def _stacked_heading(table: Table, name: str) -> str:
    """Return the heading that stacking gave to a standard column."""
    return f"{name} (%)" if f"{name} (%)" in table.source_headings else name


def _stack_family(table: Table, free: list[int], options: Options, measures: Collection[str]) -> Table:
    """Stack the one family of hosts' counts, if there is one, in a table where no heading names an observation."""
    sets = families.host_count_sets(table, families.unknown_counts(table, free))
    if len(sets) == 1 and (
        options.multiplier or all(headings.has_word(table.headings[index], "slide") for index in sets[0])
    ):
        return _stack(table, _group_columns(table, {}, {"burden": sets[0]}), set(), measures)
    return table


def _heading_for(table: Table, texts: Iterable[str], otherwise: str) -> str:
    """Return the heading for a column of titles or labels: as dates or populations if they all are, or `otherwise`."""
    non_totals = [label for label in texts if not words.is_listed(label, "cells", "total")]
    taken = set(map(headings.column_of, table.headings))
    if all(map(dates.is_date, non_totals)) and taken.isdisjoint(("start", "end", "date", "year")):
        return "year" if all(label.isdecimal() for label in non_totals) else "date"
    if all(map(words.animal, non_totals)) and "population" not in taken:
        return "population"
    return otherwise


def _group_columns(table: Table, meanings: dict[int, headings.Meaning], named: dict[str, list[int]]) -> Groups:
    """Group the columns of observations by their labels. With some `named`, return only the groups that hold those."""
    observed = headings.observed_columns()
    if any(meant.column in observed - {"burden"} for meant in meanings.values()):
        observed -= {"burden"}  # beside those, a column of worms is no survey of its own
    labelled = {
        index: (meant.column, _group_label(table.headings[index], meant))
        for index, meant in meanings.items()
        if meant.column in observed
    }
    burdens = [index for index, (column, _) in labelled.items() if column == "burden"]
    are_numbered = len(burdens) > 1 and (
        all(labelled[index][1].isdecimal() for index in burdens)
        or labels.are_slides(labels.without_stem([table.headings[index] for index in burdens]))
    )
    labelled = {index: pair for index, pair in labelled.items() if pair[0] not in named}
    sets = {"burden": burdens} if are_numbered and not named else named
    for column, indices in sets.items():
        full_headings = [table.headings[index] for index in indices]
        stemless = labels.without_stem(full_headings)
        for index, label in zip(indices, stemless if all(stemless) else full_headings, strict=True):
            labelled[index] = column, label
    groups: Groups = {}
    spellings: dict[tuple[str, ...], str] = {}
    for index, (column, label) in sorted(labelled.items()):
        first_spelling = spellings.setdefault(words.tokens(label), label)
        groups.setdefault(first_spelling, {}).setdefault(column, index)
    return {label: group for label, group in groups.items() if not named or group.keys() & named.keys()}


def _stack_groups(table: Table, groups: Groups, measures: Collection[str]) -> Table:
    """Stack the groups that each hold a whole observation.

    If the unlabelled columns hold one, the table stays as it is, and labelled prevalences must add up to it.
    """
    complete = {label: group for label, group in groups.items() if headings.is_complete(group)}
    labelled = {label: group for label, group in complete.items() if label}
    if "" in complete:
        prevalences = {label: group for label, group in labelled.items() if group.keys() >= {"examined", "positive"}}
        if prevalences and not _parts_add_up(table, list(prevalences.values()), complete[""]):
            repeated = [table.headings[index] for group in prevalences.values() for index in group.values()]
            problem = f"{listed(map(quote, repeated))} repeat other headings, so a second survey would be dropped."
            ignoring = offer("they do not matter", ignore=repeated)
            raise bad(table.place, problem, "Put each survey's year or name in its headings.", ignoring)
        return table
    if len(labelled) > 1 or (labelled and _heading_for(table, labelled, GROUP) in ("year", "date")):
        repeated_names = {name for group in labelled.values() for name in group}
        spare = {index for name, index in groups.get("", {}).items() if name in repeated_names}
        return _stack(table, labelled, spare, measures)
    return table


def _group_label(heading: str, meant: headings.Meaning) -> str:
    """Return the words of a heading that set its group apart, as the file spells them."""
    if not meant.rest:
        return ""
    as_written = " ".join(
        part
        for part in heading.replace("_", " ").split()
        if set(words.tokens(part)) <= set(meant.rest.split()) and words.key(part)
    )
    return as_written.strip("()[],:") if words.tokens(as_written) == tuple(meant.rest.split()) else meant.rest


def _column_sum(table: Table, index: int) -> float:
    """Return the sum of a column's plain numbers."""
    return sum(float(cell) for cell in table.columns[index] if cell.replace(".", "", 1).isdecimal())


def _parts_add_up(table: Table, parts: list[dict[str, int]], whole: dict[str, int]) -> bool:
    """Return whether the groups' numbers examined and positive add up to those of the whole."""
    names = whole.keys() & {"examined", "positive"}
    return all(
        sum(_column_sum(table, part[name]) for part in parts) == _column_sum(table, whole[name]) for name in names
    )


def _stack(table: Table, groups: Groups, spare: set[int], measures: Collection[str]) -> Table:
    """Return the table with a row for each line and group of columns.

    The `spare` columns are totals, and are dropped.
    """
    moved = {index for group in groups.values() for index in group.values()}
    shared = [index for index in range(len(table.headings)) if index not in moved | spare]
    pairs = _filled_pairs(table, groups)
    stacked = replace(
        table,
        headings=[table.headings[index] for index in shared],
        columns=[[table.columns[index][row] for row, _ in pairs] for index in shared],
        row_numbers=[table.row_numbers[row] for row, _ in pairs],
    )
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    parts = labels.parse_labels(list(groups), names == ["burden"], measures)
    name_heading = "measure" if names == ["burden"] and not stacked.find("measure") else GROUP  # as in `epg before`
    for part_labels, heading in ((parts.dates, GROUP), (parts.slides, "slide"), (parts.names, name_heading)):
        if part_labels:
            stacked = stacked.with_column(
                _heading_for(stacked, part_labels, heading), [part_labels[group_index] for _, group_index in pairs]
            )
    remark = f"a row for each of {listed(groups, 4)}, under {listed(map(quote, stacked.headings[len(shared) :]))}"
    for name in names:
        indices = [group.get(name) for group in groups.values()]
        source_headings = [table.headings[index] for index in indices if index is not None]
        heading = f"{name} (%)" if headings.says_percent(source_headings[0]) else name
        columns = [[""] * len(table) if index is None else table.columns[index] for index in indices]
        cells = [columns[group_index][row] for row, group_index in pairs]
        stacked = replace(
            stacked.with_column(heading, cells),
            source_headings={**stacked.source_headings, heading: ",".join(source_headings)},
        )
    if blank := len(table) * len(groups) - len(pairs):
        remark += f", less {blank:,} with nothing in them"
    if spare:
        remark += f", without the totals in {listed(quote(table.headings[index]) for index in sorted(spare))}"
    return replace(stacked, is_paired=parts.follow_a_host).with_remark(remark)


def _filled_pairs(table: Table, groups: Groups) -> list[tuple[int, int]]:
    """Return the index of each row and group that has any cell filled. Raise if there are too many for a table."""
    pairs = []
    for row in range(len(table)):
        for group_index, group in enumerate(groups.values()):
            if not all(is_missing(table.columns[index][row]) for index in group.values()):
                pairs.append((row, group_index))
        if len(pairs) > limits.ROWS:
            raise grid.too_many_rows(f"{table.name}, with a row for each column of observations")
    return pairs


def _pivot_indicators(table: Table, options: Options) -> Table:
    """Pivot a table in which one column says what each row's value is, as DHIS2 exports it."""
    names = [index for index, heading in enumerate(table.headings) if headings.role(heading) == "indicator"]
    values = [index for index, heading in enumerate(table.headings) if headings.column_of(heading) == "value"]
    if not names or len(values) != 1 or table.headings[values[0]] in options.columns.values():
        return table
    indicators = table.distinct(names[0])
    user_named = {words.key(heading) for heading in options.columns.values()}
    is_known = any(
        words.key(name) in user_named or headings.column_of(name) in headings.observed_columns() for name in indicators
    )
    if not is_known or len(indicators) > limits.COLUMNS:
        return table
    row_specific = ("id", "form", "description")  # roles of columns that may differ between the rows of one survey
    key_columns = [
        index
        for index, heading in enumerate(table.headings)
        if index not in (names[0], values[0]) and (meaning(heading) or headings.role(heading) not in row_specific)
    ]
    surveys = _rows_by_indicator(table, key_columns, names[0])
    grid.require_size(table.name, len(surveys), len(indicators))
    columns: list[Sequence[str]] = [[key[at] for key in surveys] for at in range(len(key_columns))]
    for name in indicators:
        columns.append([table.columns[values[0]][rows[name]] if name in rows else "" for rows in surveys.values()])
    pivoted = replace(
        table,
        headings=[*(table.headings[index] for index in key_columns), *indicators],
        columns=columns,
        row_numbers=[table.row_numbers[min(rows.values())] for rows in surveys.values()],
    )
    return pivoted.with_remark(f"a column for each {quote(table.headings[names[0]])}")


def _rows_by_indicator(table: Table, key_columns: list[int], column: int) -> dict[tuple[str, ...], dict[str, int]]:
    """Return the row of each indicator in `column`, for each distinct key. Raise if one is given twice."""
    surveys: dict[tuple[str, ...], dict[str, int]] = {}
    for row, indicator in enumerate(table.columns[column]):
        rows = surveys.setdefault(tuple(table.columns[index][row] for index in key_columns), {})
        if rows.setdefault(indicator, row) != row:
            problem = f"it gives {quote(indicator)} again, after {table.where(rows[indicator])}."
            raise bad(table.where(row), problem, "Delete one, or add a column that tells them apart.")
    return surveys
