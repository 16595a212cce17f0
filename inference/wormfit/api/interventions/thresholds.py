"""The public function that finds the value of a parameter at which R0 = 1."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

from wormfit.api.arguments import Target
from wormfit.api.targets import ask_on_workers, open_posterior
from wormfit.dynamics.r0 import under_rounds
from wormfit.errors import bad, option
from wormfit.interventions.thresholds.query import ThresholdQuery
from wormfit.serialise import to_json_value
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.types import SiteThreshold, Threshold

if TYPE_CHECKING:
    from wormfit.runs.run import Run

_DRAWS = 500
_DRAWS_UNDER_ROUNDS = 64  # since each then takes many solves


@overload
def threshold(
    target: Model,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Threshold: ...


@overload
def threshold(
    target: "Run",
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, SiteThreshold]: ...


@overload
def threshold(
    target: PathLike,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Threshold | dict[str, SiteThreshold]: ...


def threshold(
    target: Target,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Threshold | dict[str, SiteThreshold]:
    """Find the value of a parameter at which R0 = 1.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        parameter: Its name, or "every" for the interval between rounds.
        between: The lowest and highest value to try.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        workers: The number of processes that share the sites; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        For a model a `Threshold`, with its `value`; for a run or a batch, a `SiteThreshold` for each site. None
        means nowhere. `elimination` is where the last endemic state goes.

    Examples:
        >>> wormfit.threshold("onchocerciasis", "theta")["value"]
    """
    with open_posterior(target, _DRAWS if samples is None else samples, settings=set) as posterior:
        most_draws = (
            _DRAWS_UNDER_ROUNDS if samples is None and under_rounds.lasting_rounds(posterior.model.rounds) else None
        )
        answers = ask_on_workers(
            posterior, ThresholdQuery(parameter, _read_range(between), most_draws), workers, scheduler
        )
    answers.tell_findings()
    return to_json_value(answers.to_rows_by_site() if posterior.study else answers.results[0])


def _read_range(between: Sequence[float | str] | None) -> tuple[float, float] | None:
    if between is None:
        return None
    ends = [number(end, option("between")) for end in between]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise bad(option("between"), "expected a low and a high value.", f"Write {option('between')} LOW:HIGH.")
    return ends[0], ends[1]
