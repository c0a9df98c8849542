"""The job runner, with jobs that cost nothing. Closures reach a worker by value."""

import subprocess
import sys
import time
import warnings

import psutil
import pytest

from kalkayotl.catalog.jobs import Job, Mishap, run_jobs
from kalkayotl.catalog.store import Store
from kalkayotl.exceptions import InputError, KalkayotlWarning


def answer(name, fingerprint="v1"):
    return Job(name, fingerprint, lambda: {"name": name, "fingerprint": fingerprint})


def fatal(name, marker=None):
    """Kills its worker: always, or only while the marker does not exist."""

    def work():
        if marker is None or not marker.exists():
            if marker is not None:
                marker.touch()
            psutil.Process().kill()
        return {"name": name}

    return Job(name, "v1", work)


def test_only_missing_changed_or_unfinished_jobs_run_again(tmp_path):
    options = {"store": Store(tmp_path), "workers": 1, "progress": False}
    first = run_jobs([answer("a"), answer("b"), Job("c", "v1", lambda: 1 / 0)], **options)
    assert first["c"] == Mishap("ZeroDivisionError: division by zero")

    second = run_jobs([Job("a", "v1", lambda: 1 / 0), answer("b", "v2"), answer("c")], **options)
    assert second == {
        "a": first["a"],
        "b": {"name": "b", "fingerprint": "v2"},
        "c": {"name": "c", "fingerprint": "v1"},
    }


def test_an_interrupt_keeps_what_is_finished(tmp_path, capsys):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_jobs([answer("a"), Job("b", "v1", interrupt)], store=Store(tmp_path), workers=1)
    assert Store(tmp_path).load("a", "v1")["name"] == "a"
    assert len(list(tmp_path.iterdir())) == 1
    assert "1/2" in capsys.readouterr().err


def test_a_crash_costs_only_the_job_that_causes_it(tmp_path):
    jobs = [fatal("always"), answer("a"), fatal("once", tmp_path / "marker"), answer("b")]
    outcomes = run_jobs(jobs, workers=2, progress=False)
    assert "worker died" in outcomes.pop("always").reason
    assert [outcomes[name]["name"] for name in ("a", "once", "b")] == ["a", "once", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "positive integer"),
        ({"workers": 1.5}, "positive integer"),
        ({"client": 8786}, "distributed.Client"),
        ({"workers": 2, "client": "tcp://127.0.0.1:0"}, "not both"),
    ],
)
def test_bad_executors_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_jobs([], **options)


def test_dask_survives_the_loss_of_a_worker(dask_cluster, tmp_path):
    def slow(name):
        return Job(name, "v1", lambda: time.sleep(0.1) or {"name": name})

    jobs = [*map(slow, "abc"), fatal("once", tmp_path / "marker"), *map(slow, "def")]
    store = Store(tmp_path / "saved")
    outcomes = run_jobs(jobs, store=store, client=dask_cluster.scheduler_address, progress=False)
    assert (tmp_path / "marker").exists()
    assert outcomes == {job.name: {"name": job.name} for job in jobs}
    assert all(store.load(job.name, "v1") == {"name": job.name} for job in jobs)


@pytest.mark.slow
def test_dask_gives_up_on_a_job_that_kills_every_worker(dask_cluster):
    with dask_cluster.get_client() as client:
        outcomes = run_jobs([fatal("always")], client=client, progress=False)
    assert "worker died" in outcomes["always"].reason


SCHEDULER = """
import asyncio, distributed
async def serve():
    on_loopback = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(**on_loopback) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""


def test_a_scheduler_without_workers_that_is_then_lost(tmp_path, monkeypatch, caplog):
    pytest.importorskip("distributed")
    monkeypatch.setattr("kalkayotl.catalog.jobs.PATIENCE", 0.1)
    store, said = Store(tmp_path), []
    store.save("a", "v1", {"name": "a"})
    command = [sys.executable, "-c", SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as scheduler:

        def kill_on_warning(message, *_):
            said.append(str(message))
            scheduler.kill()

        try:
            address = scheduler.stdout.readline().strip()
            with warnings.catch_warnings():
                warnings.simplefilter("always", KalkayotlWarning)
                warnings.showwarning = kill_on_warning
                with pytest.raises(ConnectionError, match=f"{address} was lost.*saved.*resumes"):
                    run_jobs([answer("a"), answer("b")], store=store, client=address)
        finally:
            scheduler.kill()
    (message,) = said
    assert f"No worker is connected to the Dask scheduler at {address}" in message
    assert "Traceback" not in caplog.text
    assert store.load("a", "v1") == {"name": "a"}
