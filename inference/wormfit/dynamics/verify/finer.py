"""A result found again with a finer model: with every band of age halved, since some hosts pass through a wide band at
once and blur the ages; and with three times the groups of attendance."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.system import system_of
from wormfit.errors import InputError, SolveError, one_line
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_halved_bands, with_more_groups
from wormfit.spec.strata.levels import labelled, shown
from wormfit.wording import figure

# A change by halving is about half of the error that the bands make.
_OF_R0, _OF_LEVELS = 0.02, 0.05
_MOST_CHECKED = 1200  # compartments with ages
Change = tuple[float, str]  # its size, as a multiple of what is allowed, and words for it


class _Way(NamedTuple):
    refined: Callable[[Model], Model]
    unchecked: Callable[[str, str], Finding]
    too_coarse: Callable[[str, str], Finding]


_BANDS = _Way(with_halved_bands, about_sampling.age_bands_unchecked, about_sampling.age_bands_too_wide)
_GROUPS = _Way(with_more_groups, about_sampling.attendance_groups_unchecked, about_sampling.attendance_groups_too_few)


def checked(model: Model, compare: Callable[[Model], list[Change]], has_rounds: bool = True) -> list[Finding]:
    """Return a warning for each finer model whose result differs too much, or cannot be had."""
    findings = []
    aged = [x for x in model.populations.values() if any(model.strata[name].is_age for name in x.strata)]
    if sum(len(members.compartments) for members in aged) > _MOST_CHECKED:
        findings.append(about_sampling.age_bands_too_many_to_check(model.name, _MOST_CHECKED))
    elif aged:
        findings += _against(model, _BANDS, compare)
    if model.attendance.groups > 1 and has_rounds:
        findings += _against(model, _GROUPS, compare)
    return findings


def _against(model: Model, way: _Way, compare: Callable[[Model], list[Change]]) -> list[Finding]:
    try:
        changes = compare(system_of(model).compiled(way, lambda: way.refined(model)))
    except (InputError, SolveError) as error:
        return [way.unchecked(model.name, one_line(error))]
    size, words = max(changes, key=lambda change: np.nan_to_num(change[0], nan=np.inf), default=(0.0, ""))
    return [] if size <= 1 else [way.too_coarse(model.name, words)]


def largest(names: list[str], usual: np.ndarray, refined: np.ndarray, allowed: float = _OF_LEVELS) -> Change:
    """Of like quantities, one in each row, against the greatest of them."""
    errors = np.abs(refined - usual)
    at = np.unravel_index(np.argmax(errors), errors.shape)
    words = f"{names[at[0]]} goes from {figure(usual[at])} to {figure(refined[at])}"
    return float(errors[at] / max(np.abs(usual).max(), 1e-9) / allowed), words


def in_r0(refined: Model, points: evaluate.Points, r0: np.ndarray) -> Change:
    again = evaluate.reproduction_numbers(refined, points, ["R0"])["R0"]
    return max(largest(["R0"], np.array([x]), np.array([y]), _OF_R0) for x, y in zip(r0, again, strict=True))


def in_r0_controlled(
    refined: Model, points: evaluate.Points, rounds: Sequence[Round], number: float, frozen: float = 0.0
) -> Change:
    again = under_rounds.r0_controlled(refined, points, rounds, frozen)
    return largest(["R0_controlled"], np.array([number]), again, _OF_R0)


def in_amounts(model: Model, usual: Mapping[str, Any], refined: Mapping[str, Any]) -> list[Change]:
    """Both are `as_shown`. Each infected compartment is judged for each host of its level."""
    found = []
    for members in (members for members in model.populations.values() if members.levels[0]):
        by_name: dict[str, dict[str, list[np.ndarray]]] = {}
        for levels, own in zip(members.levels, members.by_level, strict=True):
            labels = [label for _, label in shown(levels)]
            names = dict.fromkeys(model.entries[name].name for name in own)
            infected = dict.fromkeys(model.entries[name].name for name in own if name in set(members.infected))
            for amounts in (usual, refined):
                hosts = algebra.evaluate(algebra.total(labelled(name, labels) for name in names), amounts)
                divisor = 1.0 if members.is_burden or members.means else np.maximum(hosts, 1e-100)
                for name in infected:
                    words = labelled(name, labels) + ("" if np.isscalar(divisor) else ", for each host,")
                    by_name.setdefault(name, {}).setdefault(words, []).append(amounts[labelled(name, labels)] / divisor)
        for pairs in by_name.values():
            both = np.array(list(pairs.values()))
            found.append(largest(list(pairs), both[:, 0], both[:, 1]))
    return found
