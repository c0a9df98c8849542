"""Proper motions, radial velocities and photometry: read where present, harmless where bad."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, hstack
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl import read_members
from kalkayotl.gaia.sky import tangent_frame, unit_vectors
from kalkayotl.members import describe, prepare_measurements, take
from kalkayotl.members.measurements import MOTION_ARRAYS

CORRELATIONS = MOTION_ARRAYS[4:7]
VIZIER = "pmRA pmDE e_pmRA e_pmDE PlxpmRAcor PlxpmDEcor pmRApmDEcor RV e_RV"
PLAIN_DR3 = PLAIN | {"release": "dr3"}


def moving(seed=0, names=MOTION_ARRAYS, without=(), **columns):
    table, rng = make_stars(seed=seed), np.random.default_rng(seed)
    limits = [(19, 21), (-46, -44), *[(0.02, 0.1)] * 2, *[(-0.4, 0.4)] * 3, (3, 8), (0.2, 3)]
    for name, (low, high) in zip(names, limits, strict=True):
        table[name] = rng.uniform(low, high, 12)
    table.remove_columns(without)
    for name, values in columns.items():
        table[name] = values
    return table


def in_vizier(seed):
    table = moving(seed, VIZIER.split())
    table.rename_columns(table.colnames[:5], ["Source", "RA_ICRS", "DE_ICRS", "Plx", "e_Plx"])
    return table


def read(table, **options):
    return prepare_measurements(table, **PLAIN_DR3 | options).motions


def assert_motions(motions, table, names=MOTION_ARRAYS):
    assert motions.problem is None
    for name in names:
        np.testing.assert_allclose(getattr(motions, name), table[name], rtol=1e-9, err_msg=name)


def told(motions, words):
    return any(words in note for note in motions.notes)


@pytest.mark.parametrize(
    "names",
    [
        " ".join(MOTION_ARRAYS),
        " ".join(MOTION_ARRAYS).upper(),
        " ".join(f"{name}_dr3" for name in MOTION_ARRAYS),
        " ".join(f"gaia_{name}" for name in MOTION_ARRAYS),
        VIZIER,
        VIZIER.replace(" ", "_1 ") + "_1",
        "pmRA* pmDec e_pmRA* e_pmDec plx_pmra_corr plx_pmdec_corr pmcorr RVel e_RVel",
        "pm_ra_cosdec pm_dec pm_ra_err pm_dec_err rho_plx_pmra rho_plx_pmdec corr_pm Vr e_Vr",
        "μα* μδ σ_μα* σ_μδ corr_ϖ_μα corr_ϖ_μδ corr_μα_μδ vrad_kms vrad_err_kms",
        "pmra_mas_yr pmdec(mas/yr) pmrae pmdece PlxpmRAcor PlxpmDEcor pmcorr HRV[km/s] e_HRV",
    ],
)
def test_usual_names(names):
    assert_motions(read(moving(names=names.split())), moving())


def test_named_columns_and_units():
    table = moving(names="a b c d e f h i j".replace("b", "k").split())
    table["a"] = table["a"] * 1000 * u.uas / u.yr
    table["i"] = table["i"] * 1000 * u.m / u.s
    names = dict(zip(MOTION_ARRAYS, table.colnames[5:], strict=True))
    assert_motions(read(table, columns=names), moving())


def test_a_list_without_motions_or_with_only_its_clusters():
    assert read(make_stars()) is None
    means = {"pmra": 20.0, "pmdec": -45.0, "e_pmRA": 0.1, "RV": 5.0, "e_RV": 0.3}
    assert read(moving(without=MOTION_ARRAYS, **means)) is None


def test_a_clusters_errors_are_not_the_stars():
    motions = read(moving(without=["pmra_error"], pmRA=20.0, e_pmRA=0.5))
    np.testing.assert_allclose(motions.pmra_error, 1.03 * make_stars()["parallax_error"])
    assert told(motions, "12 of 12 stars have no errors, so these are estimated")


@pytest.mark.parametrize("order", [1, -1])
def test_cross_matches_give_the_motions_of_the_chosen_parallaxes(order):
    joined = hstack([moving(0), in_vizier(1)][::order])
    assert_motions(read(joined), moving(0))
    assert_motions(read(joined, columns={"parallax": "Plx"}), moving(1))
    # A program that ignores case marks pmRA and pmra, and no other name.
    joined.rename_columns(
        ["pmra", "pmRA"][::order], [f"{n}_{i + 1}" for i, n in enumerate(["pmra", "pmRA"][::order])]
    )
    assert_motions(read(joined), moving(0))
    assert_motions(read(joined, columns={"parallax": "Plx"}), moving(1))
    twice = hstack([moving(0), moving(1)][::order])
    assert_motions(read(twice, columns={"parallax": "parallax_2"}), moving(int(order == 1)))


@pytest.mark.parametrize("order", [1, -1])
def test_another_sets_motions_and_errors_are_not_borrowed(order):
    joined = hstack([make_stars(), in_vizier(1)][::order])
    assert "another set of astrometry" in read(joined).problem
    assert (
        read(joined, columns={"pmra": "pmRA", "pmdec": "pmDE"}).pmra_error[0] == joined["e_pmRA"][0]
    )
    joined = hstack([moving(without=MOTION_ARRAYS[2:]), in_vizier(1)][::order])
    motions = read(joined)
    assert told(motions, "estimated")
    assert not motions.pmra_pmdec_corr.any()
    assert_motions(motions, moving(1), MOTION_ARRAYS[7:])


def test_a_rounded_copy_of_the_same_astrometry_lends_its_errors():
    copy = in_vizier(0)
    copy.round({"Plx": 3, "pmRA": 3, "pmDE": 3})
    assert_motions(read(hstack([copy, moving(without=MOTION_ARRAYS[2:])])), moving())


def test_stars_keep_what_they_have():
    table = moving()
    table["radial_velocity"] = MaskedColumn(table["radial_velocity"], mask=np.arange(12) == 0)
    table["radial_velocity"][1:4] = 0, -999, 0
    table["radial_velocity_error"][[1, 4]] = 0, np.nan
    table["pmdec"][5] = np.nan
    table["parallax"][11] = np.nan
    found, _ = prepare_noting(table, **PLAIN_DR3)
    motions = found.motions
    assert found.n_stars == 11
    for name in MOTION_ARRAYS[:4]:
        assert np.flatnonzero(np.isnan(getattr(motions, name))).tolist() == [5]
    for name in MOTION_ARRAYS[7:]:
        assert np.flatnonzero(np.isnan(getattr(motions, name))).tolist() == [0, 1, 2, 4]
    assert told(motions, "No radial velocity is known for 3 of 11 stars")
    assert "proper motions for 10 and radial velocities for 7" in describe(found)


def test_missing_correlations_are_zero_and_told():
    motions = read(moving(without=CORRELATIONS[:2]))
    assert not motions.parallax_pmra_corr.any()
    assert told(motions, "lacks parallax_pmra_corr, parallax_pmdec_corr:")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (moving(without=["pmdec"]), "no pmdec column"),
        (moving(pmra=["fast"] * 12), "does not hold numbers"),
        (moving(pmra=np.arange(12) * u.km), "has the unit 'km'"),
        (moving(pmra_error=np.arange(30, 42)), "too large to be in mas / yr"),
        (moving(without=["pmra"], pmra_1=np.arange(12), pmra_2=-np.arange(12)), "Several"),
        (moving(without=["pmra"], pmra_dr2=np.arange(12)), "another set"),
        (moving(without=[*MOTION_ARRAYS[:7], "radial_velocity_error"]), "No star has"),
    ],
)
def test_faults_wait_for_a_fit_of_velocities(table, cause):
    found = prepare_measurements(table, **PLAIN_DR3)
    assert_same_stars(found, make_stars())
    assert cause in found.motions.problem
    assert "unusable" in describe(found)


CELLS = st.one_of(
    st.lists(st.floats(), min_size=12, max_size=12),
    st.lists(st.floats(-1.1, 1.1), min_size=12, max_size=12),
    st.lists(st.sampled_from(["", "0", "1e400", "-0.99", "x", "{}"]), min_size=12, max_size=12),
    st.sampled_from([np.ones((12, 2)), [None] * 12, np.arange(12) * 1j, np.arange(12) * u.mag]),
)


@given(st.dictionaries(st.sampled_from([*MOTION_ARRAYS, "grvs_mag", "ruwe", "bp_rp"]), CELLS))
def test_no_column_disturbs_the_parallaxes_or_breaks_the_promises(columns):
    found = prepare_measurements(moving(Gmag=12.0, **columns), **PLAIN_DR3)
    assert_same_stars(found, make_stars())
    assert found.provenance["notes"] == []
    if (motions := found.motions) is None:
        return
    for name in ("pmra", "pmdec", "radial_velocity"):
        known = np.isfinite(getattr(motions, name))
        assert (getattr(motions, f"{name}_error") > 0).tolist() == known.tolist()
    for a, b, c in zip(*(getattr(motions, name) for name in CORRELATIONS), strict=True):
        assert np.linalg.eigvalsh([[1, a, b], [a, 1, c], [b, c, 1]])[0] > 0


def test_the_frames_spin_is_a_rotation_of_the_bright_stars():
    table = moving(phot_g_mean_mag=[8.0, 12.0, 13.0, np.nan] * 3)
    spins = np.array([(18.4, 33.8, -11.3), (21.3, 74.8, 2.1), (0, 0, 0), (0, 0, 0)] * 3) / 1000
    motions = read(table)
    for star, spin in enumerate(spins):
        direction = unit_vectors(table["ra"][star], table["dec"][star])
        east, north, _ = tangent_frame(direction) @ np.cross(spin, direction)
        assert motions.pmra[star] == pytest.approx(table["pmra"][star] - east, abs=1e-9)
        assert motions.pmdec[star] == pytest.approx(table["pmdec"][star] - north, abs=1e-9)
    assert told(motions, "proper motions of 6 of 12 stars")
    assert motions.references == ("cantatgaudin2021",)
    for options in ({"motion_corrections": False}, {"release": "dr2"}):
        assert_motions(read(table, **options), table)


def test_radial_velocity_corrections():
    inputs = {"grvs_mag": [13.0, 10.0, 10.0, 7.0] * 3, "rv_template_teff": [5e3, 5e3, 9e3, 5e3] * 3}
    table = moving(**inputs)
    motions = read(table)
    shift = motions.radial_velocity - table["radial_velocity"]
    np.testing.assert_allclose(shift[:4], [-0.20505, 0, 3.37, 0], atol=1e-9)
    factor = motions.radial_velocity_error / table["radial_velocity_error"]
    np.testing.assert_allclose(factor[:4], [0.97207, 1.424, 1.424, 1])
    assert motions.references == ("katz2023", "blomme2023", "babusiaux2023")
    assert_motions(read(table, motion_corrections=False), table)
    for name in ("dr2_radial_velocity", "vhelio"):
        assert_motions(
            read(moving(names=[*MOTION_ARRAYS[:7], name, f"{name}_error"], **inputs)), table
        )


@pytest.mark.parametrize(
    ("release", "covariance", "at_zero", "at_ten"),
    [
        ("dr2", "auto", 4401.3, 529.7),
        ("dr2", "lindegren2018", 800, 485.2),
        ("dr3", "auto", 700, 142.0),
        ("dr3", "lindegren2021", 292, 126.9),
        ("dr3", "maizapellaniz2021", 700, 142.0),
    ],
)
def test_the_covariance_goes_with_the_parallaxes(release, covariance, at_zero, at_ten):
    found = read(moving(), release=release, covariance=covariance).covariance
    assert 1e6 * found.variance(np.array([0.0, 10.0])) == pytest.approx([at_zero, at_ten], abs=0.1)
    assert read(moving()).covariance is None


def test_the_error_scale_and_subsamples():
    table = moving(ruwe=np.arange(1.0, 13), Gmag=15.0, bp_rp=np.arange(12) / 10)
    whole = prepare_measurements(table, error_scale=2, **PLAIN_DR3)
    part = pickle.loads(pickle.dumps(take(whole, np.array([7, 2]))))
    assert (part.ruwe.tolist(), part.bp_rp.tolist(), len(part.g_mag)) == ([3, 8], [0.2, 0.7], 2)
    table["pmra_error"] *= 2
    table["pmdec_error"] *= 2
    assert_motions(part.motions, table[[2, 7]])


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("parts", ["pm", "rv", "pm rv", "pm distance", "pm rv distance"])
def test_sky_coordinates(frame, parts):
    table, data = moving(), {}
    if "pm" in parts:
        data |= {
            "pm_ra_cosdec": table["pmra"] * u.mas / u.yr,
            "pm_dec": table["pmdec"] * u.mas / u.yr,
        }
    if "rv" in parts:
        data["radial_velocity"] = table["radial_velocity"] * u.km / u.s
    if "distance" in parts:
        data["distance"] = u.kpc / table["parallax"].data
    stars = SkyCoord(table["ra"] * u.deg, table["dec"] * u.deg, **data).transform_to(frame)
    errors = {name: table[name].data for name in table.colnames if name.endswith("error")}
    motions = read(stars, parallax=table["parallax"].data, **errors)
    for part, names in (("pm", MOTION_ARRAYS[:4]), ("rv", MOTION_ARRAYS[7:])):
        if part in parts:
            assert_motions(motions, table, names)
        else:
            assert np.isnan(getattr(motions, names[0])).all()
    errors["pmra_error"] = [1, 2] * u.km
    assert "`pmra_error` must" in read(stars, parallax=table["parallax"].data, **errors).problem


def test_photometry():
    g_mag = np.linspace(10, 18, 12)
    none = prepare_measurements(moving(gmag=g_mag, rmag=g_mag, **{"BP-RP_0": 1.0}), **PLAIN_DR3)
    assert (none.g_mag, none.bp_rp, none.ruwe) == (None, None, None)
    table = moving(gmag=g_mag + 0.02, gmag_edr3=g_mag)
    assert prepare_measurements(table, **PLAIN_DR3).g_mag.tolist() == g_mag.tolist()
    table = moving(G=g_mag, BPmag=g_mag + 0.5, RPmag=g_mag - 0.7, RUWE=[-999.0] + [1.1] * 11)
    found = prepare_measurements(table, **PLAIN_DR3)
    assert found.g_mag.tolist() == g_mag.tolist()
    assert found.bp_rp == pytest.approx([1.2] * 12)
    np.testing.assert_array_equal(found.ruwe, [np.nan] + [1.1] * 11)


@pytest.mark.parametrize("name", ["G-RP", "g_rp"])
def test_the_colour_g_minus_rp_is_not_the_band_rp(name):
    table = moving(Gmag=15.0, **{name: 0.7}, BPmag=15.5, RPmag=14.3)
    assert prepare_measurements(table, **PLAIN_DR3).bp_rp == pytest.approx([1.2] * 12)


# File: the columns of pmra, its error and the radial velocity.
REAL = {
    "ascc108_dr2_cg20_vizier_twotables.tsv": ("pmRA*", "e_pmRA*", None),
    "betapic_dr3.csv": ("pmra", "pmra_error", "radial_velocity"),
    "comaber_dr3_tarricq.txt": ("pmra", "pmra_error", "radial_velocity"),
    "hyades_dr2_archive.csv": ("pmra", "pmra_error", "radial_velocity"),
    "lamori_dr2_cantat.txt": ("pmRA__1", "e_pmRA__1", "RV"),
    "m4_edr3_vasiliev.txt": ("pmra", "pmrae", None),
    "ngc1605_edr3_members.fits": ("pmra", "pmra_error", None),
    "pleiades_dr3_rawcone.fits": ("pmra", None, None),
    "praesepe_dr3_floatids.csv": ("pmra", "e_pmRA", "radial_velocity"),
    "taurus_dr3_luhman_mrt.txt": ("pmRA", "e_pmRA", "RVel"),
}


@pytest.mark.parametrize("name", REAL)
def test_real_lists(shared, name):
    table = read_members(shared / "data" / name)
    found, _ = prepare_noting(table, motion_corrections=False)
    used = found.provenance["motion_columns"]
    assert tuple(map(used.get, ("pmra", "pmra_error", "radial_velocity"))) == REAL[name]
    assert found.motions.problem is None
    assert found.motions.pmra.tolist() == table[used["pmra"]][found.row].tolist()
    assert not (found.motions.radial_velocity == 0).any()
