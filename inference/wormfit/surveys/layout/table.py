"""A table with one heading for each column."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch

from wormfit.errors import Fault, bad, choose_from, quote
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.wording import listed


@dataclass(frozen=True)
class Table:
    name: str
    header: int  # the number of its row
    headings: list[str]
    columns: list[Sequence[str]]
    numbers: Sequence[int]  # of each row in the file; rows that came from one line share it
    delimiter: str | None = None
    said: tuple[str, ...] = ()  # how its shape was read
    faults: dict[int, Fault] = field(default_factory=dict)  # by the number of the row
    made_from: dict[str, str] = field(default_factory=dict)  # for a column that was several, their headings
    is_paired: bool = False  # whether the rows that came from one line would be of one host

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def place(self) -> str:
        return f"{self.name}, row {self.header}"

    def where(self, row: int) -> str:
        return f"{self.name}, row {self.numbers[row]}"

    def find(self, heading: str) -> list[int]:
        """The columns that a user could mean by it."""
        exact = [index for index, own in enumerate(self.headings) if own == heading.strip()]
        alike = (index for index, own in enumerate(self.headings) if words.key(own) == words.key(heading) != "")
        return exact or list(alike)

    def several(self, theirs: str) -> list[int]:
        """The columns that a list with commas, a pattern with a star, or the start of their headings could mean."""
        each = [self.find(heading) for heading in theirs.split(",")]
        if all(each):
            return sorted({index for own in each for index in own})
        if "*" in theirs:
            return [index for index, own in enumerate(self.headings) if fnmatch(own.casefold(), theirs.casefold())]
        stem = words.tokens(theirs)
        return [index for index, own in enumerate(self.headings) if stem and words.tokens(own)[: len(stem)] == stem]

    def position(self, theirs: str, option: str) -> int:
        """Of a column that the user names, by its heading or by our name for it."""
        ours = [at for at, own in enumerate(self.headings) if headings.column_of(own) == theirs]
        if len(found := self.find(theirs) or ours) != 1:
            remedy = "Rename one." if found else choose_from(theirs, self.headings)
            raise bad(f"{self.place}, {option}", f"{len(found)} columns are headed {quote(theirs)}.", remedy)
        return found[0]

    def ignored(self, given: Iterable[str]) -> set[int]:
        return {index for heading in given for index in self.find(heading) or [self.position(heading, "--ignore")]}

    def values(self, column: int, first: int | None = None) -> list[str]:
        """The distinct cells that are not missing, in order: of all rows, or of the `first`."""
        return [cell for cell in dict.fromkeys(self.columns[column][:first]) if not is_missing(cell)]

    def with_rows(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        if len(kept) == len(self):
            return self
        columns: list[Sequence[str]] = [[column[row] for row in kept] for column in self.columns]
        return replace(self, columns=columns, numbers=[self.numbers[row] for row in kept])

    def with_column(self, heading: str, cells: Sequence[str]) -> "Table":
        return replace(self, headings=[*self.headings, heading], columns=[*self.columns, cells])

    def without(self, rows: Iterable[int], reason: str) -> "Table":
        """Leave out some rows, and say so by their numbers alone."""
        if not (dropped := set(rows)):
            return self
        numbers = sorted({self.numbers[row] for row in dropped})
        rest = self.with_rows(row for row in range(len(self)) if row not in dropped)
        return rest.saying(f"{rows_in_words(numbers)} {'are' if len(numbers) > 1 else 'is'} left out, {reason}")

    def saying(self, text: str) -> "Table":
        return replace(self, said=(*self.said, text))


def is_serial(cells: Sequence[str]) -> bool:
    """Whether they count the rows, from 0 or from 1."""
    first = 0 if cells and cells[0] == "0" else 1
    return all(cell.removesuffix(".0") == str(number) for number, cell in enumerate(cells, first))


def rows_in_words(numbers: Sequence[int]) -> str:
    return f"rows {listed(numbers, 6)}" if len(numbers) > 1 else f"row {numbers[0]}"
