import csv
import io
import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Distance
from astropy.io import fits, votable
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
    back = QTable.read(
        tmp_path / f"table{suffix}", **{"encoding": "utf-8"} if suffix == ".ecsv" else {}
    )
    assert (back["location"] == table["location"]).all()
    assert back["offset"][0] == -1.5 * u.mas
    assert back["source_id"].tolist() == [4087025832715331841, None, 3]
    assert back["name"][0] == "=1+1"
    assert back["name"][1] == NAMES[1]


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


@pytest.mark.parametrize("write", [write_table, lambda table, path: table.write(path)])
def test_votables_avoid_astropys_plain_text_writer(tmp_path, write):
    """This row is 256 bytes long as text, which makes that writer overrun its buffer."""
    write(ResultTable({"name": ["x" * 219]}), tmp_path / "table.vot")
    assert "<BINARY2>" in (tmp_path / "table.vot").read_text()
    assert ResultTable.read(tmp_path / "table.vot")["name"][0] == "x" * 219


@pytest.mark.parametrize("suffix", [".ecsv", ".fits", ".vot"])
def test_a_file_says_which_interval_and_estimate_it_holds(table, tmp_path, suffix):
    table.meta.update(estimate="mode", interval=0.6827)
    first, second = tmp_path / f"first{suffix}", tmp_path / f"second{suffix}"
    write_table(table, first)
    ResultTable.read(first).write(second)
    for path in (first, second):
        meta = ResultTable.read(path).meta
        assert (meta["estimate"], meta["interval"]) == ("mode", 0.6827)
    if suffix == ".fits":
        assert [fits.getval(second, key, 1) for key in ("estimate", "interval")] == ["mode", 0.6827]
    elif suffix == ".vot":
        stated = {each.name: each.value for each in votable.parse_single_table(second).params}
        assert stated == {"estimate": "mode", "interval": 0.6827}
        assert Table.read(second).meta["description"] == "estimate = mode; interval = 0.6827"


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".vot"])
def test_writing_replaces_a_file_only_when_asked(table, tmp_path, suffix):
    path = tmp_path / f"table{suffix}"
    path.write_text("mine")
    with pytest.raises(OSError, match="overwrite=True"):
        table.write(path)
    assert path.read_text() == "mine"
    table.write(path, overwrite=True)
    assert len(Table.read(path)) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_failed_write_names_its_file(tmp_path):
    script = """
import resource, sys
from astropy.table import Table
from kalkayotl.catalog.store import Store
from kalkayotl.cli.output import OutputFolder
sys.dont_write_bytecode = True  # Python would leave truncated files in its cache.
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
large, small = Table({"x": range(10_000)}), Table({"x": [1]})
for name in ("stars.ecsv", "stars.fits", "stars.vot", "record"):
    try:
        if name == "record":
            Store("out").save("M 67", "", {"x": "x" * 20_000})
        OutputFolder("out", [], overwrite=False).write({"small.csv": small, name: large})
    except OSError as error:
        print(error)
"""
    command = [sys.executable, "-c", script]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    for line, name in zip(lines, ("stars.ecsv", "stars.fits", "stars.vot", "M_67-"), strict=True):
        assert line.startswith(f"Cannot write out/{name}")
        assert "partial" not in line
    assert lines[0].endswith(": File too large.")
    assert list((tmp_path / "out").iterdir()) == []
