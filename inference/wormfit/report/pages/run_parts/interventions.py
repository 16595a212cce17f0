"""The parts of a run's report on treatment: the rounds that were given, further rounds, and scenarios."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from wormfit.dynamics import cautions
from wormfit.findings.finding import texts
from wormfit.interventions.further_rounds.phrases import describe_watched
from wormfit.interventions.further_rounds.results import MOST_ROUNDS
from wormfit.interventions.scenarios.results import NOTHING, SCENARIO_DRAWS
from wormfit.report import scenario_tables
from wormfit.report.figures import intervention_figures
from wormfit.report.pages import model_text
from wormfit.report.pages.page import Block, Bullets, TableBlock
from wormfit.report.pages.run_parts import phrases, rounds_answer
from wormfit.report.results import Results
from wormfit.spec.events import aims, round_values
from wormfit.spec.model_parts import Scenario
from wormfit.wording import capitalise_first, chance, every, listed


def past_rounds_table(results: Results) -> Iterator[Block]:
    """Yield a table of the rounds of treatment up to the last observation, if there were any."""
    problem, rows = results.problem, []
    for site, rounds in zip(problem.design.sites, problem.real_rounds, strict=True):
        for past in round_values.list_single_rounds(rounds, float(problem.with_held_rows.design.spans.max())):
            round_settings, names = dict(past.round.overrides), problem.model.parameters_of([past.round.event])
            values = {name: round_settings.get(name, problem.space.fixed.get(name)) for name in names}
            shown = (f"{name} {'fitted' if value is None else f'= {value:g}'}" for name, value in values.items())
            when, who = problem.clock.in_words(past.time), aims.in_words(past.round.who or ())
            rows.append([results.place(site), when, past.round.event, who, ", ".join(shown)])
    if rows:
        yield TableBlock(
            ["Site", "When", "Round", "Aimed at", "Values"], rows, "The rounds of treatment that were given.", "inputs/"
        )


def further_rounds_section(results: Results) -> Iterator[Block]:
    """Yield the section on how many more rounds reach the goal, if the run counted them."""
    if not (rows := results.summary.get("further_rounds")):
        return
    yield intervention_figures.draw_further_rounds(rows)
    for row in rows:
        yield _rounds_table(results, row)
    yield Bullets(rounds_answer.describe_assumed_rounds(results))
    yield from texts(cautions.attendance_cautions(results.problem.model))


def _rounds_table(results: Results, row: Mapping[str, Any]) -> TableBlock:
    """Tabulate one site's level and its chance of the goal by number of rounds, until that chance exceeds 99%."""
    nearly_sure = (count for count, probability in enumerate(row["probability"]) if probability > 0.99)
    last = next(nearly_sure, MOST_ROUNDS)
    cells = []
    for count in range(last + 1):
        median, ends = phrases.format_level({**row, **{end: values[count] for end, values in row["level"].items()}})
        error = row["probability_error"][count] if "probability_error" in row else None
        cells.append([str(count), f"{median} ({ends})", chance(row["probability"][count], error)])
    headings = [
        "Further rounds",
        capitalise_first(describe_watched(row)),
        f"Chance of being below {phrases.format_goal(row)}",
    ]
    return TableBlock(
        headings, cells, f"Just before the next round would be due{phrases.at_site_phrase(results, row['site'])}."
    )


def scenarios_table(results: Results) -> TableBlock | None:
    """Return the table of each scenario's outcomes, or None if the run has no scenarios."""
    if not (rows := results.summary.get("scenarios")):
        return None
    clock, table = results.problem.clock, scenario_tables.scenario_table(rows, results.problem.model)
    start = _shared_date(row.get("as_of") or clock.in_words(row["t"][0]) for row in rows)
    end = _shared_date(clock.end_in_words(row["until"]) for row in rows)
    caption = f"From {start} to {end}: medians and 95% intervals, from {SCENARIO_DRAWS} of the draws."
    if any("cost_mean" in row for row in rows):
        caption += " Costs are means, discounted to the first of those dates."
    if results.last_form in results.summary and not results.problem.space.changes:
        for row, cells in zip(rows, table, strict=True):  # a few draws would give another figure than the run's own
            if row["scenario"] == NOTHING and "R0" in cells:
                cells["R0"] = cells["Chance that R0 is below 1"] = "unchanged"
    return TableBlock(list(table[0]), [list(row.values()) for row in table], caption, "scenarios.csv")


def _shared_date(moments: Iterable[str]) -> str:
    """Return the date that all sites share, or a phrase that says that they differ.

    Dates differ in a run that was stored without `as_of`, where each site looked ahead from its own last observation.
    """
    distinct = set(moments)
    return distinct.pop() if len(distinct) == 1 else "each site's own date"


def scenarios_section(results: Results) -> Iterator[Block]:
    """Yield the section on scenarios, with their outcomes, figures and assumptions, if the run has any."""
    if not (table := scenarios_table(results)):
        return
    rows = results.summary["scenarios"]
    model, clock, first = results.problem.model, results.problem.clock, rows[0]
    goal = f"The goal is to bring {phrases.goal_of_scenarios(results)}, and to keep it there."
    if results.problem.study.outlook.goal is None:
        goal = (
            "The study sets no numerical goal, so the table's “goal” is a fall of about 90% from the level at which "
            f"the scenarios start. That would bring {phrases.goal_of_scenarios(results)}."
        )
    yield f"{goal} Each scenario is compared with doing nothing, which means no change to any control now in force."
    actions = {row["scenario"]: row["action"] for row in reversed(rows) if row.get("action")}
    yield Bullets([f"“{name}”: {action}" for name, action in reversed(actions.items())])
    yield table
    if any("curves" in row for row in rows):
        yield intervention_figures.draw_scenario_curves(rows, model, clock)
    if "best_buy" in first:
        yield intervention_figures.draw_best_buys(rows)
    assumptions = []
    for name, scenario in results.problem.study.scenarios.items():
        start = _shared_date(clock.in_words(row["start"]) for row in rows if row["scenario"] == name)
        assumptions.append(
            f"{name}: {listed(_describe_changes(scenario, model.time_unit))} from {start}. {scenario.meaning}"
        )
    assumptions.append("Each change takes full effect at once, and lasts. Everything else stays as it was fitted.")
    if "probability_eliminated" in first:
        assumptions.append(
            f"Elimination means no infection left in any population by the end, in at least {SCENARIO_DRAWS} "
            "stochastic runs from the fitted state; ± gives a chance's Monte Carlo error, in points. It assumes one "
            "well-mixed population, no reintroduction, and no host that the model lacks."
        )
    yield "Assumptions:"
    yield Bullets(assumptions)


def _describe_changes(scenario: Scenario, unit: str) -> list[str]:
    """Return a phrase for each thing that a scenario changes."""
    changes = [f"{key} becomes {model_text.expression_text(node)}" for key, node in scenario.changes.items()]
    for schedule in scenario.rounds:
        text = f"{schedule.event} {every(schedule.every, unit)}" if schedule.every else f"one {schedule.event}"
        values = round_values.describe_parts([schedule])
        changes.append(f"{text} ({values})" if values else text)
    if stop := scenario.stop:
        changes.append(f"rounds end once a survey finds at most {stop.positive} of {stop.examined}")
    return [*changes, *(f"no more {event}" for event in scenario.ended)]
