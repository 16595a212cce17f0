"""Reading a boundary file as named, valid polygons in degrees of longitude and latitude."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wormfit.errors import Fault, InputError, bad, choose_from, quote
from wormfit.geography.areas import Shape
from wormfit.geography.boundary_formats import read_layer
from wormfit.geography.libraries import pyproj, shapely
from wormfit.spec import files, limits
from wormfit.spec.files import Original
from wormfit.wording import listed, plural

_REPAIR = "Repair it in your GIS, for example with Fix geometries in QGIS."


class Boundaries(NamedTuple):
    """A boundary file's polygons by name, with how it was read."""

    shapes: dict[str, Shape]
    file: str
    reading: str
    originals: tuple[Original, ...]


def read_boundaries(path: Path, name: str | None, name_option: str, key: Callable[[str], str]) -> Boundaries:
    """Read a boundary file. Raise InputError with every fault in its names and its polygons.

    Args:
        path: A GeoJSON file or a shapefile.
        name: The property that names the areas. It may be left out if there is only one.
        name_option: How the user gives that property, for messages.
        key: Returns equal keys for spellings of one name.
    """
    layer, where = read_layer(path), files.label(path)
    if not 0 < len(layer.geometries) <= limits.AREAS:
        problem = f"it has {len(layer.geometries):,} areas, expected 1 to {limits.AREAS:,}."
        raise bad(where, problem, "Check that it is the right layer, or keep one region of it.")
    name = _choose_property(layer.properties, name, where, name_option)
    names = [_as_text(properties.get(name)) for properties in layer.properties]
    _require_distinct(names, name, where, name_option, key)
    places = [f"{where}, feature {number} ({quote(each)})" for number, each in enumerate(names, 1)]
    shapes = _collect(_as_polygon, layer.geometries, places)
    if (vertices := shapely.get_num_coordinates(shapes).sum()) > limits.AREA_VERTICES:
        problem = f"it has {vertices:,} vertices, over the limit of {limits.AREA_VERTICES:,}."
        raise bad(where, problem, "Simplify the boundaries in your GIS. An error of 100 m does no harm.")
    shapes = _in_degrees(_collect(_as_valid, shapes, places), layer.projection, where)
    reading = f"Read {where} as {plural(len(names), 'area')}, named by {quote(name)}."
    return Boundaries(dict(zip(names, shapes, strict=True)), where, reading, layer.originals)


def _as_text(value: object) -> str:
    """Write a property as a name, with its spaces as a survey's cells have them."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(str(value).encode("utf-8", "replace").decode().split())


def _choose_property(features: Sequence[Mapping[str, Any]], name: str | None, where: str, name_option: str) -> str:
    known = list(dict.fromkeys(each for properties in features for each in properties))
    if not known:
        raise bad(where, "its features have no properties, so the areas have no names.", "Add one in your GIS.")
    if name is None and len(known) > 1:
        examples = listed(f"{quote(each)} (such as {quote(_as_text(features[0].get(each)), 30)})" for each in known)
        raise bad(where, f"any of these could name the areas: {examples}.", f"Choose one with {name_option}.")
    if name is None or name in known:
        return name or known[0]
    if alike := [each for each in known if each.casefold() == name.casefold()]:
        return alike[0]
    raise bad(where, f"its features have no property {quote(name)}.", choose_from(name, known))


def _require_distinct(names: Sequence[str], name: str, where: str, name_option: str, key: Callable[[str], str]) -> None:
    faults, first_of_name = [], dict[str, int]()
    for number, each in enumerate(names, 1):
        first = first_of_name.setdefault(key(each), number)
        if not each:
            faults.append(Fault(f"{where}, feature {number}", f"its {quote(name)} is blank.", "Give it a name."))
        elif first != number:
            remedy = f"If they are one area, merge them in your GIS. If not, choose a code with {name_option}."
            faults.append(Fault(f"{where}, features {first} and {number}", f"both are named {quote(each)}.", remedy))
    if faults:
        raise InputError(*faults)


def _collect(convert: Callable[[Any, str], Shape], geometries: Sequence[Any], places: Sequence[str]) -> list[Shape]:
    """Convert each geometry, and raise one error with the faults of them all."""
    shapes, faults = [], list[Fault]()
    for geometry, place in zip(geometries, places, strict=True):
        try:
            shapes.append(convert(geometry, place))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return shapes


def _as_polygon(geometry: Any, place: str) -> Shape:
    if not geometry:
        raise bad(place, "it has no polygon.", "Give it one, or delete the feature.")
    try:
        with np.errstate(invalid="ignore"):
            shape = shapely.force_2d(shapely.geometry.shape(geometry))
    except (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise bad(place, f"its polygon is broken: {str(error).rstrip('.')}.", _REPAIR) from None
    if shape.is_empty or shapely.get_dimensions(shape) < 2:
        got = "an empty shape" if shape.is_empty else f"a {shape.geom_type}"
        raise bad(place, f"got {got}, expected a polygon.", "Use the layer that has the areas' outlines.")
    return shape


def _as_valid(shape: Shape, place: str) -> Shape:
    """Return a valid polygon. One that only touches itself is mended, since that moves none of its ground."""
    mended = shape
    if not shape.is_valid:
        is_finite = np.isfinite(shapely.get_coordinates(shape)).all()
        mended = shapely.make_valid(shape) if is_finite else shapely.Polygon()
        if not (mended.area > 0 and np.isclose(mended.area, shape.area, rtol=1e-6, atol=0)):
            reason = re.sub(r"\[(\S+) (\S+)\]", r" at x = \1, y = \2", shapely.is_valid_reason(shape).lower())
            raise bad(place, f"its polygon is broken: {reason}.", _REPAIR)
    polygons = [part for part in shapely.get_parts(shapely.get_parts(mended)) if part.area > 0]
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


def _in_degrees(shapes: list[Shape], projection: str | None, where: str) -> list[Shape]:
    if projection:
        try:
            transformer = pyproj.Transformer.from_crs(projection, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:
            problem = f"its projection, {quote(projection)}, is not one that is known."
            raise bad(where, problem, "Export it from your GIS in WGS 84 (EPSG:4326).") from None
        shapes = list(shapely.transform(shapes, lambda points: np.column_stack(transformer.transform(*points.T))))
    east, north = np.abs(shapely.get_coordinates(shapes)).max(axis=0)
    if not (east <= 180.001 and north <= 90):
        stated = "in the projection that it states" if projection else "and it states no projection"
        problem = f"its coordinates are not longitudes and latitudes, {stated}."
        raise bad(where, problem, "Export it from your GIS in WGS 84 (EPSG:4326), or keep a shapefile's .prj with it.")
    return shapes
