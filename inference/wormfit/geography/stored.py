"""A study's areas as one GeoJSON file among a folder's inputs, which holds all that was read about them."""

import json
from pathlib import Path

from wormfit.errors import bad
from wormfit.geography.areas import Areas


def areas_text(areas: Areas) -> str:
    """Return the file's content. Areas that came from a column are features with no geometry."""
    geometries = {}
    if areas.shapes:
        from wormfit.geography.polygons import to_geojson  # needs the extra `maps`

        geometries = {name: to_geojson(shape) for name, shape in areas.shapes.items()}
    features = [
        {
            "type": "Feature",
            "properties": {
                "area": name,
                "sites": areas.sites[name],
                "values": areas.values.get(name, {}),
                "villages": areas.villages.get(name, {}),
            },
            "geometry": geometries.get(name),
        }
        for name in areas.names
    ]
    return json.dumps({"type": "FeatureCollection", "are_sites": areas.are_sites, "features": features}) + "\n"


def read_areas(path: Path) -> Areas:
    """Read the file that `areas_text` gave."""
    try:
        document = json.loads(path.read_bytes())
        areas = {feature["properties"]["area"]: feature["properties"] for feature in document["features"]}
        geometries = dict(zip(areas, (feature["geometry"] for feature in document["features"]), strict=True))
        are_sites = document["are_sites"]
    except (OSError, ValueError, KeyError, TypeError):
        raise bad(
            path.name, "the stored areas are missing or damaged.", "Fit the study again from its own files."
        ) from None
    shapes = {}
    if any(geometries.values()):
        from wormfit.geography.polygons import from_geojson  # needs the extra `maps`

        shapes = {name: from_geojson(geometry) for name, geometry in geometries.items()}
    return Areas(
        tuple(areas),
        {site: name for name, area in areas.items() for site in area["sites"]},
        shapes,
        are_sites,
        values={name: area["values"] for name, area in areas.items() if area["values"]},
        villages={name: area["villages"] for name, area in areas.items() if area["villages"]},
    )
