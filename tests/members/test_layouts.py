"""Separators, row labels, headers and cells that could shift a column or lose a sign."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable, Table
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements

STARS = make_stars(6, dec=-0.1)
FRAME = STARS.to_pandas()
ROWS = [[repr(value.item()) for value in row] for row in STARS]


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "members.txt"

    def save(content, delimiter=","):
        text = content if isinstance(content, str) else "\n".join(map(delimiter.join, content))
        path.write_text(text, "utf-8")
        return path

    return save


def prepare(members, **options):
    return prepare_measurements(members, **PLAIN, **options)


@given(
    delimiter=st.sampled_from(["\t", ",", ", ", ";", " ; ", " | ", "   "]),
    order=st.permutations(range(8)),
    magnitude=st.sampled_from(["G mag", "BP RP", "Gmag", "G (mag)"]),
    error=st.sampled_from(["e_Plx", "Plx error"]),
    star=st.sampled_from(["Star 10", "HD 234", "V Tau a", "x"]),
)
def test_spaces_in_names_and_values_shift_nothing(save, delimiter, order, magnitude, error, star):
    names = ["GaiaDR3", "RA", "Dec", "Plx", error, magnitude, "RUWE", "Name"]
    rows = [[*row, f"12.{n}", f"1.0{n}", f"{star}{n}"] for n, row in enumerate(ROWS)]
    path = save([[row[i] for i in order] for row in (names, *rows)], delimiter)
    assert read_members(path).colnames == [names[i] for i in order]
    assert_same_stars(prepare(path), STARS)


def test_tabs_that_only_align_some_columns(save):
    rows = ["{} {} {}\t{}\t{}".format(*row) for row in (STARS.colnames, *ROWS)]
    assert_same_stars(prepare(save("\n".join(rows))), STARS)
    rows = ["\t".join(STARS.colnames), *("\t\t".join(row) for row in ROWS)]
    assert_same_stars(prepare(save("\n".join(rows))), STARS)


@pytest.mark.parametrize(
    "text",
    [
        "RA\tDec\tRV\tPlx\te_Plx\tRUWE\tName\n84.6\t-0.5\t\t2.41\t0.02\t1.1\tStar 1",
        "#RA\tDec\tJ H\tPlx\te_Plx\tRUWE\t\tName\n84.6\t-0.5\t13\t2.41\t0.02\t1.1\t\tStar 1",
        "RA J2000\tDec\tJ H\tPlx\te_Plx\tRUWE\tRefs\n05 38.4\t-0.5\t13\t2.41\t0.02\t1.1\t1 2",
        "RA\tDec\tJ Plx\te_Plx\n84.6\t-0.5\t13 2.41\t0.02",
        "Dec flag   e_Plx   RA (deg)   Plx\n-0.5 N   0.02   84.6   2.41",
        "RA Dec G mag Plx e_Plx\n84.6 -0.5 13 2.41 0.02",
        "RA, deg;Dec, deg;Plx, mas;e_Plx, mas\n84,6;-0,5;2,41;0,02",
        "ra & dec & plx & e_plx \\\\\n84.6 & $-$0.5 & 2.41 & 0.02 \\\\",
        " ra | dec | plx | e_plx\n----+---+---+---\n 84.6 | -0.5 | 2.41 | 0.02\n(1 row)\n\f\x04",
    ],
)
def test_one_star_between_awkward_neighbours(save, text):
    found = prepare(save(text))
    star = found.ra[0], found.dec[0], found.parallax[0], found.parallax_error[0]
    assert star == pytest.approx((84.6, -0.5, 2.41, 0.02))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("RA Dec G mag Plx e_Plx RUWE Name\n84.6 -0.5 13 2.41 0.02 1.1 Star 1", "quotes around"),
        ("ra,dec,plx,e_plx\n84.6;-0.5;2.41;0.02", "separated by ';' and the header by ','"),
        ('"ra,dec,plx,e_plx"\n"84.6,-0.5,2.41,0.02"', "whole lines in quotation marks"),
        ("dec e_plx Name Plx [mas] ra\n-0.5 0.02 HD 7 2.41 84.6", "quotes around"),
        ("404: Not Found", "begins with '404: Not Found'"),
    ],
)
def test_refusals_name_the_cause(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_members(save(text))


def spaced(order, rows, style):
    """A table of names, astrometry and radial velocities, with its columns in some order."""
    names = ["Name", "RA", "Dec", "Plx", "e_Plx", "RV"]
    table = [[row[names.index(name)] for name in order.split()] for row in (names, *rows)]
    return "\n".join(SPACINGS[style](row) for row in table)


SPACINGS = {
    "single": " ".join,
    "stripped": lambda row: " ".join(row).strip(),
    "left": lambda row: "".join(f"{cell:<18}" for cell in row).rstrip(),
    "right": lambda row: "".join(f"{cell:>18}" for cell in row),
}
NAMED = [[f"HD{n}", *row[1:], f"{20 + n}.5"] for n, row in enumerate(ROWS)]
ORDERS = [
    "Name RA Dec RV Plx e_Plx",
    "Name RA Dec Plx e_Plx RV",
    "RA Dec RV Plx e_Plx Name",
    "RV RA Dec Plx e_Plx Name",
]


@pytest.mark.parametrize("style", SPACINGS)
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", ["Star 1", "eta Tau", "16 Tau", "TYC 1800-123-1"])
@pytest.mark.parametrize("row", [0, 5, 70])
def test_a_name_with_a_space_cannot_hide_a_blank_cell(save, style, order, name, row):
    rows = NAMED * 12
    rows[row] = [name, *rows[row][1:5], ""]
    with pytest.raises(InputError, match=f"line {row + 2}: .* one name, .* a blank cell"):
        read_members(save(spaced(order, rows, style)))
    rows[row] = [f'"{name}"', *rows[row][1:5], "nan"]
    assert read_members(save(spaced(order, rows, style)))["Name"][row] == name


@pytest.mark.parametrize("style", ["single", "left", "right"])
@pytest.mark.parametrize("order", ORDERS)
def test_names_with_spaces_cannot_hide_a_blank_column(save, style, order):
    rows = [[f"Star {n}", *row[1:], ""] for n, row in enumerate(ROWS)]
    with pytest.raises(InputError, match=r"line 2: 'Star 0' seems to be one name"):
        read_members(save(spaced(order, rows, style)))


@pytest.mark.parametrize("style", SPACINGS)
@pytest.mark.parametrize("velocity", ["22", "0", "999", "-999", "unknown"])
@pytest.mark.parametrize("order", ["Name RV RA Dec Plx e_Plx", "RA Dec Plx e_Plx RV Name"])
def test_a_whole_number_or_a_word_beside_a_name_is_read_as_it_is(save, style, velocity, order):
    rows = [[*NAMED[0][:5], velocity], *NAMED[1:]]
    assert_same_stars(prepare(save(spaced(order, rows, style))), STARS, ids=False)


def test_stray_spaces_alone_are_no_blank_cell(save):
    text = spaced(ORDERS[0], NAMED, "single")
    assert_same_stars(prepare(save(text.replace("HD2 ", "HD2  "))), STARS, ids=False)
    # A space is kept for the sign of every velocity, and one of them is whole.
    rows = [[*row[:5], f" {row[5]}".replace("22.5", "22")] for row in NAMED]
    text = spaced("RA Dec Plx e_Plx RV Name", rows, "single")
    assert_same_stars(prepare(save(text)), STARS, ids=False)


LABELS = {
    "from one": range(1, 7),
    "after a selection": [3, 17, 18, 250, 4, 90],
    "names": [f"HD{n}" for n in range(6)],
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("first", ["source_id", "ra", "parallax_error", "teff"])
@pytest.mark.parametrize("style", ["R", "to_csv", "to_string"])
def test_row_labels_without_a_name(save, labels, first, style):
    frame = FRAME.assign(teff=np.arange(6) + 5000.5).set_axis(list(labels))
    frame = frame[[first, *frame.columns.drop(first)]]
    if style == "R":
        quoted = frame.rename(index='"{}"'.format, columns='"{}"'.format)
        text = quoted.to_csv(sep=" ", index_label=False, quoting=3, quotechar="'")
    elif style == "to_csv":
        text = frame.to_csv(index_label=False)
    else:
        text = frame.to_string(float_format="{:.8f}".format)
    assert_same_stars(prepare(save(text)), STARS)


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("first", [0, 1])
def test_a_missing_last_name_is_not_taken_for_row_labels(save, delimiter, first):
    rows = [[*row[first:], "0.5"] for row in ROWS]
    with pytest.raises(InputError, match="If the header lacks a name"):
        read_members(save([STARS.colnames[first:], *rows], delimiter))


@pytest.mark.parametrize("name", ["dr3_source_id", None])
@pytest.mark.parametrize("n", [2, 6])
def test_identifiers_in_an_index(save, tmp_path, name, n):
    frame = FRAME[:n].set_index("source_id").rename_axis(name)
    if n == 2:
        first, second = frame.index
        frame.index = pd.RangeIndex(first, 2 * second - first, second - first, name=name)
    frame.to_parquet(parquet := tmp_path / "members.parquet")
    for members in (frame, parquet, save(frame.to_csv())):
        assert_same_stars(prepare(members), STARS[:n])
    assert_same_stars(prepare(save(frame.to_string(float_format="{:.8f}".format))), STARS[:n])


def test_identifiers_with_a_point_are_exact_unless_a_float_held_them(save):
    rows = [[f"{row[0]}.0", *row[1:]] for row in ROWS]
    assert_same_stars(prepare(save([STARS.colnames, *rows])), STARS)
    rows = [[f"{float(row[0]):.1f}", *row[1:]] for row in ROWS]
    found, (warning,) = prepare_noting(save([STARS.colnames, *rows]), **PLAIN)
    assert found.source_id.count() == 0
    assert "lost digits" in warning


def test_an_index_of_several_levels_or_of_row_numbers():
    frame = FRAME.set_index(["source_id", "ra"], drop=False).drop(columns="source_id")
    assert_same_stars(prepare(frame), STARS)
    assert prepare(FRAME.drop(columns="source_id")[::-1]).source_id.count() == 0


@pytest.mark.parametrize(
    "line",
    [
        ["N"] * 5,
        ["19S", "10N", "10N", "7N", "6N"],
        ["(1)", "(2)", "(3)", "(4)", "(5)"],
        ["int64", *["float64"] * 4],
        ["", "(J2000)", "(J2000)", "(mas)", "(mas)"],
    ],
)
def test_a_row_that_describes_the_columns_is_no_star(save, line):
    found = prepare(save([STARS.colnames, line, *ROWS], "\t"))
    assert_same_stars(found, STARS)
    assert found.rejected_reasons == ()


@pytest.mark.parametrize(
    "header",
    [
        "Name,Position,,Parallax,\n,RA,Dec,value,error\n(1),(2),(3),(4),(5)",
        "Name,RA,Dec,Parallax,\n,,,value,error",
        "Name,RA,Dec,Parallax,Parallax\n,,,value,error",
    ],
)
def test_two_header_rows_are_named(save, header):
    with pytest.raises(InputError, match="two rows, lines 1 and 2"):
        prepare(save([[header], *ROWS]))


def test_a_title_is_not_blamed_for_a_missing_column(save):
    with pytest.raises(InputError, match=r"no parallax error column \([^)]*\)\. If it has"):
        prepare(save("Exported,by hand,\nra,dec,plx\n84.6,-0.5,2.41"))


@pytest.mark.parametrize("sign", [" ± ", "±", "+/-", " +- "])
@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("name", ["parallax", "Plx[mas]", "Plx ± error"])
def test_value_and_error_in_one_cell(save, sign, delimiter, name):
    rows = [[*row[:3], sign.join(row[3:])] for row in ROWS]
    assert_same_stars(prepare(save([[*STARS.colnames[:3], name], *rows], delimiter)), STARS)


def test_paired_cells_in_a_table_keep_their_unit_and_their_faults():
    table = STARS["source_id", "ra", "dec"]
    table["Plx"] = [f"{1e3 * row['parallax']} ± {1e3 * row['parallax_error']}" for row in STARS]
    table["Plx"].unit = u.uas
    table["Plx"][:3] = ["7400", "7400 ± 1%", "7400 ± x"]
    found, _ = prepare_noting(table, **PLAIN)
    assert_same_stars(found, STARS[3:])
    assert "'7400 ± 1%'" in found.rejected_reasons[1]
    assert table.colnames == ["source_id", "ra", "dec", "Plx"]


def test_a_sign_between_two_named_columns(save):
    rows = [[*row[:4], "±", row[4]] for row in ROWS]
    assert_same_stars(prepare(save([STARS.colnames, *rows], " ")), STARS)


@pytest.mark.parametrize("cell", ["2.41(2)", "2.41 (0.02)", "2.41^+0.02_-0.03"])
def test_other_notations_for_errors_are_named(save, cell):
    with pytest.raises(InputError, match="can be read in several ways"):
        prepare(save([["ra", "dec", "plx"], ["84.6", "-0.5", cell]]))


@pytest.mark.parametrize(
    "names",
    ["RAh,RAm,RAs,DEd,DEm,DEs", "ra_hour,ra_min,ra_sec,dec_deg,dec_min,dec_sec"],
)
@pytest.mark.parametrize("south", ["-00,30", "-0,30", "−00,30", "0,-30"])
def test_the_sign_of_zero_degrees(save, names, south):
    rows = [f"5,38,24,{south},0,2.41,0.02", "5,38,36,+0,6,36,2.42,0.03", "5,38,0,-1,3,0,2.4,0.04"]
    found = prepare(save("\n".join([f"{names},Plx,e_Plx", *rows])))
    assert found.dec == pytest.approx([-0.5, 0.11, -1.05])
    assert found.ra == pytest.approx([84.6, 84.65, 84.5])


def test_a_column_of_minus_signs_and_a_sign_that_pandas_lost(save):
    path = save("RAh,RAm,RAs,DEsign,DEd,DEm,DEs,Plx,e_Plx\n5,38,24,-,0,30,0,2.41,0.02")
    assert prepare(path).dec == pytest.approx([-0.5])
    frame = pd.read_csv(save("RAh,RAm,RAs,DEd,DEm,DEs,Plx,e_Plx\n5,38,24,-00,30,0,2.41,0.02"))
    assert "sign of -00" in prepare_noting(frame, **PLAIN)[1][0]


@pytest.mark.parametrize("kind", [Table, QTable])
@pytest.mark.parametrize(
    ("name", "unit"), [("parallax", "mas/yr"), ("parallax_error", "mag"), ("ra", "km/s")]
)
def test_a_unit_copied_from_another_column(kind, name, unit):
    table = STARS.copy()
    table[name].unit = unit
    found, (warning,) = prepare_noting(kind(table), **PLAIN)
    assert_same_stars(found, STARS)
    assert f"{name!r} has the unit" in warning


def test_a_unit_rules_out_a_namesake():
    table = STARS.copy()
    table.rename_column("parallax", "Plx")
    table["par"], table["DE"] = np.arange(6.0) * u.mag, np.arange(6.0) * u.pc
    table.rename_column("dec", "DEdeg")
    assert_same_stars(prepare(table), STARS)


def test_a_unit_and_a_name_that_give_different_angles():
    table = STARS.copy()
    table["e_plx_mas"] = (table.columns.pop("parallax_error") * u.mas).to(u.uas)
    found, (warning,) = prepare_noting(table, **PLAIN)
    assert_same_stars(found, STARS)
    assert "its name says mas" in warning


def test_brackets_that_hold_more_than_a_unit(save):
    names = ["ID", "RA (deg, J2000)", "Dec (Ep=2016.0)", "Plx (1)", "e_Plx (in uas)"]
    rows = [[*row[:4], repr(1000 * float(row[4]))] for row in ROWS]
    assert_same_stars(prepare(save([names, *rows], "\t")), STARS)
