"""Change over time: the walks of a formula, and its terms whose covariates change over time.

Their sum is called the offset, and adds to the quantity on the scale of its link. A `LifeCycleChange` is of a parameter
of the model, and gives the solvers a step function. An `ObservationChange` is of a parameter of the likelihood, such as
`reporting`, and gives a value for each row. The rest of a formula, which tells sites apart, is an `Effect`.
"""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.bayes.unknowns.columns import FormulaColumns, SiteCovariates, code_formula
from wormfit.bayes.unknowns.effects import FormulaTerms, Link
from wormfit.bayes.unknowns.periods import lay_out_periods
from wormfit.bayes.unknowns.timeline import Timeline
from wormfit.bayes.unknowns.walks import Walk, build_walk
from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.formulas import Formula
from wormfit.spec.priors import Prior
from wormfit.spec.study import Study


@dataclass(frozen=True, eq=False)
class Change(FormulaTerms):
    """The part of a formula that changes over time."""

    quantity: str  # the left side of the formula
    parameter: str  # the one that changes, which for R0 is the scale parameter
    formula: Formula
    link: Link
    columns: FormulaColumns  # only those that involve a changing covariate
    walks: tuple[Walk, ...]
    sites: tuple[SiteCovariates, ...]
    timeline: Timeline

    @property
    def spreads(self) -> dict[str, tuple[str, Prior]]:
        return {f"sd({walk.name})": (walk.spread, walk.default_prior) for walk in self.walks}

    @property
    def unknown_names(self) -> list[str]:
        """The unknowns from which the offset is computed."""
        return [*self.coefficients.values(), *(name for walk in self.walks for name in (walk.spread, walk.values))]

    @cached_property
    def cache_key(self) -> Hashable:
        """A key that is equal for changes that one compiled density can serve."""
        walks = tuple((x.values, x.periods.starts.tobytes(), x.level_of_site.tobytes()) for x in self.walks)
        return self.quantity, self.link, walks, *(array.tobytes() for array in self._compiled_arrays())

    @abstractmethod
    def of_rows(
        self,
        unknowns: Mapping[str, Tensor],
        sites: Int[np.ndarray, " rows"],
        spans: Float[np.ndarray, "rows 2"],
        xp: ModuleType = np,
    ) -> Tensor:
        """Return the offset of each row, on the last axis. A row that spans several steps has that of its middle."""

    @abstractmethod
    def _compiled_arrays(self) -> list[np.ndarray]:
        """Return the times and the covariates that a compiled density holds as constants."""

    def _matrix(self, sites: Int[np.ndarray, " spans"], spans: Float[np.ndarray, "spans 2"]) -> np.ndarray:
        """Return the columns' values over each span at its site."""
        if not self.columns.factors:
            return np.zeros((len(sites), 0))
        return self.columns.matrix(self.timeline.covariates(self.sites, sites, spans))

    def _offsets(
        self,
        unknowns: Mapping[str, Tensor],
        sites: Int[np.ndarray, " places"],
        times: Float[np.ndarray, " places"],
        matrix: Float[np.ndarray, "places coefficients"],
        xp: ModuleType,
    ) -> Tensor:
        """Return the offset at each pair of a site and a time, on the last axis."""
        terms = [walk.at(unknowns, sites, times, xp) for walk in self.walks]
        for name, column in zip(self.coefficients.values(), matrix.T, strict=True):
            terms.append(unknowns[name][..., None] * column)
        return sum(terms[1:], terms[0])


class ObservationChange(Change):
    """The change of a parameter of the likelihood. Its covariates are measured from their means over the rows."""

    def of_rows(
        self,
        unknowns: Mapping[str, Tensor],
        sites: Int[np.ndarray, " rows"],
        spans: Float[np.ndarray, "rows 2"],
        xp: ModuleType = np,
    ) -> Tensor:
        return self._offsets(unknowns, sites, spans.mean(axis=1), self._matrix(sites, spans), xp)

    def require_usable(self, sites: Int[np.ndarray, " rows"], spans: Float[np.ndarray, "rows 2"]) -> None:
        """Raise InputError if the formula cannot take these rows' covariates, such as a level that was not fitted."""
        self._matrix(sites, spans)

    def _compiled_arrays(self) -> list[np.ndarray]:
        return [self.timeline.spans, self._matrix(self.timeline.site_of_row, self.timeline.spans)]


class LifeCycleChange(Change):
    """The change of a parameter of the model from its value at t = 0, in steps that all the sites share."""

    @cached_property
    def starts(self) -> Float[np.ndarray, " steps"]:
        """The time at which each step starts, from 0 to as far ahead as anything changes."""
        names = {coding.factor.column for coding in self.columns.codings.values()}
        of_sites = [series.edges for site in self.timeline.series for name, series in site.items() if name in names]
        of_covariates = np.unique(np.concatenate([[], *of_sites]))
        if len(of_covariates) > limits.COVARIATE_CHANGES:
            problem = (
                f"its covariates change {len(of_covariates):,} times, over the limit of {limits.COVARIATE_CHANGES:,}."
            )
            raise bad(self.formula.where, problem, "Give monthly means, or use an input in the model's own rates.")
        of_walks = (walk.periods.starts for walk in self.walks)
        return np.unique(np.concatenate([[0.0], of_covariates[of_covariates > 0], *of_walks]))

    @cached_property
    def spans(self) -> Float[np.ndarray, "steps 2"]:
        """The start and the end of each step. The last never ends, and is given the length of one unit of time."""
        return np.column_stack([self.starts, np.append(self.starts[1:], self.starts[-1] + 1)])

    def steps_until(self, time: float) -> int:
        """Return the number of steps that start before a time, which is at least 1."""
        return max(int(np.searchsorted(self.starts, time)), 1)

    @cached_property
    def _matrix_by_site(self) -> Float[np.ndarray, "sites steps coefficients"]:
        """The columns in each step, less their values in the first."""
        matrices = [self._matrix(np.full(len(self.spans), site), self.spans) for site in range(len(self.sites))]
        return np.array([matrix - matrix[0] for matrix in matrices])

    def of_rows(
        self,
        unknowns: Mapping[str, Tensor],
        sites: Int[np.ndarray, " rows"],
        spans: Float[np.ndarray, "rows 2"],
        xp: ModuleType = np,
    ) -> Tensor:
        steps = np.maximum(np.searchsorted(self.starts, spans.mean(axis=1)) - 1, 0)
        return self._offsets(unknowns, sites, self.spans[steps].mean(axis=1), self._matrix_by_site[sites, steps], xp)

    def in_steps(
        self, unknowns: Mapping[str, Tensor], sites: Sequence[int], steps: Sequence[int], xp: ModuleType = np
    ) -> Tensor:
        """Return the offsets at these sites and in these steps, which are the last two axes."""
        site_of_place, step_of_place = (grid.ravel() for grid in np.meshgrid(sites, steps, indexing="ij"))
        offsets = self.of_rows(unknowns, site_of_place, self.spans[step_of_place], xp)
        return offsets.reshape(*offsets.shape[:-1], len(sites), len(steps))

    def step_function(
        self, first: Float[np.ndarray, " draws"], draws: Mapping[str, np.ndarray], site: int, count: int | None = None
    ) -> Float[np.ndarray, "draws 2 steps"]:
        """Return each draw's step function at one site, from its `first` value, over all the steps or only `count`."""
        from wormfit.dynamics.solvers import step_functions  # only now, so that bad input is refused before JAX loads

        starts = self.starts[:count]
        offsets = self.in_steps(draws, [site], range(len(starts)))[:, 0]
        return np.asarray(step_functions.join(starts, self.link.shift(first[:, None], offsets)))

    def _compiled_arrays(self) -> list[np.ndarray]:
        count = self.steps_until(self.timeline.end)
        return [self.starts[:count], self._matrix_by_site[:, :count], self.timeline.spans]


def build_change(
    study: Study, quantity: str, link: Link, sites: Sequence[SiteCovariates], timeline: Timeline
) -> Change:
    """Code the part of a quantity's formula that changes over time. Raise InputError if the rows cannot inform it."""
    formula, parameter = study.formulas[quantity], str(study.scale) if quantity == "R0" else quantity
    walks = []
    for term in formula.walks:
        periods = lay_out_periods(term.period, timeline.clock, timeline.end, timeline.first_weekday, formula.where)
        walks.append(build_walk(quantity, formula, term, periods, sites))
    kind = LifeCycleChange if parameter in study.model.parameters else ObservationChange
    columns = _changing_columns(formula, study.changing_covariates, sites, timeline)
    return kind(quantity, parameter, formula, link, columns, tuple(walks), tuple(sites), timeline)


def _changing_columns(
    formula: Formula, changing: set[str], sites: Sequence[SiteCovariates], timeline: Timeline
) -> FormulaColumns:
    """Code a formula over the fitted rows, and keep the columns that involve a changing covariate."""
    if not formula.terms_over_time(changing):
        return FormulaColumns({}, {})
    at_rows = timeline.covariates(sites, timeline.site_of_row, timeline.spans)
    rows = [covariates._replace(where=row.where) for covariates, row in zip(at_rows, timeline.rows, strict=True)]
    coded = code_formula(formula, rows)
    factors = {
        coefficient: column
        for coefficient, column in coded.factors.items()
        if any(coded.codings[name].factor.column in changing for name, _ in column)
    }
    used = {name for column in factors.values() for name, _ in column}
    return replace(coded, codings={name: x for name, x in coded.codings.items() if name in used}, factors=factors)
