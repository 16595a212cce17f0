"""Whether bands of age are narrow enough. Some hosts pass through a wide band at once, which blurs the ages, so a
result is found again with every band halved."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.system import system_of
from wormfit.errors import InputError, SolveError
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_halved_bands
from wormfit.spec.strata.levels import labelled, shown
from wormfit.wording import figure

# A change by halving is about half of the error that the bands make.
_OF_R0, _OF_LEVELS = 0.02, 0.05
_MOST_CHECKED = 1200  # compartments with ages
Change = tuple[float, str]  # its size, as a multiple of what is allowed, and words for it


def checked(model: Model, compare: Callable[[Model], list[Change]]) -> list[str]:
    """A warning, if a result of the halved model differs too much, or cannot be had."""
    aged = [x for x in model.populations.values() if any(model.strata[name].is_age for name in x.strata)]
    if not aged:
        return []
    unchecked = f"{model.name}: the bands of age were not checked against narrower ones"
    if sum(len(members.compartments) for members in aged) > _MOST_CHECKED:
        return [f"{unchecked}, as they hold more than {_MOST_CHECKED:,} compartments."]
    try:
        changes = compare(system_of(model).compiled("halved", lambda: with_halved_bands(model)))
    except (InputError, SolveError) as error:
        return [f"{unchecked}, as those gave no result. {' '.join(str(error).split())}"]
    size, words = max(changes, key=lambda change: np.nan_to_num(change[0], nan=np.inf), default=(0.0, ""))
    if size <= 1:
        return []
    return [f"{model.name}: the bands of age are too wide. With each one halved, {words}. Add more `breaks`."]


def largest(names: list[str], usual: np.ndarray, halved: np.ndarray, allowed: float = _OF_LEVELS) -> Change:
    """Of like quantities, one in each row, against the greatest of them."""
    errors = np.abs(halved - usual)
    at = np.unravel_index(np.argmax(errors), errors.shape)
    words = f"{names[at[0]]} goes from {figure(usual[at])} to {figure(halved[at])}"
    return float(errors[at] / max(np.abs(usual).max(), 1e-9) / allowed), words


def in_r0(halved: Model, points: evaluate.Points, r0: np.ndarray) -> Change:
    again = evaluate.reproduction_numbers(halved, points, ["R0"])["R0"]
    return max(largest(["R0"], np.array([x]), np.array([y]), _OF_R0) for x, y in zip(r0, again, strict=True))


def in_amounts(model: Model, usual: Mapping[str, Any], halved: Mapping[str, Any]) -> list[Change]:
    """Both are `as_shown`. Each infected compartment is judged for each host of its level."""
    found = []
    for members in (members for members in model.populations.values() if members.strata):
        by_name: dict[str, dict[str, list[np.ndarray]]] = {}
        for levels, own in zip(members.levels, members.by_level, strict=True):
            labels = [label for _, label in shown(levels)]
            names = dict.fromkeys(model.entries[name].name for name in own)
            infected = dict.fromkeys(model.entries[name].name for name in own if name in set(members.infected))
            for amounts in (usual, halved):
                hosts = algebra.evaluate(algebra.total(labelled(name, labels) for name in names), amounts)
                divisor = 1.0 if members.is_burden or members.means else np.maximum(hosts, 1e-100)
                for name in infected:
                    words = labelled(name, labels) + ("" if np.isscalar(divisor) else ", for each host,")
                    by_name.setdefault(name, {}).setdefault(words, []).append(amounts[labelled(name, labels)] / divisor)
        for pairs in by_name.values():
            both = np.array(list(pairs.values()))
            found.append(largest(list(pairs), both[:, 0], both[:, 1]))
    return found
