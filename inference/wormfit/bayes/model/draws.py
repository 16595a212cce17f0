"""Draws of the unknowns, and what follows from each: the scale parameter, R0 in its forms, and the rows' expectations.

Draws are NumPy arrays with one row for each draw, and one column for each site where a name differs by site.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from wormfit.bayes.model.expected import Course, Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import fold
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.xla import engine
from wormfit.errors import bad
from wormfit.spec.events.attendance import NEVER_TREATED
from wormfit.spec.study import RELATIVE

Draws: TypeAlias = dict[str, np.ndarray]
PRIOR_DRAWS = 1000  # that a fit is held against


def from_prior(
    problem: Problem, count: int, random: np.random.Generator, central: float = 1 - 1e-12, stratified: bool = False
) -> Draws:
    """`central` keeps the draws to that middle share of each prior. `stratified` leaves no long tail to chance."""
    sites, draws = len(problem.sites), {}
    for name, prior in problem.priors.items():
        offsets = random.uniform(-0.5, 0.5, (count, sites) if name in problem.by_site else count)
        if stratified:
            offsets = (random.uniform(size=offsets.shape).argsort(axis=0) + 0.5 + offsets) / count - 0.5
        draws[name] = prior.quantile(0.5 + central * offsets)
    if problem.rivals:
        _redraw_impossible(problem, draws, random)
    for name, group in problem.groups.items():
        draws[name] = draws[group.spread][:, None] * random.normal(size=(count, len(group.levels)))
    return with_known(problem, draws | {effect.target: effect.at_sites(draws) for effect in problem.effects})


def with_known(problem: Problem, draws: Draws) -> Draws:
    return draws | {name: np.tile(values, (evaluate.count(draws), 1)) for name, values in problem.known.items()}


def _redraw_impossible(problem: Problem, draws: Draws, random: np.random.Generator) -> None:
    """Until no coverage is more than the share who are ever treated."""
    for _ in range(2000):
        over = draws[NEVER_TREATED] - problem.priors[NEVER_TREATED].support[0] >= problem.room(draws, np)
        if not over.any():
            return
        for name in (NEVER_TREATED, *problem.rivals):
            chosen = over if over.ndim <= draws[name].ndim else over.any(axis=1)
            draws[name][chosen] = problem.priors[name].quantile(random.uniform(size=draws[name][chosen].shape))
    text = f"by their priors, {problem.rivals[0]} and {NEVER_TREATED} nearly always pass 1 together."
    raise bad(problem.study.name, text, "Lower one of them. A coverage is a share of all hosts.")


def at_site(problem: Problem, draws: Mapping[str, np.ndarray], site: int) -> Draws:
    """The model's parameters at one site."""
    return {name: draws[name][:, site] if draws[name].ndim > 1 else draws[name] for name in problem.varied}


def at_listed_scale(problem: Problem, draws: Draws) -> tuple[Draws, int]:
    """One point for each draw and, unless the sites differ in the scale parameter alone, for each site."""
    scale, model = problem.study.scale, problem.model
    listed = {scale: np.full(evaluate.count(draws), model.parameters[scale].value)} if scale else {}
    points = {name: listed[name] if name in listed else draws[name] for name in problem.varied}
    columns = len(problem.sites) if any(values.ndim > 1 for values in points.values()) else 1
    return {name: x.ravel() if x.ndim > 1 else x.repeat(columns) for name, x in points.items()}, columns


def wanted_numbers(problem: Problem) -> tuple[str, ...]:
    numbers = ("R0", *evaluate.parts_of_r0(problem.model))
    return (*numbers, "R0_averaged") if problem.model.period else numbers


def _numbers(problem: Problem, draws: Draws) -> Draws:
    flat, columns = at_listed_scale(problem, draws)
    numbers = evaluate.reproduction_numbers(problem.model, flat, wanted_numbers(problem))
    if problem.sampled_r0 == RELATIVE:
        numbers[RELATIVE] = fold.relative_r0s(problem.model, flat)
    return {name: values.reshape(-1, columns, *values.shape[1:]) for name, values in numbers.items()}


def require_proportional_scale(problem: Problem, random: np.random.Generator) -> None:
    """R0 must follow the scale parameter exactly, at draws from the priors: listed values may switch a path off."""
    model, scale = problem.model, problem.study.scale
    if scale is None:
        return
    where, listed = f"{model.name}: fit.scale", model.parameters[scale].value
    if not listed > 0:
        raise bad(where, f"the scale parameter {scale} has the value {listed:g}.", "Give it a plausible value above 0.")
    trial = evaluate.subset(at_listed_scale(problem, from_prior(problem, 32, random, 0.9))[0], np.arange(64) % 32)
    factors = np.repeat([1.0, 0.25], 32)
    numbers = evaluate.reproduction_numbers(model, {**trial, scale: listed * factors}, wanted_numbers(problem))
    full, quartered = numbers["R0"].reshape(2, -1)
    if not (usable := np.isfinite(full) & (full > 0)).any():
        remedy = "Check that the priors and fixed values leave a path from one infected host to the next."
        raise bad(where, f"R0 is 0 or undefined, whatever {scale} is.", remedy)
    ratios = quartered[usable] / full[usable]
    if not np.allclose(ratios, 0.25, rtol=1e-6, atol=0):
        worst = ratios[np.argmax(np.abs(ratios - 0.25))]
        text = (
            f"R0 is not proportional to {scale}: at a quarter of its value, R0 is multiplied by {worst:.4g}, not 0.25."
        )
        remedy = "Name a parameter that every host infection is proportional to, once in the cycle; or remove `scale`."
        raise bad(where, text, remedy)


@engine()
def check_solvable(problem: Problem) -> None:
    """What is wrong with the model itself, found once before it is sent to many workers."""
    evaluate.checked(problem.model, problem.varied)
    require_proportional_scale(problem, np.random.default_rng(0))


def completed(problem: Problem, draws: Draws) -> Draws:
    """The draws with the scale parameter and every reproduction number that the model has."""
    model, scale, sites = problem.model, problem.study.scale, len(problem.sites)
    draws = with_known(problem, draws)
    if problem.no_r0:
        return draws
    numbers = _numbers(problem, draws)
    ratio = np.ones((1, sites))
    if scale:
        ratio = draws[str(problem.sampled_r0)] / numbers[str(problem.sampled_r0)]
        draws = {**draws, scale: ratio * model.parameters[scale].value}
    parts = {f"R0_{name}": numbers.pop(name) * ratio[:, :, None] for name in evaluate.parts_of_r0(model)}
    numbers = {name: values * ratio for name, values in numbers.items()}
    if RELATIVE in numbers:
        numbers["R0_to_persist"] = numbers["R0"] / numbers[RELATIVE]
    if not problem.regime.is_settled and evaluate.with_r0(model, problem.varied).has_dated_changes:
        # After a change, R0 need not follow the scale parameter, so it is found afresh.
        numbers["R0_final"] = _final(problem, draws)
    return numbers | parts | draws


def _final(problem: Problem, draws: Draws) -> np.ndarray:
    """R0 at each site's own last observation. Sites that end together are computed together."""
    ends = np.array([problem.last_time(site) for site in range(len(problem.sites))])
    points, found = by_draw_and_site(problem, draws), np.empty((evaluate.count(draws), len(ends)))
    for end in np.unique(ends):
        some = evaluate.subset(points, np.tile(ends == end, len(found)))
        r0 = evaluate.reproduction_numbers(problem.model, some, ["R0"], float(end))["R0"]
        found[:, ends == end] = r0.reshape(len(found), -1)
    return found


def by_draw_and_site(problem: Problem, draws: Draws) -> Draws:
    sites = len(problem.sites)
    return {name: draws[name].ravel() if draws[name].ndim > 1 else draws[name].repeat(sites) for name in problem.varied}


def expectations(
    expectation: Expectation, draws: Draws, longest: float, label: str = "Solving the draws"
) -> np.ndarray:
    """What each of the completed draws expects of each row."""
    problem = expectation.problem
    used = {name: draws[name] for name in (*problem.varied, *problem.observation) if name in draws}
    stops = timetables = None
    if expectation.solver.method != "fast" and mesh.timing_parameters(expectation.system, expectation.frozen):
        meshes, sites = expectation.meshes(by_draw_and_site(problem, draws)), len(problem.sites)
        stops = mesh.padded([np.unique(np.concatenate(meshes[n : n + sites])) for n in range(0, len(meshes), sites)])
    if problem.timetables.size:
        timetables = np.broadcast_to(problem.timetables, (evaluate.count(used), *problem.timetables.shape))
    key = ("expected", problem.shape if expectation.solver.adjusted else problem.view, expectation.solver)
    return evaluate.each(
        expectation.system, key, expectation, used, longest, batch=32, label=label, own=Course(timetables, stops)
    )
