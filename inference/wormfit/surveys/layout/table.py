"""The `Table`, which holds the cells under a header by column, and remembers each row's number in the file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch

from wormfit.errors import Fault, bad, choose_from, quote
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.spelling import reader_option
from wormfit.wording import listed


@dataclass(frozen=True)
class Table:
    """Columns of cells, with one heading each. Rows and columns are indexed from 0."""

    name: str
    header: int  # the number of the header's row
    headings: list[str]
    columns: list[Sequence[str]]
    row_numbers: Sequence[int]  # in the file; rows that came from one line share it
    delimiter: str | None = None
    remarks: tuple[str, ...] = ()  # for the user, on how its shape was read
    faults: dict[int, Fault] = field(default_factory=dict)  # by the number of the row
    source_headings: dict[str, str] = field(default_factory=dict)  # by stacked column, its sources' headings
    is_paired: bool = False  # whether the rows that came from one line would be of one host

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def place(self) -> str:
        """The header's place in the file, for a message."""
        return f"{self.name}, row {self.header}"

    def where(self, row: int) -> str:
        """Return a row's place in the file, for a message."""
        return f"{self.name}, row {self.row_numbers[row]}"

    def find(self, heading: str) -> list[int]:
        """Return the columns that a user could mean by a heading: exact matches, or else those spelt alike."""
        exact = [index for index, candidate in enumerate(self.headings) if candidate == heading.strip()]
        alike = (
            index for index, candidate in enumerate(self.headings) if words.key(candidate) == words.key(heading) != ""
        )
        return exact or list(alike)

    def find_several(self, pattern: str) -> list[int]:
        """Return the columns that match a list with commas, a pattern with a star, or the start of a heading."""
        matches = [self.find(heading) for heading in pattern.split(",")]
        if all(matches):
            return sorted({index for indices in matches for index in indices})
        if "*" in pattern:
            return [
                index for index, heading in enumerate(self.headings) if fnmatch(heading.casefold(), pattern.casefold())
            ]
        stem = words.tokens(pattern)
        return [
            index for index, heading in enumerate(self.headings) if stem and words.tokens(heading)[: len(stem)] == stem
        ]

    def position(self, heading: str, named_by: str) -> int:
        """Return the one column that a user names, by its heading or by its standard name.

        Raise if there is none or several. `named_by` tells the user where the name came from.
        """
        by_meaning = [at for at, candidate in enumerate(self.headings) if headings.column_of(candidate) == heading]
        matches = self.find(heading) or by_meaning
        if len(matches) != 1:
            remedy = "Rename one." if matches else choose_from(heading, self.headings)
            raise bad(f"{self.place}, {named_by}", f"{len(matches)} columns are headed {quote(heading)}.", remedy)
        return matches[0]

    def position_for(self, name: str, heading: str) -> int:
        """Return the one column that the option `columns` gives for a standard name."""
        return self.position(heading, f"{reader_option('columns')} {name}")

    def ignored_columns(self, ignored: Iterable[str]) -> set[int]:
        """Return the columns that the option `ignore` names, and raise if it names one that is not there."""
        indices = set()
        for heading in ignored:
            indices.update(self.find(heading) or [self.position(heading, reader_option("ignore"))])
        return indices

    def distinct(self, column: int, first: int | None = None) -> list[str]:
        """Return a column's distinct cells that are not missing, in order, from all rows or from the `first` few."""
        return [cell for cell in dict.fromkeys(self.columns[column][:first]) if not is_missing(cell)]

    def with_rows(self, rows: Iterable[int]) -> "Table":
        """Return a table of only these rows, which must be in order."""
        chosen = list(rows)
        if len(chosen) == len(self):
            return self
        columns: list[Sequence[str]] = [[column[row] for row in chosen] for column in self.columns]
        return replace(self, columns=columns, row_numbers=[self.row_numbers[row] for row in chosen])

    def with_column(self, heading: str, cells: Sequence[str]) -> "Table":
        """Return the table with another column at its end."""
        return replace(self, headings=[*self.headings, heading], columns=[*self.columns, cells])

    def without(self, rows: Iterable[int], reason: str) -> "Table":
        """Return the table without these rows, and with a remark that gives only their numbers and the reason."""
        if not (dropped := set(rows)):
            return self
        numbers = sorted({self.row_numbers[row] for row in dropped})
        rest = self.with_rows(row for row in range(len(self)) if row not in dropped)
        return rest.with_remark(f"{rows_in_words(numbers)} {'are' if len(numbers) > 1 else 'is'} left out, {reason}")

    def with_remark(self, text: str) -> "Table":
        """Return the table with another remark on how it was read."""
        return replace(self, remarks=(*self.remarks, text))


def is_serial(cells: Sequence[str]) -> bool:
    """Return whether the cells count the rows, from 0 or from 1."""
    first = 0 if cells and cells[0] == "0" else 1
    return all(cell.removesuffix(".0") == str(number) for number, cell in enumerate(cells, first))


def rows_in_words(numbers: Sequence[int]) -> str:
    """Write the numbers of rows for a message, as in "rows 2 and 5"."""
    return f"rows {listed(numbers, 6)}" if len(numbers) > 1 else f"row {numbers[0]}"
