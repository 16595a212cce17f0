"""What a programme's yearly report says beside its coverage: who was counted, and rounds that have no row."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

from wormfit.errors import bad, offer, quote
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.others import history_levels
from wormfit.wording import counted

_COUNTS = ("population", "school_age", "required", "targeted", "treated", "rounds_so_far")
_NEARLY_ALL = 0.95  # of the population, from which those who were counted are everybody
_SCHOOL_AGES = "5-14"
_MOST_EARLIER = 100  # yearly rounds


def coverage_name(model: Model) -> str | None:
    """Return the parameter that is the share of hosts reached, if the model has just one."""
    names = {*model.reach.values()} or {"coverage"}
    return names.pop() if len(names) == 1 and names <= {*model.event_parameters} else None


class Reports:
    def __init__(self, reading: Reading, model: Model) -> None:
        self.reading, self.answers, self.coverage = reading, reading.options.assume, coverage_name(model)
        self.has_ages = bool(history_levels.age_strata(model))
        self.read, self.counts = set[int](), dict[str, list[float | None]]()
        self.schemes: Sequence[str] = [""] * len(reading)
        for index in (index for index, role in reading.roles.items() if role != "ignored"):
            heading, cells = reading.table.headings[index], reading.table.columns[index]
            if name := next((name for name in _COUNTS if words.is_listed(heading, "report_headings", name)), None):
                reading.positions[name] = index
                self.counts[name] = reading.combined([name], self._count)
                del reading.positions[name]
                self.read.add(index)
            elif words.is_listed(heading, "report_headings", "scheme") and not any(map(NUMBER.fullmatch, cells)):
                self.schemes = cells
        heading = reading.heading(f"={self.coverage}").replace("%", "")
        self.base = None  # the people of whom the coverage is a share, where that may not be everybody
        if words.is_listed(heading, "report_headings", "of_required") and heading != self.coverage:
            self.base = "required"
        elif words.is_listed(heading, "report_headings", "of_targeted") and self.counts:
            self.base = "targeted"
        elif not heading and "treated" in self.counts:
            self.base = next((name for name in ("required", "population", "targeted") if name in self.counts), None)

    def _count(self, cell: str) -> float | None:
        if words.is_listed(cell, "history", "no_round"):
            return 0.0
        return self.reading.numbers.real(cell) if any(map(str.isdecimal, cell)) else None

    def count(self, name: str | None, row: int) -> float | None:
        return self.counts[name][row] if name in self.counts else None

    def is_unreported(self, row: int) -> bool:
        columns = (x for at, x in enumerate(self.reading.table.columns) if self.reading.roles.get(at) != "ignored")
        return any(words.mentions(column[row], "report_cells", "unreported") for column in columns)

    def share_treated(self, row: int) -> float | None:
        treated, people = self.count("treated", row), self.count(self.base, row)
        return treated / people if treated and people else None

    def aimed(self, row: int, coverage: float | None) -> tuple[float | None, str | None]:
        """Return a round's coverage, and the ages that it is a share of. No ages stand for all hosts."""
        answer = self.answers.get("coverage-of")
        treated, total = self.count("treated", row), self.count("population", row)
        people = self.count(self.base, row) or (treated / coverage if treated and coverage else None)
        is_everybody = people >= _NEARLY_ALL * total if people and total else not (answer or self.has_ages or total)
        if answer == "all" or (is_everybody if self.base else answer is None):
            return coverage, None
        if answer in ("population", "school-age"):
            among = self.count(answer.replace("-", "_"), row)
            if coverage and not (people and among):
                problem = f"it lacks the numbers of people that coverage-of={answer} needs."
                raise bad(self.reading.table.where(row), problem, "Fill them in, or give another answer.")
            share = coverage * people / among if coverage and people and among else None
            return share, _SCHOOL_AGES if answer == "school-age" else None
        if answer:
            return coverage, answer
        who = "who require treatment" if self.base == "required" else "who were targeted"
        size = f", here {people / total:.0%} of people" if people and total else ""
        ways = {
            _SCHOOL_AGES: f"they are all those aged {_SCHOOL_AGES}",
            "school-age": f"only those aged {_SCHOOL_AGES} were treated, whoever was counted",
            "all": "they are everybody in the surveyed communities",
            "population": "the doses were spread over the whole population",
        }
        raise bad(
            self.reading.table.where(row),
            f"the coverage is a share of those {who}{size}, and the table does not say who they are.",
            "Give their ages with --assume coverage-of=AGES, or in columns `age_min` and `age_max`.",
            *(offer(when, is_guess=True, assume={"coverage-of": way}) for way, when in ways.items()),
        )

    def dates(self, row: int, first: times.Days | float) -> list[times.Days | float]:
        """Return the dates of a row's rounds. A year of twice-yearly treatment may have one in each half."""
        is_twice = words.mentions(self.schemes[row], "report_cells", "twice")
        if not (is_twice and isinstance(first, tuple) and (first[1] - first[0]).days >= 364):
            return [first]
        problem = f"{quote(self.schemes[row])} is treatment twice a year, and the year has one row."
        remedy = "Say how many rounds took place, or give each round a row with its month."
        if self.reading.options.answer("twice-yearly", self.reading.table.where(row), problem, remedy) == "one-round":
            return [first]
        half = times.months(first[0].year, first[0].month, 6)
        return [half, (half[1] + timedelta(1), first[1])]

    def earlier(self, rows: Sequence[tuple[int, Round, bool]]) -> list[Round]:
        """Return the rounds that a running count puts before a site's `rows`, which are as in `_Rows.by_site`."""
        dated = [(days, *entry) for entry in rows if (days := times.days_of(entry[1].first))]
        totals = [(days, row, total) for days, row, _, _ in dated if (total := self.count("rounds_so_far", row))]
        answer = self.answers.get("earlier-rounds")
        if not totals or answer == "ignore":
            return []
        until, row, total = min(totals)
        missing = round(total) - len({days for days, _, _, is_real in dated if is_real and days <= until})
        if missing <= 0:
            return []
        year, is_share = min(days for days, *_ in dated)[0].year, answer and NUMBER.fullmatch(answer) and self.coverage
        if not (answer == "yearly" or is_share) or missing > _MOST_EARLIER:
            raise bad(
                self.reading.table.where(row),
                f"with {total:g} rounds so far, the table lacks {counted(missing, 'round')} before {year}.",
                "Add their rows, or give the coverage of yearly rounds, as in --assume earlier-rounds=0.65.",
                offer("earlier rounds were yearly, at the model's coverage", assume={"earlier-rounds": "yearly"}),
                offer("earlier rounds can be left out", assume={"earlier-rounds": "ignore"}),
            )
        like = min(dated, key=lambda entry: (not entry[3], entry[0]))[2]
        share = self.reading.numbers.quantity(str(answer)) if is_share else None
        values = () if share is None else ((str(self.coverage), share),)
        return [replace(like, first=times.days_of(str(x)), own=values) for x in range(year - missing, year)]
