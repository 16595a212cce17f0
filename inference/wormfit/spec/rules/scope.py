"""The names of a model file, and its expressions written out in each level."""

import graphlib
from collections.abc import Mapping
from datetime import date
from functools import cached_property

from wormfit.errors import bad, quote, require_known
from wormfit.spec import inputs, limits, schema, times
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Parameter
from wormfit.spec.rules.parameters import of_attendance, read_parameters
from wormfit.spec.strata import declared, division, places, tables
from wormfit.spec.strata.broadcast import Broadcaster, Division
from wormfit.spec.strata.levels import unlabelled
from wormfit.spec.strata.places import Members
from wormfit.spec.strata.tables import Table

# Names that results use beside the parameters' own.
RESULT_NAMES = (
    *("R0", "R0_averaged", "R0_final", "R0_by_host", "R0_per_generation", "R0_published", "R0_new_site"),
    *("R0_typical", "R0_spread", "dispersion", "chain", "draw", "site", "host", "row"),
)


class Scope:
    def __init__(self, file: schema.ModelFile, name: str, is_halved: bool) -> None:
        self.file, self.name = file, name
        self.compartments = [part for table in file.populations.values() for part in table.compartments]
        self.known = dict.fromkeys([*self._declared_names(), "t"])
        self.strata = {key: declared.read_stratum(key, x, self.at(f"strata.{key}")) for key, x in file.strata.items()}
        self.divisions: dict[str, Division] = {}
        for key, stratum in self.strata.items():
            if is_halved and stratum.is_age:
                self.strata[key], self.divisions[division.half_of(key)] = division.halved(stratum)
        missing = of_attendance(file.attendance, name)
        self.attendance = attendance.read(file, missing, name)
        self.group_of = attendance.divided(file, name) if missing else {}
        self.divisions |= {dim: self.attendance.division(dim) for dim in self.group_of.values()}
        self._own_strata = {
            key: places.strata_of(table, self.strata, self.at(f"populations.{key}"))
            for key, table in file.populations.items()
        }
        self._require_size(self._members({}))
        self.parameters, self.entries, self.tables = read_parameters(file.parameters, self.strata, name)
        self.parameters |= missing
        self.value = algebra.substitution({key: parameter.value for key, parameter in self.parameters.items()})
        self.derived = {key: self.parse(text, f"derived.{key}") for key, text in file.derived.items()}
        self.origin, self.period = self._origin(), self._period()
        clock = times.Clock(file.time_unit, self.origin)
        self.inputs = {
            key: inputs.series_of(key, table, clock, self.period, self.at(f"inputs.{key}"))
            for key, table in file.inputs.items()
        }
        self.parameters |= {x.selector: Parameter(0.0) for x in self.inputs.values() if x.sites}
        self._written_out: dict[str, Node] = {key: series.node for key, series in self.inputs.items()}
        for key in self._derived_order():
            self._written_out[key] = self.expand(self.derived[key], f"derived.{key}")
        self._of_parameters = Broadcaster(self.strata, self.tables, {}, {})
        self.stages = {part: self.constant(text, f"stages.{part}") for part, text in file.stages.items()}
        self.links = {part: self._links(part, node) for part, node in self.stages.items()}
        self.populations = self._members(self.links)
        self._require_size(self.populations)
        self.members_of = {part: x for x in self.populations.values() for part in x.table.compartments}
        self.in_rates = self.broadcaster({x: own.in_rates[x] for x, own in self.members_of.items()}, self.divisions)

    def at(self, key: str) -> str:
        return f"{self.name}: {key}"

    def _declared_names(self) -> list[str]:
        file, seen = self.file, dict[str, str]()
        kinds = {
            "compartment": self.compartments,
            "parameter": [key for key in file.parameters if not (file.strata and unlabelled(key)[1])],
            "derived name": list(file.derived),
            "input": list(file.inputs),
        }
        for kind, names in kinds.items():
            for key in names:
                where = self.at(f"{kind} {quote(key)}")
                if not expression.NAME.fullmatch(key):
                    raise bad(where, "this is not a name.", "Use letters, digits and _, with a letter first.")
                results = (*RESULT_NAMES, "R0_by_level", "level") if file.strata else RESULT_NAMES
                if key in ("t", "pi", *expression.RESERVED) or (kind == "parameter" and key in results):
                    raise bad(where, "wormfit uses this name itself.", f"Rename it, for instance to {key}_.")
                if key in seen:
                    raise bad(where, f"this is already the name of a {seen[key]}.", "Give each a name of its own.")
                seen[key] = kind
        return list(seen)

    def _members(self, links: Mapping[str, int]) -> dict[str, Members]:
        moved = {flow.source for flow in self.file.flows if flow.along}
        moved |= {move.source for event in self.file.events.values() for move in event.moves if move.along}
        found = {}
        for key, table in self.file.populations.items():
            strata, group = self._own_strata[key], self.group_of.get(key)
            has_ages = any(stratum.is_age for stratum in strata.values())
            written_out = {
                x: n for x, n in links.items() if x in table.compartments and n > 1 and (has_ages or x in moved)
            }
            divisions = {dim: each for dim, each in self.divisions.items() if each.of in strata or dim == group}
            are_means = attendance.holds_means(table) if group else bool(table.means)
            found[key] = Members(key, table, strata, divisions, written_out, are_means)
        return found

    def _require_size(self, populations: Mapping[str, Members]) -> None:
        places.require_size(populations, self.at("compartments"))

    def _links(self, part: str, node: Node) -> int:
        where, count = self.at(f"stages.{part}"), self.number(node)
        require_known(where, "compartment", part, self.compartments)
        if not (1 <= count <= limits.STAGES and count.is_integer()):
            raise bad(where, f"got {count:g} stages.", f"Give a whole number from 1 to {limits.STAGES:,}.")
        if estimated := sorted(key for key in algebra.names(node) if self.parameters[key].prior):
            raise bad(where, f"{estimated[0]} has a prior, but stages cannot be estimated.", "Remove that prior.")
        return int(count)

    def _origin(self) -> date | None:
        """As given; or the day from which its inputs are known; or 1 January before its first dated round."""
        moments = [table.first for table in self.file.rounds]
        if not any(map(times.days_of, moments)) or times.Clock(self.file.time_unit).follows_months:
            moments = [str(moment) if times.is_bare_year(moment) else moment for moment in moments]
        first = min((days[0] for days in map(times.days_of, moments) if days), default=None)
        return self.file.origin or inputs.first_date(self.file.inputs) or (first and times.new_year(first))

    def _period(self) -> float | None:
        file = self.file
        if file.period is None:
            return times.UNITS_IN_A_YEAR[file.time_unit] if any(x.repeat for x in file.inputs.values()) else None
        period = expression.number(file.period, self.at("period"))
        if period <= 0:
            raise bad(self.at("period"), f"got {period:g}, expected a time above 0.", "For a year in days, write 365.")
        times.require_interval(self.at("period"), period)
        return period

    def _derived_order(self) -> list[str]:
        needs = {key: algebra.names(node) & self.derived.keys() for key, node in self.derived.items()}
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            problem = f"these names are defined by each other, in a cycle: {' -> '.join(error.args[1])}."
            raise bad(self.at("derived"), problem, "Define one of them from parameters and compartments.") from None

    def broadcaster(self, amounts: Mapping[str, Table], divisions: Mapping[str, Division]) -> Broadcaster:
        hosts = {name: x for members in self.populations.values() for name, x in members.as_hosts().items()}
        return Broadcaster(self.strata, {**self.tables, **amounts}, hosts, divisions)

    @cached_property
    def in_measures(self) -> Broadcaster:
        divisions = dict(self.divisions)
        for members in (x for x in self.populations.values() if not x.are_means):
            divisions |= {dim: each._replace(weights=members.parts_now) for dim, each in members.divisions.items()}
        return self.broadcaster({x: own.in_measures[x] for x, own in self.members_of.items()}, divisions)

    def by_group(self, node: Node, reach: str, population: str) -> Node:
        """With each group's own chance in place of the event's `reach`."""
        if (dim := self.group_of.get(population)) is None:
            return node
        name, given = f"{reach}{dim}", self.tables.get(reach, Table.single(reach))
        chances = {entry: self.attendance.chances(dim, entry) for entry in set(given.nodes.values())}
        self.in_rates.names[name] = Table.of(
            {**given.dims, dim: self.attendance.labels}, lambda at: chances[given.at(at)].at(at)
        )
        return algebra.substitute(node, {reach: name})

    def in_parts(self, node: Node, counts: Table) -> Table:
        """Each part's own, from counts `in_measures`."""
        divided = (self.members_of[name] for name in algebra.names(node) & self.members_of.keys())
        members = next((x for x in divided if x.divisions.keys() & counts.dims.keys()), None)
        return tables.applied("*", counts, members.parts_now) if members else counts

    def parse(self, text: float | str, key: str) -> Node:
        node = expression.parse(text, self.at(key))
        for used in sorted(algebra.names(node) - self.known.keys()):
            require_known(self.at(key), "name", used, self.known)
        return node

    def expand(self, node: Node, key: str) -> Node:
        """With derived names written out."""
        expanded = algebra.substitute(node, self._written_out)
        expression.check_size(expanded, self.at(key))
        return expanded

    def written_out(self, text: float | str, key: str) -> Node:
        return self.expand(self.parse(text, key), key)

    def table(self, text: float | str, key: str) -> Table:
        return self.in_rates(self.written_out(text, key), self.at(key))

    def scalar(self, text: float | str, key: str) -> Node:
        return self.in_rates.scalar(self.written_out(text, key), self.at(key))

    def constants(self, text: float | str, key: str) -> Table:
        """An expression of the parameters alone."""
        return self._of_parameters(self._unchanging(text, key), self.at(key))

    def constant(self, text: float | str, key: str) -> Node:
        return self._of_parameters.scalar(self._unchanging(text, key), self.at(key))

    def _unchanging(self, text: float | str, key: str) -> Node:
        node = self.written_out(text, key)
        if moving := sorted(algebra.names(node) - self.file.parameters.keys()):
            problem = f"{quote(text)} depends on {', '.join(moving)}, which change with time."
            raise bad(self.at(key), problem, "Use numbers and parameters only.")
        return node

    def number(self, node: Node) -> float:
        """At the listed values."""
        return float(self.value(node))  # type: ignore[arg-type]
