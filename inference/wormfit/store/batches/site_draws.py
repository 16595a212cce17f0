"""The posterior draws of one site of a batch, as a netCDF file in the batch's folder `draws`.

A file has one group, `posterior`, laid out as in a run's posterior.nc: the dimensions are `chain`, `draw` and `site`,
with one chain and one site. A random walk has its periods in place of the site. Earlier releases wrote NumPy's .npz
format, which is still read.
"""

import hashlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from urllib.parse import unquote

import h5py
import numpy as np

from wormfit.bayes.unknowns.blocks import Draws
from wormfit.store.batches.digests import digest

DRAWS, OWN_DRAWS = "draws", "own-draws"  # the second folder has each site's draws before a formula joins the sites
_GROUP = "posterior"
_DIMENSIONS = ("chain", "draw", "site")
_LEVELS = " (level)"  # ends the name of the dimension of a variable that is a vector over something else
_NPZ_SIGNATURE = b"PK"  # the first bytes of every zip archive


@dataclass(frozen=True)
class SiteDraws:
    """A site's stored draws, which are read only when they are needed.

    Pickling sends the file's content and not its path, so a worker needs no shared disk.
    """

    source: Path | bytes

    @property
    def content(self) -> bytes:
        """The bytes of the file."""
        return self.source.read_bytes() if isinstance(self.source, Path) else self.source

    @property
    def digest(self) -> str:
        """The SHA-256 hash of the file."""
        return hashlib.sha256(self.content).hexdigest()

    def load(self) -> Draws:
        """Return each variable's values by draw and, if it has that dimension, by site."""
        content = self.content
        if content.startswith(_NPZ_SIGNATURE):
            names, *arrays = np.load(io.BytesIO(content)).values()
            return dict(zip(map(str, names), arrays, strict=True))
        with h5py.File(io.BytesIO(content)) as file:  # several times as fast as xarray
            return {unquote(name): values[0] for name, values in file[_GROUP].items() if not values.is_scale}

    def with_values(self, draws: Draws) -> "SiteDraws":
        """Return a copy of the file that holds other draws, of the same names and shapes."""
        content = io.BytesIO(self.content)
        with h5py.File(content, "r+") as file:
            for name, values in draws.items():
                file[_GROUP][_escape(name)][0] = values
        return SiteDraws(content.getvalue())

    def __reduce__(self) -> tuple[type["SiteDraws"], tuple[bytes]]:
        return SiteDraws, (self.content,)


def encode_draws(
    site: str, draws: Draws, level_labels: Mapping[str, Sequence[str]] = MappingProxyType({})
) -> SiteDraws:
    """Return a site's draws as a netCDF file in memory, as HDF5 can crash the process when a write to a disk fails.

    A netCDF-4 file is an HDF5 file whose coordinates are "dimension scales". Writing those with h5py takes a small
    part of the time that xarray takes, which matters when the fit itself takes a fraction of a second.
    """
    coordinates = {
        "chain": np.zeros(1, np.int16),
        "draw": np.arange(len(draws["R0"]), dtype=np.int16),
        "site": np.array([site], h5py.string_dtype()),
    }
    coordinates |= {
        _escape(name) + _LEVELS: np.array(labels, h5py.string_dtype()) for name, labels in level_labels.items()
    }
    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        group = file.create_group(_GROUP, track_order=True)
        for dimension, labels in coordinates.items():
            group.create_dataset(dimension, data=labels, track_order=True).make_scale(dimension)
        for name, values in draws.items():
            variable = group.create_dataset(_escape(name), data=values[None], track_order=True)
            dimensions = (*_DIMENSIONS[:2], _escape(name) + _LEVELS) if name in level_labels else _DIMENSIONS
            for axis, dimension in zip(variable.dims, dimensions, strict=False):
                axis.attach_scale(group[dimension])
    return SiteDraws(content.getvalue())


def _escape(name: str) -> str:
    """Percent-encode a variable's name if it holds a slash, which separates groups, or is that of a dimension."""
    if name in _DIMENSIONS:
        return f"{name[:-1]}%{ord(name[-1]):02X}"
    return name.replace("%", "%25").replace("/", "%2F")


def draws_path(folder: Path, site: str, subfolder: str = DRAWS) -> Path:
    """Return where a batch writes a site's draws. The name is a digest, since a site's name may hold any character."""
    return folder / subfolder / f"{digest(site)[:20]}.nc"


def find_draws(folder: Path, site: str) -> Path | None:
    """Return the file that holds a site's draws, in either format, or None if there is none."""
    current = draws_path(folder, site)
    return next((path for path in (current, current.with_suffix(".npz")) if path.exists()), None)
