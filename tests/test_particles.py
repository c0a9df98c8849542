"""The particle sampler, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from kalkayotl._particles import StudentMixture, Weights, near_peak, temper, weigh

MEAN, COVARIANCE = np.array([1.0, -2.0, 0.5]), np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 0.01]])
NORMAL = stats.multivariate_normal(MEAN, COVARIANCE)


class Box:
    def draw(self, size, rng):
        return rng.uniform(-5, 5, (size, 2))

    def log_density(self, points):
        return np.where((abs(points) < 5).all(axis=1), 0.0, -np.inf)


def student(mean, scale):
    return StudentMixture(np.ones(1), mean[None], np.linalg.cholesky(scale)[None])


def test_a_start_has_the_density_and_the_draws_of_students_t():
    start, plain = student(MEAN, COVARIANCE), stats.multivariate_t(MEAN, COVARIANCE, df=6)
    points = start.draw(4000, np.random.default_rng(1))
    np.testing.assert_allclose(start.log_density(points), plain.logpdf(points))
    assert stats.kstest(points[:, 1], stats.t(6, -2).cdf).pvalue > 0.01


def test_the_mean_weight_is_the_integral_and_its_error_is_the_scatter():
    rng = np.random.default_rng(1)
    start = StudentMixture.fitted(NORMAL.rvs(1000, random_state=rng), rng)

    def log_ratio(points):
        return 7 + NORMAL.logpdf(points) - start.log_density(points)

    runs = [weigh(start, log_ratio, rng, [500], lambda _: True)[1] for _ in range(100)]
    values, error = [run.log_mean for run in runs], np.mean([run.error for run in runs])
    assert np.mean(values) == pytest.approx(7, abs=0.3 * error)
    assert np.std(values) == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("shift", [0, 40])
def test_a_start_near_the_peak_has_a_normals_mean_and_covariance(shift):
    start = near_peak(NORMAL.logpdf, MEAN + shift, np.ones(3))
    np.testing.assert_allclose(start.means[0], MEAN, atol=0.05)
    np.testing.assert_allclose(start.roots[0] @ start.roots[0].T, COVARIANCE, atol=1e-3)


def test_two_separate_peaks_get_their_shares():
    means, shares = np.array([[-3.0, 1.0], [2.0, -1.0]]), np.array([0.7, 0.3])

    def log_likelihood(x):
        return special.logsumexp(-((x[:, None] - means) ** 2).sum(axis=2) / 0.02, axis=1, b=shares)

    draws, _ = temper(Box(), log_likelihood, np.random.default_rng(1))
    first = draws[draws[:, 0] < 0]
    assert len(first) / len(draws) == pytest.approx(0.7, abs=0.1)
    assert first.mean(axis=0) == pytest.approx(means[0], abs=0.02)
    assert first.std(axis=0) == pytest.approx([0.1, 0.1], abs=0.015)


def test_unreliable_weights_are_noticed():
    rng = np.random.default_rng(1)
    good = Weights(rng.normal(-0.125, 0.5, 2000))
    assert good.are_reliable
    assert good.log_mean == pytest.approx(0, abs=3 * good.error)
    assert not Weights(rng.normal(0, 4, 2000)).are_reliable
    nothing = Weights(np.full(10, -np.inf))
    assert (nothing.log_mean, nothing.error, nothing.are_reliable) == (-np.inf, np.inf, False)


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_the_pareto_shape_of_the_weights_is_measured(k):
    """Weights whose tail falls as a power of -1/k; ArviZ's generations take opposite signs."""
    levels = np.random.default_rng(1).permutation((np.arange(20_000) + 0.5) / 20_000)
    assert Weights(-k * np.log(levels)).pareto_k == pytest.approx(k, abs=0.05)
