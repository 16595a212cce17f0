"""The model matrix of a formula spans the columns of R's model.matrix."""

from itertools import product

import numpy as np
import pytest

from wormfit import InputError
from wormfit.bayes.unknowns.columns import SiteCovariates, code_formula
from wormfit.spec.formulas import parse

RANDOM = np.random.default_rng(0)
COLUMNS = {name: RANDOM.choice(list(levels), 150) for name, levels in {"a": "pq", "b": "rst", "c": "uv"}.items()}
COLUMNS |= {name: RANDOM.gamma(3, 4, 150) for name in "xyz"}
SITES = [SiteCovariates({name: column[row].item() for name, column in COLUMNS.items()}, "") for row in range(150)]
VARIABLES = {**COLUMNS, "log(y)": np.log(COLUMNS["y"]), "sqrt(z)": np.sqrt(COLUMNS["z"])}


def random_terms(random):
    return [list(random.choice(list(VARIABLES), size, replace=False)) for size in random.integers(1, 4, 4)]


def model_matrix(terms):
    """Return raw products. A category loses its first level if an earlier term contains the rest of its own term."""
    columns, earlier = [np.ones(150)], [set()]
    for term in sorted(terms, key=len):
        coded = []
        for name in term:
            values, skipped = VARIABLES[name], any(set(term) - {name} <= other for other in earlier)
            coded.append([values == x for x in np.unique(values)[int(skipped) :]] if name in "abc" else [values])
        columns += [np.prod(parts, axis=0) for parts in product(*coded)]
        earlier.append(set(term))
    return np.column_stack(columns)


def with_intercept(formula):
    return np.column_stack([np.ones(150), code_formula(parse(formula, ""), SITES).matrix(SITES)])


def assert_same_span(ours, expected, formula):
    rank = np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == rank(expected) == rank(np.hstack([ours, expected])), formula


def test_random_formulas_span_the_columns_of_r():
    random = np.random.default_rng(1)
    for terms in (random_terms(random) for _ in range(60)):
        formula = " + ".join(map(":".join, terms))
        assert_same_span(with_intercept(formula), model_matrix(terms), formula)
        assert not code_formula(parse(formula, ""), SITES).row({}).any()


@pytest.mark.parametrize(
    ("formula", "terms"),
    [("a / x", "a a:x"), ("x / a / y", "x x:a x:a:y"), ("(a + b) / x", "a b a:b:x"), ("a * x / y", "a x a:x a:x:y")],
)
def test_nested_terms_span_the_columns_of_r(formula, terms):
    assert_same_span(with_intercept(formula), model_matrix([term.split(":") for term in terms.split()]), formula)


def test_coefficients_are_per_standard_deviation_and_centred_where_margins_allow():
    x, y = ((COLUMNS[name] - COLUMNS[name].mean()) / COLUMNS[name].std(ddof=1) for name in "xy")
    is_q = COLUMNS["a"] == "q"
    assert with_intercept("x * y * a")[:, -1] == pytest.approx(x * y * is_q)
    assert with_intercept("x + x:a")[:, -1] == pytest.approx(COLUMNS["x"] / COLUMNS["x"].std(ddof=1) * is_q)


def test_a_column_is_not_both_a_number_and_a_category():
    sites = [SiteCovariates({"dose": float(n % 3), "x": float(n)}, "") for n in range(12)]
    with pytest.raises(InputError, match="dose is used both as a number and as a category"):
        code_formula(parse("dose + C(dose):x", ""), sites)
