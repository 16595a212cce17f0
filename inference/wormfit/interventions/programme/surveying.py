"""A survey that is yet to be made: how it is divided among villages, and the chance of each count that it may find."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.setting import Setting
from wormfit.observations import pools


class Survey(NamedTuple):
    examined: int
    clusters: int | None  # the villages that it is divided among; None if that is not given and does not matter
    test: Mapping[str, np.ndarray]  # by draw: any sensitivity, specificity and clustering
    findings: tuple[Finding, ...] = ()


def plan_survey(
    setting: Setting, examined: int, clusters: int | None, clustering: float | None, where: str, key: str
) -> Survey:
    """Fill in what is not given from the study. `where` and `key` name the place that gives the number of clusters."""
    test = dict(setting.test) | ({} if clustering is None else {"clustering": np.full(setting.count, clustering)})
    if not np.any(test.get("clustering", 0.0)):
        note = about_plans.clusters_unused(key, where)
        return Survey(examined, clusters, test, (note,) if clusters and clusters > 1 and clustering is None else ())
    if clusters is not None:
        return Survey(examined, clusters, test)
    if setting.villages is None:
        problem = f"villages differ (`clustering`), and the number surveyed{setting.at_site} is not known."
        raise bad(where, problem, f"Say with {key} how many villages the survey visits. For one village, give 1.")
    if setting.villages > examined:
        problem = f"the {setting.villages:,} villages surveyed{setting.at_site} outnumber the {examined:,} examined."
        raise bad(where, problem, f"Examine more, or say with {key} how many villages the survey visits.")
    return Survey(examined, setting.villages, test, (about_plans.clusters_as_surveyed(where, setting.villages),))


def count_chances(survey: Survey, draws: np.ndarray, share: np.ndarray, most: int) -> np.ndarray:
    """Return the chance of finding 0, 1, ... `most` positives, for each true `share` and the draw that it belongs to.

    With clustering, each village's count is beta-binomial, and the survey's is their sum.
    """
    test, counts = {name: values[draws, None] for name, values in survey.test.items()}, np.arange(most + 1)
    share = np.clip(share, 0.0, 1.0)[:, None]
    seen = test.get("sensitivity", 1.0) * share + (1 - test.get("specificity", 1.0)) * (1 - share)
    if not np.any(test.get("clustering", 0.0)):
        return np.asarray(stats.binom.pmf(counts, survey.examined, seen))
    shapes = pools.beta_shapes(np.clip(seen, 1e-12, 1 - 1e-12), np.maximum(test["clustering"], 1e-9))
    clusters = survey.clusters or 1
    size, larger = divmod(survey.examined, clusters)
    total = np.ones((len(share), 1))
    for examined, villages in ((size, clusters - larger), (size + 1, larger)):
        village = stats.betabinom.pmf(counts[: examined + 1], examined, *shapes)
        for bit in f"{villages:b}"[::-1]:  # the villages are added by repeated doubling
            if bit == "1":
                total = _of_sum(total, village, most)
            village = _of_sum(village, village, most)
    return total


def _of_sum(first: np.ndarray, second: np.ndarray, most: int) -> np.ndarray:
    """Return the distribution of the sum of two independent counts, up to `most`."""
    return np.maximum(signal.fftconvolve(first, second, axes=1)[:, : most + 1], 0.0)
