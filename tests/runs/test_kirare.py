"""Kirare, against a posterior that was computed independently by importance sampling."""

import pytest

import wormfit
from examples import assert_interval

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")]


@pytest.fixture
def run(study_folder):
    return wormfit.load(study_folder("kirare"))


def test_the_posterior_matches_importance_sampling(run):
    summary = run.summary
    assert summary["converged"] and not any("failed" in text or "repeated" in text for text in summary["warnings"])
    assert_interval(summary["R0"]["all"], 1.400, 1.548, 2.045, 0.01, 0.05)
    assert_interval(summary["R0_to_persist"]["all"], 1.364, 1.460, 1.582, 0.01, 0.01)
    assert_interval(summary["parameters"]["k"], 0.0531, 0.0704, 0.0870, 0.02, 0.04)
    assert_interval(summary["parameters"]["worm_kill"], 0.458, 0.578, 0.754, 0.02, 0.04)
    last = run.posterior["posterior_predictive"]["expected"].isel(row=-1).quantile([0.025, 0.5, 0.975]).values
    assert last == pytest.approx([0.0138, 0.0221, 0.0336], rel=0.04)


def test_two_further_rounds_reach_the_goal(run):
    row = wormfit.rounds(run, 12, 0.01, set={"coverage": 0.65}).iloc[0]
    assert row["probability"][:3] == pytest.approx([0, 0.67, 1], abs=0.04)
    assert row["to_interrupt"]["median"] == 0


def test_further_rounds_copy_the_last_one_by_default(run):
    last_round = {"coverage": 0.6, "mf_kill": 0.99}
    assert wormfit.rounds(run, 12, 0.01)["set"][0] == run.summary["further_rounds"][0]["set"] == last_round


def test_the_burden_falls_below_its_breakpoint(run):
    site = run.summary["breakpoint"]["all"]
    assert site["burden"]["median"][0] > site["breakpoint"]["median"] > site["burden"]["median"][-1]


def test_the_figure_of_r0_counts_mated_worms(study_folder):
    assert "New worms for each mated worm" in (study_folder("kirare") / "figures" / "r0.svg").read_text()


def test_the_rows_from_2009_are_predicted():
    run = wormfit.run("kirare", hold_out=2009)
    assert_interval(run.summary["R0"]["all"], 1.422, 1.641, 2.827, 0.02, 0.1)
    predicted = run.posterior["predictions"]["observed"].quantile([0.025, 0.5, 0.975], ("chain", "draw")).values.T
    assert predicted.ravel() == pytest.approx([13, 25, 41, 5, 20, 48, 1, 10, 39], rel=0.08, abs=1)
