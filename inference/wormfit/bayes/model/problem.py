"""An inference problem: a study with its observations, their design, and the space of unknowns.

`posing.pose` builds and checks one from a study and a survey's rows.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from types import ModuleType

import numpy as np

from wormfit.bayes.model.design import Design, design_of_survey
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.model.observations import Observations
from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.bayes.unknowns.timeline import Timeline, series_by_site
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Kind, Sample
from wormfit.regimes import Regime
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.spec.study import Study
from wormfit.spec.times import Clock

# Roughly, the precision with which data give a site's log R0. These affect only how efficiently a group is sampled.
_INFORMATION_PER_EXAMINED = 0.15
_INFORMATION_PER_OTHER_ROW = 5.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a posterior. The design and the parameter space follow from the study and the rows."""

    study: Study
    regime: Regime
    origin: date | None  # the date of t = 0
    observations: Observations
    findings: tuple[Finding, ...] = ()  # about how the rows are fitted
    chosen_space: ParameterSpace | None = None  # replaces the space that the rows imply

    @property
    def model(self) -> Model:
        """The study's model."""
        return self.study.model

    @property
    def clock(self) -> Clock:
        """The conversion between dates and model time."""
        return self.regime.clock(self.model, self.origin)

    @cached_property
    def design(self) -> Design:
        """What the rows measure, where and when."""
        return design_of_survey(self.study, self.clock, self.observations.rows, self.observations.held_rows)

    @cached_property
    def space(self) -> ParameterSpace:
        """The unknowns and their priors."""
        if self.chosen_space:
            return self.chosen_space
        design, rows, sizes = self.design, self.observations.rows, self.observations.sizes
        first_place = {row.site: row.where for row in reversed(rows)}
        sites = {
            site: SiteCovariates(self.study.site_values.get(site, {"site": site}), first_place[site])
            for site in design.sites
        }
        information = np.where(sizes > 0, _INFORMATION_PER_EXAMINED * sizes, _INFORMATION_PER_OTHER_ROW)
        defaults: dict[str, Parameter | None] = {}
        for kind, indices in design.rows_by_kind.items():
            defaults |= kind.parameters([rows[i] for i in indices], [design.measures[i] for i in indices])
        site_information = np.bincount(design.site_of_row, information)
        return ParameterSpace(self.study, self.regime, sites, site_information, defaults, self._timeline(sites))

    def _timeline(self, sites: Mapping[str, SiteCovariates]) -> Timeline | None:
        """Return the times of the rows and the changing covariates, or None if no formula changes over time."""
        study, rows = self.study, self.observations.rows
        if not study.formulas_over_time:
            return None
        later_rows = self.observations.held_rows if study.covariates_until is None else ()
        series = series_by_site(study, self.clock, sites, [*rows, *(row for row in later_rows if row.site in sites)])
        return Timeline(self.clock, rows, self.design.site_of_row, self.design.spans, series)

    @cached_property
    def observation_model(self) -> ObservationModel:
        """The relation between the true values of the measures and what the rows are expected to show."""
        return ObservationModel(self.design, self.space)

    @cached_property
    def with_held_rows(self) -> "Problem":
        """The problem with its held-out rows after the fitted ones, and the same unknowns."""
        observations = self.observations
        if not observations.held_rows:
            return self
        every_row = replace(observations, rows=(*observations.rows, *observations.held_rows), held_rows=())
        return replace(self, observations=every_row, chosen_space=self.space)

    def with_weights(self, weights: Mapping[Kind, np.ndarray]) -> "Problem":
        """Return the problem with weights on its observations, as `Observations.weights` describes them."""
        return replace(self, observations=replace(self.observations, weights=weights))

    @cached_property
    def real_rounds(self) -> tuple[tuple[Round, ...], ...]:
        """Each site's rounds, without those whose values make them do nothing."""
        return tuple(
            round_values.effective_rounds(self.model, rounds, self.space.varied) for rounds in self.design.rounds
        )

    @property
    def is_treated(self) -> bool:
        """Whether any site has a real round."""
        return any(self.real_rounds)

    def place_of(self, site: str) -> str:
        """Return the survey's name for a site, which several sites share if covariates split it into populations."""
        return str(self.study.site_values.get(site, {}).get("site", site))

    def sample(self, kind: Kind, unknowns: Mapping[str, Tensor], xp: ModuleType, columns: Tensor = None) -> Sample:
        """Return one kind's rows with their counts. A likelihood needs the `columns` of locations, for the probes."""
        observations, indices = self.observations, self.design.rows_by_kind[kind]
        return replace(
            self.observation_model.sample(kind, unknowns, xp, columns),
            observed=observations.values[indices],
            sizes=observations.sizes[indices],
            tables=observations.tables[kind],
        )

    @cached_property
    def likelihood_cache_key(self) -> Hashable:
        """A key that is equal for problems which differ only in what was counted and when."""
        table_shapes = tuple(
            (name, table.shape) for tables in self.observations.tables.values() for name, table in tables.items()
        )
        effects: tuple[Hashable, ...] = tuple(
            (effect.link, effect.matrix.tobytes(), *(group.level_of_site.tobytes() for group in effect.groups))
            for effect in self.space.effects
        )
        fields = (effect.field for effect in self.space.effects if effect.field)
        effects += tuple(field.positions[field.location_of_site].tobytes() for field in fields)
        effects += tuple(change.cache_key for change in self.space.changes)
        is_weighted = self.observations.weights is not None
        return self.observation_model.location_cache_key, table_shapes, effects, tuple(self.space.known), is_weighted
