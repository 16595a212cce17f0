"""Each compartment in each level, and what an expression sees of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from wormfit.errors import bad
from wormfit.spec import limits, schema
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.strata import declared, tables
from wormfit.spec.strata.broadcast import Division, Hosts
from wormfit.spec.strata.levels import HIDDEN, Entry, Stratum, labelled
from wormfit.spec.strata.tables import At, Dims, Table

STAGE = f"{HIDDEN}stage"  # the links of a chain whose individuals also change level, and so keep their stage


@dataclass(frozen=True, eq=False)
class Members:
    """A population, level by level."""

    name: str
    table: schema.PopulationTable
    strata: Mapping[str, Stratum]
    divisions: Mapping[str, Division]
    links: Mapping[str, int]  # of the chains that are written out
    are_means: bool

    @cached_property
    def dims(self) -> Dims:
        parts = {dim: division.weights.dims[dim] for dim, division in self.divisions.items()}
        return {name: stratum.levels for name, stratum in self.strata.items()} | parts

    @property
    def age(self) -> Stratum | None:
        return next((stratum for stratum in self.strata.values() if stratum.is_age), None)

    def dims_of(self, name: str) -> Dims:
        stages = tuple(f"stage {link + 1}" for link in range(self.links.get(name, 0)))
        return {**self.dims, STAGE: stages} if stages else self.dims

    @cached_property
    def places(self) -> dict[str, Table]:
        """The names of each compartment's entries."""
        return {
            name: Table.of(self.dims_of(name), lambda at, name=name: labelled(name, list(at.values())))  # type: ignore[misc]
            for name in self.table.compartments
        }

    @cached_property
    def amounts(self) -> dict[str, Table]:
        return {name: table.summed([STAGE] if name in self.links else []) for name, table in self.places.items()}

    def named(self, compartments: list[str]) -> tuple[str, ...]:
        return tuple(str(entry) for name in compartments for entry in self.places[name].nodes.values())

    def share(self, at: At) -> Node:
        """Of all hosts, in one level, where the compartments are means."""
        found: Node = math.prod((x.shares[x.place[at[name]]] for name, x in self.strata.items()), start=1.0)
        for division in self.divisions.values():
            found = make("*", found, division.weights.at(at))
        return found

    @cached_property
    def hosts(self) -> Table:
        if self.are_means:
            return Table.of(self.dims, self.share)
        return Table.of(self.dims, lambda at: algebra.total(table.at(at) for table in self.amounts.values()))

    @cached_property
    def in_rates(self) -> dict[str, Table]:
        """A count is that of the whole level, and a mean is each part's own."""
        return {name: x if self.are_means else x.summed(self.divisions) for name, x in self.amounts.items()}

    @cached_property
    def in_measures(self) -> dict[str, Table]:
        """A part stands for its whole level, so that a share of a fixed number is still a share."""
        if self.are_means or not self.divisions:
            return self.amounts
        scale = tables.applied("/", Table.single(1.0), self.parts_now)
        return {name: tables.applied("*", table, scale) for name, table in self.amounts.items()}

    @cached_property
    def parts_now(self) -> Table:
        """Each part's share of its level."""
        never_empty = tables.applied("+", self.hosts, Table.single(1e-100))
        return tables.applied("/", never_empty, never_empty.summed(self.divisions))

    def totals(self) -> dict[str, Node]:
        """What is reported of each compartment: its total, or for means the mean; and then its value in each level."""
        found = {}
        for name, table in self.amounts.items():
            whole = tables.applied("*", self.hosts, table) if self.are_means else table
            found[name] = whole.summed(self.dims).at({})
            for division in self.divisions.values() if self.are_means else ():
                table = tables.applied("*", table, division.weights)
            found |= {labelled(name, labels): node for labels, node in table.summed(self.divisions).nodes.items()}
        return found

    def entries(self) -> dict[str, Entry]:
        return {
            str(entry): Entry(name, tuple(zip(table.dims, labels, strict=True)))
            for name, table in self.places.items()
            for labels, entry in table.nodes.items()
            if labels
        }

    def by_level(self) -> tuple[tuple[str, ...], ...]:
        groups: dict[tuple[str, ...], list[str]] = {labels: [] for labels in self.hosts.nodes}
        for table in self.places.values():
            for labels, entry in table.nodes.items():
                groups[labels[: len(self.dims)]].append(str(entry))
        return tuple(map(tuple, groups.values()))

    def as_hosts(self) -> dict[str, Hosts]:
        return dict.fromkeys(self.table.compartments, Hosts(self.name, self.hosts, not self.are_means))


def strata_of(table: schema.PopulationTable, strata: Mapping[str, Stratum], where: str) -> dict[str, Stratum]:
    own = declared.dims_of(table.strata, strata, f"{where}.strata")
    if len(ages := [name for name, stratum in own.items() if stratum.is_age]) > 1:
        raise bad(f"{where}.strata", f"both {ages[0]} and {ages[1]} are ages.", "Keep one.")
    is_burden = set(table.compartments) <= set(table.infected)
    if own and table.means is None and is_burden and (table.role == "host" or table.prevalence is not None):
        remedy = "If they are means for each host, as worms are, add means = true. If they are totals, means = false."
        raise bad(where, "every compartment is infected, so its levels could be added up or averaged.", remedy)
    for name, stratum in own.items() if table.means else ():
        if not stratum.shares:
            key, example = ("mortality", "0.02") if stratum.is_age else ("shares", "[0.3, 0.7]")
            problem = f"its compartments are means, and the share of its hosts in each level of {name} is not known."
            raise bad(where, problem, f"Give strata.{name} its `{key}`, as in {key} = {example}.")
    return own


def require_size(populations: Mapping[str, Members], where: str) -> None:
    dims = (members.dims_of(name) for members in populations.values() for name in members.table.compartments)
    if (count := sum(math.prod(map(len, own.values())) for own in dims)) > limits.COMPARTMENTS:
        problem = f"there are {count:,} in all levels, and the limit is {limits.COMPARTMENTS:,}."
        raise bad(where, problem, "Join some levels, or use [stages] for a chain of compartments.")
