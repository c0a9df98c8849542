"""Which columns are chosen, and how their values are understood."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, vstack
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl.exceptions import InputError
from kalkayotl.members import MemberList, prepare_measurements

STARS = make_stars(dec=-0.1)
POSITIONS = SkyCoord(STARS["ra"], STARS["dec"], unit="deg")


def changed(names=None, *, without=(), **columns):
    table = STARS.copy()
    if names:
        table.rename_columns(table.colnames, names)
    table.remove_columns(without)
    for name, values in columns.items():
        table[name] = values
    return table


def prepare(table, **options):
    return prepare_measurements(table, **PLAIN | options)


@pytest.mark.parametrize(
    "names",
    [
        "SOURCE_ID RA DEC PARALLAX PARALLAX_ERROR",
        "Source RA_ICRS DE_ICRS Plx e_Plx",
        "GaiaDR3 RAdeg DEdeg plx e_plx",
        "GaiaEDR3 _RA.icrs _DE.icrs Plx ePlx",
        "ID RAJ2000 DEJ2000 plx plx_err",
        "gaia_dr3_source_id ra_deg dec_deg parallax_mas parallax_error_mas",
        "source_id_1 ra_x dec_x parallax_x parallax_error_x",
        "gaia_id gaia_ra gaia_dec gaia_parallax gaia_parallax_error",
        "g.source_id g.ra g.dec g.parallax g.parallax_error",
        "main_id ra dec plx_value plx_err",
        "id $\\alpha$ $\\delta$ ϖ σ_ϖ",
        "sourceID R.A. Decl. varpi sigma_varpi",
        "DR3Name RA(ICRS) Dec(J2000) Plx_dr3 e_Plx_dr3",
    ],
)
def test_usual_names(names):
    assert_same_stars(prepare(changed(names.split())), STARS)


def test_times_and_vectors_are_passed_over():
    table = changed(epoch=Time([2016.0] * 12, format="jyear"), id=np.ones((12, 2)))
    assert_same_stars(prepare(table), STARS)


def test_ucds_name_what_names_do_not():
    table = changed(["c1", "c2", "c3", "c4", "c5"])
    ucds = ["meta.id", "pos.eq.ra", "pos.eq.dec", "pos.parallax.trig", "stat.error;pos.parallax"]
    for column, ucd in zip(table.itercols(), ucds, strict=True):
        column.meta["ucd"] = ucd
    assert_same_stars(prepare(table), STARS)


def test_archive_names_come_first():
    other = make_stars(seed=1)
    table = changed(RAdeg=other["ra"], DEdeg=other["dec"], plx=other["parallax"], e_plx=0.1)
    assert_same_stars(prepare(table), STARS)


def test_two_candidates_are_refused_and_a_choice_brings_its_own_set():
    table, other = changed([f"{name}_2" for name in STARS.colnames]), make_stars(seed=1)
    for name in other.colnames:
        table.add_column(other[name], name=f"{name}_1", index=0)
    with pytest.raises(InputError, match=r"'parallax_1', 'parallax_2'.*columns=\{'parallax': "):
        prepare(table)
    assert_same_stars(prepare(table, columns={"parallax": "parallax_2"}), STARS)
    assert_same_stars(prepare(table, columns={"parallax_error": "PARALLAX_ERROR_1"}), other)


@pytest.mark.parametrize("columns", [None, {"parallax": "parallax"}])
@pytest.mark.parametrize("rival", [7.4, make_stars(seed=1)["parallax"]])
def test_another_sets_errors_are_not_borrowed(columns, rival):
    table = changed(without=["parallax_error"], plx=rival, e_plx=STARS["parallax_error"])
    with pytest.raises(InputError, match=r"no parallax error column.*'e_plx' cannot serve"):
        prepare(table, columns=columns)


def test_a_clusters_mean_is_not_taken_for_the_stars():
    names = ["Source", "RA_ICRS", "DE_ICRS", "Plx", "e_Plx"]
    assert_same_stars(
        prepare(changed(names, ra=56.6, dec=0, parallax=7.4, parallax_error=0.1)), STARS
    )
    with pytest.raises(InputError, match="'Plx' cannot serve"):
        prepare(changed(names, Plx=7.4))


def test_nor_is_the_mean_of_each_of_several_clusters():
    names = ["Source", "ra", "dec", "Plx_1", "e_Plx_1"]
    table = vstack(
        [
            changed(names, Name=name, Plx=plx, e_Plx=plx / 50)
            for name, plx in (("A", 1.0), ("B", 2.0))
        ]
    )
    listing = MemberList(table, by="name", **PLAIN)
    second = listing.measurements(np.asarray(table["Name"] == "B"))
    assert_same_stars(second, STARS)
    assert second.row.tolist() == list(range(12, 24))


@pytest.mark.parametrize("names", [STARS.colnames, ["Source", "RA", "Dec", "plx", "e_plx"]])
def test_equal_errors_and_coincident_stars_are_data(names):
    table = changed(names, **{names[1]: 10.0, names[2]: 20.0, names[4]: 0.05})
    assert prepare(table).parallax_error.tolist() == [0.05] * 12


def test_equal_parallaxes_under_the_archive_name_are_doubted():
    measurements, (warning,) = prepare_noting(changed(parallax=7.4), **PLAIN)
    assert measurements.n_stars == 12
    assert "same value" in warning


@pytest.mark.parametrize("n", [1, 2])
def test_one_or_two_stars(n):
    assert_same_stars(prepare(changed(["Source", "RAdeg", "DEdeg", "Plx", "e_Plx"])[:n]), STARS[:n])


@pytest.mark.parametrize("sep", [":", " ", "letters"])
@pytest.mark.parametrize("ra_unit", [u.hourangle, u.deg])
def test_sexagesimal(sep, ra_unit):
    style = {"precision": 5, "pad": True} | ({} if sep == "letters" else {"sep": sep})
    table = changed(
        ra=POSITIONS.ra.to_string(ra_unit, **style), dec=POSITIONS.dec.to_string(**style)
    )
    assert (STARS["dec"] < 0).any()
    assert_same_stars(prepare(table), STARS, position_tolerance=1e-7)


def test_a_unit_settles_small_sexagesimal_angles():
    table = {"ra [deg]": ["12:30:00"], "dec": ["85:00:00"], "plx": [1.0], "e_plx": [0.1]}
    assert prepare(table).ra[0] == 12.5


@given(st.floats(0, 359.99), st.floats(-90, 90))
def test_sexagesimal_anywhere(ra, dec):
    written = SkyCoord(ra, dec, unit="deg").to_string("hmsdms", sep=":", precision=4).split()
    found = prepare({"ra": written[:1], "dec": written[1:], "plx": [1.0], "e_plx": [0.1]})
    assert (found.ra[0], found.dec[0]) == pytest.approx((ra, dec), abs=1e-6)


def test_galactic_and_mixin_coordinates():
    galactic = POSITIONS.galactic
    for columns in (
        {"GLON": galactic.l.deg, "GLAT": galactic.b.deg},
        {"l": galactic.l.to(u.rad), "b": galactic.b},
        {"position": galactic},
    ):
        table = changed(without=["ra", "dec"], **columns)
        assert_same_stars(prepare(table), STARS, position_tolerance=1e-9)


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ("e_Plx", u.uas, 1e3),
        ("e_Plx", u.arcsec, 1e-3),
        ("e_Plx (µas)", None, 1e3),
        ("plx_err_arcsec", None, 1e-3),
    ],
)
def test_labelled_units_convert(name, unit, factor):
    table = changed(without=["parallax_error"], **{name: STARS["parallax_error"] * factor})
    table[name].unit = unit
    assert_same_stars(prepare(table), STARS)
    assert_same_stars(prepare(QTable(table)), STARS)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (changed(without=["parallax"]), "no parallax column"),
        (changed(without=["parallax_error"]), "no parallax error column"),
        (changed(without=["ra"]), "no right ascension column"),
        (changed(without=["dec"]), "no declination column"),
        (STARS[:0], "empty"),
        (changed(parallax=STARS["parallax"] * u.pc), "'parallax' has the unit 'pc'"),
        (changed(ra=STARS["ra"] * u.km), "'ra' has the unit 'km'"),
        (changed(parallax_error=STARS["parallax_error"] * 1000), "too large to be in mas"),
        (changed(parallax=STARS["parallax"] * u.uas), "could be in uas or in mas"),
        (changed(parallax=["near"] * 12), "row 0 has 'near'"),
        (changed(parallax=np.ones((12, 2))), "no parallax column"),
        (changed(without=["dec"], Delta=STARS["dec"]), "no declination column"),
        (changed(dec=STARS["ra"] + 100), "swapped"),
        (changed(parallax_error=0.0), "No usable star"),
        ([1, 2], "must be an astropy Table"),
    ],
)
def test_refusals_name_the_cause(table, cause):
    with pytest.raises(InputError, match=cause):
        prepare(table)


@pytest.mark.parametrize(
    ("columns", "cause"), [({"plx": "parallax"}, "unknown key 'plx'"), ({"ra": "x"}, "names 'x'")]
)
def test_wrong_columns_argument(columns, cause):
    with pytest.raises(InputError, match=cause):
        prepare(STARS, columns=columns)


@given(
    st.lists(st.integers(2**32, 2**63 - 2), min_size=1, max_size=4, unique=True),
    st.sampled_from(["{}", "Gaia DR3 {}", " GAIA EDR3  {} ", "{:,}", "'{}"]),
)
def test_identifiers_keep_every_digit(values, style):
    values = [value | 1 for value in values if value < 2**63 - 2] or [2**62 + 1]
    values = list(dict.fromkeys(values))
    table = STARS[: len(values)].copy()
    table["source_id"] = [style.format(value) for value in values]
    assert prepare(table).source_id.tolist() == values


EXACT = STARS["source_id"].data


@pytest.mark.parametrize(
    "damaged",
    [
        EXACT.astype(float),
        EXACT.astype(float).astype(int),
        EXACT // 10**4 * 10**4,
        [f"{value:.5E}" for value in EXACT],
    ],
    ids=["floats", "through floats", "15 digits", "spreadsheet text"],
)
def test_damaged_identifiers_are_reported_and_withheld(damaged):
    measurements, (warning,) = prepare_noting(changed(source_id=damaged), **PLAIN)
    assert "lost digits" in warning
    assert measurements.source_id.tolist() == [None] * 12
    measurements, _ = prepare_noting(changed(source_id=damaged, GaiaDR3=EXACT), **PLAIN)
    assert_same_stars(measurements, STARS)


def test_other_labels_are_identifiers_only_on_request():
    table = changed(without=["source_id"], ID=np.arange(12), Name=[f"HII {n}" for n in range(12)])
    assert prepare(table).source_id.tolist() == [None] * 12
    assert prepare(table, columns={"source_id": "Name"}).source_id[1] == "HII 1"


def test_the_identifiers_are_those_of_the_release():
    table = changed(without=["source_id"], dr2_source_id=EXACT + 128, dr3_source_id=EXACT)
    assert prepare(table, release="dr2").source_id[0] == EXACT[0] + 128
    assert prepare(table, release="edr3").source_id[0] == EXACT[0]


def test_sky_coordinates():
    errors = STARS["parallax_error"] * u.mas
    given_parallax = prepare(
        POSITIONS.galactic, parallax=STARS["parallax"] * u.mas, parallax_error=errors.to(u.uas)
    )
    placed = SkyCoord(POSITIONS.ra, POSITIONS.dec, distance=u.kpc / STARS["parallax"].data)
    for measurements in (given_parallax, prepare(placed.fk5, parallax_error=errors)):
        assert_same_stars(measurements, STARS, ids=False, position_tolerance=1e-9)
    assert prepare(POSITIONS[0], parallax=7 * u.mas, parallax_error=0.1 * u.mas).n_stars == 1
    with pytest.raises(InputError, match="needs `parallax=`"):
        prepare(POSITIONS, parallax_error=errors)
    with pytest.raises(InputError, match="has 12 rows"):
        prepare(placed, parallax_error=errors[:3])
    with pytest.raises(InputError, match="go with a SkyCoord"):
        prepare(STARS, parallax_error=errors)
