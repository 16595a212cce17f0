"""Check a result for discretisation error, by computing it again with a finer model.

There are two refinements. Every band of age is halved, since some hosts pass through a wide band at once and blur the
ages. And the groups of attendance are tripled. A caller passes `check_refinement` a function that recomputes its result
and describes how it changed. The other functions here do that for the usual results.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Numeric, Points, Values
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.system import system_of
from wormfit.errors import InputError, SolveError, one_line
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_halved_bands, with_more_groups
from wormfit.spec.model_parts import Population
from wormfit.spec.strata.levels import format_entry, visible_levels
from wormfit.wording import figure

# The relative changes that are allowed. A change by halving is about half of the error that the bands make.
_ALLOWED_IN_R0 = 0.02
_ALLOWED_IN_LEVELS = 0.05
_MOST_CHECKED = 1200  # the most compartments with ages that are refined
Discrepancy: TypeAlias = tuple[
    float, str
]  # a change's size, as a multiple of what is allowed, and words that describe it


class _Refinement(NamedTuple):
    """One way to refine a model, and the findings that it can give."""

    refine: Callable[[Model], Model]
    unchecked: Callable[[str, str], Finding]  # from the model's name and why the finer model failed
    too_coarse: Callable[[str, str], Finding]  # from the model's name and the words for the change


_BANDS = _Refinement(with_halved_bands, about_sampling.age_bands_unchecked, about_sampling.age_bands_too_wide)
_GROUPS = _Refinement(
    with_more_groups, about_sampling.attendance_groups_unchecked, about_sampling.attendance_groups_too_few
)


def check_refinement(
    model: Model, compare: Callable[[Model], list[Discrepancy]], has_rounds: bool = True
) -> list[Finding]:
    """Return a warning for each finer model whose result differs too much, or cannot be computed.

    `compare` takes the finer model, recomputes the result, and returns how it changed.
    """
    findings = []
    aged = [
        members for members in model.populations.values() if any(model.strata[name].is_age for name in members.strata)
    ]
    if sum(len(members.compartments) for members in aged) > _MOST_CHECKED:
        findings.append(about_sampling.age_bands_too_many_to_check(model.name, _MOST_CHECKED))
    elif aged:
        findings += _compare_with_refined(model, _BANDS, compare)
    if model.attendance.groups > 1 and has_rounds:
        findings += _compare_with_refined(model, _GROUPS, compare)
    return findings


def _compare_with_refined(
    model: Model, refinement: _Refinement, compare: Callable[[Model], list[Discrepancy]]
) -> list[Finding]:
    try:
        changes = compare(system_of(model).compiled(refinement, lambda: refinement.refine(model)))
    except (InputError, SolveError) as error:
        return [refinement.unchecked(model.name, one_line(error))]
    size, words = max(changes, key=lambda change: np.nan_to_num(change[0], nan=np.inf), default=(0.0, ""))
    return [] if size <= 1 else [refinement.too_coarse(model.name, words)]


def largest_discrepancy(
    names: list[str], usual: np.ndarray, refined: np.ndarray, allowed: float = _ALLOWED_IN_LEVELS
) -> Discrepancy:
    """Return the largest change among like quantities, one in each named row, relative to the greatest of them."""
    errors = np.abs(refined - usual)
    worst = np.unravel_index(np.argmax(errors), errors.shape)
    words = f"{names[worst[0]]} goes from {figure(usual[worst])} to {figure(refined[worst])}"
    return float(errors[worst] / max(np.abs(usual).max(), 1e-9) / allowed), words


def r0_discrepancy(refined: Model, points: Points, r0: np.ndarray) -> Discrepancy:
    """Return the largest change in R0 at any of the points."""
    refined_r0 = evaluate.reproduction_numbers(refined, points, ["R0"])["R0"]
    return max(
        largest_discrepancy(["R0"], np.array([before]), np.array([after]), _ALLOWED_IN_R0)
        for before, after in zip(r0, refined_r0, strict=True)
    )


def r0_controlled_discrepancy(
    refined: Model, points: Points, rounds: Sequence[Round], number: float, frozen: float = 0.0
) -> Discrepancy:
    """Return the change in one point's R0_controlled, which was `number`."""
    refined_number = under_rounds.r0_controlled(refined, points, rounds, frozen)
    return largest_discrepancy(["R0_controlled"], np.array([number]), refined_number, _ALLOWED_IN_R0)


def amount_discrepancies(model: Model, usual: Values, refined: Values) -> list[Discrepancy]:
    """Return the largest change in each infected compartment that has levels. Amounts are from `Model.as_shown`."""
    changes = []
    for population in model.populations.values():
        if not population.levels[0]:
            continue
        before, after = _infection_by_level(model, population, usual), _infection_by_level(model, population, refined)
        for name, by_level in before.items():
            rows = np.array(list(by_level.values())), np.array(list(after[name].values()))
            changes.append(largest_discrepancy(list(by_level), *rows))
    return changes


def _infection_by_level(model: Model, population: Population, amounts: Values) -> dict[str, dict[str, Numeric]]:
    """Return each infected compartment's amount per host in each level, under the words that describe that level."""
    by_name: dict[str, dict[str, Numeric]] = {}
    all_infected = set(population.infected)
    for levels, compartments in zip(population.levels, population.by_level, strict=True):
        labels = [label for _, label in visible_levels(levels)]
        names = dict.fromkeys(model.entries[name].name for name in compartments)
        infected = dict.fromkeys(model.entries[name].name for name in compartments if name in all_infected)
        hosts = algebra.evaluate(algebra.total(format_entry(name, labels) for name in names), amounts)
        divisor = 1.0 if population.is_burden or population.means else np.maximum(hosts, 1e-100)
        for name in infected:
            words = format_entry(name, labels) + ("" if np.isscalar(divisor) else ", for each host,")
            by_name.setdefault(name, {})[words] = amounts[format_entry(name, labels)] / divisor
    return by_name
