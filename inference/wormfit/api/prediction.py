"""The public function `predict`, which extends a run's effects to sites that were not surveyed."""

from typing import Unpack

import pandas as pd

from wormfit.dynamics import evaluate
from wormfit.errors import option, require_count
from wormfit.findings.finding import tell
from wormfit.runs import prediction
from wormfit.runs.inputs import generator
from wormfit.runs.run import Run, load, results_of
from wormfit.spec.files import PathLike
from wormfit.surveys.options import Options
from wormfit.surveys.others.site_values import read_site_values
from wormfit.types import Reading

_DEFAULT_DRAWS = 4000


def predict(
    run: "Run | PathLike",
    table: "PathLike | pd.DataFrame",
    *,
    samples: int | None = None,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Predict R0 and prevalence at sites that were not surveyed.

    Args:
        run: A run with effects or pooling, or its folder.
        table: A row for each site, with the covariates and the known parameters that the fit used.
        samples: How many of the run's draws to use.
        seed: The seed of the random numbers; 1 by default.
        **reading: How to read the table. `check` describes the keys.

    Returns:
        A row for each site, with the median, low and high of R0, of prevalence, and of whatever else has a formula.

    Examples:
        >>> wormfit.predict("runs/herds", "other-herds.csv")
    """
    if samples is None:
        samples = _DEFAULT_DRAWS
    require_count(option("samples"), samples, 1, 10**6)
    results = results_of(run if isinstance(run, Run) else load(run))
    sites = read_site_values(table, results.problem.study, Options(**reading), are_new=True)
    draws = evaluate.subset(results.draws, evaluate.evenly(evaluate.count(results.draws), samples))
    rows, findings = prediction.predict(results.problem, draws, sites, generator(seed))
    tell(*findings)
    return pd.DataFrame([{"site": row.site, **row.estimates} for row in rows])
