"""The state of a table while it is being read, which the modules of `cells`, `rows` and `others` share and change."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from wormfit import observations
from wormfit.errors import Fault, InputError, Offer, quote
from wormfit.spec.model import Model
from wormfit.surveys.columns.assignment import ColumnAssignment
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, numbers
from wormfit.surveys.notation.cell import Duration
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.options import Options
from wormfit.wording import listed

T = TypeVar("T")


class TableReading:
    """A table, with its columns under their standard names, and the remarks and faults found so far.

    A column is converted one distinct cell at a time, which is what makes a long file quick. In tables other than
    surveys, a column of numbers with a name from the model is stored under "=" and that name, as in "=coverage".
    """

    def __init__(self, table: Table, columns: ColumnAssignment, options: Options, model: Model | None = None) -> None:
        self.table = table
        self.options = options
        self.model = model
        self.time_unit = model.time_unit if model else None
        self.model_has_ages = bool(model and any(stratum.is_age for stratum in model.strata.values()))
        self.is_tidy = columns.is_tidy
        self.is_line_list = columns.is_line_list
        self.positions = columns.positions  # by standard name, the column's index
        self.roles = columns.roles  # by index, for the columns that are not read
        self.remarks = list(table.remarks)  # for the user, on how the table was read
        # For each problem that quotes a cell, the same without the cell, which may name a person.
        self.storable_problems: dict[str, str] = {}
        # The faults of each row, by its number in the file.
        self.faults = {number: [table.faults[number]] for number in table.faults.keys() & set(table.row_numbers)}
        quantities = ("time", *observations.columns(), *headings.PARTS)
        numeric = [name for name in self.positions if name in quantities or name.startswith("=")]
        decimal = options.decimal or numbers.decimal_mark(cell for name in numeric for cell in set(self.cells(name)))
        self.numbers = numbers.NumberParser(decimal, table.delimiter)

    def __len__(self) -> int:
        return len(self.table)

    def has(self, *columns: str) -> bool:
        """Return whether any of these columns is read."""
        return not self.positions.keys().isdisjoint(columns)

    def heading(self, column: str) -> str:
        """Return the table's heading for a standard column, or "" if that is not read."""
        return self.table.headings[self.positions[column]] if self.has(column) else ""

    def file_heading(self, column: str) -> str:
        """Return a column's heading in the file, or the headings of the columns that were stacked to make it."""
        return self.table.source_headings.get(self.heading(column), self.heading(column))

    def cells(self, column: str) -> Sequence[str]:
        """Return the cells of a standard column, which are all blank if it is not read."""
        return self.table.columns[self.positions[column]] if self.has(column) else [""] * len(self)

    def rows(self, *columns: str) -> list[tuple[str, ...]]:
        """Return each row's cells in these columns."""
        return list(zip(*map(self.cells, columns), strict=True))

    def has_durations(self, column: str) -> bool:
        """Return whether a column holds lengths of time that were stored with their unit."""
        return Duration in set(map(type, set(self.cells(column))))

    def is_faulty(self, row: int) -> bool:
        """Return whether a fault has been found in this row."""
        return self.table.row_numbers[row] in self.faults

    def with_role(self, *roles: str | None) -> list[int]:
        """Return the unread columns that have any of these roles, where None stands for an unknown one."""
        return [index for index, role in self.roles.items() if role in roles]

    def use(self, column: str, index: int) -> None:
        """Read the table's column at `index` as a standard column."""
        self.positions[column] = index
        self.roles.pop(index, None)

    def set_aside(self, column: str, role: str | None) -> None:
        """Stop reading a standard column, and give it a role."""
        self.roles[self.positions.pop(column)] = role

    def add_column(self, column: str, cells: Iterable[str | None], heading: str) -> None:
        """Add or replace a standard column, with cells derived from those under `heading`. None becomes a blank."""
        self.positions[column] = len(self.table.headings)
        self.table = self.table.with_column(heading, [cell or "" for cell in cells])

    def add_fault(self, row: int, problem: str, remedy: str, *offers: Offer, column: str = "") -> None:
        """Record a fault in a row, or in one of its columns."""
        place = self.table.where(row) + (f", column {quote(self.heading(column))}" if column else "")
        row_faults = self.faults.setdefault(self.table.row_numbers[row], [])
        if self.table.row_numbers[row] not in self.table.faults:  # otherwise its cells are misaligned, so say nothing
            row_faults.append(Fault(place, problem, remedy, offers))

    def refusal(self, faults: Iterable[Fault]) -> InputError:
        """Return an error with each distinct fault.

        A kind's offers name standard columns, so these are replaced by the file's own headings, which a user needs.
        """

        def with_file_headings(original: Offer) -> Offer:
            options = dict(original.options)
            if "columns" in options:
                options["columns"] = {
                    wanted: self.file_heading(name) or name for wanted, name in options["columns"].items()
                }
            if "ignore" in options:
                options["ignore"] = [self.heading(name) or name for name in options["ignore"]]
            return original._replace(options=options)

        distinct = {fault[:3]: fault for fault in faults}.values()
        return InputError(*(fault._replace(offers=tuple(map(with_file_headings, fault.offers))) for fault in distinct))

    def require_no_faults(self) -> None:
        """Raise an error with all the faults found so far, if there are any."""
        if self.faults:
            raise self.refusal(fault for number in sorted(self.faults) for fault in self.faults[number])

    def leave_out(self, rows: Iterable[int], reason: str) -> None:
        """Drop rows from the table, with a remark that gives their numbers and the reason."""
        table = self.table.without(rows, reason)
        self.remarks += table.remarks[len(self.table.remarks) :]
        self.table = table

    def convert(self, column: str, convert: Callable[[str], T]) -> list[T | None]:
        """Convert each cell of a column. The result is None where a cell is missing, or raises a `CellError`."""
        return self._convert_distinct(
            self.cells(column), lambda cell: None if is_missing(cell) else convert(cell), column
        )

    def convert_together(
        self, columns: Sequence[str], convert: Callable[..., T], shown: int | None = None
    ) -> list[T | None]:
        """Convert each row's cells in several columns, including missing ones.

        A `CellError` gives None, and a fault that names the first column and quotes the first `shown` cells.
        """
        present = next((column for column in columns if self.has(column)), "")
        return self._convert_distinct(self.rows(*columns), lambda cells: convert(*cells), present, shown)

    def _convert_distinct(
        self, cells: Sequence[Any], convert: Callable[[Any], Any], column: str, shown: int | None = None
    ) -> list[Any]:
        """Convert each distinct cell, or tuple of cells, once. Record a fault in every row where that fails."""
        converted = {}
        errors: dict[object, tuple[Any, ...]] = {}  # the problem, the remedy and any offers
        for cell in set(cells):
            parts = cell if isinstance(cell, tuple) else (cell,)
            try:
                for part in parts:
                    numbers.require_value(part)
                converted[cell] = convert(cell)
            except CellError as error:
                quoted = listed(quote(str(x)) for x in parts[:shown] if x)
                converted[cell] = None
                errors[cell] = (f"got {quoted}: {error.args[0]}", *error.args[1:])
                self.storable_problems[errors[cell][0]] = error.args[0]
        for row, cell in enumerate(cells if errors else ()):
            if cell in errors:
                self.add_fault(row, *errors[cell], column=column)
        return list(map(converted.__getitem__, cells))
