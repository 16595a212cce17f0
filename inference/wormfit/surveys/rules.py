"""What a row, and a set of rows, must satisfy once their cells are read."""

from collections.abc import Iterator, Sequence

from wormfit.errors import Fault, InputError
from wormfit.surveys.survey import KINDS, Row, site_key

_PARTNERS = {"examined": "positive", "positive": "examined", "prevalence": "standard_error", "age_max": "age_min"}
_ONLY_WITH = {
    "pool_size": ("positive",),
    "age_min": ("positive", "prevalence"),
    "sensitivity": ("positive", "prevalence"),
    "specificity": ("positive", "prevalence"),
    "reporting": ("cases", "count"),
}


def within_row(row: Row) -> list[Fault]:
    return [Fault(row.where, problem, remedy) for problem, remedy in _problems(row)]


def _problems(row: Row) -> Iterator[tuple[str, str]]:
    def has(column: str) -> bool:
        return getattr(row, column) is not None

    lacking = [(column, partner) for column, partner in _PARTNERS.items() if has(column) and not has(partner)]
    for column, partner in lacking:
        yield f"`{column}` is given and `{partner}` is missing.", "Fill it in (a blank is not 0), or delete the row."
    kinds = [kind for kind in KINDS if has(kind)]
    if not kinds and not lacking:
        yield "the count is missing: the row holds no observation.", "Fill it in (a blank is not 0), or delete the row."
    if len(kinds) > 1:
        yield f"the row has both `{kinds[0]}` and `{kinds[1]}`.", "Give each observation a row of its own."
    if len(kinds) != 1:
        return
    for column, allowed in _ONLY_WITH.items():
        if has(column) and row.kind not in allowed:
            yield f"`{column}` does not apply to a row of `{row.kind}`.", "Leave it blank on this row."
    if row.positive is not None and row.examined is not None and row.positive > row.examined:
        yield (
            f"`positive` is {row.positive}, more than the {row.examined} `examined`.",
            "Correct the counts, or check whether the two columns are swapped.",
        )
    if row.start and row.end and row.start > row.end:
        yield f"`start` ({row.start}) is after `end` ({row.end}).", "Correct the dates."
    if row.time is not None and row.time < 0:
        yield f"`time` is {row.time:g}, expected 0 or more.", "Count time from the model's initial state."
    if not row.is_share and row.time is None and row.start is None:
        yield f"a row of `{row.kind}` needs to say when.", "Give `start` and `end`, or `time`."
    if row.age_min is not None and not 0 <= row.age_min <= (row.age_min if row.age_max is None else row.age_max):
        yield "the ages are negative or the wrong way round.", "Give 0 ≤ `age_min` ≤ `age_max`, in years."
    if isinstance(row.sensitivity, float) and isinstance(row.specificity, float):  # noqa: SIM102
        if row.sensitivity + row.specificity <= 1:
            yield "this test is no better than chance.", "`sensitivity` + `specificity` must be above 1: check both."
    if row.reporting == 0:
        yield "`reporting` is 0, so nothing could be reported.", "Give the share of cases reported, above 0."


def between_rows(rows: Sequence[Row]) -> list[Fault]:
    series: dict[tuple[str, str | None, bool], list[Row]] = {}
    for row in rows:
        if row.cases is not None:
            series.setdefault((row.site, row.population, row.time is None), []).append(row)
    return [fault for (*_, dated), cases in series.items() for fault in (_dated if dated else _timed)(cases)]


def _dated(cases: list[Row]) -> Iterator[Fault]:
    ordered = sorted(((row.start, row.end, row) for row in cases if row.start and row.end), key=lambda span: span[:2])
    _, reach, latest = ordered[0]
    for start, end, row in ordered[1:]:
        if start <= reach:
            problem = f"its cases, from {start} to {end}, overlap those of {latest.where}, which end on {reach}."
            yield Fault(row.where, problem, "Both ends are included. Turn running totals into differences.")
        if end > reach:
            reach, latest = end, row
    if len(ordered) > 1 and all(start.day == end.day == 1 for start, end, _ in ordered):
        problem = "every interval of cases ends on the 1st, as when a spreadsheet turns 2019-04 into 2019-04-01."
        yield Fault(ordered[0][2].where, problem, "Write months as 2019-04, or give each interval's last day.")


def _timed(cases: list[Row]) -> Iterator[Fault]:
    seen: set[float | None] = {0.0}
    for row in cases:
        if row.time in seen:
            problem = f"cases count from the time before (at first, 0), and time {row.time:g} leaves no interval."
            yield Fault(row.where, problem, "Give each row of cases a time of its own, above 0.")
        seen.add(row.time)


def between_surveys(surveys: Sequence[Sequence[Row]]) -> None:
    """The files of one study must not count anything twice, or spell a site in two ways."""
    seen, spellings, faults = dict[Row, Row](), dict[str, str](), []
    for rows in surveys:
        for row in rows:
            if row in seen:
                faults.append(
                    Fault(row.where, f"this repeats {seen[row].where}.", "Delete one, or tell them apart in `note`.")
                )
            if (first := spellings.setdefault(site_key(row.site), row.site)) != row.site:
                faults.append(
                    Fault(row.where, f"the site {row.site!r} is {first!r} in another file.", "Spell it one way.")
                )
        seen |= {row: row for row in rows}
    if faults := faults or between_rows([row for rows in surveys for row in rows]):
        raise InputError(*faults)
