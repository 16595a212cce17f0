"""Faults in models and in the engine, each through the public interface."""

from pathlib import Path

import numpy as np
import pytest

import wormfit
from wormfit.dynamics.failures import why_unsolved

CASES = Path(__file__).parent.parent / "cases" / "plans"
WORMS = """
format = 1
time_unit = "year"
flows = [{{ to = "W", rate = "{rate}", infection = true }}, {{ from = "W", rate = "W" }}]
populations.sheep = {{ role = "host", compartments = ["W"], infected = ["W"] }}
parameters = {{ kill = 1, K = 2 }}
derived = {{ q = "W / (K * W)", twice = "2 * q" }}
initial = {{ W = 1 }}
events.drench = {{ moves = [{{ from = "W", share = "kill" }}] }}
{more}
"""
DRENCHED = "rounds = [{ first = 1.5 }]"


def test_a_rate_that_is_undefined_without_infection_leaves_scenarios_with_an_answer(cli):
    model = CASES / "genotypes" / "failing.toml"
    outcome = cli("r0", model)
    assert outcome.status == 2
    assert "`q` is 0/0 when there is no infection (W is 0)" in outcome.err
    outcome = cli("scenarios", model, "--until", "4.0", "--measure", "efficacyA", "--goal", "0.8", "--json")
    assert outcome.status == 0
    assert "`q` is 0/0" in outcome.out
    assert "failed to solve" not in outcome.err


def test_simulate_names_the_undefined_expression(cli, write):
    outcome = cli("simulate", write("m.toml", WORMS.format(rate="twice * W", more=DRENCHED)), "--until", 3)
    assert outcome.status == 3
    assert "at time 1.5, `q` is 0/0 because W is 0" in outcome.err


@pytest.mark.parametrize(
    ("rate", "more", "point", "start", "cause"),
    [
        ("2 * W * W", "", {}, None, "W grows without bound by time 0.693"),  # log(2)
        ("W / K", "", {"K": 0.0}, None, "at time 0, the rate of flows[1] divides by 0 because K is 0"),
        ("W * sqrt(2 - t)", "", {}, None, "the rate of flows[1] takes the square root of -"),
        ("W", DRENCHED, {"kill": 1.2}, None, "at time 1.5, a round of `drench` takes more than W holds"),
        ("W", DRENCHED + '\nmeasures.m = { share = "W / W" }', {}, None, "at time 1.5, the measure `m` is 0/0"),
        ("W", "", {}, np.array([np.nan]), "the starting state could not be found"),
        ("W", "", {}, np.ones(5), "the solver"),
    ],
)
def test_the_cause_of_a_failed_draw(write, rate, more, point, start, cause):
    model = wormfit.load_model(write("m.toml", WORMS.format(rate=rate, more=more)))
    assert cause in why_unsolved(model, point, start, (0.0, 3.0), model.timed_rounds, tuple(model.measures.values()))
