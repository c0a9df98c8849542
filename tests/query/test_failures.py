"""Servers that fail, stall, redirect or refuse. The fixture checks that no job is left."""

import time
from email.utils import formatdate
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from archive_samples import CENTRE, IDS, REQUESTS, STARS, each_request
from astropy import units as u
from tap_server import COOKIE, TapServer

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError
from kalkayotl.query.tap import TapService

cone = REQUESTS["cone"]


@pytest.fixture
def pauses(monkeypatch):
    """The pauses of a second or more, which are noted instead of taken."""
    noted = []
    monkeypatch.setattr(
        TapService, "pause", lambda _, seconds: seconds >= 1 and noted.append(seconds)
    )
    return noted


@pytest.fixture
def signed_in(server, monkeypatch):
    """The class behind astroquery's Gaia client, whose own module contacts ESA when imported."""
    from astroquery.utils.tap import TapPlus
    from astroquery.utils.tap.conn.tapconn import ConnectionHandler

    def without_tls(*_, **__):
        return HTTPConnection(urlsplit(server.url).netloc)

    monkeypatch.setattr(ConnectionHandler, "get_connection_secure", without_tls)
    # Only the stand-in has accounts, and a real server skips the test here.
    received = server.requests
    client = TapPlus(url=server.url)
    client.login(user="someone", password="anything")
    received.clear()
    return client


@pytest.mark.parametrize("kind", ["ids", "cone"])
@pytest.mark.parametrize(
    ("fault", "words"), [(500, "HTTP 500: Something went wrong"), ("disconnect", "broke off")]
)
def test_transient_faults_are_retried_and_then_reported(server, kind, fault, words):
    server.faults = [fault] * 2
    assert len(REQUESTS[kind](url=server.url)) == 60
    server.faults = [fault] * 3
    with pytest.raises(ArchiveError, match=words):
        REQUESTS[kind](url=server.url)


@pytest.mark.parametrize(
    ("step", "faults"),
    [
        ("poll", [503]),
        ("poll", [None, None, None, 503, "disconnect"]),
        ("poll", [None, "damaged", "damaged"]),
        ("phase", [503]),
        ("result", [502, "cut"]),
        ("result", ["damaged"]),
        ("delete", [503]),
        ("delete", [405]),
    ],
)
def test_a_fault_after_the_submission_never_submits_the_job_again(server, step, faults):
    server.faults_at[step] = list(faults)
    assert cone(url=server.url)["source_id"].tolist() == IDS
    assert server.faults_at[step] == []
    assert len(server.jobs) == len(server.queries) == 2


@pytest.mark.parametrize(
    ("step", "faults", "words"),
    [
        ("poll", [503] * 3, "HTTP 503"),
        ("poll", [None, None, None, "html"], "maintenance"),
        ("poll", ["damaged"] * 3, "damaged or incomplete"),
        ("result", ["cut"] * 3, "broke off"),
        ("result", ["damaged"] * 3, "damaged or incomplete"),
        ("submit", ["HELD"], "HELD"),
    ],
)
def test_a_job_that_is_given_up_is_deleted(server, step, faults, words):
    server.faults_at[step] += faults
    with pytest.raises(ArchiveError, match=words):
        cone(url=server.url)
    assert [job.deleted for job in server.jobs] == [True]


def test_an_interrupted_job_is_deleted_only_once_it_has_stopped(server, monkeypatch):
    def interrupt(*_):
        monkeypatch.setattr(TapService, "pause", pause)
        raise KeyboardInterrupt

    server.faults, pause = ["stuck"], TapService.pause
    monkeypatch.setattr(TapService, "pause", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cone(url=server.url)
    assert [job.phase for job in server.jobs] == ["ABORTED"]


@pytest.mark.parametrize(
    ("kind", "fault"), [("ids", "silence"), ("name", "silence"), ("cone", "stuck")]
)
def test_a_server_that_never_answers(server, kind, fault):
    server.faults = [fault]
    with pytest.raises(ArchiveError, match=r"did not answer within 0\.3 s"):
        REQUESTS[kind](url=server.url, timeout=0.3)


def test_a_job_left_pending_is_started_again(server):
    server.faults_at["phase"] = ["ignore"] * 2
    assert len(cone(url=server.url)) == 60
    assert [step for step, _ in server.requests].count("phase") == 4


def test_retry_after_is_obeyed(server, pauses):
    in_a_minute = formatdate(time.time() + 60, usegmt=True)
    server.faults = [(429, 7), (503, "soon"), (503, in_a_minute), (429, 2)]
    assert len(cone(url=server.url)) == 60
    assert pauses == [7, pytest.approx(40, abs=20), 2]


def test_a_wait_beyond_the_timeout_is_reported_at_once(server, pauses):
    server.faults = [(503, 3600)]
    with pytest.raises(ArchiveError, match="Try again in 3600 s"):
        cone(url=server.url)
    assert pauses == []


def test_the_quota_of_jobs(server):
    server.job_limit, server.row_limit = 1, 20
    assert len(cone(url=server.url)) == 60
    server.job_limit = 0
    with pytest.raises(ArchiveError, match=r"is busy .Too many jobs"):
        cone(url=server.url)


@pytest.mark.parametrize("location", ["async/", "/tap-server/tap/async/", "../tap/async/"])
def test_relative_redirects(server, location):
    server.job_location = location
    assert len(cone(url=server.url)) == 60


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_service_that_has_moved(server, status):
    with TapServer() as old:
        old.redirects["submit"] = status, server.url
        for kind in ("ids", "cone"):
            assert len(REQUESTS[kind](url=old.url)) == 60


def test_results_on_another_host_are_fetched_without_the_cookie(server, signed_in):
    with TapServer() as storage:
        storage.jobs, server.redirects["result"] = server.jobs, (303, storage.url)
        assert len(cone(client=signed_in)) == 60
    assert [(step, "Cookie" in headers) for step, headers in storage.requests] == [
        ("result", False)
    ] * 2


def test_redirects_that_lead_nowhere(server):
    for target, words in ((server.url, "Exceeded 30 redirects"), ("nowhere:", "for 'nowhere:")):
        server.redirects["submit"] = 307, target
        with pytest.raises(ArchiveError, match=words):
            cone(url=server.url)


@each_request
def test_a_daiquiri_mirror(server, ask):
    import requests

    server.daiquiri = True
    refused = requests.post(f"{server.url}/sync", headers={"Accept": "text/plain"}, timeout=60)
    assert refused.status_code == 406
    assert len(ask(url=server.url)) >= 50


def test_the_proxy_is_used(server, monkeypatch):
    """Here the proxy has the stars itself, and the archive behind it has none."""
    server.job_location = "async/"
    with TapServer() as behind, monkeypatch.context() as patch:
        patch.setenv("http_proxy", f"http://{urlsplit(server.url).netloc}")
        for name in ("no_proxy", "NO_PROXY"):
            patch.delenv(name, raising=False)
        assert len(cone(url=behind.url)) == 60
    assert behind.requests == []
    assert {headers["Host"] for _, headers in server.requests} == {urlsplit(behind.url).netloc}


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
@pytest.mark.parametrize("error_page", [None, 404])
def test_the_servers_own_error_is_passed_on(ask, error_page):
    with TapServer() as server:
        server.faults_at["error"] = [error_page]
        with pytest.raises(ArchiveError, match="no such table"):
            ask(url=server.url)
    assert (len(server.queries), server.jobs_left) == (1, [])


def test_a_server_that_has_gone():
    server = TapServer(STARS)
    with server:
        server._http.shutdown()
        server._http.server_close()
        with pytest.raises(ArchiveError, match="cannot be reached"):
            query.by_cone(CENTRE, 1 * u.deg, url=server.url)


@pytest.mark.parametrize(("kind", "n_queries"), [("ids", 1), ("cone", 2)])
def test_a_signed_in_client_has_no_quota(server, signed_in, kind, n_queries):
    server.row_limit = server.rows_in_time = 10
    assert REQUESTS[kind](client=signed_in)["source_id"].tolist() == IDS
    assert len(server.queries) == n_queries
    assert {headers["Cookie"] for _, headers in server.requests} == {COOKIE}


def test_an_expired_session_says_to_sign_in(server, signed_in):
    server.faults = [401]
    with pytest.raises(ArchiveError, match="Sign in again"):
        cone(client=signed_in)
