"""summary.json."""

from collections.abc import Iterable
from importlib.metadata import version
from platform import python_version
from typing import TYPE_CHECKING, Any

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.report.results import R0_FORMS
from wormfit.spec.files import FORMAT

if TYPE_CHECKING:
    from wormfit.bayes.fit import Fit

_LIBRARIES = ("wormfit", "pymc", "nutpie", "arviz", "arviz-stats", "jax", "diffrax", "numpy", "scipy", "pandas")


def versions() -> dict[str, str]:
    return {"python": python_version(), **{name: version(name) for name in _LIBRARIES}}


def by_site(problem: Problem, values: np.ndarray) -> dict[str, dict[str, float]]:
    return {site: interval(values[:, index]) for index, site in enumerate(problem.sites)}


def _errors_above_1(problem: Problem, values: np.ndarray) -> dict[str, float]:
    """Monte Carlo errors, from the means of batches of draws that are long enough to be independent."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(values > 1, min(len(values), 32))])
    return {site: mean_and_error(means[:, index])[1] for index, site in enumerate(problem.sites)}


def estimates(problem: Problem, draws: Draws) -> dict[str, dict[str, float]]:
    """A name that differs by site is keyed `name[site]`."""
    found: dict[str, dict[str, float]] = {}
    for name, values in draws.items():
        if values.ndim > 1 and values.shape[1] > 1:
            found |= {f"{name}[{site}]": value for site, value in by_site(problem, values).items()}
        else:
            found[name] = interval(values)
    return found


def _parts(problem: Problem, values: Any, names: Iterable[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Of R0, by site."""
    return {site: {x: interval(values[:, at, n]) for n, x in enumerate(names)} for at, site in enumerate(problem.sites)}


def of_draws(problem: Problem, draws: Draws, seed: int) -> dict[str, Any]:
    forms = [form for form in R0_FORMS if form in draws]
    parameters = estimates(
        problem, {x: draws[x] for x in (*problem.estimated, *problem.own_priors, *problem.priors) if x not in forms}
    )
    return {
        "format": FORMAT,
        "title": problem.study.title,
        "converged": True,
        "provisional": list(problem.provisional),
        "regime": problem.regime.name,
        **({"R0": {}, "no_R0": problem.no_r0} if problem.no_r0 else {}),
        **{form: by_site(problem, draws[form]) for form in forms},
        **({"R0_new_site": interval(draws["R0_new_site"])} if "R0_new_site" in draws else {}),
        "probability_above_1": {
            form: dict(zip(problem.sites, (draws[form] > 1).mean(axis=0), strict=True)) for form in forms
        },
        "probability_above_1_error": {form: _errors_above_1(problem, draws[form]) for form in forms},
        "by_host": _parts(problem, draws.get("R0_by_host"), () if problem.no_r0 else problem.model.hosts),
        **(
            {"by_level": _parts(problem, draws["R0_by_level"], problem.model.infected_by_level)}
            if "R0_by_level" in draws
            else {}
        ),
        "parameters": parameters,
        "seed": seed,
        "versions": versions(),
    }


def of_fit(fit: "Fit", seed: int) -> dict[str, Any]:
    summary, found = of_draws(fit.plan.problem, fit.draws, seed), fit.diagnostics
    return summary | {
        "converged": not fit.failures,
        "diagnostics": {key: value for key, value in vars(found).items() if key != "by_name"},
        "sampler": vars(fit.settings),
        "solver": fit.solver,
        "seconds": fit.seconds,
    }
