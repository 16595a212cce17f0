"""The findings that go with a model's R0 at its listed values, wherever that R0 is shown."""

import numpy as np

from wormfit.dynamics import cautions
from wormfit.findings.finding import Finding
from wormfit.spec.model import Model


def findings_about_r0(model: Model, r0: float) -> list[Finding]:
    """Return any cautions about this R0."""
    return [*cautions.r0_cautions(model, {}, np.array([r0])), *cautions.low_r0_cautions(model, r0)]
