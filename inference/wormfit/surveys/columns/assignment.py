"""Which of a table's columns is which of ours, from its heading and then from its cells."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from wormfit import observations
from wormfit.errors import Fault, InputError, offer, quote, require_known
from wormfit.spec.strata.levels import Stratum
from wormfit.surveys.columns import lacking
from wormfit.surveys.layout.content import POINT, are_numbers, has_digit, mostly, role_of, sample
from wormfit.surveys.layout.table import Table, is_serial
from wormfit.surveys.notation import dates, headings, results, words
from wormfit.surveys.notation.headings import DATE_PARTS, DATES, LOOSE, PLAIN, SYNONYM, WEAK, Meaning
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.options import CALENDAR, Options
from wormfit.surveys.survey import COVARIATE, LEVEL_OF, ROW, column_names, heading_of
from wormfit.wording import listed

_COUNT_AND_SHARE = re.compile(r"\d[\d ,.]*(?:\([^-–,;]*(?:,\d+)?%?\)|/.*)")
_HOUR = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d")


@dataclass
class Columns:
    positions: dict[str, int] = field(default_factory=dict)  # ours: the index of theirs
    roles: dict[int, str | None] = field(default_factory=dict)  # of those that are not read
    is_tidy: bool = False  # if wormfit wrote it, every cell means just what it says
    is_line_list: bool = False  # each row is one case


def is_tidy(table: Table, strata: Iterable[str] = (), covariates: Iterable[str] = ()) -> bool:
    ours = {*column_names(), *map(heading_of, strata), *(heading_of(x, COVARIATE) for x in covariates)}
    return table.headings[-1:] == [ROW] and set(table.headings[:-1]) <= ours and is_serial(table.columns[-1])


def _of_strata(table: Table, options: Options, tidy: bool, strata: Mapping[str, Stratum]) -> dict[str, str]:
    """The user's `columns`, and each that is named as one of the model's strata."""
    columns = dict(options.columns)
    for name, stratum in strata.items():
        ours, heading = "age" if stratum.is_age else LEVEL_OF + name, heading_of(name) if tidy else name
        if name in columns and name != "site":
            columns[ours] = columns.pop(name)
        elif ours != name and ours not in columns:
            taken = {table.position(theirs, "--column") for theirs in columns.values()} | table.ignored(options.ignored)
            if free := [at for at in table.find(heading) if at not in taken]:
                columns[ours] = table.headings[free[0]]
    return columns


def assigned(table: Table, options: Options, tidy: bool, strata: Mapping[str, Stratum]) -> Columns:
    for column in options.columns:
        require_known("--column", "column", column, [*headings.known_columns(), *strata])
    found = _Assignment(table, replace(options, columns=_of_strata(table, options, tidy, strata)), tidy)
    positions, roles = found.positions, found.roles
    is_line_list = options.interval in CALENDAR and lacking.is_line_list(table, positions, roles)
    for name in (*headings.AGES, "end", "time") if is_line_list else ():
        if name in positions:
            roles[positions.pop(name)] = "description"  # of each case
    faults = found.faults or ([] if is_line_list else lacking.missing(table, positions, roles))
    if faults := faults or lacking.misspelt(table, positions, roles):
        raise InputError(*faults)
    if options.by is not None:
        is_our_name = options.by in positions and not table.find(options.by)
        by = positions[options.by] if is_our_name else table.position(options.by, "--by")
        if positions.get("site", by) != by:
            roles[positions["site"]] = "id"
        positions["site"] = by
    unread = (index for index in range(len(table.headings)) if index not in positions.values())
    return Columns(positions, {x: roles.get(x) or role_of(table, x) for x in unread}, tidy, is_line_list)


class _Assignment:
    def __init__(self, table: Table, options: Options, tidy: bool) -> None:
        self.table, self.options = table, options
        self.faults: list[Fault] = []
        self.positions = {ours: table.position(theirs, f"--column {ours}") for ours, theirs in options.columns.items()}
        self.roles = dict.fromkeys(table.ignored(options.ignored), "ignored")
        self.meanings = {
            index: found
            for index, heading in enumerate(table.headings)
            if (found := headings.meaning(heading)) and index not in (*self.roles, *self.positions.values())
        }
        if not tidy:
            for index, found in list(self.meanings.items()):
                self.judge(index, found)
            self.drop_timestamps()
            self.drop_needless()
        self.choose()
        if not tidy:
            self.settle_times()
            self.settle_counts()

    def heading(self, column: str) -> str:
        return self.table.headings[self.positions[column]]

    def has(self, *columns: str, rank: int = LOOSE) -> bool:
        meant = {found.column for found in self.meanings.values() if found.rank <= rank} | self.positions.keys()
        return not meant.isdisjoint(columns)

    def set_aside(self, index: int, role: str | None) -> None:
        self.meanings.pop(index, None)
        self.positions = {ours: at for ours, at in self.positions.items() if at != index}
        if role:
            self.roles[index] = role

    def judge(self, index: int, found: Meaning) -> None:
        """A heading that could mean two things is told by its cells."""
        cells, heading, column = sample(self.table, index), self.table.headings[index], found.column
        if column == "site" and any(self.table.columns[index]):
            if mostly(POINT.fullmatch, cells) and found.rank == WEAK:
                self.set_aside(index, "point")
        elif not cells and (column not in headings.observed_columns() or found.rank > PLAIN):
            self.set_aside(index, "empty")
        elif column == "date" and found.rank == WEAK:
            if self.has(*DATES, "year", rank=WEAK - 1):
                self.set_aside(index, "description" if self.options.columns.keys() & {*DATES, "year"} else "clock")
            elif not mostly(dates.is_date, cells):
                self.set_aside(index, None)
        elif column in ("time", "month", "week", "quarter", "day") and mostly(_is_whole_date, cells):
            self.meanings[index] = Meaning("date", WEAK if column == "day" else LOOSE)
        elif (
            column == "population"
            and found.rank == WEAK
            and self.has("burden")
            and not any(map(words.animal, cells))
            and any(map(has_digit, cells))
        ):
            self.set_aside(index, "individual")
        elif column == "population" and are_numbers(cells) and max(map(len, cells)) > 1:
            self.set_aside(index, "description")  # how many live there
        elif column == "specificity" and words.key(heading) == "sp" and not mostly(NUMBER.fullmatch, cells):
            self.meanings[index] = Meaning("population", WEAK)
        elif words.key(heading) == "se" and self.is_sensitivity(cells):
            self.meanings[index] = Meaning("sensitivity", found.rank)
        elif (
            column == "prevalence"
            and mostly(_COUNT_AND_SHARE.fullmatch, cells)
            and "positive" in headings.mentioned(heading)
        ):
            self.meanings[index] = Meaning("positive", PLAIN)
        elif column == "positive" and found.rank == WEAK and not mostly(results.is_result, cells):
            self.set_aside(index, None)
        elif column == "examined" and found.rank == WEAK and self.counts_rows(index):
            self.set_aside(index, "individual")
        elif column in ("lower", "upper", "confidence_interval") and not self.has("prevalence"):
            self.set_aside(index, "description")

    def is_sensitivity(self, cells: Sequence[str]) -> bool:
        """Se is that, and not a standard error, beside a specificity or where there is no prevalence to be in error."""
        if not self.has("positive", "positive_pools"):
            return self.has("specificity") and self.has("examined", "lower", "confidence_interval")
        are_high = all(re.match(r"0?[.,][3-9]|1(?:[.,]0*)?$|[3-9]\d|100|[^\W\d]", cell) for cell in cells)
        return self.has("specificity") or are_high

    def counts_rows(self, index: int) -> bool:
        if len(self.table) < 3 or not is_serial(self.table.columns[index]):
            return False
        others = {at: found.column for at, found in self.meanings.items() if at != index}
        others |= {at: column for column, at in self.positions.items()}
        positives = (sample(self.table, at) for at, column in others.items() if column == "positive")
        return index == 0 or "examined" in others.values() or any(all(map(results.is_result, x)) for x in positives)

    def drop_timestamps(self) -> None:
        """A form records when it was filled in, under the headings start and end."""
        ends = [index for index, found in self.meanings.items() if found.column in ("start", "end")]
        stamps = [index for index in ends if mostly(dates.CLOCK.search, sample(self.table, index))]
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
            self.faults.append(Fault(self.table.place, problem, "Name the survey's date with --column.", offers))
        elif not (self.has("date") or (is_form and self.has("year"))):
            return
        for index in stamps:
            self.set_aside(index, "form")

    def drop_needless(self) -> None:
        """A heading that only may hold an observation does not, where others surely do."""
        seen = headings.observed_columns()
        sure = [found.column for found in self.meanings.values() if not _is_doubtful(found)]
        if self.has("examined", "prevalence", "cases"):  # then a column of worms is most often their total
            sure = [column for column in sure if column != "burden"]
        is_enough = headings.is_complete([*self.positions, *sure])
        if "cases" in sure and "examined" not in sure:  # they may be the positives among those examined
            seen -= {"examined"}
        for index, found in list(self.meanings.items()):
            if found.column in seen and _is_doubtful(found) and is_enough:
                self.set_aside(index, "outcome" if are_numbers(sample(self.table, index)) else None)
        for kind in observations.KINDS:
            if kind.name in self.options.columns:
                rivals = {x.name for x in observations.KINDS if x.form == kind.form and (x.gives_way or kind.gives_way)}
                for index in [at for at, found in self.meanings.items() if found.column in rivals]:
                    self.set_aside(index, "outcome")

    def choose(self) -> None:
        candidates: dict[str, list[int]] = {}
        for index, found in sorted(self.meanings.items(), key=lambda item: item[1].rank):
            candidates.setdefault(found.column, []).append(index)
        is_enough = headings.is_complete({*self.positions, *candidates} - _giving_way())
        for column, indices in candidates.items():
            if column not in self.positions:
                self.positions[column] = indices[0]
                if column not in ("note", "source") and not (is_enough and column in ("measure", *_giving_way())):
                    self.require_one(column, indices)
            for index in indices:
                if index != self.positions[column]:
                    self.lose(column, index)

    def require_one(self, column: str, indices: list[int]) -> None:
        table, first = self.table, indices[0]
        rank = self.meanings[first].rank
        most = WEAK if column == "examined" and PLAIN < rank <= WEAK else rank
        rivals = [
            index for index in indices[1:] if self.meanings[index].rank <= most and not self.agree(column, first, index)
        ]
        if column == "cases":  # beside new cases, total cases are their running total
            new = [index for index in indices if not headings.has_word(table.headings[index], "total")]
            if len(new) == 1:
                self.positions[column], rivals = new[0], []
        if column == "examined" and rank == LOOSE and self.has("positive", rank=SYNONYM):
            rivals = indices[1:]  # as many males as females are still two groups
        if rivals:
            named = [table.headings[index] for index in sorted([first, *rivals])]
            remedy, offers = "Choose one.", tuple(offer(columns={column: heading}) for heading in named[:4])
            if len(set(named)) < len(named):
                remedy = "Put each survey's year or name in its headings, or give each survey rows of its own."
                offers = ()
            problem = f"{listed(map(quote, named))} could each be the column `{column}`."
            self.faults.append(Fault(table.place, problem, remedy, offers))

    def agree(self, column: str, first: int, second: int) -> bool:
        """Whether two columns say the same, as a period's code and its name do."""
        pairs = set(zip(self.table.columns[first], self.table.columns[second], strict=True))
        if column == "site" or (column == "date" and self.meanings[first].rank >= WEAK):
            return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})
        return all(a == b for a, b in pairs)

    def lose(self, column: str, index: int) -> None:
        is_sampled = self.meanings[index].rank < WEAK and self.has("positive", "prevalence", "burden")
        if column == "population":
            self.roles[index] = "parasite"  # beside a host, a species is most often the parasite's
        elif column == "site" and (is_sampled or "site" in self.options.columns):
            self.roles[index] = "id"  # of the villages within each site, as with --by
        elif column == "date" and "date" not in self.options.columns:
            self.roles[index] = "clock"
        elif column in ("note", "source", "date", *headings.observed_columns()):
            self.roles[index] = "description"

    def settle_times(self) -> None:
        if "year" not in self.positions:
            role = "description" if self.positions.keys() & {*DATES, "time"} else None
            for index in [self.positions[part] for part in DATE_PARTS if part in self.positions]:
                self.set_aside(index, role)
        positions = self.positions
        if "time" not in positions or "time" in self.options.columns:
            return
        index, heading = positions["time"], self.heading("time")
        cells, dated = sample(self.table, index), [positions[name] for name in DATES if name in positions]
        is_hour = all(_HOUR.fullmatch(cell) for cell in cells) and bool(dated) and any(x[0] == "0" for x in cells)
        if is_hour or mostly(lambda cell: re.fullmatch(r"\d\d?[:h]\d\d.*", cell), cells):
            self.set_aside(index, "form")
        elif not dated and all(re.fullmatch(r"(?:19|20)\d\d(?:\.0)?", cell) for cell in cells):
            problem = f"{quote(heading)} holds what look like years, and `time` is the time since the model's start."
            offers = (
                offer("they are years", columns={"year": heading}),
                offer("they are not", columns={"time": heading}),
            )
            self.faults.append(Fault(self.table.place, problem, "Say which it is.", offers))

    def settle_counts(self) -> None:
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


def _is_doubtful(found: Meaning) -> bool:
    return found.rank == LOOSE or (found.rank == WEAK and found.column != "examined")


def _giving_way() -> set[str]:
    return {kind.name for kind in observations.KINDS if kind.gives_way}


def _is_whole_date(cell: str) -> bool:
    return not NUMBER.fullmatch(cell) and dates.is_date(cell)
