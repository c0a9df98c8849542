"""Running independent jobs in this process, in local processes or on Dask, and resuming them."""

import multiprocessing
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from .on_dask import keep_freed_memory, run_on_dask
from .store import Record, Store

_ATTEMPTS = 2
_WORKER_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")},
    "VECLIB_MAXIMUM_THREADS": "1",
    # loky replaces a worker that has grown by this much; its default is one large cluster.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9",
}
# Warning filters and compiled models belong to the process, and a Dask worker may have threads.
_ONE_JOB_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    name: str
    #: A digest of everything that the result depends on.
    fingerprint: str
    #: Returns JSON values. What it raises becomes a `Mishap`.
    work: Callable[[], Record]


@dataclass(frozen=True)
class Mishap:
    """A failure that may not recur, and so is never saved."""

    reason: str


Outcome = Record | Mishap
_Outcomes = Generator[tuple[Job, Outcome], None, None]
_WORKER_DIED = Mishap("its worker died repeatedly, perhaps for lack of memory")


def run_jobs(
    jobs: Sequence[Job],
    *,
    store: Store | None = None,
    reusable: Callable[[Record], bool] = lambda record: True,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    title: str | None = None,
) -> dict[str, Outcome]:
    """Outcomes by name. Jobs start in order, and each result is saved as it arrives."""
    from tqdm import tqdm

    _check_executor(workers, client)
    outcomes: dict[str, Outcome] = {}
    if store is not None:
        saved = ((job.name, store.load(job.name, job.fingerprint)) for job in jobs)
        outcomes = {name: record for name, record in saved if record and reusable(record)}
    pending = [job for job in jobs if job.name not in outcomes]
    if not pending:
        return outcomes
    resumable = store is not None
    running = _locally(pending, workers) if client is None else _on_dask(pending, client, resumable)
    bar = tqdm(None, title, len(jobs), initial=len(outcomes), unit="cluster", disable=not progress)
    with bar, closing(running):
        for job, outcome in running:
            if store is not None and not isinstance(outcome, Mishap):
                store.save(job.name, job.fingerprint, outcome)
            outcomes[job.name] = outcome
            bar.update()
    return outcomes


def _check_executor(workers: Any, client: Any) -> None:
    if workers is not None and client is not None:
        raise InputError("Pass `workers` for local processes or `client` for Dask, not both.")
    if workers is not None and (not hasattr(workers, "__index__") or workers < 1):
        raise InputError(f"`workers` must be a positive integer; got {workers!r}.")
    if not (client is None or isinstance(client, str) or hasattr(client, "nthreads")):
        raise InputError(
            f"`client` must be a distributed.Client or a scheduler's address; got {client!r}."
        )


def _execute(job: Job) -> Outcome:
    from threadpoolctl import threadpool_limits

    # One BLAS thread everywhere: a sum split among threads rounds differently.
    with _ONE_JOB_AT_A_TIME, threadpool_limits(1):
        try:
            return job.work()
        except Exception as error:
            return Mishap(f"{type(error).__name__}: {error}")


def _locally(jobs: Sequence[Job], workers: int | None) -> _Outcomes:
    import loky

    workers = workers or loky.cpu_count()
    if workers == 1:
        yield from ((job, _execute(job)) for job in jobs)
        return

    # A pool for each worker: a crash breaks a whole pool, so only then is its job known.
    queue, attempts = deque(jobs), Counter[str]()
    idle: list[Any] = []
    busy: dict[Future[Outcome], tuple[Job, Any]] = {}
    try:
        while queue or busy:
            while queue and len(busy) < workers:
                job, pool = queue.popleft(), idle.pop() if idle else _start_worker()
                try:
                    busy[pool.submit(_execute, job)] = job, pool
                except loky.BrokenProcessPool:  # The worker died between two jobs.
                    queue.appendleft(job)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                job, pool = busy.pop(future)
                if not isinstance(future.exception(), loky.BrokenProcessPool):
                    idle.append(pool)
                    yield job, future.result()
                    continue
                pool.shutdown(kill_workers=True)
                attempts[job.name] += 1
                if attempts[job.name] < _ATTEMPTS:
                    queue.appendleft(job)
                else:
                    yield job, _WORKER_DIED
    finally:
        for _, pool in busy.values():
            pool.shutdown(kill_workers=True)
        for pool in idle:
            pool.shutdown()


def _start_worker() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        1, env=_WORKER_ENVIRONMENT, initializer=_end_with_parent, initargs=(os.getpid(),)
    )


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot stop its workers, which would wait for ever."""

    def watch() -> None:
        if os.name == "posix":
            while os.getppid() == parent:
                time.sleep(1)
        elif process := multiprocessing.parent_process():
            # Windows keeps a dead parent's number.
            process.join()
        else:
            return
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _DaskTask:
    """Hides a job from Dask, which would take a dataclass apart in search of futures."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self) -> Outcome:
        keep_freed_memory()
        return _execute(self._job)


def _on_dask(jobs: Sequence[Job], client: Any, resumable: bool) -> _Outcomes:
    tasks = [_DaskTask(job) for job in jobs]
    with closing(run_on_dask(tasks, client, resumable)) as finished:
        for index, outcome in finished:
            yield jobs[index], _WORKER_DIED if outcome is None else outcome
