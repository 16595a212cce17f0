"""Comparing runs of the same data by PSIS-LOO."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import optimize, special

from wormfit.bayes.posterior import OBSERVED
from wormfit.bayes.sampling.diagnostics import most_pareto_k
from wormfit.errors import bad
from wormfit.report.results import Results
from wormfit.runs.left_out import scores_by_site
from wormfit.wording import listed

FEW_ROWS = 100  # below this, the standard error of a difference is itself unreliable (Sivula et al. 2020)


def _scores(results: Results, order: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """For each distinct observation, in that `order` of the rows: its log likelihood, its repeats, and its row."""
    problem, stored = results.problem, results.tree["log_likelihood"][OBSERVED].values
    by_row = [(stored[:, :, [row]], np.ones(1)) for row in range(len(problem.rows))]
    for kind, rows in problem.kinds.items():
        own = kind.scores_to_leave_out(problem.sample(kind, results.draws, np), results.predictive["expected"][:, rows])
        for row, (scores, repeats) in zip(rows, own, strict=False):
            by_row[row] = scores.reshape(*stored.shape[:2], -1), repeats
    columns = [column for row in order for column in np.moveaxis(by_row[row][0], -1, 0)]
    return columns, np.concatenate([by_row[row][1] for row in order]), order.repeat([len(by_row[x][1]) for x in order])


def _pointwise(scores: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's expected log predictive density when it is left out, and its Pareto k."""
    found = []
    with warnings.catch_warnings(action="ignore"):
        for row in scores:
            try:
                efficiency = float(array_stats.ess(np.exp(row - row.max()), method="mean", relative=True))
                found.append(array_stats.loo(row, r_eff=efficiency if efficiency > 0 else 1.0)[:2])
            except ValueError:  # too few draws, or all alike, to fit a tail to
                found.append((np.log(row.size) - special.logsumexp(-row), np.inf if np.ptp(row) > 1e-9 else 0.0))
    elpds, shapes = np.array(found, float).T
    return elpds, shapes


def _stacking(pointwise: np.ndarray) -> np.ndarray:
    """The weights of the mixture that predicts best. ArviZ has this only for whole fits, and can underflow."""
    densities, count = np.exp(pointwise - pointwise.max(axis=0)), len(pointwise)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ densities + 1e-300
        return -np.log(mixed).mean(), -(densities / mixed).mean(axis=1)

    whole, even = optimize.LinearConstraint(np.ones(count), 1, 1), np.full(count, 1 / count)
    found = optimize.minimize(loss, even, jac=True, bounds=[(1e-12, 1)] * count, constraints=whole, tol=1e-12)
    return np.asarray(found.x / found.x.sum())


def compare(runs: Mapping[str, Results], unit: str = "row") -> tuple[list[dict[str, Any]], list[str]]:
    """Rows with the best run first, and what undermines them."""
    aligned, shapes, owners, limits, first = {}, {}, {}, {}, None
    for name, results in runs.items():
        if results.stage == "prior":
            raise bad(name, "this run fitted no data.", "Run it again without --prior-only.")
        keys = [
            str(
                (
                    results.problem.place_of(r.site).casefold(),
                    r.subject,
                    r.start,
                    r.end,
                    r.time,
                    r.kind.form,
                    r.observed,
                    r.kind.size(r),
                    r.age_min,
                    r.levels,
                    r.pool_size,
                )
            )
            for r in results.problem.rows
        ]
        if (first := first or sorted(keys)) != sorted(keys):
            raise bad(
                name,
                f"its rows are not those of {next(iter(runs))}.",
                "Compare runs of the same data and sites. Add up single animals into counts before fitting.",
            )
        if unit != "row":
            of_sites = dict(sorted(scores_by_site(results, unit).items()))
            sites, scores = list(of_sites), list(of_sites.values())
            repeats, owners[name] = np.ones(len(scores)), np.arange(len(scores))
        else:
            scores, repeats, owners[name] = _scores(results, np.argsort(keys, kind="stable"))
        elpds, shapes[name] = _pointwise(scores)
        limits[name] = most_pareto_k(scores[0].size)
        aligned[name] = elpds.repeat(repeats.astype(int))
    if not np.isfinite(list(aligned.values())).all():
        raise bad("compare", "some draws have no likelihood, as they failed to solve.", "Compare converged runs.")
    order, count = sorted(aligned, key=lambda name: -aligned[name].sum()), len(next(iter(aligned.values())))

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(count * values.var(ddof=1))) if count > 1 else float("nan")

    rows = [
        {
            "run": name,
            "elpd": aligned[name].sum(),
            "se": error(aligned[name]),
            "weight": weight,
            "difference": (aligned[name] - aligned[order[0]]).sum(),
            "difference_se": error(aligned[name] - aligned[order[0]]),
            "max_pareto_k": shapes[name].max(),
        }
        for name, weight in zip(order, _stacking(np.array([aligned[name] for name in order])), strict=True)
    ]
    units = len(first or ()) if unit == "row" else count
    notes = [
        f"In {name}, Pareto k is above {limits[name]:.2g} for {len(large)} of {units} {unit}s "
        f"({listed(large + 1 if unit == 'row' else np.array(sites)[large])}): each so shapes the fit that "
        "leaving it out cannot be estimated, and the elpd is too high."
        for name in order
        if len(large := np.unique(owners[name][~(shapes[name] <= limits[name])]))
    ]
    if count < FEW_ROWS:
        strength = (
            "far too few to rank models by"
            if count < 10
            else "few, so the standard errors are rough and may be too small"
        )
        notes.append(f"{count} {unit}{'s are' if count > 1 else ' is'} {strength}.")
    if not abs(rows[1]["difference"]) > max(4, 2 * rows[1]["difference_se"]):
        notes.append(
            f"The data do not tell {order[0]} from {order[1]}: the difference is under 4, or under twice its error."
        )
    return rows, notes
