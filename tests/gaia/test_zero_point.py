import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import example, given
from hypothesis import strategies as st

from kalkayotl.gaia.corrections import ecliptic_latitude, lindegren2021

FIVE = (15, 1.5, np.nan, 10, 31)
SIX = (18, np.nan, 1.4, -30, 95)


def zero_points(*rows):
    return lindegren2021(*np.array(rows, dtype=float).T)


def test_published_anchors():
    np.testing.assert_allclose(zero_points(FIVE, SIX), [-0.042135, -0.026963], atol=1e-6)


@pytest.mark.parametrize(
    "row",
    [
        (15, 1.5, np.nan, 10, 3),
        (15, 1.5, np.nan, 10, np.nan),
        (np.nan, 1.5, np.nan, 10, 31),
        (15, np.nan, 1.4, 10, 31),
        (15, 1.5, np.nan, 10, 95),
        (15, 1.5, np.nan, 1e20, 31),
    ],
)
def test_an_unusable_row_gets_no_value_and_spoils_no_other(row):
    np.testing.assert_allclose(
        zero_points(FIVE, row, SIX), [-0.042135, np.nan, -0.026963], atol=1e-6
    )
    assert np.isnan(zero_points(row)).all()


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ((6.001, 1.5, np.nan, 10, 31), (3.0, 1.5, np.nan, 10, 31)),
        ((20.999, 1.5, np.nan, 10, 31), (21.0, 1.5, np.nan, 10, 31)),
        ((15, 1.899, np.nan, 10, 31), (15, 2.1, np.nan, 10, 31)),
        ((17, 1.1001, np.nan, 10, 31), (17, 1.0, np.nan, 10, 31)),
        ((17, np.nan, 1.2401, 10, 95), (17, np.nan, 1.1, 10, 95)),
    ],
)
def test_values_are_held_at_the_edge_of_the_calibration(inside, outside):
    near, far = zero_points(inside, outside)
    assert far == pytest.approx(near, abs=2e-4)


@example([FIVE, SIX, (15, np.nan, 1.4, 10, 31)])
@given(st.lists(st.tuples(*[st.floats()] * 4, st.sampled_from([3, 31, 95])), min_size=1))
def test_any_input_gives_a_small_value_or_none(rows):
    for (g_mag, *colours, latitude, solved), value in zip(rows, zero_points(*rows), strict=True):
        colour = dict(zip((31, 95), colours, strict=True)).get(solved, np.nan)
        if np.isfinite([g_mag, colour]).all() and abs(latitude) <= 90:
            assert abs(value) < 0.3
        else:
            assert np.isnan(value)


def test_ecliptic_latitude_agrees_with_astropy():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, 50), rng.uniform(-90, 90, 50)
    expected = SkyCoord(ra, dec, unit="deg").barycentricmeanecliptic.lat.deg
    np.testing.assert_allclose(ecliptic_latitude(ra, dec), expected, atol=1e-4)
