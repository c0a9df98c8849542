"""Queries that are too large or too slow come back whole, in parts."""

import sqlite3
from itertools import product

import astropy.units as u
import numpy as np
import pytest
from archive_samples import IDS, REQUESTS
from astropy.coordinates import SkyCoord, angular_separation
from astropy.table import Table
from hypothesis import example, given
from hypothesis import strategies as st

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError, InputError
from kalkayotl.query.download import Tile

cone = REQUESTS["cone"]


def scattered(center, radius, n, seed=0):
    """Stars in a cone, crowded towards its centre, and the first eight on its very edge."""
    rng = np.random.default_rng(seed)
    angles = np.append(np.arange(8) * 45, rng.uniform(0, 360, n - 8)) * u.deg
    offsets = np.append(np.full(8, 1 - 1e-9), rng.uniform(0, 1, n - 8)) * radius
    places = center.directional_offset_by(angles, offsets)
    stars = Table({"source_id": 2**60 + 7 * np.arange(n), "ra": places.ra.deg})
    stars["dec"], stars["parallax"], stars["parallax_error"] = places.dec.deg, rng.random(n), 0.1
    return stars


def assert_cone_comes_back(serve, center, radius, n, **limits):
    stars = scattered(center, radius, n)
    with serve(stars, **limits) as server:
        table = query.by_cone(center, radius, url=server.url, progress=False)
    for name in ("source_id", "ra", "parallax"):
        np.testing.assert_array_equal(table[name], stars[name])
    assert server.jobs_left == []
    return server


@pytest.mark.slow
def test_120_000_stars_under_a_quota_of_50_000(serve):
    server = assert_cone_comes_back(serve, SkyCoord(56.6, 24.1, unit="deg"), 2 * u.deg, 120_000)
    assert server.row_limit == 50_000
    assert ["COUNT" in each for each in server.queries] == [True] + [False] * 4


@pytest.mark.parametrize(("ra", "dec"), [(0.3, -40), (10, 89.5)])
def test_a_cone_anywhere_comes_back_whole(serve, ra, dec):
    assert_cone_comes_back(serve, SkyCoord(ra, dec, unit="deg"), 2 * u.deg, 120, row_limit=50)


@given(st.floats(0, 360, exclude_max=True), st.floats(-90, 90), st.floats(1e-3, 180))
@example(0, 0, 1)
@example(0, 90, 1)
@example(180, -60, 29.9999)
def test_every_star_is_in_one_tile_and_in_that_tiles_cone(ra, dec, radius):
    stars = scattered(SkyCoord(ra, dec, unit="deg"), radius * u.deg, 60)
    stars["ra"][-1], stars["dec"][-1] = ra, dec
    tiles = [Tile.around(ra, dec, radius)]
    for _ in range(4):
        tiles = [half for tile in tiles for half in tile.halves()]
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE stars (ra, dec)")
    database.executemany("INSERT INTO stars VALUES (?, ?)", stars.iterrows("ra", "dec"))
    found = []
    for tile in tiles:
        where = " AND ".join(tile.conditions("ra", "dec"))
        for row, *place in database.execute(f"SELECT rowid, ra, dec FROM stars WHERE {where}"):
            *center, size = np.radians(tile.circle())
            assert angular_separation(*np.radians(place), *center) <= size
            found.append(row)
    database.close()
    assert sorted(found) == list(range(1, 61))


QUOTAS = [
    {"row_limit": 40},
    {"row_limit": 40, "report_overflow": False},
    {"rows_in_time": 40},
    {"rows_in_time": 25, "counted_in_time": 40},
]


@pytest.mark.parametrize(
    ("kind", "limits"), [*product(["ids", "cone"], QUOTAS), ("name", QUOTAS[1])], ids=str
)
def test_each_quota_is_worked_round(server, kind, limits):
    ask = REQUESTS[kind]
    whole = ask(url=server.url)
    for name, limit in limits.items():
        setattr(server, name, limit)
    in_parts = ask(url=server.url, progress=False)
    assert in_parts.pformat(max_lines=-1, max_width=-1) == whole.pformat(max_lines=-1, max_width=-1)
    assert in_parts.meta == whole.meta


@pytest.mark.parametrize(("crowded", "n_counts"), [(False, 1), (True, 2)])
def test_only_a_tile_that_was_cut_short_is_counted(serve, monkeypatch, crowded, n_counts):
    monkeypatch.setattr("kalkayotl.query.gaia.ANONYMOUS_ROWS", 50)
    center = SkyCoord(30, 0, unit="deg")
    stars = scattered(center, 2 * u.deg, 120)
    if crowded:
        stars["ra"][8:50], stars["dec"][8:50] = (
            np.linspace(30.1, 31.2, 42),
            np.linspace(0.1, 1.4, 42),
        )
    with serve(stars, row_limit=50) as server:
        table = query.by_cone(center, 2 * u.deg, url=server.url, progress=False)
    np.testing.assert_array_equal(table["source_id"], stars["source_id"])
    assert sum("COUNT" in each for each in server.queries) == n_counts


@pytest.mark.parametrize("limits", QUOTAS[:3], ids=str)
def test_equal_tiles_come_whole_under_a_smaller_quota_than_planned(server, monkeypatch, limits):
    monkeypatch.setattr("kalkayotl.query.gaia.ANONYMOUS_ROWS", 50)
    for name, limit in limits.items():
        setattr(server, name, limit and 20)
    assert cone(url=server.url, progress=False)["source_id"].tolist() == IDS


def test_equal_tiles_that_do_not_make_the_whole_are_refused(server, monkeypatch):
    monkeypatch.setattr("kalkayotl.query.gaia.ANONYMOUS_ROWS", 50)
    server.tamper = lambda adql, rows: [(61,)] if rows == [(60,)] else rows
    with pytest.raises(ArchiveError, match="counted 61 rows, but 60 in their parts"):
        cone(url=server.url, progress=False)


def test_a_job_that_the_server_aborts_is_split(server):
    server.faults = [None, "ABORTED"]
    assert cone(url=server.url)["source_id"].tolist() == IDS


def test_progress_is_shown_for_a_split_query(server, capsys):
    server.row_limit = 25
    cone(url=server.url, progress=False)
    assert capsys.readouterr() == ("", "")
    cone(url=server.url)
    assert "60/60" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tamper", "words"),
    [
        (lambda adql, rows: [(62,)] if rows == [(60,)] else rows,
         "counted 62 rows, but 60 in their parts"),
        (lambda adql, rows: rows if "COUNT" in adql else [*rows[:-1], rows[0]], "stars twice"),
        (lambda adql, rows: [(10,)] if "COUNT" in adql else rows, "counted 10 rows but sent 25"),
        (lambda adql, rows: rows if "COUNT" in adql else [], "only 0 of 60 rows"),
        (lambda adql, rows: rows if "COUNT" in adql else rows[1:], "only 0 of 60 rows"),
    ],
)  # fmt: skip
def test_parts_that_do_not_make_the_whole_are_refused(server, tamper, words):
    server.row_limit, server.tamper = 25, tamper
    with pytest.raises(ArchiveError, match=words):
        cone(url=server.url, progress=False)


@pytest.mark.parametrize("kind", ["ids", "cone"])
def test_an_archive_that_stops_everything_is_not_asked_for_ever(server, kind):
    server.answer = lambda *_, **__: (408, b'<INFO name="QUERY_STATUS" value="ERROR">Late</INFO>')
    with pytest.raises(ArchiveError, match="overloaded"):
        REQUESTS[kind](url=server.url, progress=False)
    assert len(server.queries) == 10


def test_too_many_stars_are_refused_before_the_download(server, monkeypatch):
    monkeypatch.setattr("kalkayotl.query.download.MAX_ROWS", 59)
    with pytest.raises(InputError, match="matches 60 stars"):
        cone(url=server.url)
    server.counted_in_time = 40
    with pytest.raises(InputError, match="at least 60 stars"):
        cone(url=server.url, progress=False)
    assert all("COUNT" in each for each in server.queries)
