"""Hosts whom rounds tend to miss: `never_treated` and `adherence`, and the groups that the hosts are divided into."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wormfit.errors import bad
from wormfit.spec import schema
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.expressions.attendance import ranks
from wormfit.spec.strata.broadcast import Division
from wormfit.spec.strata.levels import HIDDEN
from wormfit.spec.strata.tables import Table

if TYPE_CHECKING:
    from wormfit.spec.model import Model, Parameter

NEVER_TREATED, ADHERENCE = NAMES = "never_treated", "adherence"
MEANINGS = {NEVER_TREATED: "Hosts that no round reaches", ADHERENCE: "Likeness of a host's attendance at two rounds"}
PLAUSIBLE = {NEVER_TREATED: 0.1, ADHERENCE: 0.3}
USUAL_RANGES = {NEVER_TREATED: [0.0, 0.2], ADHERENCE: [0.0, 0.6]}
GROUP = f"{HIDDEN}group"  # how the name of each of these divisions begins


@dataclass(frozen=True)
class Attendance:
    names: tuple[str, ...] = ()  # those of the two that are given
    groups: int = 1  # of the hosts who are ever treated

    def _value(self, name: str) -> Node:
        return name if name in self.names else 0.0

    @property
    def labels(self) -> tuple[str, ...]:
        """From those who attend least."""
        treated = [f"group {number + 1}" for number in range(self.groups)]
        return ("never treated", *treated) if NEVER_TREATED in self.names else tuple(treated)

    @property
    def shares(self) -> list[Node]:
        treated = (make("*", float(x), make("-", 1.0, self._value(NEVER_TREATED))) for x in ranks(self.groups)[1])
        return [NEVER_TREATED, *treated] if NEVER_TREATED in self.names else list(treated)

    def division(self, dim: str) -> Division:
        return Division(self._table(dim, self.shares), None)

    def chances(self, dim: str, coverage: Node) -> Table:
        given = coverage, self._value(NEVER_TREATED), self._value(ADHERENCE)
        treated = [("attending", *given, float(group), float(self.groups)) for group in range(self.groups)]
        return self._table(dim, [0.0, *treated] if NEVER_TREATED in self.names else treated)

    def _table(self, dim: str, nodes: Iterable[Node]) -> Table:
        return Table({dim: self.labels}, {(label,): node for label, node in zip(self.labels, nodes, strict=True)})


def read(file: schema.ModelFile, parameters: Mapping[str, "Parameter"], where: str) -> Attendance:
    """`parameters` are those that [attendance] gives."""
    if not parameters:
        return Attendance()
    for name, parameter in parameters.items():
        if name in file.parameters or name in file.derived:
            raise bad(f"{where}: attendance.{name}", "the model has its own use for this name.", "Rename that.")
        ends = [parameter.value, *(parameter.range or ()), *(parameter.prior.support if parameter.prior else ())]
        if min(ends) < 0 or max(ends) > 1 or parameter.value == 1:
            given = f"got {parameter.value:g}"
            if 0 <= parameter.value < 1:
                given = f"its prior or range covers {min(ends):g} to {max(ends):g}"
            remedy = "Write 10% as 0.1, and give a prior `upper = 1`. Hosts who never come at all are `never_treated`."
            raise bad(f"{where}: {name}", f"{given}, expected 0 or more, and below 1.", remedy)
    if not any(event.reach for event in file.events.values()):
        remedy = 'Name the parameter that is the share of hosts reached, as in reach = "coverage" under [events.NAME].'
        raise bad(f"{where}: {next(iter(parameters))}", "no event of the model has a `reach`.", remedy)
    if ADHERENCE not in parameters:
        return Attendance(tuple(parameters))
    return Attendance(tuple(parameters), file.attendance.groups or _enough_groups(parameters[ADHERENCE]))


def _enough_groups(adherence: "Parameter") -> int:
    """The stronger it is, the more sharply a host's chance turns with its rank."""
    highest = max([adherence.value, *(adherence.range or ())])
    if adherence.prior:
        highest = float(adherence.prior.quantile(0.9))
    return 5 if highest <= 0.4 else 8 if highest <= 0.6 else 16


def divided(file: schema.ModelFile, where: str) -> dict[str, str]:
    """The hosts that a `reach` acts on, each with the name of its division.

    Counted hosts share one, so that they keep their group when they pass to another population.
    """
    moves = [move for event in file.events.values() if event.reach for move in event.moves]
    ends = {end for move in moves for end in (move.source, move.to)}
    hosts = {name: x for name, x in file.populations.items() if x.role == "host" and ends & set(x.compartments)}
    if not hosts:
        remedy = "Give `reach` to an event that moves hosts or their worms."
        raise bad(f"{where}: events", "no event with a `reach` acts on a host, so none can be missed.", remedy)
    return {name: f"{GROUP} of {name}" if holds_means(table) else GROUP for name, table in hosts.items()}


def holds_means(table: schema.PopulationTable) -> bool:
    """Of a host. With nothing but infected compartments it holds a burden, of which each group has its own."""
    return set(table.compartments) <= set(table.infected) if table.means is None else table.means


def coverages(model: "Model", event: str) -> list[str]:
    """The entries of its `reach`."""
    return model.entries_named(model.reach[event], event) if event in model.reach else []


def are_impossible(model: "Model", event: str, values: Mapping[str, Any]) -> np.ndarray:
    """Whether the event's coverage is more than the share who are ever treated. `values` may hold draws."""
    found = np.zeros(1, bool)
    for name in coverages(model, event) if NEVER_TREATED in model.attendance.names else ():
        found = found | (values[name] + values[NEVER_TREATED] > 1 + 1e-9)
    return found


def require_attainable(model: "Model", event: str, values: Mapping[str, Any], where: str) -> None:
    """`values` are in place of the listed ones. Of many draws, up to half may be impossible."""
    if NEVER_TREATED not in model.attendance.names:
        return
    prior = model.parameters[NEVER_TREATED].prior
    known = model.values | ({NEVER_TREATED: prior.support[0]} if prior else {}) | dict(values)
    if are_impossible(model, event, known).mean() > 0.5:
        name = max(coverages(model, event), key=lambda entry: float(np.median(known[entry])))
        coverage, never = float(np.median(known[name])), float(np.median(known[NEVER_TREATED]))
        problem = (
            f"{name} is {coverage:.3g} of all hosts, and {NEVER_TREATED} = {never:.3g} leaves only {1 - never:.3g}."
        )
        raise bad(where, problem, f"Lower {name} to {1 - never:.3g}, or {NEVER_TREATED} to {1 - coverage:.3g}.")


def self_infecting(model: "Model") -> list[int]:
    """The numbers of the flows by which each group of means is infected from itself alone."""
    found, infected = set(), set(model.infected)
    for flow in model.flows if model.attendance.names else ():
        if flow.infection and flow.target in model.share_of_hosts:
            own = [x for x in model.entries[flow.target].levels if x[0].startswith(GROUP)]
            read = [model.entries.get(name) for name in algebra.names(flow.rate) & infected]
            if own and read and all(entry and own[0] in entry.levels for entry in read):
                found.add(flow.number)
    return sorted(found)
