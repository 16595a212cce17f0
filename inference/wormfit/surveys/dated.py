"""A table of numbers by date or time, such as a history of rounds or an input, read as a survey is."""

from collections.abc import Iterable
from typing import Any

from wormfit.errors import InputError, bad
from wormfit.spec.files import Original
from wormfit.surveys import headings
from wormfit.surveys.columns import Columns
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_table
from wormfit.surveys.reading import Reading


def opened(source: Any, names: Iterable[str], options: Options | None = None) -> tuple[Reading, Original | None]:
    """The columns headed by one of `names` are kept under "=" and that name; those of sites and times are ours."""
    options, names = options or Options(), list(names)
    table, original = read_table(source, Options(columns={name: name for name in names}, encoding=options.encoding))
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each date.")
    bare = [heading.replace("(%)", "").replace("%", "").strip() for heading in table.headings]
    positions: dict[str, int] = {}
    for index, heading in enumerate(bare):
        alike = [name for name in names if name == heading] or [
            x for x in names if index in table.find(x) and x not in bare
        ]
        found = headings.meaning(heading)
        ours = f"={alike[0]}" if alike else found.column if found and found.column in ("site", *headings.WHEN) else None
        if ours and positions.setdefault(ours, index) != index:
            raise bad(table.place, f"two columns could each be `{ours.lstrip('=')}`.", "Rename or remove one.")
    if positions.keys().isdisjoint(headings.WHEN):
        for column in ("date", "year"):
            alike_headings = [index for index, heading in enumerate(bare) if column in headings.mentioned(heading)]
            if len(alike_headings) == 1 and alike_headings[0] not in positions.values():  # such as "Date of treatment"
                positions[column] = alike_headings[0]
                break
    if (
        "month" in positions
        and positions.keys().isdisjoint(("year", "date"))
        and "-" in table.columns[positions["month"]][0]
    ):
        positions["date"] = positions.pop("month")
    roles = {
        index: headings.role(heading) for index, heading in enumerate(table.headings) if index not in positions.values()
    }
    return Reading(
        table, Columns(positions, roles), Options(decimal=options.decimal, date_order=options.date_order)
    ), original


def require_sound(reading: Reading) -> None:
    if reading.faults:
        raise InputError(*(fault for number in sorted(reading.faults) for fault in reading.faults[number]))
