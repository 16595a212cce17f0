"""The date of t = 0. A site's result must not hang on it through the dates of other sites."""

from collections.abc import Sequence
from datetime import date

from wormfit.dynamics import drivers
from wormfit.errors import bad
from wormfit.observations.row import Row, by_site
from wormfit.regimes import Regime
from wormfit.spec import times
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.study import Study


def of_rows(study: Study, rows: Sequence[Row]) -> date | None:
    """By default, 1 January before the first row or round, or as soon after as the inputs are known."""
    model = study.model
    if study.origin or "origin" in model.document:
        return study.origin or model.origin
    rounds = dict.fromkeys(each for site in {row.site for row in rows} for each in study.rounds_at(site))
    days = [row.start for row in rows if row.start]
    if not days and not any(times.days_of(each.first) for each in rounds):
        return model.origin
    days += [own[0] for each in rounds if (own := times.days_of(each.with_years(model.time_unit).first))]
    usual = times.new_year(min(days))
    is_dated = any(series.period is None for series in model.inputs.values())
    return model.origin if is_dated and model.origin and usual < model.origin <= min(days) else usual


def _keeps_time(model: Model) -> bool:
    """Whether anything in it happens at a time that is counted from t = 0, and is not the same in every year."""
    moves = (move.size for event in model.events.values() for move in event)
    nodes = (*(flow.rate for flow in model.flows), *model.measured_nodes, *moves)
    skipped = algebra.REPEATING if model.is_yearly else ()
    return any("t" in algebra.names(node, skipped) for node in nodes) or bool(drivers.one_way(model))


def why_it_matters(study: Study, rows: Sequence[Row], regime: Regime) -> str:
    """What would change with the origin, if anything would."""
    if not regime.starts_settled:
        return "the initial state holds then"
    if any(row.kind.counts_from_origin and row.time is None for row in rows):
        return "running totals count from then"
    rounds = (each.with_years(study.model.time_unit) for each in (*study.model.rounds, *(study.history or ())))
    has_times = any(row.time is not None for row in rows) or any(not times.days_of(each.first) for each in rounds)
    if has_times or (not regime.is_constant and _keeps_time(study.model)):
        return "the model's times count from then"
    return ""


def in_dispute(study: Study, rows: Sequence[Row], regime: Regime) -> dict[date, str]:
    """Where the origin matters and the sites would each choose their own: a site for each choice, the first first."""
    if len(sites := by_site(rows)) == 1 or not why_it_matters(study, rows, regime):
        return {}
    chosen = {origin: site for site, own in reversed(sites.items()) if (origin := of_rows(study, own))}
    return dict(sorted(chosen.items())) if len(chosen) > 1 else {}


def require_one(study: Study, rows: Sequence[Row], regime: Regime) -> None:
    if chosen := in_dispute(study, rows, regime):
        first, last = min(chosen), max(chosen)
        problem = (
            f"t = 0 would be {first} for {chosen[first]} alone, and {last} for {chosen[last]}. One fit has one origin, "
            f"and {why_it_matters(study, rows, regime)}."
        )
        remedy = (
            f"Say when it is, with --origin {first} or a study's `origin`. Or give each site its own, with "
            "`wormfit batch`."
        )
        raise bad(study.name, problem, remedy)
