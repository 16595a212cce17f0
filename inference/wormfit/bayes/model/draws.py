"""Draws of the unknowns, and the quantities that follow from each: the scale parameter and every form of R0.

Draws are *complete* once `complete_draws` has added those quantities and the values that are known by site.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.design import Design
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws, KnownValues, PriorSampler
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import fold
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.xla import engine
from wormfit.errors import bad
from wormfit.spec.model import Model
from wormfit.spec.study import RELATIVE

PRIOR_DRAWS = 1000  # with which a posterior is compared
_SCALE_TRIALS = 32  # draws at which R0 is tested for being proportional to the scale parameter


def draw_from_prior(
    problem: Problem, count: int, random: np.random.Generator, central: float = 1 - 1e-12, stratified: bool = False
) -> Draws:
    """Draw all the unknowns from their priors. `PriorSampler` describes `central` and `stratified`."""
    sampler = PriorSampler(count, random, central, stratified)
    draws: Draws = {}
    for block in problem.space.blocks:
        draws |= block.draw_from_prior(draws, sampler)
    return draws


def with_known_values(problem: Problem, draws: Draws) -> Draws:
    """Return the draws with the parameters whose value at each site is known."""
    return draws | KnownValues(problem.space.known).as_draws(evaluate.count(draws))


def parameters_at_site(problem: Problem, draws: Mapping[str, np.ndarray], site: int, time: float = 0.0) -> Draws:
    """Return the draws of the model's varied parameters at one site, with any that changes as it stands at a time."""
    points = {name: draws[name][:, site] if draws[name].ndim > 1 else draws[name] for name in problem.space.varied}
    for name, change in problem.space.life_cycle_changes.items() if time else ():
        points[name] = change.link.shift(
            points[name], change.of_rows(draws, np.array([site]), np.full((1, 2), time))[:, 0]
        )
    return points


def step_functions_at_site(problem: Problem, draws: Draws, site: int) -> Draws:
    """Return the step function of each of the model's parameters that changes over time, far into the future."""
    first_values = parameters_at_site(problem, draws, site)
    return {
        step_functions.key_of(name): change.step_function(first_values[name], draws, site)
        for name, change in problem.space.life_cycle_changes.items()
    }


def by_draw_and_site(problem: Problem, draws: Draws) -> Draws:
    """Return the model's varied parameters with one entry for each draw and site, where the site changes fastest."""
    return flatten_sites(draws, problem.space.varied, len(problem.design.sites))


def flatten_sites(draws: Draws, names: tuple[str, ...], site_count: int) -> Draws:
    """Return the named quantities with one entry for each draw and site, repeating those that the sites share."""
    return {name: draws[name].ravel() if draws[name].ndim > 1 else draws[name].repeat(site_count) for name in names}


def at_listed_scale(space: ParameterSpace, draws: Draws) -> tuple[Draws, int]:
    """Return the model's varied parameters with the scale parameter at its listed value, and the entries per draw.

    Each draw has one entry if the sites differ in the scale parameter alone, and otherwise one for each site.
    """
    if scale := space.study.scale:
        draws = draws | {scale: np.full(evaluate.count(draws), space.study.model.parameters[scale].value)}
    entries_per_draw = len(space.sites) if any(draws[name].ndim > 1 for name in space.varied) else 1
    return flatten_sites(draws, space.varied, entries_per_draw), entries_per_draw


def reproduction_number_names(model: Model) -> tuple[str, ...]:
    """Name the forms and parts of R0 that a fit of this model reports."""
    names = ("R0", *evaluate.parts_of_r0(model))
    return (*names, "R0_averaged") if model.period else names


def require_proportional_scale(problem: Problem, random: np.random.Generator) -> None:
    """Raise an InputError unless R0 is exactly proportional to the scale parameter.

    The test is at draws from the priors, because the listed values may switch a path of transmission off.
    """
    model, scale = problem.model, problem.study.scale
    if scale is None:
        return
    where, listed = f"{model.name}: fit.scale", model.parameters[scale].value
    if not listed > 0:
        raise bad(where, f"the scale parameter {scale} has the value {listed:g}.", "Give it a plausible value above 0.")
    points, _ = at_listed_scale(problem.space, draw_from_prior(problem, _SCALE_TRIALS, random, 0.9))
    twice = evaluate.subset(points, np.tile(np.arange(_SCALE_TRIALS), 2))
    scales = listed * np.repeat([1.0, 0.25], _SCALE_TRIALS)
    numbers = evaluate.reproduction_numbers(model, {**twice, scale: scales}, reproduction_number_names(model))
    full, quartered = numbers["R0"].reshape(2, -1)
    is_usable = np.isfinite(full) & (full > 0)
    if not is_usable.any():
        remedy = "Check that the priors and fixed values leave a path from one infected host to the next."
        raise bad(where, f"R0 is 0 or undefined, whatever {scale} is.", remedy)
    ratios = quartered[is_usable] / full[is_usable]
    if not np.allclose(ratios, 0.25, rtol=1e-6, atol=0):
        worst = ratios[np.argmax(np.abs(ratios - 0.25))]
        text = (
            f"R0 is not proportional to {scale}: at a quarter of its value, R0 is multiplied by {worst:.4g}, not 0.25."
        )
        remedy = "Name a parameter that every host infection is proportional to, once in the cycle; or remove `scale`."
        raise bad(where, text, remedy)


@engine()
def check_solvable(problem: Problem) -> None:
    """Raise an InputError if the model itself is at fault, so that this is found once and not by every worker."""
    evaluate.checked(problem.model, problem.space.varied)
    require_proportional_scale(problem, np.random.default_rng(0))


def complete_draws(problem: Problem, draws: Draws) -> Draws:
    """Return the draws with the known values, the scale parameter and every reproduction number of the model."""
    return derive_quantities(problem.space, draws, problem.design)


def derive_quantities(space: ParameterSpace, draws: Draws, design: Design | None = None) -> Draws:
    """Complete draws at the sites of a parameter space. `R0_final` needs a `design`, to say when the data end."""
    model, scale = space.study.model, space.study.scale
    draws = draws | KnownValues(space.known).as_draws(evaluate.count(draws))
    if space.no_r0:
        return draws
    numbers = _numbers_at_listed_scale(space, draws)
    scale_ratio = np.ones((1, len(space.sites)))
    if scale:
        scale_ratio = draws[str(space.sampled_r0)] / numbers[str(space.sampled_r0)]
        draws[scale] = scale_ratio * model.parameters[scale].value
    parts = {f"R0_{name}": numbers.pop(name) * scale_ratio[:, :, None] for name in evaluate.parts_of_r0(model)}
    numbers = {name: values * scale_ratio for name, values in numbers.items()}
    if RELATIVE in numbers:
        numbers["R0_to_persist"] = numbers["R0"] / numbers[RELATIVE]
    if design and not space.regime.is_settled and (space.life_cycle_changes or _has_dated_changes(space)):
        ends = np.array([design.last_time(site) for site in range(len(design.sites))])
        at_ends = np.arange(len(ends)), np.column_stack([ends, ends])
        offsets = {name: change.of_rows(draws, *at_ends) for name, change in space.life_cycle_changes.items()}
        numbers["R0_final"] = later_r0(space, numbers | draws, ends, offsets)
    return numbers | parts | draws


def _numbers_at_listed_scale(space: ParameterSpace, draws: Draws) -> Draws:
    """Return the reproduction numbers by draw and site, with the scale parameter at its listed value."""
    model = space.study.model
    points, entries_per_draw = at_listed_scale(space, draws)
    numbers = evaluate.reproduction_numbers(model, points, reproduction_number_names(model))
    if space.sampled_r0 == RELATIVE:
        numbers[RELATIVE] = fold.relative_r0s(model, points)
    return {name: values.reshape(-1, entries_per_draw, *values.shape[1:]) for name, values in numbers.items()}


def scale_for(space: ParameterSpace, points: Draws, r0: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """Return the scale parameter at which each point, with its other parameters, has this value of the sampled R0."""
    listed = space.study.model.parameters[str(space.study.scale)].value
    return listed * r0 / _numbers_at_listed_scale(space, points)[str(space.sampled_r0)][:, 0]


def _has_dated_changes(space: ParameterSpace) -> bool:
    return evaluate.with_r0(space.study.model, space.varied).has_dated_changes


def only_scale_changes(space: ParameterSpace) -> bool:
    """Return whether nothing but the scale parameter changes over time, so that R0 stays proportional to it."""
    return space.life_cycle_changes.keys() <= {space.study.scale} and not _has_dated_changes(space)


def later_r0(
    space: ParameterSpace, draws: Draws, times: Float[np.ndarray, " sites"], offsets: Draws
) -> Float[np.ndarray, "draws sites"]:
    """Return R0 at a time for each site, given the offsets then of the parameters that change, by draw and site.

    Sites that share a time are computed together.
    """
    if only_scale_changes(space):
        return draws["R0"] * np.exp(offsets[str(space.study.scale)])
    draw_count, site_count = evaluate.count(draws), len(times)
    points = flatten_sites(draws, space.varied, site_count)
    points |= {
        name: change.link.shift(points[name], offsets[name].ravel())
        for name, change in space.life_cycle_changes.items()
    }
    r0 = np.empty((draw_count, site_count))
    for time in np.unique(times):
        at_that_time = evaluate.subset(points, np.tile(times == time, draw_count))
        numbers = evaluate.reproduction_numbers(space.study.model, at_that_time, ["R0"], float(time))
        r0[:, times == time] = numbers["R0"].reshape(draw_count, -1)
    return r0
