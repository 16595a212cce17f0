"""Each row's site: one name for one place."""

from collections.abc import Sequence
from contextlib import suppress
from statistics import median_low

from wormfit.errors import bad, quote
from wormfit.observations.row import DEFAULT_SITE
from wormfit.spec import limits
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import POINT
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_FEW_VALUES = 20
_APART = 0.25  # degrees between two places of one name, beyond which they are not one village


def read(reading: Reading) -> list[str]:
    """ "" where a row has none that can be used."""
    table = reading.table
    wider = _from_narrowest(reading)
    if not reading.has("site") and (varying := [index for index in wider if len(table.values(index)) > 1]):
        reading.use("site", varying[0])
    if not reading.has("site"):
        return [DEFAULT_SITE] * len(reading)
    names = _named(reading)
    level, column = headings.area_level(reading.heading("site")), headings.column_of(reading.heading("site"))
    if level is not None:
        wider = [index for index in wider if (headings.area_level(table.headings[index]) or 0) < level]
    if not reading.is_tidy and (level is not None or reading.options.by is None or column == "site"):
        names = _told_apart(reading, names, wider, are_villages=level is None)
    if len(distinct := set(names) - {""}) > limits.SITES:
        raise bad(table.name, f"{len(distinct):,} sites, over the limit of {limits.SITES:,}.", "Split the file.")
    return names


def _from_narrowest(reading: Reading) -> list[int]:
    return sorted(reading.with_role("area"), key=lambda x: -(headings.area_level(reading.table.headings[x]) or 0))


def _by_site(reading: Reading, names: Sequence[str], index: int) -> dict[str, list[str]]:
    """Return each site's distinct cells in a column, without those that are missing."""
    by_site: dict[str, list[str]] = {}
    for name, cell in dict.fromkeys(zip(names, reading.table.columns[index], strict=True)):
        if name and not is_missing(cell):
            by_site.setdefault(name, []).append(str(cell))
    return dict(sorted(by_site.items()))


def areas(reading: Reading, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """By heading and site. A site whose rows differ in a column is not under it."""
    indices = ([reading.positions["site"]] if reading.has("site") else []) + _from_narrowest(reading)
    return {
        reading.table.headings[index]: {
            name: cells[0]
            for name, cells in _by_site(reading, names, index).items()
            if len(set(map(site_key, cells))) == 1
        }
        for index in indices
    }


def _village_column(reading: Reading) -> int | None:
    """Return the unread column that tells most villages or clusters apart, where the sites are areas."""
    table = reading.table
    candidates = [
        index
        for index, role in reading.roles.items()
        if role not in ("ignored", "point")
        and headings.names_villages(table.headings[index])
        and not all(cell.isalpha() and len(cell) > 1 and results.is_result(cell) for cell in table.values(index))
    ]
    return max(candidates, key=lambda index: len(table.values(index)), default=None)


def villages(reading: Reading, names: Sequence[str]) -> dict[str, frozenset[str]]:
    """Return the distinct villages of each site."""
    by_site = {} if (index := _village_column(reading)) is None else _by_site(reading, names, index)
    return {name: frozenset(map(site_key, cells)) for name, cells in by_site.items()}


def village_of_rows(reading: Reading, names: Sequence[str]) -> dict[str, str]:
    """Return each row's village by its place in the file, if some site has several."""
    index, table = _village_column(reading), reading.table
    if index is None or all(len(x) < 2 for x in villages(reading, names).values()):
        return {}
    return {
        table.where(row): "" if is_missing(cell) else site_key(cell) for row, cell in enumerate(table.columns[index])
    }


def described(reading: Reading, names: Sequence[str]) -> dict[str, dict[str, frozenset[str]]]:
    """Return, by heading and site, the distinct cells of each column of few values that is neither read nor ignored."""
    table = reading.table
    return {
        table.headings[index]: {name: frozenset(cells) for name, cells in _by_site(reading, names, index).items()}
        for index, role in reading.roles.items()
        if role != "ignored" and len(table.values(index)) <= _FEW_VALUES
    }


def place_columns(reading: Reading) -> list[int]:
    """Those of latitude and longitude, or else one that holds both, or else none."""
    found = [index for role in ("latitude", "longitude") for index in reading.with_role(role)[:1]]
    return found if len(found) == 2 else reading.with_role("point")[:1]


def _axes(reading: Reading) -> list[Sequence[str]]:
    """The cells of latitude and of longitude, if there are any."""
    found = [reading.table.columns[index] for index in place_columns(reading)]
    if len(found) == 1:
        pairs = list(map(POINT.fullmatch, found[0]))
        return [[pair[axis] if pair else "" for pair in pairs] for axis in (1, 2)]
    return found


def _named(reading: Reading) -> list[str]:
    """The first spelling of each stands for the others."""
    distinct = list(dict.fromkeys(reading.cells("site")))
    if not any(distinct):
        return [DEFAULT_SITE] * len(reading)
    are_codes = all(len(cell) <= 3 for cell in distinct)  # among which NA is Namibia
    spellings: dict[str, str] = {}
    known = {
        cell: str(spellings.setdefault(site_key(cell), cell))
        for cell in distinct
        if cell
        and (reading.is_tidy or len(distinct) == 1 or not is_missing(cell) or (are_codes and cell.casefold() == "na"))
    }
    names = [known.get(cell, "") for cell in reading.cells("site")]
    axes = _axes(reading)
    for row in (row for row, name in enumerate(names) if not name):
        cell, coordinates = reading.cells("site")[row], [axis[row] for axis in axes]
        if cell and axes and not any(map(is_missing, coordinates)):
            names[row] = f"unnamed ({', '.join(coordinates)})"
        else:
            problem = "`site` is a missing name, such as NA" if cell else "`site` is blank"
            reading.fault(row, f"{problem}, and other rows have one.", "Fill it in on every row.")
    return names


def _told_apart(reading: Reading, names: list[str], wider: Sequence[int], are_villages: bool) -> list[str]:
    """Places of one name get the narrowest area that tells them apart. A blank tells nothing apart.

    Coordinates split only villages. Neither they nor an area split the sites that the user named, without asking.
    """
    table, options = reading.table, reading.options
    if options.assume.get("same-name") == "one-place":
        return names
    columns = {table.headings[index]: table.columns[index] for index in wider}
    certain = [] if options.by or "site" in options.columns else list(columns)
    unplaced = {
        name for column in columns.values() for name, x in set(zip(names, column, strict=True)) if is_missing(x)
    }
    if are_villages and (unplaced or not columns) and (places := _places(reading, names)):
        heading = table.headings[place_columns(reading)[0]]
        columns[heading] = [x if name in unplaced or not wider else "" for name, x in zip(names, places, strict=True)]
    for heading, column in columns.items():
        found: dict[str, dict[str, str]] = {}
        for name, area in dict.fromkeys(zip(names, column, strict=True)):
            if not is_missing(area):
                found.setdefault(name, {}).setdefault(site_key(area), area)
        shared = {name: own for name, own in found.items() if name and len(own) > 1}
        if shared:
            problem = f"rows of one name ({listed(shared, 3)}) differ in {quote(heading)}, so may be different places."
            if heading not in certain and options.answer("same-name", table.name, problem, "Say which.") == "one-place":
                break
            reading.said.append(f"places of one name told apart by {quote(heading)}")
            names = [
                f"{name} ({shared[name][site_key(area)]})" if name in shared and not is_missing(area) else name
                for name, area in zip(names, column, strict=True)
            ]
    return names


def _points(reading: Reading, names: Sequence[str]) -> dict[tuple[str, ...], tuple[float, float]]:
    """By a site and its cells, each distinct place in decimal degrees. Exports write 0, 0 for one that is not known."""
    axes, points = _axes(reading), {}
    for key in dict.fromkeys(zip(names, *axes, strict=True)) if axes else ():
        with suppress(ValueError):
            north, east = (float(cell.replace(",", ".").replace("−", "-")) for cell in key[1:])
            if abs(north) <= 90 and abs(east) <= 180 and (north, east) != (0, 0):
                points[key] = north, east
    return points


def _places(reading: Reading, names: list[str]) -> list[str]:
    """For each row, the coordinates at which a place of its name was first seen near it."""
    seen: dict[str, list[tuple[float, float]]] = {}
    known = {}
    for key, point in _points(reading, names).items():
        earlier = seen.setdefault(key[0], [])
        known[key] = next(
            (x for x in earlier[:100] if max(abs(x[0] - point[0]), abs(x[1] - point[1])) <= _APART), point
        )
        if known[key] is point:
            earlier.append(point)
    places = (
        known.get(key) or next(iter(seen.get(key[0], ())), None) for key in zip(names, *_axes(reading), strict=True)
    )
    return [f"{place[0]:.2f}, {place[1]:.2f}" if place else "" for place in places] if known else []


def coordinates(reading: Reading, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The middle of each site's rows."""
    by_site: dict[str, list[tuple[float, float]]] = {}
    for key, point in _points(reading, names).items():
        by_site.setdefault(key[0], []).append(point)
    return {
        name: (median_low(x for x, _ in points), median_low(y for _, y in points)) for name, points in by_site.items()
    }
