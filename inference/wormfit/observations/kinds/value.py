"""The kind of row `value`: a continuous amount, observed with log-normal error."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from wormfit.errors import offer
from wormfit.observations.arrays import Tensor
from wormfit.observations.kind import AGES, SMALLEST, Cells, Column, Kind, Objections, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import Prior

NOISE = Parameter(0.37, prior=Prior("lognormal", (-1.0, 1.0)))  # the default for a measure that gives no `noise`


def _noise(sample: Sample) -> Tensor:
    """Return each row's standard deviation on the log scale."""
    return sample.resolve_cells(
        [measure.noise_name if measure.noise is None else measure.noise for measure in sample.measures]
    )


class Value(Kind):
    """A positive amount whose median is the measure's true value. `Kind` describes each method."""

    name, order, required, form = "value", 6, ("value",), "amount"
    columns = (Column("value", "real"), *AGES)
    is_whole = needs_time = False
    noun, quantity = "values", "Value"

    def check_cells(self, cells: Cells) -> Objections:
        """Object to a value that is not above 0."""
        if cells["value"] <= 0:
            yield (
                f"`value` is {cells['value']:g}, and under log-normal error it must be above 0.",
                "If it was below what can be detected, give half of that limit, or leave the row out. If these are "
                "how many were infected at one time, head the column `count`.",
                offer("they are new cases", is_guess=True, columns={"cases": self.name}),
            )

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return a noise parameter for each measure that does not give its own."""
        return {measure.noise_name: NOISE for measure in measures if measure.noise is None}

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add a log-normal whose median is the location."""
        pm.LogNormal(name, sample.xp.log(location), _noise(sample), observed=sample.observed, shape=(len(sample.rows),))

    def distribution(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Any:
        """Return the log-normal whose median is the location."""
        from scipy import stats

        return stats.lognorm(_noise(sample), scale=location)

    def stabilise_variance(
        self, total: Float[np.ndarray, "..."], size: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        """Take the logarithm, on which the noise is normal."""
        return np.asarray(np.log(total + SMALLEST))

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the log-normal likelihood."""
        return "a log-normal likelihood for values"


KIND = Value()
