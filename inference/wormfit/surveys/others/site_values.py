"""Read a table of site values, which has a row for each site with its known parameters and its covariates."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from wormfit.errors import bad, choose_from, offer, quote, require_known
from wormfit.geography.areas import AREA
from wormfit.geography.sphere import COORDINATES
from wormfit.spec import formulas
from wormfit.spec.files import Original
from wormfit.spec.study import OBSERVATION_PARAMETERS, SiteValues, Study
from wormfit.surveys import advice
from wormfit.surveys.cells import covariates
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.columns.assignment import ColumnAssignment
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.reader import TableSource
from wormfit.surveys.spelling import AS_KEYWORDS, Spelling, reader_option
from wormfit.surveys.survey import site_key
from wormfit.wording import listed, plural


@dataclass(frozen=True)
class SiteValueTable:
    """A table of site values, and how it was read."""

    values: SiteValues
    places: Mapping[str, str]  # by site, the place of its row in the file
    name: str
    reading: str  # how it was read, in a line or two
    original: Original | None
    survey_spelling: Spelling = AS_KEYWORDS  # how a remedy names the options of the survey that goes with it
    areas: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by site: its cells in any columns of areas

    @property
    def columns(self) -> list[str]:
        """The names of the parameters and covariates that the table gives."""
        return list(next(iter(self.values.values())))

    def gives_each_site(self, column: str) -> bool:
        """Return whether the table has a column, other than as the one that names its rows."""
        return column in self.columns and any(
            site_key(str(x[column])) != site_key(name) for name, x in self.values.items()
        )

    def values_for(self, sites: Mapping[str, str], areas: Iterable[Mapping[str, str]]) -> SiteValues:
        """Return the values of each of a survey's `sites`, which come with the place of their first row.

        The table may name the sites themselves, or one kind of the `areas` that they lie in. Raise if a site has no
        row.
        """
        known = {site_key(name): values for name, values in self.values.items()}
        namings = [{site: site for site in sites}, *areas]
        naming = max(namings, key=lambda candidate: sum(site_key(candidate.get(site, "")) in known for site in sites))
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
                example = self.survey_spelling.one("columns", {"site": "HEADING"})
                remedy = (
                    "Give each of those sites a row with its own size. Or fit each area as one site, by naming the "
                    f"survey's column of areas in {example}."
                )
                raise bad(self.name, problem, remedy)


def read_site_values(
    path_or_frame: object, study: Study, options: Options, are_new: bool = False, spelling: Spelling = AS_KEYWORDS
) -> SiteValueTable:
    """Read the values of a study's sites, or of sites that `are_new` and are to be predicted.

    New sites need no names. Their table is the only one that is read, so its options have no prefix.
    """
    read = partial(_read_once, TableSource(path_or_frame), study, are_new)
    table_spelling = spelling if are_new else spelling.for_table("site_values")
    table = advice.read_or_advise(read, options, lambda result: listed(result.columns), table_spelling)
    return replace(table, survey_spelling=spelling)


def _read_once(source: TableSource, study: Study, are_new: bool, options: Options) -> SiteValueTable:
    """Read the table with one set of options."""
    covariate_columns = {
        name: is_category
        for name, is_category in formulas.columns_of(study.formulas.values()).items()
        if name != "site"
    } | _columns_of_places(study)
    parameters = dict.fromkeys([*study.model.parameters, *study.model.tables, *OBSERVATION_PARAMETERS, "size"])
    table = source.table(
        replace(options, columns={name: name for name in (*covariate_columns, *parameters)} | dict(options.columns))
    )
    table = selection.keep_wanted(table, options.wanted_values)
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each site.")
    positions, unused = _assign_columns(table, options, covariate_columns, parameters, are_new)
    reading = TableReading(table, ColumnAssignment(positions, {}), options, study.model)
    # Missing coordinates are reported with the other faults of a site's place, which need not stop a batch.
    lenient = set(COORDINATES) - (set() if study.has_field else formulas.columns_of(study.formulas.values()).keys())
    columns = {
        key[1:]: covariates.read_column(
            reading, key, covariate_columns.get(key[1:], False), key[1:] in lenient and study.uses_coordinates
        )
        for key in positions
        if key != "site"
    }
    for name in columns.keys() & parameters.keys():
        _check_parameter(reading, study, name, columns[name])
    places = _row_of_each_site(reading)
    reading.require_no_faults()
    values = {site: {name: column[row] for name, column in columns.items()} for row, site in enumerate(places)}
    remarks = [f"Read {table.name} as {listed(columns)} for {plural(len(values), 'site')}", *table.remarks]
    if unused:
        remarks.append(f"not used: {listed(map(quote, unused), 6)}")
    levels = {at: headings.area_level(heading) for at, heading in enumerate(table.headings)}
    from_narrowest = sorted((at for at in levels if levels[at] is not None), key=lambda at: -(levels[at] or 0))
    areas = {site: tuple(str(table.columns[at][row]) for at in from_narrowest) for row, site in enumerate(places)}
    return SiteValueTable(values, places, table.name, "; ".join(remarks) + ".", source.original, areas=areas)


def _columns_of_places(study: Study) -> dict[str, bool]:
    """Return the columns that may say where a site is, each with whether it is a category."""
    columns = dict.fromkeys(COORDINATES, False) if study.uses_coordinates else {}
    if study.areas_table:
        columns |= dict.fromkeys(filter(None, [AREA, study.areas_table.column]), True)
    return columns


def _assign_columns(
    table: Table, options: Options, wanted: Iterable[str], parameters: Mapping[str, None], are_new: bool
) -> tuple[dict[str, int], list[str]]:
    """Return the position of `site` and of each "=name", and the headings that are not used.

    `wanted` are the formulas' covariates. Raise if an unused heading is like the name of a parameter.
    """
    positions = {}
    for name, heading in options.columns.items():
        require_known(reader_option("columns"), "column", name, ["site", *wanted, *parameters])
        positions["site" if name == "site" else f"={name}"] = table.position_for(name, heading)
    taken = {*table.ignored_columns(options.ignored), *positions.values()}
    free = [at for at in range(len(table.headings)) if at not in taken]
    for name in wanted:
        if f"={name}" not in positions and table.find(name):
            positions[f"={name}"] = table.position(name, "a formula")
        elif f"={name}" not in positions and name in COORDINATES:
            positions |= {f"={name}": at for at in reversed(free) if headings.role(table.headings[at]) == name}
    positions = {f"={table.headings[at]}": at for at in free if table.headings[at] in parameters} | positions
    sites = [at for at in free if headings.column_of(table.headings[at]) == "site"]
    sites.sort(key=lambda at: table.headings[at].casefold() != "site")
    if "site" not in positions and (sites or not are_new):
        candidates = sites or [at for at in free if table.headings[at] not in parameters]
        if candidates:
            positions["site"] = candidates[0]
    unused = [table.headings[at] for at in free if at not in positions.values()]
    folded = {name.casefold(): name for name in parameters if f"={name}" not in positions}
    for heading in unused:
        near = [folded[key] for key in difflib.get_close_matches(heading.casefold(), folded, 1, 0.8)]
        near += [name for name in folded.values() if _may_name(heading, name) and not are_new]
        if near:
            offers = offer("it is", columns={near[0]: heading}), offer("it is not", ignore=[heading])
            problem = f"{quote(heading)} may be the parameter {near[0]}."
            remedy = f"Name it with {reader_option('columns')}, or leave it out with {reader_option('ignore')}."
            raise bad(table.place, problem, remedy, *offers)
    if not are_new and ("site" not in positions or len(positions) < 2):
        remedy = "Give it a column `site`, and head the others as the model's parameters or a formula's columns are."
        raise bad(table.place, "expected a column of sites, and one of values.", remedy)
    return positions, unused


def _may_name(heading: str, name: str) -> bool:
    """Return whether a heading is a usual synonym of a parameter, or has its name among other words."""
    if name == "size" and (
        words.key(heading) == "population" or words.is_listed(heading, "report_headings", "population")
    ):
        return True
    is_within = len(name) > 3 and words.contains(heading, name)
    return is_within or words.lookup("values").get(words.key(heading)) == name


def _check_parameter(reading: TableReading, study: Study, name: str, values: list[float | str]) -> None:
    """Raise if the study also sets a parameter, and add a fault for each of its values that is out of range."""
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
    if parameter := model.parameters.get(entries[0]):
        least = -1e300 if parameter.value < 0 or (parameter.prior and parameter.prior.support[0] < 0) else 0.0
        most = 1.0 if parameter.unit == "share" else 1e300
    for row, value in enumerate(values):
        if value != "" and (isinstance(value, str) or not least <= value <= most):
            expected = "a share from 0 to 1" if most == 1 else "a number" + (", 0 or more" if least == 0 else "")
            reading.add_fault(row, f"got {quote(value)}, expected {expected}.", "Correct it.", column=f"={name}")


def _row_of_each_site(reading: TableReading) -> dict[str, str]:
    """Return the place of each site's row, and add a fault for each site that is blank or is listed twice."""
    places: dict[str, str] = {}
    keys: set[str] = set()
    is_also_a_value = list(reading.positions.values()).count(reading.positions.get("site", -1)) > 1
    are_groups = is_also_a_value and reading.heading("site").casefold() != "site"  # each may have several rows
    for row, number in enumerate(reading.table.row_numbers):
        name = str(reading.cells("site")[row]) if reading.has("site") else f"row {number}"
        if are_groups and site_key(name) in keys:
            name = f"{name}, row {number}"
        if site_key(name) in keys or (is_missing(name) and name.casefold() != "na"):
            reading.add_fault(
                row, f"the site {quote(name)} is {'listed twice' if name else 'blank'}.", "Give each site one row."
            )
        keys.add(site_key(name))
        places[name] = reading.table.where(row)
    return places


def as_columns(values: SiteValues) -> dict[str, list[str] | list[float | str]]:
    """Return the columns of a table that `read_site_values` reads back as the same values."""
    names = next(iter(values.values()))
    return {"site": list(values), **{name: [row[name] for row in values.values()] for name in names}}
