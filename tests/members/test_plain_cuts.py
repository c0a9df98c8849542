"""Cuts that a list does not declare."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_helpers import QUIET, assert_covers, cluster_of, uncorrected
from raw_fields import OPTIONS, inject, make_field, measure

from kalkayotl import ClusterDistance, Fit, simulate_cluster
from kalkayotl.exceptions import DataWarning
from kalkayotl.members.selection import sharp_edges
from kalkayotl.priors import Gaussian3D


@given(st.integers(0, 10**6), st.integers(8, 3000), st.sampled_from([2, 5, 100]))
def test_uncut_values_have_no_edge(seed, n_values, degrees_of_freedom):
    values = np.random.default_rng(seed).standard_t(degrees_of_freedom, n_values)
    assert sharp_edges(values) == sharp_edges(values, np.ones(n_values)) == (-np.inf, np.inf)


@given(st.integers(0, 10**6), st.floats(-1, 0.5))
def test_a_cut_through_the_bulk_is_found(seed, low):
    values = np.random.default_rng(seed).normal(size=2000)
    found = sharp_edges(values[values > low], np.ones((values > low).sum()))
    assert found == (pytest.approx(low, abs=0.02), np.inf)


def test_a_clusters_own_edge_is_no_cut():
    rng = np.random.default_rng(1)
    parallax = rng.normal(rng.uniform(9, 11, 500), 0.05)
    assert cluster_of(parallax, 0.05)._measurements.limits == {}


def test_cuts_in_motion_and_in_signal_to_noise_are_found():
    field = make_field(4000)
    field = field[(field["parallax"] > 5 * field["parallax_error"]) & (field["pmra"] < -2)]
    limits = measure(field).limits
    assert limits.keys() == {"pmra", "parallax_over_error"}
    assert limits["pmra"][1] == pytest.approx(-2, abs=0.01)
    assert limits["parallax_over_error"][0] == pytest.approx(5, abs=0.02)


def test_a_plain_cut_biases_neither_the_distance_nor_the_depth(tmp_path):
    table = simulate_cluster(Gaussian3D(1000, 5), 500, zero_point=0 * u.mas, seed=1)
    table = table[(table["parallax"] > 0.75 * u.mas) & (table["parallax"] < 1.1 * u.mas)]
    cluster = uncorrected(table)
    assert "plainly been cut to parallax" in str(cluster)
    fit = cluster.fit(**QUIET)
    assert_covers(fit.samples["location"], 1000)
    assert fit.depth < 15 * u.pc
    # The default fit may put a soft window in the cut's place, and a named family never does.
    cluster.fit("gaussian", **QUIET).write(tmp_path / "fit.nc")
    assert Fit.read(tmp_path / "fit.nc")._measurements.limits == cluster._measurements.limits
    assert uncorrected(table, parallax_range=(None, None))._measurements.limits == {}
    with pytest.warns(DataWarning, match="this parametrization cannot allow"):
        cluster.model(parametrization="central")


def test_a_field_cut_close_to_its_cluster_gives_the_distance():
    table = inject(make_field(1500), 1000, 120, seed=1)
    fit = ClusterDistance(table[table["parallax"] > 0.95], **OPTIONS).fit(**QUIET)
    assert_covers(fit.samples["location"], 1000)


def test_the_shared_list_that_was_cut(shared):
    path = shared / "inputs/undeclared_parallax_cut.csv"
    fit = ClusterDistance(path, zero_point=-0.017 * u.mas).fit(**QUIET)
    assert fit.distance.pc == pytest.approx(1000, abs=2 * fit.samples["location"].value.std())
