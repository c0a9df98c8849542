"""Queries through astroquery's client, against a TAP server on loopback."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting
from tap_server import TapServer

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError, DataWarning, InputError
from kalkayotl.members import prepare_measurements
from kalkayotl.query import tap

CENTRE = SkyCoord(56.6, 24.1, unit="deg")
STARS = make_stars(60)
STARS["pmra"], STARS["pmdec"] = np.linspace(10, 30, 60), np.linspace(-40, -50, 60)[::-1]
STARS["ruwe"], STARS["membership"] = [1.0, 1.1, 2.0] * 20, [0.3, 0.9] * 30
STARS["phot_g_mean_mag"], STARS["nu_eff_used_in_astrometry"] = 15.0, 1.5
STARS["ecl_lat"], STARS["astrometric_params_solved"] = 10.0, 31
STARS.sort("source_id")
IDS = STARS["source_id"].tolist()
CLUSTERS = {"NGC_2682": STARS[:50], "Melotte_22": STARS[50:55], "O'Neil_1": STARS[55:]}
REQUESTS = {
    "ids": lambda **options: query.by_source_id(IDS, **options),
    "cone": lambda **options: query.by_cone(CENTRE, 5 * u.deg, **options),
    "name": lambda **options: query.by_name("NGC 2682", **options),
}
each_request = pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(tap, "RETRY_PAUSES", (0.0, 0.0))


@pytest.fixture
def server():
    with TapServer(STARS, clusters=CLUSTERS) as running:
        yield running


@each_request
def test_a_result_needs_no_arguments_and_can_be_saved(server, ask, tmp_path):
    table = ask(url=server.url)
    table.write(tmp_path / "members.ecsv")
    for members in (table, tmp_path / "members.ecsv"):
        found = prepare_measurements(members)
        assert_same_stars(found, STARS[: len(table)])
        assert found.zero_point == pytest.approx(-0.042135)


@each_request
def test_compressed_results(server, ask):
    server.compress = True
    assert prepare_measurements(ask(url=server.url)).parallax[0] == STARS["parallax"][0]


def test_thousands_of_identifiers_come_in_batches_and_in_order():
    stars = make_stars(2001)
    with TapServer(stars) as server:
        table = query.by_source_id(stars["source_id"], url=server.url)
    assert len(server.queries) == 3
    assert_same_stars(prepare_measurements(table), stars)


@pytest.mark.parametrize("release", ["dr2", "edr3", "dr3"])
def test_identifiers_that_are_not_found_are_reported(server, release):
    asked = [f"Gaia {release.upper()} {IDS[5]}", 2**40, IDS[2], IDS[2], None]
    with pytest.warns(DataWarning, match=f"1 of 3 identifiers were not found.*{2**40}"):
        table = query.by_source_id(asked, release=release, url=server.url)
    assert table["source_id"].tolist() == [IDS[5], IDS[2]]
    assert table["ruwe"].tolist() == STARS["ruwe"][[5, 2]].tolist()
    assert (table.meta["not_found"], table.meta["release"]) == ([2**40], release)


def test_no_identifier_found(server):
    with pytest.warns(DataWarning, match="1 of 1"):
        assert len(query.by_source_id(2**40, url=server.url)) == 0


@pytest.mark.parametrize("release", ["dr2", "dr3"])
def test_cone_with_every_cut(server, release):
    table = query.by_cone(
        CENTRE.galactic,
        30 * u.arcmin,
        parallax_range=(7300 * u.uas, None),
        pmra_range=(12, 28),
        pmdec_range=[-47, 0] * u.mas / u.yr,
        max_ruwe=1.4,
        release=release,
        url=server.url,
    )
    cuts = [
        SkyCoord(STARS["ra"], STARS["dec"], unit="deg").separation(CENTRE).deg < 0.5,
        STARS["parallax"] >= 7.3,
        abs(STARS["pmra"] - 20) <= 8,
        STARS["pmdec"] >= -47,
        STARS["ruwe"] <= 1.4,
    ]
    assert not any(cut.all() for cut in cuts)
    assert table["source_id"].tolist() == STARS["source_id"][np.all(cuts, axis=0)].tolist() != []


@pytest.mark.parametrize(
    ("name", "n_stars"),
    [
        ("NGC_2682", 50),
        (" ngc2682 ", 50),
        ("M67", 50),
        ("Pleiades", 5),
        ("melotte 22", 5),
        ("O'Neil 1", 5),
    ],
)
def test_spellings_of_a_name(server, name, n_stars):
    assert len(query.by_name(name, url=server.url)) == n_stars


def test_names_stay_data(server):
    pieces = ["'", '"', " OR ", "1", "=", "--", ")", ";", "%", "_", "x"]

    @given(st.lists(st.sampled_from(pieces), min_size=1, max_size=8).map("".join))
    def check(name):
        literals = query.adql.name_literals(name)
        sql = f'SELECT * FROM "J/A+A/686/A42/members" WHERE "Name" IN ({literals})'
        succeeded, answer = server.answer(sql)
        assert succeeded
        assert b"<TR>" not in answer

    check()
    with pytest.raises(InputError, match="has no cluster"):
        query.by_name("x')OR('1'='1", url=server.url)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda url: query.by_source_id(["1) OR (1=1"], url=url), "not a Gaia identifier"),
        (lambda url: query.by_source_id([*IDS, "Alcyone"], url=url), "'Alcyone' is not"),
        (lambda url: query.by_source_id([IDS[0], float(IDS[1])], url=url), "lost digits"),
        (lambda url: query.by_source_id([], url=url), "no identifier"),
        (lambda url: query.by_source_id(["Gaia DR2 4295806720"], url=url), "release='dr2'"),
        (lambda url: query.by_source_id(IDS, release="dr4", url=url), "not known"),
        (lambda url: query.by_source_id(IDS, url=url.removeprefix("http://")), "`url`"),
        (lambda url: query.by_source_id(IDS, url=url, timeout=0), "`timeout`"),
        (lambda url: query.by_cone(CENTRE, 2, url=url), "positive angle"),
        (lambda url: query.by_cone(CENTRE, 2 * u.deg, max_ruwe="1 OR 1", url=url), "`max_ruwe`"),
        (lambda url: query.by_cone(CENTRE, 2 * u.deg, pmra_range=(2, 1), url=url), "`pmra_range`"),
        (lambda url: query.by_name("", url=url), "`name`"),
    ],
)
def test_bad_arguments_never_reach_the_server(server, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(server.url)
    assert server.queries == []


@each_request
def test_overflow_is_an_error(server, ask):
    server.row_limit = 20
    with pytest.raises(ArchiveError, match="truncated the result at 20 rows"):
        ask(url=server.url)


def test_an_unreported_limit_is_noticed(server):
    server.row_limit, server.report_overflow = 20, False
    with pytest.raises(ArchiveError, match="20 of 60 rows"):
        REQUESTS["cone"](url=server.url)
    assert REQUESTS["ids"](url=server.url)["source_id"].tolist() == IDS


def test_too_many_stars_are_refused_before_the_download(server, monkeypatch):
    monkeypatch.setattr(query, "MAX_ROWS", 59)
    with pytest.raises(InputError, match="matches 60 stars"):
        REQUESTS["cone"](url=server.url)
    assert len(server.queries) == 1


@pytest.mark.parametrize("kind", ["ids", "cone"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [(500, "HTTP 500: Something went wrong"), ("disconnect", "broke off"), ("cut", "broke off")],
)
def test_transient_faults_are_retried_and_then_reported(server, kind, fault, words):
    server.faults = [fault] * 2
    assert len(REQUESTS[kind](url=server.url)) == 60
    server.faults = [fault] * 3
    with pytest.raises(ArchiveError, match=words):
        REQUESTS[kind](url=server.url)


@each_request
@pytest.mark.parametrize(
    ("fault", "words"), [("html", "web page.*Down for maintenance"), (403, "HTTP 403")]
)
def test_lasting_faults_are_reported_at_once(server, ask, fault, words):
    server.faults = [fault]
    with pytest.raises(ArchiveError, match=words):
        ask(url=server.url)
    assert len(server.queries) == 1


@each_request
def test_the_servers_own_error_is_passed_on(ask):
    with TapServer() as server, pytest.raises(ArchiveError, match="no such table"):
        ask(url=server.url)


@pytest.mark.parametrize(
    ("kind", "fault"), [("ids", "silence"), ("name", "silence"), ("cone", "stuck")]
)
def test_a_server_that_never_answers(server, kind, fault):
    server.faults = [fault]
    with pytest.raises(ArchiveError, match=r"did not answer within 0\.2 s"):
        REQUESTS[kind](url=server.url, timeout=0.2)


def test_astroquerys_own_results_go_straight_in(server):
    from astroquery.utils import TableList
    from astroquery.utils.tap import TapPlus

    job = TapPlus(url=server.url).launch_job("SELECT * FROM gaiadr3.gaia_source")
    tables = TableList({"summary": STARS[:1]["ra", "dec"], "members": job.get_results()})
    for members in (job, job.get_results(), tables):
        assert_same_stars(prepare_measurements(members, **PLAIN), STARS)


def test_astroquerys_silent_limit_is_warned_about():
    from astroquery.utils.tap import TapPlus

    with TapServer(make_stars(2001)) as server:
        columns = "source_id, ra, dec, parallax, parallax_error"
        job = TapPlus(url=server.url).launch_job(f"SELECT {columns} FROM gaiadr3.gaia_source")
    (warning,) = prepare_noting(job.get_results(), **PLAIN)[1]
    assert "exactly 2000 rows" in warning
