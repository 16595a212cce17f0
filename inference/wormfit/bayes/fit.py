"""From a problem to its posterior draws: a pilot, the sampler, and further tries where the result falls short."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wormfit import progress
from wormfit.bayes import accuracy, nuts, ridge
from wormfit.bayes import draws as drawing
from wormfit.bayes.accuracy import Plan
from wormfit.bayes.diagnostics import MAX_R_HAT, MIN_ESS, MIN_TAIL_ESS_OF_R0, Diagnostics, diagnose
from wormfit.bayes.draws import Draws
from wormfit.bayes.problem import Problem
from wormfit.cluster import cores
from wormfit.dynamics import evaluate
from wormfit.dynamics.runtime import engine
from wormfit.errors import bad

TRIES = 3  # at the convergence rule
_TOP_UPS = 2  # longer runs of a converged fit, for R0's tail
_PILOT = nuts.Settings(draws=300, tune=200, chains=2, target_accept=0.8)
_QUICK_PILOT = replace(_PILOT, draws=150, tune=100, chains=1)
_SMALLER_STEPS = (0.9, 0.95, 0.985, 0.997)  # target acceptance rates
_FEW_SITES = 10
_SMALL_SAMPLE = 100


@dataclass
class Fit:
    plan: Plan
    settings: nuts.Settings
    draws: Draws  # completed, with the chains end to end
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics
    expected: np.ndarray
    solver: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def failures(self) -> list[str]:
        """Why the result is not to be trusted."""
        failures = self.diagnostics.failures
        if accuracy.error_matters(self.solver):
            error = self.solver["max_log_likelihood_error"]
            failures.append(
                f"the ODE solver's error moves the log likelihood by up to {error:.2g}; narrow the fastest rates"
            )
        if failed := self.solver["failed_draws"]:
            failures.append(f"{failed} draws could not be solved at a tight tolerance; narrow the widest priors")
        return failures


@engine()
def check_solvable(problem: Problem) -> None:
    """What is wrong with the model itself, found once before it is sent to many workers."""
    evaluate.with_r0(problem.model, problem.varied)
    drawing.require_proportional_scale(problem, np.random.default_rng(0))


def prepare(problem: Problem, random: np.random.Generator) -> Plan:
    """Check what only computing can check, and choose the solver."""
    with progress.bar("Compiling"):
        drawing.require_proportional_scale(problem, random)
        return accuracy.first_plan(problem, random)


@engine()
def fit(problem: Problem, seed: int, quick: bool = False) -> Fit:
    """`quick` draws only what the convergence rule needs, on one core: for one of many fits."""
    random, given = np.random.default_rng(seed), problem.study.sampler
    automatic, threads = given.draws is None and given.tune is None, 1 if quick else cores()
    long_tail = problem.regime == "equilibrium" and not quick and len(problem.sites) <= _FEW_SITES
    settings = nuts.Settings(
        draws=given.draws or (1500 if long_tail else 900 if quick else 1000),
        tune=given.tune or (150 if quick else 300),
        chains=given.chains or (2 if quick else 4),  # R-hat is steadier on two long chains than on four short ones
        target_accept=_SMALLER_STEPS[problem.regime == "trajectory" or long_tail or not automatic],
    )
    plan, points = _starts(prepare(problem, random), random)
    seconds, notes = {"sampling": 0.0}, list[str]()

    def sample(how: nuts.Settings, shear: ridge.Shear | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        started, log_density = time.perf_counter(), plan.log_density()
        starts = shear.apply(points, -1) if shear else points
        drawn, statistics = nuts.sample(
            shear.wrap(log_density) if shear else log_density, starts, how, _seed(random), threads
        )
        seconds["sampling"] += time.perf_counter() - started
        return (shear.apply(drawn) if shear else drawn).reshape(-1, drawn.shape[-1]), statistics

    # A few small samples leave a ridge so broad that straightening it costs more than it saves.
    broad = (
        quick
        and problem.regime == "equilibrium"
        and all(row.is_share for row in problem.rows)
        and problem.sizes.sum() <= _SMALL_SAMPLE
    )
    piloted = settings.tune >= 100 and not broad
    if piloted:
        points = sample(_QUICK_PILOT if quick else _PILOT, None)[0]
    top_ups = _TOP_UPS if long_tail and automatic else 0
    while True:
        if piloted:
            plan = accuracy.tuned(plan, points[evaluate.evenly(len(points), 32)], accuracy.ERROR_THAT_MATTERS / 4)
        points, statistics = sample(settings, _shear(plan, points) if piloted else None)
        result = _assess(plan, settings, plan.density.natural(points), statistics, seconds)
        tail = result.diagnostics.tail_ess_of_r0
        if (better := _improved(result, automatic)) and len(notes) + 1 < TRIES:
            (plan, settings, reason), piloted = better, piloted or automatic
            notes.append(f"Sampling was repeated {reason}.")
        elif top_ups and not result.failures and tail < MIN_TAIL_ESS_OF_R0:
            settings, top_ups = _longer(settings, MIN_TAIL_ESS_OF_R0 / tail), top_ups - 1
        else:
            break
    if long_tail and not result.failures and tail < MIN_TAIL_ESS_OF_R0:
        notes.append(f"R0's tail ESS is {tail:.0f}, below {MIN_TAIL_ESS_OF_R0:,}, so the top of its interval is rough.")
    return replace(result, notes=notes, seconds=seconds)


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(2**31))


def _starts(plan: Plan, random: np.random.Generator) -> tuple[Plan, np.ndarray]:
    """The likelier of many draws from the prior, and a solver that can solve them."""
    draws = drawing.from_prior(plan.problem, 128, random, central=0.9)
    with progress.bar("Compiling"):
        while True:
            points, log_density = plan.density.real(draws), plan.log_density()
            heights = np.array(
                [log_density(point)[0] for point in points[: 128 if plan.solver.method == "rk4" else 32]]
            )
            if np.isfinite(heights).mean() >= 0.5 or not plan.is_fixed_step:
                break
            plan = plan.stiff()
        best = [index for index in np.argsort(-heights)[:8] if np.isfinite(heights[index])]
        if not best:
            remedy = (
                "Check the model with `wormfit r0` and `wormfit simulate`, and that no prior allows a negative rate."
            )
            raise bad(plan.problem.study.name, "the model could not be solved at any draw from its priors.", remedy)
        _require_infection(plan, evaluate.subset(draws, best))
        return accuracy.tuned(plan, points[best], 0.5 + 0.01 * np.abs(heights[best])), points[best]


def _require_infection(plan: Plan, draws: Draws) -> None:
    """A model that cannot show a positive would otherwise return its priors as if they were a fit."""
    problem = plan.problem
    expected = drawing.expectations(plan.expectation, drawing.completed(problem, draws), plan.longest)
    seen = problem.observed > 0
    if seen.any() and np.all(expected[:, seen] < 1e-12):
        if problem.is_endemic:
            text = f"in {problem.model.name} infection dies out at every draw tried, yet the survey has positives."
            remedy = "A settled fit needs new susceptibles and R0 above 1. For an outbreak, give each row a `time`."
        else:
            text = f"in {problem.model.name} nothing is ever infected, yet the survey has positives."
            remedy = "Put some infection in [initial]."
        raise bad(problem.study.name, text, remedy)


def _shear(plan: Plan, points: np.ndarray) -> ridge.Shear | None:
    chosen, log_density = points[evaluate.evenly(len(points), 800)], plan.log_density()
    gradients = np.array([log_density(point)[1] for point in chosen])
    return ridge.learn(chosen, gradients, plan.density.coordinates) if np.isfinite(gradients).all() else None


def _assess(
    plan: Plan, settings: nuts.Settings, draws: Draws, statistics: dict[str, np.ndarray], seconds: dict[str, float]
) -> Fit:
    started = time.perf_counter()
    draws = drawing.completed(plan.problem, draws)
    seconds["R0"] = time.perf_counter() - started
    expected, solver = accuracy.measure(plan, draws)
    seconds["solver_check"] = time.perf_counter() - started - seconds["R0"]
    return Fit(plan, settings, draws, statistics, diagnose(draws, statistics["diverging"]), expected, solver)


def _longer(settings: nuts.Settings, shortfall: float) -> nuts.Settings:
    draws = 100 * int(np.ceil(settings.draws * np.clip(1.5 * shortfall, 2, 3) / 100))
    return replace(settings, draws=draws, tune=settings.tune + 200)


def _improved(result: Fit, automatic: bool) -> tuple[Plan, nuts.Settings, str] | None:
    """What to try next and why, or None when there is nothing to mend. The solver is mended even if the user chose the
    draws.
    """
    plan, settings, found = result.plan, result.settings, result.diagnostics
    if plan.is_fixed_step and accuracy.error_matters(result.solver):
        error = result.solver["max_log_likelihood_error"]
        finer = (
            plan.with_step(plan.longest / (2 if error < 5 * accuracy.ERROR_THAT_MATTERS else 4))
            if error < 100 * accuracy.ERROR_THAT_MATTERS
            else plan.stiff()
        )
        return finer, settings, f"by {finer}, as the solver's error moved the log likelihood by {error:.2g}"
    if not automatic:
        return None
    if found.divergences and plan.is_fixed_step and accuracy.is_cramped(plan, result.draws):
        return plan.with_room(8 * plan.solver.capacity), settings, "with more solver steps, as some draws are stiff"
    shortfall, reasons = MIN_ESS / max(min(found.min_ess_bulk, found.min_ess_tail), 1), []
    if found.divergences:
        accept = next((rate for rate in _SMALLER_STEPS if rate > settings.target_accept), settings.target_accept)
        settings = replace(settings, target_accept=accept, tune=settings.tune + 200)
        reasons.append(f"with smaller steps, after {found.divergences} of the draws diverged")
    if shortfall > 1 or not found.max_r_hat <= MAX_R_HAT:
        settings = _longer(settings, shortfall)
        reasons.append(f"with {settings.draws:,} draws a chain, as the chains had not yet mixed well enough")
    return (plan, settings, ", and ".join(reasons)) if reasons else None
