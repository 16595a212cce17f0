"""The parser of expressions, and their values and derivatives."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wormfit import InputError
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.expression import parse

VALUES = {"a": 1.3, "b": 0.4, "lambda": 2.0, "β": 3.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/45", 1 / 45),
        ("-2**2", -4),
        ("2**3**2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3 + 4", 0),
        ("1_000 * 1e-3 + .5", 1.5),
        ("lambda * β", 6),
        ("step(0) + step(-1e-9)", 1),
        ("min(a, b, 0.1) + max(a, b)", 1.4),
        ("cos(pi) * abs(-b)", -0.4),
        ("+".join(["a"] * 1000), 1300),
    ],
)
def test_an_expression_has_its_value(text, value):
    assert algebra.evaluate(parse(text, "here"), VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "__import__('os').system('true')",
            "a.real",
            "a[]",
            "open(a)",
            "a if b else 1",
            "lambda: 1",
            "a < b",
            "a % 2",
        ),
        *("a // 2", "a ^^ 2", "", "(a", "a b", "exp(a, b)", "min(a)", "1/0", "9**9**9", "1e999", "log(-1)", "'a'"),
        *("(" * 500 + "a" + ")" * 500, "-" * 5000 + "a", "a*" * 3000 + "a", "a+" * 9000 + "a"),
    ],
    ids=lambda text: text[:20],
)
def test_text_outside_the_language_is_refused_with_its_place(text):
    with pytest.raises(InputError, match=r"flows\[1\]: "):
        parse(text, "flows[1]")


TEXTS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*"]), inner).map(" ".join),
        st.tuples(inner, inner).map(lambda pair: f"{pair[0]} / (1 + ({pair[1]})**2)"),
        st.tuples(st.sampled_from(["-", "sin", "cos", ""]), inner).map(lambda pair: f"{pair[0]}({pair[1]})"),
        inner.map(lambda text: f"sqrt(2 + sin({text})) * log(3 + cos({text})) + exp(-b) * a**b"),
    ),
    max_leaves=8,
)


@given(TEXTS)
def test_a_generated_expression_has_the_value_that_python_gives(text):
    expected = eval(text, {**vars(math), **VALUES})
    assert algebra.evaluate(parse(text, "here"), VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(TEXTS, st.sampled_from(["a", "b"]))
def test_derivative_agrees_with_the_complex_step(text, name):
    node = parse(text, "here")
    expected = np.imag(algebra.evaluate(node, {**VALUES, name: VALUES[name] + 1e-30j})) / 1e-30
    assert algebra.evaluate(calculus.derivative(node, name), VALUES) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(("text", "slope"), [("max(0, x)", 1), ("min(2*x, 5)", 2), ("abs(-3*x)", 3), ("min(x, 0)", 0)])
def test_derivative_at_a_corner_is_taken_upwards(text, slope):
    assert algebra.evaluate(calculus.derivative(parse(text, "here"), "x"), {"x": 0.0}) == slope


@given(st.text("ab12.e+-*/(), _πstepmin\n'", max_size=30) | st.text(max_size=30))
def test_any_text_parses_or_is_refused(text):
    with suppress(InputError):
        assert isinstance(parse(text, "here"), float | str | tuple)
