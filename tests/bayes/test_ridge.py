import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import expit

from wormfit.bayes import ridge


def banana(point):
    a, b, c = point
    off = (c - np.logaddexp(0, 2 * a - b)) / 0.05
    pull = off / 0.05 * expit(2 * a - b)
    return -(a**2 + b**2 + off**2) / 2, np.array([2 * pull - a, -pull - b, -off / 0.05])


def test_the_shear_straightens_a_ridge_and_keeps_the_gradient_exact():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 600))
    points = np.column_stack([a, b, np.logaddexp(0, 2 * a - b) + 0.05 * noise])
    shear = ridge.learn(points, np.array([banana(point)[1] for point in points]), np.arange(3)[:, None])
    straight = shear.apply(points, -1)
    assert straight[:, 2].std() < 0.06
    assert shear.apply(straight) == pytest.approx(points)
    sheared = shear.wrap(banana)
    assert sheared(straight[0])[1] == pytest.approx(approx_fprime(straight[0], lambda z: sheared(z)[0]), abs=1e-4)
