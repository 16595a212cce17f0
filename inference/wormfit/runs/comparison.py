"""Ranking runs of the same data by leave-one-out cross-validation, for `wormfit compare`.

Runs are ranked by their expected log predictive density (elpd), whose terms `left_out/` estimates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import optimize

from wormfit.errors import bad, option
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding
from wormfit.report.results import Results
from wormfit.runs.left_out import units
from wormfit.runs.left_out.scoring import Scores, score

FEW_ROWS = 100  # below this, the standard error of a difference is itself unreliable (Sivula et al. 2020)


@dataclass(frozen=True, kw_only=True)
class ComparedRun:
    """One row of a comparison. A number that would depend on an unreliable estimate is NaN, and such a rank is None."""

    run: str
    rank: int | None = None
    elpd: float
    se: float
    weight: float = np.nan  # in the stacked mixture of all the runs
    difference: float = np.nan  # of the elpd from the best run's
    difference_se: float = np.nan
    max_pareto_k: float  # among the units that were not refitted
    integrated: int  # the number of units whose local unknowns were integrated out
    refitted: int
    unreliable: list[str]


@dataclass(frozen=True)
class Comparison:
    """The runs with the best first or, if any finding is untrusted, unranked and in the order given."""

    rows: list[ComparedRun]
    findings: list[Finding]


def compare(runs: Mapping[str, Results], leave_out: str = units.BY_ROW) -> Comparison:
    """Compare runs by how well they predict each row, or each value of a column of the sites, when it is left out."""
    _require_same_data(runs)
    splits = {name: units.split(results, leave_out) for name, results in runs.items()}
    scores = {name: score(name, results, splits[name]) for name, results in runs.items()}
    rows = [_unranked_row(name, run_scores) for name, run_scores in scores.items()]
    failures = [
        about_runs.runs_not_ranked(row.run, row.unreliable, scores[row.run].cause) for row in rows if row.unreliable
    ]
    if failures:
        return Comparison(rows, failures)
    rows.sort(key=lambda row: -row.elpd)
    pointwise = np.array([scores[row.run].pointwise for row in rows])
    weights, ranked = _stacking_weights(pointwise), []
    for index, row in enumerate(rows):
        differences = pointwise[index] - pointwise[0]
        ranked.append(
            replace(
                row,
                rank=index + 1,
                weight=weights[index],
                difference=differences.sum(),
                difference_se=_error_of_sum(differences),
            )
        )
    return Comparison(ranked, _caveats_of_ranking(ranked, pointwise.shape[1], leave_out))


def _require_same_data(runs: Mapping[str, Results]) -> None:
    """Raise an InputError unless every run was fitted, and to the same rows."""
    first = next(iter(runs))
    first_keys = sorted(units.row_keys(runs[first].problem))
    for name, results in runs.items():
        if results.stage == "prior":
            raise bad(name, "this run fitted no data.", f"Run it again without {option('prior_only', True)}.")
        if sorted(units.row_keys(results.problem)) != first_keys:
            remedy = "Compare runs of the same data and sites. Add up single animals into counts before fitting."
            raise bad(name, f"its rows are not the same as those of {first}.", remedy)


def _unranked_row(name: str, scores: Scores) -> ComparedRun:
    return ComparedRun(
        run=name,
        elpd=np.nan if scores.unreliable else float(scores.pointwise.sum()),
        se=np.nan if scores.unreliable else _error_of_sum(scores.pointwise),
        max_pareto_k=max((estimate.pareto_k for estimate in scores.sampled.values()), default=np.nan),
        integrated=sum(unit.copies for unit in scores.integrated),
        refitted=sum(unit.copies for unit in scores.refitted),
        unreliable=units.names_of(scores.unreliable),
    )


def _error_of_sum(values: np.ndarray) -> float:
    """Return the standard error of the sum of independent values."""
    return float(np.sqrt(len(values) * values.var(ddof=1))) if len(values) > 1 else np.nan


def _stacking_weights(pointwise: Float[np.ndarray, "runs units"]) -> Float[np.ndarray, " runs"]:
    """Return the weights of the mixture that predicts best. ArviZ has this only for whole fits, and can underflow."""
    densities, count = np.exp(pointwise - pointwise.max(axis=0)), len(pointwise)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ densities + 1e-300
        return -np.log(mixed).mean(), -(densities / mixed).mean(axis=1)

    sum_to_one = optimize.LinearConstraint(np.ones(count), 1, 1)
    even = np.full(count, 1 / count)
    optimum = optimize.minimize(loss, even, jac=True, bounds=[(1e-12, 1)] * count, constraints=sum_to_one, tol=1e-12)
    return np.asarray(optimum.x / optimum.x.sum())


def _caveats_of_ranking(ranked: list[ComparedRun], count: int, noun: str) -> list[Finding]:
    """Say what limits a ranking that is based on `count` rows or sites."""
    findings = [about_runs.few_to_rank_by(count, noun)] if count < FEW_ROWS else []
    best, second = ranked[:2]
    if not abs(second.difference) > max(4, 2 * second.difference_se):
        findings.append(about_runs.runs_not_told_apart(best.run, second.run))
    return findings
