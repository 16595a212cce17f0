"""Warnings that several public functions give."""

from collections.abc import Callable, Sequence

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.verify import finer
from wormfit.errors import warn
from wormfit.interventions.setting import Answer
from wormfit.spec.model import Model


def warn_if_coarse(model: Model, compare: Callable[[Model], list[finer.Change]], has_rounds: bool = False) -> None:
    for message in finer.checked(model, compare, has_rounds):
        warn(message)


def checked_r0(model: Model, r0: float) -> float:
    """A model's R0 at its listed values, with whatever its reader must be told."""
    for message in cautions.of_r0(model, {}, np.array([r0])):
        warn(message, untrusted=True)
    if message := cautions.of_low_r0(model, r0):
        warn(message)
    warn_if_coarse(model, lambda refined: [finer.in_r0(refined, {}, np.array([r0]))])
    return r0


def r0_at_values(model: Model) -> float:
    return checked_r0(model, float(evaluate.reproduction_at_values(model, ["R0"])["R0"]))


def warn_of_writing(model: Model) -> Model:
    for message in (*cautions.of_writing(model), *cautions.of_sites(model)):
        warn(message)
    return model


def warn_of_r0(model: Model) -> Model:
    for message in (*cautions.of_model(model), *cautions.of_sites(model)):
        warn(message)
    return model


def warn_of_answers(answers: Sequence[Answer]) -> None:
    for note in dict.fromkeys(note for answer in answers for note in answer.notes):
        warn(note)
    for doubt in dict.fromkeys(doubt for answer in answers for doubt in answer.untrusted):
        warn(doubt, untrusted=True)
