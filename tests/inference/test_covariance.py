"""Separations, the published covariances, and the modes that stand for them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from model_helpers import cluster_of

from kalkayotl import _compiled
from kalkayotl.exceptions import InputError
from kalkayotl.gaia.covariance import PUBLISHED, resolve_covariance
from kalkayotl.gaia.sky import separation_matrix, unit_vectors
from kalkayotl.inference.errors import SkyCovariance

#: In µas², at 0, 0.25, 0.5, 1 and 10 degrees.
TABULATED = {
    "lindegren2018": [285.0, 280.0, 275.0, 265.4, 139.5],
    "vasiliev2019": [2100.6, 896.5, -67.5, 485.4, 204.2],
    "lindegren2021": [142.0, 139.8, 137.6, 133.4, 76.0],
    "vasiliev2021": [120.0, 96.7, 87.6, 79.2, 49.6],
    "maizapellaniz2021": [106.2, 94.8, 74.8, 75.3, 47.3],
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_covariance_matrix_across_ra_zero(name):
    ra = (359.9 + np.array([0, 0, 0.25, 0.5, 1, 10])) % 360
    error = np.linspace(0.02, 0.07, 6)
    matrix = cluster_of(np.linspace(3, 3.1, 6), error, ra, 0, name).covariance_matrix()
    np.testing.assert_allclose(matrix[0, 1:].to_value(u.uas**2), TABULATED[name], atol=0.06)
    np.testing.assert_allclose(
        np.diag(matrix).value - error**2, TABULATED[name][0] * 1e-6, atol=6e-8
    )


def test_spellings_of_the_original_code():
    assert resolve_covariance("Lindegren+2020") is PUBLISHED["lindegren2021"]
    assert resolve_covariance("Vasiliev+2019") is PUBLISHED["vasiliev2019"]


def test_a_users_function_and_none():
    def own(theta):
        return 400 * u.uas**2 * np.exp(-theta / (60 * u.arcmin))

    matrix = cluster_of([3.0, 3.1], 0.1, [0, 180], 89.5, own).covariance_matrix().value
    np.testing.assert_allclose(matrix[0], [0.0104, 4e-4 / np.e])
    np.testing.assert_allclose(
        cluster_of([3.0, 3.1], 0.1).covariance_matrix().value, 0.01 * np.eye(2)
    )


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("vasiliev", "Unknown covariance.*vasiliev2021"),
        (lambda theta: 1e-4 * np.ones(theta.shape), "squared angle"),
        (lambda theta: np.nan * theta**2, "finite"),
        (lambda theta: theta**2, "largest at zero"),
    ],
)
def test_bad_covariances_are_refused(choice, cause):
    with pytest.raises(InputError, match=cause):
        resolve_covariance(choice)


@given(st.floats(0, 360), st.floats(-90, 90), st.floats(0, 360), st.floats(-8, 2.2))
def test_separations_match_astropy(ra, dec, heading, log_angle):
    first = SkyCoord(ra, dec, unit="deg")
    second = first.directional_offset_by(heading * u.deg, 10**log_angle * u.deg)
    directions = unit_vectors(np.array([ra, second.ra.deg]), np.array([dec, second.dec.deg]))
    expected = first.separation(second).deg
    np.testing.assert_allclose(
        separation_matrix(directions, directions),
        [[0, expected], [expected, 0]],
        rtol=1e-9,
        atol=1e-12,
    )


def scattered(n_stars, width, name):
    rng = np.random.default_rng(1)
    directions = unit_vectors(*rng.normal(0, width, (2, n_stars)))
    errors = rng.uniform(0.03, 0.3, n_stars)
    return SkyCovariance(directions, errors, PUBLISHED[name]), directions, errors**-2


@pytest.mark.parametrize(
    ("n_stars", "width", "name"),
    [
        (300, 1.0, "vasiliev2019"),
        (600, 0.3, "vasiliev2021"),
        (400, 0.1, "maizapellaniz2021"),
        (2500, 0.1, "vasiliev2021"),
    ],
)
def test_modes_keep_the_covariance(n_stars, width, name):
    sky, directions, weights = scattered(n_stars, width, name)
    field, exact = sky.reduced(weights, tolerance=0.05), sky.between(directions)
    modes = field.modes.vectors[:, field.modes.cell].astype(float)
    kept = modes.T @ modes + np.diag(field.residual_variance)
    assert len(modes) < n_stars / 2
    assert (
        np.sum((kept - exact) ** 2 * np.outer(weights, weights)) / 4
        < 0.05 + 2 * field.cell_loss
        < 0.06
    )
    # What matters most: the error of the weighted mean.
    assert weights @ kept @ weights == pytest.approx(weights @ exact @ weights, rel=0.005)


def test_a_large_cluster_drops_modes_that_its_posterior_does_not_feel():
    """The exact scatter of the weighted mean and variance, against what the model expects."""
    sky, directions, weights = scattered(5000, 0.15, "vasiliev2021")
    weights = np.minimum(30 * weights, 1e4)
    field = sky.reduced(weights, tolerance=0.05, relax=True)
    assert field.modes.rank < sky.reduced(weights, tolerance=0.05).modes.rank / 2
    modes = field.modes.vectors[:, field.modes.cell].astype(float)
    ignored = sky.between(directions)
    ignored -= modes.T @ modes
    ignored[np.diag_indices(len(weights))] -= field.residual_variance
    assert abs(weights @ ignored @ weights) < 0.005 * np.sum((modes @ weights) ** 2)
    assert weights**2 @ ignored**2 @ weights**2 < 0.05 * np.sum(weights**2)


def test_one_more_star_does_not_change_how_many_modes_are_kept():
    """Above 2048 stars the cells are shared and the tolerance may grow, but gradually."""
    ranks = []
    for n_stars in (2048, 2049):
        sky, _, weights = scattered(n_stars, 0.15, "vasiliev2021")
        ranks.append(sky.reduced(6 * weights, tolerance=0.05, relax=True).modes.rank)
    assert ranks[0] > 20
    assert ranks[1] == pytest.approx(ranks[0], rel=0.1)


def test_many_coincident_stars_share_a_cell():
    sky = SkyCovariance(
        unit_vectors(np.full(3000, 10.0), np.full(3000, 5.0)),
        np.full(3000, 0.1),
        PUBLISHED["lindegren2021"],
    )
    field = sky.reduced(np.full(3000, 100.0), tolerance=0.05)
    np.testing.assert_allclose(field.modes.vectors**2, [[142e-6]], rtol=1e-6)


@pytest.fixture(scope="module")
def elementary():
    import numba

    return numba.njit(lambda x: (_compiled.exp(x), _compiled.log(np.exp(x)), _compiled.asinh(x)))


@given(x=st.floats(-590, 590))
def test_vectorised_elementary_functions(elementary, x):
    exp, log, asinh = elementary(x)
    assert exp == pytest.approx(np.exp(x), rel=2e-11, abs=0)
    assert (log, asinh) == pytest.approx((x, np.arcsinh(x)), abs=2e-11)
