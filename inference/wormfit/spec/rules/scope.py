"""The `Scope` of a model file: every name that it declares, and the means to turn its expressions into trees.

An expression goes through three steps. `parse` checks its names, `expand` writes out the derived names and inputs, and
a `Broadcaster` gives one tree for each level. The other modules of `rules` build a model's parts from those.
"""

import graphlib
from collections.abc import Callable, Container, Mapping
from datetime import date
from functools import cached_property
from typing import Any

from wormfit.errors import bad, quote, require_known
from wormfit.spec import inputs, limits, schema, times
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SUM_OVER
from wormfit.spec.model_parts import Parameter
from wormfit.spec.rules import demography
from wormfit.spec.rules.parameters import read_attendance_parameters, read_parameters
from wormfit.spec.strata import cells, declared, places, tables
from wormfit.spec.strata.broadcast import Broadcaster, Division, Hosts
from wormfit.spec.strata.levels import parse_entry
from wormfit.spec.strata.places import PopulationLayout
from wormfit.spec.strata.tables import LevelTable

# The names that results use, and that a parameter therefore may not have.
RESULT_NAMES = (
    *("R0", "R0_averaged", "R0_final", "R0_by_host", "R0_per_generation", "R0_published", "R0_new_site"),
    *("R0_typical", "R0_spread", "dispersion", "chain", "draw", "site", "host", "row"),
)
_IN_CELL = " in a cell"  # the suffix of a name that stands for a counted compartment cell by cell


class Scope:
    """The names that a model file declares, checked and laid out by level.

    Attributes:
        known: Every name that an expression may use.
        divisions: The hidden strata, by name.
        group_of: The name of the hidden stratum of attendance, for each population that has one.
        parameters, entries, tables: As in `Model`.
        with_listed_values: A function that puts the parameters' listed values into a node.
        stages: The expression for the number of stages in each chain.
        stage_counts: The value of each of those expressions.
        layout_of: The population of each compartment.
        of_parameters: The broadcaster for expressions of the parameters alone.
        in_rates: The broadcaster for the expressions of flows and events.
    """

    def __init__(self, file: schema.ModelFile, name: str) -> None:
        self.file, self.name = file, name
        self.compartments = [compartment for table in file.populations.values() for compartment in table.compartments]
        self.known = dict.fromkeys([*self._declared_names(), "t"])

        # Strata, and the hidden groups of attendance.
        self.strata = {
            key: declared.read_stratum(key, table, self.at(f"strata.{key}")) for key, table in file.strata.items()
        }
        attendance_parameters = read_attendance_parameters(file.attendance, name)
        self.attendance = attendance.read(file, attendance_parameters, name)
        self.group_of = attendance.divided_populations(file, name) if attendance_parameters else {}
        if len(self.attendance.labels) == 1:
            self.group_of = {}
        self.divisions = {dim: self.attendance.division(dim) for dim in self.group_of.values()}
        self._require_size(self._lay_out_populations({}))  # before any table of that size is built

        # Parameters, inputs and derived names.
        self.parameters, self.entries, self.tables = read_parameters(file.parameters, self.strata, name)
        self.parameters |= attendance_parameters
        self.with_listed_values = algebra.substitution(
            {key: parameter.value for key, parameter in self.parameters.items()}
        )
        self.derived = {key: self.parse(text, f"derived.{key}") for key, text in file.derived.items()}
        self.origin, self.period = self._origin(), self._period()
        clock = times.Clock(file.time_unit, self.origin)
        self.inputs = {
            key: inputs.series_of(key, table, clock, self.period, self.at(f"inputs.{key}"))
            for key, table in file.inputs.items()
        }
        self.parameters |= {series.selector: Parameter(0.0) for series in self.inputs.values() if series.sites}
        self._written_out: dict[str, Node] = {key: series.node for key, series in self.inputs.items()}
        for key in self._derived_order():
            self._written_out[key] = self.expand(self.derived[key], f"derived.{key}")
        self.of_parameters = Broadcaster(self.strata, self.tables, {}, {})

        # The hidden cells of each stratum that ages exactly.
        for key, age in self.strata.items():
            if age.is_exact:
                deaths, refinements = demography.rough_death_rates(self, age), demography.refinements(self, age)
                self.strata[key], by_cell = cells.cut_into_cells(age, deaths, refinements)
                self.divisions = {cells.cell_of(key): by_cell, **self.divisions}

        # Chains of stages, and then each population level by level.
        self.stages = {chain: self.constant(text, f"stages.{chain}") for chain, text in file.stages.items()}
        self.stage_counts = {chain: self._count_stages(chain, node) for chain, node in self.stages.items()}
        self.populations = self._lay_out_populations(self.stage_counts)
        self._require_size(self.populations)
        self.layout_of = {
            compartment: layout for layout in self.populations.values() for compartment in layout.table.compartments
        }
        amounts = {compartment: layout.in_rates[compartment] for compartment, layout in self.layout_of.items()}
        self.in_rates = self.broadcaster(amounts, self.divisions)

    def at(self, key: str) -> str:
        """Return the place of a key in this file, for an error."""
        return f"{self.name}: {key}"

    def _declared_names(self) -> list[str]:
        """Return the names that the file declares. Raise InputError if one is invalid, reserved or declared twice."""
        file = self.file
        seen: dict[str, str] = {}
        kinds = {
            "compartment": self.compartments,
            "parameter": [key for key in file.parameters if not (file.strata and parse_entry(key)[1])],
            "derived name": list(file.derived),
            "input": list(file.inputs),
        }
        for kind, names in kinds.items():
            for key in names:
                where = self.at(f"{kind} {quote(key)}")
                if not expression.NAME.fullmatch(key):
                    raise bad(
                        where, "this is not a valid name.", "Use only letters, digits and _, and start with a letter."
                    )
                results = (*RESULT_NAMES, "R0_by_level", "level") if file.strata else RESULT_NAMES
                if key in ("t", "pi", *expression.RESERVED) or (kind == "parameter" and key in results):
                    raise bad(where, "wormfit uses this name itself.", f"Rename it, for instance to {key}_.")
                if key in seen:
                    raise bad(where, f"this is already the name of a {seen[key]}.", "Give each a name of its own.")
                seen[key] = kind
        return list(seen)

    def _lay_out_populations(self, stage_counts: Mapping[str, int]) -> dict[str, PopulationLayout]:
        """Lay each population out by level. `stage_counts` has the number of stages in each chain.

        A chain's stages are written out only if its individuals also change level, and so must keep their stage.
        """
        changing_level = {flow.source for flow in self.file.flows if flow.along}
        changing_level |= {move.source for event in self.file.events.values() for move in event.moves if move.along}
        populations = {}
        for key, table in self.file.populations.items():
            strata, group = places.strata_of(table, self.strata, self.at(f"populations.{key}")), self.group_of.get(key)
            has_ages = any(stratum.is_age for stratum in strata.values())
            written_out = {
                chain: count
                for chain, count in stage_counts.items()
                if chain in table.compartments and count > 1 and (has_ages or chain in changing_level)
            }
            divisions = {dim: parts for dim, parts in self.divisions.items() if parts.of in strata or dim == group}
            are_means = attendance.holds_means(table) if group else bool(table.means)
            populations[key] = PopulationLayout(key, table, strata, divisions, written_out, are_means)
        return populations

    def _require_size(self, populations: Mapping[str, PopulationLayout]) -> None:
        places.require_size(populations, self.at("compartments"))

    def _count_stages(self, chain: str, node: Node) -> int:
        """Return the number of stages in a chain, which must be a whole number that is not estimated."""
        where, count = self.at(f"stages.{chain}"), self.number(node)
        require_known(where, "compartment", chain, self.compartments)
        if not (1 <= count <= limits.STAGES and count.is_integer()):
            raise bad(where, f"got {count:g} stages.", f"Give a whole number from 1 to {limits.STAGES:,}.")
        if estimated := sorted(key for key in algebra.names(node) if self.parameters[key].prior):
            raise bad(where, f"{estimated[0]} has a prior, but stages cannot be estimated.", "Remove that prior.")
        return int(count)

    def _origin(self) -> date | None:
        """Return the date of t = 0, if the model has dates.

        That is its `origin`, or else the day from which its inputs are known, or else 1 January before its first dated
        round.
        """
        moments = [table.first for table in self.file.rounds]
        if not any(map(times.days_of, moments)) or times.Clock(self.file.time_unit).follows_months:
            moments = [str(moment) if times.is_bare_year(moment) else moment for moment in moments]
        first = min((days[0] for days in map(times.days_of, moments) if days), default=None)
        return self.file.origin or inputs.first_date(self.file.inputs) or (times.new_year(first) if first else None)

    def _period(self) -> float | None:
        """Return the length of the season: the file's `period`, or else a year if an input repeats."""
        file = self.file
        if file.period is None:
            any_input_repeats = any(table.repeat for table in file.inputs.values())
            return times.UNITS_IN_A_YEAR[file.time_unit] if any_input_repeats else None
        period = expression.number(file.period, self.at("period"))
        if period <= 0:
            raise bad(self.at("period"), f"got {period:g}, expected a time above 0.", "For a year in days, write 365.")
        times.require_interval(self.at("period"), period)
        return period

    def _derived_order(self) -> list[str]:
        """Return the derived names so that each follows those that it uses. Raise InputError for a cycle."""
        needs = {key: algebra.names(node) & self.derived.keys() for key, node in self.derived.items()}
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            problem = f"these names are defined by each other, in a cycle: {' -> '.join(error.args[1])}."
            raise bad(self.at("derived"), problem, "Define one of them from parameters and compartments.") from None

    def broadcaster(self, amounts: Mapping[str, LevelTable], divisions: Mapping[str, Division]) -> Broadcaster:
        """Return a broadcaster in which each compartment's name stands for these `amounts`."""
        hosts: dict[str, Hosts] = {}
        for layout in self.populations.values():
            hosts |= layout.as_hosts()
        hosts |= {name + _IN_CELL: population for name, population in hosts.items()}
        return Broadcaster(self.strata, {**self.tables, **amounts}, hosts, divisions)

    @cached_property
    def in_measures(self) -> Broadcaster:
        """The broadcaster for measures, in which groups of counted hosts are weighted by their present sizes."""
        divisions = dict(self.divisions)
        amounts: dict[str, LevelTable] = {}
        for layout in self.populations.values():
            amounts |= layout.in_measures(by_cell=False)
            if layout.are_means:
                continue
            for dim in layout.divisions.keys() - layout.cell_dims:
                divisions[dim] = divisions[dim]._replace(weights=layout.present_part_shares(by_cell=False))
            if layout.cell_dims:
                amounts |= {name + _IN_CELL: table for name, table in layout.in_measures(by_cell=True).items()}
        return self.broadcaster(amounts, divisions)

    def _counts_with_cells(self, node: Node) -> list[str]:
        """Return the counted compartments with cells that a node reads, other than in a sum, a mix or a pick."""
        names = sorted(algebra.names(node, skip=(SUM_OVER, MIX, PICK)) & self.layout_of.keys())
        return [name for name in names if self.layout_of[name].cell_dims and not self.layout_of[name].are_means]

    def measured_by_cell(self, node: Node) -> Node:
        """Return a node for `in_measures` that reads counts cell by cell, if they are all of one population."""
        names = self._counts_with_cells(node)
        return _in_cells(node, names) if len({self.layout_of[name] for name in names}) == 1 else node

    def arrivals_by_cell(self, node: Node, target: str, where: str) -> LevelTable:
        """Return the table of a rate at which a counted compartment gains in each band.

        A rate that is proportional to the counts in a band is taken cell by cell. Each cell's counts are scaled up to
        stand for its whole band, since `routes` gives each cell its fixed share of a rate.
        """
        layout, whole = self.layout_of[target], self.in_rates(node, where)
        if (
            layout.are_means
            or not (layout.age and layout.cell_dims)
            or self.in_rates.degree(node, layout.age.name) != 1
        ):
            return whole
        (dim,) = layout.cell_dims
        names = [name for name in self._counts_with_cells(node) if dim in self.layout_of[name].dims]
        for name in names:
            members = self.layout_of[name]
            counts = members.amounts[name].sum_over(other for other in members.divisions if other != dim)
            self.in_rates.names[name + _IN_CELL] = tables.apply_by_level("/", counts, self.divisions[dim].weights)
        return self.in_rates(_in_cells(node, names), where)

    def by_group(self, node: Node, reach: str, population: str) -> Node:
        """Return a node with each group's own chance of attending in place of the event's `reach`."""
        if (dim := self.group_of.get(population)) is None:
            return node
        name, coverages = f"{reach}{dim}", self.tables.get(reach, LevelTable.single(reach))
        chances = {entry: self.attendance.chances(dim, entry) for entry in set(coverages.nodes.values())}
        self.in_rates.names[name] = LevelTable.of(
            {**coverages.dims, dim: self.attendance.labels}, lambda at: chances[coverages.at(at)].at(at)
        )
        return algebra.substitute(node, {reach: name})

    def counts_by_part(self, node: Node, counts: LevelTable) -> LevelTable:
        """Convert `counts` from `in_measures`, where a part stands for its whole level, to each part's own count."""
        populations = (self.layout_of[name] for name in sorted(algebra.names(node) & self.layout_of.keys()))
        layout = next(
            (population for population in populations if population.divisions.keys() & counts.dims.keys()), None
        )
        if layout is None:
            return counts
        by_cell = any(dim in counts.dims for dim in layout.cell_dims)
        return tables.apply_by_level("*", counts, layout.present_part_shares(by_cell))

    def parse(self, text: float | str, key: str) -> Node:
        """Parse the expression at `key`. Raise InputError if it uses an unknown name."""
        node = expression.parse(text, self.at(key))
        for used in sorted(algebra.names(node) - self.known.keys()):
            require_known(self.at(key), "name", used, self.known)
        return node

    def expand(self, node: Node, key: str) -> Node:
        """Return a node with its derived names and inputs written out."""
        expanded = algebra.substitute(node, self._written_out)
        expression.check_size(expanded, self.at(key))
        return expanded

    def parse_and_expand(self, text: float | str, key: str) -> Node:
        """Parse an expression, and write out its derived names and inputs."""
        return self.expand(self.parse(text, key), key)

    def table(self, text: float | str, key: str) -> LevelTable:
        """Parse an expression, and return it for each level of the strata that it varies by."""
        return self.in_rates(self.parse_and_expand(text, key), self.at(key))

    def scalar(self, text: float | str, key: str) -> Node:
        """Parse an expression that must have one value for all levels."""
        return self.in_rates.scalar(self.parse_and_expand(text, key), self.at(key))

    def constants(self, text: float | str, key: str) -> LevelTable:
        """Parse an expression of the parameters alone, and return it for each level."""
        return self.of_parameters(self._parse_constant(text, key), self.at(key))

    def constant(self, text: float | str, key: str) -> Node:
        """Parse an expression of the parameters alone that must have one value for all levels."""
        return self.of_parameters.scalar(self._parse_constant(text, key), self.at(key))

    def _parse_constant(self, text: float | str, key: str) -> Node:
        node = self.parse_and_expand(text, key)
        if varying := sorted(algebra.names(node) - self.file.parameters.keys()):
            problem = f"{quote(text)} depends on {', '.join(varying)}, which change with time."
            raise bad(self.at(key), problem, "Use numbers and parameters only.")
        return node

    def number(self, node: Node) -> float:
        """Return the value of an expression of the parameters, at their listed values."""
        return float(self.with_listed_values(node))  # type: ignore[arg-type]


def _in_cells(node: Node, names: Container[str]) -> Node:
    """Return a node in which these compartments are read cell by cell, other than in a sum, a mix or a pick."""

    def of_call(call: Any, rewrite: Callable[[Node], Node]) -> Node:
        return call if call[0] in (SUM_OVER, MIX, PICK) else algebra.with_operands(call, map(rewrite, call[1:]))

    return algebra.memoised_visitor(lambda leaf: leaf + _IN_CELL if leaf in names else leaf, of_call)(node)
