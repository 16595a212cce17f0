"""Columns of whole numbers whose headings we do not know, and which together look like observations."""

from collections.abc import Iterable

from wormfit.surveys.layout import labels
from wormfit.surveys.layout.content import are_whole, role_of, sample
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import dates, headings, words


def unknown_counts(table: Table, among: Iterable[int]) -> list[int]:
    return [
        index
        for index in among
        if not (headings.meaning(heading := table.headings[index]) or role_of(table, index))
        and headings.may_be_count(heading)
        and headings.mentioned(heading).isdisjoint(("age", "year"))
        and are_whole(sample(table, index))
    ]


def of_hosts(table: Table, counts: list[int]) -> list[list[int]]:
    """Each set that may be counts in one host: before and after, on several slides, or on several dates."""
    sides = [[x for x in counts if headings.has_word(table.headings[x], side)] for side in ("before", "after")]
    if all(sides):
        return [sorted({*sides[0], *sides[1]})]
    stems: dict[str, list[int]] = {}
    for index in counts:
        stems.setdefault("".join(labels.pieces(table.headings[index])[:1]).casefold(), []).append(index)
    found = []
    for own in (own for own in stems.values() if len(own) > 1):
        parts = labels.parts(labels.without_stem([table.headings[index] for index in own]), True, ())
        if parts.slides or parts.dates:
            found.append(own)
    return found


def may_be_series(table: Table, counts: list[int]) -> bool:
    """Whether the table is a date, and a column of counts under each of several plain names."""
    totals = [x for x, heading in enumerate(table.headings) if headings.has_word(heading, "total")]
    others = [x for x in range(len(table.headings)) if x not in (*counts, *totals) and not role_of(table, x)]
    when = [x for x in others if headings.column_of(table.headings[x]) in headings.WHEN]
    if len(counts) < 2 or not when or len(when) < len(others):
        return False
    moments = list(zip(*(table.columns[index] for index in when), strict=True))
    return len(set(moments)) == len(moments) and all(_is_name(table.headings[index]) for index in counts)


def _is_name(heading: str) -> bool:
    is_known = headings.mentioned(heading) - {"site", "end", "start"} or headings.has_word(heading, "no_place")
    return len(words.key(heading)) > 2 and not (is_known or dates.is_date(heading))
