"""The public function `map_areas`, which gives the prevalence in every area, surveyed or not."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from wormfit import cluster, defaults
from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.targets import choose_seed, open_region
from wormfit.assembly import areas as reading_areas
from wormfit.assembly.coordinates import SitePlaces
from wormfit.errors import InputError, bad, option, require_known
from wormfit.findings import about_maps
from wormfit.findings.finding import tell
from wormfit.geography.areas import Areas
from wormfit.interventions.areas.mapping import draws_for_map, rows_of_map
from wormfit.interventions.areas.posterior import MappedAreas
from wormfit.interventions.areas.region import Region
from wormfit.interventions.asking import ask
from wormfit.interventions.plans.site_plans import plan_best_scenarios
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.serialise import csv_text, to_json_value
from wormfit.spec.files import PathLike
from wormfit.spec.times import Moment
from wormfit.store.staging import check_file, writing_file
from wormfit.surveys.survey import site_key
from wormfit.types import JsonValue

_MAPS = ("prevalence", "chance", "scenario")
_GEOJSON = (".geojson", ".json")


def map_areas(
    target: Target,
    areas: PathLike | None = None,
    goal: float | None = None,
    *,
    areas_name: str | None = None,
    as_of: Moment | None = None,
    samples: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    show: str = defaults.MAP,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Give the prevalence in every area, surveyed or not, and its chance of being below a goal.

    Args:
        target: A run (a `Run` or its folder), or a batch's folder.
        areas: A boundary file: GeoJSON, or a shapefile that may be zipped. By default, the study's own areas.
        goal: The prevalence to be below; 1% is 0.01. By default it is the study's, or else 1%.
        areas_name: The property that names the file's areas, if it has more than one.
        as_of: The date or model time of the map. By default it is the study's, or else the latest date of any survey
            or round of the history.
        samples: How many of the draws to use.
        seed: The seed of the random numbers; by default that of the fit.
        out: A .csv or .geojson file for the rows.
        plot: A .png, .svg or .pdf file for a map.
        show: What that map shows: "prevalence", the "chance" of being below the goal, or the best "scenario".
        force: Replace what an earlier call wrote.
        workers: The number of processes that share the areas; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each area, with its surveyed `sites`, its prevalence, `probability_below_goal` and
        `share_from_own_surveys`.

    Examples:
        >>> wormfit.map_areas("runs/villages", "districts.geojson", 0.2, plot="map.png")
    """
    require_known(option("show"), "map", show, _MAPS)
    check_figures(force, plot)
    is_geojson = out is not None and Path(out).suffix.lower() in _GEOJSON
    if out is not None:
        if not is_geojson and Path(out).suffix.lower() != ".csv":
            raise bad(str(out), "the format is not clear from this name.", "End it with .csv or .geojson.")
        check_file(out, force, *([areas] if areas else []))
    cluster.check_options(workers, scheduler)
    if areas is None and areas_name is not None:
        raise bad(option("areas_name"), "there is no boundary file.", f"Give {option('areas', 'FILE')}.")
    for_scenarios = (lambda _: SCENARIO_DRAWS) if show == "scenario" else draws_for_map
    with open_region(target, for_scenarios if samples is None else lambda _: samples, as_of, seed) as (sites, region):
        chosen = region.study.areas if areas is None else _read_areas(areas, areas_name, region)
        if chosen is None:
            raise bad("map", "the study has no areas.", f"Give a boundary file with {option('areas', 'FILE')}.")
        if (plot or is_geojson) and not chosen.shapes:
            fault = "the study's areas come from a column, and have no boundaries."
            raise bad(str(plot or out), fault, f"Give a boundary file with {option('areas', 'FILE')}.")
        if show == "scenario" and not sites.scenarios:
            raise bad(option("show"), "the study has no scenarios.", "Add some under [scenarios].")
        mapped = MappedAreas(region, chosen, sites if areas is None else replace(sites, open_cache=None))
        outlook = sites.outlook if goal is None else replace(sites.outlook, goal=goal)
        with cluster.connect(workers or (None if scheduler else 0), scheduler) as spread:
            area_rows, answers = rows_of_map(mapped, outlook, spread)
            answers.tell_findings()
            rows, plan = to_json_value(area_rows), []
            if show == "scenario":
                compared = ask(
                    mapped.posterior(), ScenariosQuery(sites.scenarios, outlook, choose_seed(sites, seed)), spread
                )
                compared.tell_findings()
                plan = to_json_value(plan_best_scenarios(compared))
                rows = [row | {"best": area["scenario"]} for row, area in zip(rows, plan, strict=True)]
    if out is not None:
        _write_rows(out, rows, chosen, is_geojson, force)
    if plot:
        from wormfit.report.pages.areas import draw_maps  # Matplotlib is slow to import

        if (picture := draw_maps(chosen, rows, plan).get(show)) is None:
            raise bad(option("show"), f"no area has a {show} to draw.", f"Give a {option('goal')}, or see `doubts`.")
        draw(plot, force, lambda: picture, sites.doubt)
    return pd.DataFrame(rows)


def _read_areas(file: PathLike, name: str | None, region: Region) -> Areas:
    """Read a map's own boundaries. They may cover only a part of the surveyed region, or none of it."""
    boundaries = reading_areas.read_boundary_file(file, name, option("areas_name"), None)
    studied = region.study.areas
    wheres = dict.fromkeys(region.place_names, "the fit's sites")
    places = {site: place for site, place in region.places.items() if site in wheres}
    stated = {site: studied.area_of_site[site] for site in wheres} if studied and len(places) < len(wheres) else {}
    if not (
        stated
        or places
        or region.study.uses_coordinates
        or set(map(site_key, wheres)) & set(map(site_key, boundaries.shapes))
    ):
        fault = "no site is named as one of its areas is, and the fit did not read any coordinates."
        raise bad(boundaries.file, fault, f"Fit again with {option('areas', 'FILE')}.")
    members = reading_areas.place_sites(boundaries, stated, SitePlaces({} if stated else places, {}, wheres))
    if members.faults and (stated or not places or members.are_sites):  # then the sites are matched by name
        raise InputError(*members.faults.values())
    if len(members.swapped) > max(len(members.area_of_site), len(wheres) / 2):
        fault = "most sites are outside its areas, and would be inside with their latitude and longitude swapped."
        raise bad(
            boundaries.file,
            fault,
            "Swap the latitude and longitude in the survey or in this file, whichever is wrong.",
        )
    areas = reading_areas.build_areas(boundaries, members)
    tell(*(about_maps.areas_read(sentence) for sentence in areas.reading))
    if members.faults:
        tell(about_maps.sites_outside_map(len(members.faults), len(wheres)))
    if (
        studied is None
        or set(studied.names) != set(areas.names)
        or any(studied.area_of_site[x] != y for x, y in areas.area_of_site.items())
    ):
        return areas
    return replace(
        studied, names=areas.names, shapes=areas.shapes
    )  # the study's own areas, with all that it says of them


def _write_rows(out: PathLike, rows: list[dict[str, JsonValue]], areas: Areas, is_geojson: bool, force: bool) -> None:
    if is_geojson:
        from wormfit.store.geojson import geojson_text  # needs the extra `maps`
    with writing_file(out, force) as staging:
        text = geojson_text(areas.shapes, rows) if is_geojson else csv_text(pd.DataFrame(rows))
        staging.write_text(text, encoding="utf-8")
