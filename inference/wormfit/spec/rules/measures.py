"""What makes a measure valid."""

from dataclasses import dataclass, replace
from typing import get_args

from wormfit.errors import bad, quote, require_known
from wormfit.spec import limits, schema
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.measures import Females, Form, Measure, Part, Slide, counting, of_parts
from wormfit.spec.model import Model, Parameter
from wormfit.spec.rules import burdens
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata.broadcast import in_words
from wormfit.spec.strata.levels import HIDDEN
from wormfit.spec.strata.tables import At, combinations

_OWNERS = {"noise": "amount", "aggregation": "mean", "above": "mean", "multiplied": "mean"}  # the form each key needs


@dataclass(frozen=True)
class MeasureRules:
    scope: Scope

    def at(self, key: str) -> str:
        return self.scope.at(key)

    def measure(self, name: str, table: schema.MeasureTable, model: Model) -> Measure:
        self.check_name(measure := self.as_written(name, table))
        if table.flows:
            return counting(model, measure, (flow for flow in model.flows if flow.name in table.flows))
        return self.by_level(measure, self.at(f"measures.{name}"))

    def as_written(self, name: str, table: schema.MeasureTable) -> Measure:
        key, form = f"measures.{name}", self.form(table, f"measures.{name}")
        measure = Measure(name, form, (), noise=self.noise(table, f"{key}.noise"), is_given=True, meaning=table.meaning)
        if table.flows:
            for flow_name in table.flows:
                known = dict.fromkeys(flow.name for flow in self.scope.file.flows if flow.name)
                require_known(self.at(f"{key}.flows"), "flow name", flow_name, known)
            read = {str(flow.source or flow.to) for flow in self.scope.file.flows if flow.name in table.flows}
            return replace(measure, populations=self.populations(read))
        if table.slide:
            return self.on_slides(replace(measure, is_multiplied=table.multiplied), table.slide, f"{key}.slide")
        node = self.scope.written_out(getattr(table, form), f"{key}.{form}")
        measure = replace(measure, node=node, populations=self.populations(algebra.names(node)))
        return measure if table.mean is None else self.clumped(measure, table, key)

    def on_slides(self, measure: Measure, table: schema.SlideTable, key: str) -> Measure:
        """Return the measure of the eggs on one slide, whose node is their mean over hosts."""
        females, k = (self.scope.written_out(getattr(table, x), f"{key}.{x}") for x in ("females", "aggregation"))
        z, eggs, spread = (self.scope.constant(getattr(table, x), f"{key}.{x}") for x in ("z", "eggs", "spread"))
        burdens.require_aggregation(spread, self.scope.parameters, self.at(f"{key}.spread"))
        for name, node in (("z", z), ("eggs", eggs)):
            burdens.require_positive(node, self.scope.parameters, self.at(f"{key}.{name}"), name)
        laying = "*", ("nb_crowding", females, k, z), ("nb_mating", females, k, z)
        return replace(
            measure,
            node=("*", ("*", eggs, females), laying),
            populations=self.populations(algebra.names(females)),
            slide=Slide(z, eggs, spread, (Females(1.0, females, k),)),
        )

    def populations(self, read: set[str]) -> tuple[str, ...]:
        return tuple(x for x, members in self.scope.file.populations.items() if read & set(members.compartments))

    def by_level(self, measure: Measure, where: str) -> Measure:
        """Counts are added up over the levels, and anything else is weighted by their hosts."""
        broadcast = self.scope.in_measures
        nodes, spreads = broadcast(measure.node, where), broadcast(measure.aggregation or 0.0, where)
        dims = {**nodes.dims, **spreads.dims}

        def in_level(at: At) -> Measure:
            slide = measure.slide
            if slide:
                females = Females(*(broadcast(node, where).at(at) for node in slide.levels[0]))
                slide = slide._replace(levels=(females,))
            return replace(measure, node=nodes.at(at), aggregation=measure.aggregation and spreads.at(at), slide=slide)

        if not dims:
            return in_level({})
        degrees, hosts = {broadcast.degree(measure.node, dim) for dim in dims}, broadcast.hosts_of(measure.node, dims)
        if measure.form == "amount" and degrees == {1}:
            nodes, hosts = self.scope.in_parts(measure.node, nodes), None
        elif hosts is None or (degrees != {0} and not self.is_of_each_host(measure)):
            raise broadcast.two_meanings("x", in_words(dim for dim in dims if not dim.startswith(HIDDEN)))
        else:
            hosts = hosts.summed(dim for dim in hosts.dims if dim not in dims)

        def part(at: At) -> Part:
            return Part(tuple(at.items()), in_level(at), None if hosts is None else hosts.at(at))

        return of_parts(map(part, combinations(dims)), where)

    def is_of_each_host(self, measure: Measure) -> bool:
        """Whether a share or a mean of counts is one within each level: it is divided by something of that level."""
        names = algebra.names(measure.node)
        is_divided = not names.isdisjoint(self.scope.tables) or not self.scope.file.strata
        return measure.form != "amount" and (is_divided or algebra.operation(measure.node) not in ("/", "*"))

    def form(self, table: schema.MeasureTable, key: str) -> Form:
        if table.slide:
            for other in sorted(table.model_fields_set - {"slide", "multiplied", "meaning"}):
                raise bad(self.at(f"{key}.{other}"), f"a measure with `slide` has no `{other}`.", "Remove one of them.")
            return "mean"
        forms: list[Form] = [form for form in get_args(Form) if getattr(table, form) is not None]
        if len(forms) != 1:
            given = " and ".join(forms) or "nothing to measure"
            problem = f"it has {given}, expected one of {', '.join(get_args(Form))}, slide."
            raise bad(self.at(key), problem, "Give each measure one of them.")
        for own, form in _OWNERS.items():
            if own in table.model_fields_set and form != forms[0]:
                raise bad(self.at(f"{key}.{own}"), f"only a measure with `{form}` has `{own}`.", "Remove it.")
        return forms[0]

    def check_name(self, measure: Measure) -> None:
        """Results name their columns after measures."""
        name, where = measure.name, self.at(f"measures.{measure.name}")
        if not expression.NAME.fullmatch(name):
            raise bad(where, "this is not a name.", "Use letters, digits and _, with a letter first.")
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

    def clumped(self, measure: Measure, table: schema.MeasureTable, key: str) -> Measure:
        """A mean with its aggregation; or, with `above`, the share of hosts that they put above that count."""
        if table.aggregation is None:
            remedy = (
                'Add aggregation = "k", and a parameter k with a prior. The smaller it is, the fewer hosts hold most.'
            )
            raise bad(self.at(key), "a `mean` needs its `aggregation`.", remedy)
        aggregation = self.scope.written_out(table.aggregation, f"{key}.aggregation")
        for node in set(self.scope.in_rates(aggregation, self.at(f"{key}.aggregation")).nodes.values()):
            burdens.require_aggregation(node, self.scope.parameters, self.at(f"{key}.aggregation"))
        if table.above is None:
            return replace(measure, aggregation=aggregation, is_multiplied=table.multiplied)
        where = self.at(f"{key}.above")
        if table.multiplied:
            remedy = "Drop `multiplied`, and divide `mean` and `above` by the multiplier."
            raise bad(where, "it is a number of eggs or worms as they are counted.", remedy)
        if not 0 <= (count := expression.number(table.above, where)) <= limits.ABOVE:
            remedy = "Give it as counted, before any multiplying up to eggs per gram."
            raise bad(where, f"got {count:g}, expected a count from 0 to {limits.ABOVE:,}.", remedy)
        if count < 1:
            return replace(measure, form="share", node=("nb_prevalence", measure.node, aggregation))
        return replace(measure, form="share", node=("above", measure.node, aggregation, count))
