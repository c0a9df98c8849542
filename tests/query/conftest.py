import os
from functools import partial

import pytest
from archive_samples import CLUSTERS, OBJECTS, STARS
from tap_dachs import SWITCH, Dachs, RealServer
from tap_server import TapServer

from kalkayotl.query import tap


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(tap, "RETRY_PAUSES", (0.0, 0.0))
    if SWITCH not in os.environ:
        monkeypatch.setattr(tap, "POLL_PAUSES", (0.0001, 0.01))


@pytest.fixture(scope="session")
def dachs():
    if SWITCH not in os.environ:
        pytest.skip("needs a real TAP server, which `tox -e tap` sets up")
    with Dachs() as running:
        yield running


@pytest.fixture
def serve(request):
    """Makes a server of some tables: the stand-in, or under `tox -e tap` the real one."""
    if SWITCH in os.environ:
        return partial(RealServer, request.getfixturevalue("dachs"))
    return TapServer


@pytest.fixture
def server(serve):
    """However a test's queries end, they must leave no job behind."""
    with serve(STARS, clusters=CLUSTERS, objects=OBJECTS) as running:
        yield running
    assert running.jobs_left == []
