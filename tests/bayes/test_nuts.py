"""The sampler's handling of threads and of an interrupt."""

import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest

from wormfit.bayes.sampling import nuts


class Mark:
    """An object whose lifetime shows how long a thread's local state lives."""


def test_a_chain_keeps_its_threads_state_and_then_frees_it():
    local, marks = threading.local(), []

    def normal(point):
        if not hasattr(local, "mark"):
            local.mark = Mark()
            marks.append(weakref.ref(local.mark))
        return -float(point @ point) / 2, -point

    points, statistics = nuts.sample(normal, np.full((1, 3), 0.1), nuts.Settings(1000, 100, 2, 0.9), 1, 2)
    assert points.std() == pytest.approx(1, abs=0.05)
    assert len(marks) < statistics["n_steps"].sum() / 10 and not any(mark() for mark in marks)


@pytest.mark.slow
def test_python_goes_on_and_exits_cleanly_after_an_interrupt():
    script = """
import itertools, os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
import numpy as np
from wormfit.bayes.sampling import nuts

calls = itertools.count()

def normal(point):
    if next(calls) == 2000:
        os.kill(os.getpid(), signal.SIGINT)
    return -float(point @ point) / 2, -point

try:
    nuts.sample(normal, np.ones((1, 3)), nuts.Settings(10**6, 100, 2, 0.9), 1, 2)
except KeyboardInterrupt:
    print(nuts.sample(normal, np.ones((1, 3)), nuts.Settings(500, 100, 2, 0.9), 1, 2)[0].shape)
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (process.returncode, process.stdout) == (0, "(2, 500, 3)\n"), process.stderr
