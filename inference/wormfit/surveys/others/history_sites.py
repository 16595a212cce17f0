"""Which of a survey's sites each row of a history is about: a site itself, or every site of an area."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.observations.row import DEFAULT_SITE
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import are_numbers
from wormfit.surveys.layout.table import is_serial
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.questions import answers_to
from wormfit.surveys.survey import site_key
from wormfit.wording import counted, listed


@dataclass(frozen=True)
class Places:
    """A survey's sites."""

    sites: tuple[str, ...]
    areas: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # as a `Survey` has them
    is_selection: bool = False  # whether --where may have left other sites out

    def namings(self) -> list[dict[str, list[str]]]:
        """Each way in which a history could name them, from the narrowest: for each name, its sites."""
        found: list[dict[str, list[str]]] = []
        for names in ({site: site for site in self.sites}, *self.areas.values()):
            found.append({})
            for site, name in names.items():
                found[-1].setdefault(site_key(name), []).append(site)
        return found


def of_rows(reading: Reading, places: Places) -> list[list[str | None]]:
    """For each row, its sites. None stands for every site, in a history that names no place."""
    column, naming = _best_match(reading, places)
    if column is None:
        _require_one_place(reading, places)
        return [[None]] * len(reading)
    reading.use("site", column)
    cells = reading.cells("site")
    if places.sites == (DEFAULT_SITE,) and len(names := set(map(site_key, cells))) == 1:
        naming = {names.pop(): [DEFAULT_SITE]}
    found = _within_areas(reading, places, [naming.get(site_key(cell), []) for cell in cells])
    _judge_others(reading, places, found)
    return [list(sites) for sites in found]


def _best_match(reading: Reading, places: Places) -> tuple[int | None, dict[str, list[str]]]:
    """Under any heading, such as District. Passed over, it would give every site the rounds of all the others."""
    table, namings = reading.table, places.namings()
    is_named = reading.has("site")
    candidates = (
        [reading.positions["site"]] if is_named else [x for x, role in reading.roles.items() if role != "ignored"]
    )
    matches = []
    for index in candidates:
        names = {site_key(cell) for cell in table.values(index)}
        is_sure = is_named or reading.roles[index] == "area"
        is_numbered = are_numbers(table.values(index))
        if not is_sure and is_numbered and (reading.roles[index] is None or is_serial(table.columns[index])):
            continue  # it may count the rounds, say
        for width, naming in enumerate(namings):
            shared = names & naming.keys()
            covered = sum(len(naming[name]) for name in shared)
            if shared and (is_sure or shared == names or (not is_numbered and 2 * covered >= len(places.sites))):
                matches.append(((len(names), covered, -width), index, naming))
    if not matches:
        return reading.positions.get("site"), namings[0]
    _, index, naming = max(matches, key=lambda match: match[0])
    return index, naming


def _require_one_place(reading: Reading, places: Places) -> None:
    table = reading.table
    for index in sorted(reading.with_role("area"), key=lambda index: -len(table.values(index))):
        if len(values := table.values(index)) > 1:
            heading = table.headings[index]
            remedy = (
                f"Add a column `site`, and a row for each of {listed(places.sites, 5)}; or give the survey this column "
                "too."
            )
            problem = f"its rounds are by {quote(heading)}, and those are not the survey's sites."
            one = offer(f"the rounds of {values[0]} are those of every site", where={heading: values[0]})
            raise bad(table.place, problem, remedy, one)


def _within_areas(reading: Reading, places: Places, found: list[list[str]]) -> list[list[str]]:
    """Places of one name are told apart by the areas that both tables give. No site gets the rounds of two."""
    table = reading.table
    for index in reading.with_role("area"):
        heading, cells = table.headings[index], [site_key(cell) for cell in table.columns[index]]
        for theirs, areas in places.areas.items():
            keys = {site: site_key(area) for site, area in areas.items()}
            if headings.area_level(theirs) == headings.area_level(heading) and set(keys.values()) & set(cells):
                found = [
                    [site for site in sites if is_missing(cell) or keys.get(site, cell) == cell]
                    for sites, cell in zip(found, cells, strict=True)
                ]
        first: dict[str, int] = {}
        for row, sites in enumerate(found):
            for site in sites if not is_missing(cells[row]) else ():
                if cells[other := first.setdefault(site, row)] != cells[row]:
                    one, another = (table.columns[index][x] for x in (other, row))
                    problem = f"{site} would have the rounds of two places, {quote(one)} and {quote(another)}."
                    offers = [offer(f"it is in {area}", where={heading: area}) for area in (one, another)]
                    offers.append(offer("they are one place", ignore=[heading]))
                    raise bad(table.where(row), problem, f"Give the survey a column {quote(heading)}.", *offers)
    return found


def _judge_others(reading: Reading, places: Places, found: list[list[str]]) -> None:
    """A country's history has places that were not surveyed. A name that may be misspelt is a fault."""
    cells, named = reading.cells("site"), {site for sites in found for site in sites}
    others = {cell: row for row, cell in reversed(list(enumerate(cells))) if not found[row]}
    if not others:
        return
    known = {site_key(site): site for site in places.sites}
    unnamed = [site for site in places.sites if site not in named]
    answers, slips = reading.options.assume, _with_one_slip({x: site for x, site in known.items() if site in named})
    if unnamed and "no-rounds" not in answers and not reading.options.is_stored:
        nearest = difflib.get_close_matches(unnamed[0], others, 5, 0)
        raise bad(
            reading.table.name,
            f"it has no row for {listed(map(quote, unnamed), 5)}, but has rows for places that the survey lacks, "
            f"such as {listed(map(quote, nearest))}.",
            f"If any of them is a surveyed site, spell it as the survey does. {choose_from(nearest[0], unnamed)}",
            *answers_to("no-rounds"),
        )
    bare = [name for site in named if len(name := words.key(site)) > 3]
    holds_a_site = re.compile("|".join(name + (r"(?!\d)" if name[-1].isdecimal() else "") for name in bare) or "(?!)")
    for cell, row in others.items():
        key = site_key(cell)
        near = [slips[each] for each in _with_one_slip({key: cell}) if each in slips]
        is_slip = any(name != key and re.findall(r"\d+", name) == re.findall(r"\d+", key) for name in near)
        is_slip = is_slip or bool(holds_a_site.search(words.key(cell))) or words.is_listed(cell, "cells", "all")
        if not cell:
            reading.fault(row, "the row names no site.", "Fill in the site on every row.")
        elif is_slip and not (places.is_selection or "other-places" in answers or reading.options.is_stored):
            problem = f"the survey has no site {quote(cell)}."
            reading.fault(row, problem, choose_from(cell, places.sites), *answers_to("other-places"))
    reading.said.append(f"{counted(len(others), 'place')} with no survey left out")


def _with_one_slip(names: Mapping[str, str]) -> dict[str, str]:
    """Each longer name, whole and less each letter in turn. Two names that share one of these differ by a slip."""
    return {name[:at] + name[at + 1 :]: name for name in names if len(name) > 3 for at in range(len(name) + 1)}
