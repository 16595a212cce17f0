"""Open a table of numbers by date or time, such as a history of rounds or an input, and assign its columns."""

from collections.abc import Iterable
from dataclasses import replace

from wormfit.errors import bad, offer, require_known
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.columns.assignment import ColumnAssignment
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words
from wormfit.surveys.options import Options
from wormfit.surveys.others import history_years
from wormfit.surveys.reader import TableSource
from wormfit.surveys.spelling import reader_option

_PLACE_AND_TIME = ("site", *headings.WHEN)


def open_dated_table(
    source: TableSource, names: Iterable[str], options: Options, model: Model | None = None
) -> TableReading:
    """Return a reading of the table, with its columns of sites and times under their standard names.

    A column that is headed by one of `names` is stored under "=" and that name. A history, which is read with its
    `model`, may have a column for each year.
    """
    names = list(names)
    for name in options.columns:
        require_known(reader_option("columns"), "column", name, [*names, *_PLACE_AND_TIME])
    table = source.table(replace(options, columns={wanted: wanted for wanted in names} | dict(options.columns)))
    table = selection.drop_rejected(selection.keep_wanted(table, options.wanted_values), options)
    file_headings = table.headings
    if model and options.columns.keys().isdisjoint(headings.WHEN):
        table = history_years.stack_years(table, table.ignored_columns(options.ignored))
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each date.")
    ignored = table.ignored_columns(options.ignored)
    chosen = {
        f"={name}" if name in names else name: table.position_for(name, heading)
        for name, heading in options.columns.items()
    }
    free = [index for index in range(len(table.headings)) if index not in (*ignored, *chosen.values())]
    positions = _assign_by_heading(table, free, names, chosen) | chosen
    if positions.keys().isdisjoint(headings.WHEN):
        for column in ("date", "year"):
            alike = [index for index in free if column in headings.mentioned_columns(table.headings[index])]
            if len(alike) == 1 and alike[0] not in positions.values():  # such as "Date of treatment"
                positions[column] = alike[0]
                break
    has_lone_month = "month" in positions and positions.keys().isdisjoint(("year", "date"))
    if has_lone_month and "-" in table.columns[positions["month"]][0]:
        positions["date"] = positions.pop("month")
    roles: dict[int, str | None] = {}
    for index, heading in enumerate(table.headings):
        if index in positions.values():
            continue
        if index in ignored:
            roles[index] = "ignored"
        else:
            roles[index] = role_of(table, index) if heading in file_headings else None
    return TableReading(table, ColumnAssignment(positions, roles), options, model)


def _assign_by_heading(table: Table, free: list[int], names: list[str], chosen: dict[str, int]) -> dict[str, int]:
    """Assign the `free` columns by their headings, to whatever the user has not `chosen`. Raise if two compete."""
    bare = [heading.replace("(%)", "").replace("%", "").strip() for heading in table.headings]
    has_time = not chosen.keys().isdisjoint(("time", "date"))
    positions: dict[str, int] = {}
    for index in free:
        key = _key_of_column(table, index, bare, names)
        if key is None or key in chosen or (has_time and key in headings.WHEN):
            continue
        if positions.setdefault(key, index) != index:
            offers = (offer(columns={key.lstrip("="): table.headings[at]}) for at in (positions[key], index))
            raise bad(table.place, f"two columns could each be `{key.lstrip('=')}`.", "Choose one.", *offers)
    unassigned = {words.key(bare[index]): index for index in free if index not in positions.values()}
    for name in names:
        if words.key(name) in words.list_names("values") and f"={name}" not in (*positions, *chosen):
            synonyms = map(words.key, words.phrases("values", words.key(name)))
            if matches := [unassigned[synonym] for synonym in synonyms if synonym in unassigned]:
                positions[f"={name}"] = matches[0]
    return positions


def _key_of_column(table: Table, index: int, bare: list[str], names: list[str]) -> str | None:
    """Return the key under which a column would be read, or None. `bare` has the headings without percent signs."""
    if bare[index] in names:
        return f"={bare[index]}"
    if alike := [name for name in names if index in table.find(name) and name not in bare]:
        return f"={alike[0]}"
    column = headings.column_of(bare[index])
    if column in names and column in headings.AGES:
        return f"={column}"
    return column if column in _PLACE_AND_TIME else None
