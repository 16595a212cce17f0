"""Geometry on areas' polygons: which one holds a place, and points that are spread evenly over one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wormfit.geography.areas import Shape
from wormfit.geography.libraries import shapely
from wormfit.geography.sphere import Degrees, positions_of

MARGIN = 2.0  # km: a place that is no further than this outside an area belongs to it
_NEAREST_TRIED = 0.1  # degrees; areas this much further than the nearest are measured too, since a degree varies
_MOST_CANDIDATES = 2**17


class Location(NamedTuple):
    """The area that holds a place, or is nearest to it."""

    area: str
    distance: float  # in km; 0 if the place is inside


def locate(shapes: Mapping[str, Shape], places: Degrees) -> list[Location]:
    """Return each place's area. Where areas overlap or meet, the first by name has it."""
    names = sorted(shapes)
    tree, points = (
        shapely.STRtree([shapes[name] for name in names]),
        shapely.points(np.reshape(places, (-1, 2))[:, ::-1]),
    )
    locations: dict[int, Location] = {}
    for point, area in sorted(tree.query(points, "intersects").T.tolist()):
        locations.setdefault(point, Location(names[area], 0.0))
    for index in sorted(set(range(len(points))) - locations.keys()):
        point = points[index]
        reach = point.distance(tree.geometries[tree.nearest(point)]) + _NEAREST_TRIED
        near = np.sort(tree.query(point, "dwithin", reach))
        ends = shapely.get_coordinates(shapely.shortest_line(tree.geometries[near], point))[::2, ::-1]
        distances = np.linalg.norm(positions_of(ends) - positions_of(places[index]), axis=1)
        locations[index] = Location(names[near[distances.argmin()]], float(distances.min()))
    return [locations[index] for index in range(len(points))]


def inner_point(shape: Shape) -> Degrees:
    """Return one place well inside a shape: its centroid, unless that is outside it."""
    point = shape.centroid if shape.contains(shape.centroid) else shape.point_on_surface()
    return np.array([[point.y, point.x]])


def even_points(shape: Shape, count: int) -> Degrees:
    """Return about `count` places that are spread evenly over a shape's ground, by a Halton sequence in each part."""
    from scipy.stats import qmc  # slow to import

    parts = sorted(shapely.get_parts(shape), key=lambda part: -part.area)
    grounds = np.cumsum([0.0, *(part.area * np.cos(np.radians(part.centroid.y)) for part in parts)])
    places = []
    for part, wanted in zip(parts, np.diff(np.round(count * grounds / grounds[-1])).astype(int), strict=True):
        if not wanted:
            continue
        west, south, east, north = part.bounds
        tries = min(int(2 * wanted * part.envelope.area / part.area) + 16, _MOST_CANDIDATES)
        across, up = qmc.Halton(2, scramble=False).random(tries + 1)[1:].T
        low, high = np.sin(np.radians([south, north]))
        longitudes, latitudes = west + across * (east - west), np.degrees(np.arcsin(low + up * (high - low)))
        inside = np.column_stack([latitudes, longitudes])[shapely.contains_xy(part, longitudes, latitudes)]
        places.append(inside[:wanted] if len(inside) else inner_point(part))
    return np.vstack(places)


def to_geojson(shape: Shape) -> dict[str, Any]:
    """Return a shape as a GeoJSON geometry, with its outer rings anticlockwise as RFC 7946 asks."""
    return dict(shapely.geometry.mapping(shapely.orient_polygons(shape)))


def from_geojson(geometry: Mapping[str, Any]) -> Shape:
    """Return the shape of a GeoJSON geometry that `to_geojson` wrote."""
    return shapely.geometry.shape(geometry)


def outlines(shapes: Sequence[Shape], resolution: int) -> list[list[np.ndarray]]:
    """Return each shape's rings as x and y, simplified for a drawing of them all that is `resolution` dots wide."""
    west, south, east, north = shapely.total_bounds(shapes)
    simplified = shapely.orient_polygons(shapely.simplify(shapes, max(east - west, north - south) / resolution))
    return [[np.array(ring.coords) for ring in shapely.get_rings(shapely.get_parts(shape))] for shape in simplified]


def across_date_line(shapes: Mapping[str, Shape]) -> Mapping[str, Shape]:
    """Return the shapes with longitudes from 0 to 360 if they straddle the date line, and otherwise as they are."""
    longitudes = shapely.get_coordinates(list(shapes.values()))[:, 0]
    if not (np.ptp(longitudes) > 180 > np.ptp(longitudes % 360)):
        return shapes
    return {name: shapely.transform(shape, lambda xy: xy + (xy < 0) * [360, 0]) for name, shape in shapes.items()}
