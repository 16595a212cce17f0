"""`AllocationQuery`: a scenario for each site within a budget, so that the most hosts live in sites at the goal."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wormfit import wording
from wormfit.cluster import Executor
from wormfit.errors import SolveError, bad, option, require_known
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.answers import Answers
from wormfit.interventions.asking import Query, ask
from wormfit.interventions.plans.choice import Candidate, eligible_candidates
from wormfit.interventions.plans.knapsack import choose_within_budget
from wormfit.interventions.plans.site_plans import SitePlan, describe_choice
from wormfit.interventions.plans.totals import add_up
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.scenarios.costs import has_costs
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import CARRYING_ON, NOTHING, ScenarioResult
from wormfit.serialise import INLINE, INTERNAL
from wormfit.spec import imported

_OTHER_BUDGETS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)  # tried too, as multiples of the one asked for
_ALLOW_STOPPING = option("allow_stopping", True)


@dataclass(frozen=True)
class BudgetUse:
    """What the best plan within one budget spends and achieves, as means."""

    budget: float
    cost: float
    unspent: float
    hosts_at_goal: float


@dataclass(frozen=True)
class AllocationResult:
    """The best plan within the budget, and what other budgets would achieve."""

    use: BudgetUse = field(metadata=INLINE)
    cost_low: float
    cost_high: float
    currency: str
    as_of: str
    plan: list[SitePlan]
    budgets: list[BudgetUse]
    findings: list[Finding] = field(metadata=INTERNAL)


@dataclass(frozen=True)
class AllocationQuery(Query[AllocationResult]):
    """Which of the study's scenarios should each site have, within a budget?"""

    budget: float
    seed: int
    scenario_names: Sequence[str] = ()  # those to choose from; empty for all
    allow_stopping: bool = False  # whether treatment may be withdrawn from a site that would then miss the goal

    def check(self, posterior: Posterior) -> None:
        """Raise InputError unless there are scenarios with costs, and those that the query names are among them."""
        scenarios = posterior.scenarios
        if not (scenarios and has_costs(posterior.model, scenarios)):
            remedy = 'Give its event one, as in cost = "0.5 * coverage * hosts".'
            raise bad("allocate", "the study has no scenarios with a cost.", remedy)
        for name in self.scenario_names:
            require_known(option("scenarios"), "scenario", name, [*scenarios, NOTHING, CARRYING_ON])

    def answer(self, posterior: Posterior, spread: Executor | None) -> AllocationResult:
        """Compare the scenarios at every site, and then share out the budget."""
        comparison = ScenariosQuery(posterior.scenarios, posterior.outlook, self.seed)
        answers = ask(posterior, comparison, spread)
        answers.tell_findings()  # now, since they may explain an error below
        candidates = self._candidates_by_site(answers)
        least = _least_budget(list(candidates.values()))
        if self.budget < least * (1 - 1e-12):
            self._refuse_budget(answers, list(candidates), least)

        chosen = dict(zip(candidates, share_budget(self.budget, list(candidates.values())), strict=True))
        chosen |= _with_least_importation(posterior, comparison, chosen, spread)
        plan = list(chosen.values())
        use = _describe_use(self.budget, plan)
        other_uses, findings = self._try_other_budgets(candidates, least)
        if unplanned := [site for site in posterior.site_names if site not in chosen]:
            findings.append(about_plans.sites_without_plan(unplanned))
        if any(each.outcome.estimates["cost_low"] != each.outcome.estimates["cost_high"] for each in plan):
            findings.append(about_plans.budget_holds_expected_cost())
        cost = add_up("the plan", plan).cost
        assert cost is not None  # `check` has made sure that there are costs
        return AllocationResult(
            use=use,
            cost_low=cost.low,
            cost_high=cost.high,
            currency=posterior.outlook.currency,
            as_of=plan[0].result.basis.as_of,
            plan=[describe_choice(answers, site, chosen.get(site)) for site in posterior.site_names],
            budgets=sorted([use, *other_uses], key=lambda each: each.budget),
            findings=findings,
        )

    def _candidates_by_site(self, answers: Answers[ScenarioResult]) -> dict[str, list[Candidate]]:
        """Return what each site may be given, for the sites that have a choice. Raise if there is nothing to plan."""
        by_site = {}
        for site in answers.posterior.site_names:
            results = answers.results_at(site)
            named = self._named_candidates(results)
            allowed = [candidate for candidate in named if self.allow_stopping or _is_safe(candidate)]
            if named and not allowed and not any(result.error for result in results):
                fault = f"every scenario that it may choose withdraws treatment from {site}, which still needs it."
                example = option("scenarios", [CARRYING_ON])
                remedy = f"Allow one whose rounds go on, as with {example}. Or give {_ALLOW_STOPPING}."
                raise bad("allocate", fault, remedy)
            if allowed:
                by_site[site] = allowed
        if not by_site:
            raise SolveError("No site has an answer under these scenarios, so there is no plan.")
        if any(allowed[0].result.basis.hosts is None for allowed in by_site.values()):
            remedy = "Give the population its `size`, or give `site_values` a column `size`."
            raise bad("allocate", "the allocation needs the number of hosts at each site, which is not known.", remedy)
        return by_site

    def _named_candidates(self, results: Sequence[ScenarioResult]) -> list[Candidate]:
        """Return the candidates that the query names. A site that has had no rounds carries on by doing nothing."""
        names = list(self.scenario_names)
        if CARRYING_ON in names and all(result.scenario != CARRYING_ON for result in results):
            names.append(NOTHING)
        return [each for each in eligible_candidates(results) if not names or each.result.scenario in names]

    def _refuse_budget(self, answers: Answers[ScenarioResult], sites: Sequence[str], least: float) -> None:
        """Raise InputError with the `least` budget that is enough, and say if withdrawing treatment would cost less."""
        least_if_stopping = _least_budget([self._named_candidates(answers.results_at(site)) for site in sites])
        enough = f"{math.ceil(least * (1 - 1e-13))} {answers.posterior.outlook.currency}".strip()
        budget, remedy = wording.money(self.budget), f"Give {enough} or more."
        if least_if_stopping >= least:
            raise bad(option("budget"), f"got {budget}, and the cheapest plan costs more.", remedy)
        fault = f"got {budget}, which cannot keep treatment going at the sites that still need it."
        raise bad(option("budget"), fault, f"{remedy} Or give {_ALLOW_STOPPING}, to let the plan withdraw it.")

    def _try_other_budgets(
        self, candidates: Mapping[str, list[Candidate]], least: float
    ) -> tuple[list[BudgetUse], list[Finding]]:
        """Return what smaller and larger budgets achieve, and a finding for each that the solver fails on."""
        uses, findings = [], []
        for budget in sorted({max(least, multiple * self.budget) for multiple in _OTHER_BUDGETS} - {self.budget}):
            try:
                uses.append(_describe_use(budget, share_budget(budget, list(candidates.values()))))
            except SolveError as error:
                findings.append(about_plans.other_budget_failed(budget, str(error)))
        return uses, findings


def _with_least_importation(
    posterior: Posterior, comparison: ScenariosQuery, chosen: Mapping[str, Candidate], spread: Executor | None
) -> dict[str, Candidate]:
    """Return the choices that stop treating and lacked their `least_importation`, not being their sites' best."""
    lacking: dict[str, list[str]] = {}
    for site, choice in chosen.items() if imported.rate_parameter(posterior.model) else ():
        if choice.stops_at_goal and choice.result.least_importation is None:
            lacking.setdefault(choice.result.scenario, []).append(site)
    completed: dict[str, Candidate] = {}
    for name, sites in lacking.items():
        answers = ask(replace(posterior, site_names=tuple(sites)), replace(comparison, advised=(name,)), spread)
        candidates = eligible_candidates(answers.results)
        completed |= {each.result.basis.site: each for each in candidates if each.result.scenario == name}
    return completed


def share_budget(budget: float, candidates: Sequence[Sequence[Candidate]]) -> list[Candidate]:
    """Choose one of each site's candidates. The budget must pay for the cheapest at every site.

    First the most hosts are brought to the goal. Money that is left then makes the goal last where infection would be
    rebounding, and then averts infection at the sites that are short of the goal.
    """
    plan = _maximise(budget, candidates, lambda each: each.hosts * each.outcome.probability_target)
    upgrades = [_lasting_upgrades(chosen, others) for chosen, others in zip(plan, candidates, strict=True)]
    plan = _maximise(budget, upgrades, lambda each: each.hosts if each.holds_goal else 0.0)
    upgrades = [_averting_upgrades(chosen, others) for chosen, others in zip(plan, candidates, strict=True)]
    return _maximise(budget, upgrades, lambda each: each.outcome.infection_averted_mean)


def _lasting_upgrades(chosen: Candidate, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return a site's choice and, if that reaches the goal without holding it, the candidates that would hold it."""
    if chosen.reaches_goal and not chosen.holds_goal:
        return [chosen, *(candidate for candidate in candidates if candidate.holds_goal)]
    return [chosen]


def _averting_upgrades(chosen: Candidate, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return a site's choice if that reaches the goal, and otherwise every candidate with as good a chance of it."""
    if chosen.reaches_goal:
        return [chosen]
    return [each for each in candidates if each.outcome.probability_target >= chosen.outcome.probability_target]


def _maximise(
    budget: float, candidates: Sequence[Sequence[Candidate]], gain_of: Callable[[Candidate], float]
) -> list[Candidate]:
    costs = [np.array([candidate.cost for candidate in at_site]) for at_site in candidates]
    gains = [np.array([gain_of(candidate) for candidate in at_site], float) for at_site in candidates]
    return [
        at_site[index] for at_site, index in zip(candidates, choose_within_budget(budget, costs, gains), strict=True)
    ]


def _is_safe(candidate: Candidate) -> bool:
    """Return whether a scenario keeps a site's treatment going, or reaches the goal without it."""
    return not candidate.outcome.withdraws_treatment or candidate.reaches_goal


def _least_budget(candidates: Sequence[Sequence[Candidate]]) -> float:
    return float(sum(min(candidate.cost for candidate in at_site) for at_site in candidates))


def _describe_use(budget: float, plan: Sequence[Candidate]) -> BudgetUse:
    cost = sum(chosen.cost for chosen in plan)
    hosts_at_goal = sum(chosen.hosts * chosen.outcome.probability_target for chosen in plan)
    return BudgetUse(budget, cost, max(budget - cost, 0.0), hosts_at_goal)
