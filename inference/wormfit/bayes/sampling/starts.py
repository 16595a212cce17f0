"""Where a problem's chains start, and whether they reached every mode of its posterior.

`search.py` has the general methods, for any log density. This file applies them to a problem.
"""

import numpy as np
from jaxtyping import Float

from wormfit import progress
from wormfit.bayes.checks import plausibility
from wormfit.bayes.model.draws import complete_draws, draw_from_prior
from wormfit.bayes.sampling import accuracy, search
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.sampling.recentring import Composition, log_volume, recentre_walks
from wormfit.dynamics import evaluate
from wormfit.errors import InputError, bad
from wormfit.wording import figure

_CANDIDATES = 128  # draws from the prior
_SLOW_CANDIDATES = 32  # that are tried with an adaptive solver
_STARTS = 8
_NEGLIGIBLE = np.log(search.LEAST_SHARE / 100)  # the log of a mode's share, allowing for the error of Laplace's method
_SHORTEST_CHAIN = 100  # that can be said to have missed a mode


def choose_starts(plan: SolverPlan, random: np.random.Generator) -> tuple[SolverPlan, Float[np.ndarray, "starts size"]]:
    """Return a plan that can solve most draws from the prior, and the most probable of those draws as points.

    Raise an InputError if none can be solved, or if the model cannot show what the survey saw.
    """
    draws = draw_from_prior(plan.problem, _CANDIDATES, random, central=0.9)
    with progress.bar("Compiling"):
        while True:
            points, log_density = plan.density.to_points(draws), plan.log_density()
            tried = points if plan.solver.method == "fast" else points[:_SLOW_CANDIDATES]
            heights = np.array([log_density(point)[0] for point in tried])
            if np.isfinite(heights).mean() >= 0.5 or not plan.is_fixed_step:
                break
            plan = plan.with_stiffer_solver()
        best = [index for index in np.argsort(-heights)[:_STARTS] if np.isfinite(heights[index])]
        if not best:
            remedy = (
                "Check the model with `wormfit r0` and `wormfit simulate`, and that no prior allows a negative rate."
            )
            raise bad(plan.problem.study.name, "the model could not be solved at any draw from its priors.", remedy)
        best_draws = complete_draws(plan.problem, evaluate.subset(draws, best))
        plausibility.require_infection(plan, best_draws)
        if faults := plausibility.measures_out_of_range(plan, best_draws, allowed=0.5):
            raise InputError(*faults)
        return accuracy.tune_step(plan, points[best], 0.5 + 0.01 * np.abs(heights[best])), points[best]


def climb_from_prior(plan: SolverPlan, seed: int, climbs: int) -> list[search.Summit]:
    """Return the local maxima of the posterior that are reached from all over the priors, far into their tails."""
    count = 10 * climbs if plan.solver.method == "fast" else 3 * climbs
    random = np.random.default_rng([seed, 2])
    draws = draw_from_prior(plan.problem, _CANDIDATES, random, central=0.999, stratified=True)
    with progress.bar("Searching"):
        return search.find_summits(plan.log_density(), plan.density.to_points(draws)[:count], climbs)


def climb_recentred(plan: SolverPlan, summits: list[search.Summit]) -> list[search.Summit]:
    """Climb on from some summits in the coordinates that suit the problem's random walks.

    In the model's own coordinates, a summit has far larger steps than most of the posterior, and lies outside it.
    A summit is dropped if its height and its curvature show that it holds a negligible share of the posterior.
    """
    coordinates = recentre(plan, summits[0].point[None, :])
    worthwhile = [summit.point for summit in summits if summit.height > summits[0].height - search.WORTH_A_VISIT]
    log_density, unit = coordinates.wrap(plan.log_density()), np.ones(plan.density.size)
    with progress.bar("Searching"):
        climbed = [search.climb(log_density, point, unit) for point in coordinates.straighten(np.array(worthwhile))]
    climbed.sort(key=lambda summit: -summit.height)
    masses = [summit.height + log_volume(log_density, summit.point) for summit in climbed]
    heavy = (summit for summit, mass in zip(climbed, masses, strict=True) if not mass < masses[0] + _NEGLIGIBLE)
    return [search.Summit(coordinates.bend(summit.point), summit.height) for summit in heavy]


def recentre(plan: SolverPlan, points: Float[np.ndarray, "points size"]) -> Composition:
    """Return the coordinates that suit the problem's random walks near these points; the model's own if it has none."""
    return recentre_walks(plan.log_density(), points, plan.density.places_of_walks(np.median(points, axis=0)))


def describe_unjoined_modes(plan: SolverPlan, chains: search.Chains, landmarks: list[np.ndarray]) -> list[str]:
    """Describe each mode by the unknown that tells them apart best, if some chain has not reached every landmark."""
    clouds = chains.clouds
    if chains.points.shape[1] < _SHORTEST_CHAIN or all(cloud.covers(point) for cloud in clouds for point in landmarks):
        return []
    centres = _distinct_centres(clouds, landmarks)
    if len(centres) < 2:
        return []
    usual_spread = np.median([cloud.points.std(axis=0) for cloud in clouds], axis=0)
    at_centres = plan.density.to_draws(np.array(centres))
    one_spread_apart = plan.density.to_draws(np.array([centres[0], centres[0] + usual_spread]))
    columns = {name: values.reshape(len(values), -1) for name, values in at_centres.items()}
    with np.errstate(all="ignore"):
        separations = {
            name: np.nan_to_num(np.ptp(values, axis=0) / np.ptp(one_spread_apart[name], axis=0))
            for name, values in columns.items()
        }
    name = max(separations, key=lambda key: separations[key].max())
    column = int(separations[name].argmax())
    labels = plan.problem.space.level_labels.get(name, plan.problem.design.sites)
    label = f"{name}[{labels[column]}]" if columns[name].shape[1] > 1 else name
    return [f"{label} = {figure(value)}" for value in np.sort(columns[name][:, column])]


def _distinct_centres(clouds: list[search.Cloud], landmarks: list[np.ndarray]) -> list[np.ndarray]:
    """Return the chains' centres and the landmarks, keeping one of any that are close or that one chain joins."""
    centres: list[np.ndarray] = []
    for point in (*(cloud.centre for cloud in clouds), *landmarks):
        is_joined = any(cloud.covers(point) and cloud.covers(centre) for cloud in clouds for centre in centres)
        if not is_joined and not any(np.allclose(point, centre, atol=0.05) for centre in centres):
            centres.append(point)
    return centres
