"""The value of a parameter at which R0 = 1."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from wormfit.api.arguments import Target
from wormfit.api.doubts import checked_r0
from wormfit.api.targets import Subject
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.errors import bad, require_known
from wormfit.findings import about_plans, about_sampling
from wormfit.findings.finding import Finding, tell
from wormfit.interventions import thresholds
from wormfit.interventions.setting import Answer, Setting
from wormfit.serialise import to_json_value
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, with_attendance
from wormfit.types import SiteThreshold, Threshold
from wormfit.wording import figure

if TYPE_CHECKING:
    from wormfit.runs.run import Run

_TREATED_DRAWS = 64  # for a threshold under rounds, which takes many solves for each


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
) -> dict[str, Any]: ...


def threshold(
    target: Target,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Mapping[str, Any]:
    """Find the value of a parameter at which R0 = 1.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        parameter: Its name, or "every" for the interval between rounds.
        between: The lowest and highest value to try.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        For a model a `Threshold`, with its `value`; for a run or a batch, a `SiteThreshold` for each site. None
        means nowhere. `elimination` is where the last endemic state goes.

    Examples:
        >>> wormfit.threshold("onchocerciasis", "theta")["value"]
    """
    with Subject(target, set, samples, 500, None, workers, scheduler) as subject:
        return _threshold(subject, parameter, between, samples)


def _threshold(
    subject: Subject, parameter: str, between: Sequence[float | str] | None, samples: int | None
) -> Mapping[str, Any]:
    model = with_attendance(subject.model, [parameter])
    is_treated = bool(under_rounds.lasting(model.rounds))
    evaluate.with_r0(model, subject.settings[0].points if subject.settings else ())
    of_rounds = {thresholds.INTERVAL, *model.event_parameters} - algebra.names_in(flow.rate for flow in model.flows)
    if not is_treated and parameter in {*of_rounds, *model.attendance.names}:
        remedy = "Give the model or the study [[rounds]] with `every`, and with no `count` or `last`."
        raise bad("threshold", f"{parameter} acts only in rounds, and none go on for ever.", remedy)
    known = [*model.changeable, thresholds.INTERVAL] if is_treated else model.dynamic_parameters
    require_known("threshold", "parameter", parameter, known)
    if is_treated:
        assumed = [] if parameter in model.attendance.names else cautions.of_attendance(model)
        tell(about_plans.threshold_of_r0_controlled(), *assumed)
    ends = [number(end, "--between") for end in between or ()]
    if between is not None and (len(ends) != 2 or ends[0] >= ends[1]):
        raise bad("--between", "expected a low and a high value.", "Write --between LOW:HIGH.")
    most = _TREATED_DRAWS if is_treated and samples is None else subject.samples
    rows = subject.rows(partial(_searched, parameter=parameter, ends=(ends[0], ends[1]) if ends else None, most=most))
    return to_json_value({row.pop("site"): row for row in rows} if subject.study else rows[0])


def _searched(setting: Setting, parameter: str, ends: tuple[float, float] | None, most: int) -> Answer:
    setting = setting.some(most).with_attendance([parameter])
    lasting = under_rounds.lasting(setting.rounds)
    found = (thresholds.of_r0_controlled if lasting else thresholds.thresholds)(setting, parameter, ends)
    answer = setting.unsolved(found.invasion.values, "the threshold")
    answer.findings += found.findings
    answer.findings += under_rounds.of_changes(setting.model, lasting, setting.frozen, setting.clock)
    if found.contradicted:
        answer.findings.append(about_sampling.threshold_contradicted(parameter))
    if any(len(crossings) > 1 for crossings in found.invasion.every):
        answer.findings.append(about_plans.several_thresholds(parameter))
    if setting.is_model:
        answer.rows.append(_threshold_of_model(found, parameter, setting.model))
    else:
        of_site: list[Finding] = []
        row = _threshold_of_run(found, parameter, setting.model.has_mating, of_site.append)
        answer.rows.append({"site": setting.site, **row})
        answer.findings += [each.at(setting.site_name) for each in of_site]
    return answer


def _range_searched(found: thresholds.Thresholds, parameter: str) -> str:
    return f"value of {parameter} from {found.searched[0]:.4g} to {found.searched[1]:.4g}"


def _threshold_of_model(found: thresholds.Thresholds, parameter: str, model: Model) -> dict[str, Any]:
    invasion, value, elimination = found.invasion, found.invasion.values[0], found.elimination.values[0]
    if np.isfinite(found.r0[0]) and not under_rounds.lasting(model.rounds):
        checked_r0(model, found.r0[0])
    answer = {"value": value, "elimination": elimination, "crossings": invasion.every[0], "R0": found.r0[0]}
    answer["control_needed"], span = found.needed[0], f"{figure(invasion.lowest[0])} and {figure(invasion.highest[0])}"
    if not np.isfinite(value) and not found.needed[0] and found.r0[0] > 1:
        answer["reason"] = f"No control is needed: R0 is {figure(found.r0[0])}, too low for worms that must mate."
    elif not np.isfinite(value) and not found.needed[0]:
        answer["reason"] = (
            f"No control is needed: R0 is {figure(found.r0[0])}, below 1 already. At every "
            f"{_range_searched(found, parameter)} it stays between {span}."
        )
    elif not np.isfinite(value):
        answer["reason"] = f"No admissible {_range_searched(found, parameter)} brings R0 to 1: it stays between {span}."
    if model.has_mating and np.isfinite(elimination):
        tell(about_plans.ends_before_threshold(parameter, elimination))
    elif np.isfinite(value) and not np.isclose(value, elimination, rtol=1e-5, atol=0):
        tell(about_plans.threshold_only_stops_invasion(parameter, elimination if np.isfinite(elimination) else None))
    return answer | {"R0_range": [invasion.lowest[0], invasion.highest[0]]}


def _threshold_of_run(
    found: thresholds.Thresholds, parameter: str, has_mating: bool, say: Callable[[Finding], None]
) -> dict[str, Any]:
    values = found.invasion.values
    reached, error = mean_and_error((np.isfinite(values) | (found.r0 < 1))[~np.isnan(values)])
    needless, needless_error = mean_and_error(~found.needed)
    if reached < 1:
        say(about_plans.threshold_unattainable(1 - reached, _range_searched(found, parameter)))
    if needless > 0:
        say(about_plans.control_not_needed(needless, has_mating))
    if has_mating:
        say(about_plans.ends_before_threshold(parameter, None))
    elif found.folds:
        say(about_plans.threshold_may_only_stop_invasion())
    return interval(values) | {
        "probability_attainable": reached,
        "probability_attainable_error": error,
        "probability_not_needed": needless,
        "probability_not_needed_error": needless_error,
        "elimination": interval(found.elimination.values),
    }
