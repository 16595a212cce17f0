"""Choosing the origin, which is the date of t = 0.

By default the origin follows from the earliest date in the data. A site's result must not depend on other sites' dates,
so a fit is refused if its sites would choose different origins and the choice matters.
"""

from collections.abc import Sequence
from datetime import date

from wormfit.dynamics import drivers
from wormfit.errors import bad, option
from wormfit.observations.row import Row, by_site
from wormfit.regimes import Regime
from wormfit.spec import times
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.study import Study
from wormfit.surveys.others import elsewhere
from wormfit.surveys.survey import site_key


def choose_origin(study: Study, rows: Sequence[Row]) -> date | None:
    """Return the stated origin, or else 1 January before the first row or round, or as soon after as inputs exist."""
    model = study.model
    if study.origin or "origin" in model.document:
        return study.origin or model.origin
    rounds = dict.fromkeys(series for site in {row.site for row in rows} for series in study.rounds_at(site))
    if study.areas and study.history_elsewhere and study.start != "initial":  # all areas then share the fit's clock
        of_places = elsewhere.by_place(study.history_elsewhere)
        rounds |= dict.fromkeys(series for area in study.areas.names for series in of_places.get(site_key(area), ()))
    days = [row.start for row in rows if row.start]
    if not days and not any(times.days_of(series.first) for series in rounds):
        return model.origin
    for series in rounds:
        if first_days := times.days_of(series.with_years(model.time_unit).first):
            days.append(first_days[0])
    new_year = times.new_year(min(days))
    has_dated_inputs = any(table.period is None for table in model.inputs.values())
    if has_dated_inputs and model.origin and new_year < model.origin <= min(days):
        return model.origin
    return new_year


def depends_on_absolute_time(model: Model) -> bool:
    """Return whether anything in the model happens at a time counted from t = 0, and differs from year to year."""
    move_sizes = (move.size for event in model.events.values() for move in event)
    nodes = (*(flow.rate for flow in model.flows), *model.measured_nodes, *move_sizes)
    skipped = algebra.REPEATING if model.is_yearly else ()
    return any("t" in algebra.names(node, skipped) for node in nodes) or bool(drivers.one_way_compartments(model))


def why_origin_matters(study: Study, rows: Sequence[Row], regime: Regime) -> str:
    """Say what would change with the origin, or return "" if nothing would."""
    if not regime.starts_settled:
        return "the initial state holds then"
    if any(row.kind.counts_from_origin and row.time is None for row in rows):
        return "running totals count from then"
    rounds = (series.with_years(study.model.time_unit) for series in (*study.model.rounds, *(study.history or ())))
    uses_model_time = any(row.time is not None for row in rows) or any(not times.days_of(x.first) for x in rounds)
    if uses_model_time or (not regime.is_constant and depends_on_absolute_time(study.model)):
        return "the model's times count from then"
    return ""


def disputed_origins(study: Study, rows: Sequence[Row], regime: Regime) -> dict[date, str]:
    """Return the origins that the sites would choose alone, in order and each with a site, if the choice matters."""
    sites = by_site(rows)
    if len(sites) == 1 or not why_origin_matters(study, rows, regime):
        return {}
    site_of_origin: dict[date, str] = {}
    for site, site_rows in sites.items():
        if origin := choose_origin(study, site_rows):
            site_of_origin.setdefault(origin, site)
    return dict(sorted(site_of_origin.items())) if len(site_of_origin) > 1 else {}


def require_one_origin(study: Study, rows: Sequence[Row], regime: Regime) -> None:
    """Raise an InputError if the sites would choose different origins, and the choice would change the result."""
    if site_of_origin := disputed_origins(study, rows, regime):
        first, last = min(site_of_origin), max(site_of_origin)
        problem = (
            f"t = 0 would be {first} for {site_of_origin[first]} alone, and {last} for {site_of_origin[last]}. "
            f"One fit has one origin, and {why_origin_matters(study, rows, regime)}."
        )
        remedy = (
            f"Say when it is, with {option('origin', str(first))} or a study's `origin`. Or give each site its own, "
            "with `wormfit batch`."
        )
        raise bad(study.name, problem, remedy)
