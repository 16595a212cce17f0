"""Decide what each id of an SBML model becomes in a model file: a compartment, a parameter or a derived name.

A species becomes a compartment (in our sense) that holds its amount. Where SBML means its concentration, that is the
amount divided by the volume of its SBML compartment.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

from wormfit.errors import bad
from wormfit.sbml.formulas import TIME, MathReader, unsupported
from wormfit.sbml.library import SbmlObject
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.rules.scope import RESULT_NAMES

_RESERVED = ("t", "pi", *expression.RESERVED)


class Symbols:
    """The quantities of one SBML model, translated to those of a model file.

    These attributes are keyed by the file's ids, and their formulas use those ids:
        rules: The formula of each assignment rule.
        rates: The formula of each rate rule.
        laws: The rate of each reaction.

    These translate from the file's ids to our names:
        names: The name that each id has in the model file.
        meaning: The expression that each id stands for.
        state: For an id that changes with time, its compartment and the factor from the id's value to the amount.

    These are sections of the model file, in our names:
        values, descriptions: Each parameter's value, and its description if it has one.
        derived: The expression of each derived name.
        initial: The initial amount of each compartment.
        shown: The names that a survey can see, with their descriptions.
        notes: Comments for the top of the file.
    """

    def __init__(self, model: SbmlObject, file: str, time_factor: float, estimated: Sequence[str]) -> None:
        """Translate a model. `time_factor` is the number of the file's units of time in one of ours."""
        self.model, self.file, self.time_factor, self._estimated = model, file, time_factor, estimated
        self.formula = MathReader(model, file)
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.elements = {element.getId(): element for element in _elements_with_values(model) if element.isSetId()}
        self.values: dict[str, float] = {}
        self.descriptions: dict[str, str] = {}
        self.derived: dict[str, Node] = {}
        self.initial: dict[str, Node] = {}
        self.shown: dict[str, str] = {}
        self.notes: list[str] = []
        self._taken = {*self.elements, *(reaction.getId() for reaction in model.getListOfReactions())}
        self.names: dict[str, str] = {}
        for key in sorted(self._taken):
            is_usable = _is_usable_name(key) and (key in self.species or key not in RESULT_NAMES)
            self.names[key] = key if is_usable else self.reserve_name(key)
            if self.names[key] != key:
                self.notes.append(f"{key} is called {self.names[key]} here.")
        self.rules: dict[str, Node] = {}
        self.rates: dict[str, Node] = {}
        self.laws: dict[str, Node] = {}
        self._read_rules()
        self._set_by_events = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self._starts: dict[str, Node] = {TIME: 0.0}
        self.meaning: dict[str, Node] = {key: self.names[key] for key in self.laws}
        self.meaning[TIME] = make("*", time_factor, "t")
        self.state: dict[str, tuple[str, Node]] = {}
        self._declare()

    def reserve_name(self, wanted: str) -> str:
        """Return a valid name like `wanted` that nothing else has, and reserve it."""
        name = wanted if expression.NAME.fullmatch(wanted) else f"x{wanted}"
        while name in self._taken or not _is_usable_name(name):
            name += "_"
        self._taken.add(name)
        return name

    def _read_rules(self) -> None:
        """Convert the model's rules, initial assignments and kinetic laws. A local parameter becomes a global one."""
        model = self.model
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise unsupported(self.file, "an algebraic rule", "Write it as an assignment rule.")
            key = rule.getVariable()
            formulas = self.rates if rule.isRate() else self.rules
            formulas[key] = self.formula(rule, f"the rule for {key}")
        assignments = {element.getSymbol(): element for element in model.getListOfInitialAssignments()}
        self._initial_assignments = {
            key: self.formula(assignment, f"the initial value of {key}") for key, assignment in assignments.items()
        }
        self._locals: dict[str, Node] = {}
        for reaction in model.getListOfReactions():
            key, law = reaction.getId(), reaction.getKineticLaw()
            local: dict[str, Node] = {}
            if reaction.isSetFast() and reaction.getFast():
                raise unsupported(
                    f"{self.file}: reaction {key}", "a fast reaction", "Give the reaction a high rate instead."
                )
            for element in law.getListOfParameters() if law else ():
                local[element.getId()] = name = self.reserve_name(f"{element.getId()}_{key}")
                self._locals[name] = self._add_parameter(name, element, element.getValue())
            self.laws[key] = self.formula(law, f"the rate of reaction {key}", local)

    def _add_parameter(self, name: str, element: SbmlObject, value: float) -> str:
        if not math.isfinite(value):
            raise bad(f"{self.file}: {element.getId()}", "it has no finite value.", "Give it one.")
        self.values[name] = value
        if element.getName() not in ("", element.getId()):
            self.descriptions[name] = element.getName()
        return name

    def _is_fixed(self, key: str) -> bool:
        """Return whether no rule or event changes an id. Reactions may still change a species."""
        return not (key in self.rules or key in self.rates or key in self._set_by_events)

    def is_concentration(self, key: str) -> bool:
        """Return whether an id is a species that SBML's formulas read as a concentration, rather than an amount."""
        if key not in self.species or self.species[key].getHasOnlySubstanceUnits():
            return False
        return bool(self.elements[self.species[key].getCompartment()].getSpatialDimensionsAsDouble() != 0)

    def _declare(self) -> None:
        """Give every element its `meaning`.

        Species come last, since they refer to the volumes of their compartments.
        """
        self.meaning |= self._locals
        for key in sorted(self.elements, key=lambda key: key in self.species):
            if key in self.species:
                self._declare_species(key)
            elif key in self.rules:
                self.meaning[key] = self._make_observable(key, self.names[key])
            elif not self._is_fixed(key):
                self.meaning[key] = self._add_compartment(key, self.names[key], 1.0, self.translate_at_start(key))
            elif key in self._initial_assignments or math.isfinite(_stated_value(self.elements[key])):
                self.meaning[key] = self.translate_at_start(key)
        for key, node in self.rules.items():
            self.derived[self.names[key]] = make("*", self.translate(node), self._volume(key))
        self.derived |= {self.names[key]: self.translate(node) for key, node in self.laws.items()}

    def _volume(self, key: str) -> Node:
        """Return the volume that converts a species' concentration to its amount, or 1 for any other id."""
        return self.translate(self.species[key].getCompartment()) if self.is_concentration(key) else 1.0

    def _declare_species(self, key: str) -> None:
        """Declare a species' amount, and a derived name for its concentration if that differs.

        If a rate rule changes the concentration while the volume changes too, the compartment holds the concentration.
        """
        name, volume, place = self.names[key], self._volume(key), self.species[key].getCompartment()
        self.meaning[key] = make("/", self._make_observable(key, name), volume)
        if key in self.rates and volume != 1.0 and not self._is_fixed(place):
            self.meaning[key] = self._add_compartment(
                key, self.reserve_name(f"{name}_concentration"), 1.0, self.translate_at_start(key)
            )
            self.derived[name] = make("*", self.meaning[key], volume)
            return
        if key not in self.rules:
            self._add_compartment(key, name, volume, self._amount_at_start(key))
        if volume != 1.0:
            concentration = self.reserve_name(f"{name}_concentration")
            self.derived[concentration], self.meaning[key] = (
                self.meaning[key],
                self._make_observable(key, concentration),
            )

    def _make_observable(self, key: str, name: str) -> str:
        """Offer a name as a measure, and return it."""
        self.shown[name] = self.elements[key].getName() if self.elements[key].getName() != key else ""
        return name

    def _add_compartment(self, key: str, name: str, factor: Node, start: Node) -> str:
        """Add a compartment that holds `factor` times the value of an id, and return its name."""
        self.state[key], self.initial[name] = (name, factor), start
        return self._make_observable(key, name)

    def translate(self, node: Node) -> Node:
        """Translate a formula in the file's ids to an expression in our names, at any time."""
        if undefined := algebra.names(node) - self.meaning.keys():
            raise bad(f"{self.file}: {min(undefined)}", "it is used, and has no finite value.", "Give it one.")
        return algebra.substitute(node, self.meaning)

    def expand(self, node: Node) -> Node:
        """Return an expression with its derived names written out."""
        while not algebra.names(node).isdisjoint(self.derived):
            node = algebra.substitute(node, self.derived)
            expression.check_size(node, self.file)
        return node

    def fold_to_number(self, node: Node, role: str) -> Node:
        """Return a constant expression as a number, unless it changes with time or is to be estimated.

        The parameters in it become derived names, so that they cannot be set to a value that the number would ignore.
        """
        whole = self.expand(node)
        used = algebra.names(whole)
        if not used <= self.values.keys() or self.is_estimated(used):
            return node
        number = float(algebra.evaluate(whole, self.values))
        for name in sorted(used):
            self.derived[name] = self.values.pop(name)
            self.notes.append(f"{name} gives {role}, so it is fixed. To change it, import the file again.")
        return number

    def pin_constant_species(self, keys: Iterable[str]) -> dict[str, Node]:
        """Give a derived name to each of these species that nothing changes, and return those names for the rates."""
        names: dict[str, Node] = {}
        for key in (key for key in keys if key in self.species and self._is_fixed(key)):
            if self.species[key].getBoundaryCondition() or self.species[key].getConstant():
                name, held = self.state[key][0], self.reserve_name(f"{self.state[key][0]}_held")
                self.derived[held], self.initial[name], names[name] = self.initial[name], held, held
        self.derived = {name: algebra.substitute(node, names) for name, node in self.derived.items()}
        return names

    def is_estimated(self, names: Iterable[str]) -> bool:
        """Return whether the user asked to estimate any of these parameters."""
        return not {self.names.get(key, key) for key in self._estimated}.isdisjoint(names)

    def translate_at_start(self, node: Node) -> Node:
        """Translate a formula in the file's ids to its value at time 0, as an expression of our parameters."""
        for key in algebra.names(node) - self._starts.keys():
            self._starts[key] = self._start_of(key)
        return algebra.substitute(node, self._starts)

    def _amount_at_start(self, key: str) -> Node:
        """Return a species' initial amount, as an expression of our parameters."""
        species = self.species[key]
        if key in self._initial_assignments:
            return self.translate_at_start(
                make("*", key, species.getCompartment() if self.is_concentration(key) else 1.0)
            )
        if species.isSetInitialConcentration():
            return make("*", species.getInitialConcentration(), self.translate_at_start(species.getCompartment()))
        if not species.isSetInitialAmount():
            raise bad(f"{self.file}: {key}", "it has no initial value.", "Give it one.")
        return float(species.getInitialAmount())

    def _start_of(self, key: str) -> Node:
        """Return one id's value at time 0. A constant is declared here, as a parameter or a derived name."""
        if key in self._locals:
            return key
        if key in self.rules or key in self.laws:
            return self.translate_at_start(self.rules[key] if key in self.rules else self.laws[key])
        element, name = self.elements[key], self.names[key]
        is_constant = self._is_fixed(key) and key not in self.species
        if key in self._initial_assignments:
            if not is_constant:
                return self.translate_at_start(self._initial_assignments[key])
            self.derived[name] = self.translate_at_start(self._initial_assignments[key])
            return name
        if key in self.species:
            volume = self.translate_at_start(element.getCompartment()) if self.is_concentration(key) else 1.0
            return make("/", self._amount_at_start(key), volume)
        if not is_constant and math.isfinite(_stated_value(element)):
            return _stated_value(element)
        if element.getElementName() == "compartment" and _stated_value(element) == 1:
            return 1.0
        return self._add_parameter(name, element, _stated_value(element))


def _is_usable_name(name: str) -> bool:
    return bool(expression.NAME.fullmatch(name)) and name not in _RESERVED


def _elements_with_values(model: SbmlObject) -> Iterator[SbmlObject]:
    """Yield each element whose id may stand for a number: compartments, parameters, species and stoichiometries."""
    yield from (*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies())
    for reaction in model.getListOfReactions():
        yield from (*reaction.getListOfReactants(), *reaction.getListOfProducts())


def _stated_value(element: SbmlObject) -> float:
    """Return the size, value or stoichiometry that an element states, or NaN if it states none."""
    if element.getElementName() == "compartment":
        return float(element.getSize()) if element.isSetSize() else math.nan
    if element.getElementName() == "parameter":
        return float(element.getValue()) if element.isSetValue() else math.nan
    return float(element.getStoichiometry())
