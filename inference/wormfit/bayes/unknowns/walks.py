"""The random walk of a formula such as `R0 ~ rw(year)`, as a block of unknowns, and its continuation after the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.blocks import BASE, Block, Draws, PriorSampler, Tensor, select_columns
from wormfit.bayes.unknowns.columns import SiteCovariates, sort_labels
from wormfit.bayes.unknowns.effects import group_level, unknown_name
from wormfit.bayes.unknowns.periods import Periods
from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.formulas import PERIODS_IN_A_YEAR, Formula, WalkTerm
from wormfit.spec.priors import Prior

_YEARLY_SCALE = 0.5  # of the half-normal prior on the standard deviation of a year's step


@dataclass(frozen=True, eq=False)
class Walk(Block):
    """A step function that is 0 in the first period, and then takes a normal step into each later one.

    Each level, such as a site, has its own walk, and all share one standard deviation. The unknown is the walk's value
    in each fitted period but the first, level by level. PyMC's free variables are the steps in units of their standard
    deviation, and `sampling/recentring.py` adapts those to the data.
    """

    name: str  # as the results give it, such as "rw"
    periods: Periods
    levels: tuple[str, ...]  # only "" if the sites share the walk
    level_of_site: Int[np.ndarray, " sites"]
    spread: str  # the name of the unknown standard deviation
    values: str  # the name of the unknown vector

    @property
    def default_prior(self) -> Prior:
        """The prior of the standard deviation, under which a year's change is the same for any length of period."""
        return Prior("normal", (0.0, _YEARLY_SCALE / math.sqrt(PERIODS_IN_A_YEAR[self.periods.name])), lower=0.0)

    @property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        periods = self.periods.labels[1:]
        return {self.values: tuple(f"{x}, {period}" if x else period for x in self.levels for period in periods)}

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.levels), self.periods.fitted_count - 1

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        scores = sampler.random.normal(size=(sampler.count, *self._shape))
        return {self.values: earlier[self.spread][:, None] * scores.cumsum(axis=2).reshape(sampler.count, -1)}

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        shape = (math.prod(self._shape),)
        scores = pm.Normal(self.values + BASE, 0.0, 1.0, shape=shape).reshape(self._shape)
        values = pm.Deterministic(self.values, earlier[self.spread] * pt.cumsum(scores, axis=1).reshape(shape))
        return {self.values: pt.specify_shape(values, shape)}

    def free_values(self, draws: Draws) -> Draws:
        values = draws[self.values]
        steps = np.diff(values.reshape(-1, *self._shape), prepend=0.0).reshape(values.shape)
        return {self.values + BASE: steps / draws[self.spread][:, None]}

    def at(
        self,
        unknowns: Mapping[str, Tensor],
        sites: Int[np.ndarray, " places"],
        times: Float[np.ndarray, " places"],
        xp: ModuleType,
    ) -> Tensor:
        """Return the walk at each pair of a site and a time, on the last axis. Later periods need NumPy draws."""
        levels, periods = self.level_of_site[sites], self.periods.index_of(times)
        if periods.max() < self.periods.fitted_count:
            columns = levels * self._shape[1] + np.maximum(periods - 1, 0)
            chosen = select_columns(unknowns[self.values], columns, math.prod(self._shape))
            return xp.where(np.reshape(periods > 0, (1,) * (chosen.ndim - 1) + (-1,)), chosen, 0.0)
        values = np.empty((len(unknowns[self.values]), len(sites)))
        for level in np.unique(levels):
            continued = self._continue(unknowns, int(level), int(periods.max()) + 1)
            values[:, levels == level] = continued[:, periods[levels == level]]
        return values

    def _continue(self, draws: Mapping[str, np.ndarray], level: int, count: int) -> Float[np.ndarray, "draws count"]:
        """Return one level's walk over the first `count` periods, with new steps after the fitted ones.

        A draw's new steps are seeded by the bits of its last fitted value. So it has one future, whichever question is
        asked, however far ahead, and whatever other draws or sites are asked about.
        """
        fitted = draws[self.values].reshape(-1, *self._shape)[:, level]
        lengths = np.diff(self.periods.numbers[self.periods.fitted_count - 1 : count])
        seeds = np.ascontiguousarray(fitted[:, -1], float).view(np.uint64).tolist()
        scores = np.array([np.random.default_rng(seed).normal(size=len(lengths)) for seed in seeds])
        steps = draws[self.spread][:, None] * np.sqrt(lengths) * scores
        return np.hstack([np.zeros((len(fitted), 1)), fitted, fitted[:, -1:] + steps.cumsum(axis=1)])


def build_walk(
    quantity: str, formula: Formula, term: WalkTerm, periods: Periods, sites: Sequence[SiteCovariates]
) -> Walk:
    """Return one of a formula's walks at these sites. Raise InputError if it has too many steps."""
    name = f"rw | {':'.join(term.by)}" if term.by and len(formula.walks) > 1 else "rw"
    labels = [group_level(term.by, site) for site in sites]
    levels = sort_labels(set(labels))
    if (steps := len(levels) * (periods.fitted_count - 1)) > limits.WALK_STEPS:
        problem = f"its {len(levels):,} walks have {steps:,} steps in all, over the limit of {limits.WALK_STEPS:,}."
        remedy = "Use a longer period or one shared walk, or fit each site on its own with `wormfit batch`."
        raise bad(formula.where, problem, remedy)
    return Walk(
        name,
        periods,
        tuple(levels) if len(levels) > 1 else ("",),
        np.array([levels.index(label) for label in labels]),
        spread=unknown_name(quantity, f"sd({name})"),
        values=unknown_name(quantity, name),
    )
