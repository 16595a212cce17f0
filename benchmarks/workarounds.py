"""What each workaround for the speed of a library gains. Every timing is made in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from measure import WORMFIT, row, timed

_DENSITY = "wormfit.bayes.sampling.density"


def _gradient(study: str) -> float:
    from scaling import gradient_seconds
    from wormfit.dynamics.xla import engine
    from wormfit.runs import inputs

    with engine():
        return gradient_seconds(inputs.of_study(study, {}).problem())


def _sampler_step() -> float:
    from wormfit.bayes.sampling import nuts

    started, settings = time.perf_counter(), nuts.Settings(20_000, 200, 2, 0.9)
    steps = nuts.sample(lambda x: (-float(x @ x) / 2, -x), np.ones((1, 10)), settings, 1, 2)[1]["n_steps"].sum()
    return (time.perf_counter() - started) / steps


def _second_command() -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [*WORMFIT, "rounds", "ascaris", "--every", "1", "--goal", "0.01"]
        _, second = (timed(command, Path(folder)) for _ in range(2))
    assert not second.status, second.errors
    return second.processor_seconds


class Case(NamedTuple):
    """A timing, and how to switch its workaround off: by replacing one attribute, or else by WORMFIT_PLAIN=1."""

    seconds: Callable[[], float]
    replacement: tuple[str, object] | None = None


CASES = {
    "Chad's gradient, without the XLA flag": Case(lambda: _gradient("chad")),
    "Italy's gradient, without the loop that runs once": Case(
        lambda: _gradient("italy"),
        (f"{_DENSITY}.Density._as_one_kernel", lambda self, point, data: self._gradient_and_value(point, data)),
    ),
    "Italy's gradient, with LAPACK for small systems": Case(
        lambda: _gradient("italy"), ("wormfit.dynamics.solvers.linear._SMALL", 0)
    ),
    "A step of NUTS, without the held state": Case(_sampler_step),
    "A second `rounds ascaris`, with WORMFIT_PLAIN=1": Case(_second_command),
}


def _time_in_new_process(label: str, switched_off: bool) -> float:
    is_plain = switched_off and not CASES[label].replacement
    environment = {**os.environ, "XLA_FLAGS": "", "WORMFIT_PLAIN": str(int(is_plain))}
    command = [sys.executable, __file__, label, "off" if switched_off else "on"]
    return float(subprocess.check_output(command, env=environment))


def main() -> None:
    for label in CASES:
        without, usual = (_time_in_new_process(label, switched_off) for switched_off in (True, False))
        row(label, f"{without / usual:.1f} times as long ({1000 * without:.3g} ms, {1000 * usual:.3g} ms)")


if __name__ == "__main__":
    case = CASES[sys.argv[1]]
    if case.replacement and sys.argv[2] == "off":
        mock.patch(*case.replacement).start()
    print(case.seconds())
