"""The estimates in a run's summary: medians and 95% credible intervals of R0 and of each parameter."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import interval, mean_and_error
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.report.results import R0_FORMS
from wormfit.serialise import OPTIONAL
from wormfit.types import Interval

_BATCHES = 32  # of consecutive draws, each long enough for their means to be independent


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The keys of summary.json that describe the draws. Every mapping of R0 is by site, and is empty without an R0."""

    R0: dict[str, Interval]
    no_R0: str | None = field(metadata=OPTIONAL)  # why the model has none
    R0_averaged: dict[str, Interval] | None = field(metadata=OPTIONAL)  # of the yearly mean rates
    R0_final: dict[str, Interval] | None = field(metadata=OPTIONAL)  # at the last observation
    R0_new_site: Interval | None = field(metadata=OPTIONAL)
    probability_above_1: dict[str, dict[str, float]]  # by form of R0, and then by site
    probability_above_1_error: dict[str, dict[str, float]]  # Monte Carlo
    by_host: dict[str, dict[str, Interval]]  # the parts of R0, by site and host
    by_level: dict[str, dict[str, Interval]] | None = field(metadata=OPTIONAL)
    parameters: dict[str, Interval]


def summarise_draws(problem: Problem, draws: Draws) -> Estimates:
    """Estimate each form of R0 that the draws have, its parts, and every other unknown."""
    forms = [form for form in R0_FORMS if form in draws]
    r0 = {form: intervals_by_site(problem, draws[form]) for form in forms}
    unknowns = (*problem.space.estimated, *problem.space.quantity_priors, *problem.space.priors)
    by_host: dict[str, dict[str, Interval]] = {site: {} for site in problem.design.sites}
    if "R0_by_host" in draws and not problem.space.no_r0:
        by_host = _parts_of_r0(problem, draws["R0_by_host"], problem.model.hosts)
    by_level = None
    if "R0_by_level" in draws:
        by_level = _parts_of_r0(problem, draws["R0_by_level"], problem.model.infected_by_level)
    return Estimates(
        R0=r0.get("R0", {}),
        no_R0=problem.space.no_r0 or None,
        R0_averaged=r0.get("R0_averaged"),
        R0_final=r0.get("R0_final"),
        R0_new_site=credible_interval(draws["R0_new_site"]) if "R0_new_site" in draws else None,
        probability_above_1={
            form: dict(zip(problem.design.sites, (draws[form] > 1).mean(axis=0), strict=True)) for form in forms
        },
        probability_above_1_error={form: _errors_of_probability_above_1(problem, draws[form]) for form in forms},
        by_host=by_host,
        by_level=by_level,
        parameters=estimates_by_name(problem, {name: draws[name] for name in unknowns if name not in forms}),
    )


def credible_interval(values: Float[np.ndarray, " draws"]) -> Interval:
    """Return the median and the central 95% of some draws, typed as the summary holds them."""
    return cast(Interval, interval(values))


def intervals_by_site(problem: Problem, values: Float[np.ndarray, "draws sites"]) -> dict[str, Interval]:
    """Return the median and 95% interval of a quantity at each site."""
    return {site: credible_interval(values[:, index]) for index, site in enumerate(problem.design.sites)}


def estimates_by_name(problem: Problem, draws: Draws) -> dict[str, Interval]:
    """Return the median and 95% interval of each quantity. One that differs by site has a key `name[site]` for each."""
    estimates: dict[str, Interval] = {}
    for name, values in draws.items():
        if values.ndim > 1 and values.shape[1] > 1:
            estimates |= {f"{name}[{site}]": value for site, value in intervals_by_site(problem, values).items()}
        else:
            estimates[name] = credible_interval(values)
    return estimates


def _errors_of_probability_above_1(problem: Problem, r0: Float[np.ndarray, "draws sites"]) -> dict[str, float]:
    """Return each site's Monte Carlo standard error, by the method of batch means."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(r0 > 1, min(len(r0), _BATCHES))])
    return {site: mean_and_error(means[:, index])[1] for index, site in enumerate(problem.design.sites)}


def _parts_of_r0(
    problem: Problem, values: Float[np.ndarray, "draws sites parts"], names: Iterable[str]
) -> dict[str, dict[str, Interval]]:
    """Return the interval of each named part of R0, by site."""
    return {
        site: {name: credible_interval(values[:, index, part]) for part, name in enumerate(names)}
        for index, site in enumerate(problem.design.sites)
    }
