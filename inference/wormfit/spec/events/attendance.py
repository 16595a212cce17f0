"""Hosts whom rounds tend to miss: the parameters `never_treated` and `adherence`, and the groups that they imply.

If a model has either parameter, its treated hosts are divided into hidden groups, each with its own chance of attending
a round. `expressions/attendance.py` computes that chance.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from wormfit.errors import bad
from wormfit.spec import schema
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.expressions.attendance import ranks
from wormfit.spec.strata.broadcast import Division
from wormfit.spec.strata.levels import HIDDEN
from wormfit.spec.strata.tables import LevelTable

if TYPE_CHECKING:
    from wormfit.spec.model import Model
    from wormfit.spec.model_parts import Parameter

NEVER_TREATED, ADHERENCE = NAMES = "never_treated", "adherence"
MEANINGS = {NEVER_TREATED: "Hosts that no round reaches", ADHERENCE: "Likeness of a host's attendance at two rounds"}
PLAUSIBLE = {NEVER_TREATED: 0.1, ADHERENCE: 0.3}  # values to try when a model has none
USUAL_RANGES = {NEVER_TREATED: [0.0, 0.2], ADHERENCE: [0.0, 0.6]}
HIGHEST_SEARCHED = 0.8  # a search for a threshold of `adherence` has enough groups up to this
GROUP = f"{HIDDEN}group"  # the prefix of the name of each hidden stratum of groups
# The highest adherence that each number of groups serves. On the bundled worms, prevalence and the rounds to a goal are
# then within half a point and half a round (or 2.5%) of what very many groups give.
_HIGHEST_ADHERENCE = {1: 0.0, 4: 0.2, 5: 0.4, 6: 0.5, 7: 0.6, 10: 0.7, 16: 0.8, 32: 0.9, 64: 1.0}


@dataclass(frozen=True)
class Attendance:
    """How a model divides its hosts by attendance. By default they are one group, reached at random."""

    names: tuple[str, ...] = ()  # which of `never_treated` and `adherence` the model has
    groups: int = 1  # the number of groups among the hosts who are ever treated

    def _value(self, name: str) -> Node:
        return name if name in self.names else 0.0

    @property
    def labels(self) -> tuple[str, ...]:
        """The groups' labels, starting from those who attend least."""
        treated = [f"group {number + 1}" for number in range(self.groups)]
        return ("never treated", *treated) if NEVER_TREATED in self.names else tuple(treated)

    @property
    def shares(self) -> list[Node]:
        """Each group's share of the hosts, in the order of the `labels`."""
        treated = (
            make("*", float(share), make("-", 1.0, self._value(NEVER_TREATED))) for share in ranks(self.groups)[1]
        )
        return [NEVER_TREATED, *treated] if NEVER_TREATED in self.names else list(treated)

    def division(self, dim: str) -> Division:
        """Return the division of hosts into these groups, as the hidden stratum `dim`."""
        return Division(self._table(dim, self.shares), None)

    def chances(self, dim: str, coverage: Node) -> LevelTable:
        """Return each group's chance of attending a round with this coverage."""
        operands = coverage, self._value(NEVER_TREATED), self._value(ADHERENCE)
        treated = [("attending", *operands, float(group), float(self.groups)) for group in range(self.groups)]
        return self._table(dim, [0.0, *treated] if NEVER_TREATED in self.names else treated)

    def _table(self, dim: str, nodes: Iterable[Node]) -> LevelTable:
        return LevelTable({dim: self.labels}, {(label,): node for label, node in zip(self.labels, nodes, strict=True)})


def read(file: schema.ModelFile, parameters: Mapping[str, "Parameter"], where: str) -> Attendance:
    """Check the `parameters` of a file's [attendance], and return the groups that they need."""
    if not parameters:
        return Attendance()
    for name, parameter in parameters.items():
        if name in file.parameters or name in file.derived:
            raise bad(
                f"{where}: attendance.{name}", "the model already uses this name for something else.", "Rename that."
            )
        ends = [parameter.value, *(parameter.range or ()), *(parameter.prior.support if parameter.prior else ())]
        if min(ends) < 0 or max(ends) > 1 or parameter.value == 1:
            actual = f"got {parameter.value:g}"
            if 0 <= parameter.value < 1:
                actual = f"its prior or range covers {min(ends):g} to {max(ends):g}"
            remedy = "Write 10% as 0.1, and give a prior `upper = 1`. Hosts who never come at all are `never_treated`."
            raise bad(f"{where}: {name}", f"{actual}, expected 0 or more, and below 1.", remedy)
    if not any(event.reach for event in file.events.values()):
        remedy = 'Name the parameter that is the share of hosts reached, as in reach = "coverage" under [events.NAME].'
        raise bad(f"{where}: {next(iter(parameters))}", "no event of the model has a `reach`.", remedy)
    if ADHERENCE not in parameters:
        return Attendance(tuple(parameters))
    return Attendance(tuple(parameters), file.attendance.groups or enough_groups(_highest(parameters[ADHERENCE])))


def _highest(adherence: "Parameter") -> float:
    """Return the highest adherence that a model is likely to be solved with."""
    usual = float(adherence.prior.quantile(0.9)) if adherence.prior else adherence.value
    return max([usual, *(adherence.range or ())])


def enough_groups(adherence: float) -> int:
    """Return the fewest groups that suffice. A higher adherence makes a host's chance change faster with its rank."""
    return next(groups for groups, highest in _HIGHEST_ADHERENCE.items() if min(adherence, 1.0) <= highest)


def divided_populations(file: schema.ModelFile, where: str) -> dict[str, str]:
    """Return each host population that an event with `reach` acts on, with the name of its stratum of groups.

    Populations of counted hosts share one stratum, so that a host keeps its group when it passes to another population.
    """
    moves = [move for event in file.events.values() if event.reach for move in event.moves]
    ends = {end for move in moves for end in (move.source, move.to)}
    hosts = {
        name: table
        for name, table in file.populations.items()
        if table.role == "host" and ends & set(table.compartments)
    }
    if not hosts:
        remedy = "Give `reach` to an event that moves hosts or their worms."
        raise bad(f"{where}: events", "no event with a `reach` acts on a host, so none can be missed.", remedy)
    return {name: f"{GROUP} of {name}" if holds_means(table) else GROUP for name, table in hosts.items()}


def holds_means(table: schema.PopulationTable) -> bool:
    """Return whether a host population holds means. By default it does if every compartment is infected."""
    return set(table.compartments) <= set(table.infected) if table.means is None else table.means


def coverages(model: "Model", event: str) -> list[str]:
    """Return the entries of the parameter that is an event's `reach`, if it has one."""
    return model.entries_named(model.reach[event], event) if event in model.reach else []


def are_impossible(model: "Model", event: str, values: Mapping[str, Any]) -> Bool[np.ndarray, " draws"]:
    """Return, for each draw in `values`, whether an event's coverage is more than the share who are ever treated."""
    is_impossible = np.zeros(1, bool)
    if NEVER_TREATED in model.attendance.names:
        for name in coverages(model, event):
            is_impossible = is_impossible | (values[name] + values[NEVER_TREATED] > 1 + 1e-9)
    return is_impossible


def require_attainable(model: "Model", event: str, values: Mapping[str, Any], where: str) -> None:
    """Raise InputError if an event's coverage is impossible in more than half of the draws.

    `values` replace the parameters' listed values.
    """
    if NEVER_TREATED not in model.attendance.names:
        return
    prior = model.parameters[NEVER_TREATED].prior
    in_force = model.values | ({NEVER_TREATED: prior.support[0]} if prior else {}) | dict(values)
    if are_impossible(model, event, in_force).mean() > 0.5:
        name = max(coverages(model, event), key=lambda entry: float(np.median(in_force[entry])))
        coverage, never = float(np.median(in_force[name])), float(np.median(in_force[NEVER_TREATED]))
        problem = (
            f"{name} is {coverage:.3g} of all hosts, and {NEVER_TREATED} = {never:.3g} leaves only {1 - never:.3g}."
        )
        raise bad(where, problem, f"Lower {name} to {1 - never:.3g}, or {NEVER_TREATED} to {1 - coverage:.3g}.")


def self_infecting(model: "Model") -> list[int]:
    """Return the numbers of the flows by which a group's mean burden is infected from that group alone."""
    if not model.attendance.names:
        return []
    numbers, infected = set(), set(model.infected)
    for flow in model.flows:
        if flow.infection and flow.target in model.share_of_hosts:
            groups = [level for level in model.entries[flow.target].levels if level[0].startswith(GROUP)]
            sources = [model.entries.get(name) for name in algebra.names(flow.rate) & infected]
            if groups and sources and all(entry and groups[0] in entry.levels for entry in sources):
                numbers.add(flow.number)
    return sorted(numbers)
