"""Lay a population out by level: name each compartment's entries, and say what an expression sees of them.

A population has the strata that its file names, and may also have hidden ones: divisions (cells of age bands, or
groups of attendance) and the stages of a chain. A "part" is one class of the divisions within a level.
"""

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
from wormfit.spec.strata.cells import cell_of
from wormfit.spec.strata.levels import HIDDEN, Entry, Stratum, format_entry
from wormfit.spec.strata.tables import At, Dims, LevelTable

STAGE = f"{HIDDEN}stage"  # the hidden stratum of a chain whose individuals also change level, and keep their stage


@dataclass(frozen=True, eq=False)
class PopulationLayout:
    """One population, written out level by level."""

    name: str
    table: schema.PopulationTable
    strata: Mapping[str, Stratum]
    divisions: Mapping[str, Division]
    stage_counts: Mapping[str, int]  # the number of stages of each chain that is written out
    are_means: bool  # whether the compartments are means per host, rather than counts

    @cached_property
    def dims(self) -> Dims:
        """The levels of each of the population's strata and divisions."""
        parts = {dim: division.weights.dims[dim] for dim, division in self.divisions.items()}
        return {name: stratum.levels for name, stratum in self.strata.items()} | parts

    @property
    def age(self) -> Stratum | None:
        """The population's age stratum, if it has one."""
        return next((stratum for stratum in self.strata.values() if stratum.is_age), None)

    @property
    def cell_dims(self) -> list[str]:
        """The hidden stratum of cells, if the population ages exactly."""
        return [cell_of(self.age.name)] if self.age and self.age.cells else []

    def dims_of(self, name: str) -> Dims:
        """Return the levels of one compartment, which include its stages if those are written out."""
        stages = tuple(f"stage {link + 1}" for link in range(self.stage_counts.get(name, 0)))
        return {**self.dims, STAGE: stages} if stages else self.dims

    @cached_property
    def places(self) -> dict[str, LevelTable]:
        """For each compartment, the name of its entry in each level, part and stage."""

        def names_by_level(name: str) -> LevelTable:
            return LevelTable.of(self.dims_of(name), lambda at: format_entry(name, list(at.values())))

        return {name: names_by_level(name) for name in self.table.compartments}

    @cached_property
    def amounts(self) -> dict[str, LevelTable]:
        """Each compartment's amount in each level and part, added up over its stages."""
        return {
            name: table.sum_over([STAGE] if name in self.stage_counts else []) for name, table in self.places.items()
        }

    def entry_names(self, compartments: list[str]) -> tuple[str, ...]:
        """Return the names of all the entries of these compartments."""
        return tuple(str(entry) for name in compartments for entry in self.places[name].nodes.values())

    def share(self, at: At) -> Node:
        """Return the share of all hosts that is in one level and part, for a population of means."""
        share: Node = math.prod(
            (stratum.shares[stratum.place[at[name]]] for name, stratum in self.strata.items()), start=1.0
        )
        for division in self.divisions.values():
            share = make("*", share, division.weights.at(at))
        return share

    def part_share(self, at: At) -> Node:
        """Return one part's usual share of the hosts in its level."""
        share: Node = 1.0
        for division in self.divisions.values():
            share = make("*", share, division.weights.at(at))
        return share

    @cached_property
    def hosts(self) -> LevelTable:
        """The number of hosts in each level and part or, for a population of means, their share."""
        if self.are_means:
            return LevelTable.of(self.dims, self.share)
        return LevelTable.of(self.dims, lambda at: algebra.total(table.at(at) for table in self.amounts.values()))

    @cached_property
    def in_rates(self) -> dict[str, LevelTable]:
        """Each compartment as a rate reads it: a count is that of the whole level, and a mean is each part's own."""
        return {
            name: table if self.are_means else table.sum_over(self.divisions) for name, table in self.amounts.items()
        }

    def in_measures(self, by_cell: bool) -> dict[str, LevelTable]:
        """Return what each compartment's name means in a measure. Counts are by cell only if `by_cell` is true.

        Each part's count is scaled up to stand for its whole level, so that a share of a fixed number is still a share.
        """
        if self.are_means:
            return self.amounts
        merged = [] if by_cell else self.cell_dims
        amounts = {name: table.sum_over(merged) for name, table in self.amounts.items()}
        if len(merged) == len(self.divisions):
            return amounts
        scale = tables.apply_by_level("/", LevelTable.single(1.0), self.present_part_shares(by_cell))
        return {name: tables.apply_by_level("*", table, scale) for name, table in amounts.items()}

    def present_part_shares(self, by_cell: bool) -> LevelTable:
        """Return each part's present share of the hosts in its level. Without `by_cell`, the parts are the groups."""
        return self._part_shares if by_cell or not self.cell_dims else self._group_shares

    @cached_property
    def _part_shares(self) -> LevelTable:
        never_empty = tables.apply_by_level("+", self.hosts, LevelTable.single(1e-100))
        return tables.apply_by_level("/", never_empty, never_empty.sum_over(self.divisions))

    @cached_property
    def _group_shares(self) -> LevelTable:
        return self._part_shares.sum_over(self.cell_dims)

    def totals(self) -> dict[str, Node]:
        """Return what is reported of each compartment: its total (for means, the mean), and its value in each level."""
        reported = {}
        for name, table in self.amounts.items():
            whole = tables.apply_by_level("*", self.hosts, table) if self.are_means else table
            reported[name] = whole.sum_over(self.dims).at({})
            if self.are_means:
                for division in self.divisions.values():
                    table = tables.apply_by_level("*", table, division.weights)
            reported |= {
                format_entry(name, labels): node for labels, node in table.sum_over(self.divisions).nodes.items()
            }
        return reported

    def entries(self) -> dict[str, Entry]:
        """Return the compartment and the levels of each entry that has any levels."""
        entries = {}
        for name, table in self.places.items():
            for labels, entry in table.nodes.items():
                if labels:
                    entries[str(entry)] = Entry(name, tuple(zip(table.dims, labels, strict=True)))
        return entries

    def by_level(self) -> tuple[tuple[str, ...], ...]:
        """Return the entries of all compartments, grouped by level and part."""
        groups: dict[tuple[str, ...], list[str]] = {labels: [] for labels in self.hosts.nodes}
        for table in self.places.values():
            for labels, entry in table.nodes.items():
                groups[labels[: len(self.dims)]].append(str(entry))
        return tuple(map(tuple, groups.values()))

    def as_hosts(self) -> dict[str, Hosts]:
        """Return the population's hosts under the name of each of its compartments, as a `Broadcaster` needs them."""
        return dict.fromkeys(self.table.compartments, Hosts(self.name, self.hosts, not self.are_means))


def strata_of(table: schema.PopulationTable, strata: Mapping[str, Stratum], where: str) -> dict[str, Stratum]:
    """Return a population's strata. Raise InputError if it is not clear how to combine its levels."""
    named = declared.dims_of(table.strata, strata, f"{where}.strata")
    if len(ages := [name for name, stratum in named.items() if stratum.is_age]) > 1:
        raise bad(f"{where}.strata", f"both {ages[0]} and {ages[1]} are ages.", "Keep one.")
    is_burden = set(table.compartments) <= set(table.infected)
    if named and table.means is None and is_burden and (table.role == "host" or table.prevalence is not None):
        remedy = "If they are means for each host, as worms are, add means = true. If they are totals, means = false."
        raise bad(where, "every compartment is infected, so its levels could be added up or averaged.", remedy)
    for name, stratum in named.items():
        if table.means and not stratum.shares:
            key, example = ("mortality", "0.02") if stratum.is_age else ("shares", "[0.3, 0.7]")
            problem = f"its compartments are means, and the share of its hosts in each level of {name} is not known."
            raise bad(where, problem, f"Give strata.{name} its `{key}`, as in {key} = {example}.")
    return named


def require_size(populations: Mapping[str, PopulationLayout], where: str) -> None:
    """Raise InputError if the populations have too many compartments in all their levels, apart from divisions."""
    dims = (
        tables.without(layout.dims_of(name), layout.divisions)
        for layout in populations.values()
        for name in layout.table.compartments
    )
    count = sum(math.prod(map(len, levels.values())) for levels in dims)
    if count > limits.COMPARTMENTS:
        problem = f"there are {count:,} in all levels, and the limit is {limits.COMPARTMENTS:,}."
        raise bad(where, problem, "Join some levels, or use [stages] for a chain of compartments.")
