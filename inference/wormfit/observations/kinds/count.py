"""The kind of row `count`: how many individuals there are, at a moment or on average over an interval."""

from dataclasses import replace

from wormfit.observations.counted import REPORTING, Counted
from wormfit.observations.kind import AGES, Column, Objection
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure, positives_of
from wormfit.spec.model import Model


class Count(Counted):
    """A number present, such as the patients in hospital, with the likelihood of `Counted`."""

    name, order, required, form = "count", 4, ("count",), "amount"
    columns = (Column("count", "whole"), REPORTING, *AGES)
    gives_way = False
    noun, quantity = "counts", "Number counted"

    def default_measure(self, model: Model, population: str) -> Measure | Objection:
        """Return the population's `positive` compartments, or an objection if it lists none."""
        if model.populations[population].positive:
            return positives_of(model, population)
        problem = f"the row has `count`, but {model.name} does not say which compartments of {population} are counted."
        return problem, f"List `positive` under [populations.{population}]."

    def convert_measure(self, model: Model, measure: Measure) -> Measure:
        """Convert a plain sum of compartments to individuals. Any other amount is assumed to be in individuals."""
        parts = algebra.walk(measure.node)
        if not all(algebra.operation(part) in ("+", "sum", "vector") or part in model.population_of for part in parts):
            return measure
        model.require_individuals(measure.populations, "a row of cases or counts")
        individuals = {name: model.in_individuals(name, name) for name in algebra.names(measure.node)}
        return replace(measure, node=algebra.substitute(measure.node, individuals))


KIND = Count()
