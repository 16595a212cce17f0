"""The numerics of a spatial effect and of joining sites, against plain linear algebra and quadrature."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from districts import after_rounds
from wormfit.bayes.joining.curves import estimate_curves
from wormfit.bayes.joining.weighing import weigh_again
from wormfit.bayes.spatial.precision import MOST_EXACT, PrecisionFactors
from wormfit.bayes.spatial.simulation import ConditionalProcess
from wormfit.geography.sphere import positions_of
from wormfit.interventions.areas import representatives


def clustered_positions(count, random):
    """Villages in a dozen clusters within a square of about 500 km, as surveys have them."""
    centres = random.uniform(5, 9.5, (12, 2))
    return positions_of(centres[random.integers(12, size=count)] + random.normal(0, 0.25, (count, 2)))


def test_a_degree_of_latitude_is_111_km():
    assert np.linalg.norm(np.diff(positions_of(np.array([[6.0, 10.0], [7.0, 10.0]])), axis=0)) == pytest.approx(
        111.19, abs=0.01
    )


@pytest.mark.parametrize("range_km", [11.0, 47.0, 290.0])
def test_the_density_is_the_multivariate_normal_one(range_km):
    random = np.random.default_rng(1)
    positions = clustered_positions(80, random)
    factors, exact = PrecisionFactors.between(10, 300, positions), np.exp(-cdist(positions, positions) / range_km)
    values = np.linalg.cholesky(exact) @ random.normal(size=80)
    ours = factors.log_density(values, factors.stencil(np.asarray(range_km))) - 40 * np.log(2 * np.pi)
    assert ours == pytest.approx(stats.multivariate_normal(cov=exact).logpdf(values), abs=2e-3)


def test_the_approximation_for_many_sites_is_close_to_the_process():
    """The Kullback-Leibler divergence is of all 600 values together, and a tenth is far below what data could show."""
    positions = clustered_positions(2 * MOST_EXACT, np.random.default_rng(2))
    factors = PrecisionFactors.between(20, 400, positions)
    for node in (1, 6, len(factors.log_ranges) - 2):
        factor, exact = factors.matrix(node), np.exp(-cdist(positions, positions) / np.exp(factors.log_ranges[node]))
        whitened = factor @ (factor @ exact).T
        assert (np.trace(whitened) - len(exact) - np.linalg.slogdet(whitened)[1]) / 2 < 0.1


def test_new_places_have_the_conditional_normal_distribution():
    random, count = np.random.default_rng(3), 3000
    known, range_km = clustered_positions(150, random), 70.0
    new = np.vstack([known[:1], known[1:3] + 4, positions_of(np.array([[7.0, 7.0], [7.1, 7.0], [12.0, 3.0]]))])
    among, across = np.exp(-cdist(known, known) / range_km), np.exp(-cdist(known, new) / range_km)
    values, weights = np.linalg.cholesky(among) @ random.normal(size=150), np.linalg.solve(among, across)
    covariance = np.exp(-cdist(new, new) / range_km) - across.T @ weights
    process = ConditionalProcess(known, np.tile(values, (count, 1)), np.full(count, range_km), random)
    draws = np.hstack([process.at(new[:4]), process.at(new[4:])])  # asked apart, and still joint
    assert draws[:, 0] == pytest.approx(values[0], abs=1e-3)
    assert draws.mean(axis=0) == pytest.approx(values @ weights, abs=0.06)
    assert draws.std(axis=0)[1:] == pytest.approx(np.sqrt(np.diag(covariance)[1:]), rel=0.05)
    assert np.cov(draws[:, 3], draws[:, 4])[0, 1] == pytest.approx(covariance[3, 4], abs=0.04)
    assert process.at(new[:1], ignored=range(150)).std() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("positive", "examined"), [(0, 160), (1, 20), (30, 100), (900, 2000), (50, 50)])
def test_a_curve_gives_the_posterior_under_another_prior(positive, examined):
    grid, wide = np.linspace(-14, 14, 8001), stats.norm(0, 2)
    likelihood = stats.binom.logpmf(positive, examined, special.expit(grid))
    alone = special.softmax(likelihood + wide.logpdf(grid))
    draws = np.interp((np.arange(1024) + 0.5) / 1024, alone.cumsum() - alone / 2, grid)
    curves = estimate_curves(draws[None], wide.logpdf, 4.0)
    estimated = np.array([curves.at(np.array([value]))[0] for value in grid[::4]])
    for shift in (-2, 0, 2):
        other = stats.norm(draws.mean() + shift * draws.std(), 0.7).logpdf(grid[::4])
        ours, exact = (special.softmax(curve + other) for curve in (estimated, likelihood[::4]))
        assert np.abs(ours.cumsum() - exact.cumsum()).max() < 0.03
    assert curves.shortfall_beyond_draws(np.array([draws.mean()])) == 0
    assert curves.shortfall_beyond_draws(np.array([-12.0 if positive else 5.0])) > 3


def test_weighing_again_keeps_what_r0_says_of_the_other_unknowns():
    random = np.random.default_rng(4)
    log_r0 = random.normal(1, 0.3, 1024)
    rate = np.exp(-log_r0 + random.normal(0, 0.05, 1024))
    alone = {"R0": np.exp(log_r0)[:, None], "rate": rate, "beta": (np.exp(log_r0) * rate)[:, None]}
    joint = np.exp(random.normal(1.3, 0.05, 1024))
    moved = weigh_again(alone, "R0", "beta", joint, random)
    assert moved["R0"][:, 0] == pytest.approx(joint)
    assert moved["beta"][:, 0] / moved["rate"] == pytest.approx(joint)
    assert np.log(moved["rate"]).mean() == pytest.approx(-1.3, abs=0.02)


@pytest.mark.parametrize(("mean", "spread", "rounds"), [(-3, 1.5, 0), (-1, 0.3, 6), (-0.5, 1.0, 10), (1, 0.7, 15)])
def test_a_few_representatives_give_the_mean_of_all_villages(mean, spread, rounds):
    random = np.random.default_rng(5)
    expected = mean + random.normal(0, 0.4, (3, 96))
    villages = representatives.with_every_deviation(expected, np.full(3, spread))
    chosen = representatives.choose_representatives(*villages, random)
    times = list(range(rounds))
    ours = after_rounds(1 + np.exp(chosen.totals), times, rounds) @ representatives.VILLAGE_SHARES
    every = expected[:, :, None] + spread * special.ndtri((np.arange(500) + 0.5) / 500)
    assert ours == pytest.approx(after_rounds(1 + np.exp(every), times, rounds).mean(axis=(1, 2)), rel=0.03)


def test_representatives_follow_the_villages_weights():
    totals, weights = np.array([[2.0, -2.0, 0.0]]), np.array([1.0, 7.0, 2.0])
    chosen = representatives.choose_representatives(totals, weights, np.random.default_rng(0))
    assert special.expit(chosen.totals[0]) @ representatives.VILLAGE_SHARES == pytest.approx(
        special.expit(totals[0]) @ weights / 10
    )
    assert chosen.villages[0, 0] == 1 and chosen.villages[0, -1] == 0
