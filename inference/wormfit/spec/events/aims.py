"""Whom a round is aimed at, or a goal is among: some levels of some strata."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wormfit.errors import bad, require_known
from wormfit.spec.strata.levels import Levels
from wormfit.wording import listed

if TYPE_CHECKING:
    from wormfit.spec.model import Model


def read(given: Mapping[str, Any], model: "Model", where: str) -> Levels:
    """From a label, or a list of them, for each stratum. Ages that follow each other become one label."""
    found: list[tuple[str, str]] = []
    for name, labels in given.items():
        if not model.strata:
            remedy = "Give the model strata, as in strata.age = { breaks = [0, 5, 15] }, or leave this out."
            raise bad(where, f"{model.name} has no levels of {name}.", remedy)
        require_known(where, "stratum", name, model.strata)
        stratum, labels = model.strata[name], labels if isinstance(labels, list | tuple) else [labels]
        if not labels:
            raise bad(where, f"it names no level of {name}.", f"Name some, or leave {name} out for them all.")
        chosen = {level for label in labels for level in stratum.named(_as_label(label), where)}
        runs: list[list[str]] = []
        for level in filter(chosen.__contains__, stratum.levels):
            if stratum.is_age and runs and stratum.place[runs[-1][-1]] + 1 == stratum.place[level]:
                runs[-1].append(level)
            else:
                runs.append([level])
        found += [(name, stratum.label_of(run)) for run in runs]
    return tuple(sorted(found, key=lambda level: list(model.strata).index(level[0])))


def _as_label(given: Any) -> str:
    return f"{given:g}" if isinstance(given, float) else str(given).strip()


def of_event(given: Mapping[str, Any], model: "Model", event: str, where: str) -> Levels:
    who = read(given, model, where)
    for name in dict(who).keys() - {name for move in model.events[event] for name, _ in move.levels}:
        remedy = f"Leave {name} out, or add it to the `strata` of the population that is treated."
        raise bad(where, f"{event} acts on nothing that has levels of {name}.", remedy)
    return who


def chosen(model: "Model", who: Levels | None) -> dict[str, set[str]]:
    """Each band or level, by stratum."""
    found: dict[str, set[str]] = {}
    for name, label in who or ():
        found.setdefault(name, set()).update(model.strata[name].found(label))
    return found


def overlap(model: "Model", first: Levels | None, second: Levels | None) -> bool:
    one, other = chosen(model, first), chosen(model, second)
    return all(one[name] & other[name] for name in one.keys() & other.keys())


def by_stratum(who: Levels | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, label in who or ():
        found.setdefault(name, []).append(label)
    return found


def as_given(who: Levels | None) -> dict[str, str | list[str]]:
    return {name: labels if len(labels) > 1 else labels[0] for name, labels in by_stratum(who).items()}


def in_words(who: Levels | None) -> str:
    return ", ".join(f"{name} {listed(labels)}" for name, labels in by_stratum(who).items()) or "everybody"
