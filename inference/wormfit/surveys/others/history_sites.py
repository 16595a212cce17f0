"""Work out which of a survey's sites each row of a history is about: one site, or every site of an area."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.geography.areas import AREA
from wormfit.observations.row import DEFAULT_SITE
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import are_numbers
from wormfit.surveys.layout.table import is_serial
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.others import elsewhere
from wormfit.surveys.questions import answers_to
from wormfit.surveys.survey import site_key
from wormfit.wording import listed, plural


@dataclass(frozen=True)
class SurveyedPlaces:
    """A survey's sites, and the areas that they lie in."""

    sites: tuple[str, ...]
    areas: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # as a `Survey` has them
    is_selection: bool = False  # whether the option `where` may have left other sites out
    other_places: tuple[str, ...] = ()  # whose rounds are wanted too, such as a study's areas
    are_all_known: bool = False  # whether a place that is neither one of those nor a site is a fault
    keeps_elsewhere: bool = False  # whether each row is also kept under its own place; see `elsewhere.py`

    @cached_property
    def other_keys(self) -> frozenset[str]:
        """The `site_key` of each of the `other_places`."""
        return frozenset(map(site_key, self.other_places))

    def are_optional(self, row_sites: Sequence[str | None]) -> bool:
        """Return whether a row is only about unsurveyed places whose rounds nobody has asked for."""
        are_unwanted = (elsewhere.is_elsewhere(x) and elsewhere.key_of(x) not in self.other_keys for x in row_sites)
        return bool(row_sites) and all(are_unwanted)

    def namings(self) -> list[dict[str, list[str]]]:
        """Return each way of naming the sites, from their own names to their widest area, as the sites of each name."""
        namings = []
        for name_of_site in ({site: site for site in self.sites}, *self.areas.values()):
            sites_of_name: dict[str, list[str]] = {}
            for site, name in name_of_site.items():
                sites_of_name.setdefault(site_key(name), []).append(site)
            namings.append(sites_of_name)
        if self.other_places:
            sites_of_name = {site_key(name): [] for name in self.other_places}
            for site, name in self.areas.get(AREA, {}).items():
                sites_of_name.setdefault(site_key(name), []).append(site)
            namings.append(sites_of_name)
        return namings


def sites_of_rows(reading: TableReading, places: SurveyedPlaces) -> list[list[str | None]]:
    """Return each row's sites. In a history that names no place, each row has [None], which stands for every site."""
    column, naming = _best_match(reading, places)
    if column is None:
        _require_one_place(reading, places)
        return [[None]] * len(reading)
    reading.use("site", column)
    cells = reading.cells("site")
    if places.sites == (DEFAULT_SITE,) and len(names := set(map(site_key, cells))) == 1:
        naming = {names.pop(): [DEFAULT_SITE]}
    by_own_name = places.namings()[0]
    are_areas = [naming != by_own_name and site_key(cell) in naming for cell in cells]
    if places.are_all_known:  # a name that is no area's can then only be a site's
        naming = {key: sites for key, sites in by_own_name.items() if key not in places.other_keys} | naming
    row_sites = _narrow_by_areas(reading, places, [naming.get(site_key(cell), []) for cell in cells])
    _check_unsurveyed_places(reading, places, row_sites)
    if not places.keeps_elsewhere:
        return [list(sites) for sites in row_sites]
    return elsewhere.with_places(reading, row_sites, are_areas, places.other_keys)


def _best_match(reading: TableReading, places: SurveyedPlaces) -> tuple[int | None, dict[str, list[str]]]:
    """Return the column that best matches the survey's sites or areas, if any, and the naming that it matches.

    Any heading will do, such as District, since passing over that column would give every site the rounds of all the
    others.
    """
    table = reading.table
    namings = places.namings()[: 1 if reading.options.is_stored else None]  # a stored history is always by site
    is_named = reading.has("site")
    candidates = (
        [reading.positions["site"]] if is_named else [at for at, role in reading.roles.items() if role != "ignored"]
    )
    matches = []
    for index in candidates:
        names = {site_key(cell) for cell in table.distinct(index)}
        is_sure = is_named or reading.roles[index] == "area"
        is_numbered = are_numbers(table.distinct(index))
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


def _require_one_place(reading: TableReading, places: SurveyedPlaces) -> None:
    """Raise if a history that matches no site has rounds for several areas."""
    table = reading.table
    for index in sorted(reading.with_role("area"), key=lambda index: -len(table.distinct(index))):
        if len(values := table.distinct(index)) > 1:
            heading = table.headings[index]
            remedy = (
                f"Add a column `site`, and a row for each of {listed(places.sites, 5)}; or give the survey this column "
                "too."
            )
            problem = f"its rounds are by {quote(heading)}, and those are not the survey's sites."
            choosing = offer(f"the rounds of {values[0]} are those of every site", where={heading: values[0]})
            raise bad(table.place, problem, remedy, choosing)


def _narrow_by_areas(reading: TableReading, places: SurveyedPlaces, row_sites: list[list[str]]) -> list[list[str]]:
    """Narrow each row's sites by the areas that both tables give, which tell apart places of one name.

    Raise if a site would still get the rounds of two places.
    """
    table = reading.table
    for index in reading.with_role("area"):
        heading = table.headings[index]
        cells = [site_key(cell) for cell in table.columns[index]]
        for survey_heading, areas in places.areas.items():
            keys = {site: site_key(area) for site, area in areas.items()}
            if headings.area_level(survey_heading) == headings.area_level(heading) and set(keys.values()) & set(cells):
                row_sites = [
                    [site for site in sites if is_missing(cell) or keys.get(site, cell) == cell]
                    for sites, cell in zip(row_sites, cells, strict=True)
                ]
        first_rows: dict[str, int] = {}
        for row, sites in enumerate(row_sites):
            if is_missing(cells[row]):
                continue
            for site in sites:
                other = first_rows.setdefault(site, row)
                if cells[other] != cells[row]:
                    one, another = (table.columns[index][at] for at in (other, row))
                    problem = f"{site} would have the rounds of two places, {quote(one)} and {quote(another)}."
                    offers = [offer(f"it is in {area}", where={heading: area}) for area in (one, another)]
                    offers.append(offer("they are one place", ignore=[heading]))
                    raise bad(table.where(row), problem, f"Give the survey a column {quote(heading)}.", *offers)
    return row_sites


def _check_unsurveyed_places(reading: TableReading, places: SurveyedPlaces, row_sites: list[list[str]]) -> None:
    """Pass over places that were not surveyed, as a country's history has many, unless a name may be misspelt."""
    cells = reading.cells("site")
    named = {site for sites in row_sites for site in sites}
    known = places.other_keys
    unsurveyed = {
        cell: row for row, cell in reversed(list(enumerate(cells))) if not (row_sites[row] or site_key(cell) in known)
    }
    if not unsurveyed or not places.sites:
        return
    is_settled = "other-places" in reading.options.assume or reading.options.is_stored
    if places.are_all_known and not is_settled and not known.isdisjoint(map(site_key, cells)):
        for cell, row in unsurveyed.items():
            remedy = choose_from(cell, places.other_places)
            reading.add_fault(row, f"no area or site is named {quote(cell)}.", remedy, *answers_to("other-places"))
        return
    unnamed = [site for site in places.sites if site not in named]
    answers = reading.options.assume
    if unnamed and "no-rounds" not in answers and not reading.options.is_stored:
        nearest = difflib.get_close_matches(unnamed[0], unsurveyed, 5, 0)
        raise bad(
            reading.table.name,
            f"it has no row for {listed(map(quote, unnamed), 5)}, but has rows for places that the survey lacks, "
            f"such as {listed(map(quote, nearest))}.",
            f"If any of them is a surveyed site, spell it as the survey does. {choose_from(nearest[0], unnamed)}",
            *answers_to("no-rounds"),
        )
    is_settled = is_settled or places.is_selection
    may_be_misspelt = _misspelling_test([site for site in places.sites if site in named])
    for cell, row in unsurveyed.items():
        if not cell:
            reading.add_fault(row, "the row names no site.", "Fill in the site on every row.")
        elif not is_settled and may_be_misspelt(cell):
            problem = f"the survey has no site {quote(cell)}."
            reading.add_fault(row, problem, choose_from(cell, places.sites), *answers_to("other-places"))
    fate = "kept for predictions" if places.keeps_elsewhere else "left out"
    reading.remarks.append(f"{plural(len(unsurveyed), 'place')} with no survey {fate}")


def _misspelling_test(sites: Sequence[str]) -> Callable[[str], bool]:
    """Return a test of whether a name may stand for one of these sites.

    The name may differ by one slip that changes no number, contain a site's name, or be a word for "all".
    """
    variants = _deletion_variants(map(site_key, sites))
    keys = [key for key in map(words.key, sites) if len(key) > 3]
    patterns = [key + r"(?!\d)" if key[-1].isdecimal() else key for key in keys]  # "site1" is not within "site12"
    any_site = re.compile("|".join(patterns) or "(?!)")

    def may_be_misspelt(cell: str) -> bool:
        key = site_key(cell)
        near = [variants[variant] for variant in _deletion_variants([key]) if variant in variants]
        is_slip = any(name != key and re.findall(r"\d+", name) == re.findall(r"\d+", key) for name in near)
        return is_slip or bool(any_site.search(words.key(cell))) or words.is_listed(cell, "cells", "all")

    return may_be_misspelt


def _deletion_variants(names: Iterable[str]) -> dict[str, str]:
    """Return each name of over three letters, by itself and by each spelling that lacks one of its letters.

    Two names that share one of these variants differ by a single slip.
    """
    return {name[:at] + name[at + 1 :]: name for name in names if len(name) > 3 for at in range(len(name) + 1)}
