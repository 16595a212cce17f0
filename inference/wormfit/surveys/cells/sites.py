"""Read each row's site, so that one place has one name, and gather what the table says about each site.

That includes the areas that it lies in, its villages and its coordinates.
"""

from collections.abc import Sequence
from contextlib import suppress
from statistics import median_low

from wormfit.errors import bad, quote
from wormfit.geography.sphere import is_a_place
from wormfit.observations.row import DEFAULT_SITE
from wormfit.spec import limits
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import POINT
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.survey import COVARIATE, site_key
from wormfit.wording import listed

_FEW_VALUES = 20  # the most distinct cells in a column that may describe how a site was surveyed
_APART = 0.25  # degrees between two places of one name, beyond which they are not one village


def read_sites(reading: TableReading) -> list[str]:
    """Return each row's site, or "" where it has none that can be used.

    With no column of sites, the narrowest area that varies stands for them.
    """
    table = reading.table
    wider = _area_columns(reading)
    if not reading.has("site") and (varying := [index for index in wider if len(table.distinct(index)) > 1]):
        reading.use("site", varying[0])
    if not reading.has("site"):
        return [DEFAULT_SITE] * len(reading)
    names = _site_names(reading)
    level = headings.area_level(reading.heading("site"))
    column = headings.column_of(reading.heading("site"))
    if level is not None:
        wider = [index for index in wider if (headings.area_level(table.headings[index]) or 0) < level]
    if not reading.is_tidy and (level is not None or reading.options.by is None or column == "site"):
        names = _tell_namesakes_apart(reading, names, wider, are_villages=level is None)
    distinct = set(names) - {""}
    if len(distinct) > limits.SITES:
        raise bad(table.name, f"{len(distinct):,} sites, over the limit of {limits.SITES:,}.", "Split the file.")
    return names


def _area_columns(reading: TableReading) -> list[int]:
    """Return the unread columns of administrative areas, from the narrowest."""
    return sorted(reading.with_role("area"), key=lambda x: -(headings.area_level(reading.table.headings[x]) or 0))


def _cells_by_site(reading: TableReading, names: Sequence[str], index: int) -> dict[str, list[str]]:
    """Return each site's distinct cells in a column, without those that are missing."""
    by_site: dict[str, list[str]] = {}
    for name, cell in dict.fromkeys(zip(names, reading.table.columns[index], strict=True)):
        if name and not is_missing(cell):
            by_site.setdefault(name, []).append(str(cell))
    return dict(sorted(by_site.items()))


def areas(reading: TableReading, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return each site's own name and the areas that it lies in, by heading and site.

    A site whose rows differ in a column is left out under that heading.
    """
    levels = dict(enumerate(map(headings.area_level, reading.table.headings)))
    in_formulas = [
        at for name, at in reading.positions.items() if name.startswith(COVARIATE) and levels[at] is not None
    ]
    from_narrowest = sorted([*_area_columns(reading), *in_formulas], key=lambda at: -(levels[at] or 0))
    indices = ([reading.positions["site"]] if reading.has("site") else []) + from_narrowest
    return {
        reading.table.headings[index]: {
            name: cells[0]
            for name, cells in _cells_by_site(reading, names, index).items()
            if len(set(map(site_key, cells))) == 1
        }
        for index in indices
    }


def _village_column(reading: TableReading) -> int | None:
    """Return the unread column that tells most villages or clusters apart, where the sites are areas."""
    table = reading.table
    candidates = [
        index
        for index, role in reading.roles.items()
        if role not in ("ignored", "point")
        and headings.names_villages(table.headings[index])
        and not all(cell.isalpha() and len(cell) > 1 and results.is_result(cell) for cell in table.distinct(index))
    ]
    return max(candidates, key=lambda index: len(table.distinct(index)), default=None)


def villages(reading: TableReading, names: Sequence[str]) -> dict[str, frozenset[str]]:
    """Return the distinct villages of each site."""
    index = _village_column(reading)
    if index is None:
        return {}
    return {name: frozenset(map(site_key, cells)) for name, cells in _cells_by_site(reading, names, index).items()}


def village_of_rows(reading: TableReading, names: Sequence[str]) -> dict[str, str]:
    """Return each row's village by its place in the file, if some site has several."""
    index = _village_column(reading)
    table = reading.table
    if index is None or all(len(x) < 2 for x in villages(reading, names).values()):
        return {}
    return {
        table.where(row): "" if is_missing(cell) else site_key(cell) for row, cell in enumerate(table.columns[index])
    }


def descriptive_cells(reading: TableReading, names: Sequence[str]) -> dict[str, dict[str, frozenset[str]]]:
    """Return, by heading and site, the distinct cells of each column of few values that is neither read nor ignored."""
    table = reading.table
    return {
        table.headings[index]: {name: frozenset(cells) for name, cells in _cells_by_site(reading, names, index).items()}
        for index, role in reading.roles.items()
        if role != "ignored" and len(table.distinct(index)) <= _FEW_VALUES
    }


def coordinate_columns(reading: TableReading) -> list[int]:
    """Return the columns of latitude and longitude, or else one column that holds both, or else none."""
    indices = [index for role in ("latitude", "longitude") for index in reading.with_role(role)[:1]]
    return indices if len(indices) == 2 else reading.with_role("point")[:1]


def _coordinate_cells(reading: TableReading) -> list[Sequence[str]]:
    """Return the cells of latitude and of longitude, or [] if there are none."""
    columns = [reading.table.columns[index] for index in coordinate_columns(reading)]
    if len(columns) == 1:
        pairs = list(map(POINT.fullmatch, columns[0]))
        return [[pair[axis] if pair else "" for pair in pairs] for axis in (1, 2)]
    return columns


def _site_names(reading: TableReading) -> list[str]:
    """Return each row's site under the first spelling of its name, and add a fault for each row that has none.

    A site that is marked as missing is named by its coordinates, if it has them.
    """
    distinct = list(dict.fromkeys(reading.cells("site")))
    if not any(distinct):
        return [DEFAULT_SITE] * len(reading)
    are_codes = all(len(cell) <= 3 for cell in distinct)
    spellings: dict[str, str] = {}
    name_of = {}
    for cell in filter(None, distinct):
        is_namibia = are_codes and cell.casefold() == "na"
        if reading.is_tidy or len(distinct) == 1 or not is_missing(cell) or is_namibia:
            name_of[cell] = str(spellings.setdefault(site_key(cell), cell))
    names = [name_of.get(cell, "") for cell in reading.cells("site")]
    axes = _coordinate_cells(reading)
    for row in [row for row, name in enumerate(names) if not name]:
        cell = reading.cells("site")[row]
        coordinates = [axis[row] for axis in axes]
        if cell and axes and not any(map(is_missing, coordinates)):
            names[row] = f"unnamed ({', '.join(coordinates)})"
        else:
            problem = "`site` is a missing name, such as NA" if cell else "`site` is blank"
            reading.add_fault(row, f"{problem}, and other rows have one.", "Fill it in on every row.")
    return names


def _tell_namesakes_apart(
    reading: TableReading, names: list[str], wider: Sequence[int], are_villages: bool
) -> list[str]:
    """Add to each name that several places share the narrowest of the `wider` areas that tells them apart.

    A blank tells nothing apart, and coordinates split only villages. The user is asked before coordinates split any
    site, and before an area splits sites whose column the user named.
    """
    table = reading.table
    options = reading.options
    if options.assume.get("same-name") == "one-place":
        return names
    columns = {table.headings[index]: table.columns[index] for index in wider}
    certain = [] if options.by or "site" in options.columns else list(columns)
    unplaced = {
        name for column in columns.values() for name, cell in set(zip(names, column, strict=True)) if is_missing(cell)
    }
    if are_villages and (unplaced or not columns) and (places := _place_labels(reading, names)):
        heading = table.headings[coordinate_columns(reading)[0]]
        columns[heading] = [
            place if name in unplaced or not wider else "" for name, place in zip(names, places, strict=True)
        ]
    for heading, column in columns.items():
        areas_by_name: dict[str, dict[str, str]] = {}
        for name, area in dict.fromkeys(zip(names, column, strict=True)):
            if not is_missing(area):
                areas_by_name.setdefault(name, {}).setdefault(site_key(area), area)
        shared = {name: its_areas for name, its_areas in areas_by_name.items() if name and len(its_areas) > 1}
        if shared:
            problem = f"rows of one name ({listed(shared, 3)}) differ in {quote(heading)}, so may be different places."
            if heading not in certain and options.answer("same-name", table.name, problem, "Say which.") == "one-place":
                break
            reading.remarks.append(f"places of one name told apart by {quote(heading)}")
            names = [
                f"{name} ({shared[name][site_key(area)]})" if name in shared and not is_missing(area) else name
                for name, area in zip(names, column, strict=True)
            ]
    return names


def _distinct_points(reading: TableReading, names: Sequence[str]) -> dict[tuple[str, ...], tuple[float, float]]:
    """Return each distinct point in decimal degrees, by its site and its cells."""
    axes = _coordinate_cells(reading)
    if not axes:
        return {}
    points = {}
    for key in dict.fromkeys(zip(names, *axes, strict=True)):
        with suppress(ValueError):
            north, east = (float(cell.replace(",", ".").replace("−", "-")) for cell in key[1:])
            if is_a_place(north, east):
                points[key] = north, east
    return points


def _place_labels(reading: TableReading, names: list[str]) -> list[str]:
    """Label each row with the first point near it at which a site of its name was seen.

    Return [] if there are no points.
    """
    anchors: dict[str, list[tuple[float, float]]] = {}
    anchor_of = {}
    for key, point in _distinct_points(reading, names).items():
        earlier = anchors.setdefault(key[0], [])
        anchor_of[key] = next(
            (anchor for anchor in earlier[:100] if max(abs(anchor[0] - point[0]), abs(anchor[1] - point[1])) <= _APART),
            point,
        )
        if anchor_of[key] is point:
            earlier.append(point)
    places = (
        anchor_of.get(key) or next(iter(anchors.get(key[0], ())), None)
        for key in zip(names, *_coordinate_cells(reading), strict=True)
    )
    return [f"{place[0]:.2f}, {place[1]:.2f}" if place else "" for place in places] if anchor_of else []


def coordinates(reading: TableReading, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return the median latitude and longitude of each site's distinct points."""
    by_site: dict[str, list[tuple[float, float]]] = {}
    for key, point in _distinct_points(reading, names).items():
        by_site.setdefault(key[0], []).append(point)
    return {
        name: (median_low(x for x, _ in points), median_low(y for _, y in points)) for name, points in by_site.items()
    }


def unusable_coordinates(reading: TableReading, names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Return the first cells of latitude and longitude of each site that has no usable point."""
    axes, placed = _coordinate_cells(reading), {key[0] for key in _distinct_points(reading, names)}
    rows = reversed(list(zip(names, *axes, strict=True))) if axes else ()
    return {name: (str(north), str(east)) for name, north, east in rows if name not in placed}
