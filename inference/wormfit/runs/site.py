"""One site of a batch, as a worker fits it."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from wormfit.bayes import likelihood, misfit
from wormfit.bayes.accuracy import Plan
from wormfit.bayes.checks import conflicts
from wormfit.bayes.draws import Draws
from wormfit.bayes.freedom import probability_free
from wormfit.bayes.posing import pose
from wormfit.bayes.posterior import interval
from wormfit.bayes.reweighting import reweighted
from wormfit.observations.row import Row
from wormfit.report.text import plain
from wormfit.spec.study import Study

REWEIGHTED, NUTS = "reweighting", "nuts"


def fit_site(study: Study, rows: Sequence[Row], seed: int, may_reweight: bool) -> dict[str, Any]:
    """The result depends on the seed and the site, and on nothing else about the batch."""
    problem = pose(study, rows)
    if may_reweight and (found := reweighted(problem, seed)):
        how = {"method": REWEIGHTED, "ess": round(found.ess), "pareto_k": round(found.pareto_k, 2)}
        return plain(_described(found.plan, found.draws, found.expected, []) | how)
    from wormfit.bayes.fit import fit  # a worker that never samples is spared the import of PyMC

    fitted = fit(problem, int.from_bytes(hashlib.sha256(f"{seed} {rows[0].site}".encode()).digest()[:8]), quick=True)
    how = {"method": NUTS, "ess": round(fitted.diagnostics.min_ess_bulk)}
    return plain(_described(fitted.plan, fitted.draws, fitted.expected, fitted.failures) | how)


def _described(plan: Plan, draws: Draws, expected: np.ndarray, failures: list[str]) -> dict[str, Any]:
    problem = plan.problem
    found: dict[str, Any] = {f"R0_{end}": value for end, value in interval(draws["R0"]).items()}
    if free := probability_free(plan, draws, most=128).get(problem.sites[0]):
        found |= {"probability_free": free.probability, "probability_free_error": free.error}
    changed = False
    if len(problem.rows) > 1 and not failures:
        simulated = likelihood.simulate(problem, expected, draws, np.random.default_rng(0))
        predictions = misfit.Predictions(problem, simulated, likelihood.means(problem, expected, draws))
        changed = bool(misfit.changed_sites(predictions))
    found["conflicts"] = [] if failures else [name for name, _ in conflicts(problem, draws)]
    return found | {"converged": not failures, "error": "; ".join(failures), "changed": changed, "notes": problem.notes}
