"""Observed photometry, and the columns that only look like it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column, Table
from member_lists import PLAIN

from kalkayotl.members import describe, prepare_measurements

RNG, N = np.random.default_rng(4), 60
G = np.linspace(10, 18, N)
COLOUR = 0.2 * (G - 8)
EXCESS = 1.16 + 0.05 * COLOUR**2
ERROR = 0.012 * np.hypot(1, 10 ** (0.22 * (G - 13.5)))


def read(columns, parallax=1.0, brighter_than=99, capitals=False, chosen=None):
    table = Table(
        {
            "ra": RNG.normal(120, 0.1, N),
            "dec": RNG.normal(-35, 0.1, N),
            "parallax": RNG.normal(parallax, ERROR),
            "parallax_error": ERROR,
            **columns,
        }
    )[brighter_than > G]
    if capitals:
        table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
    return prepare_measurements(table, **PLAIN, columns=chosen)


@pytest.mark.parametrize(
    ("name", "details"),
    [
        *((name, {}) for name in ("GMAG", "M_G", "MG", "abs_g", "Gmag (abs)", "G", "gmag")),
        ("Gmag", {"description": "Absolute magnitude, from the apparent one"}),
        ("Gmag", {"meta": {"ucd": "phys.magAbs;em.opt"}}),
    ],
)
def test_absolute_magnitudes_are_set_aside(name, details):
    stars = read({name: Column(G - 10, **details), "BP-RP": COLOUR})
    assert stars.g_mag is None
    assert f"{name!r} is not used" in describe(stars)
    assert "absolute magnitudes" in stars.provenance["photometry_set_aside"]
    stars = read({name: Column(G - 10, **details), "mag_g": G, "BP-RP": COLOUR})
    assert stars.g_mag == pytest.approx(G)
    assert "photometry_set_aside" not in stars.provenance


@pytest.mark.parametrize(("parallax", "limit"), [(0.3, 99), (1, 99), (1, 14), (7, 99), (20, 99)])
def test_in_a_table_in_capitals_the_values_tell(parallax, limit):
    absolute = G + 5 * np.log10(parallax / 100)
    assert read({"GMAG": G}, parallax, limit, capitals=True).g_mag == pytest.approx(G[limit > G])
    assert read({"GMAG": absolute}, parallax, limit, capitals=True).g_mag is None


def test_a_description_or_the_user_overrules_the_name():
    assert read({"GMAG": G}, brighter_than=14).g_mag is None
    described = Column(G, description="Apparent G magnitude, not absolute")
    assert read({"GMAG": described}, brighter_than=14).g_mag is not None
    assert read({"GMAG": G}, brighter_than=14, chosen={"phot_g_mean_mag": "GMAG"}).g_mag is not None


def test_the_release_is_sought_in_a_bright_list_in_capitals():
    table = Table({"RA": G, "DEC": G, "PLX": RNG.normal(2, ERROR), "E_PLX": ERROR, "GMAG": G - 8})
    with pytest.warns(UserWarning, match="release"):
        assert prepare_measurements(table, zero_point=0).g_mag is None


@pytest.mark.parametrize(
    ("name", "said"),
    [
        *((name, "") for name in ("(BP-RP)0", "bp_rp_0", "(BP-RP)₀", "bp_rp_dered", "G0", "G_0")),
        ("BP-RP", "Dereddened colour"),
        ("BP-RP", "Colour, corrected for interstellar reddening"),
        ("Gmag", "Extinction-corrected G magnitude"),
    ],
)
def test_dereddened_photometry_is_set_aside(name, said):
    is_g = name.startswith("G")
    other = {"bp_rp": COLOUR} if is_g else {"Gmag": G}
    stars = read({name: Column(G if is_g else COLOUR, description=said), **other})
    assert (stars.g_mag if is_g else stars.bp_rp) is None
    assert "dereddened" in stars.provenance["photometry_set_aside"]


@pytest.mark.parametrize(
    "said", ["Not corrected for extinction", "G (uncorrected for reddening)", "Corrected G"]
)
def test_other_corrections_and_denials_leave_photometry_observed(said):
    assert read({"Gmag": Column(G, description=said)}).g_mag == pytest.approx(G)


BP_G, G_RP = 0.4 * COLOUR, 0.6 * COLOUR


@pytest.mark.parametrize(
    "columns",
    [
        {"BP-G": BP_G, "G-RP": G_RP, "BPmag": G + BP_G, "RPmag": G - G_RP},
        {"BP_G": BP_G, "G_RP": G_RP, "G_BPmag": G + BP_G, "G_RPmag": G - G_RP},
        {"G_BP": G + BP_G, "G_RP": G - G_RP},
        {"grp": np.full(N, 4), "BPmag": G + BP_G, "RPmag": G - G_RP},
        {"bp_g": BP_G, "g_rp": G_RP},
        {"BP-G": BP_G, "G-RP": G_RP, "BPmag": G + BP_G},
        {"(BP-RP)0": COLOUR - 0.3, "BPMAG": G - 9, "BPmag": G + BP_G, "RPmag": G - G_RP},
    ],
)
def test_the_colour_is_bp_minus_rp(columns):
    assert read(columns | {"Gmag": G}).bp_rp == pytest.approx(COLOUR)


@pytest.mark.parametrize("name", ["E(BP/RP)", "E_BP_RP_", "EBPRP", "phot_bp_rp_excess_factor"])
def test_the_flux_excess_is_found_by_name_and_size(name):
    assert read({name: EXCESS}).flux_excess == pytest.approx(EXCESS)
    for other in (EXCESS - 1.2, EXCESS * u.mag, Column(EXCESS, description="Reddening")):
        assert read({name: other}).flux_excess is None


@pytest.mark.parametrize(
    "name",
    ["E(BP-RP)", "E_BP-RP_", "e_BP-RP", "e_bp_rp", "ebpminrp_gspphot", "e_bp_min_rp_val", "C*"],
)
def test_a_reddening_or_an_error_is_no_flux_excess(name):
    stars = read({name: EXCESS, "E(BP/RP)Corr": EXCESS})
    assert (stars.flux_excess, stars.bp_rp) == (None, None)
