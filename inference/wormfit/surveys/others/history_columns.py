"""Columns of a history that are not read: one may hold a coverage or an age, or name another event."""

import difflib
import re
from collections.abc import Collection, Sequence

from wormfit.errors import Offer, bad, choose_from, offer, quote
from wormfit.spec.events.rounds import is_share
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import mostly
from wormfit.surveys.layout.table import is_serial
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.others.history_reports import Reports

LEVELS = 12  # the most values in a column that names kinds of row


def require_known(reading: Reading, model: Model, reports: Reports, statuses: Collection[int]) -> None:
    """Refuse the first column that is passed over and could change the rounds."""
    table, known = reading.table, ["event", *model.event_parameters]
    absent = [name for name in known if not reading.has(f"={name}")]
    is_chosen = not reading.options.columns.keys().isdisjoint(model.event_parameters)
    for index in reading.with_role(None, "treatment", "method", "parasite"):
        heading = table.headings[index]
        cells = [cell for cell in table.values(index) if not words.is_listed(cell, "history", "called_off")]
        drugs = _drugs(model, cells)
        choices = [offer(f"only {quote(x)} is this event", where={heading: x}) for x in drugs[:3]]
        if drugs != cells and words.is_listed(heading, "report_headings", "intervention"):
            other = next(cell for cell in cells if cell not in drugs)
            problem = f"{quote(heading)} is {quote(other)}, and the model's only event is a treatment."
            raise bad(table.place, problem, "Leave those rows out, or give the model an event for them.", *choices)
        is_described = words.is_listed(heading, "history", "described")
        if words.lookup("values").get(words.key(heading)) == "coverage":
            is_described = reading.has(*(f"={name}" for name in model.event_parameters))
        is_label = len(cells) < 2 and not any(cell[0].isdecimal() for cell in cells)  # such as the one drug's name
        is_count = len(table) > 1 and is_serial(table.columns[index])
        is_unused = words.is_listed(heading, "report_headings", "unused")
        is_remark = headings.column_of(heading) in ("note", "source")
        if index in (*reports.read, *statuses) or is_described or is_label or is_count or is_unused or is_remark:
            continue
        ignored = offer("it does not matter", ignore=[heading])
        if {"age", "ages"} & set(words.tokens(heading)) and mostly(NUMBER.fullmatch, cells):
            ends = (("age_min", "first"), ("age_max", "last"))
            offers = [offer(f"it is the {x} age treated", is_guess=True, columns={name: heading}) for name, x in ends]
            problem = f"{quote(heading)} may say who was treated."
            raise bad(table.place, problem, "Head ages `age_min` and `age_max`.", *offers, ignored)
        is_spare = is_chosen and all(cell[0].isdecimal() for cell in cells)
        if is_spare and not difflib.get_close_matches(heading.casefold(), absent, 1, 0.8):
            continue
        offers = _as_parameter(reading, model, index, absent, reports)
        if not offers:
            offers = [*(choices if len(cells) <= LEVELS and not mostly(NUMBER.fullmatch, cells) else ()), ignored]
        elif reading.has(f"={reports.coverage}") or reports.base:  # leaving it out cannot lose the coverage
            offers.append(ignored)
        remedy = f"Say which it is with --column, or leave it out with --ignore. {choose_from(heading, known)}"
        raise bad(table.place, f"{quote(heading)} is not a parameter of an event.", remedy, *offers)


def _drugs(model: Model, cells: Sequence[str]) -> list[str]:
    """Return the cells, less those such as "Bednets" if the model's events are all treatments by name."""
    are_treatments = all(headings.role(event) == "treatment" for event in model.events)
    return [cell for cell in cells if not (are_treatments and words.mentions(cell, "report_cells", "not_drugs"))]


def _as_parameter(reading: Reading, model: Model, index: int, absent: Sequence[str], reports: Reports) -> list[Offer]:
    """Return an offer for each parameter that a column could be, by its heading or else by the size of its numbers."""
    heading, cells = reading.table.headings[index], reading.table.values(index)

    def could_hold(name: str) -> bool:
        if not any(is_share(model, event, name) for event in model.events):
            return True
        may_be_percent = name == reports.coverage or headings.says_percent(heading)
        fitting = r"[.,]|[01]([.,]|$)|.*%" + (r"|(\d\d?|100)([.,]|$)" if may_be_percent else "")
        return mostly(re.compile(fitting).match, cells)

    likely = difflib.get_close_matches(heading.casefold(), absent, 1)
    if not likely and mostly(NUMBER.fullmatch, cells):
        likely = [name for name in absent if name != "event" and could_hold(name)][:3]
    return [offer(f"it is {name}", is_guess=True, columns={name: heading}) for name in likely]
