"""Running tasks on a Dask scheduler that may have no workers, or be lost."""

import ctypes
import logging
import os
import platform
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from ..exceptions import InputError, KalkayotlWarning

_MIN_QUEUED = 500
#: How long, in seconds, the workers may be absent before the user is told.
PATIENCE = 5.0


def run_on_dask(
    tasks: Sequence[Callable[[], Any]], client: Any, resumable: bool
) -> Generator[tuple[int, Any], None, None]:
    """Each task's index and result as it finishes; None for one that kills its workers."""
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
            cleanup.enter_context(_without_tracebacks())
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
            yield from _gather(tasks, client, address)
        except (CancelledError, ClosedClientError, OSError):
            remedy = (
                "The finished clusters are saved: start it again and repeat the run, which resumes."
                if resumable
                else "Start it again and repeat the run; with an output folder, a rerun resumes."
            )
            raise ConnectionError(
                f"The Dask scheduler at {address} was lost, or cancelled the work. {remedy}"
            ) from None


def _gather(
    tasks: Sequence[Callable[[], Any]], client: Any, address: str
) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker

    waiting = enumerate(tasks)
    submitted: dict[Any, int] = {}
    finished: SimpleQueue[Any] = SimpleQueue()

    def submit(count: int) -> None:
        for index, task in islice(waiting, count):
            future = client.submit(task, pure=False, priority=-index)
            submitted[future] = index
            future.add_done_callback(finished.put)

    try:
        # The scheduler holds the members of every queued cluster, so the queue is bounded.
        submit(max(_MIN_QUEUED, 4 * _n_threads(client)))
        while submitted:
            future = _next_finished(finished, client, address)
            try:
                result = future.result()
            except KilledWorker:
                result = None
            yield submitted.pop(future), result
            future.release()
            submit(1)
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


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Dask logs a lost connection with a traceback, at each attempt to restore it."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]
    for logger in loggers:
        logger.addFilter(is_plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_plain)


def keep_freed_memory() -> None:
    """Give a worker the thresholds that glibc's allocator would reach by itself.

    Dask's nanny has memory returned to the system as soon as it is freed. Every large temporary
    array then costs page faults, which slows the search of a field.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 64 * 2**20)
