"""Findings about areas, spatial effects and unsurveyed places. `finding.py` explains the decorator."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding
from wormfit.wording import listed, plural


@finding(Severity.NOTE)
def default_formula(formula: str) -> str:
    """Note the formula that R0 was given, because the study has areas and states none."""
    return f"The study has areas and no formula for R0 between sites, so R0 ~ {formula} was fitted."


@finding(Severity.NOTE)
def sites_outside_map(outside: int, total: int) -> str:
    """Note that some sites are in none of a map's areas."""
    return f"Of {plural(total, 'site')}, {outside:,} lay outside every area. They still inform the areas near them."


@finding(Severity.NOTE)
def areas_read(reading: str) -> str:
    """Note how the areas of a map were read."""
    return reading


@finding(Severity.CAVEAT)
def area_is_mean(weighting: str) -> str:
    """State what an area's prevalence is. `weighting` is "ground", "villages" or "sites"."""
    over = {
        "ground": "over all its villages, which are assumed to be spread evenly across it",
        "villages": "over the villages that are listed for it, weighted by their sizes where those are given",
        "sites": "over villages like those that were surveyed in it",
    }
    return f"An area's prevalence is the mean {over[weighting]}. Some of its villages will be well above that mean."


@finding(Severity.CAVEAT)
def values_from_nearest_site(names: Sequence[str]) -> str:
    """State that an unsurveyed village takes some values from the nearest surveyed one."""
    return (
        f"An unsurveyed village is assumed to have the {listed(names)} of the nearest surveyed site. To give each "
        "village its own, list the villages under `points` in the study's [areas]."
    )


@finding(Severity.WARNING)
def area_without_size(hosts: float) -> str:
    """Warn that an area's costs are for the model's number of hosts, or for that of one village."""
    return (
        f"This area has no size of its own, so its costs are for {hosts:,.0f} hosts. Give each area a `size`, in a "
        "table under `values` in the study's [areas]."
    )


@finding(Severity.WARNING)
def history_of_neighbour(neighbour: str) -> str:
    """Warn that an area has no history of its own, and is given a surveyed site's."""
    return (
        f"The history has no rounds for this area as a whole, so it is assumed to have had those of {neighbour}. "
        "Give the history a row for each area and round."
    )


@finding(Severity.WARNING)
def no_history() -> str:
    """Warn that a place is assumed to be untreated, although the study has a history."""
    return "The history has no rounds for this place, so it is assumed never to have been treated."


@finding(Severity.CAVEAT)
def prediction_at(as_of: str) -> str:
    """State which time a predicted prevalence is for."""
    return (
        f"The prevalence is the true level at {as_of}, after each site's own rounds and without a test's errors. R0 "
        "and the equilibrium prevalence are for the start of the fit, without treatment."
    )


@finding(Severity.CAVEAT)
def changes_of_surveyed_site(site: str) -> str:
    """State that a new site follows the changes over time of a surveyed one."""
    return f"The fitted changes over time differ between sites, and this place is assumed to follow those of {site}."


@finding(Severity.CAVEAT)
def spatial_variation_from_prior() -> str:
    """State that the data barely inform the size or the range of a spatial effect."""
    return (
        "The surveys say little about how much transmission varies from place to place. The intervals for places "
        "without a survey therefore depend partly on what was assumed about that."
    )


@finding(Severity.WARNING)
def site_at_odds_with_formula() -> str:
    """Warn that a batch's formula puts a site's R0 where its own surveys say little about the likelihood."""
    return (
        "The formula puts R0 far from where this site's own surveys do, so its estimate is unreliable. Check the "
        "site's data, and let sites differ by adding (1 | site) to the formula."
    )


@finding(Severity.CAVEAT)
def batch_shares_only_r0() -> str:
    """State what a batch with a formula shares between its sites."""
    return (
        "Nearby or similar sites are assumed to have a similar intensity of transmission. Everything else is estimated "
        "separately for each site, from its own surveys."
    )


@finding(Severity.NOTE)
def batch_updated(refitted: int, total: int, folder: str) -> str:
    """Note that a batch was repeated with new data."""
    return (
        f"The data have changed, and {refitted:,} of {plural(total, 'site')} are fitted again. The earlier results are "
        f"kept in {folder}, and changes.csv will list what changed."
    )
