"""Which conclusions come from the data, and which from the priors. Each check gives figures, and findings."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

from wormfit.bayes.checks import frequencies, misfit
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import Predicted, expected_with_probes, log_priors
from wormfit.dynamics.evaluate import evenly
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.wording import figure

LEARNT = 0.25  # the narrowing from which a value counts as learnt from the data
MOVED = 1.0  # the shift, in prior standard deviations, that counts likewise
TANGLED = 0.8  # the correlation from which two parameters are not told apart
SENSITIVE = 0.1  # the relative move in an end of R0's interval, when the priors' weight is doubled or halved
CONFLICT = 0.005  # the chance, under the priors, of a posterior so far from them
RESTS_ON = 0.9  # the share of R0 that the examined hosts must hold by themselves
_DELTA = 0.01
_SAMPLES = 200  # of hosts, whose counts are held against the fitted distribution
_SITES_SCALED = 8  # power-scaling gives the largest sensitivity among this many sites


@dataclass
class Checks:
    figures: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)  # every fit has these
    problems: dict[str, list[Finding]] = field(default_factory=lambda: {"fit": [], "priors": [], "hosts": []})
    conflicts: list[str] = field(default_factory=list)  # the unknowns whose priors the data conflict with


def check(problem: Problem, posterior: Predicted, prior: Predicted) -> Checks:
    checks, draws = Checks(), posterior.draws
    scored = {name: _normal_scores(problem, name, draws, prior.draws) for name in problem.priors}
    _narrowing(checks, problem, draws, prior.draws, scored)
    _identification(checks, problem, draws, scored)
    if not problem.no_r0:
        _power_scaling(checks, draws["R0"], log_priors(problem, draws), posterior.scores)
    _predictive(checks, problem, "posterior", posterior.simulated)
    _predictive(checks, problem, "prior", prior.simulated)
    _patterns(checks, misfit.Predictions(problem, posterior.simulated, posterior.expected))
    _frequencies(
        checks, problem, frequencies.predicted(problem, draws, expected_with_probes(posterior.predictive), _SAMPLES)
    )
    _conflict(checks, problem, draws, scored)
    if not problem.no_r0:
        _unexamined(checks, problem, draws)
    return checks


def _patterns(checks: Checks, predictions: misfit.Predictions) -> None:
    problem = predictions.problem
    if sites := misfit.changed_sites(predictions):
        is_prevalence = all(measure.is_share for measure in problem.measures)
        checks.problems["fit"].append(
            about_fits.surveys_changed(sites if len(problem.sites) > 1 else [], is_prevalence)
        )
    checks.problems["fit"] += misfit.runs_of_misses(predictions)


def _frequencies(checks: Checks, problem: Problem, tables: list[frequencies.Frequencies]) -> None:
    if odd := [table for table in tables if table.p_value < misfit.LEVEL / len(tables)]:
        rows = _rows_in_words(problem, [table.row for table in odd])
        observed, expected = odd[0].observed, np.median(odd[0].expected, axis=0)
        worst = int(np.abs(np.sqrt(observed) - np.sqrt(expected)).argmax())
        finding = about_fits.counts_misdistributed(rows, odd[0].labels[worst], observed[worst], expected[worst])
        checks.problems["fit"].append(finding)


def _rows_in_words(problem: Problem, indices: Iterable[int]) -> list[str]:
    return [f"{index + 1} ({problem.rows[index].label})" for index in indices]


def _conflicts(problem: Problem, scored: Draws) -> list[tuple[str, int]]:
    """The unknowns whose priors the data conflict with, each with its site, from the worst.

    Over surveys drawn from the priors, a posterior mean varies by as much as the posterior is narrower than they.
    """
    has_positives = np.bincount(problem.site_of_row, problem.observed) > 0
    shifts, gains, odd, spreads = {}, {}, [], [group.spread for group in problem.groups.values()]
    for name, scores in scored.items():
        shift, gain = scores.mean(axis=0), np.maximum(1 - scores.var(axis=0), 0.0)
        # Little noise is no conflict; nor is a survey with no positives, which has its chance of being free.
        is_noise = name in ("dispersion", "clustering", *spreads, *(x.noise_name for x in problem.measures))
        if name == "host_correlation":  # it may well lie at either end of its range
            shift = 0 * shift
        elif is_noise or (name == "R0_typical" and not has_positives.any()):
            shift = np.maximum(shift, 0.0)
        elif name == problem.sampled_r0 and problem.regime.starts_settled:
            shift = np.where(has_positives, shift, 0.0)
        chances = 2 * stats.norm.sf(np.abs(shift) / np.sqrt(np.maximum(gain, 0.5)))
        odd += [(name, int(site)) for site in np.argsort(chances) if chances[site] < CONFLICT / len(shift)]
        if len(shift) == 1:
            shifts[name], gains[name] = shift[0], gain[0]
    if (
        not odd
        and shifts
        and stats.chi2.sf(np.sum(np.square([*shifts.values()])), sum(gains.values()) + 1) < CONFLICT / 2
    ):
        odd = [(name, 0) for name in sorted(shifts, key=lambda name: -abs(shifts[name]))[:3] if abs(shifts[name]) > 1]
    return odd


def _conflict(checks: Checks, problem: Problem, draws: Draws, scored: Draws) -> None:
    def described(name: str, site: int) -> str:
        low, high = problem.priors[name].quantile([0.025, 0.975])
        median = np.median(draws[name].reshape(len(draws[name]), -1)[:, site])
        where = f" at {problem.sites[site]}" if name in problem.by_site and len(problem.sites) > 1 else ""
        return f"{name}{where} (fitted {figure(float(median))}; prior {figure(low)} to {figure(high)})"

    if odd := _conflicts(problem, scored):
        checks.conflicts = list(dict.fromkeys(name for name, _ in odd))
        checks.problems["priors"].append(about_fits.prior_conflict([described(*each) for each in odd]))


def _unexamined(checks: Checks, problem: Problem, draws: Draws) -> None:
    hosts = problem.model.hosts
    examined = np.array([any(host in measure.populations for measure in problem.measures) for host in hosts])
    if examined.all():
        return
    with np.errstate(all="ignore"):
        held = np.nanmedian(draws["R0_by_host"][:, :, examined].sum(axis=2) / draws["R0"], axis=0).min()
    if held < RESTS_ON:
        missing = [host for host, seen in zip(hosts, examined, strict=True) if not seen]
        checks.problems["hosts"].append(about_fits.hosts_unexamined(missing))


def _normal_scores(problem: Problem, name: str, draws: Draws, prior: Draws) -> np.ndarray:
    """Draws on the scale where the prior is standard normal; by draw and site."""
    values = draws[name].reshape(len(draws[name]), -1)
    if name in problem.priors:
        return np.asarray(problem.priors[name].normal_scores(values))
    known = np.sort(prior[name][np.isfinite(prior[name])])
    knots = np.linspace(-2.5, 2.5, 11)  # a smooth map, which goes on in a straight line past the prior's draws
    logged = np.log if known[0] > 0 and values.min() > 0 else np.asarray
    places = logged(np.quantile(known, stats.norm.cdf(knots)))
    slope = (knots[-1] - knots[0]) / (places[-1] - places[0] + 1e-300)
    return np.interp(logged(values), places, knots) + slope * (
        logged(values) - np.clip(logged(values), places[0], places[-1])
    )


def _narrowing(checks: Checks, problem: Problem, draws: Draws, prior: Draws, scored: Draws) -> None:
    if not problem.no_r0:
        scored = {"R0": _normal_scores(problem, "R0", draws, prior)} | scored
    narrowed = {name: 1 - scores.std(axis=0) for name, scores in scored.items()}
    learnt = {
        name: (narrowed[name] >= LEARNT) | (np.abs(scores.mean(axis=0)) >= MOVED) for name, scores in scored.items()
    }
    checks.figures["narrowing"] = {
        f"{name}[{site}]" if len(values) > 1 else name: value
        for name, values in narrowed.items()
        for site, value in zip(problem.sites, values, strict=False)
    }
    checks.figures["learnt"] = {name: bool(values.any()) for name, values in learnt.items()}
    if not problem.no_r0:
        checks.findings.append(_of_r0(problem, prior["R0"], learnt["R0"], narrowed["R0"].min()))

    def described(name: str) -> str:
        parameter = problem.model.parameters.get(name)
        return (
            f"{name} ({parameter.meaning[0].lower()}{parameter.meaning[1:]})"
            if parameter and parameter.meaning and len(parameter.meaning) < 30
            else name
        )

    others = [name for name in learnt if name not in ("R0", problem.sampled_r0)]
    if unknown := [name for name in others if not learnt[name].any()]:
        checks.findings.append(about_fits.parameters_not_learnt([described(name) for name in unknown]))
    if known := {name: max(narrowed[name].max(), 0) for name in others if learnt[name].any()}:
        checks.findings.append(about_fits.parameters_learnt(known))


def _of_r0(problem: Problem, prior: np.ndarray, learnt: np.ndarray, narrowed: float) -> Finding:
    several = len(problem.sites) > 1
    if np.ptp(prior) == 0:
        return about_fits.r0_fixed()
    if not learnt.all():
        sites = [site for site, known in zip(problem.sites, learnt, strict=True) if not known]
        return about_fits.r0_not_learnt(sites if several else [])
    return about_fits.r0_moved() if narrowed < LEARNT else about_fits.r0_narrowed(narrowed, several)


def _identification(checks: Checks, problem: Problem, draws: Draws, scored: Draws) -> None:
    shared = [name for name in problem.priors if name != "dispersion"]
    scores = np.column_stack([scored[name][:, 0] for name in shared])
    informed = int((np.linalg.eigvalsh(np.atleast_2d(np.cov(scores.T))) < (1 - LEARNT) ** 2).sum())
    values = {
        x: draws[x].reshape(len(draws[x]), -1)[:, 0] for x in (*problem.varied, *problem.observation) if x in draws
    }
    logs = {name: np.log(x) if x.min() > 0 else x for name, x in values.items() if np.ptp(x) > 0}
    names, correlations = list(logs), np.corrcoef(list(logs.values())) if len(logs) > 1 else np.ones((1, 1))
    pairs = [(names[a], names[b], float(correlations[a, b])) for a, b in combinations(range(len(names)), 2)]
    tangled = sorted((pair for pair in pairs if abs(pair[2]) >= TANGLED), key=lambda pair: -abs(pair[2]))
    checks.figures["informed_combinations"] = {"informed": informed, "of": len(shared)}
    checks.figures["not_identified"] = [{"parameters": [a, b], "correlation": r} for a, b, r in tangled]
    if informed < len(shared):
        checks.findings.append(about_fits.combinations_not_identified(informed, len(shared)))
    for a, b, correlation in tangled[:3]:
        are_positive = bool(min(values[a].min(), values[b].min()) > 0)
        checks.findings.append(about_fits.pair_not_identified(a, b, correlation, are_positive))


def _power_scaling(checks: Checks, r0: np.ndarray, densities: Draws, scores: np.ndarray) -> None:
    """How far R0's posterior moves when a prior, or the likelihood, is raised to a power near 1."""
    parts = {name: values.reshape(len(values), -1).sum(axis=1) for name, values in densities.items()}
    r0 = r0[:, evenly(r0.shape[1], _SITES_SCALED)].T
    powers = 1 / (1 + _DELTA), 1 + _DELTA

    def sensitivity(log_density: np.ndarray) -> float:
        if not np.isfinite(log_density).all() or not np.ptp(r0) > 0:
            return float("nan")
        if np.ptp(log_density) < 1e-9:
            return 0.0
        with warnings.catch_warnings(action="ignore"):
            # So near a power of 1 the weights are almost even, and need no smoothing.
            weights = [np.exp((power - 1) * (log_density - log_density.max()))[None, :] for power in powers]
            lower, upper = (each / each.sum() for each in weights)
            return max(float(array_stats.power_scale_sense(site[None, :], lower, upper, *powers)) for site in r0)

    each = {name: sensitivity(values) for name, values in parts.items()}
    whole, data = sensitivity(np.sum(list(parts.values()), axis=0)), sensitivity(scores.sum(axis=1))
    checks.figures["power_scaling"] = {"priors": whole, "likelihood": data, "by_prior": each}
    shift = shift_of_interval(r0, np.sum(list(parts.values()), axis=0))
    checks.figures["power_scaling"]["R0_shift"] = shift
    if shift >= SENSITIVE:
        most = max(parts, key=lambda name: shift_of_interval(r0, parts[name]))
        checks.findings.append(about_fits.r0_sensitive_to_priors(shift, most))
    elif np.isfinite(shift):
        checks.findings.append(about_fits.r0_insensitive_to_priors(SENSITIVE))


def shift_of_interval(values: np.ndarray, log_prior: np.ndarray) -> float:
    """Return the largest relative move in an end of a 95% interval when the prior's weight is doubled or halved.

    `values` are positive, by site and draw. The derivative of a posterior mean in the log of the prior's power is its
    covariance with the log prior. The ends are taken as 1.96 standard deviations from the mean, on the log scale.
    """
    with np.errstate(all="ignore"):
        logs, score = np.log(values), log_prior - log_prior.mean()
        centred = logs - logs.mean(axis=1, keepdims=True)
        of_mean = (centred * score).mean(axis=1)
        of_spread = (centred**2 * score).mean(axis=1) / (2 * centred.std(axis=1))
        return float(np.expm1(np.log(2) * np.max(np.abs(of_mean) + 1.96 * np.abs(of_spread))))


def _predictive(checks: Checks, problem: Problem, stage: str, simulated: np.ndarray) -> None:
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if not len(simulated):
        return
    tail = np.minimum((simulated <= problem.observed).mean(axis=0), (simulated >= problem.observed).mean(axis=0))
    p_values, count = np.minimum(2 * tail, 1.0), len(problem.rows)
    odd = np.flatnonzero(p_values < (0.05 if stage == "posterior" else 0.01) / count)
    checks.figures[f"{stage}_predictive"] = {"p_values": p_values, "unexplained_rows": odd + 1}
    if len(odd) and stage == "posterior":
        checks.problems["fit"].append(about_fits.rows_unexplained(_rows_in_words(problem, odd)))
    elif len(odd):
        checks.problems["priors"].append(about_fits.rows_ruled_out(_rows_in_words(problem, odd)))
    outside = int((p_values < 0.05).sum())
    if stage == "posterior" and outside > max(len(odd), stats.binom.ppf(0.995, count, 0.05)):
        checks.problems["fit"].append(about_fits.overdispersed(outside, count))
