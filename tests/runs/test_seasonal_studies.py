import pytest

import wormfit
from examples import assert_interval

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")]


def test_chad(study_folder):
    summary = wormfit.load(study_folder("chad")).summary
    assert summary["converged"] and summary["diagnostics"]["divergences"] == 0
    found = {name: summary[name]["all"] for name in ("R0", "R0_averaged", "R0_final")} | summary["parameters"]
    reference = {
        "R0": (1.617, 2.527, 5.352),
        "R0_averaged": (1.138, 1.757, 3.678),
        "R0_final": (0.621, 0.897, 1.813),
        "tethering": (0.433, 0.641, 0.788),
        "a": (0.519, 0.757, 0.953),
        "phase": (-2.37, -1.38, -0.51),
        "gamma_D": (0.0802, 0.0891, 0.1001),
        "dispersion": (0.184, 0.271, 0.432),
    }
    for name, expected in reference.items():
        assert_interval(found[name], *expected, middle=0.07, ends=0.2)
    assert summary["probability_above_1"]["R0_final"]["all"] == pytest.approx(0.32, abs=0.05)
    assert summary["season"]["peak"] in (5, 6, 7)


def test_ontario_with_a_season(study_folder):
    run = wormfit.load(study_folder("ontario-seasonal"))
    assert run.summary["converged"] and run.summary["provisional"] == ["ontario"]
    assert run.fitted["expected"][0] == pytest.approx(0.32, abs=0.02)
    assert run.summary["R0_averaged"]["ontario"]["median"] > run.summary["R0"]["ontario"]["median"]
