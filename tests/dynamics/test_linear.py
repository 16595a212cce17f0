"""The matrix exponential that XLA can fuse, against SciPy's."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from wormfit.dynamics.solvers.linear import exponential


@pytest.mark.parametrize("size", [2, 5, 20])
def test_the_exponential_of_rates_nine_decades_apart_is_scipys(size):
    random = np.random.default_rng(size)
    moves = 10 ** random.uniform(-3, 6, (size, size)) * (random.uniform(size=(size, size)) < 0.5)
    generator = moves - np.diag(moves.sum(axis=0) + random.uniform(0, 2, size))
    assert np.asarray(exponential(jnp.asarray(generator))) == pytest.approx(expm(generator), rel=1e-6, abs=1e-13)


def test_rare_survivors_keep_their_digits():
    assert float(exponential(jnp.array([[-200.0]]))[0, 0]) == pytest.approx(np.exp(-200), rel=1e-9, abs=0)
