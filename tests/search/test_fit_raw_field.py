"""From a list that is mostly field to its cluster's distance and members."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from model_helpers import QUIET, assert_covers
from raw_fields import OPTIONS, inject, make_field
from scipy import integrate, stats

from kalkayotl import ClusterDistance, Fit
from kalkayotl.exceptions import InputError, NoClusterError
from kalkayotl.inference.choice.request import Request


@pytest.fixture(scope="module")
def table():
    lesser = inject(make_field(1500), 1500, 50, seed=1)
    greater = inject(make_field(1500), 600, 90, n_stars=90, seed=2)
    lesser["is_lesser"], greater["is_lesser"] = lesser["true_member"], False
    table = vstack([lesser, greater], metadata_conflicts="silent")
    return table[np.random.default_rng(1).permutation(len(table))]


@pytest.fixture(scope="module")
def cluster(table):
    return ClusterDistance(table, **OPTIONS)


@pytest.fixture(scope="module")
def fit(cluster):
    return cluster.fit(**QUIET)


def test_the_strongest_cluster_is_fitted_and_every_star_has_its_row(table, fit):
    member, stars = np.array(table["true_member"] & ~table["is_lesser"]), fit.stars()
    assert (fit.settings["prior"], fit.settings["velocity"]) == ("robust", "isotropic")
    assert len(fit.settings["search"]["others"]) == 1
    assert "holds a field" in fit.details()
    assert_covers(fit.samples["location"], 600)
    assert_covers(fit.samples["field_fraction"], 1 - 90 / len(table))
    assert list(stars["row"]) == list(range(len(table)))
    assert stars["membership"][member].mean() > 0.9
    assert stars["membership"][~member].sum() < 5
    truth = np.array(table["true_distance"][member])
    low, high = (stars[f"distance_{end}"][member].pc for end in ("lower", "upper"))
    assert np.mean((low < truth) & (truth < high)) > 0.88


def test_a_star_that_cannot_be_a_member_gets_its_distance_from_the_field(table, fit):
    outside = fit._posterior.outsiders.index[[0, 40, 700]]
    inside = int(np.argmax(fit.stars()["membership"]))
    draws = fit.star_samples_for(row=[*outside, inside]).pc
    among_all = fit.star_samples[[*outside, inside]].pc
    np.testing.assert_array_equal(draws[-1], among_all[-1])
    # Outsiders share quadrature nodes with whichever others are asked for.
    np.testing.assert_array_less(abs(draws - among_all).max(axis=1), 0.01 * draws.std(axis=1))
    assert np.median(draws[-1]) == pytest.approx(600, abs=15)

    field, d = fit._posterior.values, np.geomspace(10, 1e6, 50_000)
    prior = stats.lognorm.pdf(d, field["field_width"][0], scale=field["field_location"][0])
    for row, each in zip(outside, draws, strict=False):
        joint = prior * stats.norm.pdf(
            table["parallax"][row], 1000 / d, table["parallax_error"][row]
        )
        levels = integrate.cumulative_trapezoid(joint, d, initial=0)
        levels /= levels[-1]
        assert stats.kstest(np.interp(each, d, levels), "uniform").pvalue > 0.001
        median = fit.stars()["distance"][row].pc
        assert np.interp(median, d, levels) == pytest.approx(0.5, abs=0.01)


def test_the_saved_fit_keeps_the_field(fit, tmp_path):
    fit.write(tmp_path / "fit.nc")
    back = Fit.read(tmp_path / "fit.nc")
    assert str(back) == str(fit)
    found, expected = back.stars(interval=0.5), fit.stars(interval=0.5)
    for name in ("distance_lower", "membership"):
        np.testing.assert_array_equal(found[name], expected[name])
    rows = [0, 1, 2, 1000]
    np.testing.assert_array_equal(back.star_samples_for(row=rows), fit.star_samples_for(row=rows))


def test_a_hint_selects_the_other_cluster(table, cluster):
    fit = cluster.fit(hint=1.4 * u.kpc, **QUIET)
    assert_covers(fit.samples["location"], 1500)
    assert fit.stars()["membership"][table["is_lesser"]].mean() > 0.7


def test_no_distance_is_given_where_there_is_no_cluster(cluster):
    with pytest.raises(NoClusterError, match="agrees with the hint"):
        cluster.fit(hint=150 * u.pc)
    with pytest.raises(NoClusterError):
        ClusterDistance(make_field(1500), **OPTIONS).fit()


def test_the_model_of_the_search_is_open_to_the_user_and_to_a_comparison(cluster, fit):
    model = cluster.model("auto", hint=600 * u.pc)
    assert {"location", "field_fraction", "velocity"} <= set(model.named_vars)
    ranking = cluster.compare(["auto"], **QUIET)
    assert ranking["distance"][0].value == pytest.approx(fit.distance.value, abs=1)
    with pytest.raises(InputError, match="evidence is of other data"):
        cluster.compare(["auto", "gaussian"], **QUIET)


def test_a_stronger_group_at_the_edge_does_not_stand_for_the_central_one():
    central = inject(make_field(1500, radius=0.2), 1500, 50, core_radius=0.5, seed=1)
    edge = inject(make_field(300, radius=0.1, dec=-30.7), 600, 150, core_radius=0.3, seed=2)
    table = vstack([make_field(3000, radius=0.8), central, edge], metadata_conflicts="silent")
    choice = ClusterDistance(table, **OPTIONS)._chooser.choose("auto", Request())
    assert 1000 / choice.survey.cluster.parallax == pytest.approx(1500, rel=0.05)
    assert "stronger group" in choice.survey.doubt


def test_radial_velocities_that_measure_nothing_are_left_out_of_the_field_too(table, fit):
    pair = np.flatnonzero(table["true_member"] & ~table["is_lesser"])[:2]
    table, radial = table.copy(), np.full(len(table), np.nan)
    radial[pair] = -30, 40
    table["radial_velocity"], table["radial_velocity_error"] = radial, 1.0
    found = ClusterDistance(table, **OPTIONS).fit(**QUIET)
    assert found.converged
    assert "too uncertain, or disagree" in " ".join(str(found).split())
    expected = fit.stars()["membership"][pair]
    assert np.array(found.stars()["membership"][pair]) == pytest.approx(expected, abs=0.01)
