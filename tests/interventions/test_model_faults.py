"""Faults in models and in the engine, each through the public interface."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import wormfit
from wormfit.dynamics.failures import why_unsolved
from wormfit.dynamics.stochastic.ensemble import ensemble
from wormfit.errors import InputError
from wormfit.spec.events.timetables import stack_timetables, timetable
from wormfit.spec.rules.arrivals import with_explicit_arrivals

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


def test_a_rate_that_is_undefined_without_infection_has_no_r0(cli):
    model = CASES / "genotypes" / "failing.toml"
    outcome = cli("r0", model)
    assert outcome.status == 2
    assert "`q` is 0/0 when there is no infection (W is 0)" in outcome.err


def test_a_rate_that_is_undefined_without_infection_leaves_scenarios_with_an_answer(cli):
    model = CASES / "genotypes" / "failing.toml"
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
def test_the_cause_of_a_failed_draw_is_named(write, rate, more, point, start, cause):
    model = wormfit.load_model(write("m.toml", WORMS.format(rate=rate, more=more)))
    assert cause in why_unsolved(model, point, start, (0.0, 3.0), model.timed_rounds, tuple(model.measures.values()))


BIRTHS = CASES / "births-by-age" / "m.toml"
BIRTH_FLOW = '{ to = "S", rate = "0.2 * (S + I)" }'
AGEING = np.array([[-1, 0, 0], [1, -1 / 4, 0], [0, 1 / 4, 0]])


def with_births(flow, more=""):
    text = BIRTHS.read_text().replace(BIRTH_FLOW, flow)
    return text.replace("beta = 2.0", 'beta = 2.0, young = { by = "age", value = [0.1, 0.2, 0.3] }') + more


def hosts_by_age(model):
    last = wormfit.simulate(model, 3, every=3).iloc[-1]
    return [last[f"S[{band}]"] + last[f"I[{band}]"] for band in ("0", "1-4", "5+")]


@pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")
def test_births_by_age_are_refused_with_two_spellings_that_work(cli, write):
    outcome = cli("simulate", BIRTHS, "--until", 60)
    assert outcome.status == 2
    assert "flows[1].rate" in outcome.err
    summed, along = re.findall(r'(?:rate|along) = "[^"]*"', outcome.err)
    newborn = np.outer([0.2, 0, 0], np.ones(3)) - 0.2 * np.eye(3)
    for flow, change in ((f'{{ to = "S", {summed} }}', newborn), (BIRTH_FLOW.replace(" }", f", {along} }}"), 0)):
        expected = expm(3 * (AGEING + change)) @ np.full(3, 101)
        assert hosts_by_age(write("m.toml", with_births(flow))) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("flow", "more"),
    [
        ('{ to = "S", rate = "young * (S + I)" }', ""),
        ('{ to = "S", rate = "young * S * (1 - sum(S) / 900)" }', ""),
        ('{ to = "S", rate = "young + young * S" }', ""),
        ('{ to = "I", rate = "0.1 * I", infection = true }', ""),
        ('{ to = "S", rate = 3 }', 'events.calving.moves = [{ to = "S", amount = "0.3 * S" }]'),
    ],
)
def test_other_births_by_age_are_refused_and_stored_ones_are_made_explicit(flow, more):
    document = tomllib.loads(with_births(flow, more))
    with pytest.raises(InputError, match='add along = "age"'):
        wormfit.load_model(document)
    model = wormfit.load_model(with_explicit_arrivals(document, "stored"))
    arrivals = [x for x in (model.events["calving"] if more else model.flows) if x.source is None]
    assert [x.target[1:] for x in arrivals] == ["[0]", "[1-4]", "[5+]"]


@pytest.mark.parametrize("rate", ["young", "young * sum(S + I)", "max(1000 * young - S - I, 0)"])
def test_arrivals_that_a_parameter_places_by_age_enter_each_band(rate):
    document = tomllib.loads(with_births(f'{{ to = "S", rate = "{rate}" }}'))
    assert [x.target for x in wormfit.load_model(document).flows if x.source is None] == ["S[0]", "S[1-4]", "S[5+]"]
    assert with_explicit_arrivals(document, "stored") == document


def test_two_drugs_reach_the_same_hosts():
    model = CASES / "two-drugs" / "m.toml"
    assert wormfit.simulate(model, 1, every=1)["I"].iloc[-1] == pytest.approx(0.5 * (0.2 + 0.8 * 0.1 * 0.5))


def test_sbml_export_refuses_two_drugs_that_reach_the_same_hosts(cli):
    model = CASES / "two-drugs" / "m.toml"
    outcome = cli("export", model, "--out", "m.xml")
    assert outcome.status == 2
    assert "white and clear at one instant reach the same hosts" in outcome.err


def test_hidden_groups_do_not_change_the_chance_of_dying_out():
    model = wormfit.load_model(CASES / "stochastic-attendance" / "m.toml", {"adherence": 0.3})
    start = np.tile([model.start[name] for name in model.compartments], (4000, 1))
    runs = ensemble(model, {}, start, np.array([0.0, 8.0]), np.random.default_rng(1))
    assert (runs.counts[:, 0].sum(axis=1) == 1000).all()
    assert np.isfinite(runs.eliminated).mean() == pytest.approx(0.5 / 2, abs=0.025)  # 1 / R0


def test_rounding_keeps_every_whole_total_at_the_start_and_in_restocking():
    document = tomllib.loads((CASES / "stochastic-attendance" / "m.toml").read_text())
    document |= {
        "strata": {"herd": {"levels": ["x", "y"]}},
        "flows": [{"from": "I", "to": "S", "rate": "1e-9 * I"}],
        "initial": {"S": [10.5, 20], "I": [3, 1.5]},
        "rounds": [{"event": "buy", "first": 0.5}],
    }
    document["populations"]["cattle"]["strata"] = ["herd"]
    document["parameters"]["bought"] = {"by": "herd", "value": [2, 1]}
    document["events"]["buy"] = {"moves": [{"to": "I", "amount": "bought"}]}
    model = wormfit.load_model(document, {"adherence": 0.3, "never_treated": 0.1})
    start = np.tile([model.start[name] for name in model.compartments], (400, 1))
    tables = stack_timetables([timetable(model, model.timed_rounds, 0.0, 1.0)]).repeat(400, axis=0)
    counts = ensemble(model, {}, start, np.array([0.0, 1.0]), np.random.default_rng(1), timetables=tables).counts
    seen = model.as_shown(dict(zip(model.compartments, np.moveaxis(counts, -1, 0), strict=True)))
    assert (seen["S"] + seen["I"] == [35, 38]).all()
    assert (seen["I[x]"] == [3, 5]).all()
    assert (seen["S[y]"] == 20).all()
    assert seen["I[y]"].mean(axis=0) == pytest.approx([1.5, 2.5], abs=0.1)
