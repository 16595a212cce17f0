"""Generated models (`generator.py`) against SciPy (`oracle.py`): R0, steady states, the threshold and a trajectory.

Each `_check_` function yields a sentence for each answer of wormfit's that is wrong.
"""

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
WORDS_FOR_A_FOLD = ("only stops an invasion", "stops an invasion, but", "R0 is 0 because")


def judge(seed, folder, treated=False):
    """Return what is wrong with wormfit's answers for one generated model, and its warnings or refusal."""
    generated = make(seed)
    if "mating" not in generated.traits:
        wanted = np.exp(np.random.default_rng(seed).uniform(np.log(0.5), np.log(8)))
        averaged = copy.deepcopy(generated)
        averaged.document.pop("period", None)
        generated.document["parameters"]["beta"] = float(wanted / Oracle(averaged).r0())
    if treated:
        treat_in_rounds(generated, seed)
    checks = (
        (_check_r0_controlled, _check_trajectory) if treated else (_check_states, _check_threshold, _check_trajectory)
    )
    path = folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(generated.document))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WormfitWarning)
        try:
            faults, refusal = [fault for check in checks for fault in check(generated, path)], []
        except (InputError, SolveError) as error:
            faults, refusal = [], [str(error)]
    messages = [str(warning.message) for warning in caught if issubclass(warning.category, WormfitWarning)]
    return faults, refusal + [text for text in messages if not any(words in text for words in WORDS_FOR_A_FOLD)]


def _differ(oracle, answer, expected, rtol):
    """Return whether two sets of amounts differ by more than a relative tolerance."""
    sizes = oracle.amounts(oracle.sizes)
    return not all(np.allclose(answer[name], expected[name], rtol, 1e-12 * sizes[name]) for name in oracle.names)


def _check_states(generated, path):
    oracle, answer = Oracle(generated), wormfit.equilibrium(path)
    r0 = answer["R0"]
    if not oracle.has_r0(r0, 1e-4):
        yield f"R0 is not {r0}"
    if _differ(oracle, answer["disease_free"]["state"], oracle.amounts(oracle.disease_free()), 1e-4):
        yield f"the disease-free state is {answer['disease_free']['state']}"
    endemic = answer["endemic"]["state"] if answer["endemic"] else None
    if oracle.period:
        yield from _check_cycle(oracle, endemic, r0)
    elif (expected := oracle.settled()) is None or endemic is None:
        if expected is not None or endemic is not None:
            yield f"the endemic state is {endemic}, not {expected}"
    elif _differ(oracle, endemic, oracle.amounts(expected), 1e-5):
        yield f"the endemic state is {endemic}, not {oracle.amounts(expected)}"
    if endemic and r0 < 1 and not answer["breakpoint"]:
        yield "there is no breakpoint between two stable states"
    if answer["breakpoint"] and not generated.document["stages"]:
        state = oracle.spread(answer["breakpoint"]["state"])
        later = oracle.trajectory([0, YEAR if oracle.period else 10], state, dated=False)[-1]
        if (
            not np.allclose(later, state, 1e-4)
            or state[oracle.of_hosts].sum() >= oracle.spread(endemic)[oracle.of_hosts].sum()
        ):
            yield f"the breakpoint {state} is not a settled state below the endemic one"


def _check_cycle(oracle, endemic, r0):
    if endemic is None:
        if r0 > 1 or ("mating" in oracle.generated.traits and _persists(oracle)):
            yield "there is no endemic cycle"
    elif r0 < 1 and "mating" not in oracle.generated.traits:
        yield f"there is an endemic cycle, {endemic}"
    elif max(oracle.generated.document["stages"].values(), default=1) == 1:  # a chain's own stages are not given
        later = oracle.trajectory([0, YEAR], oracle.spread(endemic), dated=False)[-1]
        if _differ(oracle, endemic, oracle.amounts(later), 1e-4):
            yield f"the cycle from {endemic} ends at {oracle.amounts(later)}"


def _persists(oracle):
    """Return whether heavy infection persists, according to the oracle."""
    state = oracle.settled()
    if state is None or not oracle.period:
        return state is not None
    return (
        oracle.trajectory([0, YEAR], state, dated=False)[-1][oracle.of_hosts].sum()
        > 0.995 * state[oracle.of_hosts].sum()
    )


def _check_threshold(generated, path):
    answer = wormfit.threshold(path, "treat")
    if answer["value"] is not None and not Oracle(generated, treat=answer["value"]).has_r0(1, 2e-4):
        yield f"R0 is not 1 at the threshold, {answer['value']}"
    if answer["value"] is None and answer["R0"] > 1:
        yield "there is no threshold"
    if generated.document.get("period") and "mating" not in generated.traits:
        if answer["elimination"] != answer["value"]:
            yield f"elimination is at {answer['elimination']} without a fold"
    elif answer["elimination"] is None:
        if _persists(Oracle(generated)):
            yield "nothing eliminates infection"
    else:
        gap = 0.2 if generated.document.get("period") else 0.03
        gap *= answer["elimination"] + (0.001 if "burden" in generated.traits else 0.0)
        before, beyond = (_persists(Oracle(generated, treat=answer["elimination"] + shift)) for shift in (-gap, gap))
        if beyond or not before:
            yield f"infection persists {'beyond' if beyond else 'not even before'} {answer['elimination']}"


def _check_r0_controlled(generated, path):
    number = wormfit.r0(path)["R0_controlled"]
    if not Oracle(generated).has_r0(number, 1e-4):
        yield f"R0_controlled is not {number}"


def _check_trajectory(generated, path):
    oracle, answer = Oracle(generated), wormfit.simulate(path, 4 * YEAR, every=YEAR)
    expected = oracle.amounts(oracle.trajectory(list(answer["t"])).T)
    if _differ(oracle, answer, expected, 1e-5):
        yield f"the trajectory is {answer.to_dict('list')}, not {expected}"


@pytest.mark.parametrize("seed", [4, 11, *(pytest.param(x, marks=pytest.mark.slow) for x in (5, 7))])
def test_generated_models_agree_with_scipy(seed, tmp_path):
    assert judge(seed, tmp_path) == ([], [])


@pytest.mark.slow
def test_a_generated_model_with_rounds_agrees_with_scipy(tmp_path):
    assert judge(4, tmp_path, treated=True) == ([], [])


@pytest.mark.validate
@pytest.mark.parametrize(("count", "treated"), [(300, False), (60, True)])
def test_no_generated_model_is_wrong_without_a_warning(count, treated, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")  # compiling is most of the work
    seeds = range(count)
    results = {seed: job.result() for seed, job in enumerate(in_processes(judge, seeds, tmp_path, treated))}
    wrong = {seed: faults for seed, (faults, doubts) in results.items() if faults and not doubts}
    doubted = {seed: doubts for seed, (_, doubts) in results.items() if doubts}
    print(f"\n{len(wrong)} wrong in silence, and {len(doubted)} refused or warned of, of {len(seeds)}: {doubted}")
    assert not wrong and len(doubted) <= 0.02 * len(seeds)
