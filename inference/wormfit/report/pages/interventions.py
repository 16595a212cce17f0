"""The parts of a run's report on rounds and scenarios."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from wormfit.dynamics import cautions
from wormfit.findings.finding import texts
from wormfit.interventions import further_rounds
from wormfit.interventions.scenarios import DRAWS
from wormfit.report import scenario_tables
from wormfit.report.figures import intervention_figures
from wormfit.report.pages import model_view, plain
from wormfit.report.pages.page import Block, Bullets, Table
from wormfit.report.results import Results
from wormfit.spec.events import aims, round_values
from wormfit.spec.model import Scenario
from wormfit.wording import chance, every, listed


def rounds_given(results: Results) -> Iterator[Block]:
    problem, rows = results.problem, []
    for site, rounds in zip(problem.sites, problem.real_rounds, strict=True):
        for one in round_values.given(rounds, float(problem.whole.spans.max())):
            own, names = dict(one.round.own), problem.model.parameters_of([one.round.event])
            used = {name: own.get(name, problem.fixed.get(name)) for name in names}
            shown = (f"{name} {'fitted' if x is None else f'= {x:g}'}" for name, x in used.items())
            when, who = problem.clock.in_words(one.time), aims.in_words(one.round.who or ())
            rows.append([results.place(site), when, one.round.event, who, ", ".join(shown)])
    if rows:
        yield Table(["Site", "When", "Round", "Aimed at", "Values"], rows, "The rounds that the fit took.", "inputs/")


def further(results: Results) -> Iterator[Block]:
    if not (rows := results.summary.get("further_rounds")):
        return
    yield intervention_figures.draw_further_rounds(rows, plain.goal_in_words(rows[0]))
    for row in rows:
        yield _chances(results, row)
    yield Bullets(plain.rounds_in_full(results))
    yield from texts(cautions.of_attendance(results.problem.model))
    yield "`wormfit rounds` takes another goal, interval or coverage, uses more of the draws, and covers every site."


def _chances(results: Results, row: Mapping[str, Any]) -> Table:
    """Up to the first round after which the goal is all but sure."""
    last, cells = next((n for n, x in enumerate(row["probability"]) if x > 0.99), further_rounds.MOST), []
    for count in range(last + 1):
        median, ends = plain.level({**row, **{end: values[count] for end, values in row["level"].items()}})
        error = row["probability_error"][count] if "probability_error" in row else None
        cells.append([str(count), f"{median} ({ends})", chance(row["probability"][count], error)])
    headings = ["Further rounds", plain.capitalised(further_rounds.subject(row)), "Chance of being at the goal"]
    return Table(headings, cells, f"Just before the next round would be due{plain.at(results, row['site'])}.")


def scenario_table(results: Results) -> Table | None:
    if not (rows := results.summary.get("scenarios")):
        return None
    clock, table = results.problem.clock, scenario_tables.scenario_table(rows, results.problem.model)
    start, end = (
        _when(x.get("as_of") or clock.in_words(x["t"][0]) for x in rows),
        _when(clock.end_in_words(x["until"]) for x in rows),
    )
    caption = f"From {start} to {end}: medians and 95% intervals, from {DRAWS} of the draws."
    if any("cost_mean" in row for row in rows):
        caption += " Costs are means, discounted to the first of those dates."
    return Table(list(table[0]), [list(row.values()) for row in table], caption, "scenarios.csv")


def _when(moments: Iterable[str]) -> str:
    """In a run that was stored without `as_of`, each site looked ahead from its own last observation."""
    found = set(moments)
    return found.pop() if len(found) == 1 else "each site's own date"


def scenarios(results: Results) -> Iterator[Block]:
    if not (table := scenario_table(results)):
        return
    rows = results.summary["scenarios"]
    model, clock, first = results.problem.model, results.problem.clock, rows[0]
    yield table
    if any("curves" in row for row in rows):
        yield intervention_figures.draw_scenario_curves(rows, model, clock)
    if "best_buy" in first:
        yield intervention_figures.draw_best_buys(rows)
    assumed = [
        f"{name}: {listed(_changes(scenario, model.time_unit))} from "
        f"{_when(clock.in_words(row['start']) for row in rows if row['scenario'] == name)}. {scenario.meaning}"
        for name, scenario in results.problem.study.scenarios.items()
    ]
    assumed.append(
        "Each change takes full effect at once and lasts. All else stays as fitted, including any control already in "
        "force: that is what doing nothing means. The caveats at the top apply here too."
    )
    if "probability_eliminated" in first:
        assumed.append(
            f"Elimination means no infection left in any population by the end, in at least {DRAWS} stochastic runs "
            "from the fitted state; ± gives a chance's Monte Carlo error, in points. It assumes one well-mixed "
            "population, no reintroduction, and no host that the model lacks."
        )
    yield "Assumptions:"
    yield Bullets(assumed)


def _changes(scenario: Scenario, unit: str) -> list[str]:
    found = [f"{key} becomes {model_view.written(node)}" for key, node in scenario.changes.items()]
    for each in scenario.rounds:
        found.append(f"{each.event} {every(each.every, unit)}" if each.every else f"one {each.event}")
        found[-1] += f" ({own})" if (own := round_values.described([each])) else ""
    if stop := scenario.stop:
        found.append(f"rounds end once a survey finds at most {stop.positive} of {stop.examined}")
    return [*found, *(f"no more {event}" for event in scenario.ended)]
