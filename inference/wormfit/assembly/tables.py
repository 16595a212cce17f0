"""Reading the surveys, the history and the site values of a study, and joining them into its `Inputs`."""

from collections.abc import Sequence
from dataclasses import replace

from wormfit.assembly import siting, villages
from wormfit.assembly.inputs import Inputs, TableSource
from wormfit.spec import files, formulas, schema
from wormfit.spec.study import Study
from wormfit.surveys.options import Options
from wormfit.surveys.others.history import read_rounds_elsewhere
from wormfit.surveys.others.site_values import SiteValueTable, read_site_values
from wormfit.surveys.reader import read_survey
from wormfit.surveys.rows.rules import require_consistent_surveys
from wormfit.surveys.spelling import AS_KEYWORDS, AS_TOML_KEYS, Spelling
from wormfit.surveys.survey import Survey


def read_study_tables(
    study: Study,
    site_values: "TableSource | None" = None,
    by_site: bool = False,
    is_stored: bool = False,
    keep_empty_rounds: bool = False,
) -> Inputs:
    """Read the tables that a study names.

    Args:
        study: The study. Its `hold_out` is left for the caller to apply.
        site_values: A table in place of the study's own site values.
        by_site: Let a faulty row spoil only its own site, as a batch does.
        is_stored: The tables are those of a stored folder, so the user is never asked about them.
        keep_empty_rounds: Keep the history's rounds of no coverage.
    """

    def options_of(table: schema.FileTable) -> Options:
        return Options.from_toml(**table.model_dump(exclude={"file"}), is_stored=is_stored)

    site_tables = []
    if (table := study.site_values_table) and (site_values is None or study.uses_coordinates):
        file = files.find_table("survey", table.file, study.path, f"{study.name}: site_values")
        site_tables.append(read_site_values(file, study, options_of(table), spelling=AS_TOML_KEYS))
    if site_values is not None:
        site_tables.append(read_site_values(site_values, study, Options(), spelling=AS_TOML_KEYS))
    sites = site_tables[-1] if site_tables else None

    surveys = []
    individuals: dict[str, str] = {}
    for number, entry in enumerate(study.surveys, 1):
        file = files.find_table("survey", entry.file, study.path, f"{study.name}: surveys[{number}]")
        surveys.append(read_study_survey(file, options_of(entry), by_site, study, sites, individuals, AS_TOML_KEYS))
    require_consistent_surveys([survey.rows for survey in surveys])
    inputs = siting.with_sites_placed(
        Inputs(study, tuple(surveys)).with_village_counts(), site_tables, by_site, is_stored
    )

    survey_options = [options_of(entry) for entry in study.surveys]
    history_options = Options()
    if table := study.history_table:
        file = files.find_table("history", table.file, study.path, f"{study.name}: history")
        history_options = with_shared_answer(options_of(table), survey_options)
        inputs = inputs.with_history(file, history_options, keep_empty_rounds, AS_TOML_KEYS)
    if table := study.history_elsewhere_table:
        file = files.find_table("history", table.file, study.path, f"{study.name}: history_elsewhere")
        rounds = read_rounds_elsewhere(file, study.model, options_of(table), AS_TOML_KEYS)
        inputs = replace(inputs, study=replace(inputs.study, history_elsewhere=rounds))
    return inputs if is_stored else inputs.with_ambiguities_resolved(survey_options, history_options, AS_TOML_KEYS)


def read_study_survey(
    source: TableSource,
    options: Options,
    by_site: bool,
    study: Study,
    sites: SiteValueTable | None,
    individuals: dict[str, str],
    spelling: Spelling = AS_KEYWORDS,
) -> Survey:
    """Read one survey with the covariates that the study needs of it.

    `individuals` maps each individual's name to a number. It is shared by a study's surveys, and is added to.
    """
    columns = _covariates(study, sites)
    survey = read_survey(source, options, by_site, study.model, columns, individuals, spelling, study.uses_coordinates)
    return villages.with_sample_groups(survey)


def with_shared_answer(history: Options, surveys: Sequence[Options]) -> Options:
    """Return the history's options with the surveys' answer about sites that have no rounds.

    Both a survey and a history can raise that question, and one answer serves both.
    """
    answers = [survey.assume["no-rounds"] for survey in surveys if "no-rounds" in survey.assume]
    return replace(history, assume={"no-rounds": answers[-1], **history.assume}) if answers else history


def _covariates(study: Study, sites: SiteValueTable | None) -> dict[str, bool]:
    """Return the columns that the formulas and the areas need from the surveys, and whether each is a category."""
    provided = ("site", *study.input_covariates, *(sites.columns if sites else ()), *siting.columns_provided(study))
    needed = formulas.columns_of(study.formulas.values())
    covariates = {name: is_category for name, is_category in needed.items() if name not in provided}
    column = study.areas_table.column if study.areas_table else None
    return covariates | ({column: True} if column and not (sites and sites.gives_each_site(column)) else {})
