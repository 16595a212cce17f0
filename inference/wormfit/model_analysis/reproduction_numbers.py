"""A model's reproduction numbers at its listed parameter values: the result of `wormfit.r0`."""

from dataclasses import dataclass, field

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.findings import about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.serialise import INLINE, INTERNAL, OPTIONAL
from wormfit.spec.model import Model


@dataclass(frozen=True, kw_only=True)
class ModelR0:
    """Every form of a model's R0, and its parts. NaN stands for a number that the model does not have."""

    forms: dict[str, float] = field(metadata=INLINE)  # R0, R0_averaged, R0_per_generation and R0_published
    R0_controlled: float | None = field(metadata=OPTIONAL)  # under rounds of treatment that go on for ever
    R0_to_persist: float | None = field(metadata=OPTIONAL)  # with mating, the least R0 that has an endemic state
    by_level: dict[str, float] | None = field(metadata=OPTIONAL)  # with strata
    by_host: dict[str, float]
    R0_by_type: dict[str, float]  # each host's type-reproduction number
    findings: list[Finding] = field(metadata=INTERNAL)


def reproduction_numbers_of(model: Model) -> ModelR0:
    """Compute every reproduction number that a model has, at its listed values."""
    numbers = evaluate.reproduction_at_values(model, (*NAMES, *evaluate.parts_of_r0(model), "by_type"))
    forms = {name: float(numbers[name]) for name in NAMES}
    r0_controlled, findings = _r0_under_rounds(model)
    r0_to_persist = None
    if model.has_mating:
        r0_to_persist = persistence.r0_to_persist(model, {}, np.array([forms["R0"]]))[0]
        findings.append(cautions.mating_caution(model, float(forms["R0"]), r0_to_persist))
    by_level = None
    if "by_level" in numbers:
        by_level = dict(zip(model.infected_by_level, numbers["by_level"], strict=True))
    return ModelR0(
        forms=forms,
        R0_controlled=r0_controlled,
        R0_to_persist=r0_to_persist,
        by_level=by_level,
        by_host=dict(zip(model.hosts, numbers["by_host"], strict=True)),
        R0_by_type=dict(zip(model.hosts, numbers["by_type"], strict=True)),
        findings=findings,
    )


def _r0_under_rounds(model: Model) -> tuple[float | None, list[Finding]]:
    """Return R0 under the rounds that go on for ever: None if there are none, and NaN if it is not defined."""
    endless_rounds = under_rounds.lasting_rounds(model.timed_rounds)
    if not endless_rounds:
        return None, []
    if reason := under_rounds.why_no_r0_controlled(model, endless_rounds):
        return np.nan, [about_models.no_r0_controlled(model.name, reason)]
    findings = list(under_rounds.changing_event_cautions(model, endless_rounds, 0.0, model.clock))
    r0 = float(under_rounds.r0_controlled(model, {}, endless_rounds)[0])
    if np.isnan(r0) or under_rounds.is_contradicted(model, {}, endless_rounds, r0):
        findings.append(about_sampling.r0_controlled_contradicted(model.name))
    return r0, findings
