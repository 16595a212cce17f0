"""The findings that go with a model's R0 at its listed values, wherever that R0 is shown."""

import numpy as np

from wormfit.dynamics import cautions
from wormfit.dynamics.verify import finer
from wormfit.findings.finding import Finding
from wormfit.spec.model import Model


def findings_about_r0(model: Model, r0: float) -> list[Finding]:
    """Return any cautions about this R0, and any sign that a finer model would give another."""
    values = np.array([r0])
    return [
        *cautions.r0_cautions(model, {}, values),
        *cautions.low_r0_cautions(model, r0),
        *finer.check_refinement(model, lambda finer_model: [finer.r0_discrepancy(finer_model, {}, values)], False),
    ]
