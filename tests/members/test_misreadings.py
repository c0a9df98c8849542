"""Tables whose columns invite a wrong reading: cross-matches, releases, descriptions, names."""

from decimal import Decimal

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table, hstack
from astropy_healpix import lonlat_to_healpix
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl.exceptions import InputError
from kalkayotl.members import describe, prepare_measurements
from kalkayotl.members.identifiers import read_identifiers
from kalkayotl.members.names import says_corrected

NEW, OLD = make_stars(), make_stars(seed=1)
IDS = NEW["source_id"].data
VIZIER = ["GaiaDR2", "RA_ICRS", "DE_ICRS", "Plx", "e_Plx"]


def stars(base=NEW, names=None, without=(), **columns):
    table = Table(base, names=names)
    table.remove_columns(without)
    for name, values in columns.items():
        table[name] = values
    return table


def designated(base, release, **columns):
    return stars(base, designation=[f"Gaia {release} {i}" for i in base["source_id"]], **columns)


@pytest.mark.parametrize("order", [1, -1])
def test_a_cross_match_does_not_lend_its_release_or_identifiers(order):
    joined = hstack([stars(OLD, VIZIER), stars(without=["source_id"])][::order])
    found, warnings = prepare_noting(joined)
    assert_same_stars(found, NEW, ids=False)
    assert (found.release, found.source_id.count()) == ("dr3", 0)
    assert "Assuming Gaia DR3" in warnings[0]
    assert "another set of astrometry" in warnings[1]
    assert "columns={'parallax': 'Plx'}" in " ".join(found.provenance["notes"])
    found = prepare_measurements(joined, columns={"parallax": "Plx"})
    assert_same_stars(found, OLD)
    assert found.release == "dr2"


@pytest.mark.parametrize("order", [1, -1])
def test_the_archives_columns_do_not_describe_a_catalogues_parallaxes(order):
    inputs = {"phot_g_mean_mag": 15.0, "nu_eff_used_in_astrometry": 1.5, "ruwe": 1.1}
    new = designated(NEW, "DR3", ref_epoch=2016.0, **inputs)
    joined = hstack([stars(OLD, VIZIER, Gmag=15.1), new][::order])
    found = prepare_measurements(joined, columns={"parallax": "Plx"})
    assert_same_stars(found, OLD)
    assert (found.release, found.g_mag[0], found.ruwe) == ("dr2", 15.1, None)
    found = prepare_measurements(joined)
    assert_same_stars(found, NEW)
    assert found.zero_point.tolist() == prepare_measurements(new).zero_point.tolist()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("suffixes", [("_1", "_2"), ("_x", "_y"), ("", "_2")])
def test_unmarked_columns_go_with_the_table_that_brought_them(order, suffixes):
    sets = [("dr2", OLD, stars(OLD, teff_val=5e3)), ("dr3", NEW, designated(NEW, "DR3"))][::order]
    parts = [part.copy() for *_, part in sets]
    for part, suffix in zip(parts, suffixes, strict=True):
        part.rename_columns(NEW.colnames, [name + suffix for name in NEW.colnames])
        # What only one table has stands among its other columns.
        part.add_column(part.columns.pop(part.colnames[-1]), index=2)
    for (release, truth, _), suffix in zip(sets, suffixes, strict=True):
        found = prepare_measurements(hstack(parts), columns={"parallax": f"parallax{suffix}"})
        assert_same_stars(found, truth)
        assert found.release == release


def test_a_lone_error_column_belongs_to_the_parallax_beside_it():
    joined = hstack([NEW, stars(OLD, without=["parallax_error"])])
    assert_same_stars(
        prepare_measurements(joined, columns={"parallax": "parallax_1"}, **PLAIN), NEW
    )
    with pytest.raises(InputError, match="'parallax_error' cannot serve"):
        prepare_measurements(joined, columns={"parallax": "parallax_2"}, **PLAIN)


def test_a_corrected_parallax_does_not_guess_between_two_sets_errors():
    joined = hstack(
        [
            stars(OLD, [f"{name}_1" for name in VIZIER]),
            stars(names=[f"{name}_2" for name in NEW.colnames]),
        ]
    )
    joined["plx_corr"] = NEW["parallax"] + 0.03
    with pytest.raises(InputError, match="Several columns could be the parallax error"):
        prepare_measurements(joined, columns={"parallax": "plx_corr"}, **PLAIN)


def test_a_rounded_copy_of_the_parallaxes_lends_its_errors():
    table = stars(
        without=["parallax_error"], Plx=NEW["parallax"].round(3), e_Plx=NEW["parallax_error"]
    )
    assert_same_stars(prepare_measurements(table, **PLAIN), NEW)


def test_a_shifted_copy_with_the_same_errors_is_no_other_set():
    copy = stars(NEW, ["GaiaDR3", *VIZIER[1:]], Plx=NEW["parallax"] + 0.03)
    found = prepare_measurements(hstack([copy, stars(without=["source_id"])]))
    assert_same_stars(found, NEW)
    assert found.release == "dr3"


@pytest.mark.parametrize(
    ("columns", "release", "certain"),
    [
        ({"teff_val": 5e3}, "dr2", True),
        ({"astrometric_pseudo_colour": 1.5}, "dr2", True),
        ({"astrometric_params": 31, "nu_eff_used_in_astrometry": 1.5}, "dr4", True),
        ({"astrometric_params_solved": 31, "pseudocolour": 1.5}, "dr3", True),
        ({"nu_eff_used_in_astrometry": 1.5}, "dr3", False),
        ({"nu_eff_used_in_astrometry": 1.5, "teff_val": 5e3}, "dr3", False),
        ({"teff_gspphot": 5e3, "teff_val": 5e3}, "dr3", False),
        ({"GaiaDR2": IDS, "nueff": 1.5, "Solved": 31}, "dr3", False),
        ({"GaiaDR3": IDS, "teff_val": 5e3}, "dr3", True),
        ({"GaiaDR4": IDS, "pseudocolour": 1.5}, "dr4", True),
        ({"HIP": np.arange(1, 13), "GaiaDR3": IDS}, "dr3", True),
    ],
)
def test_columns_that_only_some_releases_have(columns, release, certain):
    found = prepare_measurements(stars(without=["source_id"], **columns), **PLAIN)
    assert found.release == release
    assert ("assumed" not in found.provenance["release"]) == certain


def test_another_columns_description_does_not_name_the_release():
    table = Table(NEW, meta={"TCOMM9": "Radial velocity from Gaia DR2"})
    assert prepare_measurements(table, **PLAIN).release == "dr3"


@pytest.mark.parametrize(
    ("table", "release"),
    [
        (stars(without=["source_id"], HIP=np.arange(1, 13), parallax_error=0.3), "hipparcos"),
        (stars(GaiaDR3=IDS, hip_id=np.arange(1, 13), parallax_error=0.9), "hipparcos"),
        (stars(ref_epoch=1991.25), "hipparcos"),
        (Table(NEW, meta={"name": "I/311/hip2"}), "hipparcos"),
        (stars(ref_epoch=2015.0), "dr1"),
        (stars(without=["source_id"], GaiaDR1=IDS), "dr1"),
    ],
)
def test_older_catalogues_need_the_users_corrections(table, release):
    for options in ({}, {"zero_point": 0}, {"release": release}):
        with pytest.raises(InputError, match=f"(?i){release}.*zero_point=0 and covariance=None"):
            prepare_measurements(table, **options)
    found = prepare_measurements(table, **PLAIN)
    assert (found.release, found.n_stars) == (release, 12)


@pytest.mark.parametrize(
    ("release", "covariance", "warned"),
    [
        ("DR3", "vasiliev2019", True),
        ("EDR3", "Lindegren+2018", True),
        ("DR2", "lindegren2021", True),
        ("DR2", "lindegren2018", False),
        ("EDR3", "maizapellaniz2021", False),
    ],
)
def test_another_releases_covariance_is_honoured_with_a_warning(release, covariance, warned):
    found, warnings = prepare_noting(designated(NEW, release), covariance=covariance, zero_point=0)
    assert found.covariance.name[-4:] == covariance[-4:]
    assert ["was measured on" in each for each in warnings] == [True] * warned


DESCRIPTIONS = {
    True: [
        "Parallax after zero-point correction",
        "Parallax, zero-point removed",
        "Corrected parallax",
        "Gaia DR3 parallax (corrected)",
        "Parallax corrected following Lindegren et al. 2021",
        "Parallax with the ZP offset subtracted; errors not inflated",
        "Parallax, corrected for the zero point but not for binarity",
        "Parallax including the zeropoint correction",
        "Bias-corrected parallax (not the raw one)",
        "Parallax (zero-point correction: applied)",
    ],
    False: [
        "Parallax, no zero-point correction applied",
        "No zero-point correction applied",
        "Parallax before zero-point correction",
        "Uncorrected parallax",
        "Parallax, not corrected",
        "Parallax, not yet corrected for the offset",
        "Parallax; the zero point has not been subtracted",
        "Parallax; the zero point hasn't been removed",
        "Parallax without zero-point correction",
        "Parallax, to be corrected for the zero point",
        "Parallax, zero-point correction (not applied)",
        "Raw parallax (see Plxc for the corrected one)",
    ],
    None: [
        "",
        "Absolute stellar parallax",
        "Parallax corrected for perspective",
        "Parallax, with corrected errors",
        "Parallax used to derive the zero point",
        "Parallax, not corrected for binarity",
    ],
}


@pytest.mark.parametrize(
    ("verdict", "text"), [(key, text) for key, texts in DESCRIPTIONS.items() for text in texts]
)
def test_descriptions_of_the_zero_point(verdict, text):
    assert says_corrected(text) is verdict
    table = stars(ref_epoch=2015.5)
    table["parallax"].description = text
    found, warnings = prepare_noting(table)
    assert found.zero_point == pytest.approx(-0.029 * {True: 0, False: 1, None: 0.65}[verdict])
    assert len(warnings) == bool(verdict)
    assert ("zero_point=0" in describe(found)) == (verdict is not False)


def test_no_hint_where_the_table_or_the_user_settles_the_zero_point():
    table = stars(ref_epoch=2016.0)
    assert "zero_point=0" not in describe(prepare_measurements(table, zero_point=-0.02))
    table["parallax_over_error"] = table["parallax"] / table["parallax_error"]
    assert "zero_point=0" not in describe(prepare_measurements(table))


PRINTINGS = [repr, "{:.15e}".format, "{:.16e}".format]


@given(st.integers(0, 2**32), st.sampled_from([6 * 10**16, 6 * 10**17, 6 * 10**18]))
def test_identifiers_printed_from_doubles_are_damaged_and_true_ones_are_not(seed, start):
    exact = start + 128 * np.random.default_rng(seed).choice(10**12, 40, replace=False)
    assert read_identifiers(Table({"id": exact}), "id").n_damaged == 0
    for printed in PRINTINGS:
        values = np.array([int(Decimal(printed(float(each)))) for each in exact])
        if (values != exact).any():
            assert read_identifiers(Table({"id": values}), "id").n_damaged == 40


def test_stars_whose_damaged_identifiers_collide_are_both_kept():
    values = [int(Decimal(repr(float(each)))) for each in IDS]
    found, (warning,) = prepare_noting(stars(source_id=[*values[:11], values[0]]), **PLAIN)
    assert found.n_stars == 12
    assert "lost digits" in warning


def test_a_part_that_went_through_a_spreadsheet():
    table = stars(source_id=np.where(np.arange(12) < 6, IDS // 10**4 * 10**4, IDS))
    found, _ = prepare_noting(table, **PLAIN)
    assert found.source_id.tolist() == [None] * 6 + IDS[6:].tolist()


def in_place(**position):
    """Stars whose identifiers encode their positions, as Gaia's do."""
    table = make_stars(**position)
    cells = lonlat_to_healpix(table["ra"] * u.deg, table["dec"] * u.deg, 4096, order="nested")
    table["source_id"] = cells * 2**35 + 128 * np.arange(12) + 1
    return table


@pytest.mark.parametrize("name", ["col0", "Unnamed: 0", "index"])
def test_identifiers_in_a_nameless_column(name):
    truth = in_place()
    assert_same_stars(prepare_measurements(stars(truth, [name, *NEW.colnames[1:]]), **PLAIN), truth)
    assert (
        prepare_measurements(stars(NEW, [name, *NEW.colnames[1:]]), **PLAIN).source_id.count() == 0
    )


@pytest.mark.parametrize(("ra", "dec"), [(56.6, 24.1), (5.0, 60.0), (300.0, -40.0)])
def test_identifiers_reveal_hours_and_radians(ra, dec):
    truth = in_place(ra=ra, dec=dec)
    assert_same_stars(prepare_measurements(truth, **PLAIN), truth)
    hours = stars(truth, ra=truth["ra"] / 15)
    radians = stars(truth, ra=np.radians(truth["ra"]), dec=np.radians(truth["dec"]))
    for table, unit in ((hours, "hours"), (radians, "radians")):
        found, (warning,) = prepare_noting(table, **PLAIN)
        assert_same_stars(found, truth, position_tolerance=1e-9)
        assert f"is in {unit}" in warning
    _, (warning,) = prepare_noting(stars(hours, without=["source_id"]), **PLAIN)
    assert "If it is in hours" in warning
    hours["ra"].unit = u.deg
    found, (warning,) = prepare_noting(hours, **PLAIN)
    assert "Correct its unit" in warning
    assert found.ra.max() < 24


PROBABILITIES = np.linspace(0.02, 0.98, 12)


@pytest.mark.parametrize(
    "name", ["probs", "probs_final", "membership_certainty", "P_cl", "prob_upmask", "probabilities"]
)
def test_names_of_a_membership(name):
    table = stars(**{name: PROBABILITIES * (100 if "certainty" in name else 1)}, field_prob=0.5)
    found = prepare_measurements(table, min_membership=0.5, **PLAIN)
    assert found.membership == pytest.approx(PROBABILITIES[6:])


@pytest.mark.parametrize(
    "columns",
    [
        *(
            {name: PROBABILITIES}
            for name in ("field_prob", "binary_prob", "non_member_prob", "bg_prob", "prob_field")
        ),
        {"pml": 1.0, "pmb": PROBABILITIES},
        {"pmb": PROBABILITIES * u.mas / u.yr},
        {"Prob": Table.Column(PROBABILITIES, description="Probability of being a binary")},
    ],
)
def test_other_probabilities_are_no_membership(columns):
    assert prepare_measurements(stars(**columns), **PLAIN).membership is None
    with pytest.raises(InputError, match="no membership probability column"):
        prepare_measurements(stars(**columns), min_membership=0.5, **PLAIN)


def test_a_cut_on_an_unfamiliar_probability_is_announced():
    found, (warning,) = prepare_noting(stars(my_prob=PROBABILITIES), min_membership=0.5, **PLAIN)
    assert found.n_stars == 6
    assert "'my_prob' is taken for" in warning


def test_dplx_is_an_error_only_if_it_can_be():
    names, offset = [*NEW.colnames[:3], "plx", "e_plx"], NEW["parallax"] - 7.4
    for dplx in (offset, np.abs(offset)):
        assert_same_stars(prepare_measurements(stars(NEW, names, dplx=dplx), **PLAIN), NEW)
    assert_same_stars(prepare_measurements(stars(NEW, [*names[:4], "dplx"]), **PLAIN), NEW)
    with pytest.raises(InputError, match="'dplx' cannot serve"):
        prepare_measurements(stars(NEW, [*names[:4], "dplx"], dplx=offset), **PLAIN)


def test_a_round_number_of_gaia_sources_suggests_truncation():
    table = make_stars(2000)
    (warning,) = prepare_noting(table, **PLAIN)[1]
    assert "truncated" in warning
    table["source_id"] = np.arange(2000)
    assert prepare_noting(table, **PLAIN)[1] == []


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (stars(without=["parallax"], distance_pc=135.0), "'distance_pc' cannot replace it"),
        (stars(without=["parallax_error"], RPlx=90.0), "'parallax' divided by 'RPlx'"),
    ],
)
def test_refusals_name_what_the_table_has_instead(table, cause):
    with pytest.raises(InputError, match=cause):
        prepare_measurements(table, **PLAIN)
