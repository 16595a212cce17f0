"""What makes events and rounds valid."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from wormfit.errors import bad, choose_from, require_known
from wormfit.spec import schema, times
from wormfit.spec.events.rounds import Move, Round, require_possible
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model


def read_moves(
    table: schema.EventTable,
    compartments: Sequence[str],
    parse: Callable[[float | str, str], Node],
    key: str,
    file: str,
) -> tuple[Move, ...]:
    moves = []
    for index, move in enumerate(table.moves, 1):
        where = f"{file}: {key}.moves[{index}]"
        for part in filter(None, (move.source, move.to)):
            require_known(where, "compartment", part, compartments)
        if move.source == move.to:
            raise bad(where, "the move leads nowhere.", "Give it `from`, `to`, or two different compartments.")
        size = move.amount if move.share is None else move.share
        if size is None or None not in (move.share, move.amount) or (move.share is not None and move.source is None):
            raise bad(where, "expected a `share` of its `from`, or an `amount`.", "Give one of the two.")
        moves.append(Move(move.source, move.to, parse(size, f"{key}.moves[{index}]"), move.share is not None))
    return tuple(moves)


def only_event(events: Iterable[str], given: str | None, where: str) -> str:
    """It may go unnamed where the model has just one."""
    known = list(events)
    if not known:
        raise bad(where, "the model has no event.", "Say what a round does under [events.NAME] in the model.")
    if given is None and len(known) > 1:
        raise bad(where, "the model has several events, and this names none.", choose_from("", known))
    require_known(where, "event", given or known[0], known)
    return given or known[0]


def read_round(table: schema.RoundTable, events: Mapping[str, Sequence[Move]], where: str) -> Round:
    event = only_event(events, table.event, where)
    every = None if table.every is None else expression.number(table.every, f"{where}.every")
    if every is not None:
        times.require_interval(f"{where}.every", every)
    if (table.count is not None and table.last is not None) or (
        every is None and (table.last, table.count or 1) != (None, 1)
    ):
        raise bad(where, "`count` or `last` ends a series of rounds.", "Give `every`, and at most one of the two.")
    if isinstance(table.first, int | float) and table.first < 0:
        raise bad(f"{where}.first", f"got {table.first:g}.", "Give a model time of 0 or more, or a date.")
    used = set().union(*(algebra.names(move.size) for move in events[event]))
    for name in table.set:
        require_known(f"{where}.set", f"parameter of {event}", name, sorted(used - {"t"}))
    own = tuple((name, expression.number(value, f"{where}.set.{name}")) for name, value in table.set.items())
    return Round(event, table.first, every, table.count, table.last, own, where=where)


def check(model: Model, rounds: Iterable[Round]) -> None:
    """At the listed values, and at the far ends of the priors."""
    for each in dict.fromkeys(rounds):
        for name, _ in each.own:
            require_known(f"{each.where}: set", "parameter", name, model.parameters)
        priors = {name: prior for name in model.parameters_of([each.event]) if (prior := model.parameters[name].prior)}
        listed = {name: model.values[name] for name in model.parameters_of([each.event])}
        require_possible(model, each.event, listed | dict(each.own), each.where)
        ends = {name: prior.quantile([1e-6, 1 - 1e-6]) for name, prior in priors.items()}
        require_possible(model, each.event, ends | dict(each.own), f"{each.where}, at the end of a prior")
