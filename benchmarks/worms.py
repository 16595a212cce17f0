"""Kirare against Italy, turn and turn about; and ten thousand hosts against their table of counts."""

import json
import statistics

import numpy as np
import pandas as pd

from measure import WORMFIT, cold, row
from scaling import gradient_seconds
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options


@engine()
def _gradient(survey: pd.DataFrame) -> float:
    return gradient_seconds(inputs.of_model("ascaris", survey, {}, Options()).problem())


def main() -> None:
    seconds, at_once = {"kirare": [], "italy": []}, 0
    for seed in range(1, 6):
        for study, times in seconds.items():
            process = cold([*WORMFIT, "run", study, "--out", "run", "--seed", str(seed), "--json"])
            times.append(process.seconds)
            summary = json.loads(process.output)
            at_once += study == "kirare" and summary["converged"] and "repeated" not in str(summary["warnings"])
    ours, italy = map(statistics.median, seconds.values())
    row("`run kirare`, cold, against `run italy`", f"{ours / italy:.2f} times as long ({ours:.0f} s, {italy:.0f} s)")
    row("Kirare at the first try", f"{at_once} seeds of 5")
    hosts = pd.DataFrame({"worms": np.random.default_rng(0).negative_binomial(0.8, 0.05, 10_000)})
    by_host, by_count = _gradient(hosts), _gradient(hosts.value_counts().rename("hosts").reset_index())
    row(
        "A gradient for 10,000 hosts, against their table",
        f"{by_host / by_count:.2f} times as long ({1e3 * by_host:.2f} ms)",
    )
