"""Write a model as SBML Level 3 Version 2.

Each compartment becomes a species in each level and stage, each flow becomes a reaction, and each series of rounds
becomes an event. Derived names and measures become assignment rules.
"""

import html
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from wormfit.dynamics.network import NOWHERE, Network
from wormfit.errors import SolveError, bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding, texts
from wormfit.sbml import library
from wormfit.sbml.library import libsbml
from wormfit.sbml.math_trees import UNWRITTEN, MathWriter
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.together import simultaneous_rounds
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.inputs import InputSeries
from wormfit.spec.model import Model

_SECONDS_IN_A_YEAR = 365.25 * 86400


class ExportCase(NamedTuple):
    """The parameter values, rounds and initial state to export a model with, such as those of one posterior draw."""

    values: Mapping[str, float]  # these replace the parameters' listed values
    rounds: Sequence[Round]  # in model time
    start: Sequence[float] | None  # the amount in each stage of each compartment, to replace the initial state
    notes: Sequence[Finding]
    changes: Sequence[InputSeries] = ()  # of the parameters that change over time, each under its parameter's name


def export_model(model: Model, case: ExportCase) -> tuple[str, list[Finding]]:
    """Return a model as SBML text, with findings about anything that was left out or approximated."""
    if pair := simultaneous_rounds(model, case.rounds):
        problem = (
            f"rounds of {pair[0].event} and {pair[1].event} at one instant reach the same hosts, which wormfit cannot "
            "write as SBML events."
        )
        remedy = "Write them as one event with their combined effect. Rounds at different times reach hosts separately."
        raise bad(pair[1].where or model.name, problem, remedy)
    export = _DocumentBuilder(model, case)
    if faults := library.errors_of(export.document):
        raise SolveError(f"{model.name} could not be written as valid SBML. {faults[0]}")
    return str(libsbml.writeSBMLToString(export.document)), export.notes


class _DocumentBuilder:
    """The SBML `document` of a model, which is built on construction. An "entry" is one stage of one compartment."""

    def __init__(self, model: Model, case: ExportCase) -> None:
        self.model, self.values, self.notes = model, {**model.values, **case.values}, list(case.notes)
        self._changing = {series.name for series in case.changes}
        chains = {name: count for name, count in model.stages.items() if count > 1}
        self.network = Network(model.compartments, model.flows, chains, {})
        self.entries = [entry for entries in self.network.entries_of.values() for entry in entries]
        self.document, self._taken = libsbml.SBMLDocument(3, 2), {"t", "time", "pi"}
        self.sbml = self.document.createModel()
        self.ids = {name: self.reserve_id(name) for name in (*self.entries, *model.parameters)}
        self.labels = {
            self.reserve_id(name): (name, self.network.in_entries(node))
            for name, node in self._named_expressions().items()
        }
        self.labels |= {self.ids[series.name]: (series.name, series.node) for series in case.changes}
        self.math = MathWriter(self.ids, self.reserve_id, {key: node for key, (_, node) in self.labels.items()})
        rates = [self.network.in_entries(channel.rate) for channel in self.network.channels]
        self.math.expect(rates)
        self._add_title_and_units()
        self._add_parameters_and_species(case.start)
        self._add_reactions(rates)
        self._add_events(case.rounds)
        self._add_rules_and_functions()
        self._add_notes()

    def reserve_id(self, name: str) -> str:
        """Return a valid SBML id like `name` that nothing else has, and reserve it."""
        letters = unicodedata.normalize("NFKD", name.replace("+", "_plus")).encode("ascii", "ignore").decode()
        stem = re.sub(r"\W+", "_", letters.rstrip("]"))
        if not stem[:1].isalpha():
            stem = f"x{stem}"
        candidate, number = stem, 1
        while candidate in self._taken:
            number += 1
            candidate = f"{stem}_{number}"
        self._taken.add(candidate)
        return candidate

    def _named_expressions(self) -> dict[str, Node]:
        """Return the expressions that get a rule: totals over levels and stages, derived names, and measures."""
        model = self.model
        prevalences = {
            f"prevalence[{name}]": population.prevalence
            for name, population in model.populations.items()
            if population.prevalence
        }
        measures = {**prevalences, **model.measures}
        of_state = {key: measure.node for key, measure in measures.items() if not measure.is_flow}
        named = {**model.shown, **model.expanded, **of_state}
        unwritten = [key for key, node in named.items() if any(map(_is_unwritten, algebra.walk(node)))]
        if left_out := [*unwritten, *(key for key in measures if key not in of_state)]:
            self.notes.append(about_models.measures_not_exported(left_out))
        return {key: node for key, node in named.items() if key not in (*unwritten, *self.ids)}

    def _add_title_and_units(self) -> None:
        self.sbml.setId(self.reserve_id("model"))
        self.sbml.setName(_printable(self.model.title))
        definition = self.sbml.createUnitDefinition()
        definition.setId(self.model.time_unit)
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(libsbml.UNIT_KIND_SECOND)
        unit.setMultiplier(_SECONDS_IN_A_YEAR / self.model.year)
        self.sbml.setTimeUnits(self.model.time_unit)

    def _add_parameter(self, key: str, name: str, value: float | None, is_constant: bool) -> None:
        parameter = self.sbml.createParameter()
        parameter.setId(key)
        parameter.setName(_printable(name))
        parameter.setConstant(is_constant)
        if value is not None:
            parameter.setValue(float(value))

    def _add_parameters_and_species(self, start: Sequence[float] | None) -> None:
        """Add the parameters, and a species for each entry, all in one SBML compartment of volume 1."""
        place, model = self.sbml.createCompartment(), self.model
        place.setId(self.reserve_id("place"))
        place.setSize(1.0)
        place.setSpatialDimensions(3)
        place.setConstant(True)
        for name in (name for name in model.parameters if self.ids[name] not in self.labels):
            self._add_parameter(self.ids[name], name, self.values[name], is_constant=True)
        for index, (entry, owner) in enumerate(zip(self.entries, self.network.owner, strict=True)):
            name, species = model.compartments[owner], self.sbml.createSpecies()
            node = (
                make("/", model.initial[name], float(self.network.links.get(name, 1)))
                if start is None
                else start[index]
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

    def _add_reactions(self, rates: Sequence[Node]) -> None:
        """Add a reaction for each channel of the network. Any other species that its rate reads is a modifier."""
        index_of = {entry: index for index, entry in enumerate(self.entries)}
        for number, (channel, rate) in enumerate(zip(self.network.channels, rates, strict=True), 1):
            reaction = self.sbml.createReaction()
            reaction.setId(self.reserve_id(f"{self.model.flows[channel.flow].name or 'flow'}_{number}"))
            reaction.setReversible(self.model.flows[channel.flow].memoryless_rate == 0.0)  # a signed correction
            for end, create in ((channel.source, reaction.createReactant), (channel.target, reaction.createProduct)):
                if end != NOWHERE:
                    reference = create()
                    reference.setSpecies(self.ids[self.entries[end]])
                    reference.setStoichiometry(1.0)
                    reference.setConstant(True)
            tree = self.math(rate)
            reaction.createKineticLaw().setMath(tree)
            read = {index_of[name] for name in algebra.names(rate) & index_of.keys()} - {channel.source, channel.target}
            written = set(re.findall(r"\w+", libsbml.formulaToL3String(tree)))
            for key in (self.ids[self.entries[index]] for index in sorted(read)):
                if key in written:
                    reaction.createModifier().setSpecies(key)

    def _as_even_series(self, rounds: Sequence[Round]) -> Iterator[tuple[Round, float, float | None, int | None]]:
        """Yield each series with its first time, its step and its count.

        A series that follows the calendar has uneven steps, so its rounds are yielded one by one.
        """
        for series in rounds:
            if not (series.monthly or series.surveys):
                yield series, series.start, series.every, series.count
            elif series.is_for_ever:
                problem = "this series follows the calendar for ever, which an SBML event cannot express."
                raise bad(series.where, problem, "Give it a `last` or a `count`.")
            else:
                end = series.start + 2 * (series.every or self.model.year) * (series.count or 1)
                yield from ((series, float(time), None, None) for time in series.instants(0.0, end))

    def _add_events(self, rounds: Sequence[Round]) -> None:
        """Add an event for each series. A repeating event keeps its next time in a parameter, which it moves on."""
        for number, (series, first, every, count) in enumerate(self._as_even_series(rounds), 1):
            event, changes = self.sbml.createEvent(), self._amounts_after(series)
            event.setId(self.reserve_id(f"{series.event}_{number}"))
            event.setUseValuesFromTriggerTime(False)
            event.createPriority().setMath(self.math(-float(number)))
            due: Node = ("geq", "t", first)
            if every is not None:
                key = self.reserve_id(f"next_{event.getId()}")
                self._add_parameter(key, "its next time", first, is_constant=False)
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
        if unused := [name for name in self.model.events if name not in {series.event for series in rounds}]:
            self.notes.append(about_models.events_not_exported(unused))

    def _amounts_after(self, series: Round) -> dict[str, Node]:
        """Return the new amount of each entry that a round changes. Arrivals enter the first stage of a chain."""
        aimed, overrides = aims.levels_covered(self.model, series.who), dict(series.overrides)
        values = self.values | overrides

        def rewrite_call(node: Any, rewrite: Callable[[Node], Node]) -> Node:
            if node[0] == "attending":  # SBML has no such function, so the chance is written as a number
                if changing := sorted(algebra.names(node) & self._changing - overrides.keys()):
                    problem = f"{changing[0]} changes over time, and SBML cannot give the attendance that follows it."
                    raise bad(self.model.name, problem, "Give each round its own value in the history, and fit again.")
                return algebra.substitute(node, values)
            return algebra.with_operands(node, map(rewrite, node[1:]))

        in_round = algebra.memoised_visitor(lambda leaf: overrides.get(leaf, leaf), rewrite_call)
        share_taken: dict[str, Node] = {}
        arriving: dict[str, Node] = {}
        for move in self.model.events[series.event]:
            if all(level in aimed.get(name, (level,)) for name, level in move.levels):
                if move.source:
                    share = move.size if move.is_share else ("/", move.size, ("max", move.source, 1e-150))
                    share_taken[move.source] = make("+", share_taken.get(move.source, 0.0), in_round(share))
                if move.target:
                    arriving[move.target] = make("+", arriving.get(move.target, 0.0), in_round(move.amount))
        amounts = {}
        for name in dict.fromkeys([*share_taken, *arriving]):
            for stage, entry in enumerate(self.network.entries_of[name]):
                remaining = make("*", entry, make("-", 1.0, share_taken.get(name, 0.0)))
                amounts[entry] = self.network.in_entries(total([remaining, 0.0 if stage else arriving.get(name, 0.0)]))
        return amounts

    def _add_rules_and_functions(self) -> None:
        for key, tree in self.math.rules().items():
            self._add_parameter(key, self.labels[key][0] if key in self.labels else key, None, is_constant=False)
            rule = self.sbml.createAssignmentRule()
            rule.setVariable(key)
            rule.setMath(tree)
        for key, tree in self.math.functions.values():
            definition = self.sbml.createFunctionDefinition()
            definition.setId(key)
            definition.setMath(tree)
        if "nb_pairing" in self.math.functions:
            self.notes.append(about_models.pairing_exported_as_quadrature())

    def _add_notes(self) -> None:
        """Add notes for a human reader, with what SBML cannot say: the populations, the origin and the sources."""
        model = self.model
        lines = [model.title, model.document.get("description", ""), *texts(self.notes)]
        if model.origin:
            lines.append(f"Time 0 is {model.origin}.")
        for name, members in model.populations.items():
            infected = ", ".join(members.infected) or "none"
            lines.append(
                f"Population {name} ({members.role}): {', '.join(members.compartments)}. Infected: {infected}."
            )
        lines += [*model.document.get("sources", ()), *model.document.get("caveats", ())]
        paragraphs = "".join(f"<p>{html.escape(_printable(text))}</p>" for text in lines if text)
        self.sbml.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{paragraphs}</body>')


def _is_unwritten(node: Node) -> bool:
    return algebra.operation(node) in UNWRITTEN


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
