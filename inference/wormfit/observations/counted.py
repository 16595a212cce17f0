"""Base classes for the kinds of row that count individuals: cases, running totals and numbers present."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from wormfit.observations.arrays import Tensor
from wormfit.observations.kind import SMALLEST, Cells, Column, Kind, Objection, Objections, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure, reported_by
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import Prior

DISPERSION = Parameter(0.35, prior=Prior("exponential", (2.0,)))
REPORTING = Column("reporting", "setting", is_design=True)


class Counted(Kind):
    """A count with a negative binomial likelihood, whose mean is the true number times the share reported.

    The parameter `dispersion` is the coefficient of variation beyond Poisson noise. `Kind` describes each method.
    """

    def check_cells(self, cells: Cells) -> Objections:
        """Object to a share reported of 0."""
        if cells.get("reporting") == 0:
            yield "`reporting` is 0, so nothing could be reported.", "Give the share of cases reported, above 0."

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return `dispersion`, and `reporting` too unless every row gives its own."""
        if any(row.reporting is None for row in rows):
            return {"dispersion": DISPERSION, "reporting": None}
        return {"dispersion": DISPERSION}

    def location(self, sample: Sample, true_value: Tensor) -> Tensor:
        """Return the expected number reported."""
        return sample.xp.maximum(true_value * sample.setting("reporting"), SMALLEST)

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add a negative binomial whose shape is 1 / dispersion²."""
        alpha = sample.value("dispersion") ** -2.0
        pm.NegativeBinomial(name, mu=location, alpha=alpha, observed=sample.observed, shape=(len(sample.rows),))

    def distribution(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Any:
        """Return the negative binomial, with its shape capped where it is as good as Poisson."""
        from scipy import stats

        shape = np.minimum(sample.value("dispersion") ** -2.0, 1e10)
        return stats.nbinom(shape, np.minimum(shape / (shape + location), 1 - 1e-16))

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the negative binomial likelihood."""
        return f"a negative binomial likelihood for {self.noun}"

    def allowances(self, sample: Sample) -> list[str]:
        """Name under-reporting if the study or any row gives a share reported."""
        has_reporting = "reporting" in sample.parameters or any(row.reporting for row in sample.rows)
        return ["under-reporting"] if has_reporting else []


class Incidence(Counted):
    """A count of events within an interval, which observes the model's flows."""

    form = "flows"
    noun, quantity = "cases", "Cases"

    def default_measure(self, model: Model, population: str) -> Measure | Objection:
        """Return the flows that the population lists as `reported`, or an objection if it lists none."""
        if model.populations[population].reported:
            return reported_by(model, population)
        problem = f"the row has `{self.name}`, but {model.name} does not say which flows of {population} that counts."
        return (
            problem,
            f"List `reported` under [populations.{population}], "
            "or name one of the model's measures in a column `measure`.",
        )

    def convert_measure(self, model: Model, measure: Measure) -> Measure:
        """Return the measure unchanged. Raise InputError if its populations cannot be counted in individuals."""
        model.require_individuals(measure.populations, "a row of cases or counts")
        return measure
