"""What only a real server, with a database behind it, can show."""

import astropy.units as u
import numpy as np
import pytest
from archive_samples import CENTRE, STARS
from tap_dachs import RealServer, wait_until

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError
from kalkayotl.query.tap import TapService

SLEEPING = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"


@pytest.fixture
def slow_server(dachs):
    """Every query of DR3 keeps the database busy for ten minutes."""
    with RealServer(dachs, STARS) as server:
        dachs.sql(
            "ALTER TABLE gaiadr3.gaia_source ENABLE ROW LEVEL SECURITY;"
            "CREATE POLICY slow ON gaiadr3.gaia_source USING (pg_sleep(600) IS NOT NULL)"
        )
        yield server
        dachs.sql(f"SELECT pg_terminate_backend(pid) FROM ({SLEEPING}) AS asleep")
        dachs.sql(
            "DROP POLICY slow ON gaiadr3.gaia_source;"
            "ALTER TABLE gaiadr3.gaia_source DISABLE ROW LEVEL SECURITY"
        )


def test_an_interrupt_stops_the_query_in_the_database(dachs, slow_server, monkeypatch):
    def interrupt(*_):
        monkeypatch.setattr(TapService, "pause", pause)
        wait_until(lambda: dachs.sql(SLEEPING))
        raise KeyboardInterrupt

    pause = TapService.pause
    monkeypatch.setattr(TapService, "pause", interrupt)
    with pytest.raises(KeyboardInterrupt):
        query.by_cone(CENTRE, 1 * u.deg, url=slow_server.url, progress=False)
    assert slow_server.jobs_left == []
    wait_until(lambda: not dachs.sql(SLEEPING), seconds=30)


def test_a_missing_column_is_named(dachs):
    with RealServer(dachs, STARS) as server:
        dachs.sql("ALTER TABLE gaiadr3.gaia_source RENAME grvs_mag TO hidden")
        try:
            for ask, *arguments in (
                (query.by_cone, CENTRE, 1 * u.deg),
                (query.by_source_id, 2**40 + 2**20 * np.arange(1000)),
            ):
                with pytest.raises(ArchiveError, match=r"column g\.grvs_mag does not exist"):
                    ask(*arguments, url=server.url, progress=False)
        finally:
            dachs.sql("ALTER TABLE gaiadr3.gaia_source RENAME hidden TO grvs_mag")
        assert server.jobs_left == []
