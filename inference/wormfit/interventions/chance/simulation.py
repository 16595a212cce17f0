"""`StochasticQuery`: one site followed from `as_of` in whole individuals, by many stochastic runs."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.errors import bad, option
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site import sizes
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import INLINE
from wormfit.spec.events.timetables import stack_timetables, timetable
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens

_MOST_COUNTS = 5e7  # runs, times the times, times the compartments


@dataclass(frozen=True, eq=False)
class EliminationTimes:
    """Whether and when infection ended in the runs."""

    probability: float
    probability_error: float
    time: CredibleInterval = field(metadata=INLINE)
    times: Float[np.ndarray, " runs"]  # infinite where it did not end


@dataclass(frozen=True, eq=False)
class StochasticRuns:
    """The runs of one site."""

    model: Model
    times: Float[np.ndarray, " times"]
    counts: Float[np.ndarray, "runs times compartments"]  # of individuals
    elimination: EliminationTimes

    @property
    def infected_hosts(self) -> Float[np.ndarray, "runs times"]:
        """The sum of the hosts' infected compartments."""
        model = self.model
        is_counted = [
            name in model.infected and model.population_of[name] in model.hosts for name in model.compartments
        ]
        return self.counts[:, :, is_counted].sum(axis=2)


@dataclass(frozen=True, eq=False)
class StochasticQuery(SiteQuery[StochasticRuns]):
    """What might happen at one site, with chance? The runs take the draws in turn."""

    offsets: Float[np.ndarray, " times"]  # the times to record, counted from `as_of`
    runs: int
    seed: int

    def check(self, posterior: Posterior) -> None:
        """Raise InputError if there are several sites."""
        posterior.require_one_site()

    def answer_at(self, site: SitePosterior) -> Answer[StochasticRuns]:
        """Return one result. Raise InputError if the model has no individuals, or the runs would not fit in memory."""
        from wormfit.dynamics.stochastic.ensemble import ensemble  # Numba is slow to import

        site = sizes.with_site_size(site)
        model, times = site.model, site.as_of + self.offsets
        findings = burdens.require_whole_individuals(model, "a stochastic run")
        if self.runs * len(times) * len(model.compartments) > _MOST_COUNTS:
            remedy = f"Use fewer, or a larger {option('every')}."
            raise bad(option("runs"), "that many runs and times would not fit in memory.", remedy)
        draws = np.arange(self.runs) % site.draw_count
        rounds = stack_timetables([timetable(model, site.rounds, site.now, times[-1], times)])
        runs = ensemble(
            model,
            evaluate.subset(site.points_over_time, draws),
            site.state_at(site.now)[draws],
            times,
            np.random.default_rng(self.seed),
            frozen=site.freeze_time,
            timetables=rounds.repeat(self.runs, axis=0),
        )
        chance, error = mean_and_error(np.isfinite(runs.eliminated))
        elimination = EliminationTimes(chance, error, CredibleInterval.from_draws(runs.eliminated), runs.eliminated)
        return Answer([StochasticRuns(model, times, runs.counts, elimination)], findings)
