import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import SIS
from wormfit.report.model_figures import trajectories

TIMES = np.linspace(0, 100, 401)


@pytest.mark.parametrize(
    ("path", "top"),
    [
        (1 + 50 * np.exp(-5 * TIMES), 1.2),  # a lofty start would flatten what lasts
        (50 * np.exp(-TIMES), 50),  # nothing lasts
        (1 + 50 * TIMES * np.exp(1 - TIMES), 51),  # an early outbreak is what the reader came for
    ],
)
def test_only_a_lofty_start_is_cut_from_a_trajectory(write, path, top):
    model = wormfit.load_model(write("m.toml", SIS))
    (axis,) = trajectories(model, {"": pd.DataFrame({"t": TIMES, "I": path})}, ["I"]).figure.axes
    assert axis.get_ylim()[1] == pytest.approx(top, rel=0.06)
