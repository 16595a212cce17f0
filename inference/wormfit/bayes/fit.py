"""Fitting a problem by NUTS.

A fit chooses a solver, searches for the posterior's modes, runs a short pilot to tune the solver and the geometry, and
then samples. It samples again, with a finer solver, smaller steps or more draws, if the result falls short.
"""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit import progress
from wormfit.bayes.checks import plausibility
from wormfit.bayes.model.draws import complete_draws, draw_from_prior, require_proportional_scale
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy, nuts, ridge, search, starts
from wormfit.bayes.sampling.accuracy import SolverRecord
from wormfit.bayes.sampling.diagnostics import MAX_R_HAT, MIN_ESS, MIN_TAIL_ESS_OF_R0, Diagnostics, diagnose
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.sampling.recentring import Composition, whiten
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.cluster import cores
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import beside, engine
from wormfit.errors import Fault, SolveError
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding

TRIES = 3  # to meet the convergence rule, and as many again to mend the solver
_TOP_UPS = 2  # longer runs of a converged fit, to resolve R0's tail
_PILOT = nuts.Settings(draws=300, tune=200, chains=2, target_accept=0.8)
_QUICK_PILOT = replace(_PILOT, draws=150, tune=100, chains=1)
ACCEPTANCE_TARGETS = (0.9, 0.95, 0.985, 0.997)  # a higher one gives smaller steps
_TUNING_POINTS = 128  # of a pilot, because a step that is too long may fail at only a few
_FEW_SITES = 10
_SMALL_SAMPLE = 100
_SHEARS_WITH_WALKS = 3  # since a walk lets the data pin several combinations of the unknowns
_FEW_DIVERGENCES = 0.005  # a walk whose pilot has a larger share of them gets the smallest steps from the start
_CLIMBS, _QUICK_CLIMBS = 12, 3


@dataclass
class Fit:
    """The draws from a posterior, with how they were obtained and how far they can be trusted."""

    plan: SolverPlan
    settings: nuts.Settings
    draws: Draws  # complete, with the chains end to end
    statistics: dict[str, Float[np.ndarray, "chains draws"]]  # of the sampler, under ArviZ's names
    diagnostics: Diagnostics
    expected: Float[np.ndarray, "draws columns"]  # the exact location of each row's likelihood, and the probes
    solver: SolverRecord
    findings: list[Finding] = field(default_factory=list)  # other than the failures
    seconds: dict[str, float] = field(default_factory=dict)
    peaks: list[str] = field(default_factory=list)  # separate modes of the posterior that the chains did not join
    out_of_range: list[Fault] = field(default_factory=list)  # measures that the likelihood had to cut off

    @property
    def failures(self) -> list[Finding]:
        """The reasons not to trust the result."""
        failures = [about_sampling.separate_peaks(self.peaks)] if self.peaks else self.diagnostics.failures
        if self.solver.excessive_error is not None:
            failures.append(about_sampling.solver_error(self.solver.excessive_error))
        if self.solver.failed_draws:
            failures.append(about_sampling.posterior_draws_unsolved(self.solver.failed_draws))
        for fault in self.out_of_range:
            failures.append(about_sampling.measure_out_of_range(fault.where, fault.problem, fault.remedy))
        return failures


class _Retry(NamedTuple):
    """How to sample again, and why."""

    plan: SolverPlan
    settings: nuts.Settings
    reason: str


def prepare(problem: Problem, random: np.random.Generator) -> SolverPlan:
    """Run the checks of a problem that need computation, and choose its solver."""
    with progress.bar("Compiling"):
        require_proportional_scale(problem, random)
        return accuracy.first_plan(problem, random)


@engine()
def fit(
    problem: Problem, seed: int, quick: bool = False, one_core: bool = False, keeper: search.ChainKeeper | None = None
) -> Fit:
    """Sample a problem's posterior. `quick` draws only what convergence needs, on one core, for one of many sites.

    Each run of the sampler, other than a pilot, goes through the `keeper` before anything is computed from it.
    """
    return _Fitter(problem, seed, quick, 1 if quick or one_core else cores(), keeper).run()


class _Fitter:
    """The state of one fit, which changes from each attempt at sampling to the next."""

    def __init__(
        self, problem: Problem, seed: int, quick: bool, threads: int, keeper: search.ChainKeeper | None
    ) -> None:
        self.problem, self.seed, self.quick, self.threads = problem, seed, quick, threads
        self.keeper = keeper
        self.random = np.random.default_rng(seed)
        self.seconds = {"sampling": 0.0}
        self.findings: list[Finding] = []
        self.is_automatic = problem.study.sampler.draws is None and problem.study.sampler.tune is None
        # At equilibrium R0 has a long upper tail, which is worth more draws if there are few sites.
        self.resolves_tail = problem.regime.is_constant and not quick and len(problem.design.sites) <= _FEW_SITES
        self.settings = self._first_settings()
        # A few small samples leave a ridge so broad that straightening it costs more than it saves.
        sizes = problem.observations.sizes
        is_broad = quick and problem.regime.is_constant and sizes.all() and sizes.sum() <= _SMALL_SAMPLE
        self.is_piloted = self.settings.tune >= 100 and not is_broad  # whether the starts represent the posterior
        self.plan = prepare(problem, self.random)

    def run(self) -> Fit:
        """Find the posterior's modes, sample them, and check that the measures stayed in range."""
        background = [partial(_compile_solver_check, self.plan)] if self.threads > 1 else []
        with beside(*background):
            self.plan, points = starts.choose_starts(self.plan, self.random)
        result = self._sample_until_sound(*self._find_modes(points))
        tail_ess = result.diagnostics.tail_ess_of_r0
        if self.resolves_tail and not result.failures and tail_ess < MIN_TAIL_ESS_OF_R0:
            has_r0 = not self.problem.space.no_r0
            self.findings.append(about_sampling.rough_tail(tail_ess, MIN_TAIL_ESS_OF_R0, has_r0))
        thinned = evaluate.subset(result.draws, evaluate.evenly(evaluate.count(result.draws), 256))
        faults = plausibility.measures_out_of_range(result.plan, thinned, allowed=0.01)
        return replace(result, findings=self.findings, seconds=self.seconds, out_of_range=faults)

    def _first_settings(self) -> nuts.Settings:
        if self.quick:  # R-hat is steadier on two long chains than on four short ones
            draws, tune, chains = 900, 150, 2
        else:
            draws, tune, chains = 1500 if self.resolves_tail else 1000, 300, 4
        needs_care = self.resolves_tail or not self.is_automatic or not self.problem.regime.is_settled
        care = 2 if self.problem.space.walks else int(needs_care)  # a walk and the rows' noise make a funnel
        stated = self.problem.study.sampler
        return nuts.Settings(
            draws=stated.draws or draws,
            tune=stated.tune or tune,
            chains=stated.chains or chains,
            target_accept=ACCEPTANCE_TARGETS[care],
        )

    @progress.stage("Searching")
    def _find_modes(self, points: Float[np.ndarray, "points size"]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return points from which to start chains in each mode, and landmarks that every chain must reach."""
        climbs = _QUICK_CLIMBS if self.quick and self.problem.regime.is_constant else _CLIMBS
        summits = starts.climb_from_prior(self.plan, self.seed, climbs)
        if self.problem.space.walks and summits:  # their coordinates suit only the neighbourhood of a mode
            summits = starts.climb_recentred(self.plan, summits)
            points = self._beside(summits[0].point, len(points))
        if not self.is_piloted:
            # With no pilot to judge them by, only summits nearly as high as the highest must be reached.
            return [points], [summit.point for summit in summits if summit.height > summits[0].height - 3]
        coordinates = starts.recentre(self.plan, points[:1])
        if self.problem.space.walks:  # the curvature at a summit is a poor guide, so a short chain finds a better one
            points = self._explore(_QUICK_PILOT, points, coordinates).points_end_to_end
            coordinates = _straighten_ridges(self.plan, starts.recentre(self.plan, points), points)
        pilot = self._explore(_QUICK_PILOT if self.quick else _PILOT, points, coordinates)
        if self.problem.space.walks and pilot.statistics["diverging"].mean() > _FEW_DIVERGENCES:
            self.settings = replace(self.settings, target_accept=ACCEPTANCE_TARGETS[-1])
        modes = search.separate_modes(pilot.clouds, summits, self._scout)
        return [mode.points for mode in modes], [mode.centre for mode in modes]

    def _beside(self, summit: Float[np.ndarray, " size"], count: int) -> Float[np.ndarray, "count size"]:
        """Return starting points that are just beside a summit."""
        return summit[None, :] + 1e-3 * self.random.normal(size=(count, len(summit)))

    def _scout(self, summit: Float[np.ndarray, " size"]) -> search.Cloud:
        """Run one short chain from just beside a summit."""
        start = self._beside(summit, 1)
        return self._explore(_QUICK_PILOT, start, starts.recentre(self.plan, start)).clouds[0]

    def _explore(
        self, settings: nuts.Settings, points: Float[np.ndarray, "points size"], coordinates: Composition
    ) -> search.Chains:
        """Run short chains from some of the points. Their log densities are those of the model's coordinates."""
        chains, log_density = self._sample(settings, points, coordinates), self.plan.log_density()
        if not coordinates.parts:
            return chains
        heights = np.array([[log_density(point)[0] for point in chain] for chain in chains.points])
        return search.Chains(chains.points, chains.statistics | {"lp": heights})

    def _sample_until_sound(self, modes: list[np.ndarray], landmarks: list[np.ndarray]) -> Fit:
        """Sample repeatedly, until there is nothing to mend or no try is left."""
        top_ups = _TOP_UPS if self.resolves_tail and self.is_automatic else 0
        retries: Counter[str] = Counter()
        result: Fit | None = None
        while True:
            try:
                chains = self._sample_modes(modes)
                result = self._assess(chains)
            except SolveError as error:
                if result is None:
                    raise
                self.findings.append(about_sampling.further_sampling_failed(str(error)))
                return result
            result.peaks = starts.describe_unjoined_modes(self.plan, chains, landmarks)
            if result.peaks:
                return result
            modes = [chains.points_end_to_end]
            retry, tail_ess = _choose_retry(result, self.is_automatic), result.diagnostics.tail_ess_of_r0
            mended = "solver" if retry and retry.plan is not self.plan else "sampler"
            if retry and retries[mended] + 1 < TRIES:
                retries[mended] += 1
                self.plan, self.settings = retry.plan, retry.settings
                self.is_piloted = self.is_piloted or self.is_automatic
                self.findings.append(about_sampling.sampling_repeated(retry.reason))
            elif top_ups and not result.failures and tail_ess < MIN_TAIL_ESS_OF_R0:
                top_ups -= 1
                self.settings = _with_more_draws(self.settings, MIN_TAIL_ESS_OF_R0 / tail_ess)
            else:
                return result

    @progress.stage("Sampling")
    def _sample_modes(self, modes: list[np.ndarray]) -> search.Chains:
        """Tune the solver and straighten any ridge at the modes' points, and share the chains among the modes."""
        if self.is_piloted:
            points = np.vstack([mode[evaluate.evenly(len(mode), _TUNING_POINTS)] for mode in modes])
            self.plan = accuracy.tune_step(self.plan, points, accuracy.ERROR_THAT_MATTERS / 4)
        coordinates = [starts.recentre(self.plan, mode) for mode in modes]
        if self.is_piloted and len(modes) == 1:
            coordinates = [_straighten_ridges(self.plan, coordinates[0], modes[0])]
        chain_counts = np.bincount(np.arange(self.settings.chains) % len(modes))
        runs = [
            self._sample(replace(self.settings, chains=int(count)), mode, of_mode, self.keeper)
            for mode, of_mode, count in zip(modes, coordinates, chain_counts, strict=False)
        ]
        return search.Chains.join(runs)

    def _sample(
        self,
        settings: nuts.Settings,
        points: Float[np.ndarray, "points size"],
        coordinates: Composition,
        keeper: search.ChainKeeper | None = None,
    ) -> search.Chains:
        """Run NUTS once from some of the points, in these coordinates."""
        started = time.perf_counter()
        if self.problem.space.walks:
            coordinates = whiten(self.plan.log_density(), points, coordinates)
        log_density, points = coordinates.wrap(self.plan.log_density()), coordinates.straighten(points)
        seed = int(self.random.integers(2**31))

        def sample() -> search.Chains:
            drawn, statistics = nuts.sample(log_density, points, settings, seed, self.threads)
            return search.Chains(coordinates.bend(drawn), statistics)

        name = f"{seed} {settings} {self.plan.solver} {self.plan.longest_step}"
        chains = keeper(name, sample) if keeper else sample()
        self.seconds["sampling"] += time.perf_counter() - started
        return chains

    @progress.stage("Checking the draws")
    def _assess(self, chains: search.Chains) -> Fit:
        """Complete the chains' draws, check the solver at them, and diagnose their convergence."""
        unknowns = self.plan.density.to_draws(chains.points_end_to_end)
        started = time.perf_counter()
        draws = complete_draws(self.problem, unknowns)
        self.seconds["R0"] = time.perf_counter() - started
        locations, record = accuracy.check_solver(self.plan, draws)
        self.seconds["solver_check"] = time.perf_counter() - started - self.seconds["R0"]
        estimated = {name: values for name, values in draws.items() if name not in self.problem.space.known}
        diagnostics = diagnose(estimated, chains.statistics["diverging"])
        return Fit(self.plan, self.settings, draws, chains.statistics, diagnostics, locations, record)


def _compile_solver_check(plan: SolverPlan) -> None:
    """Compile the exact solver now, so that it is ready when the draws are. Any failure recurs when it is used."""
    trial = draw_from_prior(plan.problem, 2, np.random.default_rng(0), central=0.1)
    accuracy.exact_expectations(plan, complete_draws(plan.problem, trial))


def _straighten_ridges(
    plan: SolverPlan, coordinates: Composition, points: Float[np.ndarray, "points size"]
) -> Composition:
    """Return the coordinates followed by any shears that straighten a ridge through these posterior points."""
    thinned, log_density = points[evaluate.evenly(len(points), 800)], plan.log_density()
    gradients = np.array([log_density(point)[1] for point in thinned])
    for _ in range(_SHEARS_WITH_WALKS if plan.problem.space.walks else 1):
        straight = coordinates.straighten(thinned)
        straight_gradients = ridge.straightened_gradients(coordinates, straight, gradients)
        if not np.isfinite(straight_gradients).all():
            break
        if not (shear := ridge.learn_shear(straight, straight_gradients, plan.density.coordinates)):
            break
        coordinates = coordinates.then(shear)
    return coordinates


def _with_more_draws(settings: nuts.Settings, shortfall: float) -> nuts.Settings:
    """Lengthen the chains two- to threefold, given the ratio of the effective draws wanted to those obtained."""
    draws = 100 * int(np.ceil(settings.draws * np.clip(1.5 * shortfall, 2, 3) / 100))
    return replace(settings, draws=draws, tune=settings.tune + 200)


def _choose_retry(result: Fit, is_automatic: bool) -> _Retry | None:
    """Return what to try next, if anything needs mending. Only the solver is mended if the user chose the draws."""
    plan, settings, diagnostics = result.plan, result.settings, result.diagnostics
    error = result.solver.excessive_error
    if plan.is_fixed_step and error is not None:
        if error < 5 * accuracy.ERROR_THAT_MATTERS:
            finer = plan.with_step(plan.longest_step / 2)
        elif error < 100 * accuracy.ERROR_THAT_MATTERS:
            finer = plan.with_step(plan.longest_step / 4)
        else:
            finer = plan.with_stiffer_solver()
        return _Retry(finer, settings, f"by {finer}, as the solver's error moved the log likelihood by {error:.2g}")
    if not is_automatic:
        return None
    if diagnostics.divergences and accuracy.is_near_capacity(plan, result.draws):
        roomier = plan.with_room_for_stiff_draws()
        how = f"by {roomier}" if roomier.is_stiff else "with more solver steps"
        return _Retry(roomier, settings, f"{how}, as some draws are stiff")
    settings, reason = improved_settings(settings, diagnostics)
    return _Retry(plan, settings, reason) if reason else None


def improved_settings(settings: nuts.Settings, diagnostics: Diagnostics) -> tuple[nuts.Settings, str]:
    """Return settings that should mend what the diagnostics show, and the reason; or "" if nothing needs mending."""
    reasons = []
    if diagnostics.divergences:
        target = next((rate for rate in ACCEPTANCE_TARGETS if rate > settings.target_accept), settings.target_accept)
        settings = replace(settings, target_accept=target, tune=settings.tune + 200)
        reasons.append(f"with smaller steps, after {diagnostics.divergences} of the draws diverged")
    shortfall = MIN_ESS / max(min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail), 1)
    if shortfall > 1 or not diagnostics.max_r_hat <= MAX_R_HAT:
        settings = _with_more_draws(settings, shortfall)
        reasons.append(f"with {settings.draws:,} draws a chain, as the chains had not yet mixed well enough")
    return settings, ", and ".join(reasons)
