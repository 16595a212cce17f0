"""The checks of a posterior, for a run and for each site of a batch alike."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from wormfit import regimes
from wormfit.bayes.checks.findings import Checks, check
from wormfit.bayes.checks.freedom import Chance, probability_free
from wormfit.bayes.posterior import Predicted
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.errors import SolveError, failure_in_words
from wormfit.runs.results import second_routes
from wormfit.wording import chance, listed

_WORTH_SAYING = 0.01  # a chance of no infection


@dataclass
class Assessment:
    """What a step did not get to is None or empty, and a warning says why."""

    to_persist: np.ndarray | None = None  # by draw and site
    doubts: list[str] = field(default_factory=list)  # of the second routes: reasons not to use the fit
    free: dict[str, Chance] | None = None
    of_freedom: list[str] = field(default_factory=list)  # the same in words, where it is worth saying
    checks: Checks | None = None
    warnings: list[str] = field(default_factory=list)  # all the others


@contextmanager
def surviving(step: str, warnings: list[str], unsolved: list[str] | None = None) -> Iterator[None]:
    """Turn the failure of a step after sampling into a warning. A failed solve goes to `unsolved`, if that is given."""
    try:
        yield
    except Exception as error:
        messages = unsolved if unsolved is not None and isinstance(error, SolveError) else warnings
        messages.append(failure_in_words(step, error))


def assess(
    plan: Plan, drawn: Predicted, prior: Callable[[], Predicted], converged: bool, in_batch: bool = False
) -> Assessment:
    """`drawn` is the posterior, or the prior of a run that fits nothing."""
    problem, found = plan.problem, Assessment()
    with surviving("The second check of R0", found.warnings):
        routes = (second_routes.among_many if in_batch else second_routes.examine)(problem, drawn.draws)
        found.to_persist, found.doubts = routes.to_persist, routes.doubts
        found.warnings += routes.notes
    with surviving("The check against a finer model", found.warnings):
        found.warnings += second_routes.of_finer_models(plan, drawn)
    if not problem.study.sampler.prior_only:
        with surviving("The chance that a site is free", found.warnings):
            found.free = probability_free(plan, drawn.draws)
            found.of_freedom = _freedom_in_words(plan, found.free)
    with surviving("The check of the fit against its data", found.warnings):
        before = prior()
        if failed := int((~np.isfinite(before.location).all(axis=1)).sum()):
            found.warnings.append(
                f"{failed} of {len(before.location):,} draws from the prior failed to solve, and are left out of its "
                "predictions."
            )
        if converged and not found.doubts:  # what an unconverged fit seems to show is no finding
            found.checks = check(problem, drawn, before)
            found.warnings += [text for texts in found.checks.problems.values() for text in texts]
    return found


def _freedom_in_words(plan: Plan, chances: dict[str, Chance]) -> list[str]:
    likely = [f"{site} ({chance(*found)})" for site, found in chances.items() if found.probability >= _WORTH_SAYING]
    if not likely:
        return []
    return [
        f"From a prior chance of {plan.problem.study.prior_free:.0%}, there is a chance of no infection "
        f"at {listed(likely, 5)}; R0 there is conditional on {regimes.persisting(plan.problem.model)}."
    ]
