"""Splitting a survey's sites into populations: rows that differ in a covariate are fitted as separate sites.

In a trajectory, a covariate that has one value at a time at each site is read as changing over time instead.
"""

from collections.abc import Sequence
from dataclasses import replace

from wormfit import regimes
from wormfit.errors import bad, choose_from, quote
from wormfit.observations.row import DEFAULT_SITE, Covariates, Row, by_site
from wormfit.spec.study import Study
from wormfit.surveys.survey import site_key

_DAYS_OF_ONE_SURVEY = 28  # prevalences that were measured within this many days are treated as simultaneous


def split_populations(study: Study, rows: Sequence[Row]) -> tuple[Study, tuple[Row, ...]]:
    """Return the study with each population's values and history, and the rows with their populations as sites."""
    if not (study.formulas or study.site_values or study.model.inputs):
        return study, tuple(rows)
    if study.covariates_until is None:  # otherwise it is one origin of a backtest, which has those of the whole study
        study = replace(study, changing_columns=_find_changing_columns(study, rows))
    rows = [_with_changing_apart(row, study.changing_columns) for row in rows]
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


def _with_changing_apart(row: Row, changing: frozenset[str]) -> Row:
    """Return the row with its changing covariates set apart from those that name its population."""
    if not changing:
        return row
    return replace(
        row,
        covariates=tuple(pair for pair in row.covariates if pair[0] not in changing),
        changing=tuple(pair for pair in row.covariates if pair[0] in changing),
    )


def _find_changing_columns(study: Study, rows: Sequence[Row]) -> frozenset[str]:
    """Return the covariates that change over time within a population.

    A column that turns out to have two values at once tells populations apart. The others are then judged again within
    those populations, with categories first.
    """
    candidates = _candidates(study, rows)
    while candidates:
        populations: dict[object, list[Row]] = {}
        for row in rows:
            key = row.site, tuple(pair for pair in row.covariates if pair[0] not in candidates)
            populations.setdefault(key, []).append(row)
        groups = list(populations.values())
        splitting = next((x for x in candidates if any(_has_two_at_once(x, group) for group in groups)), None)
        if splitting is None:
            return frozenset(
                x for x in candidates if any(len({_value(x, row) for row in group}) > 1 for group in groups)
            )
        candidates.remove(splitting)
    return frozenset()


def _candidates(study: Study, rows: Sequence[Row]) -> list[str]:
    """List the columns that could be changing over time, with categories first.

    Groups never are. Rows of prevalence may be of different hosts, so there a covariate of the life cycle must be a
    number, at sites that are not made of several villages.
    """
    if not rows[0].covariates or regimes.choose_regime(study, rows).is_settled or not all(row.is_dated for row in rows):
        return []
    grouping = {
        *study.split_by,
        *(column for formula in study.formulas.values() for column in formula.grouping_columns),
    }
    of_life_cycle = {
        column
        for quantity, formula in study.formulas.items()
        if quantity == "R0" or quantity in study.model.parameters
        for column in formula.columns
    }
    is_time_series = all(row.kind.needs_time for row in rows)
    has_villages = any(study.villages.get(row.site, 1) > 1 for row in rows)
    is_number = {name: isinstance(value, float) for name, value in rows[0].covariates if name not in grouping}
    return [
        name
        for name in sorted(is_number, key=is_number.__getitem__)
        if name not in of_life_cycle or is_time_series or (is_number[name] and not has_villages)
    ]


def _value(column: str, row: Row) -> float | str:
    return dict(row.covariates)[column]


def _has_two_at_once(column: str, rows: Sequence[Row]) -> bool:
    """Return whether two of a population's rows overlap in time and differ in a column."""
    spans = []
    for row in rows:
        if row.time is not None:
            spans.append((row.time, row.time, _value(column, row)))
        elif row.start and row.end:
            margin = 0 if row.kind.needs_time else _DAYS_OF_ONE_SURVEY - 1
            last_day = max(row.end.toordinal(), row.start.toordinal() + margin)
            spans.append((row.start.toordinal(), last_day, _value(column, row)))
    last_end, last_value = -1.0, None
    for start, end, value in sorted(spans, key=lambda span: span[:2]):
        if start <= last_end and value != last_value:
            return True
        last_end, last_value = max(last_end, end), value
    return False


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
