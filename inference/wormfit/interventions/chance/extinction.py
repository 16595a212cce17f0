"""`ExtinctionQuery`: the chance that a few introduced infections die out, from the branching process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.errors import bad, option, require_count, require_known
from wormfit.findings.finding import tell
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.chance.branching import MONTHS, TIMES_PER_MONTH, BranchingProcess
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import INLINE, OPTIONAL
from wormfit.spec import imported
from wormfit.spec.rules import burdens


@dataclass(frozen=True)
class ExtinctionChance:
    """The chance that an introduction dies out. Under a season, the introduction is on a day at random."""

    probability: float  # the mean over the draws
    over_draws: CredibleInterval | None = field(metadata=INLINE)  # only for a fitted site
    probability_error: float | None = field(metadata=OPTIONAL)  # the Monte Carlo error; None for a model
    by_month: list[float] | None = field(metadata=OPTIONAL)  # for each twelfth of the period; None with no season


@dataclass(frozen=True)
class ExtinctionQuery(SiteQuery[ExtinctionChance]):
    """If these infected individuals arrive where there is no infection, how likely is their line to die out?"""

    introduced: Mapping[str, int]  # by infected compartment

    result_type = ExtinctionChance

    def check(self, posterior: Posterior) -> None:
        """Raise InputError if the model has no branching process, or the introduction does not fit it."""
        model = posterior.model
        tell(*burdens.require_whole_individuals(model, "the chance of extinction"))
        if model.has_mating:
            fault = (
                "this calculation assumes that the first few infections multiply independently, which is not "
                "true with `mating`."
            )
            raise bad(
                model.name, fault, "Use `wormfit simulate --stochastic`, or `wormfit equilibrium` for the breakpoint."
            )
        evaluate.with_r0(model, posterior.varied)
        if imported.has_imports(model, posterior.varied):
            remedy = "Set the rate of importation to 0, or use `wormfit simulate --stochastic`."
            raise bad(model.name, "infection keeps being imported, so it never dies out for good.", remedy)
        if not self.introduced:
            example = option("introduce", {model.visible_name(model.infected[-1]): 1})
            raise bad(option("introduce"), "nothing is introduced.", f"Write {example}.")
        for name, number in self.introduced.items():
            require_known(
                option("introduce"),
                "infected compartment",
                name,
                dict.fromkeys(map(model.visible_name, model.infected)),
            )
            require_count(f"{option('introduce')} {name}", number, 1, 10**12)

    def answer_at(self, site: SitePosterior) -> Answer[ExtinctionChance]:
        """Return one result. Raise InputError if the site has rounds to come."""
        if any(series.is_due_from(site.now) for series in site.real_rounds):
            fault = "there are future rounds of treatment, which this calculation (a branching process) cannot include."
            raise bad(site.model.name, fault, "Remove them, or use `wormfit simulate --stochastic`.")
        chances = self._chances(site)
        findings = site.report_missing(chances, "the chance of dying out")
        by_draw = chances.mean(axis=1)
        result = ExtinctionChance(
            probability=float(np.nanmean(chances)),
            over_draws=None if site.is_model else CredibleInterval.from_draws(by_draw),
            probability_error=None if site.is_model else mean_and_error(by_draw)[1],
            by_month=np.nanmean(chances, axis=0).tolist() if site.model.period else None,
        )
        return Answer([result], findings)

    def _chances(self, site: SitePosterior) -> Float[np.ndarray, "draws months"]:
        """Return each draw's chance in each twelfth of the period, or in one column if there is no season."""
        system = evaluate.with_r0(site.model.with_memoryless_ageing, site.points)
        process = BranchingProcess(system)
        survival = evaluate.each(
            system,
            "survival",
            process.survival,
            mesh.with_season(system, site.points),
            site.r0_time,
            batch=4,
            label="Solving the branching process",
        )

        def survival_of(name: str) -> np.ndarray:
            parts = site.model.hidden_parts(name)
            return survival[:, :, list(map(process.first_entry, parts))] @ np.array(list(parts.values()))

        with np.errstate(divide="ignore"):
            log_chances = [  # each individual's line dies out independently
                number * np.log1p(-np.clip(survival_of(name), 0, 1)) for name, number in self.introduced.items()
            ]
        chances = np.exp(sum(log_chances))
        if site.model.period:
            between_times = (chances[:, 1:] + chances[:, :-1]) / 2
            chances = between_times.reshape(len(chances), MONTHS, TIMES_PER_MONTH).mean(axis=2)
        r0 = evaluate.reproduction_numbers(site.model, site.points, ["R0"], site.r0_time)["R0"]
        return np.where(r0[:, None] <= 1, 1.0, chances)


def average_chances(sites: Sequence[ExtinctionChance]) -> ExtinctionChance:
    """Return the mean of the sites' chances, of their errors and of their chances by month."""
    errors = [site.probability_error for site in sites if site.probability_error is not None]
    months = [site.by_month for site in sites if site.by_month is not None]
    return ExtinctionChance(
        probability=float(np.mean([site.probability for site in sites])),
        over_draws=None,
        probability_error=float(np.mean(errors)) if errors else None,
        by_month=np.mean(months, axis=0).tolist() if months else None,
    )
