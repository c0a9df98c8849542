import logging

import pytest

from kalkayotl.catalog import records


@pytest.fixture
def fits_run(monkeypatch):
    """Replaces the sampler, and lists the sizes of the clusters that reach it."""
    sizes = []

    def note(measurements, order):
        sizes.append(measurements.n_stars)
        return records.failure("") | {"status": "ok", "stars": {} if order.stars else None}

    monkeypatch.setattr(records, "fit_cluster", note)
    return sizes


@pytest.fixture
def dask_cluster():
    """A scheduler and two worker processes on loopback."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster
