"""The inverse mean parallax against values worked by hand, and the paper's own recipe."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements
from kalkayotl.naive import inverse_mean_parallax


def stars(parallax, error):
    table = Table({"parallax": parallax, "parallax_error": error})
    table["ra"] = table["dec"] = 10 + 0.1 * np.arange(len(table))
    return prepare_measurements(table, release="dr3", zero_point=-0.1 * u.mas)


@pytest.mark.parametrize(
    ("weighted", "mean", "error"), [(False, 2.1, 0.1), (True, 2.04, 125**-0.5)]
)
def test_matches_inverted_draws(weighted, mean, error):
    naive = inverse_mean_parallax(stars([1.9, 2.1], [0.1, 0.2]), weighted=weighted, interval=0.9)
    assert u.allclose([naive.parallax, naive.parallax_error], [mean, error] * u.mas)
    draws = 1000 / np.random.default_rng(1).normal(mean, error, 400_000)
    expected = np.quantile(draws, [0.5, 0.05, 0.95]) * u.pc
    assert u.allclose([naive.distance, naive.lower, naive.upper], expected, rtol=1e-3)


def test_one_star_uses_its_own_error_and_may_have_no_far_limit():
    naive = inverse_mean_parallax(stars([0.1], [0.5]))
    assert u.allclose([naive.distance, naive.upper], [5000, np.inf] * u.pc)
    assert naive.parallax_error == 0.5 * u.mas


def test_refusals():
    with pytest.raises(InputError, match="no distance"):
        inverse_mean_parallax(stars([-0.5, 0.1], [0.5, 0.5]))
    with pytest.raises(InputError, match="interval"):
        inverse_mean_parallax(stars([1.0], [0.5]), interval=95)
