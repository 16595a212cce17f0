"""Refuse a history if a column that is not read could change its rounds.

Such a column may hold a coverage or an age under an unknown heading, or name another intervention.
"""

import difflib
import re
from collections.abc import Collection, Sequence

from wormfit.errors import Offer, bad, choose_from, offer, quote
from wormfit.spec.events.rounds import is_share
from wormfit.spec.model import Model
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import mostly
from wormfit.surveys.layout.table import is_serial
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import NUMBER
from wormfit.surveys.others.history_reports import ReportColumns
from wormfit.surveys.spelling import reader_option

MOST_CATEGORIES = 12  # the most values in a column that names kinds of row


def require_harmless_columns(
    reading: TableReading, model: Model, reports: ReportColumns, status_columns: Collection[int]
) -> None:
    """Raise for the first column that is passed over and could change the rounds."""
    table = reading.table
    known = ["event", *model.event_parameters]
    absent = [name for name in known if not reading.has(f"={name}")]
    has_named_parameter = not reading.options.columns.keys().isdisjoint(model.event_parameters)
    for index in reading.with_role(None, "treatment", "method", "parasite"):
        heading = table.headings[index]
        cells = [cell for cell in table.distinct(index) if not words.is_listed(cell, "history", "called_off")]
        drugs = _drugs(model, cells)
        choices = [offer(f"only {quote(drug)} is this event", where={heading: drug}) for drug in drugs[:3]]
        if drugs != cells and words.is_listed(heading, "report_headings", "intervention"):
            other = next(cell for cell in cells if cell not in drugs)
            problem = f"{quote(heading)} is {quote(other)}, and the model's only event is a treatment."
            raise bad(table.place, problem, "Leave those rows out, or give the model an event for them.", *choices)
        if index in (*reports.used_columns, *status_columns) or _is_harmless(reading, model, index, cells):
            continue
        ignoring = offer("it does not matter", ignore=[heading])
        if {"age", "ages"} & set(words.tokens(heading)) and mostly(NUMBER.fullmatch, cells):
            ends = (("age_min", "first"), ("age_max", "last"))
            offers = [offer(f"it is the {x} age treated", is_guess=True, columns={name: heading}) for name, x in ends]
            problem = f"{quote(heading)} may say who was treated."
            raise bad(table.place, problem, "Head ages `age_min` and `age_max`.", *offers, ignoring)
        is_spare_number = has_named_parameter and all(cell[0].isdecimal() for cell in cells)
        if is_spare_number and not difflib.get_close_matches(heading.casefold(), absent, 1, 0.8):
            continue
        offers = _parameter_offers(reading, model, index, absent, reports)
        if not offers:
            is_category = len(cells) <= MOST_CATEGORIES and not mostly(NUMBER.fullmatch, cells)
            offers = [*choices, ignoring] if is_category else [ignoring]
        elif reading.has(f"={reports.coverage}") or reports.base:  # leaving it out cannot lose the coverage
            offers.append(ignoring)
        remedy = (
            f"Say which it is with {reader_option('columns')}, or leave it out with {reader_option('ignore')}. "
            f"{choose_from(heading, known)}"
        )
        raise bad(table.place, f"{quote(heading)} is not a parameter of an event.", remedy, *offers)


def _is_harmless(reading: TableReading, model: Model, index: int, cells: Sequence[str]) -> bool:
    """Return whether a column, with these distinct cells, only describes, labels or numbers the rows."""
    table = reading.table
    heading = table.headings[index]
    if words.lookup("values").get(words.key(heading)) == "coverage":
        is_description = reading.has(*(f"={name}" for name in model.event_parameters))
    else:
        is_description = words.is_listed(heading, "history", "described")
    is_label = len(cells) < 2 and not any(cell[0].isdecimal() for cell in cells)  # such as the one drug's name
    is_numbering = len(table) > 1 and is_serial(table.columns[index])
    is_unused = words.is_listed(heading, "report_headings", "unused")
    is_remark = headings.column_of(heading) in ("note", "source")
    return is_description or is_label or is_numbering or is_unused or is_remark


def _drugs(model: Model, cells: Sequence[str]) -> list[str]:
    """Return the cells, less those such as "Bednets" if the model's events are all treatments by name."""
    are_treatments = all(headings.role(event) == "treatment" for event in model.events)
    return [cell for cell in cells if not (are_treatments and words.mentions(cell, "report_cells", "not_drugs"))]


def _parameter_offers(
    reading: TableReading, model: Model, index: int, absent: Sequence[str], reports: ReportColumns
) -> list[Offer]:
    """Return an offer for each parameter that a column could be, by its heading or else by the size of its numbers."""
    heading = reading.table.headings[index]
    cells = reading.table.distinct(index)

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
