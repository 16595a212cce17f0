"""A history with a column for each year, as the NTD Modelling Consortium writes it."""

import re
from dataclasses import replace

from wormfit.errors import bad, quote
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings

VALUES = "the yearly columns"  # the heading of values that stood under bare years
_DATED = re.compile(r"(?:X|(\D*?))[ _.]*((?:19|20)\d\d)(?:(-\d\d(?:-\d\d)?)|[.,](\d+))?[ _]*(\D*)")


def stacked(table: Table, ignored: set[int]) -> Table:
    """Return the table with a row for each dated column of each line. A blank cell there is no round."""
    dated = {at: match for at, x in enumerate(table.headings) if at not in ignored and (match := _DATED.fullmatch(x))}
    others = [at for at in range(len(table.headings)) if at not in dated]
    if not dated or any(headings.column_of(table.headings[at]) in headings.WHEN for at in others if at not in ignored):
        return table
    has_fractions = any(int(match[4] or 0) for match in dated.values())
    columns: dict[str, dict[str, int]] = {}  # by what the heading says beside its date, and by that date
    for at, match in dated.items():
        months = 12 * float(f"0.{match[4] or 0}")
        date = f"{match[2]}-{round(months) + 1:02}" if has_fractions and not match[3] else match[2] + (match[3] or "")
        name = f"{match[1] or ''} {match[5]}".strip()
        by_date = columns.setdefault(name if any(map(str.isalpha, name)) else VALUES, {})
        if abs(months - round(months)) > 0.05 or by_date.setdefault(date, at) != at:
            problem = f"{quote(match[0])} is not a year or a month of its own."
            raise bad(table.place, problem, "Head each round's column with its year or month, as in 2014 or 2014-07.")
    dates = list(dict.fromkeys(date for by_date in columns.values() for date in by_date))
    pairs = [(row, date) for row in range(len(table)) for date in dates]
    cells = [[table.columns[at][row] for row, _ in pairs] for at in others] + [[date for _, date in pairs]]
    for by_date in columns.values():
        cells.append([table.columns[by_date[date]][row] if date in by_date else "" for row, date in pairs])
    for index in range(len(pairs)):
        if not any(column[index] for column in cells[-len(columns) :]):
            cells[-1][index] = "none"
    names = [*(table.headings[at] for at in others), "date", *columns]
    return replace(table, headings=names, columns=list(cells), numbers=[table.numbers[row] for row, _ in pairs])
