"""The libraries of the extra `maps`. Importing this module without them raises an InputError that says what to do."""

from wormfit.errors import bad

try:
    import pyproj
    import shapefile
    import shapely
except ImportError:
    _REMEDY = 'Install the extra `maps`, by running this in a copy of wormfit\'s source: pip install ".[maps]"'
    raise bad(
        "areas", "a boundary file needs Shapely, pyproj and PyShp, and they are not installed.", _REMEDY
    ) from None

__all__ = ["pyproj", "shapefile", "shapely"]
