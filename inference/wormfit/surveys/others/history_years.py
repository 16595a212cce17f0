"""A history with a column for each year, as the NTD Modelling Consortium writes it."""

import re
from dataclasses import replace

from wormfit.errors import bad, offer, quote
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words

VALUES = "the yearly columns"  # the heading of values that stood under bare years
_DATED = re.compile(r"(?:X|(\D*?))[ _.]*((?:19|20)\d\d)(?:(-\d\d(?:-\d\d)?|/\d\d(?:\d\d)?)|[.,](\d+))?[ _]*(\D*)")
_ROUND = re.compile(r"(?i)(?<![a-z])(?:r|rd|round|mda)[ _]?(\d)(?!\d)")  # as in "2014 R1"


def _month_and_name(text: str) -> tuple[int | None, str]:
    """Return the month that a heading's words name, if any, and the rest of them."""
    for word in re.findall(r"[^\W\d_]{3,}", text):
        key = words.key(word)
        months = [n for n, names in enumerate(words.months(), 1) if any(name.startswith(key) for name in names)]
        if len(months) == 1:
            return months[0], text.replace(word, "").strip(" _-.")
    return None, text


def stacked(table: Table, ignored: set[int]) -> Table:
    """Return the table with a row for each dated column of each line. A blank cell there is no round."""
    unnumbered = [_ROUND.sub("", heading).strip() for heading in table.headings]
    dated = {at: match for at, x in enumerate(unnumbered) if at not in ignored and (match := _DATED.fullmatch(x))}
    others = [at for at in range(len(table.headings)) if at not in dated]
    if not dated or any(headings.column_of(table.headings[at]) in headings.WHEN for at in others if at not in ignored):
        return table
    has_fractions = any(int(match[4] or 0) for match in dated.values())
    columns: dict[str, dict[tuple[str, str], int]] = {}  # by the heading's other words, then by its date and round
    for at, match in dated.items():
        months = 12 * float(f"0.{match[4] or 0}")
        month, name = _month_and_name(f"{match[1] or ''} {match[5]}".strip())
        month = month or (round(months) + 1 if has_fractions else None)
        date = match[2] + (match[3] or (f"-{month:02}" if month else ""))
        by_date = columns.setdefault(name if any(map(str.isalpha, name)) else VALUES, {})
        number = "".join(_ROUND.findall(table.headings[at]))
        if abs(months - round(months)) > 0.05 or by_date.setdefault((date, number), at) != at:
            problem = f"{quote(table.headings[at])} is not a year or a month of its own."
            raise bad(table.place, problem, "Head each round's column with its year or month, as in 2014 or 2014-07.")
    dates = list(dict.fromkeys(date for by_date in columns.values() for date in by_date))
    for by_date in columns.values():
        divided = {date[:4] for date, number in dates if (date, number) not in by_date and (number or date[4:])}
        if yearly := [table.headings[at] for (date, number), at in by_date.items() if date in divided and not number]:
            problem = f"{quote(yearly[0])} is of a whole year, and other columns are of its rounds."
            raise bad(table.place, problem, "Date them alike.", offer("they do not matter", ignore=yearly))
    pairs = [(row, date) for row in range(len(table)) for date in dates]
    made = {"date": [date for _, (date, _) in pairs]}
    if any(number for _, number in dates):
        made["round"] = [number for _, (_, number) in pairs]
    cells = [[table.columns[at][row] for row, _ in pairs] for at in others] + list(made.values())
    for by_date in columns.values():
        cells.append([table.columns[by_date[date]][row] if date in by_date else "" for row, date in pairs])
    for index in range(len(pairs)):
        if not any(column[index] for column in cells[-len(columns) :]):
            cells[-1][index] = "none"
    names = [*(table.headings[at] for at in others), *made, *columns]
    return replace(table, headings=names, columns=list(cells), numbers=[table.numbers[row] for row, _ in pairs])
