"""Warnings that several public functions give."""

from collections.abc import Callable, Sequence

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.verify import finer
from wormfit.findings.finding import tell
from wormfit.interventions.setting import Answer
from wormfit.spec.model import Model


def warn_if_coarse(model: Model, compare: Callable[[Model], list[finer.Change]], has_rounds: bool = False) -> None:
    tell(*finer.checked(model, compare, has_rounds))


def checked_r0(model: Model, r0: float) -> float:
    """A model's R0 at its listed values, with whatever its reader must be told."""
    tell(*cautions.of_r0(model, {}, np.array([r0])), *cautions.of_low_r0(model, r0))
    warn_if_coarse(model, lambda refined: [finer.in_r0(refined, {}, np.array([r0]))])
    return r0


def r0_at_values(model: Model) -> float:
    return checked_r0(model, float(evaluate.reproduction_at_values(model, ["R0"])["R0"]))


def warn_of_writing(model: Model) -> Model:
    tell(*cautions.of_writing(model), *cautions.of_sites(model))
    return model


def warn_of_r0(model: Model) -> Model:
    tell(*cautions.of_model(model), *cautions.of_sites(model))
    return model


def warn_of_answers(answers: Sequence[Answer]) -> None:
    tell(*(each for answer in answers for each in answer.all_findings))
