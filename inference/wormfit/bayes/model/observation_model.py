"""From the true values of a design's measures to what a survey would see, allowing for tests, pools and reporting.

A row's *location* is what its likelihood takes, such as the chance that a test is positive. Arrays of true values and
of locations have a column for each row, followed by a column for each probe (see `probes.py`).
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.model.design import Design
from wormfit.bayes.model.probes import Probes, gather_probes
from wormfit.bayes.unknowns.blocks import Draws, Tensor
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.observations.kind import Kind, Sample


@dataclass(frozen=True, eq=False)
class ObservationModel:
    """A design under a parameter space. Nothing here depends on what was counted."""

    design: Design
    space: ParameterSpace

    @cached_property
    def probes(self) -> Probes:
        """The values of the model that the rows' likelihoods need besides their measures."""
        design = self.design
        nodes = (method.kind.probes(measure) for method, measure in zip(design.methods, design.measures, strict=True))
        rows = zip(nodes, design.site_of_row.tolist(), design.spans, strict=True)
        return gather_probes(design.study.model, self.space.fixed, self.space.change_by_parameter, rows)

    @cached_property
    def fitted_sites(self) -> Int[np.ndarray, " sites"]:
        """The index among the fitted sites of each of the design's."""
        index_of_site = {site: index for index, site in enumerate(self.space.sites)}
        return np.array([index_of_site[site] for site in self.design.sites])

    def sample(self, kind: Kind, unknowns: Mapping[str, Tensor], xp: ModuleType, columns: Tensor = None) -> Sample:
        """Return one kind's rows under these unknowns, without counts. Any probes are taken from `columns`."""
        design, space = self.design, self.space
        indices = design.rows_by_kind[kind]

        def value_of(name: str) -> Tensor:
            change = space.change_by_parameter.get(name)
            if change is None:
                return unchanged_value_of(name)
            sites = self.fitted_sites[design.site_of_row[indices]]
            return change.link.shift(
                unchanged_value_of(name), change.of_rows(unknowns, sites, design.spans[indices], xp), xp
            )

        def unchanged_value_of(name: str) -> Tensor:
            if name in space.fixed:
                return space.fixed[name]
            if name in space.by_site or name == space.study.scale:
                return unknowns[name][..., design.site_of_row[indices]]
            return unknowns[name][:, None] if xp is np else unknowns[name]

        measures = [design.measures[index] for index in indices]
        probed = None
        if columns is not None and any(map(kind.probes, measures)):
            probed = self.probes.by_row(indices, columns[..., design.row_count :], xp)
        return Sample(
            rows=[design.methods[index] for index in indices],
            measures=measures,
            observed=None,
            sizes=None,
            parameters=space.observation_parameters,
            value=value_of,
            xp=xp,
            tables={},
            probed=probed,
        )

    def locations(self, true: Float[np.ndarray, "draws columns"], draws: Draws) -> Float[np.ndarray, "draws columns"]:
        """Convert true values to locations. The probes' columns are unchanged."""
        of_rows = self.map_kinds(true, lambda kind, values: kind.location(self.sample(kind, draws, np, true), values))
        return np.hstack([of_rows, true[:, self.design.row_count :]])

    def means(self, location: Float[np.ndarray, "draws columns"], draws: Draws) -> Float[np.ndarray, "draws rows"]:
        """Return the value that each row is expected to show: per individual examined, if some are."""
        return self.map_kinds(
            location, lambda kind, values: kind.expected(self.sample(kind, draws, np, location), values)
        )

    def map_kinds(
        self, columns: Float[np.ndarray, "draws columns"], function: Callable[[Kind, np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "draws rows"]:
        """Apply a function to the columns of each kind's rows, and return the results in the order of the rows."""
        results = np.empty_like(columns[:, : self.design.row_count])
        for kind, indices in self.design.rows_by_kind.items():
            results[:, indices] = function(kind, columns[:, indices])
        return results

    @cached_property
    def undated_cache_key(self) -> Hashable:
        """A key that is equal wherever the same things are measured under the same unknowns, at whatever times."""
        design, space = self.design, self.space
        rows = design.measures, design.bands, design.site_of_row.tobytes()
        priors, fixed = tuple(space.priors.items()), tuple(space.fixed.items())
        return rows, space.regime, space.study.scale, space.by_site, priors, fixed

    @cached_property
    def true_value_cache_key(self) -> Hashable:
        """A key that is equal wherever equal draws give equal true values, under equal rounds."""
        design = self.design
        times_matter = not self.space.regime.is_constant or any(measure.is_flow for measure in design.measures)
        return self.undated_cache_key, design.spans.tobytes() if times_matter else None

    @cached_property
    def location_cache_key(self) -> Hashable:
        """A key that is equal wherever one compiled function can convert the true values to locations."""
        methods = tuple(
            (row.kind, tuple(cell for cell in row.cells if cell[0] not in row.kind.data_columns))
            for row in self.design.methods
        )
        return self.undated_cache_key, methods, self.probes.indices.tobytes()
