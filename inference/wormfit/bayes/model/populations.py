"""Splitting a survey's sites into populations: rows that differ in a covariate are fitted as separate sites."""

from collections.abc import Sequence
from dataclasses import replace

from wormfit.errors import bad, choose_from, quote
from wormfit.observations.row import DEFAULT_SITE, Covariates, Row, by_site
from wormfit.spec.study import Study
from wormfit.surveys.survey import site_key


def split_populations(study: Study, rows: Sequence[Row]) -> tuple[Study, tuple[Row, ...]]:
    """Return the study with each population's values and history, and the rows with their populations as sites."""
    if not (study.formulas or study.site_values or study.model.inputs):
        return study, tuple(rows)
    names: dict[tuple[str, Covariates], str] = {}
    values: dict[str, dict[str, float | str]] = {}
    history = list(study.history or ())
    for site, site_rows in by_site(rows).items():
        populations = list(dict.fromkeys(row.covariates for row in site_rows))
        naming_columns = _naming_columns(populations)
        for covariates in populations:
            name = _population_name(site, [covariates[index] for index in naming_columns])
            if name in values:
                name = f"{name} ({len(values) + 1})"
            names[site, covariates] = name
            values[name] = {**study.site_values.get(site, {}), **dict(covariates), "site": site}
            values[name] |= input_selectors(study, site, site_rows[0].where)
            history += [replace(past, site=name) for past in study.history_at(site) if past.site not in (None, name)]
    renamed_rows = tuple(replace(row, site=names[row.site, row.covariates]) for row in rows)
    return replace(study, site_values=values, history=None if study.history is None else tuple(history)), renamed_rows


def _population_name(site: str, covariates: Sequence[tuple[str, float | str]]) -> str:
    labels = [f"{name} {value:g}" if isinstance(value, float) else value for name, value in covariates]
    return ", ".join(labels if labels and site == DEFAULT_SITE else [site, *labels])


def _naming_columns(populations: Sequence[Covariates]) -> list[int]:
    """Choose a few covariates that tell the populations apart, preferring categories with many levels."""
    columns = [[value for _, value in column] for column in zip(*populations, strict=True)]

    def preference(index: int) -> tuple[bool, int]:
        return isinstance(columns[index][0], float), -len(set(columns[index]))

    chosen: list[int] = []
    name_count = 1
    for candidate in sorted(range(len(columns)), key=preference):
        count_with_candidate = len(set(zip(*(columns[index] for index in (*chosen, candidate)), strict=True)))
        if count_with_candidate > name_count:
            chosen.append(candidate)
            name_count = count_with_candidate
    return chosen


def input_selectors(study: Study, site: str, where: str) -> dict[str, float]:
    """Return the parameter values that select a site's own series from each input that has a series per site."""
    selectors = {}
    for series in study.model.inputs.values():
        if not series.sites:
            continue
        keys = list(map(site_key, series.sites))
        if site_key(site) not in keys:
            problem = f"the input {series.name} has no values for the site {quote(site)}."
            raise bad(where, problem, f"Add them, or correct the name. {choose_from(site, series.sites)}")
        selectors[series.selector] = float(keys.index(site_key(site)))
    return selectors
