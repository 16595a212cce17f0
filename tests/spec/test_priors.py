"""Reading priors."""

import pytest

from wormfit import InputError
from wormfit.spec.priors import read_prior


@pytest.mark.parametrize(
    ("table", "ends"),
    [
        ({"dist": "lognormal", "low": "1/32", "high": "1/12"}, (1 / 32, 1 / 12)),
        ({"dist": "normal", "low": -1, "high": 3}, (-1, 3)),
        ({"dist": "lognormal", "mu": 0, "sigma": 2, "shift": 1}, (1.019842, 51.39682)),
        ({"dist": "normal", "mu": 0, "sigma": 1, "lower": 0}, (0.031338, 2.241403)),
        ({"dist": "exponential", "lam": 2}, (0.0126589, 1.844440)),
        ({"dist": "gamma", "mu": 0.5, "sigma": 0.5}, (0.0126589, 1.844440)),
        ({"dist": "beta", "alpha": 2, "beta": 1}, (0.025**0.5, 0.975**0.5)),
        ({"dist": "uniform", "lower": 2, "upper": 4}, (2.05, 3.95)),
        ({"dist": "loguniform", "lower": 1, "upper": 100}, (100**0.025, 100**0.975)),
    ],
)
def test_a_prior_has_the_central_interval_that_its_arguments_imply(table, ends):
    assert read_prior(table, "here").quantile([0.025, 0.975]) == pytest.approx(ends, rel=1e-5)


@pytest.mark.parametrize(
    "table",
    [
        {"mu": 1},
        {"dist": "cauchy"},
        {"dist": "normal", "mu": 1},
        {"dist": "normal", "mu": 1, "sigma": 0},
        {"dist": "lognormal", "low": 0, "high": 1},
        {"dist": "lognormal", "low": 2, "high": 1},
        {"dist": "beta", "mu": 0.5, "sigma": 0.9},
        {"dist": "exponential", "lam": 1, "upper": -1},
        {"dist": "loguniform", "lower": 0, "upper": 1},
    ],
)
def test_improper_priors_are_refused(table):
    with pytest.raises(InputError, match=r"^here"):
        read_prior(table, "here")
