"""The footprint and the profile on the sky, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_helpers import cluster_of

from kalkayotl.gaia.sky import unit_vectors
from kalkayotl.structure.ellipse import Ellipse
from kalkayotl.structure.footprint import Chart, Footprint, _outline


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


@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize(("completeness", "area"), [(0.1, 3), (1, 4)])
def test_a_thinly_covered_strip_is_left_out_with_its_stars(completeness, area, is_declared):
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(-1, 1, (2, 20_000))
    kept = (dec < 0.5) | (rng.random(len(dec)) < completeness)
    stars = cluster_of(2 + ra[kept], 0.1, ra=ra[kept] % 360, dec=dec[kept])._measurements
    if is_declared:
        # A cone with the square's area, so that either outline gives the same when nothing is thin.
        stars = replace(stars, cone=(0, 0, 2 / np.sqrt(np.pi)))
    even = Footprint.of_even_part(stars, np.ones(stars.n_stars, bool))
    assert even.area / np.radians(1) ** 2 == pytest.approx(area, rel=0.04)
    assert np.sum(stars.dec[even.left_out] > 0.5) == pytest.approx(500 * (4 - area), rel=0.2)


def thin_share(stars, is_field):
    directions = unit_vectors(stars.ra, stars.dec)
    chart = Chart(directions, _outline(directions)[0], np.flatnonzero(is_field))
    return np.average(chart.thin_places(), weights=chart.areas)


def test_a_cluster_in_front_of_a_dark_cloud_keeps_its_members():
    rng = np.random.default_rng(1)
    field = rng.uniform(-1, 1, (2, 20_000))
    field = field[:, (np.hypot(*field) > 0.5) | (rng.random(20_000) < 0.1)]
    ra, dec = np.hstack([rng.normal(0, 0.2, (2, 100)), field])
    stars = cluster_of(2 + ra, 0.1, ra=ra % 360, dec=dec)._measurements
    is_field = np.arange(len(ra)) >= 100
    assert thin_share(stars, is_field) > 0.1
    assert not len(Footprint.of_even_part(stars, is_field).left_out)


def test_a_false_field_in_a_clusters_core_does_not_make_the_rest_thin():
    rng = np.random.default_rng(1)
    ra, dec = np.hstack([rng.uniform(-1, 1, (2, 400)), rng.normal(0, 0.1, (2, 1000))])
    stars = cluster_of(2 + ra, 0.1, ra=ra % 360, dec=dec)._measurements
    assert thin_share(stars, np.ones(stars.n_stars, bool)) == 0


@pytest.mark.parametrize("cut", [0.5, 1, 4])
def test_a_cone_holds_plummers_share_of_the_stars(cut):
    offsets = np.array([[0.1, -0.1, 0, 0], [0, 0, 0.1, -0.1]])
    directions = unit_vectors(*offsets).T
    ellipse = Ellipse.around(Footprint.of_cone(0, 0, 0.1 * cut), directions, np.ones(4))
    plummer = np.array([0, 0, np.log(np.radians(0.1)), 0, 0, 0])
    assert ellipse.share_within_footprint(plummer) == pytest.approx(cut**2 / (1 + cut**2), rel=1e-3)
