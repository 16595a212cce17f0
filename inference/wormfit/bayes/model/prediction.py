"""The true values of a design's columns at many draws, by the few programs that every design of a fit shares.

A fit compiles one program for each solver that it uses. The fitted rows, the held-out rows and a sample of a curve all
fit the arrays of that program. Whole curves need longer arrays, and share a second one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.bayes.model.layout import Layout, Outputs, SiteData, Sizes
from wormfit.bayes.model.site_solver import SiteSolver, Solver
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Scalar, Tree, Values
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.regimes import equilibrium_amounts

SHORTEST = 16  # of any padded array
_SHORTEST_WITH_ROUNDS = 32  # of the fixed-step solver's times, which include the rounds
_SHORTEST_CURVE = 256  # of arrays that are longer than the survey's
_AHEAD = 1.5  # step functions reach to this multiple of the survey's last time, so that forecasts share its programs
_DRAWS_AT_ONCE = 2048  # whose equilibria are held in memory
_BATCH, _BATCH_AT_EQUILIBRIUM = 32, 256  # draws in one compiled call


@dataclass(frozen=True, eq=False)
class Predictor:
    """Solves any design of a fit. `survey` is the layout of all the survey's rows, whether fitted or held out."""

    survey: Layout
    solver: Solver
    longest_step: float

    @cached_property
    def _outputs(self) -> Outputs:
        return self.survey.outputs.with_every_instant()

    def shares_outputs(self, layout: Layout) -> bool:
        """Return whether a design measures nothing but what the survey's programs compute."""
        return self._outputs.covers(layout.outputs)

    def true_values(
        self, layout: Layout, draws: Draws, label: str, equilibria: Float[np.ndarray, "draws compartments"] | None
    ) -> Float[np.ndarray, "draws columns"]:
        """Return each column's true value at complete draws of the design's sites, or NaN where a solve fails."""
        outputs = self._outputs if self.shares_outputs(layout) else layout.outputs
        solve = SiteSolver(layout.system, layout.regime, outputs, self.solver.for_values())
        sizes, is_fixed_step = self._sizes(layout), self.solver.method == "fast"
        true = np.empty((evaluate.count(draws), len(layout.site_of_column)))
        for site in range(len(layout.design.sites)):
            points = {name: draws[name] for name in layout.system.varied}
            points = {name: values[:, site] if values.ndim > 1 else values for name, values in points.items()}
            data, is_at_site = layout.site_data(site, outputs, sizes, is_fixed_step), layout.site_of_column == site
            for first in range(0, len(true), _DRAWS_AT_ONCE):
                rows = slice(first, first + _DRAWS_AT_ONCE)
                chunk, by_point = evaluate.subset(points, rows), {}
                if equilibria is not None:
                    by_point["equilibrium"] = equilibria[rows]
                elif layout.regime.starts_at_equilibrium(layout.model):
                    by_point["equilibrium"] = equilibrium_amounts(layout.model, chunk)
                chunk |= self._step_functions(layout, site, chunk, evaluate.subset(draws, rows))
                entries = self._solve(solve, layout, chunk, by_point, data, label)
                true[rows, is_at_site] = entries[:, layout.entry_of_column[is_at_site]]
        return true

    def _step_functions(self, layout: Layout, site: int, first_values: Draws, draws: Draws) -> Draws:
        """Return the step functions of the parameters that change at one of a design's sites."""
        end, fitted_site = max(layout.end, _AHEAD * self.survey.end), int(layout.fitted_sites[site])
        return {
            step_functions.key_of(name): change.step_function(
                first_values[name], draws, fitted_site, change.steps_until(end)
            )
            for name, change in layout.changes.items()
        }

    def _sizes(self, layout: Layout) -> Sizes:
        """Return the padded sizes for a design: the survey's if those are enough, and otherwise a curve's."""
        is_fixed_step = self.solver.method == "fast"
        needed, of_survey = layout.sizes(is_fixed_step), self.survey.sizes(is_fixed_step)
        fewest_times = _SHORTEST_WITH_ROUNDS if is_fixed_step and self.survey.has_rounds else SHORTEST
        usual = Sizes(_power_of_two(of_survey.times, fewest_times), _power_of_two(of_survey.entries, SHORTEST))
        if needed.times <= usual.times and needed.entries <= usual.entries:
            return usual
        times = _power_of_two(needed.times, _SHORTEST_CURVE) if needed.times > usual.times else usual.times
        return Sizes(times, _power_of_two(needed.entries, _SHORTEST_CURVE))

    def _solve(
        self,
        solve: SiteSolver,
        layout: Layout,
        points: Draws,
        by_point: dict[str, np.ndarray],
        data: SiteData,
        label: str,
    ) -> Float[np.ndarray, "points entries"]:
        """Solve one site at each point. `by_point` has the fields of its data that differ from point to point."""
        if data.stops is not None and mesh.timing_parameters(layout.system, layout.regime.frozen):
            by_point["stops"], data = mesh.pad_meshes(layout.meshes(points)), data._replace(stops=None)
        elif data.stops is not None:
            data = data._replace(stops=mesh.pad_meshes([layout.stops])[0])

        def at_point(parameters: Values, fields: Tree, data: SiteData, step: Scalar, capacity: Scalar) -> Array:
            return solve(parameters, data._replace(**fields), step, capacity)

        entries: np.ndarray = evaluate.each(
            layout.system,
            solve,
            at_point,
            points,
            data,
            float(self.longest_step),
            int(self.solver.capacity),
            batch=_BATCH_AT_EQUILIBRIUM if layout.regime.is_constant else _BATCH,
            label=label,
            own=by_point,
        )
        return entries


def _power_of_two(needed: int, least: int) -> int:
    return max(1 << (needed - 1).bit_length(), least)
