"""Kirare, against a posterior that was computed independently by importance sampling."""

import pytest

import wormfit
from examples import assert_interval

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")]


def test_the_posterior_and_the_further_rounds(study_folder):
    run = wormfit.load(study_folder("kirare"))
    summary = run.summary
    assert summary["converged"] and not any("failed" in text or "repeated" in text for text in summary["warnings"])
    assert_interval(summary["R0"]["all"], 1.400, 1.548, 2.045, 0.01, 0.05)
    assert_interval(summary["R0_to_persist"]["all"], 1.364, 1.460, 1.582, 0.01, 0.01)
    assert_interval(summary["parameters"]["k"], 0.0531, 0.0704, 0.0870, 0.02, 0.04)
    assert_interval(summary["parameters"]["worm_kill"], 0.458, 0.578, 0.754, 0.02, 0.04)
    last = run.posterior["posterior_predictive"]["expected"].isel(row=-1).quantile([0.025, 0.5, 0.975]).values
    assert last == pytest.approx([0.0138, 0.0221, 0.0336], rel=0.04)
    row = wormfit.rounds(run, 12, 0.01, set={"coverage": 0.65}).iloc[0]
    assert row["probability"][:3] == pytest.approx([0, 0.67, 1], abs=0.04)
    assert row["to_interrupt"]["median"] == 0
    assert (
        wormfit.rounds(run, 12, 0.01)["set"][0]
        == summary["further_rounds"][0]["set"]
        == {"coverage": 0.6, "mf_kill": 0.99}
    )
    found = summary["breakpoint"]["all"]
    assert found["burden"]["median"][0] > found["breakpoint"]["median"] > found["burden"]["median"][-1]
    assert "New worms for each mated worm" in (study_folder("kirare") / "figures" / "r0.svg").read_text()


def test_the_rows_from_2009_are_predicted():
    run = wormfit.run("kirare", hold_out=2009)
    assert_interval(run.summary["R0"]["all"], 1.422, 1.641, 2.827, 0.02, 0.1)
    predicted = run.posterior["predictions"]["observed"].quantile([0.025, 0.5, 0.975], ("chain", "draw")).values.T
    assert predicted.ravel() == pytest.approx([13, 25, 41, 5, 20, 48, 1, 10, 39], rel=0.08, abs=1)
