"""A model as SBML Level 3 Version 2, with a species for each level and each stage, and an event for each series."""

import html
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from wormfit.dynamics.network import NOWHERE, Network
from wormfit.errors import SolveError, bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding, texts
from wormfit.sbml import library
from wormfit.sbml.library import libsbml
from wormfit.sbml.math_trees import UNWRITTEN, Writer
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.together import simultaneous_rounds
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.model import Model

_SECONDS_IN_A_YEAR = 365.25 * 86400


class Case(NamedTuple):
    """What is written beside the model."""

    values: Mapping[str, float]  # in place of the listed ones
    rounds: Sequence[Round]  # in model time
    start: Sequence[float] | None  # a packed state, in place of the initial one
    notes: Sequence[Finding]


def exported(model: Model, case: Case) -> tuple[str, list[Finding]]:
    """The XML, and its notes."""
    if pair := simultaneous_rounds(model, case.rounds):
        problem = (
            f"rounds of {pair[0].event} and {pair[1].event} at one instant reach the same hosts, which wormfit cannot "
            "write as SBML events."
        )
        remedy = "Write them as one event with their combined effect. Rounds at different times reach hosts separately."
        raise bad(pair[1].where or model.name, problem, remedy)
    export = _Export(model, case)
    if faults := library.errors_of(export.document):
        raise SolveError(f"{model.name} could not be written as valid SBML. {faults[0]}")
    return str(libsbml.writeSBMLToString(export.document)), export.notes


class _Export:
    def __init__(self, model: Model, case: Case) -> None:
        self.model, self.values, self.notes = model, {**model.values, **case.values}, list(case.notes)
        self.network = Network(model.compartments, model.flows, {x: n for x, n in model.stages.items() if n > 1}, {})
        self.entries = [entry for entries in self.network.entries_of.values() for entry in entries]
        self.document, self._taken = libsbml.SBMLDocument(3, 2), {"t", "time", "pi"}
        self.sbml = self.document.createModel()
        self.ids = {name: self.fresh(name) for name in (*self.entries, *model.parameters)}
        self.labels = {self.fresh(name): (name, self.network.in_entries(node)) for name, node in self._named().items()}
        self.math = Writer(self.ids, self.fresh, {key: node for key, (_, node) in self.labels.items()})
        rates = [self.network.in_entries(channel.rate) for channel in self.network.channels]
        self.math.expect(rates)
        self._heading()
        self._quantities(case.start)
        self._reactions(rates)
        self._events(case.rounds)
        self._rules()
        self._notes()

    def fresh(self, name: str) -> str:
        letters = unicodedata.normalize("NFKD", name.replace("+", "_plus")).encode("ascii", "ignore").decode()
        stem = re.sub(r"\W+", "_", letters.rstrip("]"))
        found = stem = stem if stem[:1].isalpha() else f"x{stem}"
        number = 1
        while found in self._taken:
            found = f"{stem}_{(number := number + 1)}"
        self._taken.add(found)
        return found

    def _named(self) -> dict[str, Node]:
        """Totals over levels and stages, derived names, and measures."""
        model = self.model
        given = {f"prevalence[{name}]": x.prevalence for name, x in model.populations.items() if x.prevalence}
        measures = {**given, **model.measures}
        named = {**model.shown, **model.expanded, **{key: x.node for key, x in measures.items() if not x.is_flow}}
        unwritten = [key for key, node in named.items() if any(map(_is_unwritten, algebra.walk(node)))]
        if left_out := [*unwritten, *(key for key, x in measures.items() if x.is_flow)]:
            self.notes.append(about_models.measures_not_exported(left_out))
        return {key: node for key, node in named.items() if key not in (*unwritten, *self.ids)}

    def _heading(self) -> None:
        self.sbml.setId(self.fresh("model"))
        self.sbml.setName(_printable(self.model.title))
        definition = self.sbml.createUnitDefinition()
        definition.setId(self.model.time_unit)
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(libsbml.UNIT_KIND_SECOND)
        unit.setMultiplier(_SECONDS_IN_A_YEAR / self.model.year)
        self.sbml.setTimeUnits(self.model.time_unit)

    def _parameter(self, key: str, name: str, value: float | None, is_constant: bool) -> None:
        parameter = self.sbml.createParameter()
        parameter.setId(key)
        parameter.setName(_printable(name))
        parameter.setConstant(is_constant)
        if value is not None:
            parameter.setValue(float(value))

    def _quantities(self, start: Sequence[float] | None) -> None:
        place, model = self.sbml.createCompartment(), self.model
        place.setId(self.fresh("place"))
        place.setSize(1.0)
        place.setSpatialDimensions(3)
        place.setConstant(True)
        for name in model.parameters:
            self._parameter(self.ids[name], name, self.values[name], is_constant=True)
        for at, (entry, owner) in enumerate(zip(self.entries, self.network.owner, strict=True)):
            name, species = model.compartments[owner], self.sbml.createSpecies()
            node = (
                make("/", model.initial[name], float(self.network.links.get(name, 1))) if start is None else start[at]
            )
            species.setId(self.ids[entry])
            species.setName(_printable(entry))
            species.setCompartment(place.getId())
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            species.setInitialAmount(float(algebra.evaluate(node, self.values)))
            if not isinstance(node, float):
                assignment = self.sbml.createInitialAssignment()
                assignment.setSymbol(self.ids[entry])
                assignment.setMath(self.math(node))

    def _reactions(self, rates: Sequence[Node]) -> None:
        place = {entry: at for at, entry in enumerate(self.entries)}
        for number, (channel, rate) in enumerate(zip(self.network.channels, rates, strict=True), 1):
            reaction = self.sbml.createReaction()
            reaction.setId(self.fresh(f"{self.model.flows[channel.flow].name or 'flow'}_{number}"))
            reaction.setReversible(False)
            for end, create in ((channel.source, reaction.createReactant), (channel.target, reaction.createProduct)):
                if end != NOWHERE:
                    reference = create()
                    reference.setSpecies(self.ids[self.entries[end]])
                    reference.setStoichiometry(1.0)
                    reference.setConstant(True)
            reaction.createKineticLaw().setMath(tree := self.math(rate))
            read = {place[x] for x in algebra.names(rate) & place.keys()} - {channel.source, channel.target}
            written = set(re.findall(r"\w+", libsbml.formulaToL3String(tree)))
            for key in (self.ids[self.entries[at]] for at in sorted(read)):
                if key in written:
                    reaction.createModifier().setSpecies(key)

    def _series(self, rounds: Sequence[Round]) -> Iterator[tuple[Round, float, float | None, int | None]]:
        """Each with its first time, its step and its count. Calendar months differ, so theirs go one by one."""
        for each in rounds:
            if not (each.monthly or each.surveys):
                yield each, each.start, each.every, each.count
            elif each.is_for_ever:
                problem = "it follows the calendar for ever, which SBML's events cannot."
                raise bad(each.where, problem, "Give it a `last` or a `count`.")
            else:
                end = each.start + 2 * (each.every or self.model.year) * (each.count or 1)
                yield from ((each, float(time), None, None) for time in each.instants(0.0, end))

    def _events(self, rounds: Sequence[Round]) -> None:
        for number, (each, first, every, count) in enumerate(self._series(rounds), 1):
            event, changes = self.sbml.createEvent(), self._after(each)
            event.setId(self.fresh(f"{each.event}_{number}"))
            event.setUseValuesFromTriggerTime(False)
            event.createPriority().setMath(self.math(-float(number)))
            due: Node = ("geq", "t", first)
            if every is not None:
                self._parameter(key := self.fresh(f"next_{event.getId()}"), "its next time", first, is_constant=False)
                due, changes[key] = ("geq", "t", key), ("+", key, every)
                due = due if count is None else ("and", due, ("leq", key, first + (count - 0.5) * every))
            trigger = event.createTrigger()
            trigger.setInitialValue(False)
            trigger.setPersistent(True)
            trigger.setMath(self.math.plain(due, {}))
            for name, node in changes.items():
                assignment = event.createEventAssignment()
                assignment.setVariable(self.ids.get(name, name))
                assignment.setMath(self.math(node))
        if rounds and self.model.attendance.names:
            self.notes.append(about_models.attendance_exported_as_numbers())
        if unused := [name for name in self.model.events if name not in {each.event for each in rounds}]:
            self.notes.append(about_models.events_not_exported(unused))

    def _after(self, each: Round) -> dict[str, Node]:
        """The new amount of each entry that a round changes."""
        aimed, taken, arriving = aims.chosen(self.model, each.who), dict[str, Node](), dict[str, Node]()
        values = self.values | dict(each.own)

        def numeric(node: Any, inner: Any) -> Node:
            return (
                algebra.substitute(node, values)
                if node[0] == "attending"
                else algebra.rebuilt(node, map(inner, node[1:]))
            )

        settled = algebra.once_each(lambda leaf: dict(each.own).get(leaf, leaf), numeric)
        for move in self.model.events[each.event]:
            if all(level in aimed.get(name, (level,)) for name, level in move.levels):
                if move.source:
                    share = move.size if move.is_share else ("/", move.size, ("max", move.source, 1e-150))
                    taken[move.source] = make("+", taken.get(move.source, 0.0), settled(share))
                if move.target:
                    arriving[move.target] = make("+", arriving.get(move.target, 0.0), settled(move.amount))
        found = {}
        for name in dict.fromkeys([*taken, *arriving]):
            for link, entry in enumerate(self.network.entries_of[name]):
                kept = make("*", entry, make("-", 1.0, taken.get(name, 0.0)))
                found[entry] = self.network.in_entries(total([kept, 0.0 if link else arriving.get(name, 0.0)]))
        return found

    def _rules(self) -> None:
        for key, tree in self.math.rules().items():
            self._parameter(key, self.labels[key][0] if key in self.labels else key, None, is_constant=False)
            rule = self.sbml.createAssignmentRule()
            rule.setVariable(key)
            rule.setMath(tree)
        for key, tree in self.math.functions.values():
            definition = self.sbml.createFunctionDefinition()
            definition.setId(key)
            definition.setMath(tree)
        if "nb_pairing" in self.math.functions:
            self.notes.append(about_models.pairing_exported_as_quadrature())

    def _notes(self) -> None:
        model = self.model
        about = [model.title, model.document.get("description", ""), *texts(self.notes)]
        about += [f"Time 0 is {model.origin}."] if model.origin else []
        for name, members in model.populations.items():
            infected = ", ".join(members.infected) or "none"
            about.append(
                f"Population {name} ({members.role}): {', '.join(members.compartments)}. Infected: {infected}."
            )
        about += [*model.document.get("sources", ()), *model.document.get("caveats", ())]
        paragraphs = "".join(f"<p>{html.escape(_printable(text))}</p>" for text in about if text)
        self.sbml.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{paragraphs}</body>')


def _is_unwritten(node: Node) -> bool:
    return algebra.operation(node) in UNWRITTEN


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
