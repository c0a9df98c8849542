"""The parts of the search, against closed forms, SciPy and numerical integrals."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from raw_fields import make_field, measure
from scipy import special, stats

from kalkayotl.gaia.sky import unit_vectors
from kalkayotl.search.cluster import Odds, _sample
from kalkayotl.search.field import FieldDensity, distance_distribution
from kalkayotl.search.gaussians import Gaussians
from kalkayotl.search.stars import gather


@given(st.integers(0, 1000))
def test_gaussians_equal_scipys(seed):
    rng = np.random.default_rng(seed)
    stars, roots = gather(measure(make_field(3, seed=seed))), rng.normal(size=(2, 3, 5))
    means, own, depth2 = rng.normal(size=(2, 3)), rng.normal(size=(3, 3)), rng.random(3)
    shares, factors = rng.random((2, stars.grade.max() + 1)), 1 + rng.random((2, 2))
    found = Gaussians(shares, means, roots @ roots.mT, *factors).log_density(stars, own, depth2)
    for n, (value, centre) in enumerate(zip(stars.values.T, own.T, strict=True)):
        depth = depth2[n] * np.outer(centre, centre)
        each = [
            stats.multivariate_normal(centre + mean, a * stars.noise[..., n] + b * depth + r @ r.T)
            for mean, r, a, b in zip(means, roots, *factors, strict=True)
        ]
        logs = [normal.logpdf(value) for normal in each]
        expected = special.logsumexp(logs, b=shares[:, stars.grade[n]])
        assert max(found[n], -500) == pytest.approx(max(expected, -500))


@given(st.integers(0, 1000), st.integers(1, 20_000))
def test_a_weighted_sample_keeps_the_sums(seed, count):
    scores = np.random.default_rng(seed).random(count) ** 20
    rows, counts = _sample(np.arange(count), scores, 1000)
    assert min(count, 1000) <= len(rows) <= 2001
    assert counts.sum() == pytest.approx(count, rel=0.15)
    assert counts @ scores[rows] == pytest.approx(scores.sum(), rel=0.1)


def test_a_gaussian_is_normalised_within_a_cut():
    stars = gather(measure(make_field(50), parallax_range=(0.2, 0.9)))
    shares, shape = np.ones((1, stars.grade.max() + 1)), np.diag([0.04, 9, 9])[None]
    gaussian = Gaussians(shares, np.array([[0.3, 0, 0]]), shape, np.zeros(1), np.zeros(1))
    found = gaussian.log_density(stars, 0 * stars.values, np.zeros(len(stars)))
    expected = stats.truncnorm(-0.5, 3, 0.3, 0.2).logpdf(stars.values[0])
    expected += stats.norm(0, 3).logpdf(stars.values[1:]).sum(axis=0)
    assert found == pytest.approx(expected, abs=1e-3)


def test_the_odds_of_membership_are_recovered_where_the_edge_cuts_the_cluster():
    stars = gather(measure(make_field(20_000, radius=1)))
    center = unit_vectors(120, -29.2)
    true = 2 - 1.5 * np.log1p(np.degrees(np.arccos(center @ stars.directions)) ** 2 / 0.2**2)
    member = 1.0 * (np.random.default_rng(1).random(len(stars)) < special.expit(true))
    profile = Odds.around(stars, member)
    for _ in range(40):
        profile = profile.improved(stars, np.ones(len(stars)), member, np.zeros(len(stars)))
    assert np.degrees(np.arccos(profile.center @ center)) < 0.02
    assert np.median(np.abs(profile.log_odds(stars) - true)) < 0.1


def test_the_field_density_is_right_up_to_a_cut_in_parallax():
    rng = np.random.default_rng(0)
    parallax = stats.truncnorm(-0.5, np.inf, 0.5, 0.25)
    motion = stats.multivariate_t([-2, 3], [[4, 1], [1, 2]], df=5)
    table = make_field(6000)
    table["parallax"] = parallax.rvs(len(table), random_state=rng)
    table["pmra"], table["pmdec"] = motion.rvs(len(table), random_state=rng).T
    for name in ("parallax_error", "pmra_error", "pmdec_error"):
        table[name] = 0.1
    stars = gather(measure(table, parallax_range=(0.375, None)))
    field = FieldDensity(stars, np.ones(len(stars)))
    field.fit(np.ones(len(stars)), 60)
    true = parallax.logpdf(stars.values[0]) + motion.logpdf(stars.values[1:].T)
    error = field.log_density(stars) - true
    assert np.median(np.abs(error)) < 0.1
    assert abs(error[stars.values[0] < 0.4].mean()) < 0.1


def test_the_fields_distances_are_recovered_from_noisy_parallaxes():
    rng = np.random.default_rng(0)
    parallax = rng.normal(1000 / rng.lognormal(np.log(2000), 0.6, 2000), 0.2)
    table = Table(make_field(2000)["ra", "dec"])
    table["parallax"], table["parallax_error"] = parallax, 0.2
    found = distance_distribution(gather(measure(table)))
    assert found == pytest.approx((2000, 0.6), rel=0.1)
