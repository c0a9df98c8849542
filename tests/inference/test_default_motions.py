"""The motions that a member list gets with no options, under cuts and with outside knowledge."""

import astropy.units as u
import numpy as np
import pytest
from model_helpers import QUIET, assert_covers, uncorrected
from scipy.special import ndtr

from kalkayotl import ClusterDistance, Fit, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.exceptions import InputError
from kalkayotl.gaia.sky import unit_vectors
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.choice.request import Request
from kalkayotl.priors import Gaussian3D
from kalkayotl.velocities import Isotropic, Linear

VELOCITY, DISPERSION, DISTANCE = np.array([8.0, -12.0, 5.0]), 1.0, 500
KM_S = u.km / u.s


def moving(n_stars=60, seed=1):
    options = {"magnitude_limit": 17, "zero_point": 0 * u.mas, "seed": seed}
    motion = Isotropic(VELOCITY, DISPERSION)
    return simulate_cluster(Gaussian3D(DISTANCE, 2), n_stars, velocity=motion, **options)


def with_one_poor_radial_velocity():
    table = moving()
    table["radial_velocity"], table["radial_velocity_error"] = np.nan * KM_S, 49 * KM_S
    table["radial_velocity"][0] = -2 * KM_S
    return table


def test_a_list_gets_its_motion_unless_a_family_is_named():
    table = moving()
    cluster = uncorrected(table)
    fit = cluster.fit(**QUIET)
    assert_covers(fit.samples["velocity"], VELOCITY)
    assert_covers(fit.samples["dispersion"], DISPERSION)
    row = fit.to_table()
    assert np.isfinite([row[n][0].value for n in ("pmra", "radial_velocity", "dispersion")]).all()

    def model(stars, prior="auto", **options):
        return uncorrected(stars)._chooser.choose(prior, Request(**options)).problem.specification

    assert model(table, "robust").velocity is None
    assert model(table, velocity=False) == model(table["ra", "dec", "parallax", "parallax_error"])
    table["pmra"][10:] = np.nan
    assert model(table).velocity == Isotropic()


def test_the_default_can_still_be_compared_with_a_named_family():
    found = uncorrected(moving(30)).compare(["auto", "uniform"], **QUIET)
    assert found["status"].tolist() == ["ok", "ok"]


@pytest.mark.parametrize("shape", ["declared", "box", "circle"])
def test_a_cut_in_motion_leaves_the_dispersion_alone(shape, tmp_path):
    table = moving(500, seed=2)
    motion = np.array([table["pmra"].value, table["pmdec"].value])
    centre, reach = np.median(motion, axis=1), 1.8 * DISPERSION * 1000 / (4.74047 * DISTANCE)
    offset = np.linalg.norm(motion.T - centre, 2 if shape == "circle" else np.inf, axis=1)
    ranges = dict(
        zip(("pmra_range", "pmdec_range"), np.add.outer(centre, [-reach, reach]), strict=True)
    )
    cut = table[offset < reach]
    assert np.std(cut["pmra"]) < 0.85 * np.std(table["pmra"])
    fit = uncorrected(cut, **(ranges if shape == "declared" else {})).fit(**QUIET)
    assert_covers(fit.samples["dispersion"], DISPERSION)
    assert fit.samples["dispersion"].std() < 0.13 * KM_S
    assert "Selection" in str(fit)
    fit.write(tmp_path / "fit.nc")
    terms = (each._posterior.population.terms[-1] for each in (fit, Fit.read(tmp_path / "fit.nc")))
    np.testing.assert_array_equal(*(term.limits for term in terms))


def test_a_soft_window_in_motion_leaves_the_dispersion_and_the_number_alone():
    options = {"magnitude_limit": 19.5, "zero_point": 0 * u.mas, "seed": 3}
    motion = Isotropic(VELOCITY, DISPERSION)
    table = simulate_cluster(Gaussian3D(2000, 2), 1500, velocity=motion, **options)
    motion = np.array([table["pmra"].value, table["pmdec"].value])
    offset = motion - np.median(motion, axis=1, keepdims=True)
    chance = np.prod(ndtr((0.2 - offset) / 0.07) - ndtr((-0.2 - offset) / 0.07), axis=0)
    kept = table[np.random.default_rng(1).random(len(table)) < chance]
    assert len(kept) < 0.7 * len(table)
    fit = uncorrected(kept).fit(**QUIET)
    assert "by a soft window" in str(fit)
    assert_covers(fit.samples["dispersion"], DISPERSION)
    assert np.sum(1 / fit.stars()["completeness"]) == pytest.approx(len(table), rel=0.12)


def test_a_cut_is_found_in_the_motions_as_they_were_given():
    velocity = Isotropic([5, -10, 8], 0.4)
    table = simulate_cluster(
        Gaussian3D(1000, 2), 400, velocity=velocity, magnitude_limit=16, seed=5
    )
    motion = np.array([table["pmra"].value, table["pmdec"].value])
    box = np.median(motion, axis=1) + np.array([[-0.13], [0.13]])
    cluster = ClusterDistance(table[np.all((box[0] < motion.T) & (box[1] > motion.T), axis=1)])
    assert np.abs(cluster._measurements.removed_spin).max() > 0.04
    limits = cluster.fit(**QUIET)._posterior.population.terms[-1].limits
    np.testing.assert_allclose(limits, box, atol=0.01)


def test_a_cut_off_the_centre_leaves_the_mean_motion_alone():
    table = moving(1500, seed=3)
    mean, width = np.median(table["pmra"].value), DISPERSION * 1000 / (4.74047 * DISTANCE)
    cut = table[table["pmra"].value > mean - 1.2 * width]
    assert np.median(cut["pmra"].value) > mean + 0.12 * width
    fit = uncorrected(cut, pmra_range=(mean - 1.2 * width, None)).fit(**QUIET)
    assert fit.center.pm_ra_cosdec.value == pytest.approx(mean, abs=0.08 * width)


def test_a_cut_narrower_than_the_dispersion_does_not_measure_it():
    table = moving(3000, seed=4)
    motion = np.array([table["pmra"].value, table["pmdec"].value])
    centre, reach = np.median(motion, axis=1), 0.3 * DISPERSION * 1000 / (4.74047 * DISTANCE)
    cut = table[np.abs(motion.T - centre).max(axis=1) < reach]
    ranges = np.add.outer(centre, [-reach, reach])
    fit = uncorrected(cut, pmra_range=ranges[0], pmdec_range=ranges[1]).fit(**QUIET)
    assert "wider than the cut" in str(fit)
    assert fit.to_table()["dispersion"].mask.all()


def test_one_poor_radial_velocity_measures_nothing():
    fit = uncorrected(with_one_poor_radial_velocity()).fit(**QUIET)
    assert "radial velocity not measured" in str(fit)
    assert "U, V, W" not in str(fit)
    assert fit.to_table()["radial_velocity"].mask.all()
    assert fit.kinematics("galactic")["velocity"].mask.all()
    assert fit.center.data.differentials["s"].components == ("d_lon_coslat", "d_lat")


def expanding_cluster(rate, count):
    """With `count` radial velocities round +11 km/s, which is the truth."""
    motion = Linear(VELOCITY, 0.5, rate * np.eye(3))
    options = {"magnitude_limit": 17, "zero_point": 0 * u.mas, "seed": 1}
    table = simulate_cluster(Gaussian3D(DISTANCE, 4), 150, velocity=motion, **options)
    table["radial_velocity"] = np.r_[np.linspace(8, 14, count), np.full(150 - count, np.nan)] * KM_S
    table["radial_velocity_error"] = 4 * KM_S
    return uncorrected(table)


@pytest.mark.parametrize(("rate", "count"), [(0.1, 3), (0.1, 10), (0.03, 10), (0.2, 25)])
def test_an_expansion_does_not_pass_for_an_approach(rate, count):
    """Perspective alone would be wrong by the rate times the distance: 15 to 100 km/s."""
    fit = expanding_cluster(rate, count).fit(**QUIET)
    (row,) = fit.to_table()
    assert row["radial_velocity"].value == pytest.approx(11, abs=row["radial_velocity_error"].value)
    assert row["radial_velocity_error"].value < 1.5 * 4 / np.sqrt(count)
    assert row["dispersion"].value == pytest.approx(0.5, abs=0.08)
    assert fit.converged
    assert "a rate of expansion on the sky" in fit.methods()


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
def test_a_model_without_expansion_reports_no_approach_that_the_stars_contradict():
    fit = expanding_cluster(0.2, 6).fit(velocity="isotropic", **QUIET)
    assert fit.kinematics().meta["radial_velocity_from"] not in ("radial velocities", "perspective")
    assert "as if the group expands" in " ".join(str(fit).split())


@pytest.mark.parametrize("other", [-40, -60])
def test_two_radial_velocities_that_disagree_are_left_out(other, tmp_path):
    table = with_one_poor_radial_velocity()
    table["radial_velocity"][:2] = [-5, other] * KM_S
    table["radial_velocity_error"] = 0.5 * KM_S
    fit = uncorrected(table).fit(**QUIET)
    assert fit.converged
    assert not fit.settings["discarded_runs"]
    fit.write(tmp_path / "fit.nc")
    for each in (fit, Fit.read(tmp_path / "fit.nc")):
        assert "radial velocity not measured" in str(each)
        velocities = each.stars()
        np.testing.assert_array_equal(velocities["radial_velocity"][:2].value, [-5, other])
        assert np.isnan(np.ma.filled(velocities["vx"].value, np.nan)).all()


@pytest.mark.parametrize("given", [30.0, Normal(30_000 * u.m / u.s, 500 * u.m / u.s)])
def test_a_radial_velocity_from_elsewhere(given, tmp_path):
    fit = uncorrected(with_one_poor_radial_velocity()).fit(radial_velocity=given, **QUIET)
    fit.write(tmp_path / "fit.nc")
    for each in (fit, Fit.read(tmp_path / "fit.nc")):
        row, error = each.to_table()[0], 0.5 * isinstance(given, Normal)
        assert row["radial_velocity"].value == pytest.approx(30, abs=0.1)
        assert row["radial_velocity_error"].value == pytest.approx(error, rel=0.15)
        expected = each.center.velocity.d_xyz
        assert u.allclose(np.median(each.samples["velocity"], axis=0), expected, atol=0.1 * KM_S)
        assert "U, V, W" in str(each)


def test_a_given_radial_velocity_reaches_a_users_model_and_the_command(tmp_path, capsys):
    table = with_one_poor_radial_velocity()
    model = uncorrected(table).model("gaussian3d", radial_velocity=Normal(30, 0.01))
    start = {each: model.initial_point()[each.name] for each in model.value_vars}
    velocity = model.replace_rvs_by_values([model["velocity"]])[0].eval(
        start, on_unused_input="ignore"
    )
    outward = unit_vectors(table["ra"].value, table["dec"].value).mean(axis=0)
    assert velocity @ outward == pytest.approx(30, abs=0.1)
    table.write(tmp_path / "list.ecsv")
    assert main(["fit", str(tmp_path / "list.ecsv"), "--radial-velocity", "-12.5", "-q"]) == 0
    assert "radial velocity -12.5 km/s (fixed)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radial_velocity": 3 * u.pc}, "must be a speed"),
        ({"radial_velocity": 3, "velocity": Isotropic(VELOCITY)}, "has its own `velocity`"),
        ({"radial_velocity": 3, "velocity": False}, "needs a model"),
        ({"radial_velocity": 3, "prior": "king"}, "need a centre"),
    ],
)
def test_a_radial_velocity_that_cannot_be_used(options, message):
    with pytest.raises(InputError, match=message):
        uncorrected(moving(20)).fit(**options, **QUIET)


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
def test_the_age_of_beta_pictoris(shared):
    fit = ClusterDistance(shared / "data/betapic_dr3.csv").fit(velocity="linear", **QUIET)
    lower, upper = fit.kinematics()["expansion_age"][4:].value
    assert lower < 18 < 20 < upper
    assert fit.to_table()["expansion_age_error"][0] < 4 * u.Myr
