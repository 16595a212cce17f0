"""Convert an SBML model to the content of a model file.

`symbols.py` translates the model's quantities, and `events.py` its events. This module turns reactions into flows,
sorts species into populations by the roles that the user gives, and finds the period of any season.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, cast
from xml.etree import ElementTree

from wormfit.errors import Fault, InputError, bad, option, require_known
from wormfit.sbml import library
from wormfit.sbml.events import events_of
from wormfit.sbml.formulas import unsupported
from wormfit.sbml.library import SbmlObject, libsbml
from wormfit.sbml.model_text import DraftTable
from wormfit.sbml.symbols import Symbols
from wormfit.sbml.time_units import time_unit_of
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make
from wormfit.wording import listed

_PRIOR_SPREAD = 10  # an estimated parameter's prior reaches this many times above and below its value


class Roles(NamedTuple):
    """What the user says about a model, since SBML does not. Each field is a list of the file's ids."""

    hosts: Sequence[str]
    vectors: Sequence[str]
    infected: Sequence[str]
    infections: Sequence[str]  # the reactions that are new infections
    not_infections: Sequence[str]  # the reactions that make infected species, and are not new infections
    estimate: Sequence[str]  # the parameters to give a prior


class ImportedModel(NamedTuple):
    """An SBML model in the form of a model file, ready for `model_text.as_toml`."""

    document: DraftTable
    comments: list[str]  # for the top of the file
    has_time_unit: bool  # whether the file or the user stated a unit of time


@dataclass(frozen=True)
class _DraftFlow:
    """One flow of the model file."""

    source: str | None
    target: str | None
    rate: Node
    name: str | None = None
    infection: bool | None = None  # None leaves that to the compartments at its ends

    def as_table(self) -> DraftTable:
        """Return the flow as a model file writes it."""
        keys = {
            "from": self.source,
            "to": self.target,
            "rate": self.rate,
            "name": self.name,
            "infection": self.infection,
        }
        return {key: value for key, value in keys.items() if value is not None}


def import_model(path: Path, roles: Roles, time_unit: str | None) -> ImportedModel:
    """Read an SBML file and convert its model. `time_unit` is what the user says that the file counts time in."""
    sbml = library.read(path)  # the document owns the model, so it must outlive it
    model, file = sbml.getModel(), str(path)
    if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
        raise unsupported(file, "a constraint")
    unit = time_unit_of(model, time_unit, file)
    symbols = Symbols(model, file, unit.factor, roles.estimate)
    if not symbols.initial:  # a model needs one compartment
        clock = symbols.reserve_name("elapsed")
        symbols.initial[clock], symbols.state[clock], symbols.rates[clock] = 0.0, (clock, 1.0), 1.0
    ids_by_population = _sort_species(symbols, roles)
    events = events_of(symbols)
    population_of = {symbols.state[key][0]: name for name, keys in ids_by_population.items() for key in keys}
    infected = {symbols.state[key][0] for key in roles.infected}
    # The disease-free state returns the infected to the uninfected, and a species that is held constant must not gain.
    held = symbols.pin_constant_species(key for key in (*roles.hosts, *roles.vectors) if key not in roles.infected)
    flows = [
        replace(flow, rate=make("*", unit.factor, algebra.substitute(flow.rate, held)))
        for flow in _flows(symbols, roles, population_of, infected)
    ]
    parameters = _parameter_tables(symbols, roles.estimate)
    rates = [flow.rate for flow in flows]
    amounts = [amount for event in events for amount in event.changes.values()]
    used = algebra.names_in([*rates, *symbols.derived.values(), *symbols.initial.values(), *amounts])
    unused_laws = {symbols.names[key] for key in symbols.laws} - used
    sections = {
        "format": 1,
        "title": model.getName() or model.getId() or path.stem,
        "description": _notes_as_text(model),
        "sources": [f"Imported from the SBML file {path.name}."],
        "caveats": unit.caveats,
        "time_unit": unit.name,
        "period": _period(symbols, rates),
        "flows": [flow.as_table() for flow in flows],
        "rounds": [table for event in events for table in event.rounds],
        "populations": {
            name: _population_table(symbols, roles, name, keys) for name, keys in ids_by_population.items()
        },
        "parameters": parameters,
        "derived": {name: node for name, node in symbols.derived.items() if name not in unused_laws},
        "initial": symbols.initial,
        "events": {event.name: {"moves": event.moves} for event in events},
        "measures": _measure_tables(symbols),
    }
    document = cast(DraftTable, {key: value for key, value in sections.items() if value or key in ("flows", "initial")})
    return ImportedModel(document, list(dict.fromkeys([*unit.caveats, *symbols.notes])), unit.is_stated)


def _sort_species(symbols: Symbols, roles: Roles) -> dict[str, Sequence[str]]:
    """Return the ids in each population that has any: hosts, vectors, environment and other."""
    for keyword in ("hosts", "vectors", "infected"):
        for key in getattr(roles, keyword):
            require_known(option(keyword), "species", key, symbols.state)
    if both := sorted(set(roles.hosts) & set(roles.vectors)):
        raise bad(option("vectors"), f"{listed(both)} is among the hosts too.", "Name each species once.")
    if bool(roles.infected) != bool(roles.hosts):
        remedy = f"Give both, as in {option('hosts', 'S,I,R')} {option('infected', 'I')}."
        raise bad(option("infected" if roles.infected else "hosts"), "an R0 needs the hosts and the infected.", remedy)
    outside = [key for key in roles.infected if key not in (*roles.hosts, *roles.vectors)]
    others = [key for key in symbols.state if key not in (*roles.hosts, *roles.vectors, *outside)]
    populations = {"hosts": roles.hosts, "vectors": roles.vectors, "environment": outside, "other": others}
    return {name: keys for name, keys in populations.items() if keys}


def _population_table(symbols: Symbols, roles: Roles, name: str, keys: Sequence[str]) -> DraftTable:
    table: DraftTable = {"role": name.removesuffix("s"), "compartments": [symbols.state[key][0] for key in keys]}
    if any(key in roles.infected for key in keys):
        table["infected"] = [symbols.state[key][0] for key in keys if key in roles.infected]
    return table


def _measure_tables(symbols: Symbols) -> DraftTable:
    """Return a measure of each quantity that a survey can see, renamed if results use its name for something else."""
    measures: DraftTable = {}
    for name, description in symbols.shown.items():
        is_reserved = name.startswith("R0") or name in ("prevalence", "cases")
        table: DraftTable = {"amount": name, "meaning": description} if description else {"amount": name}
        measures[f"seen_{name}" if is_reserved else name] = table
    return measures or {name: {"amount": name} for name in symbols.initial}


def _flows(
    symbols: Symbols, roles: Roles, population_of: Mapping[str, str], infected: set[str]
) -> Iterator[_DraftFlow]:
    """Yield the flows of the reactions and the rate rules. Raise InputError if it is unclear which are infections."""
    for keyword, keys in (("infections", roles.infections), ("not_infections", roles.not_infections)):
        for key in keys:
            require_known(option(keyword), "reaction", key, symbols.laws)
    if both := sorted(set(roles.infections) & set(roles.not_infections)):
        raise bad(option("not_infections"), f"{listed(both)} is among the infections too.", "Name each reaction once.")
    doubtful: dict[str, str] = {}  # from a reaction to the infected compartment that it makes
    for reaction in symbols.model.getListOfReactions():
        key = reaction.getId()
        for flow in _flows_of_reaction(symbols, reaction, population_of, infected):
            if flow.target in infected and key in (*roles.infections, *roles.not_infections):
                flow = replace(flow, infection=key in roles.infections)
            elif _is_doubtful(symbols, flow, population_of, infected):
                doubtful[key] = str(flow.target)
            yield flow
    if doubtful:
        raise InputError(*(_may_be_infection(symbols.file, key, target) for key, target in doubtful.items()))
    for key, node in symbols.rates.items():
        name, factor = symbols.state[key]
        if name in infected:
            remedy = f"Import it without {option('infected')}, and divide that rate into flows."
            raise bad(option("infected", key), "a rate rule does not say which part of it is new infections.", remedy)
        yield _DraftFlow(None, name, make("*", symbols.translate(node), factor))


def _is_doubtful(symbols: Symbols, flow: _DraftFlow, population_of: Mapping[str, str], infected: set[str]) -> bool:
    """Return whether a flow may or may not be a new infection.

    Such a flow makes infected hosts or vectors at a rate that depends on infection, and uses up no uninfected ones.
    """
    if flow.target is None or flow.target not in infected:
        return False
    population = population_of[flow.target]
    if population == "environment" or population_of.get(flow.source or "") == population:
        return False
    uses_uninfected = flow.source is not None and flow.source not in infected
    return not uses_uninfected and not infected.isdisjoint(algebra.names(symbols.expand(flow.rate)))


def _may_be_infection(file: str, key: str, target: str) -> Fault:
    problem = (
        f"it makes the infected {target} without using up as many uninfected, so it may be a new infection or not."
    )
    remedy = (
        f"R0 depends on which. If it is one, add {option('infections', key)}. "
        f"If it is not, add {option('not_infections', key)}."
    )
    return Fault(f"{file}: reaction {key}", problem, remedy)


def _net_changes(symbols: Symbols, reaction: SbmlObject) -> dict[str, Node]:
    """Return the amount that one occurrence of a reaction adds to each compartment that it changes."""
    changes: dict[str, Node] = {}
    for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
        for reference in references:
            species = symbols.species[reference.getSpecies()]
            if species.getBoundaryCondition() or species.getConstant():
                continue
            count: Node = reference.getId() if reference.isSetId() else float(reference.getStoichiometry())
            if reference.isSetStoichiometryMath():
                count = symbols.formula(reference.getStoichiometryMath(), f"reaction {reaction.getId()}")
            factor = species.getConversionFactor() or symbols.model.getConversionFactor() or 1.0
            name, change = (
                symbols.state[species.getId()][0],
                symbols.translate(make("*", make("*", sign, count), factor)),
            )
            change = symbols.fold_to_number(change, "a stoichiometry or a conversion factor")
            changes[name] = make("+", changes.get(name, 0.0), change)
    return {name: change for name, change in changes.items() if change != 0.0}


def _flows_of_reaction(
    symbols: Symbols, reaction: SbmlObject, population_of: Mapping[str, str], infected: set[str]
) -> Iterator[_DraftFlow]:
    """Yield a reaction's flows. The net rate of a reversible reaction is split into its two directions if it can be."""
    changes, name = _net_changes(symbols, reaction), symbols.names[reaction.getId()]
    ends = _pair_up(changes, population_of, infected)
    for source, target, size in ends:
        law = symbols.derived[name]
        directions = _forward_and_backward(symbols, law, source, target) if reaction.getReversible() else None
        if directions:
            yield _DraftFlow(source, target, make("*", size, directions[0]), name)
            yield _DraftFlow(target, source, make("*", size, directions[1]))
        else:  # several flows share the law through its derived name
            yield _DraftFlow(source, target, make("*", size, law if len(ends) == 1 else name), name)


def _pair_up(
    changes: Mapping[str, Node], population_of: Mapping[str, str], infected: set[str]
) -> list[tuple[str | None, str | None, Node]]:
    """Return the source, target and size of each flow that together make a reaction's `changes`.

    A reactant and a product that change by the same amount make one flow, and the rest are deaths and births. Whatever
    the file's order, pairs within one population are made first, and among those infections.
    """

    def preference(pair: tuple[str, str]) -> tuple[bool, bool]:
        source, target = pair
        return population_of[source] != population_of[target], source in infected or target not in infected

    used_up = {key: make("neg", change) for key, change in changes.items() if isinstance(change, float) and change < 0}
    pairs = [(source, target) for source, target in product(used_up, changes) if changes[target] == used_up[source]]
    unpaired = dict(changes)
    ends: list[tuple[str | None, str | None, Node]] = []
    for source, target in sorted(pairs, key=preference):
        if source in unpaired and target in unpaired:
            ends.append((source, target, used_up[source]))
            del unpaired[source], unpaired[target]
    ends += [(source, None, size) for source, size in used_up.items() if source in unpaired]
    return ends + [(None, target, change) for target, change in unpaired.items() if target not in used_up]


def _forward_and_backward(
    symbols: Symbols, rate: Node, source: str | None, target: str | None
) -> tuple[Node, Node] | None:
    """Split a net rate into forward and backward parts, if the backward one needs the product and not the reactant."""
    if isinstance(rate, tuple) and rate[0] == "*":
        for factor, rest in (rate[1:], rate[:0:-1]):
            if both := _forward_and_backward(symbols, rest, source, target):
                return make("*", factor, both[0]), make("*", factor, both[1])
    if isinstance(rate, tuple) and rate[0] == "-":
        forward, back = (algebra.names(symbols.expand(part)) for part in rate[1:])
        if source in forward and target in back and source not in back:
            return rate[1], rate[2]
    return None


def _parameter_tables(symbols: Symbols, estimated: Sequence[str]) -> DraftTable:
    """Return the section [parameters], with a prior for each of the `estimated` ids."""
    priors = {name: _wide_prior(symbols, name) for name in (symbols.names.get(key, key) for key in estimated)}
    parameters: DraftTable = {}
    for name, value in symbols.values.items():
        table: DraftTable = {"value": value}
        if name in symbols.descriptions:
            table["meaning"] = symbols.descriptions[name]
        if name in priors:
            table["prior"] = priors[name]
        parameters[name] = table if len(table) > 1 else value
    return parameters


def _wide_prior(symbols: Symbols, name: str) -> DraftTable:
    """Return a lognormal prior that is centred on a parameter's value."""
    require_known(option("estimate"), "parameter", name, symbols.values)
    value = symbols.values[name]
    if not value > 0:
        raise bad(
            option("estimate", name), f"its value is {value:g}, expected one above 0.", "Write its prior by hand."
        )
    low, high = (float(f"{end:.4g}") for end in (value / _PRIOR_SPREAD, value * _PRIOR_SPREAD))
    return {"dist": "lognormal", "low": low, "high": high}


def _period(symbols: Symbols, rates: Sequence[Node]) -> float | None:
    """Return the time after which every sin, cos and mod of time in the rates repeats, or None if there are none."""
    lengths: set[float] = set()
    for part in algebra.parts(map(symbols.expand, rates)):
        if isinstance(part, tuple) and _is_cycle(part):
            lengths.add(_cycle_length(part, symbols.values, symbols.file))
    if not lengths:
        return None
    ratios = [Fraction(length / max(lengths)).limit_denominator(1000) for length in lengths]
    period = max(lengths) * math.lcm(*(ratio.numerator or 1 for ratio in ratios))
    if not all(math.isclose(period / length, round(period / length), abs_tol=1e-9) for length in lengths):
        raise unsupported(symbols.file, "rates with cycles that never fall together")
    return float(f"{period:.14g}")


def _is_cycle(call: tuple[Any, ...]) -> bool:
    return call[0] in algebra.REPEATING and "t" in algebra.names(call)


def _cycle_length(cycle: tuple[Any, ...], values: Mapping[str, float], file: str) -> float:
    """Return the period of one sin, cos or mod of time. Raise InputError if it does not repeat evenly."""
    inner = [part for part in algebra.walk(cycle[1]) if isinstance(part, tuple) and _is_cycle(part)]
    if inner and "t" not in algebra.names(cycle[1], skip=algebra.REPEATING):
        return _cycle_length(inner[0], values, file)
    turn = cycle[2] if cycle[0] == "mod" else 2 * math.pi
    length = algebra.substitute(make("/", turn, calculus.derivative(cycle[1], "t")), values)
    if not (isinstance(length, float) and 0 < abs(length) < math.inf):
        raise unsupported(file, f"a rate with {cycle[0]} of time that does not repeat evenly")
    return abs(length)


def _notes_as_text(model: SbmlObject) -> str:
    """Return a model's notes without their markup."""
    if not model.isSetNotes():
        return ""
    text = libsbml.XMLNode.convertXMLNodeToString(model.getNotes())
    try:
        return " ".join(" ".join(ElementTree.fromstring(text).itertext()).split())
    except ElementTree.ParseError:  # a prefix that was declared outside the notes
        return " ".join(text.split())
