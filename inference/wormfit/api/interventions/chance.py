"""What chance does: whether an introduction dies out, and stochastic runs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw, time_grid
from wormfit.api.doubts import warn_of_answers
from wormfit.api.targets import only, settings_of
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import evaluate
from wormfit.errors import bad, require_count
from wormfit.findings.finding import tell
from wormfit.interventions import branching, sizes
from wormfit.report.figures import intervention_figures as figures
from wormfit.runs.inputs import generator
from wormfit.serialise import to_json_value
from wormfit.spec.events.rounds import stacked, timetable
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings
from wormfit.spec.rules import burdens
from wormfit.types import Extinction


def extinction(
    target: Target, introduce: Mapping[str, int], *, samples: int | None = None, set: Settings | None = None
) -> Extinction:
    """Find the chance that an introduction dies out.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        introduce: The number introduced, by compartment.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.

    Returns:
        Its `probability`: for a seasonal model on a day at random, and `by_month`. For a run it is the mean over the
        draws, and `sites` gives each site's.

    Examples:
        >>> wormfit.extinction("thelaziasis-dogs-foxes", {"I_d": 1})["probability"]
    """
    settings, results = settings_of(target, set, samples, 128)
    sites = {}
    for each in settings:
        chances = branching.extinction(each, introduce)
        warn_of_answers([each.unsolved(chances, "the chance of dying out")])
        sites[each.site] = {"probability": np.nanmean(chances), **(interval(chances.mean(axis=1)) if results else {})}
        sites[each.site] |= {"probability_error": mean_and_error(chances.mean(axis=1))[1]} if results else {}
        sites[each.site] |= {"by_month": np.nanmean(chances, axis=0)} if each.model.period else {}
    overall = {
        key: np.mean([site[key] for site in sites.values()], axis=0)
        for key in ("probability", "probability_error", "by_month")
        if key in sites[each.site]
    }
    return to_json_value(overall | ({"sites": sites} if results else {}))


def simulate_stochastic(
    target: Target,
    until: float,
    *,
    runs: int = 200,
    every: float | None = None,
    site: str | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Follow a model in whole individuals, with chance.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        until: The last time, in the model's unit.
        runs: The number of runs.
        every: The time between results, in the model's unit.
        site: One site of a run.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        `run`, `t` and each compartment. `.attrs["elimination"]` says when infection ended.

    Examples:
        >>> wormfit.simulate_stochastic("thelaziasis", 365, runs=50)
    """
    from wormfit.dynamics.stochastic.ensemble import ensemble  # Numba is slow to import

    check_figures(force, plot)
    require_count("--runs", runs, 1, 10**6)
    settings, results = settings_of(target, set, runs, runs, site)
    where = sizes.with_site_size(only(settings))
    model, times = where.model, where.as_of + time_grid(until, every, usual=100)
    tell(*burdens.require_whole_individuals(model, "a stochastic run"))
    if runs * len(times) * len(model.compartments) > 5e7:
        raise bad("--runs", "that many runs and times would not fit in memory.", "Use fewer, or a larger --every.")
    draws = np.arange(runs) % where.count
    found = ensemble(
        model,
        evaluate.subset(where.points, draws),
        where.state_at(where.now)[draws],
        times,
        generator(seed),
        frozen=where.held,
        timetables=stacked([timetable(model, where.rounds, where.now, times[-1], times)]).repeat(runs, axis=0),
    )
    columns = zip(model.compartments, found.counts.reshape(-1, len(model.compartments)).T, strict=True)
    frame = pd.DataFrame(model.as_shown({x: own if x in model.signed else own.astype(np.int64) for x, own in columns}))
    frame.insert(0, "t", np.tile(times, runs))
    frame.insert(0, "run number" if "run" in frame else "run", np.repeat(np.arange(1, runs + 1), len(times)))
    ended = found.eliminated
    chance = dict(zip(("probability", "probability_error"), mean_and_error(np.isfinite(ended)), strict=True))
    frame.attrs["elimination"] = to_json_value({**chance, **interval(ended), "times": ended})
    of_hosts = [name in model.infected and model.population_of[name] in model.hosts for name in model.compartments]
    infected = found.counts[:, :, of_hosts].sum(axis=2)
    draw(plot, force, lambda: figures.stochastic_runs(model, times, infected, ended), results.doubt if results else "")
    return frame
