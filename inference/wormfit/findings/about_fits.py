"""Findings from comparing a fit with its data and its priors. `finding.py` explains the decorator."""

import re
from collections.abc import Mapping, Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import chance, figure, listed

_DO_NOT_PLAN = "Do not plan on its forecasts until the model or its history accounts for that."

# What the data taught


@finding(Severity.CHECK)
def r0_fixed() -> str:
    """Report that R0 does not depend on any estimated parameter."""
    return "The data do not inform R0, because it depends on none of the estimated parameters."


@finding(Severity.CHECK)
def r0_not_learnt(sites: Sequence[str]) -> str:
    """Report that R0's posterior is much like its prior. `sites` may be empty, and then no site is named."""
    where = f" at {listed(sites)}" if sites else ""
    return f"The data say little about R0{where}: its posterior is much like its prior."


@finding(Severity.CHECK)
def r0_moved() -> str:
    """Report that the data shifted R0's distribution."""
    return "The data are informative about R0: its posterior has moved away from its prior."


@finding(Severity.CHECK)
def r0_narrowed(narrowing: float, has_several_sites: bool) -> str:
    """Report the share by which the data narrowed R0's distribution, at the site where that is least."""
    least = "at least " if has_several_sites else ""
    return f"The data are informative about R0: its posterior is {least}{narrowing:.0%} narrower than its prior."


@finding(Severity.CHECK)
def parameters_not_learnt(parameters: Sequence[str]) -> str:
    """Name the parameters whose posteriors are much like their priors."""
    return f"The data say little about these parameters, which stay near their priors: {listed(parameters, 30)}."


@finding(Severity.CHECK)
def parameters_learnt(narrowing: Mapping[str, float]) -> str:
    """Name the parameters that the data informed, with the share by which each was narrowed."""
    parameters = (f"{name} (by {share:.0%})" for name, share in narrowing.items())
    return f"The data narrowed or moved {listed(parameters, 30)}."


@finding(Severity.CHECK)
def combinations_not_identified(informed: int, total: int) -> str:
    """Report how many independent directions in parameter space the data inform."""
    return (
        f"Of {total} independent combinations of the unknowns, the data inform {informed}; the rest are not identified."
    )


@finding(Severity.CHECK)
def pair_not_identified(first: str, second: str, correlation: float, are_positive: bool) -> str:
    """Report two parameters that are strongly correlated in the posterior."""
    fixed = "only a combination of them"
    if are_positive:
        fixed = "something like their " + ("product" if correlation < 0 else "ratio")
    return f"{first} and {second} cannot be separated (correlation {correlation:+.2f}): the data give {fixed}."


@finding(Severity.CHECK)
def r0_sensitive_to_priors(shift: float, prior: str) -> str:
    """Report how far R0's interval moves with the weight of the priors, and which prior matters most."""
    return (
        f"R0 is sensitive to the priors, most to that of {prior}: giving them twice or half their weight moves an end "
        f"of its interval by about {shift:.0%}."
    )


@finding(Severity.CHECK)
def r0_insensitive_to_priors(limit: float) -> str:
    """Report that R0's interval barely moves with the weight of the priors."""
    return (
        "R0 is not sensitive to the strength of the priors: giving them twice or half their weight moves the ends of "
        f"its interval by under {limit:.0%}."
    )


# Conflict with the priors


@finding(Severity.WARNING)
def prior_conflict(descriptions: Sequence[str]) -> str:
    """Warn that a run's data pull some parameters far from their priors."""
    return (
        f"The data conflict with the prior of {listed(descriptions, 5)}, so the fit is a compromise between them. "
        "Check that prior and its unit, or widen it under [priors] in a study."
    )


@finding(Severity.WARNING)
def prior_conflict_at_sites(sites: Sequence[str], total: int, parameters: Sequence[str]) -> str:
    """Warn that the data conflict with a prior at some of a batch's sites."""
    return (
        f"At {len(sites):,} of {total:,} sites ({listed(sites, 5)}), the data conflict with the prior of "
        f"{listed(parameters, 5)}, so R0 there is a compromise between them. Check those sites' counts, and the "
        "priors. The column `conflicts` marks each."
    )


@finding(Severity.WARNING)
def rows_ruled_out(rows: Sequence[str]) -> str:
    """Warn of rows that are extreme under the prior predictive distribution."""
    return (
        f"The observation at {listed(rows, 6)} is far from what the model expected before it was fitted. Check the "
        "data there, and the ranges and units that were assumed for the parameters (their priors)."
    )


@finding(Severity.WARNING)
def hosts_unexamined(hosts: Sequence[str]) -> str:
    """Warn that much of R0 is due to hosts for which there are no data."""
    names = listed(hosts)
    return (
        f"R0 depends on {names}, which were not surveyed. That part of R0 comes from the priors and the model's fixed "
        f"values, not from the data. Add a survey of {names}, or check those values and say that R0 depends on them."
    )


def _term_in_words(unknown: str) -> str:
    """Describe an unknown of a formula, such as "R0: sd(herd)", for a reader who has not seen the formula."""
    quantity, _, term = unknown.partition(": ")
    if term == "range(gp)":
        return f"the distance over which {quantity} stays similar"
    if not (spread := re.fullmatch(r"sd\((.*)\)", term)):
        return f"the effect of “{term}” on {quantity}" if term else f"“{unknown}”"
    if spread[1] == "gp":
        return f"how much {quantity} varies across the map"
    if walk := re.fullmatch(r"rw(?: \| (.*))?", spread[1]):
        return f"how much {quantity} changes over time" + (f" in each {walk[1]}" if walk[1] else "")
    return f"how much {quantity} varies by {spread[1]}"


@finding(Severity.WARNING)
def effects_confounded(first: str, second: str, correlation: float) -> str:
    """Warn that two effects are strongly correlated in the posterior."""
    return (
        f"These data cannot tell {_term_in_words(first)} from {_term_in_words(second)} (correlation "
        f"{correlation:+.2f}). Do not quote either estimate alone, or keep only one of the terms in the formula."
    )


@finding(Severity.WARNING)
def effects_from_prior(effects: Sequence[str]) -> str:
    """Warn of effects that the data barely inform."""
    estimates = "These estimates mostly reflect" if len(effects) > 1 else "This estimate mostly reflects"
    return (
        f"The data say little about {listed(map(_term_in_words, effects))}. {estimates} what was assumed beforehand, "
        "and should not be quoted as a finding."
    )


# Misfit


@finding(Severity.WARNING)
def rows_unexplained(rows: Sequence[str]) -> str:
    """Warn of rows that are extreme under the posterior predictive distribution."""
    return (
        f"The model cannot explain {listed(rows, 6)}, even after fitting. Check the data there, and whether the model "
        "lacks something that sets them apart."
    )


@finding(Severity.WARNING)
def overdispersed(outside: int, total: int) -> str:
    """Warn that too many rows lie outside their predictive intervals."""
    return (
        f"{outside} of {total} rows lie outside their 95% predictive intervals, so the data vary more than the model "
        "allows. Give `clustering` a prior for samples of herds or villages, or fit groups separately."
    )


@finding(Severity.WARNING)
def counts_misdistributed(rows: Sequence[str], counts: str, observed: float, expected: float) -> str:
    """Warn that hosts' counts do not follow the fitted distribution. `counts` names a class that misfits."""
    return (
        f"In {listed(rows, 6)}, the counts are not spread among hosts as the model expects: {observed:,.0f} hosts "
        f"have {counts}, and {figure(expected)} are expected. Give `aggregation` a wide prior, fit different groups "
        "separately, and check the multiplier."
    )


@finding(Severity.WARNING)
def surveys_changed(sites: Sequence[str], is_prevalence: bool, walk: str = "") -> str:
    """Warn that an equilibrium was fitted to surveys that differ over time. `walk` is as in `_offer_walk`."""
    what, where = "Prevalence" if is_prevalence else "What was measured", f" at {listed(sites, 5)}" if sites else ""
    return (
        f"{what} changed between the surveys{where}, yet this fit assumes an equilibrium, so it describes "
        f"none of them. Fit each survey alone, or follow the change with {option('regime', 'trajectory')} (in a study, "
        f'regime = "trajectory").{_offer_walk(walk)}'
    )


def _offer_walk(formula: str) -> str:
    """Return a sentence, preceded by a space, that offers a formula with a random walk; "" if there is none."""
    return f" To let transmission change over time, fit again with {option('effects', [formula])}." if formula else ""


def _run_of_misses(axis: str, quantity: str, run: str, observed: float, expected: float) -> str:
    """Describe consecutive rows, along age or time, that the fit misses in the same direction."""
    return (
        f"The fit misses several consecutive rows along {axis} in the same direction, so do not rely on its estimates: "
        f"the {quantity} for {run} come to {float(f'{observed:.6g}'):,.10g}, and {figure(expected)} are expected."
    )


@finding(Severity.WARNING)
def misses_along_age(quantity: str, youngest: float, oldest: float | None, observed: float, expected: float) -> str:
    """Warn that the fit misses consecutive bands of age in the same direction."""
    run = f"ages {youngest:g}" + (" and over" if oldest is None else f" to {oldest:g}")
    remedy = "Transmission may have changed over the years, or may depend on age: fit the age groups separately."
    return f"{_run_of_misses('age', quantity, run, observed, expected)} {remedy}"


@finding(Severity.WARNING)
def misses_along_time(quantity: str, times: str, observed: float, expected: float, is_settled: bool, walk: str) -> str:
    """Warn that the fit misses consecutive times in the same direction. `walk` is as in `_offer_walk`."""
    remedy = "The model may lack a stage, a season or a dated change such as step(t - date)."
    if is_settled:
        remedy = f"Transmission has not settled: follow it over time with {option('regime', 'trajectory')}."
    return f"{_run_of_misses('time', quantity, times, observed, expected)} {remedy}{_offer_walk(walk)}"


@finding(Severity.WARNING)
def held_out_rows_missed(total: int, above: int, below: int) -> str:
    """Warn that too many held-out rows lie outside their predictive intervals."""
    return (
        f"The fit does not predict the rows that were held out: of {total}, {above} are above their 95% intervals and "
        f"{below} below. {_DO_NOT_PLAN}"
    )


@finding(Severity.WARNING)
def held_out_total_missed(quantity: str, observed: float, low: float, high: float) -> str:
    """Warn that the total of the held-out rows lies outside its predictive interval."""
    return (
        f"The fit does not predict the total of the rows that were held out: the {quantity} come to {observed:,.7g}, "
        f"and it predicts {low:,.7g} to {high:,.7g}. {_DO_NOT_PLAN}"
    )


# Freedom from infection


@finding(Severity.WARNING)
def may_be_free(prior: float, chances: Mapping[str, tuple[float, float]]) -> str:
    """Warn that sites of a run may have no infection. `chances` has each one's probability and its error."""
    sites = listed((f"{site} (a chance of {chance(*estimate)})" for site, estimate in chances.items()), 5)
    return (
        f"Infection may be absent at {sites}. This assumes a chance of {prior:.0%} before the survey. The R0 given "
        "there applies only if infection is present."
    )


@finding(Severity.WARNING)
def sites_may_be_free(prior: float, sites: Sequence[str]) -> str:
    """Warn that sites of a batch may have no infection."""
    return (
        f"Infection may be absent at {listed(sites, 5)}. The column `probability_free` gives the chance, assuming that "
        f"it was {prior:.0%} before the survey. The R0 given there applies only if infection is present."
    )


@finding(Severity.WARNING)
def freedom_rough(sites: Sequence[str], error: float) -> str:
    """Warn that the chance of freedom from infection is imprecise at some sites."""
    return (
        f"At {listed(sites, 5)}, the chance that infection is absent (probability_free) is imprecise: its Monte Carlo "
        f"error is up to {error:.3f}."
    )


# Predictions for other sites


@finding(Severity.CAVEAT)
def site_parameter_from_prior(parameter: str) -> str:
    """State that a prediction for a new site draws a site-specific parameter from its prior."""
    return f"Each site has its own {parameter}, so at a new site it is drawn from its prior."


@finding(Severity.CAVEAT)
def prediction_settled() -> str:
    """State that a predicted prevalence is the true, untreated equilibrium."""
    return "The prevalence is the true long-term (equilibrium) level, without treatment and without a test's errors."


@finding(Severity.CAVEAT)
def prediction_assumes_infection() -> str:
    """State that a prediction cannot find a site free of infection."""
    return (
        "Like the fit, the prediction assumes that every site is infected, so it cannot say that one is free of "
        "infection."
    )


@finding(Severity.NOTE)
def new_levels(quantity: str, group: str, levels: Sequence[str]) -> str:
    """Note that a prediction is for groups that the fit did not see, and includes the variation between groups."""
    return (
        f"For {quantity}, {listed(levels, 5) or 'each row'} is a new {group}, so its interval includes the variation "
        f"from one {group} to another."
    )


@finding(Severity.WARNING)
def extrapolation(rows: Sequence[str], covariate: str, low: float, high: float) -> str:
    """Warn that a prediction uses a covariate outside the range that was fitted."""
    return f"At {listed(rows, 3)}, {covariate} is outside the fitted {low:g} to {high:g}: that is extrapolation."
