"""Real member lists, read with no arguments."""

import numpy as np
import pytest
from astropy.table import Table
from member_lists import prepare_noting

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import MemberList, describe

# File: usable stars, release, parallax column, zero point, and what must be warned about.
EXPECTED = {
    "ruprecht147_dr2.csv": (218, "dr2", "parallax", -0.029, ["Assuming"]),
    "hyades_edr3_ding.csv": (370, "dr3", "parallax", None, ["Assuming"]),
    "comaber_dr3_tarricq.txt": (218, "dr3", "parallax", None, []),
    "pleiades_dr3_archive.csv": (1110, "dr3", "parallax", None, []),
    "pleiades_dr3_rawcone.fits": (
        43033,
        "dr3",
        "parallax",
        None,
        ["Assuming", "truncated", "6967"],
    ),
    "taurus_dr3_luhman_mrt.txt": (417, "dr3", "plx", None, ["115"]),
    "alphaper_dr2_archive_binary2.vot": (694, "dr2", "parallax", -0.029, []),
    "praesepe_dr3_floatids.csv": (
        990,
        "dr3",
        "parallax",
        None,
        ["lost digits", "23"],
    ),
    "ascc108_dr2_cg20_vizier_twotables.tsv": (188, "dr2", "Plx", -0.029, []),
    "ngc188_dr3_upmask.csv": (1652, "dr3", "parallax", None, []),
    "ngc6819_dr3_zp_applied.csv": (821, "dr3", "parallax", 0, ["already corrected"]),
    "ngc1605_edr3_members.fits": (137, "edr3", "parallax", None, []),
    "m4_edr3_vasiliev.txt": (25955, "edr3", "plx", 0, ["already corrected"]),
    "multi7_dr2_godoyrivera_vizier.fits": (3298, "dr2", "plx", -0.029, ["duplicate", "7 clusters"]),
}
WITH_OUTLIERS = ("pleiades", "praesepe", "ngc188")


@pytest.mark.parametrize("name", EXPECTED)
def test_read_as_described(shared, name):
    n_stars, release, parallax, zero_point, cautions = EXPECTED[name]
    found, warnings = prepare_noting(shared / "data" / name)
    assert (found.n_stars, found.release) == (n_stars, release)
    assert found.provenance["columns"]["parallax"] == parallax
    assert np.ptp(found.ra) > 0
    assert found.source_id.min() > 2**32
    if zero_point is None:
        assert np.ptp(found.zero_point) > 0.01
    else:
        share = found.provenance.get("raw_probability", 1)
        assert set(found.zero_point) == {share * zero_point}
    for warning, caution in zip(warnings, cautions, strict=True):
        assert caution in warning
    assert ("outliers" in describe(found).lower()) == name.startswith(WITH_OUTLIERS)


def test_the_list_without_errors_is_refused(shared):
    path = shared / "data/praesepe_dr2_cg18_vizier_noerr.tsv"
    assert len(read_members(path)) == 719
    with pytest.raises(InputError, match="no parallax error column"):
        MemberList(path)


def test_zero_points_equal_those_that_the_authors_of_a_list_computed(shared):
    table = read_members(shared / "data/ngc6819_dr3_zp_applied.csv")
    found, _ = prepare_noting(table, zero_point="lindegren2021")
    np.testing.assert_allclose(found.zero_point, table["zero_point"], atol=2e-6)


def test_every_value_equals_astropys_reading(shared):
    path = shared / "data/praesepe_dr3_floatids.csv"
    ours, theirs = read_members(path), Table.read(path)
    assert ours.colnames == theirs.colnames
    for name in ours.colnames:
        assert ours[name].tolist() == theirs[name].tolist(), name
    found, _ = prepare_noting(path)
    assert found.source_id.tolist() == theirs["dr3_source_id"][found.row].tolist()
    assert found.ra.tolist() == theirs["ra"][found.row].tolist()
