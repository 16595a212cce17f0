"""Stack a history that has a column for each year, as the NTD Modelling Consortium writes it, into a row for each."""

import re
from dataclasses import replace
from typing import TypeAlias

from wormfit.errors import bad, offer, quote
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words

YEARLY_VALUES = "the yearly columns"  # the heading of values that stood under bare years
# The groups are the words before, the year, a month or second year, a decimal part, and the words after.
_DATED = re.compile(r"(?:X|(\D*?))[ _.]*((?:19|20)\d\d)(?:(-\d\d(?:-\d\d)?|/\d\d(?:\d\d)?)|[.,](\d+))?[ _]*(\D*)")
_ROUND = re.compile(r"(?i)(?<![a-z])(?:r|rd|round|mda)[ _]?(\d)(?!\d)")  # as in "2014 R1"

_Occasion: TypeAlias = tuple[str, str]  # a date, and the number of the round within it or ""


def _month_and_name(text: str) -> tuple[int | None, str]:
    """Return the month that a heading's words name, if any, and the rest of them."""
    for word in re.findall(r"[^\W\d_]{3,}", text):
        months = words.months_starting_with(words.key(word))
        if len(months) == 1:
            return months[0], text.replace(word, "").strip(" _-.")
    return None, text


def stack_years(table: Table, ignored: set[int]) -> Table:
    """Return the table with a row for each dated column of each line, where a blank cell means no round.

    A table that has no dated headings, or that has a column of dates, is returned as it is.
    """
    unnumbered = [_ROUND.sub("", heading).strip() for heading in table.headings]
    dated = {at: match for at, x in enumerate(unnumbered) if at not in ignored and (match := _DATED.fullmatch(x))}
    others = [at for at in range(len(table.headings)) if at not in dated]
    if not dated or any(headings.column_of(table.headings[at]) in headings.WHEN for at in others if at not in ignored):
        return table
    columns = _columns_by_quantity(table, dated)
    occasions = list(dict.fromkeys(occasion for by_occasion in columns.values() for occasion in by_occasion))
    for by_occasion in columns.values():
        _require_like_dates(table, by_occasion, occasions)
    pairs = [(row, occasion) for row in range(len(table)) for occasion in occasions]
    timing = {"date": [date for _, (date, _) in pairs]}
    if any(number for _, number in occasions):
        timing["round"] = [number for _, (_, number) in pairs]
    shared = [[table.columns[at][row] for row, _ in pairs] for at in others]
    values = [
        [table.columns[by_occasion[occasion]][row] if occasion in by_occasion else "" for row, occasion in pairs]
        for by_occasion in columns.values()
    ]
    for index in range(len(pairs)):
        if not any(column[index] for column in values):
            values[-1][index] = "none"
    return replace(
        table,
        headings=[*(table.headings[at] for at in others), *timing, *columns],
        columns=[*shared, *timing.values(), *values],
        row_numbers=[table.row_numbers[row] for row, _ in pairs],
    )


def _columns_by_quantity(table: Table, dated: dict[int, re.Match[str]]) -> dict[str, dict[_Occasion, int]]:
    """Return the dated columns by the other words of their headings, such as "coverage", and then by occasion."""
    has_fractions = any(int(match[4] or 0) for match in dated.values())
    columns: dict[str, dict[_Occasion, int]] = {}
    for at, match in dated.items():
        months = 12 * float(f"0.{match[4] or 0}")
        month, name = _month_and_name(f"{match[1] or ''} {match[5]}".strip())
        if month is None and has_fractions:
            month = round(months) + 1
        date = match[2] + (match[3] or (f"-{month:02}" if month else ""))
        by_occasion = columns.setdefault(name if any(map(str.isalpha, name)) else YEARLY_VALUES, {})
        number = "".join(_ROUND.findall(table.headings[at]))
        if abs(months - round(months)) > 0.05 or by_occasion.setdefault((date, number), at) != at:
            problem = f"{quote(table.headings[at])} is not a year or a month of its own."
            raise bad(table.place, problem, "Head each round's column with its year or month, as in 2014 or 2014-07.")
    return columns


def _require_like_dates(table: Table, by_occasion: dict[_Occasion, int], occasions: list[_Occasion]) -> None:
    """Raise if one quantity is given for a whole year, and another for the rounds within that year."""
    divided = {date[:4] for date, number in occasions if (date, number) not in by_occasion and (number or date[4:])}
    if yearly := [table.headings[at] for (date, number), at in by_occasion.items() if date in divided and not number]:
        problem = f"{quote(yearly[0])} is for a whole year, but other columns are for single rounds in that year."
        raise bad(table.place, problem, "Date them alike.", offer("they do not matter", ignore=yearly))
