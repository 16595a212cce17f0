"""Optimal control of the bundled models, against reference costs."""

import pytest

import wormfit


@pytest.mark.slow
def test_the_reference_cost_and_every_subset():
    optimum = wormfit.optimize("thelaziasis-burden", 365)
    assert optimum["converged"] and optimum["cost"] == pytest.approx(1319.2, rel=0.005)
    assert optimum["cost_without_control"] == pytest.approx(23178.53, rel=1e-6)
    assert optimum["pontryagin"]["max_residual"] < 0.02
    assert all(0 <= value <= 1 for values in optimum["controls"].values() for value in values)
    assert len(optimum["subsets"]) == 8 and min(subset["cost"] for subset in optimum["subsets"]) == optimum["cost"]


@pytest.mark.validate
def test_the_reference_cost_with_cheaper_controls():
    optimum = wormfit.optimize(
        "thelaziasis-burden", 365, subsets=False, set=dict.fromkeys(("B_wf", "B_vl", "B_vh"), 100)
    )
    assert optimum["converged"] and optimum["cost"] == pytest.approx(485.9, rel=0.005)


def test_an_optimiser_that_has_not_converged_exits_3(cli):
    outcome = cli("optimize", "thelaziasis", "--until", 100, "--knots", 20, "--iterations", 1, "--no-subsets", "--json")
    assert outcome.status == 3 and "did not converge" in outcome.err and "control u changes no flow" in outcome.err
    assert not outcome.json["converged"] and outcome.json["pontryagin"]["max_residual"] > 0.02
