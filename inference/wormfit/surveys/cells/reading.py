"""A table while it is being read: its columns under our names, and all that has been found in it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from wormfit import observations
from wormfit.errors import Fault, InputError, Offer, quote
from wormfit.spec.model import Model
from wormfit.surveys.columns.assignment import Columns
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, numbers
from wormfit.surveys.notation.cell import Duration
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.options import Options
from wormfit.wording import listed

T = TypeVar("T")


class Reading:
    """A column is converted one distinct cell at a time, which is what makes a long file quick."""

    def __init__(self, table: Table, columns: Columns, options: Options, model: Model | None = None) -> None:
        self.model, self.is_line_list = model, columns.is_line_list
        self.time_unit = model.time_unit if model else None
        self.model_has_ages = bool(model and any(stratum.is_age for stratum in model.strata.values()))
        self.table, self.options, self.is_tidy = table, options, columns.is_tidy
        self.positions, self.roles = columns.positions, columns.roles
        self.said = list(table.said)
        self.unquoted: dict[str, str] = {}  # each problem that quotes a cell, as it may be stored
        self.faults = {x: [table.faults[x]] for x in table.faults.keys() & set(table.numbers)}  # by the row's number
        quantities = ("time", *observations.columns(), *headings.PARTS)
        numeric = [name for name in self.positions if name in quantities or name.startswith("=")]
        decimal = options.decimal or numbers.decimal_mark(cell for name in numeric for cell in set(self.cells(name)))
        self.numbers = numbers.Numbers(decimal, table.delimiter)

    def __len__(self) -> int:
        return len(self.table)

    def has(self, *columns: str) -> bool:
        """Return whether any of these columns is read."""
        return not self.positions.keys().isdisjoint(columns)

    def heading(self, column: str) -> str:
        return self.table.headings[self.positions[column]] if self.has(column) else ""

    def theirs(self, column: str) -> str:
        """Its heading in the file, or those of the columns that it was made from."""
        return self.table.made_from.get(self.heading(column), self.heading(column))

    def cells(self, column: str) -> Sequence[str]:
        return self.table.columns[self.positions[column]] if self.has(column) else [""] * len(self)

    def rows(self, *columns: str) -> list[tuple[str, ...]]:
        """Return each row's cells in these columns."""
        return list(zip(*map(self.cells, columns), strict=True))

    def has_durations(self, column: str) -> bool:
        return Duration in set(map(type, set(self.cells(column))))

    def is_faulty(self, row: int) -> bool:
        return self.table.numbers[row] in self.faults

    def with_role(self, *roles: str | None) -> list[int]:
        return [index for index, role in self.roles.items() if role in roles]

    def use(self, column: str, index: int) -> None:
        """Read the table's column at `index` as one of ours."""
        self.positions[column] = index
        self.roles.pop(index, None)

    def set_aside(self, column: str, role: str | None) -> None:
        self.roles[self.positions.pop(column)] = role

    def put(self, column: str, cells: Iterable[str | None], heading: str) -> None:
        """Add a column of ours that was made from the one under `heading`. None becomes a blank."""
        self.positions[column] = len(self.table.headings)
        self.table = self.table.with_column(heading, [cell or "" for cell in cells])

    def fault(self, row: int, problem: str, remedy: str, *offers: Offer, column: str = "") -> None:
        place = self.table.where(row) + (f", column {quote(self.heading(column))}" if column else "")
        own = self.faults.setdefault(self.table.numbers[row], [])
        if self.table.numbers[row] not in self.table.faults:  # its cells are out of place, and say nothing
            own.append(Fault(place, problem, remedy, offers))

    def refusal(self, faults: Iterable[Fault]) -> InputError:
        """Each fault once. A kind's offers name our columns, and a user needs the file's own headings."""

        def spelt(given: Offer) -> Offer:
            options = dict(given.options)
            if "columns" in options:
                options["columns"] = {ours: self.theirs(x) or x for ours, x in options["columns"].items()}
            if "ignore" in options:
                options["ignore"] = [self.heading(name) or name for name in options["ignore"]]
            return given._replace(options=options)

        distinct = {fault[:3]: fault for fault in faults}.values()
        return InputError(*(fault._replace(offers=tuple(map(spelt, fault.offers))) for fault in distinct))

    def require_sound(self) -> None:
        if self.faults:
            raise self.refusal(fault for number in sorted(self.faults) for fault in self.faults[number])

    def leave_out(self, rows: Iterable[int], reason: str) -> None:
        table = self.table.without(rows, reason)
        self.said += table.said[len(self.table.said) :]
        self.table = table

    def converted(self, column: str, convert: Callable[[str], T]) -> list[T | None]:
        """None where a cell is missing or at fault."""
        return self._each(self.cells(column), lambda cell: None if is_missing(cell) else convert(cell), column)

    def combined(self, columns: Sequence[str], convert: Callable[..., T], shown: int | None = None) -> list[T | None]:
        """From the cells of several columns, missing ones too. A fault names the first, and quotes `shown`."""
        present = next((column for column in columns if self.has(column)), "")
        return self._each(self.rows(*columns), lambda cells: convert(*cells), present, shown)

    def _each(
        self, cells: Sequence[Any], convert: Callable[[Any], Any], column: str, shown: int | None = None
    ) -> list[Any]:
        known, errors = {}, dict[Any, Any]()
        for cell in set(cells):
            parts = cell if isinstance(cell, tuple) else (cell,)
            try:
                for part in parts:
                    numbers.require_value(part)
                known[cell] = convert(cell)
            except CellError as error:
                given = listed(quote(str(x)) for x in parts[:shown] if x)
                known[cell], errors[cell] = None, (f"got {given}: {error.args[0]}", *error.args[1:])
                self.unquoted[errors[cell][0]] = error.args[0]
        for row, cell in enumerate(cells if errors else ()):
            if cell in errors:
                self.fault(row, *errors[cell], column=column)
        return list(map(known.__getitem__, cells))
