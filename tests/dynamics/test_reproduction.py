"""R0 at constant rates, against reference values and closed forms."""

import numpy as np
import pytest

import wormfit
from examples import SCHOOL, SIS
from wormfit.dynamics.evaluate import reproduction_numbers

REFERENCE = [
    ("thelaziasis", {}, {"R0": 8.078452535, "R0_per_generation": 2.842261869, "R0_published": 1.685900907}),
    ("thelaziasis", {"delta": 0.001}, {"R0": 3.883871411}),
    ("thelaziasis", {"w": 0.01}, {"R0": 3.471610582}),
    ("thelaziasis-dogs-foxes", {}, {"R0": 2.875062948, "by_host": {"dogs": 2.628183034, "foxes": 0.246879915}}),
    ("thelaziasis-burden", {"beta_f_heavy": 0.003}, {"R0": 12.925524056}),
    ("onchocerciasis", {}, {"R0": 6.226809144, "R0_published": 2.495357518}),
    ("onchocerciasis", {"theta": 0.2}, {"R0": 1.197463297}),
    ("onchocerciasis", {"theta": 0.4}, {"R0": 0.662426505}),
    ("onchocerciasis-counts", {}, {"R0": 0.531410398}),
    ("guinea-worm", {}, {"R0_published": 1.066101812}),
]


@pytest.mark.parametrize(("model", "settings", "expected"), REFERENCE)
def test_bundled_models_have_their_reference_r0(model, settings, expected):
    numbers = wormfit.r0(model, set=settings)
    for name, value in expected.items():
        assert numbers[name] == pytest.approx(value, rel=1e-6)


def test_r0_matches_its_closed_form_at_random_values():
    model, random = wormfit.load_model("thelaziasis"), np.random.default_rng(0)
    p = {name: (value or 0.01) * np.exp(random.normal(size=50)) for name, value in model.values.items()}
    fly, cow = p["mu_f"] + p["w"], p["mu_c"] + p["v"]
    to_flies = p["beta_f"] * p["N_f"] * p["mu_f"] / fly / p["N_c"] * p["k_f"] / (p["k_f"] + fly) / fly
    to_cattle = p["beta_c"] * p["mu_c"] / cow * p["k_c"] / (p["k_c"] + cow) / (cow + p["delta"] * p["u"] + p["omega"])
    assert reproduction_numbers(model, p, ["R0"])["R0"] == pytest.approx(to_flies * to_cattle, rel=1e-9)


def test_the_immune_stay_immune_in_a_closed_population(write):
    path = write("m.toml", SCHOOL.replace("S = 762", "S = 499\nR = 500"))
    assert wormfit.r0(path)["R0"] == pytest.approx(3.4 / 2)


def test_logistic_growth_settles_at_its_capacity_and_not_at_zero(write):
    text = SIS.replace("S * I / N", "S * I / 1000") + '[[flows]]\nto = "S"\nrate = "0.1 * S * (1 - N / 50000)"'
    assert wormfit.r0(write("m.toml", text))["R0"] == pytest.approx(3 * 50)


def test_a_birth_marked_as_an_infection_counts(write):
    text = SIS + '[[flows]]\nto = "I"\nrate = "0.05 * I"\n'
    assert wormfit.r0(write("a.toml", text))["R0"] == pytest.approx(0.6 / 0.15)
    assert wormfit.r0(write("b.toml", text + "infection = true"))["R0"] == pytest.approx(0.65 / 0.2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('rate = "gamma * I"', 'rate = "gamma"', "multiply it by I"),
        ("S * I / N", "S", "even when nothing is infected"),
        ('rate = "gamma * I"', 'rate = "0 * I"', "nothing leaves"),
        ("value = 0.6", "value = -0.6", "not a finite number"),
        ("[fit]", '[[flows]]\nto = "S"\nrate = "5"\n[fit]', "settles"),
        ("[fit]", '[[flows]]\nto = "S"\nrate = "0.1 * S"\n[fit]', "settles"),
    ],
)
def test_a_model_without_an_r0_says_why(write, old, new, words):
    with pytest.raises(wormfit.InputError, match=words):
        wormfit.r0(write("m.toml", SIS.replace(old, new)))
