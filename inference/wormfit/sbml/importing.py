"""An SBML model as the content of a model file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from wormfit.errors import Fault, InputError, bad, require_known
from wormfit.sbml import library
from wormfit.sbml.events import events_of
from wormfit.sbml.formulas import refused
from wormfit.sbml.library import libsbml
from wormfit.sbml.symbols import Symbols
from wormfit.sbml.time_units import time_unit_of
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make
from wormfit.wording import listed

_ESTIMATED = 10  # times, above and below its value, that an estimated parameter's prior reaches


class Roles(NamedTuple):
    """What SBML does not say. Each is a list of the file's ids."""

    hosts: Sequence[str]
    vectors: Sequence[str]
    infected: Sequence[str]
    infections: Sequence[str]  # reactions
    not_infections: Sequence[str]  # reactions
    estimate: Sequence[str]


def imported(path: Path, roles: Roles, time_unit: str | None) -> tuple[dict[str, Any], list[str], bool]:
    """Return a document whose expressions are still trees, comments for its file, and whether its time has a unit."""
    sbml = library.read(path)
    model, file = sbml.getModel(), str(path)
    if any(each.isSetMath() for each in model.getListOfConstraints()):
        raise refused(file, "a constraint")
    unit = time_unit_of(model, time_unit, file)
    symbols = Symbols(model, file, unit.factor, roles.estimate)
    if not symbols.initial:  # a model needs one compartment
        clock = symbols.fresh("elapsed")
        symbols.initial[clock], symbols.state[clock], symbols.rates[clock] = 0.0, (clock, 1.0), 1.0
    populations, events = _populations(symbols, roles), events_of(symbols)
    infected = {name for members in populations.values() for name in members.get("infected", ())}
    # The disease-free state returns the infected to the uninfected, and a species that is held constant must not gain.
    held = symbols.pinned(key for key in (*roles.hosts, *roles.vectors) if key not in roles.infected)
    flows = [
        flow | {"rate": make("*", unit.factor, algebra.substitute(flow["rate"], held))}
        for flow in _flows(symbols, roles, populations, infected)
    ]
    for name in roles.estimate:
        _give_prior(symbols, symbols.names.get(name, name))
    moves = [value for event in events for move in event.moves for value in move.values()]
    used = algebra.names_in([*(x["rate"] for x in flows), *symbols.derived.values(), *symbols.initial.values(), *moves])
    unused = {symbols.names[key] for key in symbols.laws} - used
    document = {
        "format": 1,
        "title": model.getName() or model.getId() or path.stem,
        "description": _text_of(model),
        "sources": [f"Imported from the SBML file {path.name}."],
        "caveats": unit.caveats,
        "time_unit": unit.name,
        "period": _period(symbols, [flow["rate"] for flow in flows]),
        "flows": flows,
        "rounds": [{"event": event.name, **timing} for event in events for timing in event.timings],
        "populations": populations,
        "parameters": {name: x if len(x) > 1 else x["value"] for name, x in symbols.parameters.items()},
        "derived": {name: node for name, node in symbols.derived.items() if name not in unused},
        "initial": symbols.initial,
        "events": {event.name: {"moves": event.moves} for event in events},
        "measures": {
            f"seen_{name}" if name.startswith("R0") or name in ("prevalence", "cases") else name: {"amount": name}
            | ({"meaning": text} if text else {})
            for name, text in symbols.shown.items()
        }
        or {name: {"amount": name} for name in symbols.initial},
    }
    kept = {key: value for key, value in document.items() if value or key in ("flows", "initial")}
    return kept, list(dict.fromkeys([*unit.caveats, *symbols.notes])), unit.is_stated


def _populations(symbols: Symbols, roles: Roles) -> dict[str, dict[str, Any]]:
    for flag in ("hosts", "vectors", "infected"):
        for key in getattr(roles, flag):
            require_known(f"--{flag}", "species", key, symbols.state)
    if both := sorted(set(roles.hosts) & set(roles.vectors)):
        raise bad("--vectors", f"{listed(both)} is among the hosts too.", "Name each species once.")
    if bool(roles.infected) != bool(roles.hosts):
        remedy = "Give both, as in --hosts S,I,R --infected I."
        raise bad("--infected" if roles.infected else "--hosts", "an R0 needs the hosts and the infected.", remedy)
    outside = [key for key in roles.infected if key not in (*roles.hosts, *roles.vectors)]
    others = [key for key in symbols.state if key not in (*roles.hosts, *roles.vectors, *outside)]
    groups = {"hosts": roles.hosts, "vectors": roles.vectors, "environment": outside, "other": others}
    found: dict[str, dict[str, Any]] = {}
    for name, keys in ((name, keys) for name, keys in groups.items() if keys):
        found[name] = {"role": name.removesuffix("s"), "compartments": [symbols.state[key][0] for key in keys]}
        if infected := [symbols.state[key][0] for key in keys if key in roles.infected]:
            found[name]["infected"] = infected
    return found


def _flows(
    symbols: Symbols, roles: Roles, populations: Mapping[str, Mapping[str, Any]], infected: set[str]
) -> Iterator[dict[str, Any]]:
    for flag, keys in (("--infections", roles.infections), ("--not-infections", roles.not_infections)):
        for key in keys:
            require_known(flag, "reaction", key, symbols.laws)
    if both := sorted(set(roles.infections) & set(roles.not_infections)):
        raise bad("--not-infections", f"{listed(both)} is among the infections too.", "Name each reaction once.")
    home = {name: key for key, members in populations.items() for name in members["compartments"]}
    doubtful: dict[str, str] = {}
    for reaction in symbols.model.getListOfReactions():
        key = reaction.getId()
        for flow in _of_reaction(symbols, reaction, home, infected):
            source, target = flow.get("from"), flow.get("to")
            if target in infected and key in roles.infections:
                flow["infection"] = True
            elif target in infected and key in roles.not_infections:
                flow["infection"] = False
            elif target in infected and home[target] != "environment" and home.get(source or "") != home[target]:
                is_counted = source is not None and source not in infected
                if not is_counted and not infected.isdisjoint(algebra.names(symbols.written_out(flow["rate"]))):
                    doubtful[key] = target
            yield flow
    if doubtful:
        raise InputError(*(_may_be_infection(symbols.file, key, target) for key, target in doubtful.items()))
    for key, node in symbols.rates.items():
        name, factor = symbols.state[key]
        if name in infected:
            remedy = "Import it without --infected, and divide that rate into flows."
            raise bad(f"--infected {key}", "a rate rule does not say which part of it is new infections.", remedy)
        yield {"to": name, "rate": make("*", symbols.now(node), factor)}


def _may_be_infection(file: str, key: str, target: str) -> Fault:
    problem = (
        f"it makes the infected {target} without using up as many uninfected, so it may be a new infection or not."
    )
    remedy = f"R0 depends on which. If it is one, add --infections {key}. If it is not, add --not-infections {key}."
    return Fault(f"{file}: reaction {key}", problem, remedy)


def _changes(symbols: Symbols, reaction: Any) -> dict[str, Node]:
    """What one occurrence adds to each compartment."""
    found: dict[str, Node] = {}
    for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
        for each in references:
            species = symbols.species[each.getSpecies()]
            if species.getBoundaryCondition() or species.getConstant():
                continue
            count: Node = each.getId() if each.isSetId() else float(each.getStoichiometry())
            if each.isSetStoichiometryMath():
                count = symbols.formula(each.getStoichiometryMath(), f"reaction {reaction.getId()}")
            factor = species.getConversionFactor() or symbols.model.getConversionFactor() or 1.0
            name, change = symbols.state[species.getId()][0], symbols.now(make("*", make("*", sign, count), factor))
            change = symbols.folded(change, "a stoichiometry or a conversion factor")
            found[name] = make("+", found.get(name, 0.0), change)
    return {name: change for name, change in found.items() if change != 0.0}


def _of_reaction(
    symbols: Symbols, reaction: Any, home: Mapping[str, str], infected: set[str]
) -> Iterator[dict[str, Any]]:
    """A reactant and a product that change alike make one flow. The rest are births and deaths.

    Pairs within one population (`home`) are made first, and among those infections, whatever the file's order.
    """
    changes, name = _changes(symbols, reaction), symbols.names[reaction.getId()]
    used_up = {key: make("neg", x) for key, x in changes.items() if isinstance(x, float) and x < 0}
    pairs = [(a, b) for a, size in used_up.items() for b, change in changes.items() if change == size]
    ends: list[tuple[str | None, str | None, Node]] = []
    for a, b in sorted(pairs, key=lambda x: (home[x[0]] != home[x[1]], x[0] in infected or x[1] not in infected)):
        if a in changes and b in changes:
            ends.append((a, b, used_up[a]))
            del changes[a], changes[b]
    ends += [(key, None, size) for key, size in used_up.items() if changes.pop(key, None) is not None]
    ends += [(None, target, change) for target, change in changes.items()]
    for source, target, size in ends:
        rate = symbols.derived[name] if len(ends) == 1 else name
        both = _two_ways(symbols, symbols.derived[name], source, target) if reaction.getReversible() else None
        for start, end, node in (
            [(source, target, both[0]), (target, source, both[1])] if both else [(source, target, rate)]
        ):
            flow = {"from": start, "to": end, "rate": make("*", size, node), "name": name if start == source else None}
            yield {key: value for key, value in flow.items() if value is not None}


def _two_ways(symbols: Symbols, rate: Node, source: str | None, target: str | None) -> tuple[Node, Node] | None:
    """The forward and backward parts of a net rate, where the second needs the product and not the reactant."""
    if isinstance(rate, tuple) and rate[0] == "*":
        for factor, rest in (rate[1:], rate[:0:-1]):
            if both := _two_ways(symbols, rest, source, target):
                return make("*", factor, both[0]), make("*", factor, both[1])
    if isinstance(rate, tuple) and rate[0] == "-":
        forward, back = (algebra.names(symbols.written_out(part)) for part in rate[1:])
        if source in forward and target in back and source not in back:
            return rate[1], rate[2]
    return None


def _give_prior(symbols: Symbols, name: str) -> None:
    require_known("--estimate", "parameter", name, symbols.parameters)
    if not (value := symbols.parameters[name]["value"]) > 0:
        raise bad(f"--estimate {name}", f"its value is {value:g}, expected one above 0.", "Write its prior by hand.")
    low, high = (float(f"{x:.4g}") for x in (value / _ESTIMATED, value * _ESTIMATED))
    symbols.parameters[name]["prior"] = {"dist": "lognormal", "low": low, "high": high}


def _period(symbols: Symbols, rates: Sequence[Node]) -> float | None:
    """After which every sin, cos and mod of time in the rates repeats."""
    lengths: set[float] = set()
    for part in algebra.parts(map(symbols.written_out, rates)):
        if isinstance(part, tuple) and part[0] in algebra.REPEATING and "t" in algebra.names(part):
            lengths.add(_length_of(part, symbols.values, symbols.file))
    if not lengths:
        return None
    ratios = [Fraction(length / max(lengths)).limit_denominator(1000) for length in lengths]
    period = max(lengths) * math.lcm(*(ratio.numerator or 1 for ratio in ratios))
    if not all(math.isclose(period / x, round(period / x), abs_tol=1e-9) for x in lengths):
        raise refused(symbols.file, "rates with cycles that never fall together")
    return float(f"{period:.14g}")


def _length_of(cycle: tuple[Any, ...], values: Mapping[str, float], file: str) -> float:
    inner = [x for x in algebra.walk(cycle[1]) if algebra.operation(x) in algebra.REPEATING and "t" in algebra.names(x)]
    if inner and "t" not in algebra.names(cycle[1], skip=algebra.REPEATING):
        return _length_of(inner[0], values, file)  # type: ignore[arg-type]
    turn = cycle[2] if cycle[0] == "mod" else 2 * math.pi
    length = algebra.substitute(make("/", turn, calculus.derivative(cycle[1], "t")), values)
    if not (isinstance(length, float) and 0 < abs(length) < math.inf):
        raise refused(file, f"a rate with {cycle[0]} of time that does not repeat evenly")
    return abs(length)


def _text_of(model: Any) -> str:
    """Its notes, without their markup."""
    if not model.isSetNotes():
        return ""
    text = libsbml.XMLNode.convertXMLNodeToString(model.getNotes())
    try:
        return " ".join(" ".join(ElementTree.fromstring(text).itertext()).split())
    except ElementTree.ParseError:  # a prefix that was declared outside the notes
        return " ".join(text.split())
