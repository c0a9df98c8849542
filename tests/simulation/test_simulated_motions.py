"""Synthetic motions against Astropy's transformations and closed forms."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from kalkayotl import simulate_cluster
from kalkayotl.exceptions import InputError
from kalkayotl.hyperpriors import Gamma, LogitNormal, Normal
from kalkayotl.members import prepare_measurements
from kalkayotl.priors import EDSD, ErrorTails, Gaussian, GaussianMixture, Robust
from kalkayotl.velocities import Anisotropic, Isotropic, Linear

KM_S = u.km / u.s
SPHERE = Robust(50 * u.pc, 4 * u.pc)
MIXTURE = GaussianMixture(2, location=[40, 80], scale=[2, 2], weights=[0.75, 0.25])
COMPACT = Gaussian(50 * u.pc, 2 * u.pc)
CENTER = SkyCoord(67 * u.deg, 16 * u.deg)
VELOCITY = np.array([-6.0, 45.0, 5.0])
MOTION = Isotropic(VELOCITY, 0.4)


def moving(velocity=MOTION, n_stars=4000, prior=SPHERE, **options):
    defaults = {"covariance": None, "center": CENTER, "seed": 1}
    return simulate_cluster(prior, n_stars, velocity=velocity, **defaults | options)


def coordinates(table):
    return SkyCoord(
        table["ra"],
        table["dec"],
        table["true_distance"],
        pm_ra_cosdec=table["true_pmra"],
        pm_dec=table["true_pmdec"],
        radial_velocity=table["true_radial_velocity"],
    )


def velocities(table):
    return np.column_stack([table[f"true_v{axis}"].to_value(KM_S) for axis in "xyz"])


def pulls(table, name):
    return ((table[name] - table[f"true_{name}"]) / table[f"{name}_error"]).to_value(u.one)


def follows(values, law):
    return stats.kstest(np.ravel(values), law.cdf).pvalue > 0.001


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(1, 3000))
@example(0, 90, 2)
def test_the_true_motions_are_the_velocities_in_perspective(ra, dec, distance):
    center = SkyCoord(ra * u.deg, dec * u.deg)
    table = moving(n_stars=50, prior=Robust(distance, 4), center=center, field=True)
    expected = coordinates(table).velocity.d_xyz.to_value(KM_S).T
    np.testing.assert_allclose(velocities(table), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "dispersion"),
    [
        (Isotropic(1000 * VELOCITY * u.m / u.s, 400 * u.m / u.s), 0.4),
        (Anisotropic(VELOCITY, [0.2, 1, 3]), [0.2, 1, 3]),
        (Anisotropic(VELOCITY, 2), 2),
        (Linear(VELOCITY, [3, 1, 0.2], np.zeros((3, 3)), anisotropic=True), [3, 1, 0.2]),
    ],
)
def test_the_dispersion_lies_along_the_icrs_axes(model, dispersion):
    table = moving(model)
    scaled = (velocities(table) - VELOCITY) / dispersion
    assert all(follows(axis, stats.norm) for axis in scaled.T)
    np.testing.assert_allclose(np.cov(scaled.T), np.eye(3), atol=0.08)
    assert not (table["true_wide"] | table["true_binary"]).any()


@pytest.mark.parametrize("prior", [SPHERE, Gaussian(0.05 * u.kpc, 3), MIXTURE])
def test_a_gradient_expands_and_rotates_the_cluster_about_its_centre(prior):
    spin = [0.02, -0.03, 0.05]
    gradient = (0.1 * np.eye(3) + np.cross(np.eye(3), spin)) * 1000 * u.m / u.s / u.pc
    table = moving(Linear(VELOCITY, 1e-9, gradient), 100, prior)
    offsets = coordinates(table).cartesian.xyz.value.T - 50 * CENTER.cartesian.xyz.value
    expected = VELOCITY + 0.1 * offsets + np.cross(spin, offsets)
    np.testing.assert_allclose(velocities(table), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("scales", "wide_scale", "binary_scale"),
    [({}, 3.5, 4), ({"wide_scale": 6, "binary_scale": 9000 * u.m / u.s}, 6, 9)],
)
def test_wide_members_binaries_and_field_stars(scales, wide_scale, binary_scale):
    model = Isotropic(VELOCITY, 0.4, wide_fraction=0.2, rv_tail_fraction=0.3, **scales)
    table = moving(model, 8000, field=True, magnitude_limit=9)
    member, wide, binary = (table[f"true_{name}"] for name in ("member", "wide", "binary"))
    assert not (wide | binary)[~member].any()
    assert [wide[member].mean(), binary[member].mean()] == pytest.approx([0.2, 0.3], abs=0.02)
    peculiar = velocities(table) - VELOCITY
    assert follows(peculiar[wide], stats.norm(0, 0.4 * wide_scale))
    assert follows(peculiar[member & ~wide], stats.norm(0, 0.4))
    orbits = (table["radial_velocity"] - table["true_radial_velocity"])[binary].unmasked
    assert follows(orbits.value, stats.t(2, 0, binary_scale))
    assert follows(pulls(table[~binary], "radial_velocity").unmasked, stats.norm)

    uvw = coordinates(table[~member]).galactic.velocity.d_xyz.to_value(KM_S)
    assert uvw.mean(axis=1) == pytest.approx([-11, -22, -7], abs=2.5)
    assert uvw.std(axis=1) == pytest.approx([35, 25, 18], rel=0.06)


def test_the_astrometric_errors_follow_the_correlations_the_scale_and_the_tails():
    tails = ErrorTails(fraction=0.3, scale=4)
    options = {"release": "dr2", "zero_point": 0 * u.mas, "radial_velocity_limit": np.inf}
    table = moving(n_stars=20_000, error_scale=1.5, error_tails=tails, **options)
    errors = np.column_stack([pulls(table, name) for name in ("parallax", "pmra", "pmdec")])
    errors /= 1.5 * np.where(table["true_tail"], 4, 1)[:, None]
    matrix = np.tile(np.eye(3), (len(table), 1, 1))
    pairs = {"parallax_pmra_corr": (0, 1), "parallax_pmdec_corr": (0, 2), "pmra_pmdec_corr": (1, 2)}
    for name, (i, j) in pairs.items():
        matrix[:, i, j] = matrix[:, j, i] = table[name]
        assert 0.1 < table[name].std() < 0.2
        slope = stats.linregress(table[name], errors[:, i] * errors[:, j]).slope
        assert slope == pytest.approx(1, abs=0.17)
    white = np.linalg.solve(np.linalg.cholesky(matrix), errors[..., None])[..., 0]
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.03)
    assert follows(white, stats.norm)
    assert follows(pulls(table, "radial_velocity").unmasked, stats.norm)


def test_a_cut_in_parallax_reaches_the_proper_motions_through_the_correlations():
    options = {"parallax_error": 1 * u.mas, "parallax_range": (3 * u.mas, None), "release": "dr2"}
    table = moving(prior=Gaussian(500, 1), zero_point=0 * u.mas, **options)
    expected = table["parallax_pmra_corr"] * pulls(table, "parallax")
    assert stats.linregress(expected, pulls(table, "pmra")).slope == pytest.approx(1, abs=0.2)


def test_each_proper_motion_has_its_own_correlated_error():
    options = {"release": "dr2", "covariance": "lindegren2018", "parallax_error": 1e-7 * u.mas}
    rng, shared, differences = np.random.default_rng(1), [], []
    for _ in range(150):
        table = moving(
            n_stars=2, prior=Gaussian(500, 1), angular_size=8 * u.deg, seed=rng, **options
        )
        errors = np.array([(table[n] - table[f"true_{n}"]).value for n in ("pmra", "pmdec")])
        angle = SkyCoord(table["ra"], table["dec"])
        correlation = np.exp(-angle[0].separation(angle[1]).deg / 20)
        shared.append(errors[:, 0] / np.sqrt(800e-6))
        differences.append(np.diff(errors) / np.sqrt(2 * 800e-6 * (1 - correlation)))
    assert [np.std(shared), np.std(differences)] == pytest.approx([1, 1], abs=0.12)
    assert abs(np.corrcoef(np.transpose(shared))[0, 1]) < 0.25


@pytest.mark.parametrize("release", ["dr2", "edr3", "dr3", "dr4"])
def test_the_reader_gives_back_the_true_proper_motions(release):
    options = {"covariance": None, "zero_point": 0 * u.mas} if release == "dr4" else {}
    table = moving(MOTION, 300, COMPACT, release=release, parallax_error=1e-6 * u.mas, **options)
    motions = prepare_measurements(table, **options).motions
    assert motions.problem is None
    for name in ("pmra", "pmdec"):
        np.testing.assert_allclose(getattr(motions, name), table[f"true_{name}"].value, atol=1e-5)
    spun = abs(table["pmra"] - table["true_pmra"]).value > 1e-4
    bright = table["phot_g_mean_mag"].value < 13
    assert spun.any() == (release in ("edr3", "dr3"))
    assert not spun[~bright].any()
    for name in ("pmra_error", "pmdec_error", "parallax_pmra_corr", "pmra_pmdec_corr"):
        np.testing.assert_allclose(getattr(motions, name), np.asarray(table[name]))
    for name in ("radial_velocity", "radial_velocity_error"):
        np.testing.assert_array_equal(getattr(motions, name), table[name].unmasked.value)


@pytest.mark.parametrize(
    ("release", "limit", "faintest"),
    [
        *[("dr2", None, 13), ("dr3", None, 15), ("dr4", None, 17), ("dr3", 11 * u.mag, 11)],
        *[("dr3", np.inf, 99), ("dr4", np.inf, 99), ("dr3", -np.inf, -99)],
    ],
)
def test_only_bright_stars_have_radial_velocities(release, limit, faintest):
    options = {"zero_point": 0 * u.mas, "covariance": None}
    table = moving(MOTION, 300, COMPACT, release=release, radial_velocity_limit=limit, **options)
    table.sort("phot_g_mean_mag")
    faint = table["phot_g_mean_mag"].value > faintest
    for name in ("radial_velocity", "radial_velocity_error"):
        np.testing.assert_array_equal(table[name].mask, faint)
    motions = prepare_measurements(table, **options).motions
    np.testing.assert_array_equal(np.isnan(motions.radial_velocity), faint)
    errors = motions.radial_velocity_error[~faint]
    if release == "dr3":
        # ESA's formula for a G dwarf, held at the limit of the spectrometer.
        grvs = np.minimum(table["phot_g_mean_mag"].value[~faint] - 1, 14)
        np.testing.assert_allclose(errors, 0.13 + 7 * np.exp(0.9 * (grvs - 14)))
    assert (errors > 0.1).all()
    assert (np.diff(errors) >= 0).all()


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_missing_radial_velocities_stay_missing_in_a_file(tmp_path, suffix):
    table = moving(MOTION, 50, COMPACT)
    table.write(path := tmp_path / f"members.{suffix}")
    expected, read = (prepare_measurements(source).motions for source in (table, path))
    np.testing.assert_allclose(read.radial_velocity, expected.radial_velocity)
    np.testing.assert_allclose(read.pmra, expected.pmra)


@pytest.mark.parametrize("cut", [{}, {"parallax_range": (19 * u.mas, 22 * u.mas)}])
def test_motions_leave_the_other_columns_as_they_were(cut):
    options = {"n_stars": 60, "covariance": "auto", "field": True, "error_tails": True} | cut
    still, table = moving(None, **options), moving(**options)
    assert not {"pmra", "bp_rp"} & set(still.colnames)
    for name in still.colnames:
        np.testing.assert_array_equal(table[name], still[name])


def test_members_lie_on_a_main_sequence_and_field_stars_about_it():
    table = moving(field=True)
    table.sort("true_mass")
    members, field = table[table["true_member"]], table[~table["true_member"]]
    assert (np.diff(members["bp_rp"]) <= 0).all()
    absolute = members["phot_g_mean_mag"].value - 5 * np.log10(members["true_distance"].value / 10)
    # The Sun has an absolute G of 4.67, and a colour of 0.82.
    assert np.interp(-4.67, -absolute, members["bp_rp"].value) == pytest.approx(0.82, abs=0.03)
    sequence = np.interp(field["true_mass"], members["true_mass"], members["bp_rp"])
    assert (field["bp_rp"] - sequence).value.std() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": "isotropic"}, "no value for velocity, dispersion"),
        ({"velocity": Isotropic(VELOCITY)}, "no value for dispersion"),
        ({"velocity": Linear(VELOCITY, 1)}, "no value for gradient"),
        ({"velocity": Isotropic([Normal(0, 1)] * 3, 1)}, "hyper-priors: give `velocity`"),
        ({"velocity": Isotropic(VELOCITY, Gamma(mean=1))}, "hyper-priors: give `dispersion`"),
        ({"velocity": Linear(VELOCITY, 1, Normal(0, 1))}, "hyper-priors: give `gradient`"),
        ({"velocity": Isotropic(VELOCITY, 1, wide_fraction=LogitNormal(0, 1))}, "`wide_fraction`"),
        ({"velocity": VELOCITY}, "Unknown velocity model"),
        ({"velocity": Linear(VELOCITY, 1, np.eye(3)), "prior": EDSD()}, "no centre"),
        ({"velocity": None, "radial_velocity_limit": 12}, "pass `velocity` too"),
        ({"radial_velocity_limit": np.nan}, "one G magnitude"),
        ({"radial_velocity_limit": [12, 13]}, "one G magnitude"),
        ({"radial_velocity_limit": 3 * KM_S}, "one G magnitude"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        moving(n_stars=10, **options)
