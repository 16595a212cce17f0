"""From a user's table to checked rows, with all of its faults reported at once."""

import os
import re
from collections.abc import Callable
from typing import Any

from wormfit import observations
from wormfit.errors import Fault, InputError, bad, quote
from wormfit.observations.row import DEFAULT_SITE, Row
from wormfit.spec import files, limits
from wormfit.spec.expression import NAME
from wormfit.surveys import columns, dates, grid, numbers, rules, shares
from wormfit.surveys.numbers import CellError, is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.survey import Survey, site_key

_DATES = ("start", "end", "date")
_TOTAL = re.compile(r"(?:grand |sub-? ?)?(?:total(?:e|s|es|i)?|totaux|sum|summe|overall|gesamt)\b|.* total$", re.I)


def read_survey(source: Any, options: Options | None = None) -> Survey:
    """`source` is a path, a bundled name or a DataFrame."""
    options = options or Options()
    if isinstance(source, str | os.PathLike):
        table = grid.from_file(files.find("survey", source), options, lambda row: columns.score(row, options.columns))
    elif hasattr(source, "itertuples"):
        table = grid.from_frame(source)
    else:
        raise bad("survey", f"got {quote(source)}.", "Give a path, a bundled name or a pandas DataFrame.")
    return _Reader(table, options).survey()


class _Reader:
    def __init__(self, table: grid.Grid, options: Options) -> None:
        self.table, self.header = table, columns.find_header(table, options.columns, options.by)
        self.notes, self.faults = [*table.notes, *self.header.notes], list[Fault]()
        self.lines = table.lines[self.header.line + 1 :]
        self.columns = observations.columns()
        self.spare = [kind.name for kind in observations.KINDS if kind.gives_way and kind.name not in options.columns]
        self.drop_unread(options)
        self.own = [column for name, column in self.columns.items() if name in self.header.positions]
        decimal = options.decimal or numbers.decimal_mark(self.cells("time", *self.columns))
        self.numbers = numbers.Numbers(decimal, table.delimiter)
        self.order = options.date_order or dates.day_order(self.cells(*_DATES))
        may_be_percent = (column.name for column in self.own if column.holds in ("share", "setting"))
        self.percent = {name for name in may_be_percent if shares.has_percentages(self.cells(name), self.numbers)}
        self.filled = {column for column in ("site", "population") if any(self.cells(column))}
        self.spellings: dict[str, str] = {}

    def drop_unread(self, options: Options) -> None:
        """A kind that gives way is unread if every row holds something else. Asked for by --column, it does not."""
        positions = self.header.positions
        for kind in observations.KINDS:
            if kind.name in self.spare and kind.name in positions:
                if all(self.holds_other(self.text(cells)) for _, cells in self.lines):
                    del positions[kind.name]
            elif kind.gives_way and kind.name in positions:
                for rival in observations.KINDS:
                    if rival.form == kind.form and rival.name not in options.columns:
                        positions.pop(rival.name, None)

    def holds_other(self, text: dict[str, str]) -> bool:
        return any(
            kind.name not in self.spare and not is_missing(text.get(kind.name, "")) for kind in observations.KINDS
        )

    def text(self, cells: list[str]) -> dict[str, str]:
        return {column: cells[index] if index < len(cells) else "" for column, index in self.header.positions.items()}

    def cells(self, *wanted: str) -> set[str]:
        indices = [self.header.positions[column] for column in wanted if column in self.header.positions]
        return {cells[index] for _, cells in self.lines for index in indices if index < len(cells)}

    def survey(self) -> Survey:
        name, rows, seen = self.table.name, [], dict[tuple[str, ...], int]()
        if not self.lines:
            raise bad(name, "there are no rows under the header.", "Add one row for each observation.")
        for number, cells in self.lines:
            where, first = f"{name}, row {number}", seen.setdefault(tuple(map(str.casefold, cells)), number)
            if first != number:
                remedy = "Delete one. If both are real, add a column (such as `note`) that tells them apart."
                self.faults.append(Fault(where, f"this repeats row {first}.", remedy))
            elif self.is_observation(cells, where) and (row := self.row(cells, where)):
                rows.append(row)
        if len(self.spellings) > limits.SITES:
            raise bad(name, f"{len(self.spellings):,} sites, over the limit of {limits.SITES:,}.", "Split the file.")
        if not rows and not self.faults:
            raise bad(name, "no row holds an observation.", "Add one row for each observation.")
        if faults := self.faults + rules.between_rows(rows):
            raise InputError(*faults)
        return Survey(tuple(rows), self.header.understood, tuple(self.notes), self.table.original)

    def is_observation(self, cells: list[str], where: str) -> bool:
        positions, width = self.header.positions, len(self.header.headings)
        if len(cells) == 1 and cells[0].startswith("#"):
            self.notes.append(f"{where} was taken as a comment.")
            return False
        labels = [index for column, index in positions.items() if column in ("site", "population", "year", *_DATES)]
        total = next((cells[index] for index in (0, *labels) if index < len(cells) and _TOTAL.match(cells[index])), "")
        if total:
            remedy = "Delete the row, which would count everything twice. If it is a real site, rename it."
            self.faults.append(Fault(where, f"{quote(total)} looks like a total of other rows.", remedy))
        elif len(cells) > width:
            remedy = "Put quotes around a cell that holds the delimiter (such as 1,234), or give the column a heading."
            self.faults.append(Fault(where, f"{len(cells)} cells under {width} headings.", remedy))
        return not total and len(cells) <= width

    def row(self, cells: list[str], where: str) -> Row | None:
        text = self.text(cells)
        values: dict[str, Any] = {}
        before = len(self.faults)

        def read(column: str, convert: Callable[..., Any], *arguments: Any) -> None:
            if is_missing(cell := text.get(column, "")):
                return
            try:
                values[column] = convert(cell, *arguments)
            except CellError as error:
                place = f"{where}, column {quote(self.header.headings[self.header.positions[column]])}"
                self.faults.append(Fault(place, f"got {quote(str(cell))}: {error.args[0]}", error.args[1]))

        read("time", self.numbers.real)
        for own in self.own:
            is_quotient = own.gives_way_to and not any(is_missing(text.get(other, "")) for other in own.gives_way_to)
            is_spare = own.name in self.spare and self.holds_other(text)
            if not (is_quotient or is_spare or (own.holds == "error" and own.needs not in values)):
                read(own.name, self.value, own, values)
        if text.get("year"):
            parts = (text.get(part, "").removesuffix(".0") for part in ("year", "month", "day"))
            text["year"] = " ".join(part for part in parts if not is_missing(part))
        for column in (*_DATES, "year"):
            read(column, dates.span, self.order)
        for column in sorted(self.filled):
            if not text[column]:
                problem = f"`{column}` is blank, and other rows have one."
                self.faults.append(Fault(where, problem, "Fill it in on every row; merged cells are not repeated."))
        if len(self.faults) > before:
            return None
        filled = {own.name: values[own.name] for own in self.own if own.name in values}
        self.faults += [Fault(where, *problem) for problem in rules.problems_of_cells(filled, self.columns)]
        if len(kinds := rules.kinds_of(filled)) != 1:
            return None
        spans = [values[column] for column in (*_DATES, "year") if column in values]
        site = str(text.get("site") or DEFAULT_SITE)
        row = Row(
            kinds[0],
            tuple(filled.items()),
            site=self.spellings.setdefault(site_key(site), site),
            population=text.get("population", "").lower() or None,
            measure=None if is_missing(text.get("measure", "")) else str(text["measure"]),
            start=spans[0][0] if spans else None,
            end=spans[-1][1] if spans else None,
            time=values.get("time"),
            source=str(text.get("source", "")) or None,
            note=str(text.get("note", "")) or None,
            where=where,
        )
        self.faults += [Fault(where, *problem) for problem in rules.problems_of_row(row)]
        return row if len(self.faults) == before else None

    def value(self, cell: str, column: observations.Column, earlier: dict[str, Any]) -> float | str:
        in_percent = self.header.in_percent(column.name)
        if column.holds == "whole":
            return self.numbers.count(cell, column.least)
        if column.holds == "real":
            return self.numbers.real(cell)
        if column.holds == "error":
            share = str(column.needs)
            beside_percentage = share in self.percent or self.header.in_percent(share)
            return shares.standard_error(cell, self.numbers, in_percent, earlier[share], beside_percentage)
        if column.holds == "setting" and NAME.fullmatch(cell):
            return str(cell)
        return shares.share(cell, self.numbers, in_percent, column.name in self.percent)
