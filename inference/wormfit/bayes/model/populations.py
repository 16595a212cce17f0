"""Rows that differ in a covariate are separate populations, and each is fitted as a site of its own."""

from collections.abc import Sequence
from dataclasses import replace

from wormfit.errors import bad, choose_from, quote
from wormfit.observations.row import DEFAULT_SITE, Covariates, Row, by_site
from wormfit.spec.study import SiteValues, Study
from wormfit.surveys.survey import site_key


def split(study: Study, rows: Sequence[Row]) -> tuple[Study, tuple[Row, ...]]:
    """The study has the values and the history of each population."""
    if not (study.formulas or study.site_values or study.model.inputs):
        return study, tuple(rows)
    names: dict[tuple[object, ...], str] = {}
    values: dict[str, dict[str, float | str]] = {}
    history = list(study.history or ())
    for site, own in by_site(rows).items():
        distinct = dict.fromkeys(row.covariates for row in own)
        varying = _telling_apart(list(distinct))
        for covariates in distinct:
            parts = (covariates[at] for at in varying)
            labels = [f"{name} {x:g}" if isinstance(x, float) else x for name, x in parts]
            name = ", ".join([site, *labels] if site != DEFAULT_SITE or not labels else labels)
            names[site, covariates] = name = name if name not in values else f"{name} ({len(values) + 1})"
            values[name] = {**study.site_values.get(site, {}), **dict(covariates), "site": site}
            values[name] |= of_inputs(study, site, own[0].where)
            history += (replace(x, site=name) for x in study.history_at(site) if x.site not in (None, name))
    found = tuple(replace(row, site=names[row.site, row.covariates]) for row in rows)
    site_values: SiteValues = values
    return replace(study, site_values=site_values, history=None if study.history is None else tuple(history)), found


def _telling_apart(populations: Sequence[Covariates]) -> list[int]:
    """A few covariates that are enough to name them: categories first, from that with most levels."""
    columns = [[value for _, value in column] for column in zip(*populations, strict=True)]
    chosen, count = list[int](), 1
    for at in sorted(range(len(columns)), key=lambda at: (isinstance(columns[at][0], float), -len(set(columns[at])))):
        if (more := len(set(zip(*(columns[x] for x in (*chosen, at)), strict=True)))) > count:
            chosen, count = [*chosen, at], more
    return chosen


def of_inputs(study: Study, site: str, where: str) -> dict[str, float]:
    """Which series of each input the site has."""
    found = {}
    for series in (series for series in study.model.inputs.values() if series.sites):
        keys = list(map(site_key, series.sites))
        if site_key(site) not in keys:
            problem = f"the input {series.name} has no values for the site {quote(site)}."
            raise bad(where, problem, f"Add them, or correct the name. {choose_from(site, series.sites)}")
        found[series.selector] = float(keys.index(site_key(site)))
    return found
