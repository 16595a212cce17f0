"""Read what a programme's yearly report says beside its coverage: who was counted, and rounds that have no row.

A reported coverage is a share of some base, such as the people who require treatment, or those who were targeted. The
model needs a share of known ages, so the counts in the report, or the user's answer, must say who those people are.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from wormfit.errors import InputError, bad, offer, quote
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import are_whole
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.others import history_levels
from wormfit.surveys.others.history_schemes import SCHOOL_AGES, Schemes, usual_ages
from wormfit.surveys.spelling import reader_option
from wormfit.wording import plural

_PEOPLE = ("required", "population", "targeted", "school_age")  # the counts that a coverage can be a share of
_COUNTS = (*_PEOPLE, "treated", "rounds_so_far")
_NEARLY_ALL = 0.95  # of the population, from which those who were counted are everybody
_ROUNDING = 0.1  # by which a coverage may differ, relatively, from that of its row's counts
_MOST_EARLIER = 100  # yearly rounds


class SiteRow(NamedTuple):
    """One row of a history, at one of its sites."""

    row: int  # its index in the table
    round: Round
    is_real: bool  # whether the round took place


def coverage_name(model: Model) -> str | None:
    """Return the parameter that is the share of hosts reached, if the model has just one."""
    names = {*model.reach.values()} or {"coverage"}
    return names.pop() if len(names) == 1 and names <= {*model.event_parameters} else None


def _count_columns(reading: TableReading, has_coverage: bool) -> dict[str, int]:
    """Return the columns that count people or rounds. A bare `treated` may instead be a yes or no, or a coverage."""
    table = reading.table
    columns: dict[str, int] = {}
    for index in (index for index, role in reading.roles.items() if role != "ignored"):
        heading = table.headings[index]
        cells = table.distinct(index)
        name = next((name for name in _COUNTS if words.is_listed(heading, "report_headings", name)), None)
        if name and (words.key(heading) != name or any(map(_is_head_count, cells))):
            columns[name] = index
    is_alone = not has_coverage and columns.keys().isdisjoint(_PEOPLE)
    if is_alone and "treated" in columns and words.key(table.headings[columns["treated"]]) == "treated":
        del columns["treated"]
    return columns


def _is_head_count(cell: str) -> bool:
    """Return whether a cell is a whole number above 1, perhaps with marks between its thousands."""
    return cell not in ("0", "1", "0.0", "1.0") and are_whole([re.sub(r"[,.\s](?=\d{3})(?<!^0.)", "", cell)])


class ReportColumns:
    """The columns of a history that count people or rounds, and what they imply about each row's coverage."""

    def __init__(self, reading: TableReading, model: Model) -> None:
        self.reading = reading
        self.answers = reading.options.assume
        self.coverage = coverage_name(model)  # the parameter's name
        self.has_ages = bool(history_levels.age_strata(model))
        heading = reading.heading(f"={self.coverage}").replace("%", "")
        self.schemes = Schemes(reading, heading)
        self.counts: dict[str, list[float | None]] = {}  # by one of `_COUNTS`, each row's number
        self.used_columns = set(self.schemes.used_columns)
        for name, index in _count_columns(reading, bool(heading)).items():
            reading.positions[name] = index  # only while it is converted, so that a fault names its heading
            self.counts[name] = reading.convert_together([name], self._count)
            del reading.positions[name]
            self.used_columns.add(index)
        bases = (name for name in ("required", "targeted") if words.is_listed(heading, "report_headings", f"of_{name}"))
        self.stated_base = next(bases, None) if heading != self.coverage else None  # the base that the heading names
        self.base = self.stated_base  # the people of whom the coverage is a share, where that may not be everybody
        if not self.base and (heading or "treated" in self.counts):
            order = ("required", "targeted", "population") if heading else _PEOPLE[:3]
            self.base = next((name for name in order if name in self.counts), None)
            if self.base == "population" and "treated" not in self.counts:
                self.base = None

    def _count(self, cell: str) -> float | None:
        """Parse a count, which is 0 for a cell such as "no round", and None for one with no digit."""
        if words.is_listed(cell, "history", "no_round"):
            return 0.0
        return self.reading.numbers.real(cell) if any(map(str.isdecimal, cell)) else None

    def count(self, name: str | None, row: int) -> float | None:
        """Return one of a row's counts, or None if the table lacks it."""
        return self.counts[name][row] if name in self.counts else None

    def is_unreported(self, row: int) -> bool:
        """Return whether any cell of a row says that no report was received."""
        columns = (
            column for at, column in enumerate(self.reading.table.columns) if self.reading.roles.get(at) != "ignored"
        )
        return any(words.mentions(column[row], "report_cells", "unreported") for column in columns)

    def share_treated(self, row: int) -> float | None:
        """Return the number treated as a share of the base, or None if either is 0 or unknown."""
        treated = self.count("treated", row)
        people = self.count(self.base, row)
        return treated / people if treated and people else None

    def scale(self, coverages: Mapping[int, float]) -> int | None:
        """Return 100 if the counts show the coverages of these rows to be percentages, 1 if shares, or else None."""
        scales: set[int] = set()
        for row, coverage in coverages.items():
            treated = self.count("treated", row)
            for name in _PEOPLE:
                people = self.count(name, row)
                if treated and people:
                    scales.update(
                        x for x in (1, 100) if math.isclose(coverage / x, treated / people, rel_tol=_ROUNDING)
                    )
        return scales.pop() if len(scales) == 1 else None

    def coverage_and_ages(self, row: int, coverage: float | None) -> tuple[float | None, str | None]:
        """Return a round's coverage, and the ages that it is a share of, which are None for all hosts.

        Raise if the coverage is a share of only some people, and neither the table nor the user says who they are.
        """
        answer = self.answers.get("coverage-of")
        treated = self.count("treated", row)
        total = self.count("population", row)
        implied = treated / coverage if treated and coverage else None
        people = (
            (self.count(self.base, row) or implied) if self.stated_base else (implied or self.count(self.base, row))
        )
        if group := self.schemes.groups[row]:
            is_everybody = False
        elif not self.base:
            is_everybody = answer is None or any(self.schemes.groups)
        elif people and total:
            is_everybody = people >= _NEARLY_ALL * total
        else:
            is_everybody = not (answer or self.has_ages or total)
        if answer == "all" or is_everybody:
            return coverage, None
        if group and len({usual_ages(name) or words.key(name) for name in set(self.schemes.groups) if name}) > 1:
            problem = f"the round is for {quote(group)}, and other rounds are for other groups."
            everybody = offer("every round was for everybody", assume={"coverage-of": "all"})
            raise bad(self.reading.table.where(row), problem, "Give each row its `age_min` and `age_max`.", everybody)
        if answer in ("population", "school-age"):
            among = self.count(answer.replace("-", "_"), row)
            if coverage and not (people and among):
                problem = f"it lacks the numbers of people that coverage-of={answer} needs."
                raise bad(self.reading.table.where(row), problem, "Fill them in, or give another answer.")
            share = coverage * people / among if coverage and people and among else None
            return share, SCHOOL_AGES if answer == "school-age" else None
        if answer:
            return coverage, answer
        raise self._unknown_base_error(row, people, total)

    def _unknown_base_error(self, row: int, people: float | None, total: float | None) -> InputError:
        """Return the error that asks whom a coverage is a share of, who number `people` out of `total`."""
        group = self.schemes.groups[row]
        who = "who require treatment" if self.base == "required" else "who were targeted"
        size = f", here {people / total:.0%} of people" if people and total else ""
        ways = {
            SCHOOL_AGES: f"they are all those aged {SCHOOL_AGES}",
            "school-age": f"only those aged {SCHOOL_AGES} were treated, whoever was counted",
            "all": "they are everybody in the surveyed communities",
            "population": "the doses were spread over the whole population",
        }
        problem = f"the coverage is a share of those {who}{size}, and the table does not say who they are."
        if group:
            problem = f"the round is for {quote(group)}, and the table does not give their ages."
            ways = ways if usual_ages(group) else {"all": ways["all"]}
        example = reader_option("assume", {"coverage-of": "AGES"})
        return bad(
            self.reading.table.where(row),
            problem,
            f"Give their ages with {example}, or in columns `age_min` and `age_max`.",
            *(offer(when, is_guess=True, assume={"coverage-of": way}) for way, when in ways.items()),
        )

    def earlier_rounds(self, site_rows: Sequence[SiteRow]) -> list[Round]:
        """Return the yearly rounds that a running count puts before a site's first row, once the user has agreed."""
        dated = [(days, entry) for entry in site_rows if (days := times.days_of(entry.round.first))]
        totals = [
            (days, entry.row, total) for days, entry in dated if (total := self.count("rounds_so_far", entry.row))
        ]
        answer = self.answers.get("earlier-rounds")
        if not totals or answer == "ignore":
            return []
        until, row, total = min(totals)
        missing = round(total) - len({days for days, entry in dated if entry.is_real and days <= until})
        if missing <= 0:
            return []
        first_year = min(days for days, _ in dated)[0].year
        is_share = answer and NUMBER.fullmatch(answer) and self.coverage
        if not (answer == "yearly" or is_share) or missing > _MOST_EARLIER:
            example = reader_option("assume", {"earlier-rounds": "0.65"})
            raise bad(
                self.reading.table.where(row),
                (
                    f"the table counts {total:g} rounds so far, so it is missing {plural(missing, 'round')} "
                    f"before {first_year}."
                ),
                f"Add their rows, or give the coverage of yearly rounds, as in {example}.",
                offer("earlier rounds were yearly, at the model's coverage", assume={"earlier-rounds": "yearly"}),
                offer("earlier rounds can be left out", assume={"earlier-rounds": "ignore"}),
            )
        _, template = min(dated, key=lambda pair: (not pair[1].is_real, pair[0]))  # the first real round, if any
        values = ((str(self.coverage), self.reading.numbers.quantity(str(answer))),) if is_share else ()
        years = range(first_year - missing, first_year)
        return [replace(template.round, first=times.days_of(str(year)), overrides=values) for year in years]
