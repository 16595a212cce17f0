"""One site of a batch, as a worker fits it."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wormfit.bayes import posterior
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import Predicted, interval
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.bayes.sampling.reweighting import reweighted
from wormfit.dynamics.xla import engine
from wormfit.findings.finding import Finding, texts
from wormfit.interventions import present
from wormfit.interventions.further_rounds import MOST
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.setting import Answer, Setting
from wormfit.observations.row import Row
from wormfit.runs.results.assessment import assess
from wormfit.runs.results.caveats import caveats_of_fit
from wormfit.runs.results.surviving import surviving
from wormfit.serialise import to_json_value
from wormfit.spec.study import Study
from wormfit.store.stored_findings import to_stored

_KEPT = 256  # draws, for later questions
REWEIGHTED, NUTS = "reweighting", "nuts"
AHEAD = [f"{name}_{end}" for name in ("prevalence", "rounds") for end in ("median", "low", "high")]
AHEAD += ["as_of", "goal", "probability_below_goal"]  # the cells of `look_ahead`


@engine()
def fit_site(study: Study, rows: Sequence[Row], seed: int, may_reweight: bool) -> dict[str, Any]:
    """The result depends on the seed and the site, and on nothing else about the batch."""
    problem, random = pose(study, rows), np.random.default_rng([seed, 1])
    if may_reweight and (found := reweighted(problem, seed)):
        drawn = posterior.predicted(problem, found.draws, found.expected, random)
        prior_draws = partial(posterior.predicted, problem, *found.prior, random)
        described = _described(found.plan, drawn, prior_draws, [], [])
        how = {"method": REWEIGHTED, "ess": round(found.ess), "pareto_k": round(found.pareto_k, 2)}
        return to_json_value(described | how | {"unsolved": found.unsolved}) | _kept(problem, found.draws, seed)
    from wormfit.bayes.fit import fit  # a worker that never samples is spared the import of PyMC

    fitted = fit(problem, int.from_bytes(hashlib.sha256(f"{seed} {rows[0].site}".encode()).digest()[:8]), quick=True)

    def prior() -> Predicted:
        draws = drawing.completed(problem, drawing.from_prior(problem, drawing.PRIOR_DRAWS, random, stratified=True))
        return posterior.predicted(problem, draws, accuracy.prior_expectations(fitted.plan, draws), random)

    drawn = posterior.predicted(problem, fitted.draws, fitted.expected, random)
    how = {"method": NUTS, "ess": round(fitted.diagnostics.min_ess_bulk)}
    return to_json_value(_described(fitted.plan, drawn, prior, fitted.failures, fitted.findings) | how) | _kept(
        problem, fitted.draws, seed
    )


def _kept(problem: Problem, draws: Draws, seed: int) -> dict[str, Draws]:
    """They are spread evenly over R0, and then put in an order of the site's own, as totals add the sites by draw."""
    chosen = np.argsort(draws["R0"][:, 0])[((np.arange(_KEPT) + 0.5) * len(draws["R0"]) / _KEPT).astype(int)]
    chosen = np.random.default_rng([seed, *hashlib.sha256(problem.sites[0].encode()).digest()]).permutation(chosen)
    return {
        "draws": {name: draws[name][chosen] for name in ("R0", *problem.varied, *problem.observation) if name in draws}
    }


def look_ahead(setting: Setting, outlook: Outlook) -> Answer:
    """Return one row, with a site's level at `as_of` and the further rounds that it needs."""
    cells: dict[str, Any] = {}
    answer = Answer([cells])
    with surviving("The present prevalence", answer.findings, is_answer=True):
        now = present.present(setting, outlook) if present.has_present(setting.model, outlook) else Answer()
        for row in () if now.doubts else now.rows:
            cells |= {f"prevalence_{end}": row[end] for end in ("median", "low", "high")}
            cells |= {key: row[key] for key in ("as_of", "goal", "probability_below_goal")}
        answer.findings += now.findings
    with surviving("The count of further rounds", answer.findings, is_answer=True):
        further = present.rounds_as_before(setting, outlook, in_brief=True)
        for row in further.rows:
            cells |= {f"rounds_{end}": f"over {MOST}" if x is None else x for end, x in row["to_goal"].items()}
        answer.findings += further.findings
    return answer


def _described(
    plan: Plan, drawn: Predicted, prior: Callable[[], Predicted], failures: list[Finding], findings: list[Finding]
) -> dict[str, Any]:
    problem, assessed = plan.problem, assess(plan, drawn, prior, converged=not failures, in_batch=True)
    found: dict[str, Any] = {f"R0_{end}": value for end, value in interval(drawn.draws["R0"]).items()}
    for free in (assessed.free or {}).values():
        found |= {"probability_free": free.probability, "probability_free_error": free.error}
    return found | {
        "converged": not (failures or assessed.doubts),
        "error": " ".join(texts([*failures, *assessed.doubts])),
        "may_be_free": bool(assessed.of_freedom),
        "conflicts": assessed.checks.conflicts if assessed.checks else [],
        "codes": to_stored([*findings, *problem.findings, *caveats_of_fit(problem), *assessed.findings]),
    }
