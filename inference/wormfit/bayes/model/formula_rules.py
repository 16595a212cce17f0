"""The checks of a study's formulas against its model, its regime and its priors. Each raises an InputError."""

import numpy as np

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.errors import bad, option, require_known
from wormfit.regimes import Regime
from wormfit.spec.expressions import algebra
from wormfit.spec.formulas import Formula
from wormfit.spec.model_parts import Parameter
from wormfit.spec.study import Study, require_within


def require_time_for_changes(study: Study, regime: Regime) -> None:
    """Refuse a walk, or a changing covariate of the life cycle, in a fit that assumes that nothing changes."""
    if not regime.is_settled:
        return
    for quantity, formula in study.formulas_over_time.items():
        if formula.walks or _is_of_life_cycle(study, quantity):
            _require_dated_inputs(study, quantity, formula)
            term = f"rw({formula.walks[0].period})" if formula.walks else "its covariate"
            problem = f"{term} lets {quantity} change over time, and a fit of the {regime.description} does not."
            remedy = (
                f"Give every row a date or a `time`, and fit with {option('regime', 'trajectory')} and "
                f"{option('start', 'settled')}. Or take that term out."
            )
            raise bad(formula.where, problem, remedy)


def require_r0_for_formulas(space: ParameterSpace) -> None:
    """Refuse a prior or a formula for an R0 that is not sampled, and two formulas for R0."""
    study = space.study
    if study.scale is None and (study.r0_priors or "R0" in (*space.formulas, *study.formulas)):
        text = (
            "a prior or an effect on R0, and pooling, need a scale parameter that is neither fixed nor given a prior."
        )
        raise bad(study.name, text, "Name one under [fit] scale in the model, or put priors on the parameters.")
    if study.pooling == "partial" and "R0" in space.stated_formulas:
        raise bad(
            study.name, "R0 has both pooling and a formula.", "Drop the pooling, and add (1 | site) to the formula."
        )


def check_formulas(problem: Problem) -> None:
    """Refuse a formula for a quantity that cannot follow it, and a prior that names no term."""
    space, study = problem.space, problem.study
    require_r0_for_formulas(space)
    for quantity, formula in study.formulas.items():
        _require_prior_for_likelihood(space, quantity, formula)
    for quantity, formula in space.stated_formulas.items():
        _require_estimated(space, quantity, formula)
    for quantity, formula in study.formulas_over_time.items():
        _require_changeable(space, quantity, formula)
        _require_inputs(problem, quantity, formula)
    for change in space.observation_changes.values():
        change.require_usable(problem.with_held_rows.design.site_of_row, problem.with_held_rows.design.spans)
    check_priors_of_terms(space)


def _is_of_life_cycle(study: Study, quantity: str) -> bool:
    return quantity == "R0" or quantity in study.model.parameters


def _require_prior_for_likelihood(space: ParameterSpace, quantity: str, formula: Formula) -> None:
    """Refuse a formula for a parameter of the likelihood that has neither a prior nor a value."""
    if quantity in space.observation_defaults and quantity not in space.observation_parameters:
        raise bad(formula.where, f"{quantity} has no prior, so it is not estimated.", "Give it one under [priors].")


def _require_estimated(space: ParameterSpace, quantity: str, formula: Formula) -> None:
    """Refuse terms that tell sites apart, for a quantity that has no prior."""
    if quantity == space.study.scale:
        remedy = "Put the effect on R0, or give it a prior in the study."
        raise bad(formula.where, f"{quantity} is the scale parameter, which is calculated from R0.", remedy)
    if quantity in space.fixed or quantity in space.known:
        raise bad(formula.where, f"{quantity} has no prior, so it is not estimated.", "Give it one under [priors].")
    estimated = ["R0", *(name for name in space.quantity_priors if name != space.sampled_r0)]
    require_known(formula.where, "quantity", quantity, estimated)
    if f"{quantity}_typical" in space.study.model.parameters:
        raise bad(formula.where, f"its intercept is named {quantity}_typical, as a parameter is.", "Rename that.")


def _require_changeable(space: ParameterSpace, quantity: str, formula: Formula) -> None:
    """Refuse a change over time of a quantity that is unknown, or that acts only on the model's start or structure."""
    study, model = space.study, space.study.model
    require_known(formula.where, "quantity", quantity, ["R0", *model.parameters, *space.observation_parameters])
    if quantity == study.scale and "R0" in study.formulas_over_time:
        raise bad(formula.where, f"R0 changes over time too, by changing {quantity}.", "Keep one of the two formulas.")
    if quantity not in model.parameters:
        return
    if quantity in (*model.attendance.names, *model.stage_parameters):
        problem = f"{quantity} decides how the model is divided into compartments, so it cannot change over time."
        raise bad(formula.where, problem, "Put the change on a rate, or on the coverage of the rounds.")
    in_use = algebra.names_in([*(flow.rate for flow in model.flows), *model.measured_nodes])
    timeline_rows = space.timeline.rows if space.timeline else ()
    named_by_rows = {cell for row in timeline_rows for _, cell in row.cells if isinstance(cell, str)}
    if quantity not in (*in_use, *model.event_parameters, *named_by_rows):
        problem = f"no rate, round or measure uses {quantity}, so changing it over time would have no effect."
        raise bad(formula.where, problem, "Put the change on a parameter of the flows, or on R0.")


def _require_inputs(problem: Problem, quantity: str, formula: Formula) -> None:
    """Refuse an input whose table begins after it is needed as a covariate. After its end it holds its last value."""
    study, spans = problem.study, problem.design.spans
    _require_dated_inputs(study, quantity, formula)
    start = 0.0 if _is_of_life_cycle(study, quantity) else float(spans.min())
    for name in sorted(study.input_covariates & formula.columns.keys()):
        series = study.model.inputs[name]
        if series.span[0] > start:
            series.require_span(start, float(spans.max()), problem.clock, study.model.name)


def _require_dated_inputs(study: Study, quantity: str, formula: Formula) -> None:
    """Refuse a repeating input as a covariate of the life cycle, since R0 would then miss that season."""
    for name in sorted(study.input_covariates & formula.columns.keys()):
        if study.model.inputs[name].period and _is_of_life_cycle(study, quantity):
            problem = f"the input {name} repeats, so it is a season, which belongs in the model's rates."
            raise bad(formula.where, problem, f"Multiply the rate by exp(b * {name}), and give b a prior.")


def check_priors_of_terms(space: ParameterSpace) -> None:
    """Refuse a prior that names no term, or that lets a standard deviation be negative."""
    study = space.study
    is_spread: dict[str, bool] = {}  # by each key that names a term
    for part in space.formula_terms:
        for term in part.terms:
            is_spread |= dict.fromkeys(part.prior_keys(term), term not in part.coefficients)
    for key, prior in study.effect_priors.items():
        require_known(f"{study.name}: priors", "parameter or term", key, [*is_spread, *space.quantity_priors])
        if is_spread.get(key):
            require_within(f"{study.name}: priors.{key}", Parameter(0, prior=prior), 0, np.inf)
