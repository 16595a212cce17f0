"""A site with a history of rounds: a cold fit against `run italy`, and a gradient with ten times the rounds."""

import tempfile
from pathlib import Path

import numpy as np

from measure import WORMFIT, cold, row, warm
from wormfit.bayes import draws
from wormfit.bayes.fit import prepare
from wormfit.dynamics.runtime import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options

# Made up: a village of river blindness, surveyed every five years.
SURVEY = "date,examined,positive\n1999-03,200,130\n2005-03,200,85\n2010-03,200,62\n2015-03,200,50\n2020-03,200,45\n"


def _history(folder: Path, count: int) -> Path:
    """Rounds over twenty years, which together treat as many whatever their number."""
    days = np.datetime64("2000-06-01") + (np.arange(count) * 7300 / count).astype(int)
    path = folder / f"{count}.csv"
    path.write_text("date,coverage\n" + "".join(f"{day},{13 / count}\n" for day in days))
    return path


@engine()
def _gradient(survey: Path, history: Path) -> float:
    problem = inputs.of_model("onchocerciasis", survey, {}, Options(), history=history).problem()
    plan = prepare(problem, random := np.random.default_rng(0))
    point, log_density = plan.density.real(draws.from_prior(problem, 1, random, 0.01))[0], plan.log_density()
    return warm(lambda: log_density(point))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        (survey := (folder := Path(name)) / "survey.csv").write_text(SURVEY)
        italy = cold([*WORMFIT, "run", "italy", "--out", "run"])
        fit = cold([*WORMFIT, "fit", "onchocerciasis", survey, "--history", _history(folder, 20), "--out", "run"])
        few, many = (_gradient(survey, _history(folder, count)) for count in (20, 200))
    times = f"{fit.seconds:.0f} s, {italy.seconds:.0f} s; exit status {fit.status}"
    row(
        "A site with 20 rounds, cold, against `run italy`", f"{fit.seconds / italy.seconds:.2f} times as long ({times})"
    )
    row(
        "A gradient with 200 rounds against 20",
        f"{many / few:.1f} times as long ({1e3 * many:.2f} ms, {1e3 * few:.2f} ms)",
    )
