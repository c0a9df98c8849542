"""Trailing bytes, pipes, progress, and inputs beyond the limits under a cap on memory."""

import base64
import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tarfile
import tempfile
import threading
import zipfile

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.io import fits
from member_lists import PLAIN, assert_same_stars, make_stars

from kalkayotl import read_members
from kalkayotl.exceptions import InputError
from kalkayotl.members import prepare_measurements
from kalkayotl.members.files import content, progress
from kalkayotl.members.files.content import LIMITS

STARS = make_stars(5)
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")


def as_bytes(tmp_path, format_name, table=STARS):
    table.write(str(tmp_path / "plain"), format=format_name, overwrite=True)
    return (tmp_path / "plain").read_bytes()


@pytest.mark.parametrize("format_name", ["ascii.csv", "ascii.ecsv", "fits", "votable"])
@pytest.mark.parametrize("tail", [b"\n", b"\r\n\x1a", bytes(3000)], ids=["LF", "DOS", "zeros"])
def test_padding_after_a_file(tmp_path, format_name, tail):
    (path := tmp_path / "members").write_bytes(as_bytes(tmp_path, format_name) + tail)
    found = prepare_measurements(path, **PLAIN)
    assert_same_stars(found, STARS)
    assert found.provenance["notes"] == []


def test_other_bytes_after_a_fits_file_do_no_harm(tmp_path):
    (path := tmp_path / "members").write_bytes(as_bytes(tmp_path, "fits") + b"<p>done</p>")
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS)


@pytest.mark.parametrize(
    ("format_name", "pack"), [("votable", bytes), ("parquet", bytes), ("ascii.csv", gzip.compress)]
)
def test_other_bytes_after_a_file_are_named(tmp_path, format_name, pack):
    (path := tmp_path / "members").write_bytes(pack(as_bytes(tmp_path, format_name)) + b"<p>done")
    with pytest.raises(InputError, match="other bytes after its end"):
        read_members(path)


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
def test_compressed_parts_under_a_misleading_name(tmp_path, monkeypatch, compress):
    monkeypatch.setattr(content, "_BLOCK", 7)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    plain = as_bytes(tmp_path, "ascii.csv")
    (path := tmp_path / "members.csv.gz").write_bytes(compress(plain[:99]) + compress(plain[99:]))
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_wrong_checksum_is_not_harmless(tmp_path, compress):
    packed = bytearray(compress(as_bytes(tmp_path, "ascii.csv")))
    packed[-5] ^= 0xFF
    (tmp_path / "members").write_bytes(packed)
    with pytest.raises(InputError, match="damaged or incomplete compressed"):
        read_members(tmp_path / "members")


def test_archives_and_images_are_named(tmp_path):
    as_bytes(tmp_path, "ascii.csv")
    with tarfile.open(tmp_path / "tar", "w:gz") as tar, zipfile.ZipFile(tmp_path / "zip", "w") as z:
        tar.add(tmp_path / "plain")
        z.write(tmp_path / "plain")
    fits.PrimaryHDU(np.zeros((3, 3))).writeto(tmp_path / "image")
    for name, cause in (("tar", "tar archive"), ("zip", "zip archive"), ("image", "no table in")):
        with pytest.raises(InputError, match=cause):
            read_members(tmp_path / name)


def piped(tmp_path, data):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=(data,), daemon=True).start()
    return path


@needs_pipes
@pytest.mark.parametrize("format_name", ["ascii.csv", "fits"])
def test_a_pipe(tmp_path, format_name):
    path = piped(tmp_path, gzip.compress(as_bytes(tmp_path, format_name)))
    assert_same_stars(prepare_measurements(path, **PLAIN), STARS)


@needs_pipes
def test_a_pipe_has_the_limit_of_a_document(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "document", (100, LIMITS["document"][1]))
    with pytest.raises(InputError, match=r"limit of 250 MB.*or a pipe"):
        read_members(piped(tmp_path, as_bytes(tmp_path, "ascii.csv")))


@pytest.mark.parametrize("format_name", ["ascii.csv", "ascii.ecsv"])
@pytest.mark.parametrize("ending", [b"\n", b"\r", b"\r\n\r\n"])
def test_the_limit_on_rows_is_exact(tmp_path, monkeypatch, format_name, ending):
    plain = as_bytes(tmp_path, format_name, STARS["parallax", "parallax_error"])
    (path := tmp_path / "members").write_bytes(plain.replace(b"\n", ending))
    monkeypatch.setitem(LIMITS, "rows", (5, LIMITS["rows"][1]))
    assert len(read_members(path)) == 5
    monkeypatch.setitem(LIMITS, "rows", (4, LIMITS["rows"][1]))
    monkeypatch.setattr("astropy.table.Table.__init__", None)
    with pytest.raises(InputError, match="more rows than the limit"):
        read_members(path)


@pytest.mark.parametrize("shown", [True, False])
def test_progress_names_the_stage(monkeypatch, shown):
    painted = threading.Event()

    class Screen(io.StringIO):
        def write(self, text):
            if "Counting: 25%" in text:
                painted.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.001)
    with progress.showing_progress(shown), progress.working("Reading"):
        progress.report("Counting: 25%")
        assert painted.wait(60 if shown else 0.05) == shown
    assert bool(screen.getvalue()) == shown


# Each read may take 300 MB more than the imports did, and may write nothing to disk.
CAPPED = """
import json, resource, sys
import astropy.io.fits, astropy.io.votable, h5py, lxml.etree, openpyxl, pandas, psutil
import pyarrow.parquet
from kalkayotl import read_members

cap = psutil.Process().memory_info().data + 300 * 10**6
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
messages = []
for path in sys.argv[1:]:
    try:
        messages.append(f"{len(read_members(path))} rows")
    except Exception as error:
        messages.append(f"{type(error).__name__}: {error}")
print(json.dumps(messages))
"""


def write_oversized(folder):
    """Inputs beyond each real limit, with what their refusal says."""

    def packed(name, head, unit, n_units, tail=b"\x1f\x8b cut short"):
        # The damaged end is reached only by a reader that goes on past the limit.
        part = gzip.compress(unit, 1)
        (folder / name).write_bytes(gzip.compress(head) + part * n_units + tail)

    def fits_head(n_rows, form):
        header = fits.BinTableHDU.from_columns([fits.Column("ra", form)]).header
        header["NAXIS2"] = n_rows
        return (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()

    rows, votable = b"1,2\n" * 10**6, b'<VOTABLE><TABLE><FIELD name="a" datatype="short"/><DATA>'
    packed("rows.csv", b"ra,dec\n", rows, 21)
    packed("one more row.csv", b"ra,dec\n1,2\n", rows, 20, b"")
    packed("rows.vot", votable + b"<TABLEDATA>", b"<TR></TR>" * 10**6, 21)
    packed("binary rows.vot", votable + b"<BINARY><STREAM>", base64.b64encode(bytes(3 * 10**6)), 14)
    packed("rows.fits", fits_head(LIMITS["rows"][0] + 1, "D"), bytes(10**6), 1)
    packed("bytes.fits", fits_head(10**7, "101D"), bytes(10**6), 1)
    packed("line.csv", b"ra,dec\n", b"1" * 10**6, 1000)
    packed("columns.csv", b"ra,dec", b",a" * 10**6, 1, b"")
    packed("document.html", b"<table>", b"<tr><td>1" * 10**6, 29)
    packed("rows.html", b"<table>", b"<tr>" * 10**6, 21, b"")
    with (folder / "bytes.csv").open("wb") as sparse:
        sparse.truncate(LIMITS["bytes"][0] + 1)
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("stars", (10**9,), [("ra", float), ("dec", float)], chunks=True)
    nulls = pyarrow.table({"ra": pyarrow.nulls(LIMITS["rows"][0] + 1)})
    pyarrow.parquet.write_table(nulls, folder / "rows.parquet")
    with zipfile.ZipFile(folder / "document.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.getinfo("xl/workbook.xml").file_size = 10**9
    causes = {
        "row": "more rows than the limit of 20,000,000",
        "bytes": "limit of 8 GB",
        "line": "line longer than the limit",
        "columns": "more columns than the limit",
        "document": "limit of 250 MB",
    }
    return {path: causes[key] for path in folder.iterdir() for key in causes if key in path.name}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_beyond_each_limit_is_refused_under_a_cap_on_memory(tmp_path):
    expected = write_oversized(tmp_path)
    command = [sys.executable, "-B", "-c", CAPPED, *map(str, expected)]
    messages = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert len(messages) == 14
    for message, cause in zip(messages, expected.values(), strict=True):
        assert message.startswith("InputError")
        assert cause in message
