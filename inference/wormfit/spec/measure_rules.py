"""What makes a measure valid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import get_args

from wormfit.errors import bad, quote, require_known
from wormfit.spec import burden_rules, limits, schema
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Form, Measure
from wormfit.spec.model import Flow, Parameter

_OWNERS = {"noise": "amount", "aggregation": "mean", "above": "mean", "multiplied": "mean"}  # the form each key needs


@dataclass(frozen=True)
class MeasureRules:
    file: schema.ModelFile
    name: str  # of the file
    flows: tuple[Flow, ...]
    parameters: Mapping[str, Parameter]
    written_out: Callable[[float | str, str], Node]  # an expression, from its text and its key

    def at(self, key: str) -> str:
        return f"{self.name}: {key}"

    def measure(self, name: str, table: schema.MeasureTable) -> Measure:
        key, form = f"measures.{name}", self.form(table, f"measures.{name}")
        node: Node = 0.0
        counted = [flow for flow in self.flows if flow.name in (table.flows or ())]
        for flow_name in table.flows or ():
            known = dict.fromkeys(flow.name for flow in self.flows if flow.name)
            require_known(self.at(f"{key}.flows"), "flow name", flow_name, known)
        if table.flows:
            read = {str(flow.source or flow.target) for flow in counted}
        else:
            node = self.written_out(getattr(table, form), f"{key}.{form}")
            read = algebra.names(node)
        measure = Measure(
            name=name,
            form=form,
            populations=tuple(x for x, members in self.file.populations.items() if read & set(members.compartments)),
            node=node,
            flows=tuple((flow.key, 1.0) for flow in counted),
            noise=self.noise(table, f"{key}.noise"),
            is_given=True,
            meaning=table.meaning,
        )
        if table.mean is not None:
            measure = self.clumped(measure, table, key)
        self.check_name(measure)
        return measure

    def form(self, table: schema.MeasureTable, key: str) -> Form:
        forms: list[Form] = [form for form in get_args(Form) if getattr(table, form) is not None]
        if len(forms) != 1:
            given = " and ".join(forms) or "nothing to measure"
            problem = f"it has {given}, expected one of {', '.join(get_args(Form))}."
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
        is_compartment = any(name in table.compartments for table in self.file.populations.values())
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
        node = self.written_out(table.noise, key)
        if isinstance(node, tuple) or (isinstance(node, str) and node not in self.parameters):
            raise bad(self.at(key), f"got {quote(table.noise)}.", "Give a number, or one parameter's name.")
        parameter = self.parameters[node] if isinstance(node, str) else Parameter(node)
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
        aggregation = self.written_out(table.aggregation, f"{key}.aggregation")
        burden_rules.require_aggregation(aggregation, self.parameters, self.at(f"{key}.aggregation"))
        if table.above is None:
            return replace(measure, aggregation=aggregation, is_multiplied=table.multiplied)
        where = self.at(f"{key}.above")
        if table.multiplied:
            remedy = "Drop `multiplied`, and divide `mean` and `above` by the multiplier."
            raise bad(where, "it is a number of eggs or worms as they are counted.", remedy)
        if not 0 <= (count := expression.number(table.above, where)) <= limits.ABOVE:
            remedy = "Give it as counted, before any multiplying up to eggs per gram."
            raise bad(where, f"got {count:g}, expected a count from 0 to {limits.ABOVE:,}.", remedy)
        node = (
            ("nb_prevalence", measure.node, aggregation) if count < 1 else ("above", measure.node, aggregation, count)
        )
        return replace(measure, form="share", node=node)
