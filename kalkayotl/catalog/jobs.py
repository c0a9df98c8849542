"""Running independent jobs in this process, in local processes or on Dask, and resuming them."""

import ctypes
import logging
import multiprocessing
import os
import platform
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._messages import Message, message_of
from ..exceptions import InputError, KalkayotlWarning
from .store import Record, Store

#: How long, in seconds, Dask's workers may be absent before the user is told.
PATIENCE = 5.0
_MIN_QUEUED = 500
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
    #: What it raises becomes a `Mishap`.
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
    _check_executor(workers, client)
    saved = ((job.name, store.load(job.name, job.fingerprint)) for job in jobs) if store else ()
    outcomes: dict[str, Outcome] = {
        name: record for name, record in saved if record is not None and reusable(record)
    }
    pending = [job for job in jobs if job.name not in outcomes]
    if not pending:
        return outcomes
    running = (
        _locally(pending, workers) if client is None else _on_dask(pending, client, bool(store))
    )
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
        raise InputError(Message("{workers} must be a positive integer; got {!r}.", workers))
    if not (client is None or isinstance(client, str) or hasattr(client, "nthreads")):
        raise InputError(
            f"`client` must be a distributed.Client or a scheduler's address; got {client!r}."
        )


def _execute(job: Job) -> Outcome:
    # One BLAS thread everywhere: a sum split among threads rounds differently.
    with _ONE_JOB_AT_A_TIME, threadpool_limits(1):
        try:
            return job.work()
        except Exception as error:
            return Mishap(f"{type(error).__name__}: " + message_of(error))


def _locally(jobs: Sequence[Job], workers: int | None) -> _Outcomes:
    import loky

    workers = workers or loky.cpu_count()
    if workers == 1:
        yield from ((job, _execute(job)) for job in jobs)
        return

    # A pool for each worker: a crash breaks a whole pool, so only then is its job known.
    setup = {"env": _WORKER_ENVIRONMENT, "initializer": _end_with_parent, "initargs": [os.getpid()]}
    queue, attempts = deque(jobs), Counter[str]()
    idle: list[Any] = []
    busy: dict[Future[Outcome], tuple[Job, Any]] = {}
    try:
        while queue or busy:
            while queue and len(busy) < workers:
                job = queue.popleft()
                pool = idle.pop() if idle else loky.ProcessPoolExecutor(1, **setup)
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


def _on_dask(jobs: Sequence[Job], client: Any, resumable: bool) -> _Outcomes:
    """Run the jobs on a scheduler, which may have no workers yet, or be lost."""
    try:
        from distributed import Client
        from distributed.client import ClosedClientError
    except ImportError:
        raise InputError(
            "Running on Dask needs the package `distributed`: install kalkayotl with the extra "
            "`dask`, or leave out the scheduler to use this machine's cores."
        ) from None

    with ExitStack() as cleanup:
        if isinstance(client, str):
            # Dask logs a lost connection with a traceback, at each attempt to restore it.
            for name in ("client", "batched", "core"):
                logger = logging.getLogger(f"distributed.{name}")
                logger.addFilter(_has_no_traceback)
                cleanup.callback(logger.removeFilter, _has_no_traceback)
            try:
                client = cleanup.enter_context(Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {client!r} ({error}). Start one with "
                    "`dask scheduler`, and pass the address that it prints."
                ) from None
        if client.status != "running":
            raise InputError(
                "The Dask client is closed, or has lost its scheduler. Make a new one."
            )
        address = client.scheduler.address
        try:
            yield from _gather(jobs, client, address)
        except (CancelledError, ClosedClientError, OSError):
            remedy = (
                "The finished clusters are saved: start it again and repeat the run, which resumes."
                if resumable
                else "Start it again and repeat the run; with an output folder, a rerun resumes."
            )
            raise ConnectionError(
                f"The Dask scheduler at {address} was lost, or cancelled the work. {remedy}"
            ) from None


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _gather(jobs: Sequence[Job], client: Any, address: str) -> _Outcomes:
    from distributed import KilledWorker

    queue, submitted = deque(jobs), dict[Any, Job]()
    finished: SimpleQueue[Any] = SimpleQueue()
    try:
        # The scheduler holds the members of every queued cluster, so its queue is bounded.
        most = max(_MIN_QUEUED, 4 * _n_threads(client))
        while queue or submitted:
            while queue and len(submitted) < most:
                # As an argument, the job would be taken apart by Dask in search of futures.
                task = partial(_execute_on_dask, queue[0])
                future = client.submit(task, pure=False, priority=len(queue))
                submitted[future] = queue.popleft()
                future.add_done_callback(finished.put)
            future = _next_finished(finished, client, address)
            try:
                result = future.result()
            except KilledWorker:
                result = _WORKER_DIED
            yield submitted.pop(future), result
            future.release()
    finally:
        if submitted and client.status == "running":
            with suppress(OSError):
                client.cancel(list(submitted))


def _next_finished(finished: SimpleQueue[Any], client: Any, address: str) -> Any:
    last_seen, told = time.monotonic(), False
    while True:
        with suppress(Empty):
            return finished.get(timeout=PATIENCE / 5)
        if _n_threads(client):
            last_seen, told = time.monotonic(), False
        elif not told and time.monotonic() - last_seen > PATIENCE:
            told = True
            warnings.warn(
                f"No worker is connected to the Dask scheduler at {address}, so the fits are "
                f"waiting. Start workers with `dask worker {address} --nthreads 1`.",
                KalkayotlWarning,
                stacklevel=2,
            )


def _n_threads(client: Any) -> int:
    if client.status != "running":
        raise ConnectionError
    return sum(client.nthreads().values())


def _execute_on_dask(job: Job) -> Outcome:
    keep_freed_memory()
    return _execute(job)


def keep_freed_memory() -> None:
    """Give a worker the thresholds that glibc's allocator would reach by itself.

    Dask's nanny has memory returned to the system as soon as it is freed. Every large temporary
    array then costs page faults, which slows the search of a field.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 64 * 2**20)
