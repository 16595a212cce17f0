"""What each id of an SBML model becomes: a compartment, a parameter or a derived name.

A species' compartment holds its amount. Where SBML means its concentration, that is the amount over its volume.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from wormfit.errors import bad
from wormfit.sbml.formulas import TIME, Formulas, refused
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.rules.scope import RESULT_NAMES

_OURS = ("t", "pi", *expression.RESERVED)


class Symbols:
    """`rules`, `rates` and `laws` are in the file's ids. All else is in our names."""

    def __init__(self, model: Any, file: str, time_factor: float, estimated: Sequence[str]) -> None:
        self.time_factor, self._estimated = time_factor, estimated  # the factor is the file's units of time in ours
        self.model, self.file, self.formula = model, file, Formulas(model, file)
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.elements = {each.getId(): each for each in _with_values(model) if each.isSetId()}
        self.parameters: dict[str, dict[str, Any]] = {}
        self.derived: dict[str, Node] = {}
        self.initial: dict[str, Node] = {}  # of each compartment
        self.shown: dict[str, str] = {}  # the names that a survey can see, with their meanings
        self.notes: list[str] = []  # for the top of the model file
        self._taken, self.names = {*self.elements, *(x.getId() for x in model.getListOfReactions())}, dict[str, str]()
        for key in sorted(self._taken):
            is_free = _is_free(key) and (key in self.species or key not in RESULT_NAMES)
            self.names[key] = key if is_free else self.fresh(key)
            self.notes += [f"{key} is called {self.names[key]} here."] * (self.names[key] != key)
        self._read_rules()
        self._by_events = {
            x.getVariable() for event in model.getListOfEvents() for x in event.getListOfEventAssignments()
        }
        self._starts: dict[str, Node] = {TIME: 0.0}
        self.meaning: dict[str, Node] = {key: self.names[key] for key in self.laws}
        self.meaning[TIME] = make("*", time_factor, "t")
        self.state: dict[str, tuple[str, Node]] = {}  # by id: its compartment, and what the id's value is multiplied by
        self._declare()

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        name = wanted if expression.NAME.fullmatch(wanted) else f"x{wanted}"
        while name in self._taken or not _is_free(name):
            name += "_"
        self._taken.add(name)
        return name

    def _read_rules(self) -> None:
        model, self.rules, self.rates, self.laws = self.model, dict[str, Node](), dict[str, Node](), dict[str, Node]()
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise refused(self.file, "an algebraic rule", "Write it as an assignment rule.")
            key = rule.getVariable()
            (self.rates if rule.isRate() else self.rules)[key] = self.formula(rule, f"the rule for {key}")
        assignments = {each.getSymbol(): each for each in model.getListOfInitialAssignments()}
        self._assigned = {key: self.formula(x, f"the initial value of {key}") for key, x in assignments.items()}
        self._locals: dict[str, Node] = {}
        for reaction in model.getListOfReactions():
            key, law, local = reaction.getId(), reaction.getKineticLaw(), dict[str, Node]()
            if reaction.isSetFast() and reaction.getFast():
                raise refused(f"{self.file}: reaction {key}", "a fast reaction", "Give it a high rate.")
            for each in law.getListOfParameters() if law else ():
                local[each.getId()] = name = self.fresh(f"{each.getId()}_{key}")
                self._locals[name] = self._parameter(name, each, each.getValue())
            self.laws[key] = self.formula(law, f"the rate of reaction {key}", local)

    def _parameter(self, name: str, element: Any, value: float) -> str:
        if not math.isfinite(value):
            raise bad(f"{self.file}: {element.getId()}", "it has no finite value.", "Give it one.")
        meaning = element.getName() if element.getName() != element.getId() else ""
        self.parameters[name] = {"value": value} | ({"meaning": meaning} if meaning else {})
        return name

    def _is_fixed(self, key: str) -> bool:
        return not (key in self.rules or key in self.rates or key in self._by_events)

    def is_concentration(self, key: str) -> bool:
        if key not in self.species or self.species[key].getHasOnlySubstanceUnits():
            return False
        return bool(self.elements[self.species[key].getCompartment()].getSpatialDimensionsAsDouble() != 0)

    def _declare(self) -> None:
        self.meaning |= self._locals
        for key in sorted(self.elements, key=lambda key: key in self.species):
            if key in self.species:
                self._declare_species(key)
            elif key in self.rules:
                self.meaning[key] = self._show(key, self.names[key])
            elif not self._is_fixed(key):
                self.meaning[key] = self._hold(key, self.names[key], 1.0, self.at_start(key))
            elif key in self._assigned or math.isfinite(_value(self.elements[key])):
                self.meaning[key] = self.at_start(key)
        for key, node in self.rules.items():
            self.derived[self.names[key]] = make("*", self.now(node), self._volume(key))
        self.derived |= {self.names[key]: self.now(node) for key, node in self.laws.items()}

    def _volume(self, key: str) -> Node:
        return self.now(self.species[key].getCompartment()) if self.is_concentration(key) else 1.0

    def _declare_species(self, key: str) -> None:
        name, volume, place = self.names[key], self._volume(key), self.species[key].getCompartment()
        self.meaning[key] = make("/", self._show(key, name), volume)
        if key in self.rates and volume != 1.0 and not self._is_fixed(place):
            self.meaning[key] = self._hold(key, self.fresh(f"{name}_concentration"), 1.0, self.at_start(key))
            self.derived[name] = make("*", self.meaning[key], volume)
            return
        if key not in self.rules:
            self._hold(key, name, volume, self._amount_at_start(key))
        if volume != 1.0:
            own = self.fresh(f"{name}_concentration")
            self.derived[own], self.meaning[key] = self.meaning[key], self._show(key, own)

    def _show(self, key: str, name: str) -> str:
        self.shown[name] = self.elements[key].getName() if self.elements[key].getName() != key else ""
        return name

    def _hold(self, key: str, name: str, factor: Node, start: Node) -> str:
        self.state[key], self.initial[name] = (name, factor), start
        return self._show(key, name)

    def now(self, node: Node) -> Node:
        """In our names."""
        for key in sorted(algebra.names(node) - self.meaning.keys()):
            raise bad(f"{self.file}: {key}", "it is used, and has no finite value.", "Give it one.")
        return algebra.substitute(node, self.meaning)

    def written_out(self, node: Node) -> Node:
        """Without derived names."""
        while not algebra.names(node).isdisjoint(self.derived):
            expression.check_size(node := algebra.substitute(node, self.derived), self.file)
        return node

    @property
    def values(self) -> dict[str, float]:
        return {name: entry["value"] for name, entry in self.parameters.items()}

    def folded(self, node: Node, role: str) -> Node:
        """Return a constant expression as a number, unless it changes with time or is to be estimated.

        The parameters in it become derived names, so that they cannot be set to a value that the number would ignore.
        """
        used = algebra.names(whole := self.written_out(node))
        if not used <= self.parameters.keys() or self.is_estimated(used):
            return node
        number = float(algebra.evaluate(whole, self.values))
        for name in sorted(used):
            self.derived[name] = self.parameters.pop(name)["value"]
            self.notes.append(f"{name} gives {role}, so it is fixed. To change it, import the file again.")
        return number

    def pinned(self, keys: Iterable[str]) -> dict[str, Node]:
        """Give those of these species that nothing changes a derived name each, for rates to use in their place."""
        names: dict[str, Node] = {}
        for key in (key for key in keys if key in self.species and self._is_fixed(key)):
            if self.species[key].getBoundaryCondition() or self.species[key].getConstant():
                name, held = self.state[key][0], self.fresh(f"{self.state[key][0]}_held")
                self.derived[held], self.initial[name], names[name] = self.initial[name], held, held
        self.derived = {name: algebra.substitute(node, names) for name, node in self.derived.items()}
        return names

    def is_estimated(self, names: Iterable[str]) -> bool:
        return not {self.names.get(key, key) for key in self._estimated}.isdisjoint(names)

    def at_start(self, node: Node) -> Node:
        """Its value at time 0, in our parameters."""
        for key in algebra.names(node) - self._starts.keys():
            self._starts[key] = self._start_of(key)
        return algebra.substitute(node, self._starts)

    def _amount_at_start(self, key: str) -> Node:
        species = self.species[key]
        if key in self._assigned:
            return self.at_start(make("*", key, species.getCompartment() if self.is_concentration(key) else 1.0))
        if species.isSetInitialConcentration():
            return make("*", species.getInitialConcentration(), self.at_start(species.getCompartment()))
        if not species.isSetInitialAmount():
            raise bad(f"{self.file}: {key}", "it has no initial value.", "Give it one.")
        return float(species.getInitialAmount())

    def _start_of(self, key: str) -> Node:
        if key in self._locals:
            return key
        if key in self.rules or key in self.laws:
            return self.at_start(self.rules[key] if key in self.rules else self.laws[key])
        element, name, is_constant = (
            self.elements[key],
            self.names[key],
            self._is_fixed(key) and key not in self.species,
        )
        if key in self._assigned:
            if not is_constant:
                return self.at_start(self._assigned[key])
            self.derived[name] = self.at_start(self._assigned[key])
            return name
        if key in self.species:
            volume = self.at_start(element.getCompartment()) if self.is_concentration(key) else 1.0
            return make("/", self._amount_at_start(key), volume)
        if not is_constant and math.isfinite(_value(element)):
            return _value(element)
        if element.getElementName() == "compartment" and _value(element) == 1:
            return 1.0
        return self._parameter(name, element, _value(element))


def _is_free(name: str) -> bool:
    return bool(expression.NAME.fullmatch(name)) and name not in _OURS


def _with_values(model: Any) -> Iterator[Any]:
    yield from (*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies())
    for reaction in model.getListOfReactions():
        yield from (*reaction.getListOfReactants(), *reaction.getListOfProducts())


def _value(element: Any) -> float:
    """NaN if it has none."""
    if element.getElementName() == "compartment":
        return float(element.getSize()) if element.isSetSize() else math.nan
    if element.getElementName() == "parameter":
        return float(element.getValue()) if element.isSetValue() else math.nan
    return float(element.getStoichiometry())
