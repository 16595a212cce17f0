"""What the sampler differentiates: the location of each row's likelihood, as a JAX function of the unknowns.

The output has a column for each row and then for each probe. The dates and the rounds are one vector of data, so
surveys that differ only in those and in their counts share a compiled density.
"""

from collections.abc import Hashable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.bayes.model.layout import Layout, SiteData
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.model.site_solver import SiteSolver, Solver, pick
from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.dynamics.arrays import Scalar, Tree, Values
from wormfit.dynamics.bifurcation import fold
from wormfit.dynamics.r0.next_generation import reproduction
from wormfit.dynamics.solvers import step_functions
from wormfit.observations.kind import Kind
from wormfit.spec.study import RELATIVE

_FEWEST_STOPS, _STOPS_MULTIPLE = 32, 8  # of the fast solver under rounds, so that most histories share a density
_MOST_SENSITIVITIES = 24  # states times parameters, up to which forward mode is faster than the adjoint
_IN_PLACE_OF_INFINITY, _IN_PLACE_OF_NAN = 1e300, -1e300  # PyMC takes NaN for a missing observation


class Expectation:
    """A function from one draw of the unknowns to each row's location."""

    def __init__(self, observation_model: ObservationModel, layout: Layout, solver: Solver) -> None:
        self.observation_model, self.layout, self.solver = observation_model, layout, solver
        self.design, self.space, self.system = observation_model.design, observation_model.space, layout.system
        if self.space.sampled_r0 == RELATIVE:
            fold.prepare_search(self.system)
        reverse_mode = not self._suits_forward_mode()
        self._solve_site = SiteSolver(self.system, layout.regime, layout.outputs, solver, reverse_mode)

    def _suits_forward_mode(self) -> bool:
        """Return whether to carry every sensitivity beside the state, which saves the adjoint's second pass."""
        layout, solver = self.layout, self.solver
        finds_cycle = layout.regime.starts_settled and layout.model.period  # which has reverse-mode derivatives only
        if solver.method != "fast" or solver.implicit or layout.regime.is_constant or finds_cycle:
            return False
        if self.space.life_cycle_changes:
            return False
        sensitivities = self.system.network.size * len(self.space.varied)
        return 0 < sensitivities <= _MOST_SENSITIVITIES and not layout.outputs.by_age

    @cached_property
    def _sites(self) -> SiteData:
        """The data of all the sites, stacked."""
        layout, is_fixed_step = self.layout, self.solver.method == "fast"
        sizes = layout.sizes(is_fixed_step)
        if is_fixed_step and layout.has_rounds:
            sizes = sizes._replace(times=max(sizes.times + -sizes.times % _STOPS_MULTIPLE, _FEWEST_STOPS))
        sites = [layout.site_data(site, layout.outputs, sizes, is_fixed_step) for site in range(len(self.design.sites))]
        stacked: SiteData = jax.tree.map(lambda *arrays: np.stack(arrays), *sites)
        return stacked

    @cached_property
    def data(self) -> Float[np.ndarray, " data"]:
        """The sites' data as one vector of finite numbers, which is what a call takes."""
        vector = np.concatenate([array.ravel() for array in jax.tree.leaves(self._sites)], dtype=float)
        return np.nan_to_num(vector, nan=_IN_PLACE_OF_NAN, posinf=_IN_PLACE_OF_INFINITY)

    @cached_property
    def cache_key(self) -> Hashable:
        """A key that is equal wherever one compiled function, given each one's `data`, can find the true values."""
        arrays, structure = jax.tree.flatten(self._sites)
        columns = self.layout.site_of_column.tobytes(), self.layout.entry_of_column.tobytes()
        return self._solve_site, structure, tuple(array.shape for array in arrays), columns

    def __call__(self, unknowns: Values, data: Float[Array, " data"], longest_step: Scalar) -> Float[Array, " columns"]:
        """Return the location of each row, and then the value of each probe. `longest_step` is the fast solver's."""
        scale = self.space.study.scale
        if scale and scale not in unknowns:
            unknowns = {**unknowns, scale: self._solve_for_scale(scale, unknowns)}
        sites, longest_step = jax.lax.stop_gradient((self._unpack(data), longest_step))
        return self._locations(self._true_values(unknowns, sites, longest_step), unknowns)

    def _unpack(self, data: Float[Array, " data"]) -> SiteData:
        data = jnp.where(data == _IN_PLACE_OF_NAN, jnp.nan, jnp.where(data == _IN_PLACE_OF_INFINITY, jnp.inf, data))
        arrays, structure = jax.tree.flatten(self._sites)
        ends = np.cumsum([array.size for array in arrays])
        pieces = [
            data[end - array.size : end].reshape(array.shape).astype(array.dtype)
            for array, end in zip(arrays, ends, strict=True)
        ]
        sites: SiteData = jax.tree.unflatten(structure, pieces)
        return sites

    def _solve_for_scale(self, scale: str, unknowns: Values) -> Float[Array, " sites"]:
        """Return the scale parameter that gives the sampled R0, which is proportional to it."""
        sampled, listed = str(self.space.sampled_r0), self.layout.model.parameters[scale].value
        shared, by_site = self._split_parameters({**unknowns, scale: listed})

        def r0_at_listed(site_values: Values) -> Array:
            parameters = {**shared, **site_values}
            if sampled == RELATIVE:
                return fold.relative_r0(self.system, parameters)
            return reproduction(self.system, parameters, [sampled], points=self.solver.points)[sampled]

        return jnp.asarray(
            unknowns[sampled] * listed / (jax.vmap(r0_at_listed)(by_site) if by_site else r0_at_listed({}))
        )

    def _split_parameters(self, unknowns: Values) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the model's varied parameters that the sites share, and those with a value for each site."""
        parameters = {name: unknowns[name] for name in self.space.varied}
        by_site = {name: value for name, value in parameters.items() if jnp.ndim(value)}
        return {name: value for name, value in parameters.items() if name not in by_site}, by_site

    def _locations(self, true: Float[Array, " columns"], unknowns: Values) -> Float[Array, " columns"]:
        """Convert true values to locations, kind by kind."""

        def locations_of(kind: Kind, values: Array) -> Array:
            return jnp.asarray(kind.location(self.observation_model.sample(kind, unknowns, jnp), values))

        rows_by_kind, row_count = self.design.rows_by_kind, self.design.row_count
        probe_columns = np.arange(row_count, len(true))
        if len(rows_by_kind) == 1 and not len(probe_columns):
            (only_kind,) = rows_by_kind
            return locations_of(only_kind, true)
        parts = [locations_of(kind, pick(true, indices)) for kind, indices in rows_by_kind.items()]
        parts.append(true[row_count:])
        return pick(jnp.concatenate(parts), np.argsort(np.concatenate([*rows_by_kind.values(), probe_columns])))

    def _step_functions(self, unknowns: Values) -> dict[str, Tensor]:
        """Return each site's step function of each parameter of the model that changes over time."""
        functions, sites = {}, range(len(self.design.sites))
        for name, change in self.space.life_cycle_changes.items():
            steps = range(change.steps_until(self.layout.end))
            values = change.link.shift(
                jnp.reshape(unknowns[name], (-1, 1)), change.in_steps(unknowns, sites, steps, jnp), jnp
            )
            functions[step_functions.key_of(name)] = step_functions.join(change.starts[: len(steps)], values)
        return functions

    def _true_values(self, unknowns: Values, sites: SiteData, longest_step: Scalar) -> Float[Array, " columns"]:
        shared, by_site = self._split_parameters(unknowns)
        by_site |= self._step_functions(unknowns)

        def entries_at(site: tuple[Values, SiteData]) -> Array:
            site_values, data = site
            if self._solve_site.reverse_mode:
                return self._solve_site({**shared, **site_values}, data, longest_step, self.solver.capacity)
            return self._in_forward_mode({**shared, **site_values}, data, longest_step)

        if len(self.design.sites) == 1:
            entries = entries_at(jax.tree.map(lambda values: values[0], (by_site, sites)))[None]
        else:
            entries = jax.lax.map(entries_at, (by_site, sites))
        return pick(entries.ravel(), self.layout.site_of_column * entries.shape[1] + self.layout.entry_of_column)

    def _in_forward_mode(self, parameters: Values, data: SiteData, longest_step: Scalar) -> Float[Array, " entries"]:
        """Solve one site. Its derivatives, in either mode, come from the Jacobian that forward mode gives."""

        def solve(vector: Array, data: SiteData, longest_step: Scalar) -> Array:
            return self._solve_site(dict(zip(names, vector, strict=True)), data, longest_step, self.solver.capacity)

        def with_tangent(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
            jacobian, entries = jax.jacfwd(lambda vector: (solve(vector, *primals[1:]),) * 2, has_aux=True)(primals[0])
            return entries, (jacobian * tangents[0][None, :]).sum(axis=1)

        names = tuple(parameters)
        differentiable = jax.custom_jvp(solve)
        differentiable.defjvp(with_tangent)
        return differentiable(jnp.array([parameters[name] for name in names], float), data, longest_step)
