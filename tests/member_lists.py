"""Small member lists with known values, for the tests of readers, queries and commands."""

import warnings

import numpy as np
from astropy.table import Table

from kalkayotl.exceptions import DataWarning
from kalkayotl.members import prepare_measurements

#: Options under which a table's release changes nothing, so that none has to be assumed.
PLAIN = {"zero_point": 0, "covariance": None}


def make_stars(n=12, *, seed=0, ra=56.6, dec=24.1, parallax=7.4):
    """A cluster with the archive's five essential columns, and 19-digit identifiers."""
    rng = np.random.default_rng(seed)
    error = rng.uniform(0.02, 0.08, n).round(4)
    return Table(
        {
            "source_id": 6869397395034081793 + 128 * rng.choice(10**9, n, replace=False),
            "ra": (ra + rng.normal(0, 0.3, n)).round(8) % 360,
            "dec": (dec + rng.normal(0, 0.3, n)).round(8),
            "parallax": (parallax + rng.normal(0, np.hypot(error, 0.01 * parallax))).round(5),
            "parallax_error": error,
        }
    )


def prepare_noting(members, **options):
    """The measurements, and the text of each warning about them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        measurements = prepare_measurements(members, **options)
    return measurements, [str(warning.message) for warning in caught]


def assert_same_stars(measurements, stars, *, ids=True, position_tolerance=0.0):
    if ids:
        assert measurements.source_id.tolist() == stars["source_id"].tolist()
    for name in ("ra", "dec"):
        np.testing.assert_allclose(
            getattr(measurements, name), stars[name], rtol=0, atol=position_tolerance
        )
    for name in ("parallax", "parallax_error"):
        np.testing.assert_allclose(getattr(measurements, name), stars[name], rtol=1e-12)
