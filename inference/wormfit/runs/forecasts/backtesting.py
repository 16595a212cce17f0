"""A backtest from start to finish: fit each origin that is not yet kept, score the forecasts, and write the folder.

Each origin is kept as soon as it ends, so the same command resumes a backtest after any interruption.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace

from wormfit import cluster, progress
from wormfit.assembly.inputs import Inputs
from wormfit.bayes.model.draws import check_solvable
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import cautions
from wormfit.dynamics.xla import engine
from wormfit.errors import InputError, SolveError, bad, one_line
from wormfit.findings import about_forecasts
from wormfit.findings.finding import Finding, tell, texts
from wormfit.report.pages.backtest_page import backtest_page
from wormfit.runs.forecasts.lengths import Length
from wormfit.runs.forecasts.origins import Origin, Schedule, plan_origins, read_schedule
from wormfit.runs.forecasts.scoring import compare_forecasts, moment_in_json
from wormfit.runs.pipeline import fit_problem
from wormfit.runs.results.held_out import forecast_held_rows
from wormfit.runs.results.surviving import CRASHES
from wormfit.serialise import to_json_value
from wormfit.spec.files import PathLike
from wormfit.spec.times import Moment
from wormfit.store.backtests.folder import BACKTEST, BacktestFolder, OriginFit
from wormfit.types import Backtest, BacktestOrigin, ForecastRow


def backtest(
    inputs: Inputs,
    first: Moment,
    ahead: object,
    every: object,
    cycle: object,
    out: PathLike | None,
    force: bool,
    workers: int | None,
    scheduler: str | None,
) -> Backtest:
    """Refit a study at each origin and score its forecasts. `wormfit.backtest` describes the arguments."""
    if inputs.study.sampler.prior_only:
        raise bad(
            inputs.study.name, "a backtest must fit the data, but the study has prior_only.", "Take out prior_only."
        )
    cluster.check_options(workers, scheduler)
    inputs = replace(inputs, study=replace(inputs.study, hold_out=None))  # each origin sets its own
    whole = inputs.problem()
    schedule = read_schedule(inputs, whole, first, ahead, every, cycle)
    origins = plan_origins(inputs, whole, schedule)
    with nullcontext() if out is None else BACKTEST.locked(out):
        folder = None if out is None else BacktestFolder(out, inputs, asdict(schedule))
        fits = folder.kept_origins(force) if folder else {}
        pending = {number: origin for number, origin in enumerate(origins) if origin.problem and number not in fits}
        tell(*inputs.findings, *cautions.model_cautions(whole.model))
        if pending:
            check_solvable(next(origin.problem for origin in pending.values() if origin.problem))
            with cluster.connect(workers or (None if scheduler else 0), scheduler) as executor:
                if folder and not fits:
                    folder.start()
                fits |= _fit_origins(pending, inputs.seed, schedule.cycle, bool(workers or scheduler), executor, folder)
        result, findings = _gather(origins, fits, schedule, whole.model.time_unit)
        if folder:
            folder.write_results(result, backtest_page(inputs.study.title, result, findings))
    tell(*(finding for finding in findings if not finding.is_a(about_forecasts.baselines_beaten)))
    return result


@engine()
def fit_origin(problem: Problem, scored: Sequence[int], seed: int, cycle: Length, one_core: bool) -> OriginFit:
    """Sample one origin's posterior as a run would, and score its forecasts of the held-out rows `scored`."""
    fitted = fit_problem(problem, seed, one_core=one_core)
    forecasts = forecast_held_rows(fitted.plan, fitted.draws, fitted.random, cycle)
    problems = list(fitted.nuts_fit.failures) if fitted.nuts_fit else []
    problems += forecasts.unsolved
    rows = [forecasts.rows[index] for index in scored]
    for row in rows:
        row["converged"] = not problems
    return OriginFit(status="not converged" if problems else "converged", problems=texts(problems), rows=rows)


def _fit_origins(
    pending: Mapping[int, Origin],
    seed: int,
    cycle: Length,
    one_core: bool,
    executor: cluster.Executor,
    folder: BacktestFolder | None,
) -> dict[int, OriginFit]:
    """Fit the pending origins, and keep each as it ends. One that fails is not kept, so resuming tries it again."""
    numbers, fits = list(pending), {}
    tasks = ((origin.problem, origin.scored, seed, cycle, one_core) for origin in pending.values())
    with progress.bar("Fitting origins", len(numbers)) as advance:
        for index, outcome in executor(_fit_or_fail, tasks):
            if isinstance(outcome, BaseException):
                fits[numbers[index]] = OriginFit(status="failed", problems=[_describe_failure(outcome)], rows=[])
            else:
                fits[numbers[index]] = outcome
                if folder:
                    folder.keep_origin(numbers[index], outcome)
            advance(1)
    return fits


def _fit_or_fail(problem: Problem, scored: Sequence[int], seed: int, cycle: Length, one_core: bool) -> OriginFit:
    """Fit one origin. A crash becomes a SolveError, so that the other origins go on, in this process as on Dask."""
    try:
        return fit_origin(problem, scored, seed, cycle, one_core)
    except (InputError, SolveError):
        raise
    except Exception as error:
        CRASHES.debug("An origin of a backtest failed", exc_info=error)
        raise SolveError(_describe_failure(error)) from error


def _describe_failure(error: BaseException) -> str:
    """Return an error's message on one line, without the path that an error of the system would name."""
    if isinstance(error, InputError | SolveError):
        return one_line(error)
    return f"{type(error).__name__}: {error.strerror if isinstance(error, OSError) else one_line(error)}"


def _gather(
    origins: Sequence[Origin], fits: Mapping[int, OriginFit], schedule: Schedule, unit: str
) -> tuple[Backtest, list[Finding]]:
    """Join the origins' forecasts in order of time, and compare the model with the baselines."""
    rows: list[ForecastRow] = []
    records, findings = [], []
    for number, origin in enumerate(origins):
        fit = fits.get(number) or OriginFit(status="skipped", problems=[], rows=[])
        rows += fit["rows"]
        records.append(
            BacktestOrigin(
                origin=moment_in_json(origin.moment),
                status=fit["status"],
                problems=fit["problems"],
                rows=len(fit["rows"]),
                straddling=origin.straddling,
                unforeseen=origin.unforeseen,
            )
        )
        if fit["problems"]:
            report = about_forecasts.origin_not_converged if fit["rows"] else about_forecasts.origin_failed
            findings.append(report(str(origin.moment), " ".join(fit["problems"])))
    is_sound = not findings
    comparison, of_comparison = compare_forecasts(rows, is_sound)
    findings = [*of_comparison, *findings, *_left_out(origins)]
    result = Backtest(
        rows=rows,
        **comparison,
        converged=is_sound,
        origins=records,
        ahead=schedule.ahead.in_words(unit),
        every=schedule.every.in_words(unit),
        cycle=schedule.cycle.in_words(unit),
        findings=to_json_value([finding.stored() for finding in findings]),
    )
    return result, findings


def _left_out(origins: Sequence[Origin]) -> list[Finding]:
    """Return a note each about the origins that were skipped, and that left out rows for either reason."""
    notes = (
        (about_forecasts.origins_skipped, [origin for origin in origins if not origin.scored]),
        (about_forecasts.rows_straddle_windows, [origin for origin in origins if origin.straddling]),
        (about_forecasts.rows_unforeseen, [origin for origin in origins if origin.unforeseen]),
    )
    return [note([str(origin.moment) for origin in concerned]) for note, concerned in notes if concerned]
