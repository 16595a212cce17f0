"""Settings for every test of `dynamics`."""

import jax
import pytest

from wormfit.dynamics.xla import engine


@pytest.fixture(autouse=True)
def strict():
    """Run inside the engine, with JAX refusing implicit changes of rank or type, as a user's settings may make it."""
    with engine(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
