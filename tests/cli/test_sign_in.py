"""``--user``: the password goes to the archive's own page for it, and nowhere else."""

import getpass
from urllib.parse import urlsplit

import pytest
from archive_samples import OBJECTS, STARS
from tap_server import COOKIE, TapServer

from kalkayotl import read_members
from kalkayotl.cli import main
from kalkayotl.cli.flags import PASSWORD_VARIABLE
from kalkayotl.exceptions import InputError
from kalkayotl.query import tap
from kalkayotl.query.tap import is_loopback

PASSWORD = "s3cret & more=é"


@pytest.fixture
def archive():
    with TapServer(STARS, row_limit=10) as server:
        server.accounts = {"ada": PASSWORD}
        yield server


@pytest.fixture
def simbad():
    with TapServer(objects=OBJECTS) as server:
        yield server


@pytest.fixture
def run(archive, simbad, tmp_path, monkeypatch, capsys):
    """Download as a user, without the fit, and check that the password is not let out."""

    def refuse(*_, **__):
        raise InputError("No fit.")

    def run(*flags, typed=None):
        def prompt(_):
            if typed is None:
                raise EOFError
            return typed

        monkeypatch.setattr(getpass, "getpass", prompt)
        words = ["fit", "--name", "M45", "--radius", "5", "-o", str(tmp_path), "--user", "ada"]
        try:
            status = main(
                [*words, "--archive-url", archive.url, "--simbad-url", simbad.url, *flags]
            )
        except SystemExit as stop:
            status = stop.code
        said = "".join(capsys.readouterr())
        assert "s3cret" not in said
        assert not any(b"s3cret" in path.read_bytes() for path in tmp_path.iterdir())
        return status, said

    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    monkeypatch.setattr("kalkayotl.cli.commands.ClusterDistance", refuse)
    return run


def steps(server):
    return [step for step, _ in server.requests]


@pytest.mark.parametrize("source", ["prompt", "environment"])
def test_a_signed_in_download_has_no_quota(run, archive, simbad, tmp_path, monkeypatch, source):
    if source == "environment":
        monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    run(typed=PASSWORD if source == "prompt" else None)
    assert len(read_members(tmp_path / "gaia.fits")) == 60
    assert sum("COUNT" not in each for each in archive.queries) == 1
    assert (steps(archive)[0], steps(archive)[-1]) == ("login", "logout")
    assert {headers["Cookie"] for _, headers in archive.requests[1:]} == {COOKIE}
    assert {(step, "Cookie" in headers) for step, headers in simbad.requests} == {("submit", False)}


@pytest.mark.parametrize(
    ("flags", "typed", "words", "asked"),
    [
        ([], "s3cret but wrong", "refused the user 'ada'", ["login"]),
        ([], None, PASSWORD_VARIABLE, []),
        (["--user", "ada:s3cret"], PASSWORD, "without the password", []),
        (["--password", "s3cret"], PASSWORD, "no flag takes a password", []),
    ],
)
def test_a_failure_to_sign_in_ends_the_command(run, archive, flags, typed, words, asked):
    status, said = run(*flags, typed=typed)
    assert (status, steps(archive)) == (2, asked)
    assert words in said


@pytest.mark.parametrize("fault", ["html", 404, 503, "disconnect"])
def test_an_archive_without_accounts_is_not_asked_anonymously(run, archive, fault):
    archive.faults_at["login"] = [fault]
    assert (run(typed=PASSWORD)[0], steps(archive)) == (1, ["login"])


def test_the_password_follows_no_redirection(run, archive, simbad):
    archive.redirects["login"] = 307, simbad.url
    assert (run(typed=PASSWORD)[0], simbad.requests) == (1, [])


def test_the_password_does_not_pass_through_a_proxy_in_clear(run, archive, monkeypatch):
    with TapServer(objects=OBJECTS) as proxy, monkeypatch.context() as patch:
        patch.setenv("http_proxy", f"http://{urlsplit(proxy.url).netloc}")
        for name in ("no_proxy", "NO_PROXY"):
            patch.delenv(name, raising=False)
        run(typed=PASSWORD)
    assert (steps(archive)[0], set(steps(proxy))) == ("login", {"submit"})


def test_plain_http_to_another_machine_is_refused(run, archive, monkeypatch):
    monkeypatch.setattr(tap, "is_loopback", lambda _: False)
    status, said = run(typed=PASSWORD)
    assert (status, archive.requests) == (2, [])
    assert "https" in said


def test_only_this_machines_addresses_are_loopback():
    assert all(is_loopback(f"http://{host}:80/tap") for host in ("localhost", "127.0.0.1", "[::1]"))
    others = ("archive.invalid", "127.0.0.1.invalid", "localhost@archive.invalid", "192.0.2.1")
    assert not any(is_loopback(f"http://{host}/tap") for host in others)
