"""The branching process and the stochastic runs, against exact answers and against each other."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import wormfit
from examples import SCHOOL, SIS
from wormfit.dynamics.stochastic import ensemble

SEASONAL = SIS.replace("lambda * S", "lambda * (1 + 0.9 * sin(2 * pi * t / 12)) * S").replace(
    "format = 1", "period = 12"
)
CHAIN = SCHOOL.replace('"gamma * I"', '"gamma * I"\nprogress = true') + "[stages]\nI = 4\n"


def test_extinction_from_one_infectious_cow_matches_the_reference():
    assert wormfit.extinction("thelaziasis", {"I_c": 1}) == pytest.approx({"probability": 0.128488341}, rel=1e-6)


def test_extinction_in_a_chain_solves_its_generating_function(write):
    path = write("m.toml", CHAIN)
    q = wormfit.extinction(path, {"I": 1})["probability"]
    assert q == pytest.approx((1 + 3.4 * (1 - q) / 4) ** -4) and q < 0.5
    assert wormfit.extinction(path, {"I": 3})["probability"] == pytest.approx(q**3)


def test_extinction_is_certain_below_the_threshold(write):
    path = write("m.toml", CHAIN)
    assert wormfit.extinction(path, {"I": 1}, set={"beta": 0.4})["probability"] == 1


def test_extinction_by_month_follows_kendalls_formula(write):
    def chance(start):
        def growth(t):
            return 0.4 * t - 0.54 * 6 / np.pi * np.cos(np.pi * t / 6)

        return 1 - 1 / (1 + quad(lambda t: 0.2 * np.exp(growth(start) - growth(t)), start, start + 96, limit=200)[0])

    by_month = wormfit.extinction(write("m.toml", SEASONAL), {"I": 1})["by_month"]
    assert by_month == pytest.approx([quad(chance, month, month + 1)[0] for month in range(12)], abs=5e-4)


@pytest.mark.parametrize(("text", "until"), [(SCHOOL, 6), (CHAIN, 6)], ids=["plain", "chain"])
def test_runs_die_out_as_the_branching_process_says(write, text, until):
    path = write("m.toml", text.replace("S = 762", "S = 10000000"))
    runs = wormfit.simulate_stochastic(path, until, runs=3000, every=until)
    q = wormfit.extinction(path, {"I": 1})["probability"]
    # A chain's initial individual is in any link, so it has from one to four stages left.
    exact = q if text is SCHOOL else np.mean([q ** (left / 4) for left in (1, 2, 3, 4)])
    assert runs.attrs["elimination"]["probability"] == pytest.approx(exact, abs=0.025)
    assert (runs[["S", "I", "R"]].sum(axis=1) == 10_000_001).all() and runs.min().min() >= 0


def test_leaping_runs_die_out_as_the_branching_process_says(write):
    path = write(
        "m.toml", 'extends = "thelaziasis"\n[initial]\nS_f = 225000\nL_f = 0\nI_f = 0\nS_c = 999\nL_c = 0\nI_c = 1'
    )
    settings = {"omega": 0.02, "beta_f": 0.008}
    runs = wormfit.simulate_stochastic(path, 1200, runs=1500, every=1200, set=settings)
    exact = wormfit.extinction(path, {"I_c": 1}, set=settings)["probability"]
    assert runs.attrs["elimination"]["probability"] == pytest.approx(exact, abs=0.035)


@pytest.mark.slow
def test_the_mean_of_a_large_population_follows_the_ode(write):
    path = write(
        "m.toml",
        CHAIN.replace("S = 762\nI = 1", "S = 1000000\nI = 4000").replace(
            "beta * S", "beta * (1 - step(t - 2.5) / 2) * S"
        ),
    )
    runs, exact = wormfit.simulate_stochastic(path, 8, runs=50, every=1), wormfit.simulate(path, 8, every=1)
    assert runs.groupby("t")["I"].mean().to_numpy() == pytest.approx(exact["I"], rel=0.015)


def test_a_seed_repeats_the_time_to_elimination(write, cli):
    write("m.toml", SIS.replace("I = 10", "I = 1"))
    flags = "simulate", "m.toml", "--stochastic", "--until", 100, "--set", "lambda=0", "--runs", 2000, "--json"
    first, again, other = (cli(*flags, "--seed", seed).json["elimination"] for seed in (5, 5, 6))
    assert first == again != other
    assert first["median"] == pytest.approx(5 * np.log(2), rel=0.1)


@pytest.mark.slow
def test_shares_need_a_size(write, cli):
    for command in (["extinction", "--introduce", "i_a=1"], ["simulate", "--stochastic", "--until", 5]):
        outcome = cli(*command, "onchocerciasis")
        assert outcome.status == 2 and "`size`" in outcome.err


@pytest.mark.slow
def test_shares_with_a_size_count_as_individuals(write):
    sizes = "[populations.humans]\nsize = 1000\n[populations.blackflies]\nsize = 250"
    sized = write("m.toml", f'extends = "onchocerciasis"\n{sizes}')
    counted = {"Lambda_H": 1000 / 23178, "Lambda_V": 250 / 21}
    exact = wormfit.extinction("onchocerciasis-counts", {"I_V": 1}, set=counted)
    assert wormfit.extinction(sized, {"i_v": 1}) == pytest.approx(exact)
    assert wormfit.simulate_stochastic(sized, 1, runs=1).iloc[0]["s_h"] == 500


DYING = {
    "time_unit": "year",
    "strata": {"herd": {"levels": ["few", "many"]}},
    "populations": {"cattle": {"role": "host", "compartments": ["S", "I"], "infected": ["I"], "strata": ["herd"]}},
    "flows": [{"from": "I", "to": "S", "rate": "heat * I"}],
    "inputs": {"heat": {"times": [0, 0.5, 1], "values": [0.2, 1.0, 0.6]}},
    "events": {"dose": {"moves": [{"from": "I", "to": "S", "share": 0.25}]}},
    "rounds": [{"first": 0.3, "who": {"herd": "few"}}],
    "initial": {"I": [40, 100_000]},
}


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
def test_strata_an_input_and_a_round_leave_a_binomial_number_on_any_cores(monkeypatch):
    runs = wormfit.simulate_stochastic(DYING, 1, runs=2000, every=1)
    for level, exact in (("few", stats.binom(40, 0.75 * np.exp(-0.7))), ("many", stats.binom(100_000, np.exp(-0.7)))):
        left = runs.query("t == 1")[f"I[{level}]"]
        assert left.mean() == pytest.approx(exact.mean(), abs=0.08 * exact.std())
        assert left.std() == pytest.approx(exact.std(), rel=0.05)
    monkeypatch.setattr(ensemble, "cores", lambda: 5)
    assert wormfit.simulate_stochastic(DYING, 1, runs=2000, every=1).equals(runs)


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
def test_stochastic_runs_evaluate_every_operation_of_a_rate():
    rate = "exp(-t) + expm1(t) + log(1 + t) * log1p(t) + sqrt(t) + tanh(t)^2 + abs(cos(6 * t * pi) - sin(2 * t * pi))"
    rate += " + mod(t, 0.5) / max(t, 0.3) + min(t, 0.4) + step(t - 0.6) + nb_prevalence(t, 2)"
    eggs = {"role": "environment", "compartments": ["N"]}
    model = {"time_unit": "year", "period": 1, "populations": {"eggs": eggs}, "initial": {"N": 5}}
    model["flows"] = [{"to": "N", "rate": f"1e9 * ({rate})"}]
    run = wormfit.simulate_stochastic(model, 1, runs=1, every=0.25)
    assert list(run["N"]) == pytest.approx(list(wormfit.simulate(model, 1, every=0.25)["N"]), rel=3e-4)
