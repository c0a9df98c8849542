"""A cluster's motion and its stars', against the truth; and silence on what is not measured."""

import re
import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import ICRS, CartesianRepresentation, Galactic, SkyCoord

from kalkayotl import ClusterDistance, Fit, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning, InputError
from kalkayotl.hyperpriors import Normal
from kalkayotl.priors import Gaussian3D
from kalkayotl.results import ResultTable
from kalkayotl.results.estimates import QUANTITIES, Estimate
from kalkayotl.velocities import Linear

KM_S = u.km / u.s
MEDIAN, STD = 1, 3


def numbers(column):
    """With NaN where it is masked."""
    column = column.astype(float)
    return np.asarray(column.filled(np.nan) if hasattr(column, "filled") else column)


def measured(table, name):
    return np.isfinite(numbers(table[name])).all(axis=0).tolist()


def assert_recovers(table, name, truth, precision):
    values = numbers(table[name])
    assert np.all(np.abs(values[MEDIAN] - truth) < 3.5 * values[STD])
    assert np.all(values[STD] < precision)


def test_the_motion_is_recovered(expanding_fit, true_motion):
    table = expanding_fit.kinematics()
    assert_recovers(table, "velocity", true_motion[0], 0.2)
    assert_recovers(table, "dispersion", 0.3, 0.03)
    assert_recovers(table, "gradient", true_motion[1], 0.03)
    assert_recovers(table, "rotation", [0, 0, 0.05], 0.015)
    assert_recovers(table, "expansion", 0.1, 0.01)
    assert_recovers(table, "sky_expansion", 0.1, 0.01)
    assert table.meta["expansion_age_from"] == "expansion"
    assert_recovers(table, "expansion_age", 1 / (0.1 * 1.022712), 1.0)


def test_galactic_axes_are_astropys(expanding_fit):
    def turn(vectors):
        return ICRS(CartesianRepresentation(vectors)).transform_to(Galactic()).cartesian.xyz.value

    table, samples = expanding_fit.kinematics("Galactic"), expanding_fit.samples
    velocity, gradient = (samples[name].value.mean(axis=0) for name in ("velocity", "gradient"))
    np.testing.assert_allclose(table["velocity"][0].value, turn(velocity))
    np.testing.assert_allclose(table["gradient"][0].value, turn(turn(gradient).T).T)
    np.testing.assert_allclose(
        table["rotation"][0].value, turn(expanding_fit.kinematics()["rotation"][0].value)
    )
    with pytest.raises(InputError, match="icrs, galactic, sky"):
        expanding_fit.kinematics("fk4")


def test_the_centre_moves_with_the_velocity(expanding_fit):
    velocity = expanding_fit.kinematics()["velocity"][MEDIAN]
    assert u.allclose(expanding_fit.center.velocity.d_xyz, velocity, atol=0.03 * KM_S)


@pytest.mark.parametrize("distance", [60, 600])
def test_the_stars_velocities_are_as_uncertain_as_they_say(true_motion, distance):
    """With the true parameters and independent errors, so that the stars' pulls are independent."""
    shape = Gaussian3D(distance, 5, center=SkyCoord(0, 20, unit="deg"))
    outliers = {"rv_tail_fraction": 0.1, "binary_scale": 4, "wide_fraction": 0}
    motion = Linear(true_motion[0], 0.3, true_motion[1], **outliers)
    members = simulate_cluster(
        shape, 400, velocity=motion, covariance=None, magnitude_limit=16, seed=1
    )
    cluster = ClusterDistance(members, covariance=None)
    stars = cluster.fit(shape, velocity=motion, draws=250, seed=1, progress=False).stars()
    for name in ("vx", "vy", "vz", "predicted_radial_velocity"):
        true = members[f"true_{name.removeprefix('predicted_')}"]
        pull = numbers((stars[name] - true) / stars[f"{name}_std"])
        assert np.sqrt(np.mean(pull**2)) == pytest.approx(1, abs=0.12)


def test_predicted_radial_velocities_ignore_the_stars_own(expanding_fit, expanding_members):
    stars = expanding_fit.stars(interval=0.8)
    lower, upper = (stars[f"predicted_radial_velocity_{end}"] for end in ("lower", "upper"))
    true = expanding_members["true_radial_velocity"]
    assert np.mean((lower < true) & (true < upper)) == pytest.approx(0.8, abs=0.12)
    precise = numbers(expanding_members["radial_velocity_error"]) < 0.3
    assert precise.sum() > 5
    assert np.median(stars["predicted_radial_velocity_std"][precise]) > 0.27 * KM_S


def test_star_coordinates_have_six_dimensions(expanding_fit):
    stars = expanding_fit.stars("mean")
    velocity = expanding_fit.star_coordinates("mean").velocity.d_xyz
    expected = u.Quantity([stars[name] for name in ("vx", "vy", "vz")])
    assert u.allclose(velocity, expected, atol=0.03 * KM_S)


def test_an_unresolved_line_of_sight_has_no_gradient(unresolved_fit):
    sky = unresolved_fit.kinematics("sky")
    assert_recovers(sky, "sky_expansion", 0.1, 0.015)
    assert measured(sky, "gradient")[:2] == [[True, True, False]] * 2
    assert measured(sky, "rotation") == [False, False, True]
    assert not measured(sky, "expansion")
    assert sky.meta["expansion_age_from"] == "sky_expansion"
    assert not np.any(measured(unresolved_fit.kinematics("galactic"), "gradient"))
    assert measured(unresolved_fit.summary(), "gradient") == measured(
        unresolved_fit.kinematics(), "gradient"
    )
    assert not measured(unresolved_fit.summary(), "gradient")[0][0]
    assert "not measured in three dimensions: the parallaxes" in str(unresolved_fit)


def test_without_radial_velocities_there_is_no_expansion(cold_fit):
    sky, text = cold_fit.kinematics("sky"), str(cold_fit)
    assert measured(sky, "velocity") == [True, True, False]
    for name in ("radial_velocity", "sky_expansion", "expansion", "expansion_age"):
        assert not measured(sky, name)
    assert not measured(cold_fit.summary(), "velocity")[0]
    assert "U, V, W" not in text
    assert re.search("Expansion +not measured: without radial velocities", text)
    assert "d_distance" not in cold_fit.center.data.differentials["s"].components
    assert "d_distance" not in cold_fit.star_coordinates().data.differentials["s"].components
    stars = cold_fit.stars()
    assert np.isnan([numbers(stars[name]) for name in ("vx", "predicted_radial_velocity")]).all()
    assert np.isfinite(numbers(stars["pm_dec"])).all()


def fit_with_radial_offsets(offsets, velocity="linear"):
    """A static cluster at rest along the line of sight, with these radial velocities alone."""
    shape = Gaussian3D(300, 3, center=SkyCoord(0, 0, unit="deg"))
    motion = Linear([0, 20, 10], 0.4, np.zeros((3, 3)))
    members = simulate_cluster(shape, 50, velocity=motion, magnitude_limit=16, seed=1)
    members["radial_velocity"] = np.append(offsets, [np.nan] * (50 - len(offsets))) * KM_S
    members["radial_velocity_error"] = 0.5 * KM_S
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ClusterDistance(members).fit(velocity=velocity, draws=200, seed=1, progress=False)


@pytest.mark.parametrize("offsets", [[40], [40, 40.5], [40, 40.5, 0, -30]])
def test_no_expansion_rests_on_one_or_two_radial_velocities(offsets):
    fit = fit_with_radial_offsets(offsets)
    for name in ("sky_expansion", "expansion", "expansion_age"):
        assert not measured(fit.kinematics(), name)
    assert "no age" in str(fit)


@pytest.mark.parametrize(
    ("offsets", "velocity"),
    [
        ([40, 0.3, -0.4, 0.1], "linear"),
        ([40], Linear([Normal(0, 0.5), Normal(20, 5), Normal(10, 5)])),
    ],
)
def test_three_velocities_or_a_prior_outvote_a_wild_one(offsets, velocity):
    table = fit_with_radial_offsets(offsets, velocity).kinematics()
    assert_recovers(table, "sky_expansion", 0, 0.03)
    assert not measured(table, "expansion_age")


def test_a_dispersion_below_the_errors_is_an_upper_limit(cold_fit, expanding_fit):
    sky = cold_fit.kinematics("sky")
    assert measured(sky, "dispersion") == [False] * 3
    assert measured(sky, "dispersion_upper_limit") == [True, True, False]
    assert (numbers(sky["dispersion_upper_limit"])[:, :2] > 0.02).all()
    assert not np.any(measured(cold_fit.summary(), "dispersion"))
    assert "east: below the errors: quote only the upper limit" in str(cold_fit)
    assert "dispersion_upper_limit" not in expanding_fit.kinematics().colnames


def with_rate(fit, rate, extra_radial_error=0.0):
    """The same draws, but for their mean expansion."""
    posterior = fit._posterior
    values, places = posterior.stars.values.copy(), posterior.stars.model.layout.places[0]
    gradient = values[:, places["gradient"]]
    gradient += (rate - np.trace(gradient.mean(axis=0)) / 3) * np.eye(3)
    gradient[:, 2, 2] += np.random.default_rng(1).normal(0, extra_radial_error, len(values))
    values[:, places["gradient"]] = gradient
    return Fit(fit._measurements, replace(posterior, stars=replace(posterior.stars, values=values)))


@pytest.mark.parametrize("rate", [-0.1, 0.0, 0.005])
def test_a_rate_that_is_not_clearly_positive_gives_no_age(expanding_fit, rate):
    fit = with_rate(expanding_fit, rate)
    table = fit.kinematics()
    assert table["expansion"][0].value == pytest.approx(rate, abs=1e-9)
    assert not measured(table, "expansion_age")
    assert "no age" in str(fit)
    assert "Myr" not in str(fit)


def test_the_age_comes_from_the_sky_where_that_is_far_more_precise(expanding_fit):
    table = with_rate(expanding_fit, 0.1, extra_radial_error=0.065).kinematics()
    assert measured(table, "expansion")
    assert table.meta["expansion_age_from"] == "sky_expansion"


def test_a_few_long_ages_do_not_set_the_printed_error():
    ages = np.append(np.random.default_rng(1).normal(10, 1, 4000), 1000)
    median, _, error, _ = str(Estimate(ages, "Myr", quantity=QUANTITIES["expansion_age"])).split()
    assert (float(median), float(error)) == pytest.approx((10, 1), abs=0.11)


def test_the_printout_has_the_tables_numbers(expanding_fit):
    text, table = str(expanding_fit), expanding_fit.kinematics("galactic")
    uvw = re.search(r"U, V, W = \((\S+) ± \S+, (\S+) ± \S+, (\S+) ±", text).groups()
    assert list(map(float, uvw)) == pytest.approx(table["velocity"][MEDIAN].value, abs=0.006)
    rate = float(re.search(r"(\S+) ± \S+ m/s/pc in three dimensions", text)[1])
    assert rate == pytest.approx(1000 * table["expansion"][MEDIAN].value, abs=0.06)


def test_a_printed_table_shows_every_component(unresolved_fit):
    table = unresolved_fit.kinematics("sky")
    rows = {line[:15].strip(): line.split()[-6:] for line in str(table).splitlines()}
    assert float(rows["velocity[1]"][1]) == pytest.approx(table["velocity"][1, 1].value, rel=1e-4)
    assert rows["gradient[0, 2]"] == ["--"] * 6
    assert "gradient[0, 2]" in table._repr_html_()


def test_a_field_star_keeps_its_own_motion_and_gets_no_prediction(raw_fit, raw_field):
    stars = raw_fit.stars()
    is_field = stars["membership"] < 1e-3
    offset = (numbers(stars["pm_dec"]) - raw_field["pmdec"]) / raw_field["pmdec_error"]
    assert is_field.sum() > 900
    assert np.abs(offset[is_field]).max() < 1
    assert np.isnan(numbers(stars["predicted_radial_velocity"])[is_field]).all()
    assert len(raw_fit.star_coordinates()) == len(raw_field)
    assert (stars["tail_probability"] <= stars["membership"] + 1e-9).all()


def test_a_saved_fit_keeps_its_motions(moving_fit, tmp_path):
    moving_fit.write(tmp_path / "fit.nc")
    back = Fit.read(tmp_path / "fit.nc")
    assert (str(back), back.methods()) == (str(moving_fit), moving_fit.methods())
    assert repr(back.center) == repr(moving_fit.center)
    for call in (lambda fit: fit.kinematics("sky"), Fit.stars):
        before, after = call(moving_fit), call(back)
        assert (before.colnames, before.meta) == (after.colnames, after.meta)
        for name in set(before.colnames) - {"statistic", "source_id"}:
            np.testing.assert_array_equal(numbers(before[name]), numbers(after[name]))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_what_is_masked_stays_so_in_a_file(cold_fit, tmp_path, suffix):
    table = cold_fit.kinematics("sky")
    table.write(tmp_path / f"motion.{suffix}")
    back = ResultTable.read(tmp_path / f"motion.{suffix}")
    if suffix == "csv":
        back["velocity"] = np.ma.column_stack([back[f"velocity_{axis}"] for axis in range(3)])
    else:
        assert back.meta["frame"] == "sky"
    np.testing.assert_array_equal(numbers(back["velocity"]), numbers(table["velocity"]))
    cold_fit.stars().write(tmp_path / f"stars.{suffix}")
    assert np.isnan(numbers(ResultTable.read(tmp_path / f"stars.{suffix}")["vx"])).all()


def fit_real(shared, name, velocity):
    fit = ClusterDistance(shared / "data" / name).fit(velocity=velocity, seed=1, progress=False)
    assert fit.converged
    return fit


real_list = pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")


@pytest.mark.slow
@real_list
def test_the_hyades_move_as_published(shared):
    """Gaia Collaboration 2018, and Oh & Evans 2020."""
    median = fit_real(shared, "hyades_dr2_archive.csv", "isotropic").kinematics()[MEDIAN]
    assert np.linalg.norm(median["velocity"].value - [-6.06, 45.69, 5.54]) < 0.15
    assert 0.3 < median["dispersion"].value < 0.45


@pytest.mark.slow
@real_list
def test_the_pleiades_move_as_published(shared):
    """Soubiran et al. 2018."""
    table = fit_real(shared, "pleiades_dr3_archive.csv", "isotropic").kinematics("galactic")
    assert np.linalg.norm(table["velocity"][MEDIAN].value - [-7.05, -28.34, -14.29]) < 0.6


@pytest.mark.slow
@real_list
def test_lambda_orionis_expands_on_the_sky_and_has_no_rate_in_space(shared):
    table = fit_real(shared, "lamori_dr2_cantat.txt", "linear").kinematics()
    assert 0.125 < table["sky_expansion"][MEDIAN].value < 0.155
    assert not measured(table, "expansion")


@real_list
def test_beta_pictoris_expands_towards_the_galactic_centre(shared):
    fit = fit_real(shared, "betapic_dr3.csv", "linear")
    assert 0.045 < numbers(fit.kinematics("galactic")["gradient"])[MEDIAN, 0, 0] < 0.070
    assert "m/s/pc on the sky" not in str(fit)
