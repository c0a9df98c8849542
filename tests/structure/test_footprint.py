"""The footprint, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_helpers import cluster_of

from kalkayotl.gaia.sky import unit_vectors
from kalkayotl.structure.footprint import Footprint


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(0.01, 80), st.floats(0, 0.9))
def test_a_cone_has_its_area_from_any_pole_within_it(ra, dec, radius, offset):
    cone, area = Footprint.of_cone(ra, dec, radius), 4 * np.pi * np.sin(np.radians(radius) / 2) ** 2
    pole = unit_vectors(ra, dec - np.copysign(offset * radius, dec))
    assert cone.area == pytest.approx(area, rel=1e-3)
    assert cone.nodes(pole, np.radians(radius) / 5, 64)[1].sum() == pytest.approx(area, rel=2e-3)
    assert np.degrees(cone.clearance(pole)) == pytest.approx((1 - offset) * radius, rel=0.01)


def test_a_gap_in_the_field_is_no_part_of_the_footprint():
    ra, dec = np.random.default_rng(1).uniform(-1, 1, (2, 4000))
    kept = np.hypot(ra - 0.3, dec) > 0.5
    stars = cluster_of(2 + dec[kept], 0.1, ra=ra[kept] % 360, dec=dec[kept])._measurements
    with_gap, hull = (
        Footprint.of_list(stars, np.full(stars.n_stars, is_field)).area / np.radians(1) ** 2
        for is_field in (True, False)
    )
    assert hull == pytest.approx(4, rel=0.02)
    assert with_gap == pytest.approx(4 - np.pi / 4, rel=0.04)


def test_a_false_field_in_a_clusters_core_makes_no_gaps_in_the_outskirts():
    rng = np.random.default_rng(1)
    ra, dec = np.hstack([rng.uniform(-1, 1, (2, 400)), rng.normal(0, 0.1, (2, 1000))])
    stars = cluster_of(2 + ra, 0.1, ra=ra % 360, dec=dec)._measurements
    area = Footprint.of_list(stars, np.ones(stars.n_stars, bool)).area
    assert area / np.radians(1) ** 2 == pytest.approx(4, rel=0.05)
