"""The sampler's coordinates for a random walk, on a linear Gaussian model where they should be exact."""

import numpy as np
import pytest

from wormfit.bayes.sampling.recentring import WalkPlace, recentre_walks, whiten

PLACE = WalkPlace(slice(2, 8), 1, 0.0, 1.0)  # a point holds a level, the log of the spread, and six scaled steps
RANDOM = np.random.default_rng(0)
OBSERVED, POINTS = RANDOM.normal(size=6).cumsum(), 0.5 * RANDOM.normal(size=(5, 8))


def density_with_noise(noise):
    def log_density(point):
        spread = np.exp(point[1])
        residuals = (OBSERVED - point[0] - spread * point[2:].cumsum()) / noise**2
        by_step = spread * residuals[::-1].cumsum()[::-1]
        value = -(noise**2 * residuals @ residuals + point @ point) / 2
        return value, np.array([residuals.sum(), by_step @ point[2:], *by_step]) - point

    return log_density


@pytest.mark.parametrize("noise", [0.01, 1.0, 30.0])
def test_the_steps_are_standard_normal_at_any_spread_with_rich_or_sparse_data(noise):
    coordinates = recentre_walks(density_with_noise(noise), POINTS, [PLACE])
    log_density = coordinates.wrap(density_with_noise(noise))
    for point in POINTS * np.array([1, 4, *[1] * 6]):
        level_slope = log_density(point + np.eye(8)[0])[1][0] - log_density(point)[1][0]
        point[0] -= log_density(point)[1][0] / level_slope  # the level's own mode
        assert log_density(point)[1][2:] == pytest.approx(-point[2:], abs=0.01)


def test_the_density_has_the_jacobian_and_the_gradient_of_the_change():
    original = density_with_noise(0.3)
    recentred = recentre_walks(original, POINTS, [PLACE])
    coordinates, steps, offsets = whiten(original, POINTS, recentred), 1e-6 * np.eye(8), []
    log_density = coordinates.wrap(original)
    assert coordinates.straighten(coordinates.bend(POINTS)) == pytest.approx(POINTS)
    for point in POINTS:
        value, gradient = log_density(point)
        differences = [(log_density(point + step)[0] - log_density(point - step)[0]) / 2e-6 for step in steps]
        assert gradient == pytest.approx(differences, rel=1e-5, abs=1e-5)
        jacobian = (coordinates.bend(point + steps) - coordinates.bend(point - steps)) / 2e-6
        offsets.append(value - original(coordinates.bend(point))[0] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(offsets) < 1e-6
