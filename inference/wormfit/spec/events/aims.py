"""Aims: the levels of strata that a round treats, or that a goal or a survey is among, such as ages 5-14.

An aim is held as `Levels`, which are pairs of a stratum and a label. An empty aim, or None, means everybody.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wormfit.errors import bad, require_known
from wormfit.spec.strata.levels import Levels, Stratum
from wormfit.wording import listed

if TYPE_CHECKING:
    from wormfit.spec.model import Model


def read(labels_by_stratum: Mapping[str, Any], model: "Model", where: str) -> Levels:
    """Return the aim that a user gave as a label, or a list of labels, for each stratum.

    Consecutive age bands are joined under one label.
    """
    aim: list[tuple[str, str]] = []
    for name, labels in labels_by_stratum.items():
        if not model.strata:
            remedy = "Give the model strata, as in strata.age = { breaks = [0, 5, 15] }, or leave this out."
            raise bad(where, f"{model.name} has no levels of {name}.", remedy)
        require_known(where, "stratum", name, model.strata)
        stratum = model.strata[name]
        if not isinstance(labels, list | tuple):
            labels = [labels]
        if not labels:
            raise bad(where, f"it names no level of {name}.", f"Name some, or leave {name} out for them all.")
        levels = {level for label in labels for level in stratum.require_levels(_as_label(label), where)}
        aim += [(name, stratum.label_of(run)) for run in _consecutive_runs(stratum, levels)]
    return tuple(sorted(aim, key=lambda level: list(model.strata).index(level[0])))


def _consecutive_runs(stratum: Stratum, levels: set[str]) -> list[list[str]]:
    """Group levels, in the stratum's order, into runs of adjacent age bands. Any other level is a run of one."""
    runs: list[list[str]] = []
    for level in sorted(levels, key=stratum.place.__getitem__):
        if stratum.is_age and runs and stratum.place[runs[-1][-1]] + 1 == stratum.place[level]:
            runs[-1].append(level)
        else:
            runs.append([level])
    return runs


def _as_label(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label).strip()


def read_for_event(labels_by_stratum: Mapping[str, Any], model: "Model", event: str, where: str) -> Levels:
    """Read the aim of a round. Raise InputError if it names a stratum that the event does not act on."""
    who = read(labels_by_stratum, model, where)
    for name in dict(who).keys() - {name for move in model.events[event] for name, _ in move.levels}:
        remedy = f"Leave {name} out, or add it to the `strata` of the population that is treated."
        raise bad(where, f"{event} acts on nothing that has levels of {name}.", remedy)
    return who


def levels_covered(model: "Model", who: Levels | None) -> dict[str, set[str]]:
    """Return the single levels that an aim covers, by stratum. A stratum that it does not restrict is left out."""
    levels: dict[str, set[str]] = {}
    for name, label in who or ():
        levels.setdefault(name, set()).update(model.strata[name].matching_levels(label))
    return levels


def overlap(model: "Model", first: Levels | None, second: Levels | None) -> bool:
    """Return whether two aims have any hosts in common."""
    one, other = levels_covered(model, first), levels_covered(model, second)
    return all(one[name] & other[name] for name in one.keys() & other.keys())


def by_stratum(who: Levels | None) -> dict[str, list[str]]:
    """Return an aim's labels, by stratum."""
    labels: dict[str, list[str]] = {}
    for name, label in who or ():
        labels.setdefault(name, []).append(label)
    return labels


def as_file_table(who: Levels | None) -> dict[str, str | list[str]]:
    """Return an aim as a file would write it: a label, or a list of them, for each stratum."""
    return {name: labels if len(labels) > 1 else labels[0] for name, labels in by_stratum(who).items()}


def in_words(who: Levels | None) -> str:
    """Describe an aim, as in "age 5-14" or "everybody"."""
    return ", ".join(f"{name} {listed(labels)}" for name, labels in by_stratum(who).items()) or "everybody"
