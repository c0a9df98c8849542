"""The correlated error has the covariance that it is asked for."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from kalkayotl.gaia.covariance import PUBLISHED
from kalkayotl.simulation import survey


class OneHot:
    """Stands in for a generator: normal draw number `hot` is 1 and the others are 0."""

    def __init__(self, hot):
        self.hot = hot

    def standard_normal(self, size):
        draws = (np.arange(size) == self.hot).astype(float)
        self.hot -= size
        return draws


def field_across_ra_zero(n_stars, size):
    ra, dec = np.random.default_rng(1).normal(0, size, (2, n_stars))
    stars = SkyCoord(ra * u.deg, (dec + 40) * u.deg)
    return stars.cartesian.xyz.value.T, stars[:, None].separation(stars).deg


def implied_covariance(name, *batches):
    """The errors are linear in the normal draws, so this is exact."""
    columns = []
    for hot in range(sum(map(len, batches))):
        error = survey.ErrorRealisation(PUBLISHED[name], OneHot(hot))
        columns.append(np.concatenate([error.at(batch) for batch in batches]))
    return np.transpose(columns) @ columns


@pytest.mark.parametrize("name", ["lindegren2018", "lindegren2021", "vasiliev2021"])
def test_first_and_second_batch_are_exact(name):
    directions, separations = field_across_ra_zero(40, 2.0)
    actual = implied_covariance(name, directions[:25], directions[25:])
    np.testing.assert_allclose(actual, PUBLISHED[name].variance(separations), rtol=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_anchors_and_patches_stay_close_to_the_covariance(name, monkeypatch):
    for setting, value in {"_MAX_EXACT": 50, "_ANCHORS": 50, "_PATCH": 20}.items():
        monkeypatch.setattr(survey, setting, value)
    directions, separations = field_across_ra_zero(120, 0.2)
    actual, wanted = implied_covariance(name, directions), PUBLISHED[name].variance(separations)
    assert np.sqrt(np.mean((actual - wanted) ** 2)) < 0.02 * wanted[0, 0]
    # The variance of the mean is what sets a cluster's distance error.
    assert actual.mean() == pytest.approx(wanted.mean(), rel=0.02)


def test_coincident_stars_share_their_error():
    error = survey.ErrorRealisation(PUBLISHED["vasiliev2021"], np.random.default_rng(1))
    draws = error.at(np.tile([0.0, 0.0, 1.0], (5, 1)))
    assert draws[0] != 0
    np.testing.assert_allclose(draws, draws[0], atol=1e-8)
