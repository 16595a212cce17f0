"""Check a study's [[published]] figures: counts of positives that are compared with the fit, and never fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from wormfit.errors import bad, choose_from, require_known
from wormfit.spec import schema
from wormfit.spec.documents import TomlTable
from wormfit.spec.events import aims
from wormfit.spec.measures import Measure, prevalence_of, share_in
from wormfit.spec.model import Model
from wormfit.spec.strata import selection


class PublishedTable(schema.SchemaTable):
    """An entry of a study's [[published]]."""

    population: str | None = None
    compartments: Annotated[list[str], Field(min_length=1)] | None = None
    measure: str | None = None
    among: schema.Labels | None = None
    positive: Annotated[int, Field(ge=0)]
    examined: Annotated[int, Field(ge=1, le=10**9)]
    source: Annotated[str, Field(min_length=1)]
    meaning: str = ""
    note: str = ""


class _PublishedTables(schema.SchemaTable):
    """The key `published` alone, so that a fault names its place as the study file has it."""

    published: list[PublishedTable]


def read_published(entries: Sequence[TomlTable], model: Model, study_name: str) -> tuple[PublishedTable, ...]:
    """Return a study's published figures. Raise InputError if one is impossible, or names what the model lacks."""
    tables = schema.validate(_PublishedTables, {"published": list(entries)}, study_name).published
    for number, table in enumerate(tables, 1):
        where = f"{study_name}: published[{number}]"
        if table.positive > table.examined:
            problem = f"{table.positive:,} positive is more than the {table.examined:,} examined."
            raise bad(f"{where}.positive", problem, "Correct the counts, which may be the wrong way round.")
        published_measure(table, model, where)
    return tuple(tables)


def published_measure(table: PublishedTable, model: Model, where: str = "published") -> Measure:
    """Return the share in the model that a published figure counts. Its `meaning` describes it for the report."""
    if table.population is not None:
        require_known(f"{where}.population", "population", table.population, model.populations)
    if table.measure is not None:
        measure = _named_share(table.measure, table, model, where)
    else:
        measure = _population_share(table, model, where)
    meaning = measure.meaning or measure.name
    if levels := aims.read(table.among or {}, model, f"{where}.among"):
        measure = selection.among(model, measure, levels, None, f"{where}.among")
        meaning += f", {aims.in_words(levels)}"
    return replace(measure, meaning=table.meaning or meaning)


def _named_share(name: str, table: PublishedTable, model: Model, where: str) -> Measure:
    """Return one of the model's own measures. It must be a share, and of any population that the table names."""
    if table.compartments:
        raise bad(where, "it has both `measure` and `compartments`.", "Remove one of them.")
    require_known(f"{where}.measure", "measure", name, model.measures)
    measure = model.measures[name]
    if not measure.is_share:
        problem = f"the measure {name} is defined by `{measure.form}`, and a count of positives needs a share."
        raise bad(f"{where}.measure", problem, "Name a measure that is defined by `share`, or a `population`.")
    if table.population and measure.populations and table.population not in measure.populations:
        problem = f"the measure {name} is not of {table.population}."
        raise bad(f"{where}.population", problem, "Correct one of them, or leave `population` out.")
    return measure


def _population_share(table: PublishedTable, model: Model, where: str) -> Measure:
    """Return a population's prevalence, or its share in the table's `compartments`. A sole host need not be named."""
    if table.population is None and len(model.hosts) != 1:
        remedy = f"Add `population` or `measure`. {choose_from('', model.populations)}"
        raise bad(where, "it does not say what was examined.", remedy)
    name = table.population or model.hosts[0]
    population = model.populations[name]
    remedy = "Define the share under [measures] in the model, and name it with `measure`."
    if table.compartments is None:
        if not model.has_prevalence(name):
            raise bad(f"{where}.population", f"{model.name} defines no prevalence in {name}.", remedy)
        return replace(prevalence_of(model, name), name=f"prevalence[{name}]", meaning=f"prevalence in {name}")
    if population.means or population.is_burden:
        problem = f"the compartments of {name} do not divide it into infected and uninfected individuals."
        raise bad(f"{where}.compartments", problem, remedy)
    plain_names = {
        entry: model.entries[entry].name if entry in model.entries else entry for entry in population.compartments
    }
    for compartment in table.compartments:
        require_known(f"{where}.compartments", "compartment", compartment, dict.fromkeys(plain_names.values()))
    counted = [entry for entry, plain_name in plain_names.items() if plain_name in table.compartments]
    label = " + ".join(dict.fromkeys(table.compartments))
    return replace(share_in(model, name, counted, f"share[{label}]"), meaning=f"share of {name} in {label}")
