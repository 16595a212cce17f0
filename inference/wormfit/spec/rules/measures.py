"""Check the measures that a model file defines, and write each one out for every level."""

from dataclasses import dataclass, replace
from typing import get_args

from wormfit.errors import bad, quote, require_known
from wormfit.spec import limits, schema
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.measures import Females, Form, Measure, MeasurePart, Slide, count_flows, pool_parts
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.spec.rules import burdens
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata.broadcast import in_words
from wormfit.spec.strata.levels import HIDDEN
from wormfit.spec.strata.tables import At, combinations

_FORM_NEEDED_BY_KEY = {"noise": "amount", "aggregation": "mean", "above": "mean", "multiplied": "mean"}


@dataclass(frozen=True)
class MeasureRules:
    """The reader of one file's measures."""

    scope: Scope

    def at(self, key: str) -> str:
        """Return the place of a key in the file, for an error."""
        return self.scope.at(key)

    def measure(self, name: str, table: schema.MeasureTable, model: Model) -> Measure:
        """Build a measure from its table, with a part for each level."""
        measure = self.as_written(name, table)
        self.check_name(measure)
        if table.flows:
            return count_flows(model, measure, (flow for flow in model.flows if flow.name in table.flows))
        return self.by_level(measure, self.at(f"measures.{name}"))

    def as_written(self, name: str, table: schema.MeasureTable) -> Measure:
        """Check a measure's table, and return it as one measure for all levels."""
        key, form = f"measures.{name}", self.form(table, f"measures.{name}")
        measure = Measure(name, form, (), noise=self.noise(table, f"{key}.noise"), is_given=True, meaning=table.meaning)
        if table.flows:
            for flow_name in table.flows:
                known = dict.fromkeys(flow.name for flow in self.scope.file.flows if flow.name)
                require_known(self.at(f"{key}.flows"), "flow name", flow_name, known)
            compartments = {str(flow.source or flow.to) for flow in self.scope.file.flows if flow.name in table.flows}
            return replace(measure, populations=self.populations(compartments))
        if table.slide:
            return self.add_slide(replace(measure, is_multiplied=table.multiplied), table.slide, f"{key}.slide")
        node = self.scope.parse_and_expand(getattr(table, form), f"{key}.{form}")
        measure = replace(measure, node=node, populations=self.populations(algebra.names(node)))
        return measure if table.mean is None else self.add_aggregation(measure, table, key)

    def add_slide(self, measure: Measure, table: schema.SlideTable, key: str) -> Measure:
        """Return the measure of the eggs on one slide, whose node is their mean over hosts."""
        females, k = (
            self.scope.parse_and_expand(getattr(table, field), f"{key}.{field}") for field in ("females", "aggregation")
        )
        z, eggs, spread = (
            self.scope.constant(getattr(table, field), f"{key}.{field}") for field in ("z", "eggs", "spread")
        )
        burdens.require_aggregation(spread, self.scope.parameters, self.at(f"{key}.spread"))
        for name, node in (("z", z), ("eggs", eggs)):
            burdens.require_positive(node, self.scope.parameters, self.at(f"{key}.{name}"), name)
        share_laid = "*", ("nb_crowding", females, k, z), ("nb_mating", females, k, z)
        return replace(
            measure,
            node=("*", ("*", eggs, females), share_laid),
            populations=self.populations(algebra.names(females)),
            slide=Slide(z, eggs, spread, (Females(1.0, females, k),)),
        )

    def populations(self, compartments: set[str]) -> tuple[str, ...]:
        """Return the populations that hold any of these compartments."""
        return tuple(
            name for name, members in self.scope.file.populations.items() if compartments & set(members.compartments)
        )

    def by_level(self, measure: Measure, where: str) -> Measure:
        """Write a measure out for each level, and pool the levels.

        Counts are added up, and anything else is averaged over the hosts. Raise InputError if it is not clear which is
        meant.
        """
        broadcast = self.scope.in_measures
        nodes = broadcast(self.scope.measured_by_cell(measure.node), where)
        aggregations = broadcast(measure.aggregation or 0.0, where)
        dims = {**nodes.dims, **aggregations.dims}
        of_females = [broadcast(node, where) for node in measure.slide.levels[0]] if measure.slide else []

        def in_level(at: At) -> Measure:
            slide = measure.slide
            if slide:
                females = Females(*(table.at(at) for table in of_females))
                slide = slide._replace(levels=(females,))
            aggregation = aggregations.at(at) if measure.aggregation else measure.aggregation
            return replace(measure, node=nodes.at(at), aggregation=aggregation, slide=slide)

        if not dims:
            return in_level({})
        visible = [dim for dim in dims if not dim.startswith(HIDDEN)]
        degrees = {broadcast.degree(measure.node, dim) for dim in visible or dims}
        hosts = broadcast.hosts_of(measure.node, dims)
        if measure.form == "amount" and degrees == {1}:
            nodes, hosts = self.scope.counts_by_part(measure.node, nodes), None
        elif hosts is None or (degrees != {0} and not self.is_of_each_host(measure)):
            raise broadcast.two_meanings("x", in_words(visible))
        else:
            hosts = hosts.sum_over(dim for dim in hosts.dims if dim not in dims)

        def part(at: At) -> MeasurePart:
            return MeasurePart(tuple(at.items()), in_level(at), None if hosts is None else hosts.at(at))

        return pool_parts(map(part, combinations(dims)), where)

    def is_of_each_host(self, measure: Measure) -> bool:
        """Return whether a share or a mean of counts is one within each level, and so can be averaged over hosts."""
        names = algebra.names(measure.node)
        is_divided = not names.isdisjoint(self.scope.tables) or not self.scope.file.strata
        return measure.form != "amount" and (is_divided or algebra.operation(measure.node) not in ("/", "*"))

    def form(self, table: schema.MeasureTable, key: str) -> Form:
        """Return which form of measure a table defines. Raise InputError unless its keys belong to exactly one."""
        if table.slide:
            if others := table.model_fields_set - {"slide", "multiplied", "meaning"}:
                other = min(others)
                raise bad(self.at(f"{key}.{other}"), f"a measure with `slide` has no `{other}`.", "Remove one of them.")
            return "mean"
        forms: list[Form] = [form for form in get_args(Form) if getattr(table, form) is not None]
        if len(forms) != 1:
            present = " and ".join(forms) or "nothing to measure"
            problem = f"it has {present}, expected one of {', '.join(get_args(Form))}, slide."
            raise bad(self.at(key), problem, "Give each measure one of them.")
        for field, form in _FORM_NEEDED_BY_KEY.items():
            if field in table.model_fields_set and form != forms[0]:
                raise bad(self.at(f"{key}.{field}"), f"only a measure with `{form}` has `{field}`.", "Remove it.")
        return forms[0]

    def check_name(self, measure: Measure) -> None:
        """Raise InputError if a measure's name is invalid, or would clash with another column of the results."""
        name, where = measure.name, self.at(f"measures.{measure.name}")
        if not expression.NAME.fullmatch(name):
            raise bad(where, "this is not a valid name.", "Use only letters, digits and _, and start with a letter.")
        usual_form = {"prevalence": "share", "cases": "flows"}.get(name, measure.form)
        is_compartment = any(name in table.compartments for table in self.scope.file.populations.values())
        if (
            name == "t"
            or name.startswith("R0")
            or usual_form != measure.form
            or (is_compartment and measure.node != name)
        ):
            raise bad(where, "results use this name for something else.", f"Rename it, for instance to {name}_seen.")

    def noise(self, table: schema.MeasureTable, key: str) -> float | str | None:
        """Return an amount's noise, as a positive number or the name of a positive parameter, if it has any."""
        if table.noise is None:
            return None
        node = self.scope.scalar(table.noise, key)
        if isinstance(node, tuple) or (isinstance(node, str) and node not in self.scope.parameters):
            raise bad(self.at(key), f"got {quote(table.noise)}.", "Give a number, or one parameter's name.")
        parameter = self.scope.parameters[node] if isinstance(node, str) else Parameter(node)
        if not parameter.value > 0 or (parameter.prior and parameter.prior.support[0] < 0):
            remedy = "Give it a value above 0, and any prior `lower = 0`."
            raise bad(self.at(key), f"{quote(table.noise)} can be 0 or less, and is a standard deviation.", remedy)
        return node

    def add_aggregation(self, measure: Measure, table: schema.MeasureTable, key: str) -> Measure:
        """Add the aggregation to a mean. With `above`, return instead the share of hosts whose count is above that."""
        if table.aggregation is None:
            remedy = (
                'Add aggregation = "k", and a parameter k with a prior. The smaller it is, the fewer hosts hold most.'
            )
            raise bad(self.at(key), "a `mean` needs its `aggregation`.", remedy)
        aggregation = self.scope.parse_and_expand(table.aggregation, f"{key}.aggregation")
        for node in set(self.scope.in_rates(aggregation, self.at(f"{key}.aggregation")).nodes.values()):
            burdens.require_aggregation(node, self.scope.parameters, self.at(f"{key}.aggregation"))
        if table.above is None:
            return replace(measure, aggregation=aggregation, is_multiplied=table.multiplied)
        where = self.at(f"{key}.above")
        if table.multiplied:
            remedy = "Drop `multiplied`, and divide `mean` and `above` by the multiplier."
            raise bad(where, "it is a number of eggs or worms as they are counted.", remedy)
        count = expression.number(table.above, where)
        if not 0 <= count <= limits.ABOVE:
            remedy = "Give it as counted, before any multiplying up to eggs per gram."
            raise bad(where, f"got {count:g}, expected a count from 0 to {limits.ABOVE:,}.", remedy)
        if count < 1:
            return replace(measure, form="share", node=("nb_prevalence", measure.node, aggregation))
        return replace(measure, form="share", node=("above", measure.node, aggregation, count))
