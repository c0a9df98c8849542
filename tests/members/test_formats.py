"""The self-describing formats, several tables in a file, and the size limits."""

import bz2
import gzip
import lzma

import astropy.units as u
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements
from kalkayotl.members.files.content import LIMITS

STARS = make_stars(5, dec=-0.2)
FORMATS = ["ascii.csv", "ascii.ecsv", "ascii.ipac", "fits", "votable", "parquet"]


def written(tmp_path, format_name, table=STARS):
    path = tmp_path / "members"
    table.write(str(path), format=format_name)
    return path


@pytest.mark.parametrize("format_name", FORMATS)
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_format_is_found_from_the_content(tmp_path, format_name, compress):
    table = STARS.copy()
    if format_name != "ascii.csv":
        table["parallax_error"] = (table["parallax_error"] * u.mas).to(u.arcsec)
    path = written(tmp_path, format_name, table)
    path.write_bytes(compress(path.read_bytes()))
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS)


@pytest.mark.parametrize("module", [bz2, lzma])
def test_other_compressions(tmp_path, module):
    path = written(tmp_path, "ascii.csv")
    path.write_bytes(module.compress(path.read_bytes()))
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS)


@pytest.mark.parametrize("format_name", ["fits", "votable", "parquet"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_cut_file_is_refused(tmp_path, format_name, compress):
    path = written(tmp_path, format_name, make_stars(400))
    content = compress(path.read_bytes())
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"damaged or incomplete|cannot be read"):
        read_members(path)


@pytest.mark.parametrize("format_name", FORMATS)
def test_a_gap_among_identifiers_costs_no_digit(tmp_path, format_name):
    table = STARS.copy()
    table["source_id"] = MaskedColumn(table["source_id"], mask=[1, 0, 0, 0, 0])
    measurements = prepare_measurements(written(tmp_path, format_name, table), **PLAIN)
    assert measurements.source_id.tolist() == table["source_id"].tolist()


def test_parquet_from_pandas_with_nullable_identifiers(tmp_path):
    identifiers = [None, *STARS["source_id"].tolist()[1:]]
    frame = STARS.to_pandas().assign(source_id=pd.array(identifiers, "Int64"), name="x")
    frame.to_parquet(tmp_path / "members.parquet")
    for members in (frame, tmp_path / "members.parquet"):
        measurements = prepare_measurements(members, **PLAIN)
        assert measurements.source_id.tolist() == identifiers
        assert_same_stars(measurements, STARS, ids=False)


@pytest.mark.parametrize("word", ["null", "--"])
def test_ecsv_with_the_archives_nulls_and_a_byte_order_mark(tmp_path, word):
    path = written(tmp_path, "ascii.ecsv")
    path.write_text(path.read_text().replace(str(STARS["parallax"][0]), word), "utf-8-sig")
    assert_same_stars(prepare_noting(path, **PLAIN)[0], STARS[1:])


DESCRIPTION = """\
Title: Members
================================================================================
Byte-by-byte Description of file: stars.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label   Explanations
--------------------------------------------------------------------------------
   1-  2 I2     h       RAh     Hour of right ascension
   4-  5 I2     min     RAm     Minute of right ascension
   7- 10 F4.1   s       RAs     Second of right ascension
      12 A1     ---     DE-     Sign of the declination
  13- 14 I2     deg     DEd     Degree of declination
  16- 17 I2     arcmin  DEm     Arcminute of declination
  19- 20 I2     arcsec  DEs     Arcsecond of declination
  22- 25 F4.2   mas     Plx     Gaia DR2 parallax
  27- 28 I2     uas   e_Plx     Its error
--------------------------------------------------------------------------------
"""
FIXED_WIDTH = "03 46 24.0 -00 30 00 7.41 45\n03 46 36.0 +00 06 36 7.35 60\n"


@pytest.mark.parametrize("separate", [False, True])
def test_machine_readable_table_with_split_coordinates(tmp_path, separate):
    (tmp_path / "ReadMe").write_text(DESCRIPTION)
    (tmp_path / "stars.dat").write_text(FIXED_WIDTH if separate else DESCRIPTION + FIXED_WIDTH)
    measurements = prepare_measurements(tmp_path / "stars.dat")
    assert measurements.ra == pytest.approx([56.6, 56.65])
    assert measurements.dec == pytest.approx([-0.5, 0.11])
    assert measurements.parallax_error == pytest.approx([0.045, 0.060])
    assert measurements.release == "dr2"


def test_vizier_download_with_a_table_of_clusters_first(tmp_path):
    rows = "\n".join("|".join(f" {value!s:>20}" for value in row) for row in STARS)
    (tmp_path / "asu.tsv").write_text(
        "#RESOURCE=yCat\n\n#Table\tclusters:\n#Name: J/X/1/clusters\n"
        "Name|RA_ICRS|DE_ICRS|plx|e_plx\n |deg|deg|mas|mas\n---|---|---|---|---\n"
        + "".join(f"C{i}|{i}.5|3.5|1.{i}|0.1\n" for i in range(9))
        + "\n#Table\tmembers:\n#Name: J/X/1/members\n"
        "#Column\tw\t(F8.4)\tGaia EDR3 parallax\t[ucd=pos.parallax.trig]\n"
        "#Column\ts\t(F8.4)\tIts error\t[ucd=stat.error;pos.parallax]\n"
        f"Source|RA_ICRS|DE_ICRS|w|s\n |deg|deg|mas|mas\n---|---|---|---|---\n{rows}\n\n"
    )
    measurements = prepare_measurements(tmp_path / "asu.tsv")
    assert_same_stars(measurements, STARS)
    assert measurements.release == "edr3"
    assert len(read_members(tmp_path / "asu.tsv", table="clusters")) == 9


def test_two_member_tables_need_a_choice(tmp_path):
    hdus = [fits.BinTableHDU(make_stars(n), name=name) for n, name in ((3, "A"), (4, "B"))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "two.fits")
    with pytest.raises(InputError, match=r"0: A \(3 rows\); 1: B \(4 rows\)"):
        read_members(path)
    assert len(read_members(path, table=1)) == len(read_members(path, table="B")) == 4
    with pytest.raises(InputError, match="no table 'C'"):
        read_members(path, table="C")


def test_a_saved_overflow_is_warned_about(tmp_path):
    path = written(tmp_path, "votable")
    status = '</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>'
    path.write_text(path.read_text().replace("</TABLE>", status))
    assert "truncated" in prepare_noting(path, **PLAIN)[1][0]


def test_a_votable_is_not_followed_to_other_files(tmp_path):
    (tmp_path / "link.vot").write_text(
        '<VOTABLE><RESOURCE><TABLE><FIELD name="ra" datatype="double"/><DATA><BINARY>'
        f'<STREAM href="{(tmp_path / "rows").as_uri()}"/></BINARY>'
        "</DATA></TABLE></RESOURCE></VOTABLE>"
    )
    with pytest.raises(InputError, match="points to its rows"):
        read_members(tmp_path / "link.vot")


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_members(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_members(tmp_path)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_size_limit(tmp_path, monkeypatch, compress):
    monkeypatch.setitem(LIMITS, "bytes", (10_000, LIMITS["bytes"][1]))
    (tmp_path / "large").write_bytes(compress(b"ra,dec\n" + b"1,2\n" * 5000))
    with pytest.raises(InputError, match="larger than the limit"):
        read_members(tmp_path / "large")


@pytest.mark.parametrize("format_name", ["ascii.csv", "fits", "parquet"])
def test_row_limit_applies_before_parsing(tmp_path, monkeypatch, format_name):
    path = written(tmp_path, format_name, make_stars(1200))
    monkeypatch.setitem(LIMITS, "rows", (100, LIMITS["rows"][1]))
    monkeypatch.setattr(Table, "__init__", None)
    with pytest.raises(InputError, match="more rows than the limit"):
        read_members(path)


def test_the_text_of_a_parquet_file_can_be_saved_as_fits(tmp_path):
    columns = {"ra": [1.0, 1.1], "dec": [2.0, 2.1], "parallax": [3.0, 3.1], "parallax_error": 0.1}
    pd.DataFrame(columns | {"note": ["giant", None]}).to_parquet(tmp_path / "members.parquet")
    read_members(tmp_path / "members.parquet").write(tmp_path / "members.fits")
    assert Table.read(tmp_path / "members.fits")["note"].filled("").tolist() == ["giant", ""]
