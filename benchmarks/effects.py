"""Herds with two covariates and a region against Italy, and the cost of ten times the herds."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from measure import WORMFIT, cold, row
from scaling import gradient_seconds
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options

FORMULA = "breed + altitude + (1 | region)"


def herds(count: int) -> pd.DataFrame:
    """Return a survey of this many herds."""
    random = np.random.default_rng(0)
    region, is_dairy, height = random.integers(8, size=count), random.integers(2, size=count), random.normal(size=count)
    odds = np.exp(-1 + 0.5 * is_dairy - 0.3 * height + random.normal(0, 0.4, 8)[region])
    columns = {"site": [f"herd {n}" for n in range(count)], "region": [f"region {n}" for n in region]}
    columns |= {"breed": np.where(is_dairy, "dairy", "beef"), "altitude": (800 + 200 * height).round()}
    return pd.DataFrame(columns | {"examined": 30, "positive": random.binomial(30, odds / (1 + odds))})


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        herds(200).to_csv(survey := Path(folder) / "herds.csv", index=False)
        ours = cold([*WORMFIT, "fit", "thelaziasis", survey, "--effect", f"R0 ~ {FORMULA}", "--out", "run"])
    italy = cold([*WORMFIT, "run", "italy", "--out", "run"]).seconds
    figures = f"{ours.seconds / italy:.2f} times ({ours.seconds:.0f} s, {italy:.0f} s; status {ours.status})"
    row("200 herds, cold, against `run italy`", figures)
    with engine():
        studies = (
            inputs.of_model("thelaziasis", herds(n), {}, Options(), {"effects": {"R0": FORMULA}}) for n in (200, 2000)
        )
        few, many = (gradient_seconds(study.problem()) for study in studies)
    row("A gradient for 2,000 herds, against 200", f"{many / few:.1f} times ({1e3 * many:.2f} ms, {1e3 * few:.2f} ms)")
