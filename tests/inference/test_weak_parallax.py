"""Far clusters: the open hyper-prior, lower limits, and the errors of faint or crowded stars."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, vstack
from matplotlib import pyplot
from model_helpers import QUIET, assert_covers, cluster_of, uncorrected
from scipy import integrate, stats

from kalkayotl import ClusterDistance, Fit, fit_catalog, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.exceptions import ModelWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.choice.request import Request
from kalkayotl.inference.errors import BELOW_ZERO, _faintness_factor
from kalkayotl.inference.sampling import pilot
from kalkayotl.inference.sampling.pilot import find_peaks
from kalkayotl.priors import Gaussian, Gaussian3D
from kalkayotl.results.estimates import rounded_lower_limit
from kalkayotl.velocities import Isotropic

VELOCITY = [120, -80, 60]


def far_members(distance, seed=1):
    motion = Isotropic(VELOCITY, 2)
    truth = Gaussian3D(distance, 15)
    return simulate_cluster(truth, 80, velocity=motion, zero_point=0 * u.mas, seed=seed)


@pytest.fixture(scope="module")
def table():
    return far_members(90_000)


@pytest.fixture(scope="module")
def fit(table):
    return uncorrected(table).fit(**QUIET)


@pytest.mark.parametrize("signal_to_noise", [-1, 1, 3, 4, 8, 19, 21])
def test_the_posterior_equals_quadrature_on_both_sides_of_each_change(signal_to_noise):
    mean, error = 0.02 * signal_to_noise, 0.02
    fit = cluster_of(mean + np.array([-0.03, -0.01, 0.01, 0.03]), 2 * error).fit(
        Gaussian(scale=1), **QUIET
    )
    distance = np.geomspace(100, 1e8, 40_000)
    density = stats.lognorm.pdf(distance, 2, scale=1000) * stats.norm.pdf(
        mean, 1000 / distance, error
    )
    levels = integrate.cumulative_trapezoid(density, distance, initial=0)
    found = np.quantile(fit.samples["location"].value, [0.05, 0.5, 0.95])
    reached = np.interp(found, distance, levels / levels[-1])
    assert reached == pytest.approx([0.05, 0.5, 0.95], abs=0.05)
    assert reached[0] == pytest.approx(0.05, abs=0.025)
    assert fit.distance_is_lower_limit == (signal_to_noise < 3.5)
    assert fit.parallax.to_value(u.mas) == pytest.approx(mean, abs=0.25 * error)


def test_a_far_clusters_bad_motions_fit_one_peak_of_the_wide_component():
    motion = Isotropic(VELOCITY, 2, wide_fraction=0.04, wide_scale=40)
    truth = Gaussian3D(15_000, 15)
    stars = simulate_cluster(truth, 250, velocity=motion, zero_point=0 * u.mas, seed=1)
    fit = uncorrected(stars).fit(Gaussian3D(), velocity="isotropic", **QUIET)
    assert fit.converged
    angular = fit.samples["dispersion"].value / fit.samples["location"].value
    assert_covers(np.asarray(angular * fit.samples["wide_scale"]), 2 * 40 / 15_000)
    assert_covers(angular, 2 / 15_000)


def test_a_limit_leaves_the_members_and_the_motion(table, fit):
    assert fit.converged
    assert fit.distance_is_lower_limit
    assert fit.stars()["membership"].mean() > 0.9
    # The true velocity along the east, in km/s, over the true distance in kpc.
    east = np.array([-np.sin(fit.center.ra.rad), np.cos(fit.center.ra.rad), 0])
    draws = fit.samples["velocity"].value @ east / fit.samples["location"].to_value(u.kpc)
    assert_covers(draws, east @ VELOCITY / 90)
    assert fit.center.pm_ra_cosdec.value == pytest.approx(np.median(draws) / 4.74047, abs=0.005)
    # The error of the weighted mean, and Gaia's systematic one.
    expected = np.hypot(np.sum(table["pmra_error"].value ** -2) ** -0.5, 0.026)
    assert draws.std() / 4.74047 == pytest.approx(expected, rel=0.25)


def test_nothing_printed_or_tabulated_shows_a_limit_as_measured(fit):
    limit = np.quantile(fit.samples["location"].value, 0.05)
    assert limit < 90_000
    shown = rounded_lower_limit(limit)
    assert 0.99 * limit < float(shown) <= limit
    phrase = f"over {shown} pc (95% lower limit)"
    assert str(fit).startswith(f"Distance {phrase}")
    assert phrase in fit.methods()
    assert "hyper-prior of location, LogNormal" in str(fit)
    assert "Depth" not in str(fit)

    summary, stars = fit.summary(), fit.stars()
    assert list(summary["statistic"][~summary["location"].mask]) == ["lower"]
    assert summary["location"][4].unmasked.value == pytest.approx(limit)
    assert summary["scale"].mask.all()
    assert summary["parallax"][1] == fit.parallax
    assert stars["distance_is_lower_limit"].all()
    assert stars["distance"].mask.all()
    assert (stars["distance_lower"] < 90 * u.kpc).all()


def test_the_figure_shows_the_limit(fit):
    figure = fit.plot()
    texts = [text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text"))]
    pyplot.close(figure)
    assert sum("lower limit" in text for text in texts) >= 3
    assert not any(f"{np.median(fit.samples['location'].value):.0f}" in text for text in texts)


def test_a_saved_limit_is_still_a_limit(fit, tmp_path):
    fit.write(tmp_path / "fit.nc")
    back = Fit.read(tmp_path / "fit.nc")
    assert (back.distance_is_lower_limit, back.parallax, str(back)) == (
        True,
        fit.parallax,
        str(fit),
    )
    fit.summary().write(tmp_path / "summary.fits")
    assert type(fit.summary()).read(tmp_path / "summary.fits").meta["distance_is_lower_limit"]


def test_a_known_distance_replaces_the_limit(table):
    known = uncorrected(table).fit(Gaussian(Normal(90 * u.kpc, 3 * u.kpc)), **QUIET)
    assert not known.distance_is_lower_limit
    assert known.distance.kpc == pytest.approx(90, abs=1)


def test_a_catalogue_and_the_command_show_a_limit(table, tmp_path, capsys):
    parts = {"far": table.copy(), "near": far_members(2000, seed=2)}
    for name, part in parts.items():
        part["cluster"] = name
        del part["source_id"]
    both = vstack(list(parts.values()), metadata_conflicts="silent")
    rows, stars = fit_catalog(both, zero_point=0, stars=True, workers=1, progress=False)
    assert rows["distance_is_lower_limit"].tolist() == [True, False]
    assert np.isnan(rows["distance"]).tolist() == [True, False]
    assert 3 * u.kpc < rows["distance_lower"][0] < 90 * u.kpc
    assert rows["parallax"][1].value == pytest.approx(0.5, abs=3 * rows["parallax_error"][1].value)
    assert np.array_equal(stars["distance_is_lower_limit"], stars["cluster"] == "far")

    parts["far"].write(tmp_path / "far.ecsv")
    flags = ["--zero-point", "0", "--seed", "1", "--plot-format", "none", "--format", "csv"]
    assert main(["fit", str(tmp_path / "far.ecsv"), "-o", str(tmp_path / "out"), *flags]) == 0
    assert "95% lower limit" in capsys.readouterr().out
    assert QTable.read(tmp_path / "out/cluster.csv")["distance_is_lower_limit"][0] == "True"


def test_a_clearly_negative_parallax_widens_the_error_and_is_a_doubt():
    table = far_members(9000)["ra", "dec", "parallax", "parallax_error"]
    table["parallax"] -= 0.3 * u.mas
    with pytest.warns(ModelWarning, match="clearly below zero"):
        fit = uncorrected(table).fit(**QUIET)
    assert fit.settings["systematics"][BELOW_ZERO] > 0.15
    assert np.isnan(fit.distance_lower_limit)


def test_the_faint_factor_is_the_mean_over_all_pairs():
    rng = np.random.default_rng(1)
    g_mag, weights = rng.uniform(15, 21, 40), rng.dirichlet(np.ones(40))
    pairs = np.maximum(np.minimum.outer(g_mag, g_mag) - 17, 1)
    assert _faintness_factor(g_mag, weights) == pytest.approx(weights @ pairs @ weights)


@pytest.mark.parametrize(
    ("g_mag", "radius", "scatter", "causes"),
    [
        (15, 0.1, 1.0, []),
        (20, 0.1, 1.0, ["faint stars"]),
        (15, 0.1, 1.5, []),
        (15, 0.005, 1.0, []),
        (15, 0.005, 1.5, ["crowding"]),
    ],
)
def test_only_faint_or_crowded_stars_get_a_further_error(g_mag, radius, scatter, causes):
    rng = np.random.default_rng(1)
    table = QTable({"ra": rng.normal(60, radius, 400), "dec": rng.normal(0, radius, 400)})
    table["parallax"], table["parallax_error"] = rng.normal(0.2, 0.2 * scatter, 400), 0.2
    table["phot_g_mean_mag"] = float(g_mag)
    cluster = ClusterDistance(table, zero_point=0, release="dr3")
    assert list(cluster._chooser._sky_with_systematics.systematics) == causes
    assert cluster._chooser.sky.systematics == {}


def test_the_field_cannot_pass_for_a_cluster_whose_parallax_is_weak():
    table = far_members(130_000)[:30]
    table["parallax"] -= 0.05 * u.mas
    fit = uncorrected(table).fit(**QUIET)
    assert fit.converged
    assert fit.samples["field_fraction"].max() < 0.5
    plain = uncorrected(table["ra", "dec", "parallax", "parallax_error"])
    assert "projection" not in plain._chooser.choose("auto", Request()).reason


def test_no_point_far_from_the_peak_has_a_higher_density(table):
    problem = uncorrected(table)._chooser.choose("auto", Request()).problem
    problem, (values, *_), *_ = find_peaks(problem)
    density = pilot.prepare(problem, values)
    points = np.random.default_rng(1).normal(0, 30, (3000, density.size))
    heights = np.array([density(point)[0] for point in points])
    assert np.isfinite(heights).any()
    assert heights.max() < density(np.zeros(density.size))[0]
