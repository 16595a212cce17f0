"""A survey that is yet to be made: how it is divided among villages, and the chance of each count that it may find.

Both the value of a next survey and a scenario's stopping rule use this.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.observations import pools


class PlannedSurvey(NamedTuple):
    """The design of a future survey."""

    examined: int
    clusters: int | None  # the villages that it is divided among; None if that is not given and does not matter
    test: ParameterDraws  # any sensitivity, specificity and clustering
    village_shares: tuple[float, ...]  # the chance that a surveyed village is like each of an area's representatives
    findings: tuple[Finding, ...] = ()


def plan_survey(
    site: SitePosterior, examined: int, clusters: int | None, clustering: float | None, where: str, clusters_key: str
) -> PlannedSurvey:
    """Design a survey, and take from the site's own surveys whatever is not given.

    Messages name the survey as `where`, and the place where the user gives the number of clusters as `clusters_key`.
    """
    test = dict(site.test)
    if clustering is not None:
        test["clustering"] = np.full(site.draw_count, clustering)
    survey = PlannedSurvey(examined, clusters, test, site.village_shares)
    if not (site.is_area or np.any(test.get("clustering", 0.0))):
        if clusters and clusters > 1 and clustering is None:
            return survey._replace(findings=(about_plans.clusters_unused(clusters_key, where),))
        return survey
    if clusters is not None:
        return survey
    at_the_site = f" at {site.label}" if site.label else ""
    if site.villages is None:
        fault = f"villages differ (`clustering`), and the number surveyed{at_the_site} is not known."
        raise bad(
            where, fault, f"Say with {clusters_key} how many villages the survey visits. For one village, give 1."
        )
    if site.villages > examined:
        fault = f"the {site.villages:,} villages surveyed{at_the_site} outnumber the {examined:,} examined."
        raise bad(where, fault, f"Examine more, or say with {clusters_key} how many villages the survey visits.")
    return survey._replace(clusters=site.villages, findings=(about_plans.clusters_as_surveyed(where, site.villages),))


def count_chances(
    survey: PlannedSurvey, draws: Int[np.ndarray, " points"], shares: Float[np.ndarray, " points"], most: int
) -> Float[np.ndarray, "cases counts"]:
    """Return the chance of finding 0, 1, ... `most` positives, for each true share and the draw that it belongs to.

    With clustering, each village's count is beta-binomial, and the survey's count is their sum. In an area, each case
    has a share for every representative village, and each surveyed village is like a random one of those.
    """
    from scipy import stats  # slow to import

    test = {name: values[draws, None] for name, values in survey.test.items()}
    counts = np.arange(most + 1)
    true_share = np.clip(shares, 0.0, 1.0)[:, None]
    apparent = test.get("sensitivity", 1.0) * true_share + (1 - test.get("specificity", 1.0)) * (1 - true_share)
    is_clustered, kinds = np.any(test.get("clustering", 0.0)), len(survey.village_shares)
    if kinds == 1 and not is_clustered:
        return np.asarray(stats.binom.pmf(counts, survey.examined, apparent))

    def village_chances(examined: int) -> Float[np.ndarray, "cases counts"]:
        if is_clustered:
            shapes = pools.beta_shapes(np.clip(apparent, 1e-12, 1 - 1e-12), np.maximum(test["clustering"], 1e-9))
            chances = stats.betabinom.pmf(counts[: examined + 1], examined, *shapes)
        else:
            chances = stats.binom.pmf(counts[: examined + 1], examined, apparent)
        return np.asarray(np.array(survey.village_shares) @ chances.reshape(-1, kinds, chances.shape[1]))

    clusters = survey.clusters or 1
    village_size, larger_villages = divmod(survey.examined, clusters)
    total = np.ones((len(true_share) // kinds, 1))
    for examined, villages in ((village_size, clusters - larger_villages), (village_size + 1, larger_villages)):
        block = village_chances(examined)
        for bit in reversed(f"{villages:b}"):  # the villages are added in blocks of 1, 2, 4 and so on
            if bit == "1":
                total = _add_counts(total, block, most)
            block = _add_counts(block, block, most)
    return total


def _add_counts(
    first: Float[np.ndarray, "cases _"], second: Float[np.ndarray, "cases _"], most: int
) -> Float[np.ndarray, "cases counts"]:
    """Return the distribution of the sum of two independent counts, up to `most`."""
    from scipy import signal  # slow to import

    return np.maximum(signal.fftconvolve(first, second, axes=1)[:, : most + 1], 0.0)
