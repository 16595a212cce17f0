"""What a survey counted. `design.py` has what was measured, where and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.design import indices_by_kind
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows of a survey that are fitted, and any that are held out to be predicted."""

    rows: tuple[Row, ...]
    held_rows: tuple[Row, ...] = ()
    rows_as_given: tuple[Row, ...] = ()  # all the rows, before their kinds prepared them for fitting
    simulated: Float[np.ndarray, " rows"] | None = None  # values that replace those observed, in a calibration

    # The sampler multiplies each observation's log likelihood by its weight; likelihoods in NumPy are not weighted.
    # A kind has one weight per row, or per distinct observation if it has `scores_to_leave_out`. A weight of 0 differs
    # from removing the row in that the sites, the unknowns and their priors all stay as they were. The weights are data
    # of the PyMC model, so one compilation serves every choice of them.
    weights: Mapping[Kind, np.ndarray] | None = None

    @cached_property
    def values(self) -> Float[np.ndarray, " rows"]:
        """The value that each row observed."""
        return np.array([row.observed for row in self.rows]) if self.simulated is None else self.simulated

    @cached_property
    def sizes(self) -> Float[np.ndarray, " rows"]:
        """The number examined in each row, or 0 where that does not apply."""
        return np.array([row.kind.size(row) for row in self.rows])

    @cached_property
    def tables(self) -> dict[Kind, dict[str, np.ndarray]]:
        """Any further data that each kind's likelihood needs, such as each host's count."""
        return {
            kind: kind.tables([self.rows[index] for index in indices])
            for kind, indices in indices_by_kind(self.rows).items()
        }

    def weighted_tables(self, kind: Kind) -> dict[str, np.ndarray]:
        """Return one kind's tables for the sampler, which include the weights if there are any."""
        if self.weights is None:
            return self.tables[kind]
        return kind.weighted_tables(self.tables[kind], self.weights[kind])

    @cached_property
    def provisional_sites(self) -> tuple[str, ...]:
        """The sites whose rows are all provisional."""
        confirmed = {row.site for row in self.rows if not row.is_provisional}
        return tuple(dict.fromkeys(row.site for row in self.rows if row.site not in confirmed))

    def site_label(self, site: str) -> str:
        """Return a site's name for display, marked if its data are provisional."""
        return f"{site} (provisional)" if site in self.provisional_sites else site
