import jax
import pytest

from wormfit.dynamics.xla import engine


@pytest.fixture(autouse=True)
def strict():
    with engine(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
