"""What makes events and rounds valid."""

from collections.abc import Iterable

from wormfit.errors import bad, choose_from, require_known
from wormfit.spec import schema, times
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.expressions import expression
from wormfit.spec.model import Model


def only_event(events: Iterable[str], given: str | None, where: str) -> str:
    """It may go unnamed where the model has just one."""
    known = list(events)
    if not known:
        raise bad(where, "the model has no event.", "Say what a round does under [events.NAME] in the model.")
    if given is None and len(known) > 1:
        raise bad(where, "the model has several events, and this names none.", choose_from("", known))
    require_known(where, "event", given or known[0], known)
    return given or known[0]


def read_round(table: schema.RoundTable, model: Model, where: str) -> Round:
    event = only_event(model.events, table.event, where)
    if table.count == 0:
        raise bad(f"{where}.count", "got 0, expected 1 or more.", "Delete these rounds, or end them in a scenario.")
    every = None if table.every is None else expression.number(table.every, f"{where}.every")
    if every is not None:
        times.require_interval(f"{where}.every", every)
    if (table.count is not None and table.last is not None) or (
        every is None and (table.last, table.count or 1) != (None, 1)
    ):
        raise bad(where, "`count` or `last` ends a series of rounds.", "Give `every`, and at most one of the two.")
    if isinstance(table.first, int | float) and table.first < 0:
        raise bad(f"{where}.first", f"got {table.first:g}.", "Give a model time of 0 or more, or a date.")
    given = model.by_entry(table.set, f"{where}.set")
    for name in given:
        require_known(f"{where}.set", f"parameter of {event}", name, sorted(model.parameters_of([event])))
    own = tuple((name, expression.number(value, f"{where}.set.{name}")) for name, value in given.items())
    who = None if table.who is None else aims.of_event(table.who, model, event, f"{where}.who")
    return Round(event, table.first, every, table.count, table.last, own, who, where=where)


def check(model: Model, rounds: Iterable[Round]) -> None:
    """At the listed values, and at the far ends of the priors."""
    for each in dict.fromkeys(rounds):
        priors = {name: prior for name in model.parameters_of([each.event]) if (prior := model.parameters[name].prior)}
        listed = {name: model.values[name] for name in model.parameters_of([each.event])}
        require_possible(model, each.event, listed | dict(each.own), each.where)
        ends = {name: prior.quantile([1e-6, 1 - 1e-6]) for name, prior in priors.items()}
        require_possible(model, each.event, ends | dict(each.own), f"{each.where}, at the end of a prior")
