"""From a study and its rows to a problem, or to the reason why the two do not fit each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wormfit import regimes
from wormfit.bayes.model import origins, populations
from wormfit.bayes.model.effects import keys_of
from wormfit.bayes.model.problem import Problem
from wormfit.errors import Fault, InputError, bad, choose_from, fault_at, quote, require_known
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.row import DEFAULT_SITE, Row, by_site
from wormfit.spec import limits
from wormfit.spec.model import Parameter
from wormfit.spec.model_file import with_changes
from wormfit.spec.strata import selection
from wormfit.spec.study import OBSERVATION_PARAMETERS, RELATIVE, Study, require_within
from wormfit.surveys import matching
from wormfit.surveys.survey import site_key


def pose(study: Study, rows: Sequence[Row]) -> Problem:
    given = matching.matched(rows, study.model)
    _require_sites_apart(study, given)
    study = study.with_clustering_for(row.site for row in given)
    as_given, (study, given) = given, populations.split(study, given)
    origin = origins.of_rows(study, given)
    if origin and origin != study.model.origin and study.model.inputs:
        study = replace(study, model=with_changes(study.model, {"origin": origin}, study.name))
    problem = Problem(study, given, regimes.chosen(study, given), origin)
    problem.regime.check(study)
    origins.require_one(study, given, problem.regime)
    if faults := [fault for row in given for fault in _row_faults(problem, row)]:
        raise InputError(*faults)
    fitted = matching.prepared(given, problem.origin)
    if not fitted:
        raise bad(given[0].where, "no row is left to fit.", "Add a later observation.")
    problem = replace(problem, rows=fitted, given=as_given, findings=tuple(_of_starts(problem)))
    _check_times(problem)
    problem = _holding_out(problem)
    if study.scale in problem.known:
        problem = replace(problem, study=(study := replace(study, scale=None)))
    if problem.no_r0:
        problem = replace(problem, study=_without_scale(study, problem.no_r0))
    _check_effects(problem)
    _check_study(problem)
    return problem


def _require_sites_apart(study: Study, rows: Sequence[Row]) -> None:
    """Results write a site as they write a level."""
    levels = {site_key(level): name for name, stratum in study.model.strata.items() for level in stratum.levels}
    for row in {row.site: row for row in reversed(rows) if levels and row.site != DEFAULT_SITE}.values():
        if name := levels.get(site_key(row.site)):
            remedy = (
                f"If it is that level, head its column `{name}`, or give --column {name}=HEADING. If not, rename one."
            )
            raise bad(row.where, f"the site {quote(row.site)} is also a level of {name} in {study.model.name}.", remedy)


def _of_starts(problem: Problem) -> list[Finding]:
    """The sites of one fit start alike, though some site's own rows might choose otherwise."""
    if problem.regime.starts_settled:
        return []
    sites = by_site(problem.rows).items()
    if not (settled := [site for site, rows in sites if regimes.chosen(problem.study, rows).starts_settled]):
        return []
    return [about_assumptions.sites_would_start_settled(settled)]


def _check_times(problem: Problem) -> None:
    model, faults = problem.model, []
    for row, span, band in zip(problem.rows, problem.spans, problem.cohort_bands, strict=True):
        if band:
            faults += [
                fault_at(row.where, *x) for x in problem.regime.age_problems(model, span.mean() - band[1] * model.year)
            ]
    if faults:
        raise InputError(*faults)
    model.require_span(0.0, 0.0 if problem.regime.is_settled else float(problem.spans.max()))
    model.require_inputs(0.0, 0.0 if problem.regime.is_settled else float(problem.spans.max()))


def _holding_out(problem: Problem) -> Problem:
    """A row that reaches the date is held out with those after it."""
    moment, where = problem.study.hold_out, f"{problem.study.name}: --hold-out"
    if moment is None:
        return problem
    time = problem.clock.start(moment, where)
    is_held = [
        row.is_dated and (start >= time or end > time)
        for row, (start, end) in zip(problem.rows, problem.spans, strict=True)
    ]
    kept = replace(
        problem,
        rows=tuple(row for row, held in zip(problem.rows, is_held, strict=True) if not held),
        held=tuple(row for row, held in zip(problem.rows, is_held, strict=True) if held),
    )
    if not kept.held:
        raise bad(where, f"no row is from {problem.study.hold_out} on.", "Give an earlier date.")
    lost = [site for site in problem.sites if site not in kept.sites] or sorted(
        problem.observation.keys() - kept.observation.keys()
    )
    if lost:
        raise bad(where, f"no row before {problem.study.hold_out} tells of {lost[0]}.", "Give a later date.")
    return kept


def _without_scale(study: Study, reason: str) -> Study:
    """With no R0 to solve it from, the scale parameter is fitted on its own terms."""
    if study.r0_priors or study.pooling == "partial" or "R0" in study.formulas:
        raise bad(
            study.name,
            f"a prior or an effect on R0, and pooling, need an R0. {reason}",
            "Put priors on the parameters.",
        )
    if study.scale is None:
        return study
    if study.model.parameters[study.scale].prior is None:
        problem = f"the scale parameter {study.scale} has no prior, and there is no R0 to solve it from. {reason}"
        raise bad(study.name, problem, f"Give {study.scale} a prior, or fix it with --set.")
    return replace(study, scale=None, by_site=study.by_site or (study.scale,))


def _check_effects(problem: Problem) -> None:
    study = problem.study
    if study.scale is None and (study.r0_priors or study.pooling == "partial" or "R0" in study.formulas):
        text = (
            "a prior or an effect on R0, and pooling, need a scale parameter that is neither fixed nor given a prior."
        )
        raise bad(study.name, text, "Name one under [fit] scale in the model, or put priors on the parameters.")
    if study.pooling == "partial" and "R0" in study.formulas:
        raise bad(
            study.name, "R0 has both pooling and a formula.", "Drop the pooling, and add (1 | site) to the formula."
        )
    for name, formula in study.formulas.items():
        if name == study.scale:
            raise bad(
                formula.where, f"{name} is solved from R0.", "Put the effect on R0, or give it a prior in the study."
            )
        if name in problem.fixed or name in problem.known:
            raise bad(formula.where, f"{name} has no prior, so it is not estimated.", "Give it one under [priors].")
        require_known(
            formula.where, "quantity", name, ["R0", *(x for x in problem.own_priors if x != problem.sampled_r0)]
        )
        if f"{name}_typical" in problem.model.parameters:
            raise bad(formula.where, f"its intercept is named {name}_typical, as a parameter is.", "Rename that.")
    keys = {key: term for effect in problem.effects for term in effect.terms for key in keys_of(effect, term)}
    for key, prior in study.effect_priors.items():
        require_known(f"{study.name}: priors", "parameter or term", key, [*keys, *problem.own_priors])
        if keys.get(key, "").startswith("sd("):
            require_within(f"{study.name}: priors.{key}", Parameter(0, prior=prior), 0, np.inf)


def _check_study(problem: Problem) -> None:
    study, model, name = problem.study, problem.model, problem.study.name
    if len(forms := [form for form in study.r0_priors if form != "R0_spread"]) > 1:
        text = f"both {forms[0]} and {forms[1]} have a prior, and one follows from the other."
        raise bad(f"{name}: priors", text, "Keep one.")
    if RELATIVE in study.r0_priors and problem.sampled_r0 != RELATIVE:
        text = "it is R0 over R0_to_persist, which is sampled only in a settled fit of a model with `mating`."
        raise bad(f"{name}: priors.{RELATIVE}", text, "Put the prior on R0.")
    if "R0_averaged" in study.r0_priors and problem.sampled_r0 == RELATIVE:
        raise bad(
            f"{name}: priors.R0_averaged", "this fit does not sample it.", f"Put the prior on {RELATIVE}, or on R0."
        )
    if study.scale and not problem.r0_prior.mass > 1e-9:
        text = f"this fit needs R0 above {problem.regime.r0_floor:g}, and the prior has nothing there."
        raise bad(f"{name}: priors.R0", text, "Move the prior up, or fit a trajectory.")
    if "R0_spread" in study.r0_priors:
        require_within(f"{name}: priors.R0_spread", Parameter(0, prior=study.r0_priors["R0_spread"]), 0, np.inf)
    for key, prior in problem.own_priors.items():
        if key in model.parameters and not prior.mass > 1e-9:
            text = (
                f"its prior has nothing below {prior.upper:g}, and a coverage and never_treated cannot pass 1 together."
            )
            raise bad(f"{name}: {key}", text, "Lower one of them. A coverage is a share of all hosts.")
    if not problem.estimated:
        raise bad(
            name, f"nothing in {model.name} is left to estimate.", "Give a parameter a prior, or set [fit] scale."
        )
    for parameter in problem.by_site:
        if parameter not in problem.own_priors and parameter not in problem.known:
            raise bad(f"{name}: by_site", f"{parameter} has no prior, so it cannot differ by site.", "Give it one.")
    if len(problem.sites) > 1 and not problem.by_site:
        text = f"the survey has {len(problem.sites)} sites, and no parameter may differ between them."
        raise bad(name, text, 'Name a scale parameter under [fit] in the model, or give by_site = ["NAME"].')
    sizes = ((problem.sites, limits.SITES_IN_ONE_FIT, "sites"), (problem.rows, limits.ROWS_IN_ONE_FIT, "rows"))
    for items, limit, what in sizes:
        if len(items) > limit:
            text = f"{len(items):,} {what}, over the limit of {limit:,} for one fit."
            raise bad(name, text, "Add up like rows, or fit each site on its own with `wormfit batch`.")
    _check_observation(name, problem.observation)


def _check_observation(name: str, observation: Mapping[str, Parameter]) -> None:
    fixed = {key: parameter.value for key, parameter in observation.items() if not parameter.prior}
    for key, value in fixed.items():
        if value == {"clustering": 1, "host_correlation": None}.get(key, 0):
            raise bad(
                f"{name}: {key}", f"got {value:g}, at which the data say nothing.", "Give a value inside its range."
            )
    if fixed.get("sensitivity", 1) + fixed.get("specificity", 1) <= 1:
        raise bad(name, "the test is no better than chance.", "sensitivity + specificity must be above 1: check both.")


def _row_faults(problem: Problem, row: Row) -> list[Fault]:
    faults, model = list(problem.regime.row_problems(row, problem.origin)), problem.model
    for column in (column.name for column in row.kind.columns if column.holds == "setting"):
        if isinstance(named := getattr(row, column), str):
            if named in model.parameters:
                require_within(f"{row.where}: {named}", model.parameters[named], *OBSERVATION_PARAMETERS[column])
            else:
                remedy = (
                    f"Give a number, or declare it in the study's [parameters]. {choose_from(named, model.parameters)}"
                )
                faults.append((f"`{column}` names an unknown parameter, {quote(named)}.", remedy))
    if row.age_min is not None and not selection.age_of(model, measure := matching.measure_of(row, model)):
        own = [model.populations[name] for name in measure.populations]
        if ages := [name for members in own for name in members.strata if model.strata[name].is_age]:
            remedy = f"Add up the age bands, or define the measure without adding up over {ages[0]}."
            faults.append((f"the row has ages, and {measure.name} does not vary by {ages[0]}.", remedy))
        elif not measure.is_share or len(own) != 1 or own[0].is_burden or own[0].means:
            problem_text = f"ages need a share of one population's individuals, and {measure.name} is not one."
            faults.append((problem_text, "Add up the age bands, or give the model ages with `strata.age`."))
    return [fault_at(row.where, *fault) for fault in faults]
