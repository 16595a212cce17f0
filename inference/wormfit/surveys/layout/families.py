"""Find families of columns: whole numbers under unknown headings, which together look like observations."""

from collections.abc import Iterable

from wormfit.surveys.layout import labels
from wormfit.surveys.layout.content import are_whole, role_of, sample_cells
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import dates, headings, words


def unknown_counts(table: Table, among: Iterable[int]) -> list[int]:
    """Return the columns `among` these that hold whole numbers, under a heading with no known meaning or role."""
    return [
        index
        for index in among
        if not (headings.meaning(heading := table.headings[index]) or role_of(table, index))
        and headings.may_be_count(heading)
        and headings.mentioned_columns(heading).isdisjoint(("age", "year"))
        and are_whole(sample_cells(table, index))
    ]


def host_count_sets(table: Table, counts: list[int]) -> list[list[int]]:
    """Return each set of columns that may be counts in one host: before and after, on several slides, or on several
    dates.
    """
    sides = [
        [index for index in counts if headings.has_word(table.headings[index], side)] for side in ("before", "after")
    ]
    if all(sides):
        return [sorted({*sides[0], *sides[1]})]
    stems: dict[str, list[int]] = {}
    for index in counts:
        stems.setdefault("".join(labels.split_heading(table.headings[index])[:1]).casefold(), []).append(index)
    families = []
    for indices in stems.values():
        if len(indices) < 2:
            continue
        parts = labels.parse_labels(labels.without_stem([table.headings[index] for index in indices]), True, ())
        if parts.slides or parts.dates:
            families.append(indices)
    return families


def may_be_series(table: Table, counts: list[int]) -> bool:
    """Return whether the table has only dates, and a column of counts under each of several plain names."""
    totals = [at for at, heading in enumerate(table.headings) if headings.has_word(heading, "total")]
    others = [at for at in range(len(table.headings)) if at not in (*counts, *totals) and not role_of(table, at)]
    when = [at for at in others if headings.column_of(table.headings[at]) in headings.WHEN]
    if len(counts) < 2 or not when or len(when) < len(others):
        return False
    moments = list(zip(*(table.columns[index] for index in when), strict=True))
    return len(set(moments)) == len(moments) and all(_is_name(table.headings[index]) for index in counts)


def _is_name(heading: str) -> bool:
    """Return whether a heading could be the name of a place or a population."""
    is_known = headings.mentioned_columns(heading) - {"site", "end", "start"} or headings.has_word(heading, "no_place")
    return len(words.key(heading)) > 2 and not (is_known or dates.is_date(heading))
