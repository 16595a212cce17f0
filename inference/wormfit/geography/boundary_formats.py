"""The features of a boundary file, which is GeoJSON or a shapefile, zipped or not, as they are written in it."""

import io
import json
import struct
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from wormfit.errors import bad
from wormfit.geography.libraries import shapefile
from wormfit.spec import files, limits
from wormfit.spec.files import Original
from wormfit.wording import listed

_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")  # the files that make up a shapefile
_EXPORT_AGAIN = "Export the layer again from your GIS, as GeoJSON or as a shapefile in UTF-8."


class Layer(NamedTuple):
    """A file's features, before any is checked."""

    properties: Sequence[Mapping[str, Any]]
    geometries: list[Any]  # in the form of GeoJSON
    projection: str | None  # as the file states it
    originals: tuple[Original, ...]


def read_layer(path: Path) -> Layer:
    """Read a boundary file, whose format its suffix gives."""
    suffix, where = path.suffix.lower(), files.label(path)
    if suffix in _PARTS:
        beside = (each for each in path.parent.iterdir() if each.stem == path.stem and each.suffix.lower() in _PARTS)
        originals = tuple(_read(each) for each in sorted(beside))
        return _shapefile_layer(dict(originals), where, originals)
    original = _read(path)
    if suffix == ".zip":
        return _shapefile_layer(_unzip(original.content, where), where, (original,))
    if suffix in (".geojson", ".json"):
        return _geojson_layer(original, where)
    raise bad(where, "expected a boundary file that ends in .geojson, .json, .shp or .zip.", _EXPORT_AGAIN)


def _read(path: Path) -> Original:
    return Original(path.name, files.read_bytes(path, limits.BOUNDARY_BYTES))


def _geojson_layer(original: Original, where: str) -> Layer:
    try:
        document = json.loads(original.content)
    except (ValueError, RecursionError) as error:
        raise bad(where, f"this is not JSON in UTF-8: {error}.", _EXPORT_AGAIN) from None
    try:
        features = [document] if document["type"] == "Feature" else document["features"]
        properties = [dict(feature.get("properties") or {}) for feature in features]
        geometries = [feature.get("geometry") for feature in features]
        projection = str(document["crs"]["properties"]["name"]) if document.get("crs") else None
    except (KeyError, TypeError, AttributeError, ValueError):
        raise bad(where, "this is JSON, but not a collection of GeoJSON features.", _EXPORT_AGAIN) from None
    return Layer(properties, geometries, projection, (original,))


def _unzip(content: bytes, where: str) -> dict[str, bytes]:
    """Return the parts of the only shapefile in an archive, by name. The hidden copies that macOS adds are skipped."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            paths = {member: PurePosixPath(member.filename) for member in archive.infolist() if not member.is_dir()}
            layers = [x for x in paths.values() if x.suffix.lower() == ".shp" and not x.name.startswith("._")]
            if len(layers) != 1:
                holding = f"several shapefiles: {listed((x.name for x in layers), 6)}" if layers else "no shapefile"
                raise bad(where, f"the archive holds {holding}.", "Unzip it, and name the file that you want.")
            parts = [
                member
                for member, path in paths.items()
                if path.with_name(path.stem or "-") == layers[0].with_suffix("") and path.suffix.lower() in _PARTS
            ]
            if sum(member.file_size for member in parts) > limits.UNPACKED_BYTES:
                problem = f"unpacked, it is over the limit of {limits.UNPACKED_BYTES / 1e6:g} MB."
                raise bad(where, problem, "Simplify the boundaries in your GIS.")
            return {member.filename: archive.read(member) for member in parts}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise bad(where, f"the archive cannot be opened: {error}.", "Download or zip it again.") from None


def _shapefile_layer(contents: Mapping[str, bytes], where: str, originals: tuple[Original, ...]) -> Layer:
    parts = {name[-3:].lower(): content for name, content in contents.items()}
    for suffix, holding in (("shp", "shapes"), ("dbf", "names")):
        if suffix not in parts:
            remedy = "A shapefile is several files of one name. Keep them together."
            raise bad(where, f"the .{suffix} file, which holds the areas' {holding}, is missing.", remedy)
    streams: Any = {suffix: io.BytesIO(parts[suffix]) for suffix in ("shp", "shx", "dbf") if suffix in parts}
    # ArcGIS writes a code page as "1252" or "ANSI 1252", and ISO 8859-1 as "88591".
    encoding = parts.get("cpg", b"").decode("latin-1").strip().removeprefix("ANSI ") or "utf-8"
    encoding = {"88591": "latin-1", "65001": "utf-8"}.get(encoding, encoding)
    try:
        with warnings.catch_warnings(action="ignore"), shapefile.Reader(**streams, encoding=encoding) as reader:
            features = [(x.record.as_dict(), x.shape) for x in reader.iterShapeRecords() if x.record and x.shape]
            geometries = [shape.__geo_interface__ if shape.points else None for _, shape in features]
    except (shapefile.ShapefileException, ValueError, LookupError, struct.error, shapefile.GeoJSON_Error) as error:
        remedy = f"If its names are not in {encoding}, put their encoding in its .cpg file, as in 1252. {_EXPORT_AGAIN}"
        raise bad(where, f"the shapefile cannot be read: {str(error).partition('. ')[0][:200]}.", remedy) from None
    projection = parts["prj"].decode("utf-8-sig", "replace") if "prj" in parts else None
    return Layer([properties for properties, _ in features], geometries, projection, originals)
