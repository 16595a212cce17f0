"""A fit's formulas at sites that it did not see, on the scale where their effects add."""

import hashlib
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from wormfit.bayes.spatial.simulation import ConditionalProcess
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.effects import Effect, Group
from wormfit.bayes.unknowns.field import positions_of_sites


class NewSiteEffects:
    """Extends a fit's draws to new sites.

    The random numbers of a field or of a new level depend only on the seed and on its name. So sites may be asked
    about separately and in any order, and their draws are still joint.
    """

    def __init__(self, draws: Draws, seed: int) -> None:
        self.draws, self._seed = draws, seed
        self._processes: dict[str, ConditionalProcess] = {}

    def random_for(self, *names: str) -> np.random.Generator:
        """Return a generator that depends only on the seed and these names."""
        return np.random.default_rng([self._seed, *hashlib.sha256(repr(names).encode()).digest()])

    def without_groups(
        self, effect: Effect, sites: Sequence[SiteCovariates], ignored: Collection[int] = ()
    ) -> Float[np.ndarray, "draws sites"]:
        """Return the fixed part and any spatial effect. That is drawn as if the `ignored` fitted sites were unknown."""
        total = np.asarray(effect.fixed_part(self.draws, effect.columns.matrix(sites)))
        if not (field := effect.field):
            return total
        spread = self.draws[field.spread][:, None]
        if field.values not in self._processes:
            standard, random = self.draws[field.values] / spread, self.random_for(field.values)
            self._processes[field.values] = ConditionalProcess(
                field.positions, standard, self.draws[field.range], random
            )
        locations = field.location_of_site[list(ignored)].tolist()
        return total + spread * self._processes[field.values].at(positions_of_sites(sites), locations)

    def fitted_level(self, group: Group, label: str) -> int | None:
        """Return the index of a level among those that the fit saw, or None if it is new."""
        if group.deviations not in self.draws:  # a pooled run of an earlier release stored none
            return None
        return group.index_of_level.get(label.casefold())

    def deviation(self, group: Group, label: str, as_new: bool = False) -> Float[np.ndarray, " draws"]:
        """Return a level's deviation: the fitted one, or else a new draw that every site of that level gets."""
        index = None if as_new else self.fitted_level(group, label)
        if index is not None:
            return self.draws[group.deviations][:, index]
        spread = self.draws[group.spread]
        return spread * self.random_for(group.deviations, label.casefold()).normal(size=len(spread))
