"""Read a file's table of rounds into a `Round`, and check that rounds are possible in a model."""

from collections.abc import Iterable

from wormfit.errors import bad, choose_from, require_known
from wormfit.spec import schema, times
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.expressions import expression
from wormfit.spec.model import Model


def only_event(events: Iterable[str], name: str | None, where: str) -> str:
    """Return the event that a round names, or the model's only event if it names none."""
    known = list(events)
    if not known:
        raise bad(where, "the model has no event.", "Say what a round does under [events.NAME] in the model.")
    if name is None and len(known) > 1:
        raise bad(where, "the model has several events, and this names none.", choose_from("", known))
    require_known(where, "event", name or known[0], known)
    return name or known[0]


def read_round(table: schema.RoundTable, model: Model, where: str) -> Round:
    """Build a round from its table. Raise InputError if its event, times, values or aim do not fit the model."""
    event = only_event(model.events, table.event, where)
    if table.count == 0:
        raise bad(f"{where}.count", "got 0, expected 1 or more.", "Delete these rounds, or end them in a scenario.")
    every = None if table.every is None else expression.number(table.every, f"{where}.every")
    if every is not None:
        times.require_interval(f"{where}.every", every)
    has_two_ends = table.count is not None and table.last is not None
    is_series = table.last is not None or table.count not in (None, 1)
    if has_two_ends or (is_series and every is None):
        raise bad(
            where,
            "`count` and `last` are alternative ways to end a series of rounds, and both need `every`.",
            "Give `every`, and at most one of the two.",
        )
    if isinstance(table.first, int | float) and table.first < 0:
        raise bad(f"{where}.first", f"got {table.first:g}.", "Give a model time of 0 or more, or a date.")
    settings = model.by_entry(table.set, f"{where}.set")
    for name in settings:
        require_known(f"{where}.set", f"parameter of {event}", name, sorted(model.parameters_of([event])))
    overrides = tuple((name, expression.number(value, f"{where}.set.{name}")) for name, value in settings.items())
    who = None if table.who is None else aims.read_for_event(table.who, model, event, f"{where}.who")
    return Round(event, table.first, every, table.count, table.last, overrides, who, where=where)


def check(model: Model, rounds: Iterable[Round]) -> None:
    """Raise InputError if a round is impossible at the listed values, or at the far ends of the priors."""
    checked = set()
    for series in rounds:
        if (series.event, series.overrides) in checked:  # its dates and its aim make no difference
            continue
        checked.add((series.event, series.overrides))
        priors = {
            name: prior for name in model.parameters_of([series.event]) if (prior := model.parameters[name].prior)
        }
        listed = {name: model.values[name] for name in model.parameters_of([series.event])}
        require_possible(model, series.event, listed | dict(series.overrides), series.where)
        ends = {name: prior.quantile([1e-6, 1 - 1e-6]) for name, prior in priors.items()}
        require_possible(model, series.event, ends | dict(series.overrides), f"{series.where}, at the end of a prior")
