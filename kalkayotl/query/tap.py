"""ADQL queries through pyvo, which leave no job behind on the server."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

import astropy.units as u
import pyvo
from astropy.table import Table

from ..exceptions import ArchiveError, InputError
from .adql import MAX_ROWS, positive
from .reasons import plain_words, shortened
from .session import ArchiveSession, RefusedError, TooSlowError

#: The pauses, in seconds, before each further attempt at a request.
RETRY_PAUSES = (1.0, 4.0, 15.0)
#: The first and the longest pause between two looks at a job.
POLL_PAUSES = (0.05, 3.0)
_CLEANUP_SECONDS = 10.0
_UNFINISHED_PHASES = ("PENDING", "QUEUED", "EXECUTING", "UNKNOWN", "SUSPENDED")


class Answer(NamedTuple):
    table: Table
    #: Whether the server says that it left rows out. Not every server does.
    overflowed: bool


class TapService:
    """A TAP service. `timeout` bounds each query in seconds, retries and download included."""

    def __init__(self, url: str, timeout: Any, cookie: str | None = None) -> None:
        try:
            address = urlsplit(url)
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"`url` must be the http(s) address of a TAP service, not {url!r}.")
        self.url, self.timeout = url.rstrip("/"), positive(timeout, u.s, "timeout")
        self.session = ArchiveSession(url, RETRY_PAUSES, cookie)
        self.pyvo = pyvo.dal.TAPService(self.url, session=self.session)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.session.close()

    def run(self, adql: str, *, asynchronous: bool = False) -> Answer:
        """The result of a query; a long one should be `asynchronous`."""
        with self.query():
            if not asynchronous:
                return self._read(lambda: self.pyvo.run_sync(adql, maxrec=MAX_ROWS + 1))
            with self._job(adql) as job:
                self._wait(job)
                return self._read(job.fetch_result)

    @contextmanager
    def query(self) -> Iterator[None]:
        """The time for one query, in which pyvo's errors become this package's."""
        self.session.allow(self.timeout)
        try:
            with warnings.catch_warnings():
                # Overflows are handled, and the archives bend the rules of VOTable.
                warnings.simplefilter("ignore")
                yield
        except pyvo.dal.DALQueryError as error:
            raise self._refusal(error.reason) from None
        except (pyvo.dal.DALAccessError, ValueError) as error:
            raise _our_error(error) or ArchiveError(
                f"{self.session.subject} sent a damaged or incomplete answer "
                f"({shortened(str(error))}). Check its address, or try again later."
            ) from None

    def _refusal(self, reason: Any) -> ArchiveError:
        return self.session.refusal(shortened(str(reason or ""), self.session.adql))

    def _undamaged(self, fetch: Callable[[], Any]) -> Any:
        """A damaged document, which arrived without an error, is fetched once more."""
        try:
            return fetch()
        except (pyvo.dal.DALFormatError, ValueError) as error:
            if _our_error(error):
                raise
        self.session.pause(RETRY_PAUSES[0])
        return fetch()

    def _read(self, fetch: Callable[[], Any]) -> Answer:
        result = self._undamaged(fetch)
        infos = [info for info in result.votable.iter_info() if info.name == "QUERY_STATUS"]
        # A server may say OK before the rows, and anywhere after them how they really ended.
        statuses = {str(info.value).upper(): info.content for info in infos}
        if "ERROR" in statuses:
            raise self._refusal(statuses["ERROR"])
        return Answer(result.to_table(), "OVERFLOW" in statuses)

    @contextmanager
    def _job(self, adql: str) -> Iterator[Any]:
        """A job that is aborted and deleted however this ends: anonymous users share a quota."""
        job = self.session.created_job = None
        try:
            job = self.pyvo.submit_job(adql, maxrec=MAX_ROWS + 1)
            yield job
        except (TooSlowError, RefusedError):
            raise
        except BaseException:
            if job is not None:
                self._abort(job)
            raise
        finally:
            if url := (self.session.created_job if job is None else job.url):
                self._delete(url)

    def _abort(self, job: Any) -> None:
        """Wait until the job has stopped: deleting it sooner can leave its query running."""
        self.session.allow(_CLEANUP_SECONDS)
        with suppress(ArchiveError, pyvo.dal.DALAccessError, ValueError):
            job.abort()
            while job.phase in _UNFINISHED_PHASES:
                self.session.pause(POLL_PAUSES[0])

    def _delete(self, url: str) -> None:
        self.session.allow(_CLEANUP_SECONDS)
        try:
            self.session.delete(url, allow_redirects=False)
        except ArchiveError:  # UWS also allows a POST, for servers that refuse DELETE.
            with suppress(ArchiveError):
                self.session.post(url, data={"ACTION": "DELETE"}, allow_redirects=False)

    def _wait(self, job: Any) -> None:
        pause, longest = POLL_PAUSES
        while (phase := self._undamaged(lambda: job.phase)) in _UNFINISHED_PHASES:
            if phase == "PENDING":
                job.run()
            self.session.pause(pause)
            pause = min(1.5 * pause, longest)
        if phase == "ABORTED":  # UWS servers abort a job that runs out of time.
            raise TooSlowError(f"{self.session.subject} aborted the query.")
        if phase == "ERROR":
            raise self.session.refusal(self._reason(job))
        if phase != "COMPLETED":
            raise ArchiveError(f"{self.session.subject} will not run the job, which is {phase}.")

    def _reason(self, job: Any) -> str:
        """Why a job failed, from its error document, or else from its summary."""
        try:
            return plain_words(self.session.get(f"{job.url}/error").content, self.session.adql)
        except (TooSlowError, RefusedError):
            raise
        except ArchiveError:
            job.raise_if_error()
            raise


def _our_error(error: Exception) -> ArchiveError | None:
    """The session's own error, if pyvo has wrapped one."""
    cause = getattr(error, "cause", None)
    return cause if isinstance(cause, ArchiveError) else None
