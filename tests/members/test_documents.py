"""Workbooks, web pages, LaTeX and HDF5."""

import datetime
import gzip

import astropy.units as u
import h5py
import openpyxl
import pytest
from astropy.table import MaskedColumn
from hypothesis import example, given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements

STARS = make_stars(5, dec=-0.2)
ROWS = [[value.item() for value in row] for row in STARS]


def prepare(path):
    return prepare_measurements(path, **PLAIN)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_of_stars_is_found_below_its_title(tmp_path):
    rows = [[None, str(row[0]), *row[1:4], 1000 * row[4], 'say "a"\tb\nc'] for row in ROWS]
    header = [
        ["Members"],
        [],
        [None, *STARS.colnames, "note"],
        [None, None, *["deg"] * 2, "mas", "uas"],
    ]
    path = workbook(tmp_path / "list", Notes=[["by eye"], [2024]], Stars=header + rows)
    found = prepare(path)
    assert_same_stars(found, STARS)
    assert found.provenance["notes"] == []
    assert read_members(path, table="Stars")["note"][0] == 'say "a" b c'


def test_identifiers_kept_as_numbers_are_reported_as_rounded(tmp_path):
    path = workbook(tmp_path / "list.xlsx", Stars=[STARS.colnames, *ROWS])
    found, (warning,) = prepare_noting(path, **PLAIN)
    assert_same_stars(found, STARS, ids=False)
    assert found.source_id.count() == 0
    assert "lost digits" in warning
    assert "format their column as text" in found.provenance["notes"][0]


def test_angles_that_a_spreadsheet_took_for_times(tmp_path):
    ra, dec = datetime.time(3, 46, 24, 500_000), datetime.timedelta(hours=24, minutes=6, seconds=36)
    rows = [["ra", "dec", "plx", "e_plx"], [ra, dec, 7.4, 0.1]]
    found = prepare(workbook(tmp_path / "list.xlsx", Stars=rows))
    assert (found.ra[0], found.dec[0]) == pytest.approx((56.6 + 0.5 / 240, 24.11))


def test_a_formula_without_its_value_is_quoted(tmp_path):
    rows = [STARS.colnames[1:], [*ROWS[0][1:3], "=7+0.4", 0.1], *(row[1:] for row in ROWS[1:])]
    found, _ = prepare_noting(workbook(tmp_path / "list.xlsx", Stars=rows), **PLAIN)
    assert found.rejected_reasons == ("parallax is not a number: '=7+0.4'",)


def test_hidden_rows_are_mentioned(tmp_path):
    path = workbook(tmp_path / "list.xlsx", Stars=[row[1:] for row in (STARS.colnames, *ROWS)])
    book = openpyxl.load_workbook(path)
    book["Stars"].row_dimensions[3].hidden = True
    book.save(path)
    found = prepare(path)
    assert found.n_stars == 5
    assert "hides" in found.provenance["notes"][0]


@pytest.mark.parametrize("name", ["ascii.latex", "ascii.aastex", "ascii.html", "hdf5"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_as_astropy_writes_them(tmp_path, name, compress):
    table, path = STARS.copy(), tmp_path / "members"
    if name != "ascii.html":
        table["ra"].unit, table["parallax"].unit = u.deg, u.mas
        table["parallax_error"] = (table["parallax_error"] * u.mas).to(u.uas)
    table["source_id"] = MaskedColumn(table["source_id"], mask=[1, 0, 0, 0, 0])
    options = {"path": "a/stars", "serialize_meta": True} if name == "hdf5" else {}
    table.write(str(path), format=name, **options)
    path.write_bytes(compress(path.read_bytes()))
    found = prepare(path)
    assert_same_stars(found, STARS, ids=False)
    assert found.source_id.tolist() == table["source_id"].tolist()


@pytest.mark.parametrize("index", [None, "source_id"])
def test_html_as_pandas_writes_it_among_other_tables(tmp_path, index):
    frame = STARS.to_pandas().set_index(index) if index else STARS.to_pandas()
    menu = "<!-- saved --><html><table><tr><td>Home<td>About</table>"
    (tmp_path / "page").write_text(menu + frame.to_html(float_format="{:.8f}".format))
    assert_same_stars(prepare(tmp_path / "page"), STARS)


def test_html_spans_and_footnotes(tmp_path):
    (tmp_path / "page").write_text(
        "<table><tr><th rowspan=2>Cluster<th>RA<th>Dec<th>&varpi;<tr><th>deg<th>deg<th>mas"
        "<tr><td rowspan=3>A<td>84.6<td>&minus;0.5<td>2.41&nbsp;&plusmn;&nbsp;0.02"
        "<tr><td>84.7<td>0.4<td>2.42 &plusmn; 0.03"
        "<tr><td>84.8<sup>1</sup><td>0.3<td>2.43 &plusmn; 0.04</table>"
    )
    found, _ = prepare_noting(tmp_path / "page", **PLAIN)
    assert (found.dec.tolist(), found.parallax_error.tolist()) == ([-0.5, 0.4], [0.02, 0.03])
    assert found.rejected_reasons == ("RA is not a number: '84.8^1'",)


PAPERS = {
    "tabular": r"""\documentclass{aa}
\begin{table*}\caption{Members \& others}
\begin{tabular}{l@{ }r r p{2cm}}
\hline\hline
\textit{Gaia} DR3 & $\alpha$ & \multicolumn{1}{c}{$\delta$} & $\varpi$ \\ % 1 & 2 \\
 & [$^\circ$] & [$^{\circ}$] & [mas] \\[2pt] \hline
\multicolumn{4}{c}{Core} \\
3216400000000000129 & 84.6 & $-$0.5 & $2.41 \pm 0.021$ \\
% 3216400000000000130 & 84.6 & $-$0.5 & $9 \pm 1$ \\
3216400000128000513 & \textbf{84.65}$^{a}$
  & --0.45 & 2.48\,$\pm$\,0.034\tablefootmark{2} \\ \hline
\end{tabular}\end{table*}""",
    "deluxetable": r"""\begin{deluxetable*}{lcccc}
\tablecaption{Members\label{t}}
\tablehead{\colhead{Gaia DR3} & \colhead{R.A.} & \colhead{Decl.} & \colhead{$\pi$} &
\colhead{$\sigma_{\pi}$} \\ \colhead{} & \colhead{(J2000)} & \colhead{(J2000)} & \colhead{(mas)}
& \colhead{($\mu$as)}}
\startdata
3216400000000000129 & 05$^{\rm h}$38$^{\rm m}$24\fs0 & $-$00\arcdeg30\arcmin00\farcs0 & 2.41 & 21\\
3216400000128000513 & 05:38:36 & $-$00:27:00 & \phn2.48\tablenotemark{1} & $3.4\times10^{1}$
\enddata
\tablecomments{A & B}
\end{deluxetable*}""",
    "longtable": r"""\begin{longtable}{ccccc}
\caption{Members}\\ \toprule
source\_id & ra & dec & parallax & parallax\_error \\ \midrule \endfirsthead
\caption{continued.}\\ source\_id & ra & dec & parallax & parallax\_error \\ \endhead
\multicolumn{5}{r}{Continued} \\ \endfoot
3216400000000000129 & 84.6 & -0.5 & 2.41 & 0.021 \\
3216400000128000513 & 84.65 & -0.45 & 2.48 & 0.034 \\
\end{longtable}""",
}


@pytest.mark.parametrize("source", PAPERS.values(), ids=PAPERS)
def test_latex_as_journals_have_it(tmp_path, source):
    (tmp_path / "paper.tex").write_text(source)
    found = prepare(tmp_path / "paper.tex")
    assert found.source_id.tolist() == [3216400000000000129, 3216400000128000513]
    assert [*found.ra, *found.dec] == pytest.approx([84.6, 84.65, -0.5, -0.45])
    assert [*found.parallax, *found.parallax_error] == pytest.approx([2.41, 2.48, 0.021, 0.034])


@example(next(iter(PAPERS.values())), 0, 0)
@given(st.sampled_from(list(PAPERS.values())), st.integers(0, 450), st.integers(1, 30))
def test_damaged_latex_is_read_or_refused(tmp_path_factory, source, start, length):
    path = tmp_path_factory.getbasetemp() / "damaged.tex"
    path.write_text(source[:start] + source[start + length :])
    try:
        found, _ = prepare_noting(path, **PLAIN)
    except InputError:
        assert length
        return
    assert {2.41, 2.48} & set(found.parallax)


def test_hdf5_with_an_array_for_each_column(tmp_path):
    with h5py.File(tmp_path / "members.h5", "w") as file:
        for name in STARS.colnames:
            file[f"stars/{name}"] = STARS[name] * (1000 if name == "parallax_error" else 1)
        file["stars/parallax_error"].attrs["unit"] = "uas"
        file["stars/centre"], file["image"] = [1.0, 2.0], [[0.0]]
    assert_same_stars(prepare(tmp_path / "members.h5"), STARS)


def test_hdf5_is_not_followed_to_other_files_or_unpickled(tmp_path):
    (tmp_path / "other").write_bytes(bytes(8))
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file.create_dataset("ra", (1,), float, external=[(str(tmp_path / "other"), 0, 8)])
    with pytest.raises(InputError, match="points to its rows"):
        read_members(tmp_path / "link.h5")
    with h5py.File(tmp_path / "store.h5", "w") as file:
        file.create_group("frame").attrs["pandas_type"] = "frame"
    with pytest.raises(InputError, match=r"pandas\.read_hdf"):
        read_members(tmp_path / "store.h5")
