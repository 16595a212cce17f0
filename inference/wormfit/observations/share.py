"""What the kinds that see a share have in common: ages, and a test that may be imperfect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wormfit.observations.kind import AGES, SMALLEST, Cells, Column, Kind, Problems, Sample
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure, prevalence_of
from wormfit.spec.model import Model, Parameter

LARGEST_SHARE = 1 - 1e-15
TEST = ("sensitivity", "specificity")
SHARE_COLUMNS = (
    *AGES,
    Column("sensitivity", "setting", is_design=True),
    Column("specificity", "setting", is_design=True),
)


class Share(Kind):
    form = "share"
    gives_way = needs_time = False
    noun, quantity = "positives", "Positive (% of those examined)"

    def problems(self, cells: Cells) -> Problems:
        sensitivity, specificity = cells.get("sensitivity"), cells.get("specificity")
        if isinstance(sensitivity, float) and isinstance(specificity, float) and sensitivity + specificity <= 1:
            yield "this test is no better than chance.", "`sensitivity` + `specificity` must be above 1: check both."

    def default_measure(self, model: Model, population: str) -> Measure | tuple[str, str]:
        if model.populations[population].has_prevalence:
            return prevalence_of(model, population)
        problem = f"the row has `{self.name}`, and {model.name} does not say what that counts among {population}."
        return problem, f"List `positive` under [populations.{population}]."

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        return {name: None for name in TEST if any(getattr(row, name) is None for row in rows)}

    def location(self, sample: Sample, true: Any) -> Any:
        return self.tested(sample, sample.xp.clip(true, 0.0, LARGEST_SHARE))

    def tested(self, sample: Sample, share: Any) -> Any:
        sensitivity, specificity = map(sample.setting, TEST)
        return sample.xp.clip(sensitivity * share + (1 - specificity) * (1 - share), SMALLEST, LARGEST_SHARE)

    def proves_infection(self, row: Row, fixed: Mapping[str, float], estimated: Sequence[str]) -> bool:
        usual = None if "specificity" in estimated else fixed.get("specificity", 1.0)
        return row.observed > 0 and (usual if row.specificity is None else row.specificity) == 1

    def stabilised(self, total: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsin(np.sqrt(np.minimum((total + 3 / 8) / (size + 3 / 4), 1.0))))

    def allowances(self, sample: Sample) -> list[str]:
        found = []
        if any(name in sample.parameters or getattr(row, name) for name in TEST for row in sample.rows):
            found.append("imperfect tests")
        if any(row.age_min is not None and not x.among for row, x in zip(sample.rows, sample.measures, strict=True)):
            found.append("age, by following a birth cohort")
        return found
