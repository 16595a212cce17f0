"""The public functions about chance: whether an introduction dies out, and stochastic runs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from wormfit import defaults
from wormfit.api.arguments import Target, check_figures, draw, time_grid
from wormfit.api.targets import open_posterior
from wormfit.errors import option, require_count
from wormfit.interventions.asking import ask
from wormfit.interventions.chance.extinction import ExtinctionQuery, average_chances
from wormfit.interventions.chance.simulation import StochasticQuery, StochasticRuns
from wormfit.runs.inputs import checked_seed
from wormfit.serialise import to_json_value
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings
from wormfit.types import Extinction

_EXTINCTION_DRAWS = 128


def extinction(
    target: Target, introduce: Mapping[str, int], *, samples: int | None = None, set: Settings | None = None
) -> Extinction:
    """Find the chance that an introduction dies out.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        introduce: The number introduced, by compartment.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.

    Returns:
        Its `probability`: for a seasonal model on a day at random, and `by_month`. For a run or a batch it is the mean
        over the draws, and `sites` gives each site's.

    Examples:
        >>> wormfit.extinction("thelaziasis-dogs-foxes", {"I_d": 1})["probability"]
    """
    with open_posterior(target, _EXTINCTION_DRAWS if samples is None else samples, settings=set) as posterior:
        answers = ask(posterior, ExtinctionQuery(dict(introduce)))
    answers.tell_findings()
    overall = to_json_value(average_chances(answers.results))
    return overall | {"sites": answers.to_rows_by_site()} if posterior.study else overall


def simulate_stochastic(
    target: Target,
    until: float,
    *,
    runs: int = defaults.STOCHASTIC_RUNS,
    every: float | None = None,
    site: str | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Follow a model in whole individuals, with chance.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        until: The last time, in the model's unit.
        runs: The number of runs.
        every: The time between results, in the model's unit.
        site: One site of a run or a batch.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        `run`, `t` and each compartment. `.attrs["elimination"]` says when infection ended.

    Examples:
        >>> wormfit.simulate_stochastic("thelaziasis", 365, runs=50)
    """
    check_figures(force, plot)
    require_count(option("runs"), runs, 1, 10**6)
    query = StochasticQuery(time_grid(until, every, default_steps=100), runs, checked_seed(seed))
    with open_posterior(target, runs, settings=set, site=site) as posterior:
        answers = ask(posterior, query)
    answers.tell_findings()
    (result,) = answers.results
    table = _table_of_runs(result)
    table.attrs["elimination"] = to_json_value(result.elimination)
    to_draw = result.model, result.times, result.infected_hosts, result.elimination.times
    if plot:
        from wormfit.report.figures import intervention_figures as figures  # Matplotlib is slow to import

        draw(plot, force, lambda: figures.draw_stochastic_runs(*to_draw), posterior.doubt)
    return table


def _table_of_runs(result: StochasticRuns) -> pd.DataFrame:
    """Return a row for each run and time, and a column for each compartment."""
    model, runs = result.model, len(result.counts)
    columns = zip(model.compartments, result.counts.reshape(-1, len(model.compartments)).T, strict=True)
    amounts = {name: values if name in model.signed else values.astype(np.int64) for name, values in columns}
    table = pd.DataFrame(model.as_shown(amounts))
    table.insert(0, "t", np.tile(result.times, runs))
    table.insert(0, "run number" if "run" in table else "run", np.repeat(np.arange(1, runs + 1), len(result.times)))
    return table
