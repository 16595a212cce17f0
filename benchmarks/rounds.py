"""A site with a history of rounds: a cold fit against `run italy`, and a gradient with ten times the rounds."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from measure import WORMFIT, cold, row, warm
from wormfit.bayes.fit import prepare
from wormfit.bayes.model import draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.accuracy import exact_expectations
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options

DATES = [f"{year}-03" for year in (1999, 2005, 2010, 2015, 2020)]
EXAMINED, TRUE_R0 = 200, 4.0


def _history(folder: Path, count: int) -> Path:
    """Write a history of rounds over twenty years, which together treat as many hosts whatever their number."""
    days = np.datetime64("2000-06-01") + (np.arange(count) * 7300 / count).astype(int)
    path = folder / f"{count}.csv"
    path.write_text("date,coverage\n" + "".join(f"{day},{13 / count}\n" for day in days))
    return path


def _problem(survey: Path, history: Path) -> Problem:
    return inputs.of_model(
        "onchocerciasis", survey, {}, Options(assume={"timing": "throughout"}), history=history
    ).problem()


@engine()
def _survey(folder: Path, history: Path) -> Path:
    """Write a survey that is simulated from the model, at the middle of its priors."""
    table, path = pd.DataFrame({"date": DATES, "examined": EXAMINED, "positive": 1}), folder / "survey.csv"
    table.to_csv(path, index=False)
    problem, random = _problem(path, history), np.random.default_rng(0)
    truth = draws.complete_draws(
        problem, draws.draw_from_prior(problem, 1, random, 0.01) | {"R0": np.array([[TRUE_R0]])}
    )
    shares = exact_expectations(prepare(problem, random), truth)[0]
    table.assign(positive=random.binomial(EXAMINED, shares)).to_csv(path, index=False)
    return path


@engine()
def _gradient(survey: Path, history: Path) -> float:
    problem = _problem(survey, history)
    plan = prepare(problem, random := np.random.default_rng(0))
    point, log_density = plan.density.to_points(draws.draw_from_prior(problem, 1, random, 0.01))[0], plan.log_density()
    return warm(lambda: log_density(point))


def main() -> None:
    fits, italies = [], []
    with tempfile.TemporaryDirectory() as name:
        history = _history(folder := Path(name), 20)
        survey = _survey(folder, history)
        for seed in "123":
            italies.append(cold([*WORMFIT, "run", "italy", "--out", "run", "--seed", seed]))
            arguments = ["fit", "onchocerciasis", survey, "--history", history, "--out", "run", "--seed", seed]
            fits.append(cold([*WORMFIT, *arguments, "--json"]))
        few, many = (_gradient(survey, _history(folder, count)) for count in (20, 200))
    fit, italy = (statistics.median(process.seconds for process in each) for each in (fits, italies))
    at_once = sum(process.status == 0 and "repeated" not in process.output for process in fits)
    row(
        "A site with 20 rounds, cold, against `run italy`",
        f"{fit / italy:.2f} times as long ({fit:.0f} s, {italy:.0f} s)",
    )
    row("That site at the first try", f"{at_once} seeds of {len(fits)}")
    row(
        "A gradient with 200 rounds against 20",
        f"{many / few:.1f} times as long ({1e3 * many:.2f} ms, {1e3 * few:.2f} ms)",
    )
