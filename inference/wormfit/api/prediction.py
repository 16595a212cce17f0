"""The public function `predict`, which extends a fit's effects to sites that were not surveyed."""

from typing import Unpack

import pandas as pd

from wormfit.api.targets import open_region
from wormfit.findings.finding import tell
from wormfit.runs import prediction
from wormfit.runs.run import Run
from wormfit.spec.files import PathLike
from wormfit.spec.times import Moment
from wormfit.surveys.options import Options
from wormfit.surveys.others.site_values import read_site_values
from wormfit.types import Reading

_DEFAULT_DRAWS = 4000


def predict(
    run: "Run | PathLike",
    table: "PathLike | pd.DataFrame",
    *,
    as_of: Moment | None = None,
    samples: int | None = None,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Predict R0 and prevalence at sites that were not surveyed.

    Args:
        run: A run with effects or pooling, or its folder; or the folder of such a batch.
        table: A row for each site, with the covariates, coordinates and known parameters that the fit used.
        as_of: The date or model time of the prediction. By default it is the study's, or else the latest date of any
            survey or round of the history.
        samples: How many of the run's draws to use.
        seed: The seed of the random numbers; by default that of the fit.
        **reading: How to read the table. `check` describes the keys.

    Returns:
        A row for each site, with the median, low and high of R0, of prevalence, and of whatever else has a formula.
        In a fit over time, prevalence is that at `as_of`, after the site's own rounds in the study's history.

    Examples:
        >>> wormfit.predict("runs/herds", "other-herds.csv")
    """
    with open_region(run, lambda _: _DEFAULT_DRAWS if samples is None else samples, as_of, seed) as (_, region):
        sites = read_site_values(table, region.study, Options(**reading), are_new=True)
        rows, findings = prediction.predict(region, sites)
    tell(*findings)
    return pd.DataFrame([{"site": row.site, **row.estimates} for row in rows])
