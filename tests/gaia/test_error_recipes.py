import numpy as np
import pytest

from kalkayotl.gaia.corrections import elbadry2021, maizapellaniz2022


def test_elbadry_at_its_peak_and_far_from_it():
    expected = [0.21 + 1.141 + 0.0506 - 0.099214, 1.141 + 0.08 - 0.248]
    np.testing.assert_allclose(elbadry2021(np.array([12.65, 20.0])), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("g_mag", "six", "ruwe", "expected"),
    [
        (12.75, False, 1.0, 1.92),
        (13.0, False, 1.0, (1.92 + 1.61) / 2),
        (12.75, True, 1.0, 1.92 * 1.25),
        (12.75, False, 1.4, 1.92),
        (12.75, False, np.nan, 1.92),
        (14.5, True, 2.0, 1.37 * 1.25 * 2.28),
        (3.0, False, 1.0, 2.62 + 0.12),
        (20.5, False, 1.0, 1.14 - 0.02),
    ],
)
def test_maizapellaniz(g_mag, six, ruwe, expected):
    factor = maizapellaniz2022(np.array([g_mag]), np.array([six]), np.array([ruwe]))
    assert factor[0] == pytest.approx(expected)
