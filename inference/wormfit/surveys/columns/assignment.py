"""Decide which of a table's columns is which standard column, from its heading and then from its cells.

Each column that is not read gets a role, such as "id" or "description". `rows/unread.py` later uses the roles to decide
whether passing over a column could change the answer.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from wormfit import observations
from wormfit.errors import Fault, InputError, offer, quote, require_known
from wormfit.spec.strata.levels import Stratum
from wormfit.surveys.columns import lacking
from wormfit.surveys.layout.content import POINT, are_numbers, has_digit, mostly, role_of, sample_cells
from wormfit.surveys.layout.table import Table, is_serial
from wormfit.surveys.notation import dates, headings, results, words
from wormfit.surveys.notation.headings import DATE_PARTS, DATES, LOOSE, PLAIN, SYNONYM, WEAK, Meaning
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.options import CALENDAR, Options
from wormfit.surveys.spelling import reader_option
from wormfit.surveys.survey import COVARIATE, LEVEL_OF, ROW, column_names, heading_of
from wormfit.wording import listed

_COUNT_AND_SHARE = re.compile(r"\d[\d ,.]*(?:\([^-–,;]*(?:,\d+)?%?\)|/.*)")
_HOUR = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d")


@dataclass
class ColumnAssignment:
    """Where each standard column is in a table, and what the other columns are for."""

    positions: dict[str, int] = field(default_factory=dict)  # by standard name, the column's index
    roles: dict[int, str | None] = field(default_factory=dict)  # by index, for the columns that are not read
    is_tidy: bool = False  # if wormfit wrote it, every cell means just what it says
    is_line_list: bool = False  # each row is one case


def is_tidy(table: Table, strata: Iterable[str] = (), covariates: Iterable[str] = ()) -> bool:
    """Return whether wormfit wrote this table: it has only our headings, and its last column numbers the rows."""
    written = {*column_names(), *map(heading_of, strata), *(heading_of(x, COVARIATE) for x in covariates)}
    return table.headings[-1:] == [ROW] and set(table.headings[:-1]) <= written and is_serial(table.columns[-1])


def _with_strata_columns(
    table: Table, options: Options, is_tidy_table: bool, strata: Mapping[str, Stratum]
) -> dict[str, str]:
    """Return the option `columns`, with an entry added for each column that is named after a stratum."""
    columns = dict(options.columns)
    for name, stratum in strata.items():
        column = "age" if stratum.is_age else LEVEL_OF + name
        heading = heading_of(name) if is_tidy_table else name
        if name in columns and name != "site":
            columns[column] = columns.pop(name)
        elif column != name and column not in columns:
            taken = {
                table.position(chosen, reader_option("columns")) for chosen in columns.values()
            } | table.ignored_columns(options.ignored)
            if free := [at for at in table.find(heading) if at not in taken]:
                columns[column] = table.headings[free[0]]
    return columns


def assign_columns(
    table: Table, options: Options, is_tidy_table: bool, strata: Mapping[str, Stratum]
) -> ColumnAssignment:
    """Assign a survey's columns, and raise if they are ambiguous or do not make up any kind of row."""
    for column in options.columns:
        require_known(reader_option("columns"), "column", column, [*headings.known_columns(), *strata])
    with_strata = replace(options, columns=_with_strata_columns(table, options, is_tidy_table, strata))
    assigner = _Assigner(table, with_strata, is_tidy_table)
    positions = assigner.positions
    roles = assigner.roles
    faults = assigner.faults
    is_line_list = options.interval in CALENDAR and lacking.is_line_list(table, positions, roles)
    if is_line_list:
        for name in (*headings.AGES, "end", "time"):
            if name in positions:
                roles[positions.pop(name)] = "description"  # it describes one case, and the cases are added up
    elif not faults:
        faults = lacking.missing_column_faults(table, positions, roles)
    if faults := faults or lacking.misspelling_faults(table, positions, roles):
        raise InputError(*faults)
    if options.by is not None:
        is_standard_name = options.by in positions and not table.find(options.by)
        by = positions[options.by] if is_standard_name else table.position(options.by, reader_option("by"))
        if positions.get("site", by) != by:
            roles[positions["site"]] = "id"
        positions["site"] = by
    unread = (index for index in range(len(table.headings)) if index not in positions.values())
    unread_roles = {index: roles.get(index) or role_of(table, index) for index in unread}
    return ColumnAssignment(positions, unread_roles, is_tidy_table, is_line_list)


class _Assigner:
    """Works out `positions`, `roles` and `faults` on creation.

    It starts from the columns that the user named, and from `meanings`, which holds what each other heading may mean.
    Each step then corrects or drops some meanings, until one column is chosen for each standard name.
    """

    def __init__(self, table: Table, options: Options, is_tidy_table: bool) -> None:
        self.table, self.options = table, options
        self.faults: list[Fault] = []
        self.positions = {name: table.position_for(name, heading) for name, heading in options.columns.items()}
        self.roles = dict.fromkeys(table.ignored_columns(options.ignored), "ignored")
        self.meanings = {
            index: meant
            for index, heading in enumerate(table.headings)
            if (meant := headings.meaning(heading)) and index not in (*self.roles, *self.positions.values())
        }
        if not is_tidy_table:
            for index, meant in list(self.meanings.items()):
                self.check_against_cells(index, meant)
            self.drop_timestamps()
            self.drop_needless()
        self.choose()
        if not is_tidy_table:
            self.settle_times()
            self.settle_counts()

    def heading(self, column: str) -> str:
        """Return the heading of a standard column that has been assigned."""
        return self.table.headings[self.positions[column]]

    def has(self, *columns: str, rank: int = LOOSE) -> bool:
        """Return whether any of these columns is assigned, or is meant by a heading at least as surely as `rank`."""
        available = {meant.column for meant in self.meanings.values() if meant.rank <= rank} | self.positions.keys()
        return not available.isdisjoint(columns)

    def set_aside(self, index: int, role: str | None) -> None:
        """Stop reading a column, and record its role if that is known."""
        self.meanings.pop(index, None)
        self.positions = {name: at for name, at in self.positions.items() if at != index}
        if role:
            self.roles[index] = role

    def check_against_cells(self, index: int, meant: Meaning) -> None:
        """Correct or drop the meaning of a heading that could mean two things, according to the column's cells."""
        cells = sample_cells(self.table, index)
        heading = self.table.headings[index]
        column = meant.column
        if column == "site" and any(self.table.columns[index]):
            if mostly(POINT.fullmatch, cells) and meant.rank == WEAK:
                self.set_aside(index, "point")
        elif not cells and (column not in headings.observed_columns() or meant.rank > PLAIN):
            self.set_aside(index, "empty")
        elif column == "date" and meant.rank == WEAK:
            if self.has(*DATES, "year", rank=WEAK - 1):
                self.set_aside(index, "description" if self.options.columns.keys() & {*DATES, "year"} else "clock")
            elif not mostly(dates.is_date, cells):
                self.set_aside(index, None)
        elif column in ("time", "month", "week", "quarter", "day") and mostly(_is_whole_date, cells):
            self.meanings[index] = Meaning("date", WEAK if column == "day" else LOOSE)
        elif (
            column == "population"
            and meant.rank == WEAK
            and self.has("burden")
            and not any(map(words.animal, cells))
            and any(map(has_digit, cells))
        ):
            self.set_aside(index, "individual")
        elif column == "population" and are_numbers(cells) and max(map(len, cells)) > 1:
            self.set_aside(index, "description")  # it gives the number of inhabitants
        elif column == "specificity" and words.key(heading) == "sp" and not mostly(NUMBER.fullmatch, cells):
            self.meanings[index] = Meaning("population", WEAK)
        elif words.key(heading) == "se" and self.is_sensitivity(cells):
            self.meanings[index] = Meaning("sensitivity", meant.rank)
        elif (
            column == "prevalence"
            and mostly(_COUNT_AND_SHARE.fullmatch, cells)
            and "positive" in headings.mentioned_columns(heading)
        ):
            self.meanings[index] = Meaning("positive", PLAIN)
        elif column == "positive" and meant.rank == WEAK and not mostly(results.is_result, cells):
            self.set_aside(index, None)
        elif column == "examined" and meant.rank == WEAK and self.counts_rows(index):
            self.set_aside(index, "individual")
        elif column in ("lower", "upper", "confidence_interval") and not self.has("prevalence"):
            self.set_aside(index, "description")

    def is_sensitivity(self, cells: Sequence[str]) -> bool:
        """Return whether a column headed "Se" is a sensitivity, and not a standard error.

        It is one beside a specificity, or where there are counts of positives and its values are high.
        """
        if not self.has("positive", "positive_pools"):
            return self.has("specificity") and self.has("examined", "lower", "confidence_interval")
        are_high = all(re.match(r"0?[.,][3-9]|1(?:[.,]0*)?$|[3-9]\d|100|[^\W\d]", cell) for cell in cells)
        return self.has("specificity") or are_high

    def counts_rows(self, index: int) -> bool:
        """Return whether a column with a heading such as "No." numbers the rows, and is not the number examined."""
        if len(self.table) < 3 or not is_serial(self.table.columns[index]):
            return False
        others = {at: meant.column for at, meant in self.meanings.items() if at != index}
        others |= {at: column for column, at in self.positions.items()}
        positives = (sample_cells(self.table, at) for at, column in others.items() if column == "positive")
        return (
            index == 0
            or "examined" in others.values()
            or any(all(map(results.is_result, cells)) for cells in positives)
        )

    def drop_timestamps(self) -> None:
        """Set aside `start` and `end` where they only record when an electronic form was filled in."""
        ends = [index for index, meant in self.meanings.items() if meant.column in ("start", "end")]
        stamps = [index for index in ends if mostly(dates.CLOCK.search, sample_cells(self.table, index))]
        is_form = any(headings.role(heading) == "form" for heading in self.table.headings)
        if self.options.columns.keys() & {"date", "year"}:
            stamps = ends
        elif stamps and is_form and not self.has("date", "year"):
            heading = self.table.headings[stamps[0]]
            problem = f"{quote(heading)} is when the form was filled in, and no other column gives the survey's date."
            offers = (
                offer("it was filled in at the survey", columns={"date": heading}),
                offer("the dates do not matter", ignore=[self.table.headings[index] for index in stamps]),
            )
            remedy = f"Name the survey's date with {reader_option('columns')}."
            self.faults.append(Fault(self.table.place, problem, remedy, offers))
        elif not (self.has("date") or (is_form and self.has("year"))):
            return
        for index in stamps:
            self.set_aside(index, "form")

    def drop_needless(self) -> None:
        """Drop doubtful observations where sure ones are enough, and the rivals of any that the user named."""
        observed = headings.observed_columns()
        sure = [meant.column for meant in self.meanings.values() if not _is_doubtful(meant)]
        if self.has("examined", "prevalence", "cases"):  # then a column of worms is most often their total
            sure = [column for column in sure if column != "burden"]
        is_enough = headings.is_complete([*self.positions, *sure])
        if "cases" in sure and "examined" not in sure:  # they may be the positives among those examined
            observed -= {"examined"}
        for index, meant in list(self.meanings.items()):
            if meant.column in observed and _is_doubtful(meant) and is_enough:
                self.set_aside(index, "outcome" if are_numbers(sample_cells(self.table, index)) else None)
        for kind in observations.KINDS:
            if kind.name in self.options.columns:
                rivals = {
                    other.name
                    for other in observations.KINDS
                    if other.form == kind.form and (other.gives_way or kind.gives_way)
                }
                for index in [at for at, meant in self.meanings.items() if meant.column in rivals]:
                    self.set_aside(index, "outcome")

    def choose(self) -> None:
        """Assign the surest candidate to each standard column, and give the others their roles."""
        candidates: dict[str, list[int]] = {}
        for index, meant in sorted(self.meanings.items(), key=lambda item: item[1].rank):
            candidates.setdefault(meant.column, []).append(index)
        is_enough = headings.is_complete({*self.positions, *candidates} - _fallback_kinds())
        for column, indices in candidates.items():
            if column not in self.positions:
                self.positions[column] = indices[0]
                if column not in ("note", "source") and not (is_enough and column in ("measure", *_fallback_kinds())):
                    self.require_one(column, indices)
            for index in indices:
                if index != self.positions[column]:
                    self.give_loser_role(column, index)

    def require_one(self, column: str, indices: list[int]) -> None:
        """Add a fault if another candidate for a column is as sure as the first, and has different cells."""
        table, first = self.table, indices[0]
        rank = self.meanings[first].rank
        worst_rank = WEAK if column == "examined" and PLAIN < rank <= WEAK else rank
        rivals = [
            index
            for index in indices[1:]
            if self.meanings[index].rank <= worst_rank and not self.agree(column, first, index)
        ]
        if column == "cases":  # beside new cases, total cases are their running total
            new = [index for index in indices if not headings.has_word(table.headings[index], "total")]
            if len(new) == 1:
                self.positions[column], rivals = new[0], []
        if column == "examined" and rank == LOOSE and self.has("positive", rank=SYNONYM):
            rivals = indices[1:]  # as many males as females are still two groups
        if rivals:
            named = [table.headings[index] for index in sorted([first, *rivals])]
            remedy = "Choose one."
            offers = tuple(offer(columns={column: heading}) for heading in named[:4])
            if len(set(named)) < len(named):
                remedy = "Put each survey's year or name in its headings, or give each survey rows of its own."
                offers = ()
            problem = f"{listed(map(quote, named))} could each be the column `{column}`."
            self.faults.append(Fault(table.place, problem, remedy, offers))

    def agree(self, column: str, first: int, second: int) -> bool:
        """Return whether two columns say the same, as a period's code and its name do."""
        pairs = set(zip(self.table.columns[first], self.table.columns[second], strict=True))
        if column == "site" or (column == "date" and self.meanings[first].rank >= WEAK):
            return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})
        return all(a == b for a, b in pairs)

    def give_loser_role(self, column: str, index: int) -> None:
        """Give a role to a candidate that was not chosen for a column."""
        is_sampled = self.meanings[index].rank < WEAK and self.has("positive", "prevalence", "burden")
        if column == "population":
            self.roles[index] = "parasite"  # beside a host, a species is most often the parasite's
        elif column == "site" and (is_sampled or "site" in self.options.columns):
            self.roles[index] = "id"  # it names the villages within each site, as under the option `by`
        elif column == "date" and "date" not in self.options.columns:
            self.roles[index] = "clock"
        elif column in ("note", "source", "date", *headings.observed_columns()):
            self.roles[index] = "description"

    def settle_times(self) -> None:
        """Set aside parts of dates that have no year, and a `time` that is the time of day.

        Ask if `time` holds years.
        """
        if "year" not in self.positions:
            role = "description" if self.positions.keys() & {*DATES, "time"} else None
            for index in [self.positions[part] for part in DATE_PARTS if part in self.positions]:
                self.set_aside(index, role)
        positions = self.positions
        if "time" not in positions or "time" in self.options.columns:
            return
        index = positions["time"]
        heading = self.heading("time")
        cells = sample_cells(self.table, index)
        dated = [positions[name] for name in DATES if name in positions]
        is_hour = all(_HOUR.fullmatch(cell) for cell in cells) and bool(dated) and any(x[0] == "0" for x in cells)
        if is_hour or mostly(lambda cell: re.fullmatch(r"\d\d?[:h]\d\d.*", cell), cells):
            self.set_aside(index, "form")
        elif not dated and all(re.fullmatch(r"(?:19|20)\d\d(?:\.0)?", cell) for cell in cells):
            problem = f"{quote(heading)} holds what look like years, and `time` is the time since the model's start."
            offers = (
                offer("they are years", columns={"year": heading}),
                offer("they are not", columns={"time": heading}),
            )
            self.faults.append(Fault(self.table.place, problem, "Say which of the two it is.", offers))

    def settle_counts(self) -> None:
        """Read counts of pools as `examined` and `positive`, and drop a standard error that has no prevalence."""
        positions = self.positions
        if "positive_pools" in positions and "positive" not in positions:
            positions["positive"] = positions["positive_pools"]
        elif "positive_pools" in positions:
            problem = (
                f"{quote(self.heading('positive'))} and {quote(self.heading('positive_pools'))} could each be the "
                "column `positive`."
            )
            leaving = offer("the pools are to be fitted", ignore=[self.heading("positive")])
            self.faults.append(Fault(self.table.place, problem, "Leave one out.", (leaving,)))
        if "pools" in positions:
            if "examined" in positions:
                positions.setdefault("individuals", positions["examined"])
            positions["examined"] = positions["pools"]
        if "standard_error" in positions and "prevalence" not in positions:
            self.set_aside(positions["standard_error"], "description")


def _is_doubtful(meant: Meaning) -> bool:
    """Return whether a heading's meaning is too unsure to be used when surer columns are enough."""
    return meant.rank == LOOSE or (meant.rank == WEAK and meant.column != "examined")


def _fallback_kinds() -> set[str]:
    """Return the kinds of row that are read only where a row holds no other observation."""
    return {kind.name for kind in observations.KINDS if kind.gives_way}


def _is_whole_date(cell: str) -> bool:
    """Return whether a cell is a date, and not just a number such as a year."""
    return not NUMBER.fullmatch(cell) and dates.is_date(cell)
