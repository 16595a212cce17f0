"""Warnings about a model that several public functions give."""

from wormfit.dynamics import cautions, evaluate
from wormfit.findings import about_assumptions
from wormfit.findings.finding import tell
from wormfit.interventions.present.model_r0 import findings_about_r0
from wormfit.spec import imported
from wormfit.spec.model import Model


def checked_r0(model: Model, r0: float) -> float:
    """Warn of whatever a reader of this R0 must know, and return it. It is the model's R0 at its listed values."""
    tell(*findings_about_r0(model, r0))
    if imported.has_imports(model):
        tell(about_assumptions.r0_leaves_out_imports())
    return r0


def r0_at_values(model: Model) -> float:
    """Return a model's R0 at its listed values, with the warnings that go with it."""
    return checked_r0(model, float(evaluate.reproduction_at_values(model, ["R0"])["R0"]))


def warn_of_writing(model: Model) -> Model:
    """Give the cautions about how a model's file is written, and return the model."""
    tell(*cautions.writing_cautions(model), *cautions.site_input_cautions(model))
    return model


def warn_of_r0(model: Model) -> Model:
    """Give all the cautions about a model, including those about the meaning of its R0, and return the model."""
    tell(*cautions.model_cautions(model), *cautions.site_input_cautions(model))
    return model
