"""Generated models against SciPy: R0, the settled states, the threshold and a trajectory."""

import copy
import warnings

import numpy as np
import pytest
import tomli_w

import wormfit
from examples import in_processes
from generator import YEAR, make, treat_in_rounds
from oracle import Oracle
from wormfit.errors import InputError, SolveError, WormfitWarning

# What is said of a fold is part of the right answer. Any other warning casts doubt on it.
OF_A_FOLD = ("only stops an invasion", "stops an invasion, but", "R0 is 0 because")


def judged(seed, folder, treated=False):
    """What is wrong with wormfit's answers, and its warnings or refusal."""
    made = make(seed)
    if "mating" not in made.traits:
        wanted = np.exp(np.random.default_rng(seed).uniform(np.log(0.5), np.log(8)))
        averaged = copy.deepcopy(made)
        averaged.document.pop("period", None)
        made.document["parameters"]["beta"] = float(wanted / Oracle(averaged).r0())
    if treated:
        treat_in_rounds(made, seed)
    checks = (_controlled, _trajectory) if treated else (_states, _threshold, _trajectory)
    path = folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(made.document))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WormfitWarning)
        try:
            faults, refusal = [fault for check in checks for fault in check(made, path)], []
        except (InputError, SolveError) as error:
            faults, refusal = [], [str(error)]
    said = [str(each.message) for each in caught if issubclass(each.category, WormfitWarning)]
    return faults, refusal + [text for text in said if not any(words in text for words in OF_A_FOLD)]


def _differ(oracle, found, expected, rtol):
    sizes = oracle.amounts(oracle.sizes)
    return not all(np.allclose(found[name], expected[name], rtol, 1e-12 * sizes[name]) for name in oracle.names)


def _states(made, path):
    oracle, found = Oracle(made), wormfit.equilibrium(path)
    if not oracle.has_r0(r0 := found["R0"], 1e-4):
        yield f"R0 is not {r0}"
    if _differ(oracle, found["disease_free"]["state"], oracle.amounts(oracle.disease_free()), 1e-4):
        yield f"the disease-free state is {found['disease_free']['state']}"
    endemic = found["endemic"] and found["endemic"]["state"]
    if oracle.period:
        yield from _cycle(oracle, endemic, r0)
    elif (expected := oracle.settled()) is None or endemic is None:
        if expected is not None or endemic is not None:
            yield f"the endemic state is {endemic}, not {expected}"
    elif _differ(oracle, endemic, oracle.amounts(expected), 1e-5):
        yield f"the endemic state is {endemic}, not {oracle.amounts(expected)}"
    if endemic and r0 < 1 and not found["breakpoint"]:
        yield "there is no breakpoint between two stable states"
    if found["breakpoint"] and not made.document["stages"]:
        state = oracle.spread(found["breakpoint"]["state"])
        later = oracle.trajectory([0, YEAR if oracle.period else 10], state, dated=False)[-1]
        if (
            not np.allclose(later, state, 1e-4)
            or state[oracle.of_hosts].sum() >= oracle.spread(endemic)[oracle.of_hosts].sum()
        ):
            yield f"the breakpoint {state} is not a settled state below the endemic one"


def _cycle(oracle, endemic, r0):
    if endemic is None:
        if r0 > 1 or ("mating" in oracle.made.traits and _persists(oracle)):
            yield "there is no endemic cycle"
    elif r0 < 1 and "mating" not in oracle.made.traits:
        yield f"there is an endemic cycle, {endemic}"
    elif max(oracle.made.document["stages"].values(), default=1) == 1:  # a chain's own stages are not given
        later = oracle.trajectory([0, YEAR], oracle.spread(endemic), dated=False)[-1]
        if _differ(oracle, endemic, oracle.amounts(later), 1e-4):
            yield f"the cycle from {endemic} ends at {oracle.amounts(later)}"


def _persists(oracle):
    state = oracle.settled()
    if state is None or not oracle.period:
        return state is not None
    return (
        oracle.trajectory([0, YEAR], state, dated=False)[-1][oracle.of_hosts].sum()
        > 0.995 * state[oracle.of_hosts].sum()
    )


def _threshold(made, path):
    found = wormfit.threshold(path, "treat")
    if found["value"] is not None and not Oracle(made, treat=found["value"]).has_r0(1, 2e-4):
        yield f"R0 is not 1 at the threshold, {found['value']}"
    if found["value"] is None and found["R0"] > 1:
        yield "there is no threshold"
    if made.document.get("period") and "mating" not in made.traits:
        if found["elimination"] != found["value"]:
            yield f"elimination is at {found['elimination']} without a fold"
    elif found["elimination"] is None:
        if _persists(Oracle(made)):
            yield "nothing eliminates infection"
    else:
        gap = 0.2 if made.document.get("period") else 0.03
        gap *= found["elimination"] + (0.001 if "burden" in made.traits else 0.0)
        before, beyond = (_persists(Oracle(made, treat=found["elimination"] + shift)) for shift in (-gap, gap))
        if beyond or not before:
            yield f"infection persists {'beyond' if beyond else 'not even before'} {found['elimination']}"


def _controlled(made, path):
    if not Oracle(made).has_r0(number := wormfit.r0(path)["R0_controlled"], 1e-4):
        yield f"R0_controlled is not {number}"


def _trajectory(made, path):
    oracle, found = Oracle(made), wormfit.simulate(path, 4 * YEAR, every=YEAR)
    if _differ(oracle, found, expected := oracle.amounts(oracle.trajectory(list(found["t"])).T), 1e-5):
        yield f"the trajectory is {found.to_dict('list')}, not {expected}"


@pytest.mark.parametrize("seed", [4, 11, *(pytest.param(x, marks=pytest.mark.slow) for x in (5, 7))])
def test_a_few_models(seed, tmp_path):
    assert judged(seed, tmp_path) == ([], [])


@pytest.mark.slow
def test_a_model_with_rounds(tmp_path):
    assert judged(4, tmp_path, treated=True) == ([], [])


@pytest.mark.validate
@pytest.mark.parametrize(("count", "treated"), [(300, False), (60, True)])
def test_many_models(count, treated, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")  # compiling is most of the work
    seeds = range(count)
    results = {seed: job.result() for seed, job in enumerate(in_processes(judged, seeds, tmp_path, treated))}
    wrong = {seed: faults for seed, (faults, doubts) in results.items() if faults and not doubts}
    doubted = {seed: doubts for seed, (_, doubts) in results.items() if doubts}
    print(f"\n{len(wrong)} wrong in silence, and {len(doubted)} refused or warned of, of {len(seeds)}: {doubted}")
    assert not wrong and len(doubted) <= 0.02 * len(seeds)
