"""The change of coordinates that straightens a curved ridge."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import expit

from wormfit.bayes.sampling import ridge


def banana(point, flare=0.0):
    """Return a log density and gradient: a and b are standard normal, and c lies about a sheet that thickens with a."""
    a, b, c = point
    thickness = 0.05 * np.exp(flare * a)
    off = (c - np.logaddexp(0, 2 * a - b)) / thickness
    pull = off / thickness * expit(2 * a - b)
    gradient = np.array([2 * pull - a + flare * (off**2 - 1), -pull - b, -off / thickness])
    return -(a**2 + b**2 + off**2) / 2 - flare * a, gradient


def pilot(flare, seed=0):
    """Return exact draws from `banana`, their gradients, and their standardised distances from its sheet."""
    a, b, noise = np.random.default_rng(seed).normal(size=(3, 600))
    points = np.column_stack([a, b, np.logaddexp(0, 2 * a - b) + 0.05 * np.exp(flare * a) * noise])
    return points, np.array([banana(point, flare)[1] for point in points]), noise


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("flare", [0.0, 0.5])
def test_the_shear_finds_the_distance_from_the_sheet(flare, seed):
    points, gradients, noise = pilot(flare, seed)
    shear = ridge.learn_shear(points, gradients, np.arange(3)[:, None])
    straight = shear.straighten(points)
    assert np.corrcoef(straight[:, 2], noise)[0, 1] > 0.97  # with a flare, an even thickness gives about 0.88
    assert shear.bend(straight) == pytest.approx(points)


def test_the_sheared_density_has_its_jacobian_and_an_exact_gradient():
    random = np.random.default_rng(0)
    parts = (random.normal(size=shape) for shape in ((3, 2), 3, (2, 2), (2, 3), 2, 2))
    shear, mixing = ridge.Shear(np.array([0, 3]), np.array([1, 4]), *parts, 0.4), random.normal(size=(5, 5))

    def density(point):
        return -((mixing @ point) ** 2).sum() / 2, -mixing.T @ mixing @ point

    sheared = shear.wrap(density)
    for z in random.normal(size=(5, 5)):
        volume = np.linalg.slogdet(approx_fprime(z, shear.bend))[1]
        assert sheared(z)[0] == pytest.approx(density(shear.bend(z))[0] + volume, abs=1e-5)
        assert sheared(z)[1] == pytest.approx(approx_fprime(z, lambda y: sheared(y)[0]), rel=1e-4, abs=1e-3)


def test_a_shear_given_only_its_sheet_keeps_volume():
    shear = ridge.Shear(np.array([0]), np.array([1]), np.ones((1, 1)), np.zeros(1), np.full((1, 1), 2), np.ones((1, 1)))
    assert shear.bend(np.array([5.0, 1.0])) == pytest.approx([5 + 2 + np.log(1 + np.e), 1])
    assert shear.wrap(lambda point: (3.0, np.zeros(2)))(np.array([5.0, 1.0]))[0] == 3


def test_a_faint_curve_that_fits_perfectly_loses_to_a_strong_one():
    points, gradients, _ = pilot(0.5)
    a, random = points[:, 0], np.random.default_rng(1)
    for _ in range(2):
        noise = random.normal(size=len(a))
        points = np.column_stack([points, 0.01 * a**2 + noise])
        gradients = np.column_stack([gradients, -noise])
        gradients[:, 0] += 0.02 * a * noise
    assert ridge.learn_shear(points, gradients, np.arange(5)[:, None]).moved.tolist() == [2]


def test_a_normal_posterior_is_left_alone():
    random = np.random.default_rng(0)
    mixing, standard = random.normal(size=(4, 4)), random.normal(size=(600, 4))
    assert ridge.learn_shear(standard @ mixing, -standard @ np.linalg.inv(mixing).T, np.arange(4)[:, None]) is None
