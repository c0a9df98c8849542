"""A file saved again, or typed by hand, gives the same stars as a clean one."""

import re

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import cells, prepare_measurements
from kalkayotl.members.cells import parse_number

STARS = make_stars(6, dec=-0.1)
ROWS = [[repr(value.item()) for value in row] for row in STARS]


def lines(delimiter=",", rows=ROWS, names=STARS.colnames):
    return [delimiter.join(row) for row in (names, *rows)]


def text(delimiter=",", **options):
    return "\n".join(lines(delimiter, **options)) + "\n"


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "members.txt"

    def save(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


def below_header(line, delimiter=","):
    header, *rows = lines(delimiter)
    return "\n".join([header, line, *rows])


VARIANTS = {
    "commented header": "# " + text(" "),
    "commented header with commas": "# " + text(),
    "comments around the header": "# ra dec and parallax\n#" + below_header("# by eye", " "),
    "title with numbers": "NGC 2516 members, 2024, 6 stars\n\n" + text(" "),
    "title padded by a spreadsheet": "Pleiades;;;;\n;;;;\n" + text(";"),
    "quoted comment": '"# stars, by hand",,,,\n' + below_header('"# first, second",,,,'),
    "separator hint": "sep=;\n" + text(";"),
    "decimal commas": text(";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text()),
    "everything quoted": re.sub(r"([^,\n]+)", r'"\1"', text()),
    "typographic minus": text().replace("-", "−"),
    "mixed tabs and spaces": text(" \t  "),
    "trailing delimiters": text().replace("\n", ",,\n"),
    "trailing delimiters on rows only": lines()[0] + "\n" + ",\n".join(lines()[1:]),
    "trailing comments": "\n".join([lines(" ")[0], *(f"{r} # seen" for r in lines(" ")[1:])]),
    "units in names": text(" ", names=["ID", "RA (deg)", "Dec (deg)", "Plx [mas]", "e_Plx [mas]"]),
    "units row": below_header(",deg,deg,mas,mas"),
    "units row with gaps": below_header("deg deg mas mas", " "),
    "rule": below_header("------ ---- ---- ---- ----", " "),
    "markdown": "```\n| "
    + below_header("--- | --- | --- | --- | ---", " | ").replace("\n", " |\n| ")
    + " |\n```",
    "two files joined": "\n".join(lines()[:3] + lines()[:1] + lines()[3:]),
    "totals": text() + "Mean,56.6,-0.1,7.4,0.05\n",
    "designations": text(" ").replace("\n68", "\nGaia DR3 68"),
    "identifiers kept from a spreadsheet": re.sub(r"\n(\d+)", r'\n="\1"', text()),
    "old line endings": text().replace("\n", "\r") + "\x1a",
    "line break in a cell": text(
        names=[*STARS.colnames, "note"], rows=[[*r, '"a,\nb"'] for r in ROWS]
    ),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variant(save, content):
    measurements = prepare_measurements(save(content), **PLAIN)
    assert_same_stars(measurements, STARS)
    assert measurements.row.tolist() == list(range(len(STARS)))


@given(
    delimiter=st.sampled_from([",", ";", "\t", "|", " "]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Amas des Pléiades"], ["# 6 stars; 2 nights", ""], ["Table 1"]]),
    case=st.sampled_from([str, str.upper, str.title]),
    padding=st.sampled_from(["", " ", "\u00a0"]),
    comma=st.booleans(),
    comment=st.sampled_from(["", "#", "# "]),
    order=st.permutations(range(5)),
    n_rows=st.integers(1, len(ROWS)),
)
def test_any_combination_of_habits(
    save, delimiter, encoding, ending, title, case, padding, comma, comment, order, n_rows
):
    # Which legacy code page a file has cannot be told, and they differ on the no-break space.
    assume(encoding != "mac-roman" or padding.isascii())
    table = [[case(row[index]) for index in order] for row in (STARS.colnames, *ROWS[:n_rows])]
    body = [(padding + delimiter + padding).join(row) for row in table]
    if comma and delimiter != ",":
        body = [line.replace(".", ",") for line in body]
    path = save(ending.join([*title, comment + body[0], *body[1:]]), encoding)
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS[:n_rows])


@example(start=0, length=0, junk=b"")
@given(st.integers(0, 400), st.integers(0, 30), st.binary(max_size=8))
def test_a_damaged_file_is_read_or_refused(save, start, length, junk):
    clean = text().encode()
    try:
        measurements, _ = prepare_noting(save(clean[:start] + junk + clean[start + length :]))
    except InputError:
        assert junk or length
        return
    assert np.isfinite(measurements.parallax).all()
    # At most the two rows at the edges of the damage can have changed.
    assert np.isin(measurements.parallax, STARS["parallax"], invert=True).sum() <= 2


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_numbers_are_parsed_exactly(value, point):
    assert parse_number(f" {value!r} ".replace(".", point)) == value


@pytest.mark.parametrize(
    "word",
    [
        "",
        "NaN",
        "nan",
        "NULL",
        "N/A",
        "#N/A",
        "--",
        "...",
        "None",
        "nUlL",
        "inf",
        "1.7e308",
        "-999",
        "99.99",
    ],
)
@pytest.mark.parametrize("first", [False, True])
def test_missing_values(save, word, first):
    order = [3, 0, 1, 2, 4] if first else range(5)
    rows = [list(row) for row in ROWS]
    rows[0][3] = word
    names, *rows = ([row[index] for index in order] for row in (STARS.colnames, *rows))
    measurements, _ = prepare_noting(save(text(rows=rows, names=names)), **PLAIN)
    assert measurements.rejected_reasons == ("parallax missing or not finite",)
    assert_same_stars(measurements, STARS[1:])


def test_a_missing_identifier_costs_the_others_no_digit(save):
    measurements = prepare_measurements(save(text().replace(ROWS[1][0], "")), **PLAIN)
    expected = STARS["source_id"].tolist()
    assert measurements.source_id.tolist() == [expected[0], None, *expected[2:]]


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("change", [lambda row: row[:-1], lambda row: [*row, "7"]])
def test_wrong_number_of_fields_names_the_line(save, delimiter, row, change):
    rows = [change(each) if index == row else each for index, each in enumerate(ROWS)]
    with pytest.raises(InputError, match=f"line {row + 4}: [46] fields.* line 3 has 5"):
        read_members(save("A title\n\n" + text(delimiter, rows=rows)))


def test_an_unclosed_quote_cannot_swallow_rows(save):
    rows = [[*row, '"open' if index == 2 else "x"] for index, row in enumerate(ROWS)]
    with pytest.raises(InputError, match="line 4: a quotation mark"):
        read_members(save(text(rows=rows, names=[*STARS.colnames, "note"])))


def test_text_is_not_evaluated(save):
    measurements, _ = prepare_noting(save(text().replace(ROWS[2][3], "=7+0.4")), **PLAIN)
    assert measurements.rejected_reasons == ("parallax is not a number: '=7+0.4'",)


def test_rows_that_are_commented_out_are_mentioned(save):
    measurements = prepare_measurements(save(text().replace(ROWS[2][0], "#12")), **PLAIN)
    assert measurements.n_stars == 5
    assert "line 4" in measurements.provenance["notes"][0]


def test_a_units_row_converts(save):
    rows = [[*row[:4], repr(1000 * float(row[4]))] for row in ROWS]
    content = text(";", rows=[["", "deg", "deg", "mas", "µas"], *rows])
    assert_same_stars(prepare_measurements(save(content, "cp1252"), **PLAIN), STARS)
    with pytest.raises(InputError, match="line 2: 4 units cannot be matched to 5"):
        read_members(save(content.replace(";", " ")))


def test_unknown_names_are_kept_for_the_columns_argument(save):
    path = save("My list\n" + text(names=["n", "x", "y", "w", "dw"]))
    columns = dict(zip(STARS.colnames, ["n", "x", "y", "w", "dw"], strict=True))
    assert_same_stars(prepare_measurements(path, columns=columns, **PLAIN), STARS)


def test_two_columns_of_one_name_are_both_offered(save):
    path = save(text(names=[*STARS.colnames, "parallax"], rows=[[*r, r[1]] for r in ROWS]))
    with pytest.raises(InputError, match="'parallax_1', 'parallax_2'"):
        prepare_measurements(path)


def test_utf16_without_its_mark_is_refused_if_a_sign_could_be_lost(save):
    path = save(text().replace("-", "−"), "utf-16-le")
    with pytest.raises(InputError, match="If it is UTF-16 text, give its `encoding`"):
        read_members(path)
    assert_same_stars(
        prepare_measurements(read_members(path, encoding="utf-16-le"), **PLAIN), STARS
    )


def test_a_stated_encoding_restores_names(save):
    path = save(
        text(names=[*STARS.colnames, "cluster"], rows=[[*r, "Плеяды"] for r in ROWS]), "cp1251"
    )
    assert read_members(path, encoding="cp1251")["cluster"][0] == "Плеяды"
    assert "cp1252" in prepare_measurements(path, **PLAIN).provenance["notes"][0]


def test_batches_that_disagree_on_a_type_lose_nothing(save, monkeypatch):
    monkeypatch.setattr(cells, "_CELLS_PER_BATCH", 4)
    table = read_members(save(f"ra,id,name\n1,{2**62 + 1},7\n2.5,1e18,1.50\n,3,x\n"))
    assert table["ra"].tolist() == [1.0, 2.5, None]
    assert table["id"].tolist() == [str(2**62 + 1), "1e18", "3"]
    assert table["name"].tolist() == ["7", "1.50", "x"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (lines()[0].encode(), "no rows"),
        ("\n".join(lines()[1:]).encode(), "not a table with a header"),
        (b"<!DOCTYPE html><html>Not found</html>", "web page"),
        (b'[{"ra": 1, "dec": 2}]', "is JSON"),
        (b"PK\x03\x04 and more", "damaged or incomplete workbook"),
        (bytes(range(256)), "not a table in a known format"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
)
def test_what_is_no_member_list_is_refused_with_the_cause(save, content, cause):
    with pytest.raises(InputError, match=cause):
        prepare_measurements(save(content))


def test_row_numbers_without_a_name(save):
    rows = [[str(number), *row[1:]] for number, row in enumerate(ROWS, start=1)]
    for header in ("ra dec plx e_plx", "# ra dec plx e_plx"):
        found = prepare_measurements(save(text(" ", rows=rows, names=[header])), **PLAIN)
        assert_same_stars(found, STARS, ids=False)
    with pytest.raises(InputError, match="line 2: 5 fields"):
        read_members(save(text(" ", rows=rows, names=["id ra dec plx"])))


def test_sexagesimal_fields_in_a_whitespace_table(save):
    found = prepare_measurements(save("RA Dec plx e_plx\n03 46 24.0 -00 30 00 7.4 0.1"), **PLAIN)
    assert (found.ra[0], found.dec[0], found.parallax[0]) == pytest.approx((56.6, -0.5, 7.4))


def test_percent_signs():
    assert parse_number("87,5 %") == 0.875
