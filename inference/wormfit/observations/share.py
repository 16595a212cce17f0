"""The base class for the kinds of row that observe a share of a population, with a test that may be imperfect."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from wormfit.observations.arrays import Tensor
from wormfit.observations.kind import AGES, SMALLEST, Cells, Column, Kind, Objection, Objections, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure, prevalence_of
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter

LARGEST_SHARE = 1 - 1e-15  # keeps log(1 - share) finite
TEST = ("sensitivity", "specificity")
SHARE_COLUMNS = (
    *AGES,
    Column("sensitivity", "setting", is_design=True),
    Column("specificity", "setting", is_design=True),
)


class Share(Kind):
    """A share that tests positive, optionally within a band of ages. `Kind` describes each method."""

    form = "share"
    gives_way = needs_time = False
    noun, quantity = "positives", "Positive (% of those examined)"

    def check_cells(self, cells: Cells) -> Objections:
        """Object to a test that is no better than chance."""
        sensitivity, specificity = cells.get("sensitivity"), cells.get("specificity")
        if isinstance(sensitivity, float) and isinstance(specificity, float) and sensitivity + specificity <= 1:
            yield "this test is no better than chance.", "`sensitivity` + `specificity` must be above 1: check both."

    def default_measure(self, model: Model, population: str) -> Measure | Objection:
        """Return the population's prevalence, or an objection if the model defines none."""
        if model.populations[population].has_prevalence:
            return prevalence_of(model, population)
        problem = f"the row has `{self.name}`, but {model.name} does not say which {population} count as positive."
        return problem, f"List `positive` under [populations.{population}]."

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return the test's sensitivity and specificity, leaving out any that every row gives."""
        return {name: None for name in TEST if any(getattr(row, name) is None for row in rows)}

    def location(self, sample: Sample, true_value: Tensor) -> Tensor:
        """Return the share that tests positive."""
        return self.apply_test(sample, sample.xp.clip(true_value, 0.0, LARGEST_SHARE))

    def apply_test(self, sample: Sample, share: Tensor) -> Tensor:
        """Return the share that tests positive when the true prevalence is `share`."""
        sensitivity, specificity = map(sample.setting, TEST)
        return sample.xp.clip(sensitivity * share + (1 - specificity) * (1 - share), SMALLEST, LARGEST_SHARE)

    def proves_infection(self, row: Row, fixed: Mapping[str, float], estimated: Sequence[str]) -> bool:
        """Return whether the row has a positive from a test that is known to give no false positives."""
        study_specificity = None if "specificity" in estimated else fixed.get("specificity", 1.0)
        return row.observed > 0 and (study_specificity if row.specificity is None else row.specificity) == 1

    def stabilise_variance(
        self, total: Float[np.ndarray, "..."], size: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        """Apply Anscombe's arcsine transform for binomial counts."""
        return np.asarray(np.arcsin(np.sqrt(np.minimum((total + 3 / 8) / (size + 3 / 4), 1.0))))

    def allowances(self, sample: Sample) -> list[str]:
        """Name imperfect tests and birth cohorts, where the rows use them."""
        phrases = []
        if any(name in sample.parameters or getattr(row, name) for name in TEST for row in sample.rows):
            phrases.append("imperfect tests")
        if any(
            row.age_min is not None and not measure.among
            for row, measure in zip(sample.rows, sample.measures, strict=True)
        ):
            phrases.append("age, by following a birth cohort")
        return phrases
