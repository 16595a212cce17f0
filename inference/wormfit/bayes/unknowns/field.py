"""The spatial effect of a formula, `gp(latitude, longitude)`: a Gaussian process over the sites' locations.

`field_block.py` samples it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.blocks import Tensor, select_columns
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.errors import bad
from wormfit.geography.sphere import COORDINATES, Positions, positions_of
from wormfit.spec import limits
from wormfit.spec.priors import Prior, read_prior

if TYPE_CHECKING:
    from wormfit.bayes.spatial.precision import PrecisionFactors

_DECIMALS = 5  # of a degree, which is about a metre: sites that are closer share a location
_FEWEST_LOCATIONS = 3
_PRIOR_TAIL = 1e-5  # the share of the range's prior that lies beyond each end of the tabulated ranges


@dataclass(frozen=True, eq=False)
class Field:
    """A deviation at each distinct location, with the covariance sd² exp(-distance / range)."""

    positions: Positions
    labels: tuple[str, ...]  # the first site at each location
    location_of_site: Int[np.ndarray, " sites"]
    spread: str  # the name of the unknown standard deviation
    range: str  # the name of the unknown range, in km
    values: str  # the name of the unknown vector of deviations
    range_prior: Prior

    def at_sites(self, unknowns: Mapping[str, Tensor]) -> Tensor:
        """Return the deviation at each site, on the last axis."""
        return select_columns(unknowns[self.values], self.location_of_site, len(self.labels))

    @property
    def local_variances(self) -> Float[np.ndarray, " sites"]:
        """Roughly, the share of its variance that the field has at each site once it is known at the other places."""
        from scipy.spatial import KDTree  # slow to import

        gaps = KDTree(self.positions).query(self.positions, [2])[0][self.location_of_site, 0]
        return np.asarray(-np.expm1(-gaps / self.range_prior.quantile(0.5)))

    @cached_property
    def factors(self) -> "PrecisionFactors":
        """The factors of its precision matrix, over the ranges that the prior allows."""
        from wormfit.bayes.spatial.precision import PrecisionFactors  # SciPy is slow to import

        ends = self.range_prior.quantile([_PRIOR_TAIL, 1 - _PRIOR_TAIL])
        shortest, longest = np.clip(ends, *(np.array([1e-5, 1e3]) * _greatest_distance(self.positions)))
        return PrecisionFactors.between(shortest, longest, self.positions)


def _greatest_distance(positions: Positions) -> float:
    return float(max(np.linalg.norm(positions - each, axis=1).max() for each in positions))


def positions_of_sites(sites: Sequence[SiteCovariates]) -> Positions:
    """Return the positions of sites that have coordinates among their values."""
    return positions_of(np.round([[float(site.values[axis]) for axis in COORDINATES] for site in sites], _DECIMALS))


def build_field(
    names: tuple[str, str, str],
    sites: Mapping[str, SiteCovariates],
    stated_range: Prior | None,
    where: str,
) -> Field:
    """Return the field over these sites. `names` are those of its standard deviation, its range and its values."""
    site_positions = positions_of_sites(list(sites.values()))
    first_sites: dict[bytes, int] = {}
    first_of_site = [first_sites.setdefault(each.tobytes(), index) for index, each in enumerate(site_positions)]
    firsts, location_of_site = np.unique(first_of_site, return_inverse=True)
    if len(firsts) < _FEWEST_LOCATIONS:
        problem = f"gp needs sites at {_FEWEST_LOCATIONS} or more different places, and these are at {len(firsts)}."
        raise bad(where, problem, "Check the coordinates, or take gp out of the formula.")
    if len(firsts) > limits.GP_LOCATIONS:
        problem = f"the sites are at {len(firsts):,} different places, over gp's limit of {limits.GP_LOCATIONS:,}."
        raise bad(where, problem, "Fit one region at a time, or round the coordinates so that neighbours share them.")
    positions, site_names = site_positions[firsts], list(sites)
    extent = _greatest_distance(positions)
    range_prior = stated_range or read_prior({"dist": "lognormal", "low": extent / 50, "high": extent / 2}, where)
    labels = tuple(site_names[index] for index in firsts)
    return Field(positions, labels, location_of_site, *names, range_prior)
