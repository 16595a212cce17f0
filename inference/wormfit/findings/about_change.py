"""Findings about fits in which a formula changes a quantity over time. `finding.py` explains the decorator."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding
from wormfit.wording import listed


@finding(Severity.CAVEAT)
def walk_continues(quantities: Sequence[str]) -> str:
    """State how a random walk is carried into the future."""
    return (
        f"Forecasts assume that {listed(quantities)} will go on changing at random, by steps as large as those of the "
        "past and as likely to be up as down. They do not assume that a recent trend will continue."
    )


@finding(Severity.CAVEAT)
def covariates_held(names: Sequence[str]) -> str:
    """State how covariates that change over time are carried into the future."""
    return f"Forecasts hold {listed(names)} at the last value that was given."


@finding(Severity.NOTE)
def columns_read_as_changing(names: Sequence[str]) -> str:
    """Note that some columns were read as changing over time, and not as telling populations apart."""
    return (
        f"Within a site, {listed(names)} differed from one date to another, and was read as changing over time. "
        "If those rows are of separate populations, give them separate sites, or list the column in the study's "
        "`split_by`."
    )


@finding(Severity.WARNING)
def covariate_ends_early(name: str, last_known: str, last_needed: str) -> str:
    """Warn that an input which is a covariate ends before the data do."""
    return (
        f"The table of {name} ends at {last_known}, and the data go on to {last_needed}. The fit holds {name} at its "
        "last value in between. Extend the table if it changed."
    )


@finding(Severity.CAVEAT)
def only_observation_changes(quantities: Sequence[str]) -> str:
    """State that a change in how infection is observed was estimated under constant transmission."""
    return (
        f"The change in {listed(quantities)} is estimated on the assumption that transmission changed only as the "
        "model describes. The data cannot tell it from any other change in transmission that followed the same course."
    )


@finding(Severity.WARNING)
def changes_confounded(observed: str, transmission: Sequence[str]) -> str:
    """Warn that a change in how infection is observed cannot be separated from a change in transmission."""
    return (
        f"The data cannot tell a change in {observed} from a change in transmission ({listed(transmission)}). How the "
        f"trend is divided between the two depends on their priors, so use outside evidence for that of {observed}."
    )


@finding(Severity.CAVEAT)
def batch_r0_is_first() -> str:
    """State which time a batch's R0 refers to, when it changes over time."""
    return (
        "Transmission changes over time, and R0 is that of the first period. The columns R0_final of sites.csv give "
        "R0 at each site's last observation."
    )


@finding(Severity.NOTE)
def exported_changes(parameters: Sequence[str]) -> str:
    """Note how the parameters that change over time were exported."""
    return f"The change in {listed(parameters)} up to the present is a rule of time, which then keeps its last value."
