"""How the cost of a gradient grows with the periods of a random walk. `targets.py` times a whole study with a walk."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from measure import ROOT, row
from scaling import gradient_seconds
from wormfit.bayes.model.posing import pose
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options

SIS = ROOT / "tests" / "cases" / "time" / "sis.toml"
_SMALL_STEPS = {"sd(rw)": {"dist": "normal", "mu": 0, "sigma": 0.01, "lower": 0}}  # so that a long walk stays in range


def sis_seconds(periods: int) -> float:
    """Return the seconds for a gradient of an SIS model with a monthly walk, and a survey in each of its periods."""
    survey = pd.DataFrame({"time": (np.arange(periods) + 0.5) / 12, "examined": 100, "positive": 50})
    study = {"effects": {"R0": "rw(month)"}, "start": "settled", "priors": _SMALL_STEPS}
    return gradient_seconds(inputs.of_model(SIS, survey, {}, Options(), study).problem())


def chad_seconds(periods: int) -> float:
    """Return the seconds for a gradient of Chad's study with a yearly walk, and a count for each of its periods."""
    chad = inputs.of_study("chad-over-time", {}, {"priors": _SMALL_STEPS})
    like = chad.surveys[0].rows[0]
    rows = [replace(like, start=date(year, 1, 1), end=date(year, 12, 31)) for year in range(2012, 2012 + periods)]
    return gradient_seconds(pose(chad.study, rows))


@engine()
def main() -> None:
    cases = [("an SIS model", sis_seconds, 10), ("an SIS model", sis_seconds, 100), ("Chad", chad_seconds, 12)]
    for what, seconds, size in cases:
        small, large = seconds(size), seconds(10 * size)
        figures = f"{1000 * small:.3g} to {1000 * large:.3g} ms: {large / small:.1f} times"
        row(f"{size} to {10 * size} periods, in {what}", figures)
