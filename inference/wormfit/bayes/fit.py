"""From a problem to its posterior draws: a pilot, the sampler, and further tries where the result falls short."""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from wormfit import progress
from wormfit.bayes.checks import plausibility
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy, nuts, ridge, search
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS, MIN_TAIL_ESS_OF_R0, Diagnostics, diagnose
from wormfit.cluster import cores
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import beside, engine
from wormfit.errors import Fault, InputError, SolveError, bad
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding
from wormfit.wording import figure

TRIES = 3  # at the convergence rule
_TOP_UPS = 2  # longer runs of a converged fit, for R0's tail
_PILOT = nuts.Settings(draws=300, tune=200, chains=2, target_accept=0.8)
_QUICK_PILOT = replace(_PILOT, draws=150, tune=100, chains=1)
_SMALLER_STEPS = (0.9, 0.95, 0.985, 0.997)  # target acceptance rates
_TUNED_AT = 128  # points of a pilot, as a step that is too long may fail at only a few
_FEW_SITES = 10
_SMALL_SAMPLE = 100
_SHORTEST_CHAIN = 100  # that can be said to have missed a peak
_CLIMBS, _QUICK_CLIMBS = 12, 3


@dataclass
class Fit:
    plan: Plan
    settings: nuts.Settings
    draws: Draws  # completed, with the chains end to end
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics
    expected: np.ndarray
    solver: dict[str, Any]
    findings: list[Finding] = field(default_factory=list)  # other than its failures
    seconds: dict[str, float] = field(default_factory=dict)
    peaks: list[str] = field(default_factory=list)  # separate parts of the posterior that the chains did not join
    out_of_range: list[Fault] = field(default_factory=list)  # measures that the likelihood had to cut off

    @property
    def failures(self) -> list[Finding]:
        """Why the result is not to be trusted."""
        failures = [about_sampling.separate_peaks(self.peaks)] if self.peaks else self.diagnostics.failures
        if accuracy.error_matters(self.solver):
            failures.append(about_sampling.solver_error(self.solver["max_log_likelihood_error"]))
        if failed := self.solver["failed_draws"]:
            failures.append(about_sampling.posterior_draws_unsolved(failed))
        return failures + [about_sampling.measure_out_of_range(x.where, x.problem, x.remedy) for x in self.out_of_range]


@dataclass(frozen=True)
class _Chains:
    points: np.ndarray  # by chain and draw
    statistics: dict[str, np.ndarray]

    @staticmethod
    def joined(runs: "list[_Chains]") -> "_Chains":
        statistics = {name: np.vstack([run.statistics[name] for run in runs]) for name in runs[0].statistics}
        return _Chains(np.vstack([run.points for run in runs]), statistics)

    @property
    def clouds(self) -> list[search.Cloud]:
        return [search.Cloud(*chain) for chain in zip(self.points, self.statistics["lp"], strict=True)]

    @property
    def whole(self) -> search.Cloud:
        return search.Cloud(self.points.reshape(-1, self.points.shape[-1]), self.statistics["lp"].ravel())


def prepare(problem: Problem, random: np.random.Generator) -> Plan:
    """Check what only computing can check, and choose the solver."""
    with progress.bar("Compiling"):
        drawing.require_proportional_scale(problem, random)
        return accuracy.first_plan(problem, random)


@engine()
def fit(problem: Problem, seed: int, quick: bool = False, one_core: bool = False) -> Fit:
    """`quick` draws only what the convergence rule needs, on one core: for one of many sites."""
    random, given = np.random.default_rng(seed), problem.study.sampler
    automatic, threads = given.draws is None and given.tune is None, 1 if quick or one_core else cores()
    long_tail = problem.regime.is_constant and not quick and len(problem.sites) <= _FEW_SITES
    settings = nuts.Settings(
        draws=given.draws or (1500 if long_tail else 900 if quick else 1000),
        tune=given.tune or (150 if quick else 300),
        chains=given.chains or (2 if quick else 4),  # R-hat is steadier on two long chains than on four short ones
        target_accept=_SMALLER_STEPS[1 if long_tail or not automatic or not problem.regime.is_settled else 0],
    )
    plan = prepare(problem, random)
    with beside(*([partial(_compile_check, plan)] if threads > 1 else [])):
        plan, points = _starts(plan, random)
    seconds, findings = {"sampling": 0.0}, list[Finding]()

    def sample(how: nuts.Settings, starts: np.ndarray, shear: ridge.Shear | None = None) -> _Chains:
        started, log_density = time.perf_counter(), plan.log_density()
        if shear:
            log_density, starts = shear.wrap(log_density), shear.apply(starts, -1)
        drawn, statistics = nuts.sample(log_density, starts, how, _seed(random), threads)
        seconds["sampling"] += time.perf_counter() - started
        return _Chains(shear.apply(drawn) if shear else drawn, statistics)

    def scout(summit: np.ndarray) -> search.Cloud:
        return sample(_QUICK_PILOT, summit[None, :] + 1e-3 * random.normal(size=(1, len(summit)))).clouds[0]

    # A few small samples leave a ridge so broad that straightening it costs more than it saves.
    broad = quick and problem.regime.is_constant and problem.sizes.all() and problem.sizes.sum() <= _SMALL_SAMPLE
    piloted = settings.tune >= 100 and not broad
    tops = _summits(plan, seed, _QUICK_CLIMBS if quick and problem.regime.is_constant else _CLIMBS)
    # With no pilot to judge them by, only summits nearly as high as the highest must be reached.
    parts, landmarks = [points], [top.point for top in tops if top.height > tops[0].height - 3]
    if piloted:
        clouds = search.peaks(sample(_QUICK_PILOT if quick else _PILOT, points).clouds, tops, scout)
        parts, landmarks = [cloud.points for cloud in clouds], [cloud.centre for cloud in clouds]
    top_ups, result = _TOP_UPS if long_tail and automatic else 0, None
    repeats: Counter[bool] = Counter()  # those that mend the solver leave the sampler its own tries
    while True:
        try:
            if piloted:
                points = np.vstack([part[evaluate.evenly(len(part), _TUNED_AT)] for part in parts])
                plan = accuracy.tuned(plan, points, accuracy.ERROR_THAT_MATTERS / 4)
            shear = _shear(plan, parts[0]) if piloted and len(parts) == 1 else None
            shares = np.bincount(np.arange(settings.chains) % len(parts))
            chains = _Chains.joined(
                [sample(replace(settings, chains=int(n)), parts[i], shear) for i, n in enumerate(shares)]
            )
            result = _assess(plan, settings, plan.density.natural(chains.whole.points), chains.statistics, seconds)
        except SolveError as error:
            if result is None:
                raise
            findings.append(about_sampling.further_sampling_failed(str(error)))
            break
        result.peaks, parts = _separate(plan, chains, landmarks), [chains.whole.points]
        tail = result.diagnostics.tail_ess_of_r0
        if result.peaks:
            break
        better = _improved(result, automatic)
        mends_solver = better is not None and better[0] is not plan
        if better and repeats[mends_solver] + 1 < TRIES:
            repeats[mends_solver] += 1
            (plan, settings, reason), piloted = better, piloted or automatic
            findings.append(about_sampling.sampling_repeated(reason))
        elif top_ups and not result.failures and tail < MIN_TAIL_ESS_OF_R0:
            settings, top_ups = _longer(settings, MIN_TAIL_ESS_OF_R0 / tail), top_ups - 1
        else:
            break
    if long_tail and not result.failures and tail < MIN_TAIL_ESS_OF_R0:
        findings.append(about_sampling.rough_tail(tail, MIN_TAIL_ESS_OF_R0, not problem.no_r0))
    some = evaluate.subset(result.draws, evaluate.evenly(evaluate.count(result.draws), 256))
    outside = plausibility.out_of_range(result.plan, some, allowed=0.01)
    return replace(result, findings=findings, seconds=seconds, out_of_range=outside)


def _compile_check(plan: Plan) -> None:
    """So that it is ready when the draws are. A failure here is met again then."""
    trial = drawing.from_prior(plan.problem, 2, np.random.default_rng(0), central=0.1)
    accuracy.exact_expectations(plan, drawing.completed(plan.problem, trial))


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(2**31))


def _starts(plan: Plan, random: np.random.Generator) -> tuple[Plan, np.ndarray]:
    """The likelier of many draws from the prior, and a solver that can solve them."""
    draws = drawing.from_prior(plan.problem, 128, random, central=0.9)
    with progress.bar("Compiling"):
        while True:
            points, log_density = plan.density.real(draws), plan.log_density()
            heights = np.array(
                [log_density(point)[0] for point in points[: 128 if plan.solver.method == "fast" else 32]]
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
        likeliest = evaluate.subset(draws, best)
        plausibility.require_infection(plan, likeliest)
        if faults := plausibility.out_of_range(plan, drawing.completed(plan.problem, likeliest), allowed=0.5):
            raise InputError(*faults)
        return accuracy.tuned(plan, points[best], 0.5 + 0.01 * np.abs(heights[best])), points[best]


def _summits(plan: Plan, seed: int, climbs: int) -> list[search.Summit]:
    """Climbs from all over the priors, far into their tails."""
    count = 10 * climbs if plan.solver.method == "fast" else 3 * climbs
    draws = drawing.from_prior(plan.problem, 128, np.random.default_rng([seed, 2]), central=0.999, stratified=True)
    with progress.bar("Searching"):
        return search.summits(plan.log_density(), plan.density.real(draws)[:count], climbs)


def _separate(plan: Plan, chains: _Chains, landmarks: list[np.ndarray]) -> list[str]:
    """Where the posterior's peaks are, if the search found some that not every chain has reached."""
    clouds = chains.clouds
    if chains.points.shape[1] < _SHORTEST_CHAIN or all(cloud.covers(x) for cloud in clouds for x in landmarks):
        return []
    centres: list[np.ndarray] = []
    for point in (*(cloud.centre for cloud in clouds), *landmarks):
        is_known = any(cloud.covers(point) and cloud.covers(x) for cloud in clouds for x in centres)
        if not is_known and not any(np.allclose(point, x, atol=0.05) for x in centres):
            centres.append(point)
    if len(centres) < 2:
        return []
    spread = np.median([cloud.points.std(axis=0) for cloud in clouds], axis=0)
    places = plan.density.natural(np.array(centres))
    first = plan.density.natural(np.array([centres[0], centres[0] + spread]))
    columns = {name: values.reshape(len(values), -1) for name, values in places.items()}
    with np.errstate(all="ignore"):
        apart = {name: np.nan_to_num(np.ptp(x, axis=0) / np.ptp(first[name], axis=0)) for name, x in columns.items()}
    name = max(apart, key=lambda key: apart[key].max())
    site = int(apart[name].argmax())
    labels = plan.problem.groups[name].levels if name in plan.problem.groups else plan.problem.sites
    label = name + (f"[{labels[site]}]" if columns[name].shape[1] > 1 else "")
    return [f"{label} = {figure(value)}" for value in np.sort(columns[name][:, site])]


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
    drawn = {name: values for name, values in draws.items() if name not in plan.problem.known}
    return Fit(plan, settings, draws, statistics, diagnose(drawn, statistics["diverging"]), expected, solver)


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
