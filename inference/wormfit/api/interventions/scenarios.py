"""The public function that compares measures of control with doing nothing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.doubts import checked_r0
from wormfit.api.targets import ask_on_workers, choose_seed, open_posterior
from wormfit.errors import bad, option
from wormfit.findings import about_plans
from wormfit.findings.finding import tell
from wormfit.interventions.answers import Answers
from wormfit.interventions.plans.site_plans import plan_best_scenarios
from wormfit.interventions.plans.totals import total_scenarios
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS, ScenarioResult
from wormfit.interventions.site.outlook import Outlook
from wormfit.report import scenario_tables
from wormfit.serialise import to_json_value
from wormfit.spec import schema
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.spec.model_parts import Scenario
from wormfit.spec.rules.model import read_scenario
from wormfit.spec.times import Moment


def scenarios(
    target: Target,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    as_of: Moment | None = None,
    until: Moment | None = None,
    every: float | None = None,
    goal: float | None = None,
    population: str | None = None,
    measure: str | None = None,
    among: Mapping[str, Any] | None = None,
    elimination: bool | None = None,
    discount: float | None = None,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Compare measures of control with doing nothing. A run that has none gets a forecast.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        scenarios: {name: {"set": {...}, "start": ...}}; by default the study's, or else the model's.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        until: The horizon, as a date or a model time.
        every: The time between results, in the model's unit.
        goal: The level to reach; 1% is 0.01.
        population: The population to watch.
        measure: The measure that the goal is for; by default, prevalence.
        among: The levels in which the goal is watched, as in {"age": "5-14"}.
        elimination: Also find the chance of elimination, by stochastic runs.
        discount: The rate at which costs are discounted, for each year.
        site: One site of a run or a batch.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; by default that of the fit, or else 1.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        workers: The number of processes that share the sites; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each scenario and site. `.attrs["plan"]` has each site's best scenario and, for a batch,
        `.attrs["totals"]` the totals. A batch's tables and report are left as they are.

    Examples:
        >>> wormfit.scenarios("onchocerciasis", {"traps": {"set": {"theta": 0.3}}})
    """
    check_figures(force, plot)
    if discount is not None and not 0 <= discount < 1:
        raise bad(option("discount"), f"got {discount:g}, expected 0 or more, and below 1.", "Write 3% as 0.03.")
    samples = SCENARIO_DRAWS if samples is None else samples
    with open_posterior(target, samples, settings=set, site=site, as_of=as_of, area_samples=samples) as posterior:
        chosen = _read_scenarios(posterior.model, scenarios or {}) or posterior.scenarios
        if not chosen and (posterior.study is None or posterior.is_batch):
            remedy = 'Give one, as in: wormfit scenarios MODEL --scenario "name: PARAMETER=VALUE".'
            raise bad(posterior.model.name, "there is no scenario.", remedy)
        if plot and posterior.is_batch:
            raise bad(option("plot"), "a batch keeps no curves.", "Drop it: the batch's report.html has the map.")
        outlook = _override_outlook(
            posterior.outlook,
            until=until,
            every=every,
            goal=goal,
            population=population,
            measure=measure,
            among=among,
            elimination=elimination,
            discount=discount,
        )
        query = ScenariosQuery(chosen, outlook, choose_seed(posterior, seed))
        answers = ask_on_workers(posterior, query, workers, scheduler)
    answers.tell_findings()
    if chosen:
        _warn_about_r0(answers)
    return _present(answers, is_forecast=not chosen, plot=plot, force=force)


def _read_scenarios(model: Model, tables: Mapping[str, Mapping[str, object]]) -> dict[str, Scenario]:
    """Check scenarios from Python as those of a model file are checked."""
    scenarios = {}
    for name, table in tables.items():
        where = f"scenario {name!r}"
        validated = schema.validate(schema.ScenarioTable, table, where)
        scenarios[name] = read_scenario(validated, model, model.changeable, where)
    return scenarios


def _override_outlook(outlook: Outlook, **keywords: Any) -> Outlook:
    """Return the outlook with each keyword that is not None in place of the study's value."""
    if keywords["measure"] not in (None, outlook.measure):
        outlook = replace(outlook, goal=None)  # the study's goal was for another measure
    return replace(outlook, **{name: value for name, value in keywords.items() if value is not None})


def _warn_about_r0(answers: Answers[ScenarioResult]) -> None:
    """Say why any scenario has no R0 and, for a model, give the warnings that go with its R0."""
    results = answers.results
    tell(*(about_plans.no_r0_to_compare(result.no_R0) for result in results if result.no_R0))
    if answers.posterior.study is None:
        nothing = results[0].outcome
        if nothing and "R0_median" in nothing.estimates:
            checked_r0(answers.posterior.model, nothing.estimates["R0_median"])


def _present(answers: Answers[ScenarioResult], is_forecast: bool, plot: PathLike | None, force: bool) -> pd.DataFrame:
    """Return the documented table with its `attrs`, and draw the figure if there is a file for it."""
    posterior, rows = answers.posterior, answers.to_rows()
    model = posterior.model
    table = pd.DataFrame(rows)
    table.attrs["lines"] = [] if is_forecast else scenario_tables.scenario_lines(rows, model)
    table.attrs["plan"] = [] if is_forecast else to_json_value(plan_best_scenarios(answers))
    if posterior.is_batch or (posterior.has_areas and not is_forecast):
        table.attrs["totals"] = to_json_value(total_scenarios(answers))
    if posterior.is_batch or not answers.by_site:
        return table
    clock = posterior.source_of(next(iter(answers.by_site))).load().clock
    if plot and any(result.outcome for result in answers.results):
        from wormfit.report.figures import intervention_figures as figures  # Matplotlib is slow to import

        draw(plot, force, lambda: figures.draw_scenario_curves(rows, model, clock), posterior.doubt)
    table.attrs["table"] = (
        scenario_tables.forecast_table(rows, model, clock)
        if is_forecast
        else scenario_tables.scenario_table(rows, model)
    )
    return table
