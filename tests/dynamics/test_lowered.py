"""Programs on long arrays against the same expressions evaluated one by one."""

import jax
import numpy as np
import pytest

import wormfit
from wormfit.dynamics import evaluate
from wormfit.dynamics.backends import JAX, NUMPY
from wormfit.dynamics.lowered import elementary
from wormfit.dynamics.lowered.program import Lowered
from wormfit.dynamics.system import system_of
from wormfit.dynamics.xla import engine
from wormfit.spec.expressions import algebra

SIZE = 40
NAMES = [f"x{index}" for index in range(SIZE)]
SPECIAL = [0.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 709.7, 1e300, -707.0, -800.0]


def mixed_sums():
    """Return sums with neighbours, a scattered term, a shared scalar, a constant and a long sum, in some rows each."""
    everything = algebra.total(("*", 0.1 * index, name) for index, name in enumerate(NAMES))
    rows = []
    for index, name in enumerate(NAMES):
        terms = [("/", ("*", ("*", 1.0 + index, name), "rate"), ("*", 3.0, everything))]
        terms += [("*", -0.5 * index, NAMES[index - 1])] if index % 7 else [2.0]
        terms += [("neg", NAMES[index + 2])] if index < SIZE - 2 else ["rate"]
        terms += [("exp", ("-", NAMES[index * 11 % SIZE], name))] if index % 3 else []
        rows.append(algebra.total(terms))
    return rows


@engine()
def test_weighted_sums_have_the_values_and_both_derivatives_of_their_expressions():
    rows, state = mixed_sums(), np.random.default_rng(0).uniform(1, 2, SIZE)
    program = Lowered([rows], {"x": NAMES})

    def one_by_one(x):
        return np.array([algebra.evaluate(row, {"rate": 0.7, **dict(zip(NAMES, x, strict=True))}) for row in rows])

    def lowered(x, backend=JAX):
        return program({"rate": 0.7, "x": x}, backend)[0]

    assert lowered(state, NUMPY) == pytest.approx(one_by_one(state), rel=1e-12)
    assert np.asarray(jax.jit(lowered)(state)) == pytest.approx(one_by_one(state), rel=1e-12)
    slopes = one_by_one(state[:, None] + 1e-30j * np.eye(SIZE)).imag / 1e-30
    for differentiate in (jax.jacfwd, jax.jacrev):
        assert np.asarray(jax.jit(differentiate(lowered))(state)) == pytest.approx(slopes, rel=1e-10, abs=1e-13)


def test_a_nan_reaches_only_the_sums_that_use_it():
    rows = [("+", name, ("*", 2.0, NAMES[index - 1])) if index % 2 else name for index, name in enumerate(NAMES)]
    state = np.where(np.arange(SIZE) == 5, np.nan, 1.0)
    assert np.flatnonzero(np.isnan(Lowered([rows], {"x": NAMES})({"x": state}, NUMPY)[0])).tolist() == [5]


@pytest.mark.parametrize("name", elementary.OPERATIONS)
@engine()
def test_elementary_functions_of_long_arrays_match_numpy(name):
    sizes, function = np.geomspace(1e-25, 700, 4000), elementary.OPERATIONS[name]
    values = np.concatenate([sizes, -sizes, np.linspace(-1, 2, 999), SPECIAL])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(function)(values), getattr(np, name)(values), rtol=1e-15)
    slopes = jax.jit(jax.grad(lambda x: function(x).sum()))(sizes)
    np.testing.assert_allclose(slopes, 1 / (1 + sizes) if name == "log1p" else np.exp(sizes), rtol=1e-14)


@pytest.mark.slow
def test_equilibria_from_neighbours_are_those_from_heavy_infection():
    model, random = wormfit.load_model("roundworm"), np.random.default_rng(0)
    points = {"beta": random.uniform(1.2, 4, 100), "k": random.uniform(0.2, 2, 100)}  # on both sides of the fold
    together = evaluate.endemic_amounts(model, points)["L"]
    halves = [evaluate.endemic_amounts(model, evaluate.subset(points, x))["L"] for x in np.split(np.arange(100), 2)]
    assert 0 < (together > 1e-6).mean() < 1
    assert together == pytest.approx(np.concatenate(halves), rel=1e-9, abs=1e-12)


@pytest.mark.slow
def test_a_large_model_has_the_same_values_without_its_totals():
    model, points = wormfit.load_model("roundworm"), {"beta": np.array([2.0, 4.0])}
    start, times = np.ones((2, system_of(model, points).network.size)), np.linspace(0, 3, 50)
    tallies = (model.measures["kato_katz"], model.measures["eggs"])
    full, light = (
        evaluate.checked_paths(model, points, times, start, tallies=tallies, with_totals=x) for x in (True, False)
    )
    assert light.values == pytest.approx(full.values, rel=1e-6)
