"""A table with a row for each site: its known parameters, and its covariates."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from wormfit.errors import bad, choose_from, offer, quote, require_known
from wormfit.spec import formulas
from wormfit.spec.files import Original
from wormfit.spec.study import OBSERVATION_PARAMETERS, SiteValues, Study
from wormfit.surveys import advice
from wormfit.surveys.cells import covariates
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.columns.assignment import Columns
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options, Spelling, as_flags, with_flags_of
from wormfit.surveys.reader import Source
from wormfit.surveys.survey import site_key
from wormfit.wording import counted, listed


@dataclass(frozen=True)
class Sites:
    values: SiteValues
    places: Mapping[str, str]  # each site's row
    name: str
    reading: str
    original: Original | None

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.values.values())))

    def of(self, sites: Mapping[str, str], areas: Iterable[Mapping[str, str]]) -> SiteValues:
        """For the survey's `sites`, each with its first row. The table may name the areas that they lie in."""
        known = {site_key(name): own for name, own in self.values.items()}
        namings = [{site: site for site in sites}, *areas]
        naming = max(namings, key=lambda own: sum(site_key(own.get(site, "")) in known for site in sites))
        if missing := [site for site in sites if site_key(naming.get(site, "")) not in known]:
            others = f" Nor has {listed(missing[1:], 5)}." if missing[1:] else ""
            problem = f"the site {quote(missing[0])} has no row in {self.name}.{others}"
            raise bad(
                sites[missing[0]], problem, f"Add one, or correct the name. {choose_from(missing[0], self.values)}"
            )
        if "size" in self.columns:
            self._require_sizes_apart(sites, naming)
        return {site: known[site_key(naming[site])] for site in sites}

    def _require_sizes_apart(self, sites: Iterable[str], naming: Mapping[str, str]) -> None:
        """Refuse to give the size of one area to each of several sites within it."""
        by_area: dict[str, list[str]] = {}
        for site in sites:
            by_area.setdefault(site_key(naming[site]), []).append(site)
        for members in by_area.values():
            if len(members) > 1:
                area = quote(naming[members[0]])
                problem = f"it gives one `size` for {area}, which holds the sites {listed(members, 4)}."
                remedy = (
                    "Give each of those sites a row with its own size. Or fit each area as one site, by naming the "
                    "survey's column of areas in --column site=HEADING."
                )
                raise bad(self.name, problem, remedy)


def read_site_values(
    given: Any, study: Study, options: Options, are_new: bool = False, spelt: Spelling = as_flags
) -> Sites:
    """Sites that `are_new` need no names."""
    with with_flags_of("site-values" if spelt is as_flags and not are_new else ""):
        source = Source(given)
        return advice.advised(
            lambda tried: _sites(source, study, tried, are_new), options, lambda x: listed(x.columns), spelt
        )


def _sites(source: Source, study: Study, options: Options, are_new: bool) -> Sites:
    wanted = {x: own for x, own in formulas.columns_of(study.formulas.values()).items() if x != "site"}
    parameters = dict.fromkeys([*study.model.parameters, *study.model.tables, *OBSERVATION_PARAMETERS, "size"])
    table = source.table(replace(options, columns={x: x for x in (*wanted, *parameters)} | dict(options.columns)))
    table = selection.kept(table, options.kept)
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each site.")
    positions, unused = _positions(table, options, wanted, parameters, are_new)
    reading = Reading(table, Columns(positions, {}), options, study.model)
    columns = {x[1:]: covariates.column(reading, x, wanted.get(x[1:], False)) for x in positions if x != "site"}
    for name in columns.keys() & parameters.keys():
        _check_parameter(reading, study, name, columns[name])
    places = _places(reading)
    reading.require_sound()
    values = {site: {name: own[row] for name, own in columns.items()} for row, site in enumerate(places)}
    said = [f"Read {table.name} as {listed(columns)} for {counted(len(values), 'site')}", *table.said]
    if unused:
        said.append(f"not used: {listed(map(quote, unused), 6)}")
    return Sites(values, places, table.name, "; ".join(said) + ".", source.original)


def _positions(
    table: Table, options: Options, wanted: Iterable[str], parameters: Mapping[str, None], are_new: bool
) -> tuple[dict[str, int], list[str]]:
    """And the headings that are not used."""
    found = {}
    for ours, theirs in options.columns.items():
        require_known("--column", "column", ours, ["site", *wanted, *parameters])
        found["site" if ours == "site" else f"={ours}"] = table.position(theirs, f"--column {ours}")
    free = [at for at in range(len(table.headings)) if at not in (*table.ignored(options.ignored), *found.values())]
    for name in wanted:
        if f"={name}" not in found and table.find(name):
            found[f"={name}"] = table.position(name, "a formula")
    found = {f"={table.headings[at]}": at for at in free if table.headings[at] in parameters} | found
    sites = [at for at in free if headings.column_of(table.headings[at]) == "site"]
    sites.sort(key=lambda at: table.headings[at].casefold() != "site")
    if "site" not in found and (sites or not are_new):
        found["site"] = (sites or [at for at in free if table.headings[at] not in parameters] or [-1])[0]
    unused = [table.headings[at] for at in free if at not in found.values()]
    folded = {name.casefold(): name for name in parameters if f"={name}" not in found}
    for heading in unused:
        near = [folded[x] for x in difflib.get_close_matches(heading.casefold(), folded, 1, 0.8)]
        near += [name for name in folded.values() if _may_name(heading, name) and not are_new]
        if near:
            offers = offer("it is", columns={near[0]: heading}), offer("it is not", ignore=[heading])
            problem = f"{quote(heading)} may be the parameter {near[0]}."
            raise bad(table.place, problem, "Name it with --column, or leave it out with --ignore.", *offers)
    if found.get("site") == -1 or not (are_new or found.keys() - {"site"}):
        remedy = "Give it a column `site`, and head the others as the model's parameters or a formula's columns are."
        raise bad(table.place, "expected a column of sites, and one of values.", remedy)
    return found, unused


def _may_name(heading: str, name: str) -> bool:
    """Return whether a heading is a usual synonym of a parameter, or has its name among other words."""
    if name == "size" and (
        words.key(heading) == "population" or words.is_listed(heading, "report_headings", "population")
    ):
        return True
    is_within = len(name) > 3 and words.contains(heading, name)
    return is_within or words.lookup("values").get(words.key(heading)) == name


def _check_parameter(reading: Reading, study: Study, name: str, values: list[float | str]) -> None:
    model = study.model
    entries = model.entries_named(name, reading.table.place)
    for entry in entries:
        if entry in (*model.fixed, *study.observation, *study.document["priors"], *study.formulas):
            reason = "is also set, or has a prior or a formula in the study"
        elif entry in model.stage_parameters:
            reason = "sets a number of stages, which every site shares"
        else:
            continue
        raise bad(reading.table.place, f"{entry} {reason}.", "Give it in one place.")
    least, most = OBSERVATION_PARAMETERS.get(name, (0.0, 1e300))
    if own := model.parameters.get(entries[0]):
        least = -1e300 if own.value < 0 or (own.prior and own.prior.support[0] < 0) else 0.0
        most = 1.0 if own.unit == "share" else 1e300
    for row, value in enumerate(values):
        if value != "" and (isinstance(value, str) or not least <= value <= most):
            expected = "a share from 0 to 1" if most == 1 else "a number" + (", 0 or more" if least == 0 else "")
            reading.fault(row, f"got {quote(value)}, expected {expected}.", "Correct it.", column=f"={name}")


def _places(reading: Reading) -> dict[str, str]:
    found, keys = dict[str, str](), set[str]()
    is_also_a_value = list(reading.positions.values()).count(reading.positions.get("site", -1)) > 1
    are_groups = is_also_a_value and reading.heading("site").casefold() != "site"  # each may have several rows
    for row, number in enumerate(reading.table.numbers):
        name = str(reading.cells("site")[row]) if reading.has("site") else f"row {number}"
        if are_groups and site_key(name) in keys:
            name = f"{name}, row {number}"
        if site_key(name) in keys or (is_missing(name) and name.casefold() != "na"):
            reading.fault(
                row, f"the site {quote(name)} is {'listed twice' if name else 'blank'}.", "Give each site one row."
            )
        keys.add(site_key(name))
        found[name] = reading.table.where(row)
    return found


def as_columns(values: SiteValues) -> dict[str, list[Any]]:
    """To be written, and read back the same."""
    names = next(iter(values.values()))
    return {"site": list(values)} | {name: [row[name] for row in values.values()] for name in names}
