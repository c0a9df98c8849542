"""A TAP service: queries through pyvo that leave no job behind, and signing in."""

import ipaddress
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

import astropy.units as u
import pyvo
import requests
from astropy.table import Table

from .._messages import Message, Option, Phrase
from ..exceptions import ArchiveError, InputError
from .session import ArchiveSession, RefusedError, TooSlowError, plain_words, shortened

#: The most rows that one call may return, in all its parts.
MAX_ROWS = 3_000_000
#: The first and the longest pause between two looks at a job.
POLL_PAUSES = (0.05, 3.0)
_SIGN_IN_SECONDS, _CLEANUP_SECONDS = 60.0, 10.0
_PYVO_ERRORS = (pyvo.dal.DALAccessError, requests.RequestException, ValueError)
_UNFINISHED_PHASES = ("PENDING", "QUEUED", "EXECUTING", "UNKNOWN", "SUSPENDED")


class Answer(NamedTuple):
    table: Table
    #: Whether the server says that it left rows out. Not every server does.
    overflowed: bool


class TapService(ArchiveSession):
    """A TAP service. `timeout` bounds each query in seconds, retries and download included."""

    def __init__(self, url: str, timeout: Any, cookie: str | None = None) -> None:
        try:
            address = urlsplit(url)
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid:
            option = Phrase("`url`", "--archive-url or --simbad-url")
            raise InputError(
                Message("{} must be the http(s) address of a TAP service, not {!r}.", option, url)
            )
        super().__init__(url.rstrip("/"), cookie)
        self.timeout = positive(timeout, u.s, "timeout")
        self._pyvo = pyvo.dal.TAPService(self.url, session=self)

    @contextmanager
    def signed_in(self, user: str, password: Callable[[], str]) -> Iterator[None]:
        """Make the queries as `user`. The password is asked for only if it can be sent."""
        if urlsplit(self.url).scheme != "https" and not is_loopback(self.url):
            raise InputError(
                f"A password is never sent in clear. Give an https address, not {self.url}."
            )
        # The archive's pages for accounts lie beside its TAP self.
        page = urljoin(self.url, "login")
        form = {"username": user, "password": password()}
        self.allow(min(self.timeout, _SIGN_IN_SECONDS))
        # The answer is neither followed nor quoted: either might pass the password on.
        response = self.post_secret(page, form)
        status = response.status_code
        if status in (401, 403):
            raise InputError(
                f"{self.subject} refused the user {user!r} or their password. Check both."
            )
        if status != 200 or not response.cookies:
            raise ArchiveError(
                f"{self.subject} opened no session at {page} (HTTP {status}). It may be down, "
                "or have no accounts like those of ESA's. Try again later, or without signing in."
            )
        self.cookie = "; ".join(f"{each.name}={each.value}" for each in response.cookies)
        try:
            yield
        finally:
            self.allow(_CLEANUP_SECONDS)
            with suppress(ArchiveError):
                self.post_secret(urljoin(self.url, "logout"), {})

    def run(self, adql: str, *, asynchronous: bool = False, most: int = MAX_ROWS + 1) -> Answer:
        """The result of a query, up to `most` rows. A long one should be `asynchronous`."""
        self.allow(self.timeout)
        self.adql = adql
        try:
            # Overflows are handled, and the archives bend the rules of VOTable.
            with warnings.catch_warnings(action="ignore"):
                result = (self._run_job if asynchronous else self._pyvo.run_sync)(adql, maxrec=most)
                table = result.to_table()
        except pyvo.dal.DALQueryError as error:
            raise self.refusal(shortened(str(error.reason or ""), adql)) from None
        except _PYVO_ERRORS as error:
            # pyvo wraps some of the session's own errors.
            if isinstance(cause := getattr(error, "cause", None), ArchiveError):
                raise cause from None
            raise ArchiveError(
                f"{self.subject} gave an answer that cannot be used "
                f"({shortened(str(error))}). Check its address, or try again later."
            ) from None
        infos = [info for info in result.votable.iter_info() if info.name == "QUERY_STATUS"]
        # A server may say OK before the rows, and anywhere after them how they really ended.
        statuses = {str(info.value).upper(): info.content for info in infos}
        if "ERROR" in statuses:
            raise self.refusal(shortened(statuses["ERROR"] or "", adql))
        return Answer(table, "OVERFLOW" in statuses)

    def _run_job(self, adql: str, maxrec: int) -> Any:
        """The job is aborted and deleted however this ends: anonymous users share a quota."""
        job = self.created_job = None
        try:
            job = self._pyvo.submit_job(adql, maxrec=maxrec)
            self._wait(job)
            return job.fetch_result()
        except BaseException as error:
            if job is not None and not isinstance(error, TooSlowError | RefusedError):
                self._abort(job)
            raise
        finally:
            if url := (self.created_job if job is None else job.url):
                self._delete(url)

    def _abort(self, job: Any) -> None:
        """Wait until the job has stopped: deleting it sooner can leave its query running."""
        self.allow(_CLEANUP_SECONDS)
        with suppress(ArchiveError, *_PYVO_ERRORS):
            job.abort()
            while job.phase in _UNFINISHED_PHASES:
                self.pause(POLL_PAUSES[0])

    def _delete(self, url: str) -> None:
        self.allow(_CLEANUP_SECONDS)
        try:
            self.delete(url, allow_redirects=False)
        except ArchiveError:  # UWS also allows a POST, for servers that refuse DELETE.
            with suppress(ArchiveError):
                self.post(url, data={"ACTION": "DELETE"}, allow_redirects=False)

    def _wait(self, job: Any) -> None:
        pause, longest = POLL_PAUSES
        while (phase := job.phase) in _UNFINISHED_PHASES:
            if phase == "PENDING":
                job.run()
            self.pause(pause)
            pause = min(1.5 * pause, longest)
        if phase == "ABORTED":  # UWS servers abort a job that runs out of time.
            raise TooSlowError(f"{self.subject} aborted the query.")
        if phase == "ERROR":
            raise self.refusal(self._reason(job))
        if phase != "COMPLETED":
            raise ArchiveError(f"{self.subject} will not run the job, which is {phase}.")

    def _reason(self, job: Any) -> str:
        """Why a job failed, from its error document, or else from its summary."""
        try:
            return plain_words(self.get(f"{job.url}/error").content, self.adql)
        except (TooSlowError, RefusedError):
            raise
        except ArchiveError:
            job.raise_if_error()
            raise


def positive(value: Any, unit: u.UnitBase, argument: str) -> float:
    try:
        number = float(u.Quantity(value, unit).value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(
            Message("{} must be a positive number, not {!r}.", Option(argument), value)
        )
    return number


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def address_and_cookie(client: Any) -> tuple[str, str | None]:
    """Where a client of astroquery's Gaia module is connected, and its proof of signing in.

    Its own job methods wait for ever and ignore overflows, so only its session is borrowed.
    """
    try:
        connection = client._Tap__connHandler
        cookie, secure = connection._TapConn__cookie, connection._TapConn__isHttps
        plain = f"http://{connection.get_host_url()}"
        # Like astroquery, never send the cookie over a network in clear.
        secure |= cookie is not None and not is_loopback(plain)
        url = f"https://{connection.get_host_url_secure()}" if secure else plain
    except AttributeError:
        raise InputError(
            f"`client` must be astroquery.gaia.Gaia or a client like it, not "
            f"{type(client).__name__}. You can also run your query with it yourself, and pass "
            "the result to ClusterDistance."
        ) from None
    return url.rstrip("/"), cookie
