"""Infection from outside, which the flows marked `imported` bring. R0 and its thresholds leave those flows out."""

from collections.abc import Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

_without_imports: WeakKeyDictionary[Model, Model] = WeakKeyDictionary()


def has_imports(model: Model, varied: Iterable[str] = ()) -> bool:
    """Return whether any infection is imported, or may be if the `varied` parameters leave their listed values."""
    rates = [flow.rate for flow in model.flows if flow.imported]
    if not rates:
        return False
    fixed = (algebra.names_in(rates) & model.values.keys()) - set(varied)
    folded = algebra.substitution({name: model.values[name] for name in fixed})
    return any(folded(rate) != 0.0 for rate in rates)


def without_imports(model: Model, varied: Iterable[str] = ()) -> Model:
    """Return the model with a rate of 0 in each imported flow. One that imports nothing is returned as it is."""
    if not has_imports(model, varied):
        return model
    if model not in _without_imports:
        flows = tuple(replace(flow, rate=0.0, unmated=0.0) if flow.imported else flow for flow in model.flows)
        tables = [x | {"rate": f"0 * ({x['rate']})"} if x.get("imported") else x for x in model.document["flows"]]
        _without_imports[model] = replace(model, flows=flows, document={**model.document, "flows": tables})
    return _without_imports[model]


def rate_parameter(model: Model) -> str | None:
    """Return the parameter that sets the rate of importation: a factor of every imported flow, that no other uses."""
    rates = [flow.rate for flow in model.flows if flow.imported]
    others = algebra.names_in(flow.rate for flow in model.flows if not flow.imported)
    candidates = [name for name in model.parameters if name in algebra.names_in(rates[:1]) - others]
    factors = [x for x in candidates if all(rate == 0.0 or algebra.per_capita(rate, x) is not None for rate in rates)]
    return min(factors, key=lambda name: model.values[name] != 0, default=None)
