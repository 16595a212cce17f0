"""Tables with a count for each host, such as its worms or its eggs per gram."""

from collections.abc import Sequence

from wormfit import observations
from wormfit.errors import bad, quote
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.formats.grid import Number
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import flag

_AGES = ("age", "age_min", "age_max")


def settle(reading: Reading) -> bool:
    """Whether every row is such a count. The columns that go with one are read only beside it."""
    kind = next(kind for kind in observations.KINDS if kind.is_of_one_host)
    companions = [column.name for column in kind.columns if column.needs]
    if not reading.has(kind.name):
        if reading.options.multiplier is not None:
            remedy = f"Name that column with {flag('column', kind.name, 'HEADING')}, or drop --multiplier."
            raise bad(reading.table.place, f"--multiplier is for a column of `{kind.name}`, and none is read.", remedy)
        for index in [reading.positions.pop(name) for name in companions if reading.has(name)]:
            reading.roles[index] = role_of(reading.table, index)
        return False
    is_alone = not any(reading.has(other.name) for other in observations.KINDS if other is not kind)
    if not reading.is_tidy:
        if is_alone:
            _refuse_ages(reading)
            _leave_out_others(reading, kind.name)
        _state_multiplier(reading)
        if not reading.has("individual") and (names := _names(reading)) is not None:
            reading.positions["individual"] = names
            del reading.roles[names]
    for name in (name for name in companions if reading.has(name) and not is_alone):
        pairs = zip(reading.cells(name), reading.cells(kind.name), strict=True)
        reading.put(name, ["" if is_missing(count) else cell for cell, count in pairs], reading.heading(name))
    return is_alone


def _refuse_ages(reading: Reading) -> None:
    if given := [reading.heading(name) for name in _AGES if reading.has(name)]:
        problem = f"{quote(given[0])} gives ages, and a mean burden has none."
        remedy = (
            f"To fit all ages together, give {' '.join(flag('ignore', x) for x in given)}; or keep one with --where."
        )
        raise bad(reading.table.place, problem, remedy)


def _leave_out_others(reading: Reading, column: str) -> None:
    """Rows that are no host's count: blanks, and the means and totals that often close a sheet."""
    table, summaries = reading.table, words.keys("cells", "summary") | words.keys("cells", "total")
    rows: set[int] = set()
    for index in {0, *reading.with_role("individual", "id"), reading.positions.get("individual", 0)}:
        if table.headings[index] != reading.heading("site") or len(set(table.columns[index])) > len(table) / 2:
            labels = {
                cell for cell in set(table.columns[index]) if not cell.isdecimal() and words.key(cell) in summaries
            }
            rows |= {row for row, cell in enumerate(table.columns[index]) if cell in labels}
    reading.leave_out(rows, "as a summary of other rows")
    blank = (row for row, cell in enumerate(reading.cells(column)) if is_missing(cell))
    reading.leave_out(
        (row for row in blank if reading.table.numbers[row] not in reading.faults), "as no count is given"
    )
    reading.said.append("each row a count in one host" + (", or in as many as it says" if reading.has("hosts") else ""))


def _state_multiplier(reading: Reading) -> None:
    stated = reading.options.multiplier
    if stated is not None and reading.has("multiplier"):
        problem = f"{quote(reading.heading('multiplier'))} and --multiplier each give the multiplier."
        raise bad(
            reading.table.place, problem, f"Drop the flag, or give {flag('ignore', reading.heading('multiplier'))}"
        )
    if stated is not None:
        reading.put("multiplier", [Number(float(stated))] * len(reading), "--multiplier")
        reading.said.append(f"divided by {stated:g}")
    for name in filter(reading.has, ("multiplier", "hosts")):
        for row, (cell, count) in enumerate(zip(reading.cells(name), reading.cells("burden"), strict=True)):
            if is_missing(cell) and not is_missing(count) and any(reading.cells(name)):
                reading.fault(row, "this is blank, and other rows have one.", "Fill it in on every row.", name)


def _names(reading: Reading) -> int | None:
    """The column that names each host, if some are there more than once."""
    table = reading.table
    of_animals = (index for index in reading.with_role(None) if words.animal(table.headings[index]))
    for index in [*reading.with_role("individual"), *of_animals]:
        if _repeats(table.columns[index]):
            return index
    return None


def _repeats(cells: Sequence[str]) -> bool:
    named = [cell for cell in cells if not is_missing(cell)]
    return len(set(named)) < len(named)
