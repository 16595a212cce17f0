"""Giving a study's sites their values: those of a table, their coordinates and their areas.

A site whose coordinates or area are at fault stops a run. In a batch it is flagged, and the other sites go on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from wormfit.assembly import areas as reading_areas
from wormfit.assembly.coordinates import SitePlaces, find_places, without_swapped
from wormfit.assembly.inputs import Inputs
from wormfit.errors import Fault, InputError, bad, option, quote
from wormfit.findings import about_maps
from wormfit.geography import stored
from wormfit.geography.areas import AREA, Areas
from wormfit.geography.sphere import COORDINATES
from wormfit.observations.row import Row
from wormfit.observations.row import by_site as group_by_site
from wormfit.spec import files, formulas, schema
from wormfit.spec.study import Study
from wormfit.surveys.notation import headings
from wormfit.surveys.options import Options
from wormfit.surveys.others.site_values import SiteValueTable, read_site_values
from wormfit.surveys.spelling import AS_TOML_KEYS
from wormfit.surveys.survey import site_key

_WITH_COORDINATES = "gp(latitude, longitude) + (1 | site)"  # the formulas of R0 for areas, if the study has none
_WITHOUT_COORDINATES = "(1 | area) + (1 | site)"
_USE_OWN = "Name your own boundary file or column in the study's [areas]."


def with_sites_placed(inputs: Inputs, tables: Sequence[SiteValueTable], by_site: bool, is_stored: bool) -> Inputs:
    """Return the inputs with each site's values. With `by_site`, a fault in one site's place spoils only that site.

    The values are those of the last of the `tables`. One that it replaces may still give the coordinates.
    """
    study, table = inputs.study, tables[-1] if tables else None
    if not (study.has_field or study.areas_table):
        return inputs.with_site_values(table)
    wheres = {site: rows[0].where for site, rows in group_by_site(inputs.rows).items()}
    located, entry = find_places(inputs.surveys, tables, wheres), study.areas_table
    if not (is_stored or (entry and (entry.file or entry.stored))):
        located = without_swapped(located)
    if study.has_field and not located.places:
        remedy = "Give the survey, or `site_values`, the columns latitude and longitude, in decimal degrees."
        raise bad(next(iter(wheres.values())), "gp needs the sites' coordinates, and none has usable ones.", remedy)
    areas, faults = None, dict[str, Fault]()
    if entry and entry.stored:
        areas = stored.read_areas((study.path.parent if study.path else Path()) / entry.stored)
        unlisted = (site for site in wheres if site not in areas.area_of_site)
        faults = {
            site: Fault(wheres[site], f"{entry.stored} does not list {quote(site)}.", _USE_OWN) for site in unlisted
        }
    elif entry:
        areas, faults = _read_areas(inputs, entry, table, located)
        study = _with_default_formula(study, areas, located)
    inputs = _without_sites(inputs, faults | (located.faults if study.has_field else {}), by_site)
    sites = dict.fromkeys(row.site for row in inputs.rows)
    if areas:
        areas = replace(areas, area_of_site={site: areas.area_of_site[site] for site in sites})
        if entry and table and (len(tables) > 1 or not entry.stored) and reading_areas.names_areas(table, areas):
            areas, table = reading_areas.with_source(reading_areas.with_area_values(areas, table), table), None
    inputs = replace(_without_area_column(inputs), study=replace(study, areas=areas)).with_site_values(table)
    places = located.places if sites.keys() <= located.places.keys() else {}
    return inputs.with_values_by_site({site: _values_of(site, inputs.study, places.get(site)) for site in sites})


def columns_provided(study: Study) -> list[str]:
    """Return the covariates that the sites get from their places, and so need not have in a survey."""
    columns = list(COORDINATES) if study.has_field else []
    if entry := study.areas_table:
        columns += [AREA, *(_read_table(study, entry.values, "values").columns if entry.values else ())]
    return columns


def _values_of(site: str, study: Study, place: tuple[float, float] | None) -> dict[str, float | str]:
    """Return a site's own values, with those of its area. An area's size is not that of one of its villages."""
    values = dict(study.site_values.get(site, {}))
    if place:
        values |= dict(zip(COORDINATES, place, strict=True))
    if not study.areas:
        return values
    area = study.areas.area_of_site[site]
    of_area = study.areas.values.get(area, {})
    return (
        {name: value for name, value in of_area.items() if name != "size" or study.areas.are_sites}
        | values
        | {AREA: area}
    )


def _read_areas(
    inputs: Inputs,
    entry: schema.AreasTable,
    table: SiteValueTable | None,
    located: SitePlaces,
) -> tuple[Areas, dict[str, Fault]]:
    """Return the study's areas, and a fault for each site that is in none."""
    study = inputs.study
    if not (entry.file or entry.column):
        raise bad(f"{study.name}: areas", "it has neither a `file` nor a `column`.", "Give one of them, or both.")
    name_option = '`name`, as in areas = { file = "FILE", name = "PROPERTY" }' if study.path else option("areas_name")
    boundaries = (
        reading_areas.read_boundary_file(entry.file, entry.name, name_option, study.path) if entry.file else None
    )
    stated, faults = _stated_areas(inputs.rows, entry.column, table) if entry.column else ({}, {})
    if entry.column:
        _require_no_namesakes(inputs, entry.column, stated, located.wheres)
    members = reading_areas.place_sites(boundaries, stated, located)
    areas = reading_areas.build_areas(boundaries, members)
    if entry.values:
        values = _read_table(study, entry.values, "values")
        areas = reading_areas.with_source(reading_areas.with_area_values(areas, values), values)
    if entry.points:
        points = _read_table(study, entry.points, "points")
        areas = reading_areas.with_source(reading_areas.with_villages(areas, points, study), points)
    return areas, members.faults | faults


def _read_table(study: Study, entry: schema.FileTable, key: str) -> SiteValueTable:
    file = files.find_table("survey", entry.file, study.path, f"{study.name}: areas.{key}")
    options = Options.from_toml(**entry.model_dump(exclude={"file"}))
    return read_site_values(file, study, options, are_new=key == "points", spelling=AS_TOML_KEYS)


def _stated_areas(
    rows: list[Row], column: str, table: SiteValueTable | None
) -> tuple[dict[str, str], dict[str, Fault]]:
    """Return the area that a column gives each site, and a fault for each site that has two."""
    if table and table.gives_each_site(column):
        values = table.values_for({row.site: row.where for row in reversed(rows)}, ())
        return {row.site: str(values[row.site][column]) for row in rows}, {}
    stated: dict[str, str] = {}
    faults = {}
    for row in rows:
        area = str(dict(row.covariates)[column])
        if site_key(first := stated.setdefault(row.site, area)) != site_key(area):
            problem = f"{quote(row.site)} is in {quote(area)} here, and in {quote(first)} on an earlier row."
            faults[row.site] = Fault(row.where, problem, "Correct one. If they are two places, give each its own name.")
    return stated, faults


def _require_no_namesakes(inputs: Inputs, column: str, stated: Mapping[str, str], wheres: Mapping[str, str]) -> None:
    """Raise InputError if the sites of one `stated` area are in two wider ones, so that the name covers two places."""
    level = headings.area_level(column)
    for heading, wider in inputs.areas_by_heading().items():
        if level is None or (wider_level := headings.area_level(heading)) is None or wider_level >= level:
            continue
        first_seen: dict[str, str] = {}
        for site in (site for site in stated if site in wider):
            if site_key(first := first_seen.setdefault(site_key(stated[site]), wider[site])) != site_key(wider[site]):
                problem = (
                    f"two areas are named {quote(stated[site])}: {quote(heading)} is {quote(wider[site])} here, and "
                    f"{quote(first)} on another row."
                )
                remedy = f"Give each its own name, or use a column of codes. If they are one, correct {quote(heading)}."
                raise bad(wheres[site], problem, remedy)


def _without_area_column(inputs: Inputs) -> Inputs:
    """Drop the column of areas from the rows' covariates, unless a formula uses it under that name."""
    study = inputs.study
    column = study.areas_table.column if study.areas_table else None
    if column is None or (column != AREA and column in formulas.columns_of(study.formulas.values())):
        return inputs

    def without(row: Row) -> Row:
        return replace(row, covariates=tuple(pair for pair in row.covariates if pair[0] != column))

    return replace(inputs, surveys=tuple(replace(x, rows=tuple(map(without, x.rows))) for x in inputs.surveys))


def _with_default_formula(study: Study, areas: Areas, located: SitePlaces) -> Study:
    """Give R0 a formula if it has none, since an area's unsurveyed villages can be described only through one."""
    stated = study.formulas.get("R0")
    if areas.are_sites or study.pooling != "none" or (stated and stated.tells_sites_apart):
        return study
    text = _WITH_COORDINATES if areas.shapes and located.places else _WITHOUT_COORDINATES
    if stated:
        text = f"{text} + {stated.text}"
    return replace(
        study,
        formulas={**study.formulas, "R0": formulas.parse(text, f"{study.name}: the default effects.R0, {text}")},
        document={**study.document, "effects": {**study.document.get("effects", {}), "R0": text}},
        findings=(*study.findings, about_maps.default_formula(text)),
    )


def _without_sites(inputs: Inputs, faults: Mapping[str, Fault], by_site: bool) -> Inputs:
    """Raise the faults or, in a batch where most sites have none, mark their sites as spoilt."""
    if not faults:
        return inputs
    if not by_site or 2 * len(faults) > len({row.site for row in inputs.rows}):
        raise InputError(*faults.values())
    surveys = []
    for survey in inputs.surveys:
        spoilt = {row.site: str(faults[row.site]) for row in survey.rows if row.site in faults}
        rows = tuple(row for row in survey.rows if row.site not in faults)
        places = {site: place for site, place in survey.places.items() if site not in faults}
        surveys.append(replace(survey, rows=rows, spoilt={**survey.spoilt, **spoilt}, places=places))
    return replace(inputs, surveys=tuple(surveys))
