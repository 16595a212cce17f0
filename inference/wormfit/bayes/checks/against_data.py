"""The checks of a converged fit against its data and its priors, which give figures for the summary, and findings.

This file has the predictive checks and the test for conflict between the data and the priors. `learning.py` measures
what was learnt from the data, and how far R0 depends on the priors.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from wormfit.bayes.checks import frequencies, learning, misfit, separation
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import Predicted, expected_with_probes, log_priors
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.wording import figure

CONFLICT = 0.005  # the chance, under the priors, of a posterior so far from them
LEAST_EXAMINED_SHARE = 0.9  # of R0, that the hosts which were examined must hold by themselves
_MOST_FREQUENCY_TABLES = 200  # rows whose hosts' counts are compared with the fitted distribution


class PredictiveFigures(TypedDict):
    """A predictive check of each row."""

    p_values: Float[np.ndarray, " rows"]
    unexplained_rows: Int[np.ndarray, " unexplained"]  # numbered from 1


class CheckFigures(learning.LearningFigures, total=False):
    """The figures under `checks` in a run's summary."""

    posterior_predictive: PredictiveFigures
    prior_predictive: PredictiveFigures


@dataclass
class Checks:
    """The outcome of all the checks."""

    figures: CheckFigures = field(default_factory=CheckFigures)
    findings: list[Finding] = field(default_factory=list)  # what was learnt, which every fit reports
    problems: dict[str, list[Finding]] = field(default_factory=lambda: {"fit": [], "priors": [], "hosts": []})
    conflicts: list[str] = field(default_factory=list)  # the unknowns whose priors the data conflict with


def check_against_data(problem: Problem, posterior: Predicted, prior: Predicted) -> Checks:
    """Run every check of a posterior, given the prior predictive to compare it with."""
    checks, draws = Checks(), posterior.draws
    scores = learning.normal_scores(problem, draws)
    checks.findings += learning.check_narrowing(checks.figures, problem, draws, prior.draws, scores)
    checks.findings += learning.check_identification(checks.figures, problem, draws, scores)
    checks.findings += separation.unseparated_changes(problem, draws, prior.draws)
    if not problem.space.no_r0:
        densities = log_priors(problem, draws)
        checks.findings += learning.check_power_scaling(
            checks.figures, draws["R0"], densities, posterior.log_likelihood
        )
    _check_posterior_predictive(checks, problem, posterior.simulated)
    _check_prior_predictive(checks, problem, prior.simulated)
    checks.problems["fit"] += _patterns_of_misfit(problem, posterior)
    checks.problems["fit"] += _misdistributed_counts(problem, posterior)
    if conflicts := _prior_conflicts(problem, scores):
        checks.conflicts = list(dict.fromkeys(name for name, _ in conflicts))
        descriptions = [_describe_conflict(problem, draws, name, site) for name, site in conflicts]
        checks.problems["priors"].append(about_fits.prior_conflict(descriptions))
    if not problem.space.no_r0:
        checks.problems["hosts"] += _unexamined_hosts(problem, draws)
    return checks


def _predictive_p_values(
    problem: Problem, simulated: Float[np.ndarray, "draws rows"]
) -> Float[np.ndarray, " rows"] | None:
    """Return each row's two-sided p-value among the simulated surveys, or None if no draw was solved."""
    simulated, observed = simulated[np.isfinite(simulated).all(axis=1)], problem.observations.values
    if not len(simulated):
        return None
    smaller_tail = np.minimum((simulated <= observed).mean(axis=0), (simulated >= observed).mean(axis=0))
    return np.minimum(2 * smaller_tail, 1.0)


def _check_posterior_predictive(checks: Checks, problem: Problem, simulated: Float[np.ndarray, "draws rows"]) -> None:
    """Record the rows that the fit cannot explain, and whether too many lie outside their 95% intervals."""
    p_values = _predictive_p_values(problem, simulated)
    if p_values is None:
        return
    row_count = len(p_values)
    unexplained = np.flatnonzero(p_values < 0.05 / row_count)
    checks.figures["posterior_predictive"] = {"p_values": p_values, "unexplained_rows": unexplained + 1}
    if len(unexplained):
        checks.problems["fit"].append(about_fits.rows_unexplained(_rows_in_words(problem, unexplained)))
    outside = int((p_values < 0.05).sum())
    if outside > max(len(unexplained), stats.binom.ppf(0.995, row_count, 0.05)):
        checks.problems["fit"].append(about_fits.overdispersed(outside, row_count))


def _check_prior_predictive(checks: Checks, problem: Problem, simulated: Float[np.ndarray, "draws rows"]) -> None:
    """Record the rows that the priors all but rule out."""
    p_values = _predictive_p_values(problem, simulated)
    if p_values is None:
        return
    ruled_out = np.flatnonzero(p_values < 0.01 / len(p_values))
    checks.figures["prior_predictive"] = {"p_values": p_values, "unexplained_rows": ruled_out + 1}
    if len(ruled_out):
        checks.problems["priors"].append(about_fits.rows_ruled_out(_rows_in_words(problem, ruled_out)))


def _patterns_of_misfit(problem: Problem, posterior: Predicted) -> list[Finding]:
    totals = misfit.RowTotals(problem, posterior.simulated, posterior.expected)
    findings = []
    if sites := misfit.changed_sites(totals):
        is_prevalence = all(measure.is_share for measure in problem.design.measures)
        named_sites = sites if len(problem.design.sites) > 1 else []
        findings.append(about_fits.surveys_changed(named_sites, is_prevalence, misfit.formula_with_walk(problem)))
    return findings + misfit.runs_of_misses(totals)


def _misdistributed_counts(problem: Problem, posterior: Predicted) -> list[Finding]:
    """Return a finding if some row's hosts are spread over their counts unlike the fitted distribution."""
    expected = expected_with_probes(posterior.predictive)
    tables = frequencies.predict_frequencies(problem, posterior.draws, expected, _MOST_FREQUENCY_TABLES)
    misfits = [table for table in tables if table.p_value < misfit.LEVEL / len(tables)]
    if not misfits:
        return []
    rows, example = _rows_in_words(problem, [table.row for table in misfits]), misfits[0]
    usual = np.median(example.expected, axis=0)
    worst = int(np.abs(np.sqrt(example.observed) - np.sqrt(usual)).argmax())
    return [about_fits.counts_misdistributed(rows, example.labels[worst], example.observed[worst], usual[worst])]


def _rows_in_words(problem: Problem, indices: Iterable[int]) -> list[str]:
    return [problem.observations.rows[index].reference for index in indices]


def _prior_conflicts(problem: Problem, scores: Draws) -> list[tuple[str, int]]:
    """Return each unknown and site whose prior the data conflict with, with each unknown's worst site first.

    Over surveys drawn from the priors, the variance of a posterior mean is the variance that the posterior has lost.
    If no unknown conflicts alone, the shared ones are tested together.
    """
    conflicts = []
    shared_shifts, shared_lost_variance = {}, 0.0
    for name, values in scores.items():
        shifts = _suspect_shifts(problem, name, values.mean(axis=0))
        lost_variance = np.maximum(1 - values.var(axis=0), 0.0)
        p_values = 2 * stats.norm.sf(np.abs(shifts) / np.sqrt(np.maximum(lost_variance, 0.5)))
        conflicts += [(name, int(site)) for site in np.argsort(p_values) if p_values[site] < CONFLICT / len(shifts)]
        if len(shifts) == 1:
            shared_shifts[name] = abs(shifts[0])
            shared_lost_variance += lost_variance[0]
    if conflicts or not shared_shifts:
        return conflicts
    if not stats.chi2.sf(np.sum(np.square([*shared_shifts.values()])), shared_lost_variance + 1) < CONFLICT / 2:
        return []
    largest = sorted(shared_shifts, key=lambda name: -shared_shifts[name])[:3]
    return [(name, 0) for name in largest if shared_shifts[name] > 1]


def _suspect_shifts(problem: Problem, name: str, shifts: Float[np.ndarray, " sites"]) -> Float[np.ndarray, " sites"]:
    """Return an unknown's shifts from its prior mean, with 0 for any that has an innocent explanation."""
    if name == "host_correlation":  # it may well lie at either end of its range
        return np.zeros_like(shifts)
    spreads = (name for part in problem.space.formula_terms for name, _ in part.spreads.values())
    noise_names = {"dispersion", "clustering", *spreads, *(measure.noise_name for measure in problem.design.measures)}
    # Little noise is no conflict. Nor is a survey with no positives, since the site may be free of infection.
    has_positives = np.bincount(problem.design.site_of_row, problem.observations.values) > 0
    if name in noise_names or (name == "R0_typical" and not has_positives.any()):
        return np.maximum(shifts, 0.0)
    if name == problem.space.sampled_r0 and problem.regime.assumes_persistence:
        return np.where(has_positives, shifts, 0.0)
    return shifts


def _describe_conflict(problem: Problem, draws: Draws, name: str, site: int) -> str:
    low, high = problem.space.priors[name].quantile([0.025, 0.975])
    median = np.median(draws[name].reshape(len(draws[name]), -1)[:, site])
    sites = problem.design.sites
    where = f" at {sites[site]}" if name in problem.space.by_site and len(sites) > 1 else ""
    return f"{name}{where} (fitted {figure(float(median))}; prior {figure(low)} to {figure(high)})"


def _unexamined_hosts(problem: Problem, draws: Draws) -> list[Finding]:
    """Return a finding if much of some site's R0 comes from hosts that no row examined."""
    hosts, measures = problem.model.hosts, problem.design.measures
    is_examined = np.array([any(host in measure.populations for measure in measures) for host in hosts])
    if is_examined.all():
        return []
    with np.errstate(all="ignore"):
        examined_share = np.nanmedian(draws["R0_by_host"][:, :, is_examined].sum(axis=2) / draws["R0"], axis=0).min()
    if not examined_share < LEAST_EXAMINED_SHARE:
        return []
    return [about_fits.hosts_unexamined([host for host, seen in zip(hosts, is_examined, strict=True) if not seen])]
