"""A continuous amount, with log-normal error about the measure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wormfit.errors import offer
from wormfit.observations.kind import AGES, SMALLEST, Cells, Column, Kind, Problems, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure
from wormfit.spec.model import Parameter
from wormfit.spec.priors import Prior

NOISE = Parameter(0.37, prior=Prior("lognormal", (-1.0, 1.0)))


def _noise(sample: Sample) -> Any:
    return sample.each([measure.noise_name if measure.noise is None else measure.noise for measure in sample.measures])


class Value(Kind):
    name, order, required, form = "value", 6, ("value",), "amount"
    columns = (Column("value", "real"), *AGES)
    is_whole = needs_time = False
    noun, quantity = "values", "Value"

    def problems(self, cells: Cells) -> Problems:
        if cells["value"] <= 0:
            yield (
                f"`value` is {cells['value']:g}, and under log-normal error it must be above 0.",
                "If it was below what can be detected, give half of that limit, or leave the row out. If these are "
                "how many were infected at one time, head the column `count`.",
                offer("they are new cases", is_guess=True, columns={"cases": self.name}),
            )

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        return {measure.noise_name: NOISE for measure in measures if measure.noise is None}

    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None:
        pm.LogNormal(name, sample.xp.log(location), _noise(sample), observed=sample.observed, shape=(len(sample.rows),))

    def distribution(self, sample: Sample, location: np.ndarray) -> Any:
        from scipy import stats

        return stats.lognorm(_noise(sample), scale=location)

    def stabilised(self, total: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(total + SMALLEST))

    def likelihood_in_words(self, sample: Sample) -> str:
        return "a log-normal likelihood for values"


KIND = Value()
