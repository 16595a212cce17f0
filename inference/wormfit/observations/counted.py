"""What the kinds that count individuals have in common: a negative binomial, after under-reporting."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wormfit.observations.kind import SMALLEST, Cells, Column, Kind, Problems, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure, reported_by
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior

DISPERSION = Parameter(0.35, prior=Prior("exponential", (2.0,)))
REPORTING = Column("reporting", "setting", is_design=True)


class Counted(Kind):
    def problems(self, cells: Cells) -> Problems:
        if cells.get("reporting") == 0:
            yield "`reporting` is 0, so nothing could be reported.", "Give the share of cases reported, above 0."

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        if any(row.reporting is None for row in rows):
            return {"dispersion": DISPERSION, "reporting": None}
        return {"dispersion": DISPERSION}

    def location(self, sample: Sample, true: Any) -> Any:
        return sample.xp.maximum(true * sample.setting("reporting"), SMALLEST)

    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None:
        alpha = sample.value("dispersion") ** -2.0
        pm.NegativeBinomial(name, mu=location, alpha=alpha, observed=sample.observed, shape=(len(sample.rows),))

    def distribution(self, sample: Sample, location: np.ndarray) -> Any:
        from scipy import stats

        shape = np.minimum(sample.value("dispersion") ** -2.0, 1e10)
        return stats.nbinom(shape, np.minimum(shape / (shape + location), 1 - 1e-16))

    def likelihood_in_words(self, sample: Sample) -> str:
        return f"a negative binomial likelihood for {self.noun}"

    def allowances(self, sample: Sample) -> list[str]:
        return (
            ["under-reporting"] if "reporting" in sample.parameters or any(row.reporting for row in sample.rows) else []
        )


class Incidence(Counted):
    """Events within an interval."""

    form = "flows"
    noun, quantity = "cases", "Cases"

    def default_measure(self, model: Model, population: str) -> Measure | tuple[str, str]:
        if model.populations[population].reported:
            return reported_by(model, population)
        problem = f"the row has `{self.name}`, and {model.name} does not say what that counts among {population}."
        return (
            problem,
            f"List `reported` under [populations.{population}], "
            "or name one of the model's measures in a column `measure`.",
        )

    def as_measured(self, model: Model, measure: Measure) -> Measure:
        model.require_individuals(measure.populations, "a row of cases or counts")
        return measure
