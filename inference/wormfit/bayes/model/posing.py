"""Building a `Problem` from a study and a survey's rows, or explaining why the two do not fit each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from wormfit import regimes
from wormfit.bayes.model import formula_rules, origins, populations
from wormfit.bayes.model.observations import Observations
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.errors import Fault, InputError, bad, choose_from, fault_at, option, quote
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.row import DEFAULT_SITE, Row, by_site
from wormfit.regimes import Regime
from wormfit.spec import limits
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_changes
from wormfit.spec.model_parts import Parameter
from wormfit.spec.strata import selection
from wormfit.spec.study import OBSERVATION_PARAMETERS, RELATIVE, Study, require_within
from wormfit.surveys import matching
from wormfit.surveys.survey import site_key

_LEAST_PRIOR_MASS = 1e-9  # that truncation may leave
_UNINFORMATIVE_VALUES = {"clustering": 1, "host_correlation": None}  # for other parameters of a likelihood it is 0


def pose(study: Study, rows: Sequence[Row]) -> Problem:
    """Return the problem of fitting a study to these rows. Raise an InputError if it cannot be fitted."""
    matched_rows = matching.match_to_model(rows, study.model)
    _require_sites_unlike_levels(study, matched_rows)
    study = study.with_clustering_for(row.site for row in matched_rows)
    study, rows = populations.split_populations(study, matched_rows)
    origin = origins.choose_origin(study, rows)
    if origin and origin != study.model.origin and study.model.inputs:
        study = replace(study, model=with_changes(study.model, {"origin": origin}, study.name))
    regime = regimes.choose_regime(study, rows)
    regime.check(study)
    formula_rules.require_time_for_changes(study, regime)
    origins.require_one_origin(study, rows, regime)
    if faults := [fault for row in rows for fault in _row_faults(study.model, regime, origin, row)]:
        raise InputError(*faults)
    prepared_rows = matching.prepare_rows(rows, origin)
    if not prepared_rows:
        raise bad(rows[0].where, "no row is left to fit.", "Add a later observation.")
    observations = Observations(prepared_rows, rows_as_given=matched_rows)
    problem = Problem(study, regime, origin, observations, _findings_about_starts(study, regime, rows))
    _check_times(problem)
    problem = _hold_out_rows(problem)
    if study.scale in problem.space.known:
        problem = replace(problem, study=replace(study, scale=None))
    if problem.space.no_r0:
        problem = replace(problem, study=_without_scale(problem.space, problem.space.no_r0))
    formula_rules.check_formulas(problem)
    _check_r0_priors(problem.space)
    _check_unknowns(problem.space)
    _check_size(problem)
    _check_observation_parameters(study.name, problem.space.observation_parameters)
    return problem


def _require_sites_unlike_levels(study: Study, rows: Sequence[Row]) -> None:
    """Refuse a site that is named as a level of a stratum, because results write the two in the same way."""
    stratum_of_level = {
        site_key(level): name for name, stratum in study.model.strata.items() for level in stratum.levels
    }
    if not stratum_of_level:
        return
    first_rows = {row.site: row for row in reversed(rows) if row.site != DEFAULT_SITE}
    for row in first_rows.values():
        if name := stratum_of_level.get(site_key(row.site)):
            naming = option("columns", {name: "HEADING"})
            remedy = f"If it is that level, head its column `{name}`, or give {naming}. If not, rename one."
            raise bad(row.where, f"the site {quote(row.site)} is also a level of {name} in {study.model.name}.", remedy)


def _findings_about_starts(study: Study, regime: Regime, rows: Sequence[Row]) -> tuple[Finding, ...]:
    """Point out sites that would start from an endemic state if fitted alone, since all sites of a fit start alike."""
    if regime.starts_settled:
        return ()
    sites = [
        site for site, site_rows in by_site(rows).items() if regimes.choose_regime(study, site_rows).starts_settled
    ]
    return (about_assumptions.sites_would_start_settled(sites),) if sites else ()


def _check_times(problem: Problem) -> None:
    """Raise an InputError if a birth cohort cannot be followed, or the model does not cover the rows' times."""
    model, design, faults = problem.model, problem.design, []
    for row, span, band in zip(problem.observations.rows, design.spans, design.cohort_bands, strict=True):
        if band:
            first_birth = span.mean() - band[1] * model.year
            faults += [fault_at(row.where, *fault) for fault in problem.regime.age_problems(model, first_birth)]
    if faults:
        raise InputError(*faults)
    end = 0.0 if problem.regime.is_settled else float(design.spans.max())
    model.require_span(0.0, end)
    model.require_inputs(0.0, end)


def _hold_out_rows(problem: Problem) -> Problem:
    """Set aside the rows from the study's hold-out date on, including any row whose span reaches past that date."""
    moment, where = problem.study.hold_out, f"{problem.study.name}: {option('hold_out')}"
    if moment is None:
        return problem
    time = problem.clock.start(moment, where)
    fitted_rows, held_rows = [], []
    for row, (start, end) in zip(problem.observations.rows, problem.design.spans, strict=True):
        if row.is_dated and (start >= time or end > time):
            held_rows.append(row)
        else:
            fitted_rows.append(row)
    if not held_rows:
        raise bad(where, f"no row is from {moment} on.", "Give an earlier date.")
    observations = replace(problem.observations, rows=tuple(fitted_rows), held_rows=tuple(held_rows))
    reduced = replace(problem, observations=observations)
    fitted_sites = {row.site for row in fitted_rows}
    uninformed = [site for site in problem.design.sites if site not in fitted_sites]
    if not uninformed:
        uninformed = sorted(problem.space.observation_parameters.keys() - reduced.space.observation_parameters.keys())
    if uninformed:
        raise bad(where, f"no row before {moment} gives any information about {uninformed[0]}.", "Give a later date.")
    return reduced


def _without_scale(space: ParameterSpace, why_no_r0: str) -> Study:
    """Return the study with its scale parameter as an ordinary unknown, because there is no R0 to solve it from."""
    study = space.study
    if study.r0_priors or "R0" in (*space.formulas, *study.formulas):
        text = f"a prior or an effect on R0, and pooling, need an R0. {why_no_r0}"
        raise bad(study.name, text, "Put priors on the parameters.")
    if study.scale is None:
        return study
    if study.model.parameters[study.scale].prior is None:
        text = f"the scale parameter {study.scale} has no prior, and there is no R0 to solve it from. {why_no_r0}"
        raise bad(study.name, text, f"Give {study.scale} a prior, or fix it with {option('set')}.")
    return replace(study, scale=None, by_site=study.by_site or (study.scale,))


def _check_r0_priors(space: ParameterSpace) -> None:
    """Raise an InputError if the study's priors on R0 conflict with each other, or with what the fit samples."""
    study, name = space.study, space.study.name
    forms = [form for form in study.r0_priors if form != "R0_spread"]
    if len(forms) > 1:
        text = f"both {forms[0]} and {forms[1]} have a prior, but one is calculated from the other."
        raise bad(f"{name}: priors", text, "Keep one.")
    if RELATIVE in study.r0_priors and space.sampled_r0 != RELATIVE:
        text = (
            "this is R0 divided by R0_to_persist. It is sampled only if the model has `mating` and the fit "
            "starts at equilibrium."
        )
        raise bad(f"{name}: priors.{RELATIVE}", text, "Put the prior on R0.")
    if "R0_averaged" in study.r0_priors and space.sampled_r0 == RELATIVE:
        raise bad(
            f"{name}: priors.R0_averaged", "this fit does not sample it.", f"Put the prior on {RELATIVE}, or on R0."
        )
    if study.scale and not space.r0_prior.mass > _LEAST_PRIOR_MASS:
        text = f"this fit needs R0 above {space.regime.r0_floor:g}, but the prior rules out all such values."
        raise bad(f"{name}: priors.R0", text, "Change the prior to allow higher values, or fit a trajectory.")
    if "R0_spread" in study.r0_priors:
        require_within(f"{name}: priors.R0_spread", Parameter(0, prior=study.r0_priors["R0_spread"]), 0, np.inf)


def _check_unknowns(space: ParameterSpace) -> None:
    """Raise an InputError if a prior is empty, nothing is estimated, or nothing can differ between several sites."""
    model, name = space.study.model, space.study.name
    for parameter, prior in space.quantity_priors.items():
        if parameter in model.parameters and not prior.mass > _LEAST_PRIOR_MASS:
            text = (
                f"its prior rules out values below {prior.upper:g}, but a coverage and never_treated cannot "
                "add up to more than 1."
            )
            raise bad(f"{name}: {parameter}", text, "Lower one of them. A coverage is a share of all hosts.")
    if not (space.estimated or space.life_cycle_changes):
        raise bad(
            name, f"nothing in {model.name} is left to estimate.", "Give a parameter a prior, or set [fit] scale."
        )
    for parameter in space.by_site:
        if parameter not in space.quantity_priors and parameter not in space.known:
            raise bad(f"{name}: by_site", f"{parameter} has no prior, so it cannot differ by site.", "Give it one.")
    if len(space.sites) > 1 and not space.by_site and not any(len(walk.levels) > 1 for walk in space.walks):
        text = f"the survey has {len(space.sites)} sites, and no parameter may differ between them."
        raise bad(name, text, 'Name a scale parameter under [fit] in the model, or give by_site = ["NAME"].')


def _check_size(problem: Problem) -> None:
    sizes = (
        (len(problem.design.sites), limits.SITES_IN_ONE_FIT, "sites"),
        (problem.design.row_count, limits.ROWS_IN_ONE_FIT, "rows"),
    )
    for count, limit, noun in sizes:
        if count > limit:
            text = f"{count:,} {noun}, over the limit of {limit:,} for one fit."
            raise bad(
                problem.study.name,
                text,
                "Add up rows that measure the same thing, or fit each site separately with `wormfit batch`.",
            )


def _check_observation_parameters(study_name: str, parameters: Mapping[str, Parameter]) -> None:
    """Raise an InputError if a parameter of the likelihood is fixed at a value that makes the data uninformative."""
    fixed = {name: parameter.value for name, parameter in parameters.items() if not parameter.prior}
    for name, value in fixed.items():
        if value == _UNINFORMATIVE_VALUES.get(name, 0):
            text = f"got {value:g}, a value at which the data would carry no information."
            raise bad(f"{study_name}: {name}", text, "Give a value inside its range.")
    if fixed.get("sensitivity", 1) + fixed.get("specificity", 1) <= 1:
        remedy = "sensitivity + specificity must be above 1: check both."
        raise bad(study_name, "the test is no better than chance.", remedy)


def _row_faults(model: Model, regime: Regime, origin: date | None, row: Row) -> list[Fault]:
    """List what keeps one row from being fitted: its dates, the parameters that it names, or its ages."""
    faults = list(regime.row_problems(row, origin))
    for column in (column.name for column in row.kind.columns if column.holds == "setting"):
        cell = getattr(row, column)
        if not isinstance(cell, str):
            continue
        if cell in model.parameters:
            require_within(f"{row.where}: {cell}", model.parameters[cell], *OBSERVATION_PARAMETERS[column])
        else:
            remedy = f"Give a number, or declare it in the study's [parameters]. {choose_from(cell, model.parameters)}"
            faults.append((f"`{column}` names an unknown parameter, {quote(cell)}.", remedy))
    if row.age_min is not None:
        faults += _age_faults(model, row)
    return [fault_at(row.where, *fault) for fault in faults]


def _age_faults(model: Model, row: Row) -> list[tuple[str, str]]:
    """Return the fault and its remedy if neither a stratum of age nor a birth cohort can give the row's ages."""
    measure = matching.measure_of(row, model)
    if selection.age_of(model, measure):
        return []
    measured = [model.populations[name] for name in measure.populations]
    if age_strata := [name for population in measured for name in population.strata if model.strata[name].is_age]:
        remedy = f"Add up the age bands, or define the measure without adding up over {age_strata[0]}."
        return [(f"the row has ages, and {measure.name} does not vary by {age_strata[0]}.", remedy)]
    if not measure.is_share or len(measured) != 1 or measured[0].is_burden or measured[0].means:
        text = f"ages need a share of one population's individuals, and {measure.name} is not one."
        return [(text, "Add up the age bands, or give the model ages with `strata.age`.")]
    return []
