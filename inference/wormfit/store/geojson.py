"""A map's rows as GeoJSON (RFC 7946), which a GIS such as QGIS opens as a layer."""

import json
from collections.abc import Mapping, Sequence

from wormfit.geography.areas import Shape
from wormfit.geography.polygons import to_geojson
from wormfit.types import JsonValue


def geojson_text(shapes: Mapping[str, Shape], rows: Sequence[Mapping[str, JsonValue]]) -> str:
    """Return a feature for each area, with its polygon in degrees and its row as the properties."""
    features = [
        {"type": "Feature", "properties": row, "geometry": to_geojson(shapes[str(row["area"])])} for row in rows
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False, allow_nan=False) + "\n"
