"""`ControlQuery`: the schedule of a model's controls with the least cost, or the least mean cost over a site's draws.

`controlled.py` poses the problem, `optimiser.py` solves it, and `hamiltonian.py` checks the solution by other methods.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from jaxtyping import Float

from wormfit import progress
from wormfit.findings import about_plans
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery, ask
from wormfit.interventions.control.controlled import ControlledSite
from wormfit.interventions.control.hamiltonian import PontryaginResiduals
from wormfit.interventions.control.optimiser import OptimisedSchedule, Optimiser
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site.building import site_of_model
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import OPTIONAL
from wormfit.spec.model import Model

_MOST_CONTROLS_IN_SUBSETS = 6  # with more, there are too many subsets to try


@dataclass(frozen=True)
class SubsetCost:
    """The least cost with only some of the controls."""

    controls: list[str]
    cost: float
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class ControlResult:
    """The best schedule with all the controls. Under a posterior, each cost is the mean over the draws."""

    cost: float
    cost_without_control: float
    converged: bool  # for every subset
    t: Float[np.ndarray, " knots"]
    controls: dict[str, Float[np.ndarray, " knots"]]
    pontryagin: PontryaginResiduals
    subsets: list[SubsetCost]
    draws: int | None = field(metadata=OPTIONAL)  # this and the next are None for a model
    cost_over_draws: CredibleInterval | None = field(metadata=OPTIONAL)


@dataclass(frozen=True)
class ControlQuery(SiteQuery[ControlResult]):
    """Which schedule of the controls costs least at one site?"""

    duration: float  # from `as_of`
    knots: int  # the number of the schedule's straight pieces
    iterations: int  # the most for each subset
    compare_subsets: bool = True

    def check(self, posterior: Posterior) -> None:
        """Raise InputError if there are several sites."""
        posterior.require_one_site()

    def answer_at(self, site: SitePosterior) -> Answer[ControlResult]:
        """Return one result, whether or not the optimiser converged."""
        controlled = ControlledSite(site, self.duration, self.knots)
        names = controlled.names
        findings = [about_plans.control_idle(name) for name in names if name not in controlled.system.network.names]
        subset_sizes = [0, len(names)]
        if self.compare_subsets and len(names) > _MOST_CONTROLS_IN_SUBSETS:
            findings.append(about_plans.subsets_not_compared(_MOST_CONTROLS_IN_SUBSETS))
        elif self.compare_subsets:
            subset_sizes = list(range(len(names) + 1))
        subsets = [subset for size in subset_sizes for subset in combinations(names, size)]

        schedules: dict[tuple[str, ...], OptimisedSchedule] = {}
        with progress.bar("Optimising", len(subsets)) as advance:
            optimiser = Optimiser(controlled, self.iterations)
            for subset in subsets:
                # Starting from the best smaller subset, a larger one can never come out worse.
                smaller = [schedule for other, schedule in schedules.items() if set(other) < set(subset)]
                guess = min(smaller, key=lambda schedule: schedule.cost).controls if smaller else controlled.no_control
                schedules[subset] = optimiser.optimise(subset, guess)
                advance(1)
            best = schedules[tuple(names)]
            costs, residuals = optimiser.examiner.examine(best.controls)
        result = ControlResult(
            cost=best.cost,
            cost_without_control=schedules[()].cost,
            converged=all(schedule.converged for schedule in schedules.values()),
            t=controlled.knot_times,
            controls=dict(zip(names, best.controls.T, strict=True)),
            pontryagin=residuals,
            subsets=[
                SubsetCost(list(used), one.cost, one.converged, one.iterations) for used, one in schedules.items()
            ],
            draws=None if site.is_model else len(costs),
            cost_over_draws=None if site.is_model else CredibleInterval.from_draws(costs),
        )
        return Answer([result], findings)


def optimise_model(model: Model, duration: float, knots: int, iterations: int) -> ControlResult:
    """Return a model's optimal control with every subset of its controls, and tell the user its findings."""
    answers = ask(Posterior.in_memory([site_of_model(model)]), ControlQuery(duration, knots, iterations))
    answers.tell_findings()
    return answers.results[0]
