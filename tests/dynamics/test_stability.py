"""Eigenvalues and Floquet multipliers, and their agreement with R0."""

import numpy as np
import pytest
import tomli_w

import wormfit
from examples import SCHOOL, SIS
from wormfit.dynamics.evaluate import reproduction_numbers
from wormfit.dynamics.steady import stability


def test_eigenvalues_leave_out_the_conserved_total(write):
    result = wormfit.equilibrium(write("m.toml", SIS))
    assert np.array(result["disease_free"]["eigenvalues"]) == pytest.approx(np.array([[0.4, 0]]))
    assert np.array(result["endemic"]["eigenvalues"]) == pytest.approx(np.array([[-0.4, 0]]))
    assert (result["disease_free"]["stable"], result["endemic"]["stable"]) == (False, True)


def test_an_outbreak_model_has_no_endemic_state(write):
    above, below = (wormfit.equilibrium(write("m.toml", SCHOOL), set={"beta": beta}) for beta in (1.7, 0.2))
    assert above["endemic"] is below["endemic"] is None
    assert (above["disease_free"]["stable"], below["disease_free"]["stable"]) == (False, True)
    assert below["disease_free"]["state"] == {"S": 763, "I": 0, "R": 0}


@pytest.mark.slow
def test_a_seasonal_sis_model_has_its_closed_form_floquet_multipliers(write):
    text = SIS.replace("lambda * S", "lambda * (1 + 0.9 * sin(2 * pi * t / 10)) * S").replace(
        "format = 1", "period = 10"
    )
    result = wormfit.equilibrium(write("m.toml", text))
    multipliers = [result[name]["multipliers"][0][0] for name in ("disease_free", "endemic")]
    assert multipliers == pytest.approx([np.exp(4), np.exp(-4)], rel=1e-6)
    assert result["endemic"]["cycle"]["I"][-1] == pytest.approx(result["endemic"]["state"]["I"])


def random_model(random):
    """Return a model of one to three populations, with chains, relapse, immunity and contacts chosen at random."""
    populations, flows, stages = {}, [], {}
    count = random.integers(1, 4)

    def flow(source, target, rate, **more):
        ends = {key: end for key, end in (("from", source), ("to", target)) if end}
        flows.append({**ends, "rate": f"{random.uniform(0.2, 2):.3f} * {rate}", **more})

    for n in range(count):
        S, E, I, R = names = [f"{letter}{n}" for letter in "SEIR"]
        populations[f"p{n}"] = {
            "role": "vector" if n and random.random() < 0.6 else "host",
            "compartments": names,
            "infected": [E, I],
        }
        infector = f"I{(n + 1) % count}"
        scale = "beta * " if n == 0 else ""
        flow(S, E, f"{scale}{S} * {infector} / " + random.choice(["100", f"({' + '.join(names)})"]))
        flow(None, S, "20")
        stages[E] = int(random.integers(1, 5))
        flow(E, I, E, progress=True)
        flow(I, random.choice([S, R, E]), I)
        flow(R, S, R)
        for name in names:
            flow(name, None, f"0.2 * {name}")
    initial = {f"S{n}": 100 for n in range(count)}
    document = {"populations": populations, "flows": flows, "stages": stages, "initial": initial}
    return {"time_unit": "day", "parameters": {"beta": 1}, **document}


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 4, 5, *(pytest.param(seed, marks=pytest.mark.validate) for seed in (3, 6, 7))]
)
def test_r0_is_above_1_exactly_when_the_disease_free_state_is_unstable(write, seed):
    document = random_model(np.random.default_rng(seed))
    if seed % 4 == 3:
        document["period"] = 6
        for flow in document["flows"][:2]:
            flow["rate"] += " * (1 + 0.8 * cos(pi * t / 3))"
    model = wormfit.load_model(write("m.toml", tomli_w.dumps(document)))
    points = {"beta": np.geomspace(1e-3, 1e4, 30)}
    for _ in range(2):  # the second round crowds about the threshold
        r0 = reproduction_numbers(model, points, ["R0"])["R0"]
        assert r0.min() < 1 < r0.max()
        assert list(~stability.disease_free(model, points).stable) == list(r0 > 1)
        points = {"beta": np.linspace(*points["beta"][np.argmax(r0 > 1) + np.array([-1, 0])], 30)}
