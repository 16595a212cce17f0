"""Fitting."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wormfit.errors import warn
from wormfit.runs import inputs as gathering
from wormfit.runs.folders import RUN
from wormfit.runs.inputs import Inputs
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, Settings
from wormfit.surveys.options import Options

if TYPE_CHECKING:
    from wormfit.runs.run import Run


def run(
    study: PathLike,
    *,
    out: PathLike | None = None,
    force: bool = False,
    set: Settings | None = None,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
) -> "Run":
    """Fit a study: a file, a bundled name, or a run folder to repeat. With `out`, write the run folder too."""
    inputs = gathering.of_study(study, set or {})
    return _finish(
        inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only), out, force
    )


def fit(
    model: ModelLike,
    survey: Any,
    *,
    out: PathLike | None = None,
    force: bool = False,
    set: Settings | None = None,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    pooling: str = "none",
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    prior_only: bool = False,
    **reading: Any,
) -> "Run":
    """Fit a model to a survey (a path, a bundled name or a DataFrame). `reading` takes the options of `check`."""
    extra = {"priors": {name: dict(prior) for name, prior in (priors or {}).items()}, "pooling": pooling}
    inputs = gathering.of_model(model, survey, set or {}, Options(**reading), extra)
    return _finish(
        inputs.with_sampler(seed=seed, draws=draws, tune=tune, chains=chains, prior_only=prior_only), out, force
    )


def _finish(inputs: Inputs, out: PathLike | None, force: bool) -> "Run":
    problem = inputs.problem()
    if out is not None:
        RUN.check(out, force)
    # Imported only now, so that bad input is refused at once.
    from wormfit.runs.execute import execute
    from wormfit.runs.run import Run

    finished = Run(inputs, execute(inputs, problem))
    if out is not None:
        finished.save(out, force)
    for message in finished.summary["warnings"]:
        warn(message)
    return finished
