import csv
import io
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Distance
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from kalkayotl.exceptions import InputError
from kalkayotl.results import ResultTable
from kalkayotl.results.atomic import atomic_path
from kalkayotl.results.tables import flatten_vectors, write_table

NAMES = ["=1+1", "<b>χ Per</b>", r"50% of $a_b$ & \input{x}"]


@pytest.fixture
def table():
    return ResultTable(
        {
            "name": NAMES,
            "source_id": MaskedColumn([4087025832715331841, 0, 3], mask=[False, True, False]),
            "location": Distance([[1, 2], [3, 4], [5, 6.5]], u.pc),
            "offset": [-1.5, 2, np.nan] * u.mas,
        }
    )


@pytest.mark.parametrize("suffix", [".ecsv", ".fits", ".vot"])
@pytest.mark.parametrize("write", [write_table, lambda table, path: table.write(path)])
def test_vectors_units_and_identifiers_come_back(table, tmp_path, suffix, write):
    write(table, tmp_path / f"table{suffix}")
    back = QTable.read(tmp_path / f"table{suffix}")
    assert (back["location"] == table["location"]).all()
    assert back["offset"][0] == -1.5 * u.mas
    assert back["source_id"].tolist() == [4087025832715331841, None, 3]
    assert back["name"][0] == "=1+1"
    assert back["name"][1] == (r"<b>\u03c7 Per</b>" if suffix == ".fits" else NAMES[1])


def test_flattening_keeps_order_and_units(table):
    flat = flatten_vectors(table)
    assert flat.colnames == ["name", "source_id", "location_0", "location_1", "offset"]
    assert flat["location_1"][2] == 6.5 * u.pc


@pytest.mark.parametrize("write", [write_table, lambda table, path: table.write(path)])
def test_text_stays_text(table, tmp_path, write):
    written = {}
    for suffix in ("csv", "html", "tex"):
        path = tmp_path / f"table.{suffix}"
        write(table, path)
        written[suffix] = path.read_text(encoding="utf-8")
    first = next(csv.DictReader(io.StringIO(written["csv"])))
    assert (first["name"], first["offset"], first["location_1"]) == ("'=1+1", "-1.5", "2.0")
    assert "&lt;b&gt;χ Per" in written["html"]
    assert r"50\% of \$a\_b\$ \& \textbackslash{}input\{x\}" in written["tex"]
    assert r"source\_id & location\_0" in written["tex"]
    assert list(table["name"]) == NAMES
    assert table["offset"].info.format is None


def test_column_names_stay_text(tmp_path):
    table = Table({"=<i>": [1]})
    write_table(table, tmp_path / "table.csv")
    write_table(table, tmp_path / "table.html")
    assert (tmp_path / "table.csv").read_text().startswith("'=<i>")
    assert "<i>" not in (tmp_path / "table.html").read_text()


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text(alphabet="ab=+-@ \t,;\"'", min_size=1).filter(str.strip))
def test_no_csv_cell_starts_a_formula(name):
    stream = io.StringIO()
    ResultTable({"name": [name], "n": [1]}).write(stream, format="csv")
    cell, number = list(csv.reader(io.StringIO(stream.getvalue())))[1]
    assert number == "1"
    assert not cell.lstrip().startswith(tuple("=+-@"))


def test_slices_and_pickles_still_write_latex(table):
    stream = io.StringIO()
    pickle.loads(pickle.dumps(table[:1])).write(stream, format="ascii.latex")
    assert r"location\_1" in stream.getvalue()


def test_an_existing_file_is_kept_unless_asked(table, tmp_path):
    path = tmp_path / "table.ecsv"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_table(table, path)
    assert path.read_text() == "mine"
    write_table(table, path, overwrite=True)
    assert len(QTable.read(path)) == 3
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")

    def interrupted():
        with atomic_path(path, overwrite=True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_while_writing_is_kept(tmp_path):
    path = tmp_path / "result.txt"

    def overtaken():
        with atomic_path(path) as temporary:
            temporary.write_text("ours")
            path.write_text("theirs")

    with pytest.raises(FileExistsError):
        overtaken()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize(
    ("name", "message"), [("table.xlsx", "ecsv"), ("absent/table.csv", "does not exist")]
)
def test_bad_destinations_are_explained(table, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_table(table, tmp_path / name)


def test_only_the_display_is_rounded(capsys):
    table = ResultTable({"distance": [1000 / 3] * u.pc})
    table.pprint_all()
    for shown in (str(table), repr(table), table._repr_html_(), capsys.readouterr().out):
        assert "333.3333" in shown
        assert "333.33333" not in shown
    stream = io.StringIO()
    table.write(stream, format="csv")
    assert float(stream.getvalue().split()[1]) == 1000 / 3


def test_votables_avoid_astropys_plain_text_writer(tmp_path):
    """This row is 256 bytes long as text, which makes that writer overrun its buffer."""
    ResultTable({"name": ["x" * 219]}).write(tmp_path / "table.vot")
    assert "<BINARY2>" in (tmp_path / "table.vot").read_text()
    assert ResultTable.read(tmp_path / "table.vot")["name"][0] == "x" * 219
