import threading
import weakref

import numpy as np
import pytest

from wormfit.bayes import nuts


class Mark:
    pass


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
