"""Clusters' names are text, from the member list to every table of results."""

import csv
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from member_lists import make_stars

from kalkayotl import fit_catalog, read_members
from kalkayotl.cli import main
from kalkayotl.exceptions import DataWarning
from kalkayotl.results.tables import write_table

HERE = {"workers": 1, "progress": False, "zero_point": 0}
RELEASED = Path(__file__).parent / "first_release"
AWKWARD = ["#1", "Ω", "=1+1", "'=1+1", "007", "7", "1.1", "1.10", "nan", '"', "<b>&", "a,b", "😀"]


def stars_of(names):
    stars = make_stars(len(names))
    stars["ref_epoch"] = 2016.0
    stars.add_column(names, name="cluster", index=0)
    return stars


def write_text(names, path, delimiter=",", quoting=csv.QUOTE_MINIMAL):
    stars = stars_of(names)
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=delimiter, quoting=quoting)
        writer.writerows([stars.colnames, *(map(str, row) for row in stars.iterrows())])
    return path


def names_read_by_astropy(path):
    if path.suffix not in (".csv", ".html"):
        return Table.read(path)["cluster"].tolist()
    # These formats have no types, so Astropy has to be told which column is text.
    names = Table.read(path, converters={"cluster": str}, encoding="utf-8")["cluster"].tolist()
    if path.suffix == ".csv":
        assert not any(name.startswith(tuple("=+-@")) for name in names)
        return [re.sub(r"^'(?=['\s]*[=+\-@])", "", name) for name in names]
    return names


def cluster_names(characters):
    pieces = st.one_of(st.sampled_from([*AWKWARD, " "]), characters)
    name = st.lists(pieces, min_size=1, max_size=4).map("".join).map(str.strip).filter(bool)
    return st.lists(name, min_size=1, max_size=8, unique=True)


def assert_names_come_back(names, suffixes):
    clusters, stars = fit_catalog(stars_of(names), stars=True, **HERE)
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, f"table.{suffix}") for suffix in suffixes):
            write_table(clusters, path)
            assert names_read_by_astropy(path) == sorted(names), path.suffix
            stars.write(path, overwrite=True)
            assert names_read_by_astropy(path) == names, path.suffix


few_examples = settings(max_examples=8, suppress_health_check=list(HealthCheck))


@few_examples
@given(names=cluster_names(st.characters(exclude_categories=["Cs", "Cc", "Zl", "Zp"])))
@example(names=AWKWARD)
def test_any_name_comes_back_from_every_format(fits_run, names):
    assert_names_come_back(names, ("ecsv", "csv", "fits", "vot"))
    # Astropy reads a column of HTML as numbers if it can, whatever it is told.
    assert_names_come_back([*names, "one that is no number"], ["html"])


@few_examples
@given(names=cluster_names(st.sampled_from("\n\r\t\x01\x1b\x85\u2028\\")))
@example(names=["a\n#b", "a\n\nb", "a\rb", "a\x85b", "a\x1bb"])
def test_control_characters_come_back_from_the_formats_with_types(fits_run, names):
    assert_names_come_back(names, ("ecsv", "fits", "vot"))


@pytest.mark.parametrize("suffix", [".csv", ".html"])
def test_other_formats_spell_out_what_would_break_a_row(tmp_path, suffix):
    path = tmp_path / f"table{suffix}"
    write_table(Table({"cluster": ["a\rb", "a\u2028b", "a\nb"], "n": [1, 2, 3]}), path)
    assert names_read_by_astropy(path) == [r"a\rb", r"a\u2028b", "a\nb"]


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".vot"])
def test_our_own_reader_gets_our_own_names_back(tmp_path, suffix):
    names = ["#1", "Ω", "007", "1.10"]
    write_table(stars_of(names), tmp_path / f"table{suffix}")
    assert read_members(tmp_path / f"table{suffix}")["cluster"].tolist() == names


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize(
    "names", [["1.1", "1.10"], ["007", "7", "7.5"], ["1000", "1e3"], ["+7", "7"], ["1.50", "2"]]
)
def test_names_that_look_like_numbers_stay_as_written(fits_run, tmp_path, names, delimiter):
    path = write_text(names * 2, tmp_path / "members.txt", delimiter)
    clusters = fit_catalog(path, by="Cluster", **HERE)
    assert clusters["cluster"].tolist() == names
    assert clusters["n_stars"].tolist() == [2] * len(names)


def test_plain_numbers_stay_numbers(fits_run, tmp_path):
    path = write_text(["10", "-1", "9", ""], tmp_path / "members.csv")
    with pytest.warns(DataWarning, match="1 of 4 rows have no cluster"):
        assert fit_catalog(path, **HERE)["cluster"].tolist() == [-1, 9, 10]


@pytest.mark.parametrize("flags", [[], ["--encoding", "utf-8"]])
def test_the_command_keeps_names_apart(fits_run, tmp_path, capsys, flags):
    path = write_text(["1.1", "1.10"], tmp_path / "members.csv")
    assert main(["catalog", str(path), "--workers", "1", "-q", *flags]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]] == ["1.1", "1.10"]


def test_a_name_taken_for_a_comment_is_reported_unless_it_is_quoted(fits_run, tmp_path):
    names = ["a", "a", "#b", "a"]
    with pytest.warns(DataWarning, match="1 rows that begin with #"):
        fit_catalog(write_text(names, tmp_path / "bare.csv"), **HERE)
    quoted = write_text(names, tmp_path / "quoted.csv", quoting=csv.QUOTE_ALL)
    assert fit_catalog(quoted, **HERE)["cluster"].tolist() == ["#b", "a"]


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("field", ["--prior", "gaussian", "--field", "--stars"]),
        ("mixture", ["--prior", "gmm"]),
        ("ellipsoid", ["--prior", "ellipsoid"]),
        ("king", ["--prior", "king", "--location", "Normal(250, 100)", "--error-scale", "infer",
                  "--seed", "3"]),
    ],
)  # fmt: skip
def test_folders_of_the_first_release_resume(fits_run, tmp_path, folder, flags):
    """That release wrote these folders with these flags, and read the names as 1.1 and 2.0."""
    output = shutil.copytree(RELEASED / folder, tmp_path / folder)
    common = ["--zero-point", "-0.017", "--workers", "1", "-q", "--format", "csv"]
    common += ["--overwrite"]  # No manifest shows that the tables there are that release's.
    assert main(["catalog", str(RELEASED / "members.csv"), *common, "-o", str(output), *flags]) == 0
    assert fits_run == []
    assert names_read_by_astropy(output / "clusters.csv") == ["1.10", "2"]
    for path in (RELEASED / folder).glob("*.csv"):
        then, now = Table.read(path), Table.read(output / path.name)
        for name in set(then.colnames) - {"warnings"}:
            np.testing.assert_array_equal(now[name], then[name], err_msg=name)
