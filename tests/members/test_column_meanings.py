"""Columns whose name, description or neighbours change what their numbers mean."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn, Table
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl.exceptions import InputError
from kalkayotl.members import describe, prepare_measurements
from kalkayotl.members.names import lacks_cosine, match_name, other_frame

STARS, RNG = make_stars(), np.random.default_rng(2)
IDS, ERROR = STARS["source_id"].data, STARS["parallax_error"].data
MOTIONS = {
    "pmra": RNG.normal(20, 1, 12),
    "pmdec": RNG.normal(-45, 1, 12),
    "pmra_error": 1.1 * ERROR,
    "pmdec_error": 0.9 * ERROR,
    "radial_velocity": RNG.normal(6, 1, 12),
    "radial_velocity_error": RNG.uniform(0.3, 1, 12),
}
COSINE = np.cos(np.radians(STARS["dec"].data))


def stars(without=(), meta=None, **columns):
    every = {name: STARS[name].data for name in STARS.colnames} | MOTIONS
    return Table({k: v for k, v in every.items() if k not in without} | columns, meta=meta)


def read(table, **options):
    return prepare_measurements(table, **PLAIN | options)


def assert_motions(motions, names=tuple(MOTIONS)):
    for name in names:
        np.testing.assert_allclose(getattr(motions, name), MOTIONS[name], err_msg=name)


@pytest.mark.parametrize(
    "columns",
    [
        {"radial_velocity": 1000 * MOTIONS["radial_velocity"]},
        {"radial_velocity": MOTIONS["radial_velocity"] / 3e5},
        {"radial_velocity": ["fast"] * 12},
        {"radial_velocity_error": MOTIONS["radial_velocity_error"] * u.pc},
        {"radial_velocity": Column(MOTIONS["radial_velocity"], description="LSR velocity")},
    ],
)
def test_bad_radial_velocities_leave_the_proper_motions(columns):
    found = read(stars(**columns))
    assert found.motions.problem is None
    assert_motions(found.motions, list(MOTIONS)[:4])
    assert np.isnan([found.motions.radial_velocity, found.motions.radial_velocity_error]).all()
    (caution,) = found.motions.cautions
    assert repr(next(iter(columns))) in caution
    assert "radial velocities are not used" in describe(found)


def scaled(factor, names=("pmra", "pmdec")):
    return {name: MOTIONS[name] * factor for name in names}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (stars(**scaled(1e-3)), "'pmra' scatter far less than their errors.*arcsec / yr"),
        (stars(**scaled(1 / 3.6e6)), "'pmra' scatter far less"),
        (stars(**scaled(1e-3, ["pmdec"])), "'pmdec' scatter far less"),
        (stars(["pmra_error", "pmdec_error"], **scaled(1e-3)), "'pmra' scatter far less"),
        (stars(**scaled(1e-3 * np.linspace(-3, 3, 12))), "'pmra' and 'pmdec'.*arcsec / yr"),
        (stars(parallax=STARS["parallax"] / 10, **scaled(100)), "'pmra' and 'pmdec'.*uas / yr"),
        (
            stars(pmdec=Column(MOTIONS["pmdec"], description="Relative to the cluster's mean")),
            "'pmdec' is not heliocentric",
        ),
    ],
)
def test_bad_proper_motions_leave_the_radial_velocities(table, words):
    motions = read(table).motions
    assert re.search(words, motions.problem)
    assert np.isnan(motions.pmra).all()
    assert_motions(motions, list(MOTIONS)[4:])


def test_a_stated_unit_is_believed_but_doubted():
    assert_motions(read(stars(**scaled(1e-3 * u.arcsec / u.yr))).motions)
    motions = read(stars(**scaled(1e-3 * u.mas / u.yr))).motions
    assert motions.problem is None
    assert "scatter far less" in motions.cautions[0]


@pytest.mark.parametrize("name", ["pmRAcosDE", "pmRA*cos(DE)", "mu_alpha_cosde", "muDE", "varpi"])
def test_a_quantity_is_not_its_own_error(name):
    (role,) = match_name(name)
    assert not role.endswith("error")


def test_a_second_motion_named_with_its_cosine():
    table = stars(["pmra_error"], pmRAcosDE=MOTIONS["pmra"] * COSINE)
    motions = read(table).motions
    np.testing.assert_allclose(motions.pmra_error, 1.03 * ERROR)
    assert "columns={'pmra': 'pmRAcosDE'}" in motions.cautions[0]
    assert read(table, columns={"pmra": "pmRAcosDE"}).motions.cautions == ()


COSINES = {
    True: [
        "Proper motion in right ascension, not multiplied by cos(DE)",
        "Proper motion in RA (without the cos δ factor)",
        "pmRA; no cos(dec)",
        "Does not include the cosine of the declination",
        "Proper motion in RA, cos(Dec) not applied",
        "Proper motion in RA, not corrected for cos(delta)",
        "Must be multiplied by cos(dec)",
        "Gaia's pmra divided by cos(dec)",
    ],
    False: [
        "Proper motion in right ascension direction, pmRA*cosDE",
        "Proper motion in RA (mu_alpha cos(delta)), not corrected for the spin",
        "pmRA*cos(DE) not corrected for the spin",
        "Includes cos(dec); no need to multiply",
        "No need to multiply by cos(dec)",
    ],
    None: ["", "Proper motion in RA, not corrected", "No cosmic rays"],
}


@pytest.mark.parametrize(("lacks", "text"), [(k, t) for k, texts in COSINES.items() for t in texts])
def test_descriptions_of_the_cosine(lacks, text):
    assert lacks_cosine(text) is lacks
    table = stars(**scaled(1 / COSINE if lacks else 1, ["pmra", "pmra_error"]))
    table["pmra"].description = text
    motions = read(table).motions
    assert_motions(motions)
    assert ["cos δ" in each for each in motions.cautions] == [True] * bool(lacks)


@pytest.mark.parametrize(
    ("text", "is_other"),
    [
        ("Radial velocity with respect to the Local Standard of Rest", True),
        ("V_LSR", True),
        ("Velocity, converted from heliocentric to LSR", True),
        ("Galactocentric radial velocity", True),
        ("Proper motion, corrected for the solar reflex motion", True),
        ("Heliocentric radial velocity (not LSR)", False),
        ("Barycentric velocity, converted from the LSR", False),
        ("Proper motion, not corrected for the solar motion", False),
        ("Spectroscopic radial velocity in the Solar system barycentric reference frame", False),
    ],
)
def test_descriptions_of_the_frame(text, is_other):
    assert bool(other_frame(text)) == is_other


def test_the_heliocentric_velocities_are_taken_unless_others_are_named():
    lsr = Column(MOTIONS["radial_velocity"] + 9, description="LSR velocity")
    table = stars(radial_velocity=lsr, HRV=MOTIONS["radial_velocity"])
    table["e_HRV"] = MOTIONS["radial_velocity_error"]
    assert_motions(read(table).motions)
    named = read(table, columns={"radial_velocity": "radial_velocity"})
    assert named.motions.radial_velocity.tolist() == lsr.tolist()


@pytest.mark.parametrize(
    ("pattern", "power"),
    [("{}_ivar", -2), ("ivar_{}", -2), ("{}_inv_var_dr3", -2), ("{}_variance", 2)],
)
def test_variances_and_their_inverses(pattern, power):
    table = stars()
    for name in ("parallax", "pmra", "pmdec", "radial_velocity"):
        table[pattern.format(name)] = table.columns.pop(f"{name}_error") ** power
    before = table.copy()
    found = read(table)
    assert_same_stars(found, STARS)
    assert_motions(found.motions)
    assert (table == before).all()


def test_inverse_variances_have_units_and_gaps_and_yield_to_errors():
    weights = np.where(np.arange(12) == 4, 0, (1000 * ERROR) ** -2) / u.uas**2
    found, _ = prepare_noting(stars(["parallax_error"], plx_ivar=weights), **PLAIN)
    assert_same_stars(found, STARS[np.arange(12) != 4])
    assert_same_stars(read(stars(["parallax_error"], plx_var=ERROR, e_plx=ERROR)), STARS)


@pytest.mark.parametrize(
    "names", ["pm_err_maj pm_err_min pm_err_angle", "PM_ERR_MAJA PM_ERR_MINA PM_ERR_ANGLE"]
)
def test_an_error_ellipse(names):
    angles = np.linspace(0, 165, 12)
    ellipse = dict(zip(names.split(), [1.2 * ERROR, 0.7 * ERROR, angles], strict=True))
    motions = read(stars(["pmra_error", "pmdec_error"], **ellipse)).motions
    for star, angle in enumerate(np.radians(angles)):
        # The columns are the major and the minor axis, along east and north.
        axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
        axes *= ERROR[star] * np.array([1.2, 0.7])
        east, north = motions.pmra_error[star], motions.pmdec_error[star]
        cross = motions.pmra_pmdec_corr[star] * east * north
        np.testing.assert_allclose([[east**2, cross], [cross, north**2]], axes @ axes.T, atol=1e-12)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("rough", "exact"),
    [
        ("RA Decl", "ra dec"),
        ("RA DEC", "ra dec"),
        ("RA Decl", "RA_ICRS DE_ICRS"),
        ("RAJ2000 dec", "RAJ2000 DEJ2000"),
    ],
)
def test_both_coordinates_come_from_one_pair(rough, exact, order):
    position = STARS["ra"].data, STARS["dec"].data
    pairs = dict(zip(rough.split(), np.round(position, 2), strict=True))
    pairs |= dict(zip(exact.split(), position, strict=True))
    assert_same_stars(read(stars(["ra", "dec"], **dict(list(pairs.items())[::order]))), STARS)


def test_a_unit_in_a_name_yields_to_the_values():
    ra, dec = STARS["ra"].data, STARS["dec"].data - 24
    for values in ((ra, dec), np.radians([ra, dec])):
        found = read(stars(["ra", "dec", "source_id"], RArad=values[0], DErad=values[1]))
        np.testing.assert_allclose([found.ra, found.dec], [ra, dec])
        assert ("'DErad' is read in degrees" in describe(found)) == (values[0] is ra)
    with pytest.raises(InputError, match="Check its unit"):
        read(stars(ra=ra * u.rad))


@pytest.mark.parametrize("generic", ["gaia_id", "source_id", "Source"])
@pytest.mark.parametrize(("epoch", "wanted"), [(2016.0, "dr3"), (2015.5, "dr2")])
@pytest.mark.parametrize("copied", ["dr2", "dr3"])
def test_identifiers_are_of_the_astrometrys_release(generic, epoch, wanted, copied):
    ids = {"dr2": IDS, "dr3": IDS + 128 * (np.arange(12) < 2)}
    labelled = {f"{release}_source_id": values for release, values in ids.items()}
    table = stars(["source_id"], **{generic: ids[copied]}, **labelled, ref_epoch=[epoch] * 12)
    assert read(table).source_id.tolist() == ids[wanted].tolist()


def designations(release):
    return [f"Gaia {release} {each}" for each in IDS]


DR2_ERRORS = {"pmra_error": 1.8 * ERROR, "pmdec_error": 1.5 * ERROR}


@pytest.mark.parametrize(
    ("table", "release", "noted"),
    [
        (stars(designation=designations("DR3"), epoch=[2015.5] * 12), "dr3", "2015.5"),
        (stars(designation=designations("DR3"), ref_epoch=[2015.5] * 12), "dr3", "2015.5"),
        (stars(designation=designations("EDR3"), Epoch=[2015.0] * 12), "edr3", "2015.0"),
        (stars(designation=designations("DR2"), epoch=[2016.0] * 12), "dr2", "2016.0"),
        (stars(["source_id"], GaiaDR3=IDS, epoch=[2015.5] * 12), "dr3", "2015.5"),
        (stars(meta={"release": "DR3"}, ref_epoch=[2015.5] * 12), "dr3", "2015.5"),
        (stars(epoch=[2015.5] * 12), "dr2", "from column 'epoch'"),
        (stars(**DR2_ERRORS), "dr2", "errors of the proper motions"),
        (stars(**DR2_ERRORS, dr2_source_id=IDS, dr3_source_id=IDS), "dr2", "(assumed)"),
        (stars(**DR2_ERRORS, designation=designations("DR3")), "dr3", "from column"),
        (
            stars(**DR2_ERRORS, designation=designations("DR3"), ref_epoch=[2015.5] * 12),
            "dr2",
            "(assumed)",
        ),
        (stars(), "dr3", "(assumed)"),
    ],
)
def test_which_clue_settles_the_release(table, release, noted):
    found, warnings = prepare_noting(table)
    assert found.release == release
    assert noted in " ".join([found.provenance["release"], *found.provenance["notes"]])
    assert len(warnings) == ("assumed" in found.provenance["release"])


FLAGS = np.arange(12) % 5 == 0


@pytest.mark.parametrize(
    "flags",
    [
        FLAGS,
        FLAGS * 1,
        np.where(FLAGS, "true", "false"),
        np.where(FLAGS, "T", ""),
        MaskedColumn(np.ones(12, bool), mask=~FLAGS),
    ],
)
def test_unreliable_solutions_of_dr4_are_rejected(flags):
    found, (warning,) = prepare_noting(stars(unreliable_astrometry=flags), **PLAIN)
    assert found.release == "dr4"
    assert_same_stars(found, STARS[~FLAGS])
    assert found.rejected_reasons == ("flagged in unreliable_astrometry",) * 3
    assert "unreliable_astrometry: 3" in warning


@pytest.mark.parametrize(("separator", "line_end"), [(";", "\r\n"), ("\t", "\r"), ("|", "\n")])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_copies_in_other_dialects_mean_the_same(tmp_path, separator, line_end, encoding):
    names = [name.replace(" ", "\u00a0") for name in designations("DR3")]
    table = stars(["source_id", "parallax_error"], parallax_ivar=ERROR**-2, designation=names)
    table["epoch"], table["radial_velocity"][:5] = 2015.5, 0
    rows = [table.colnames, *([str(cell) for cell in row] for row in table)]
    path = tmp_path / "stars.csv"
    path.write_bytes("".join(separator.join(row) + line_end for row in rows).encode(encoding))
    found = read(path)
    assert_same_stars(found, STARS)
    assert (found.release, np.isnan(found.motions.radial_velocity).sum()) == ("dr3", 5)
