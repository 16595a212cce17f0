"""What a scenario asks a programme to do at one site, in a sentence that can be acted on."""

from collections.abc import Mapping, Sequence

import numpy as np

from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.site.outlook import Outlook
from wormfit.interventions.site.schedule import past_rounds
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import aims, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Scenario, Stop
from wormfit.wording import capitalise_first, how_often, listed, month_in_words, noun_phrase, plural, with_unit


def describe_action(
    site: SitePosterior, scenario: Scenario, change: ScenarioChange, outlook: Outlook, until: float
) -> str:
    """Describe a scenario's rounds, its other changes and its stopping rule, with the values that they have here."""
    model, start = site.model, max(change.start, site.now)
    rounds = round_values.effective_rounds_in_draws(model, change.rounds, change.points)
    due = [series for series in rounds if series.event in change.events and len(series.instants(start, until))]
    clauses = list(dict.fromkeys(_describe_rounds(site, series, change, start, until) for series in due))
    for name in (name for name in scenario.changes if name not in model.event_parameters or not due):
        parameter, before = model.parameters[name], site.points_including([name])[name]
        old, new = (float(np.nanmedian(x)) for x in (before, change.points[name]))
        verb = "raise" if new > old else "lower" if new < old else "set"
        clauses.append(
            f"{verb} {noun_phrase(parameter.meaning) or name} to {with_unit(new, parameter.unit)} "
            f"(now about {with_unit(old, parameter.unit)})"
        )
    if not due and site.has_history:
        clauses.append("give no further treatment")
    text = capitalise_first(listed(clauses, 4) or "change nothing") + "."
    return f"{text} {_describe_stop(model, scenario.stop, outlook)}" if scenario.stop else text


def _describe_rounds(site: SitePosterior, series: Round, change: ScenarioChange, start: float, until: float) -> str:
    model, times = site.model, series.instants(start, until)
    who = _describe_hosts(model, aims.by_stratum(series.who))
    text = f"treat {who}" if model.treatments == (series.event,) else f"give {series.event} to {who}"
    when = month_in_words(site.clock.in_words(float(times[0])))
    if series.every and series.count != 1:
        text += f" {how_often(series.every, model.time_unit)} from {when}"
        text += "" if series.is_for_ever else f", for {plural(len(times), 'round')}"
    else:
        text += f" once ({when})"
    if (coverage := _coverage(model, series, change.points)) is None:
        return text
    text += f", reaching {coverage:.0%} of them each time"
    past = [single.round for single in past_rounds(site) if single.round.event == series.event]
    last = _coverage(model, past[-1], site.points) if past and past[-1].who == series.who else None
    return f"{text} (up from {last:.0%} in the last round)" if last is not None and coverage > last + 0.01 else text


def _coverage(model: Model, series: Round, points: Mapping[str, np.ndarray]) -> float | None:
    """Return the median share of hosts that a round reaches, or None if its event has no `reach`."""
    coverage = round_values.resolve_values(model, series, points).get(model.reach.get(series.event, ""))
    return None if coverage is None else float(np.nanmedian(coverage))


def _describe_hosts(model: Model, labels: dict[str, list[str]]) -> str:
    """Describe the hosts in some levels, as in "everyone aged 5 to 14"."""
    parts = [
        f"aged {_describe_ages(model.strata[name].levels, chosen)}"
        if name in model.strata and model.strata[name].is_age
        else f"in the {name} “{'” or “'.join(chosen)}”"
        for name, chosen in labels.items()
    ]
    everyone = "everyone" if model.hosts in (("people",), ("humans",)) else f"all {listed(model.hosts)}"
    return " ".join([everyone, *parts])


def _describe_ages(bands: Sequence[str], chosen: Sequence[str]) -> str:
    """Join neighbouring bands of age, whose labels are such as "5-14" and "15+", into one range."""
    first = bands.index(chosen[0]) if chosen[0] in bands else 0
    if len(chosen) > 1 and list(bands[first : first + len(chosen)]) != list(chosen):
        return listed(chosen)
    youngest, oldest = chosen[0].split("-")[0].rstrip("+"), chosen[-1].split("-")[-1]
    if oldest.endswith("+"):
        return f"{youngest} and over"
    return youngest if youngest == oldest else f"{youngest} to {oldest}"


def _describe_stop(model: Model, stop: Stop, outlook: Outlook) -> str:
    levels = aims.by_stratum(aims.read(stop.among or outlook.among or {}, model, "stop"))
    sample = _describe_hosts(model, levels).replace("everyone", "people", 1).removeprefix("all ")
    when = how_often(stop.every, model.time_unit) if stop.every else "before each round"
    text = f"Test {stop.examined:,} {sample} {when}, and stop treatment when {stop.positive:,} or fewer are positive."
    return text if stop.restart is None else f"{text} Start again if over {stop.restart:,} are."
