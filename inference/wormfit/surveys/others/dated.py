"""A table of numbers by date or time, such as a history of rounds or an input, read as a survey is."""

from collections.abc import Iterable
from dataclasses import replace

from wormfit.errors import bad, offer, require_known
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.columns.assignment import Columns
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words
from wormfit.surveys.options import Options
from wormfit.surveys.others import history_years
from wormfit.surveys.reader import Source

_PLACE_AND_TIME = ("site", *headings.WHEN)


def opened(source: Source, names: Iterable[str], options: Options, model: Model | None = None) -> Reading:
    """The columns headed by one of `names` are kept under "=" and that name; those of sites and times are ours.

    A history, which is read with its `model`, may have a column for each year.
    """
    names = list(names)
    for ours in options.columns:
        require_known("--column", "column", ours, [*names, *_PLACE_AND_TIME])
    table = source.table(replace(options, columns={x: x for x in names} | dict(options.columns)))
    table = selection.accepted(selection.kept(table, options.kept), options)
    as_given = table.headings
    if model and options.columns.keys().isdisjoint(headings.WHEN):
        table = history_years.stacked(table, table.ignored(options.ignored))
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each date.")
    ignored = table.ignored(options.ignored)
    chosen = {
        f"={ours}" if ours in names else ours: table.position(theirs, f"--column {ours}")
        for ours, theirs in options.columns.items()
    }
    free = [index for index in range(len(table.headings)) if index not in (*ignored, *chosen.values())]
    positions = _by_heading(table, free, names, chosen) | chosen
    if positions.keys().isdisjoint(headings.WHEN):
        for column in ("date", "year"):
            alike = [index for index in free if column in headings.mentioned(table.headings[index])]
            if len(alike) == 1 and alike[0] not in positions.values():  # such as "Date of treatment"
                positions[column] = alike[0]
                break
    has_lone_month = "month" in positions and positions.keys().isdisjoint(("year", "date"))
    if has_lone_month and "-" in table.columns[positions["month"]][0]:
        positions["date"] = positions.pop("month")
    roles = {
        index: "ignored" if index in ignored else role_of(table, index) if table.headings[index] in as_given else None
        for index in range(len(table.headings))
        if index not in positions.values()
    }
    return Reading(table, Columns(positions, roles), options, model)


def _by_heading(table: Table, free: list[int], names: list[str], chosen: dict[str, int]) -> dict[str, int]:
    bare = [heading.replace("(%)", "").replace("%", "").strip() for heading in table.headings]
    has_time = not chosen.keys().isdisjoint(("time", "date"))
    positions: dict[str, int] = {}
    for index in free:
        alike = [name for name in names if name == bare[index]] or [
            x for x in names if index in table.find(x) and x not in bare
        ]
        column = headings.column_of(bare[index])
        if not alike and column in names and column in headings.AGES:
            alike = [str(column)]
        ours = f"={alike[0]}" if alike else column if column in _PLACE_AND_TIME else None
        if ours is None or ours in chosen or (has_time and ours in headings.WHEN):
            continue
        if positions.setdefault(ours, index) != index:
            offers = (offer(columns={ours.lstrip("="): table.headings[x]}) for x in (positions[ours], index))
            raise bad(table.place, f"two columns could each be `{ours.lstrip('=')}`.", "Choose one.", *offers)
    keys = {words.key(bare[index]): index for index in free if index not in positions.values()}
    for name in names:
        if (own := words.key(name)) in words.names("values") and f"={name}" not in (*positions, *chosen):
            others = [keys[key] for phrase in words.phrases("values", own) if (key := words.key(phrase)) in keys]
            positions |= {f"={name}": index for index in others[:1]}
    return positions
