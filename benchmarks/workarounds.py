"""What the XLA flag and the holding of Python's thread state gain, each against WORMFIT_PLAIN=1."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from measure import row


def _chad_gradient() -> float:
    from scaling import gradient_seconds
    from wormfit.dynamics.xla import engine
    from wormfit.runs import inputs

    with engine():
        return gradient_seconds(inputs.of_study("chad", {}).problem())


def _sampler_step() -> float:
    from wormfit.bayes.sampling import nuts

    started, settings = time.perf_counter(), nuts.Settings(20_000, 200, 2, 0.9)
    steps = nuts.sample(lambda x: (-float(x @ x) / 2, -x), np.ones((1, 10)), settings, 1, 2)[1]["n_steps"].sum()
    return (time.perf_counter() - started) / steps


CASES = {
    "Chad's gradient, without the XLA flag": _chad_gradient,
    "A step of NUTS, without the held state": _sampler_step,
}


def main() -> None:
    for label in CASES:
        command = [sys.executable, Path(__file__), label]
        plain, usual = (
            float(subprocess.check_output(command, env={**os.environ, "XLA_FLAGS": "", "WORMFIT_PLAIN": x}))
            for x in "10"
        )
        row(label, f"{plain / usual:.1f} times as long ({1e6 * plain:.0f} µs, {1e6 * usual:.0f} µs)")


if __name__ == "__main__":
    print(CASES[sys.argv[1]]())
