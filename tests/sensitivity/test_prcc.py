"""Partial rank correlations of a table, against R's ppcor and against cases with known answers."""

import numpy as np
import pytest

from wormfit.sensitivity.prcc import prcc


def analyse(inputs, output, **options):
    """Return the table of coefficients by parameter, and the text of all the findings."""
    columns = {name: np.asarray(values, float) for name, values in inputs.items()}
    correlations = prcc(columns, np.asarray(output, float), np.random.default_rng(0), "y", **options)
    return correlations.table.set_index("parameter"), " ".join(map(str, correlations.findings))


def test_ties_and_p_values_match_ppcor():
    inputs = {
        "disp": [0, 0.964, 0, 0, 0.921, 0, 0, 1.006, 0, 1.011],
        "deg": [9, 2, 3, 4, 1, 3, 1, 3, 6, 1],
        "BC": [1.78e-2, 1.05e-6, 1.37e-5, 7.18e-3, 0, 0, 0, 4.48e-3, 2.1e-6, 0],
        "same": [1] * 10,
    }
    table, _ = analyse(inputs, [7, 15, 19, 15, 21, 22, 57, 15, 20, 18])
    assert list(table["prcc"]) == pytest.approx([-0.76473447, -0.13675962, -0.78606462], rel=1e-6)
    assert list(table["p_value"]) == pytest.approx([0.02708081, 0.74675508, 0.02071908], rel=1e-6)
    assert list(table["p_adjusted"]) == pytest.approx([3 * 0.02071908, 0.74675508, 3 * 0.02071908], rel=1e-6)


def test_a_constant_input_is_reported():
    _, notes = analyse({"a": range(10), "same": [1] * 10}, [7, 15, 19, 15, 21, 22, 57, 15, 20, 18])
    assert "same: constant" in notes


def test_intervals_cover_the_coefficient_of_a_very_large_sample():
    def sample(size, seed):
        a, b, noise = np.random.default_rng(seed).normal(size=(3, size))
        return analyse({"a": a, "b": b}, a + b + noise)[0].loc["a"]

    limit = sample(200_000, 0)["prcc"]
    rows = [sample(200, seed) for seed in range(1, 61)]
    assert 52 <= sum(row["low"] < limit < row["high"] for row in rows) <= 60
    assert np.mean([row["high"] - row["low"] for row in rows]) < 0.2


def independent_inputs():
    return np.random.default_rng(1).uniform(-1, 1, (3, 2000))


def test_a_monotone_output_of_independent_inputs_has_no_findings():
    a, b, _ = independent_inputs()
    assert analyse({"a": a, "b": b}, np.exp(3 * a) + b)[1] == ""


def test_an_output_that_is_not_monotone_is_reported():
    a, b, _ = independent_inputs()
    assert "not monotone in a" in analyse({"a": a, "b": b}, a**2 + 0.3 * b)[1]


def test_collinear_inputs_are_reported():
    a, b, c = independent_inputs()
    assert "a, b: collinear" in analyse({"a": a, "b": a + 0.1 * b, "c": c}, a + c)[1]


def test_samples_without_an_output_are_left_out():
    a, b, _ = independent_inputs()
    with_gaps, _ = analyse({"a": a}, np.where(np.arange(2000) < 20, np.nan, a + b))
    complete, _ = analyse({"a": a[20:]}, (a + b)[20:])
    assert with_gaps["prcc"]["a"] == complete["prcc"]["a"]


def test_an_input_that_determines_the_output_has_prcc_1_and_the_other_0():
    a, b = np.random.default_rng(2).uniform(size=(2, 500))
    assert list(analyse({"a": a, "b": b}, np.exp(a))[0]["prcc"]) == pytest.approx([1, 0])
