"""A client of a TAP service, with a deadline, retries and errors in plain words.

Queries go through pyvo, and leave no job behind. The client is also the HTTP session that pyvo
talks through. Each request is retried on its own, so a failed poll never submits its job again.
"""

import gzip
import html
import io
import ipaddress
import re
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit
from xml.parsers import expat

import astropy.units as u
import pyvo
import requests
import tenacity
import urllib3
from astropy.table import Table

from .._messages import Message, Option, Phrase
from .._version import __version__
from ..exceptions import ArchiveError, InputError

#: The most rows that one call may return, in all its parts.
MAX_ROWS = 3_000_000
#: The first and the longest pause between two looks at a job.
POLL_PAUSES = (0.05, 3.0)
_SIGN_IN_SECONDS, _CLEANUP_SECONDS = 60.0, 10.0
_PYVO_ERRORS = (pyvo.dal.DALAccessError, requests.RequestException, ValueError)
_UNFINISHED_PHASES = ("PENDING", "QUEUED", "EXECUTING", "UNKNOWN", "SUSPENDED")
#: The pauses, in seconds, before each further attempt at a request.
RETRY_PAUSES = (1.0, 4.0, 15.0)
#: How often a request is repeated for a server that keeps saying when to come back.
_MAX_INVITED_ATTEMPTS = 10
_CONNECT_SECONDS = 30
_OUT_OF_TIME = re.compile(
    r"time[ -]?out|timed out|time limit|execution (time|duration)|canceling statement", re.I
)
_BUSY = re.compile(r"too many|maximum number of .*(jobs|queries)|server (is )?busy", re.I)
#: The most characters kept from the start and from the end of a long explanation.
_START, _END = 200, 400
_MAX_BYTES = 200_000
_ERROR_STATUS = re.compile(
    r"""<(?:\w+:)?INFO\b(?=[^>]*QUERY_STATUS)(?=[^>]*["']ERROR["'])[^>]*(?<!/)>"""
    r"(.*?)</(?:\w+:)?INFO>",
    re.DOTALL,
)


class TooSlowError(ArchiveError):
    """The server stopped a query at its own limit of time; a smaller one may succeed."""


class RefusedError(ArchiveError):
    """The server understood a query, and will not run it."""


class _TransientError(ArchiveError):
    """A failure that may not recur, with the seconds for which the server asks us to wait."""

    def __init__(self, fault: str, wait: float | None = None) -> None:
        when = f"in {wait:.0f} s, as it asks" if wait else "later"
        super().__init__(f"{fault}. Try again {when}.")
        self.wait = wait


class Answer(NamedTuple):
    table: Table
    #: Whether the server says that it left rows out. Not every server does.
    overflowed: bool


class TapService(requests.Session):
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
        super().__init__()
        self.headers["User-Agent"] = f"kalkayotl/{__version__} pyVO {self.headers['User-Agent']!s}"
        self.url = url.rstrip("/")
        self.subject = f"The archive at {self.url}"
        #: A signed-in user's, which is sent only where Requests would send credentials for ``url``.
        self.cookie = cookie
        #: Called at least once a second during a pause.
        self.on_wait: Callable[[], object] = lambda: None
        #: The address of the job last created, known even if it could never be read.
        self._created_job: str | None = None
        #: The query last submitted, which an error need not repeat.
        self._adql = ""
        self.timeout = positive(timeout, u.s, "timeout")
        self._pyvo = pyvo.dal.TAPService(self.url, session=self)

    @contextmanager
    def signed_in(self, user: str, password: Callable[[], str]) -> Iterator[None]:
        """Make the queries as `user`. The password is asked for only if it can be sent."""
        if urlsplit(self.url).scheme != "https" and not is_loopback(self.url):
            raise InputError(
                f"A password is never sent in clear. Give an https address, not {self.url}."
            )
        # The archive's pages for accounts lie beside its TAP service.
        page = urljoin(self.url, "login")
        form = {"username": user, "password": password()}
        self._allow(min(self.timeout, _SIGN_IN_SECONDS))
        # The answer is neither followed nor quoted: either might pass the password on.
        response = self._post_secret(page, form)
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
            self._allow(_CLEANUP_SECONDS)
            with suppress(ArchiveError):
                self._post_secret(urljoin(self.url, "logout"), {})

    def run(self, adql: str, *, asynchronous: bool = False, most: int = MAX_ROWS + 1) -> Answer:
        """The result of a query, up to `most` rows. A long one should be `asynchronous`."""
        self._allow(self.timeout)
        self._adql = adql
        try:
            # Overflows are handled, and the archives bend the rules of VOTable.
            with warnings.catch_warnings(action="ignore"):
                result = (self._run_job if asynchronous else self._pyvo.run_sync)(adql, maxrec=most)
                table = result.to_table()
        except pyvo.dal.DALQueryError as error:
            raise self._refusal(_shortened(str(error.reason or ""), adql)) from None
        except _PYVO_ERRORS as error:
            # pyvo wraps some of the session's own errors.
            if isinstance(cause := getattr(error, "cause", None), ArchiveError):
                raise cause from None
            raise ArchiveError(
                f"{self.subject} gave an answer that cannot be used "
                f"({_shortened(str(error))}). Check its address, or try again later."
            ) from None
        infos = [info for info in result.votable.iter_info() if info.name == "QUERY_STATUS"]
        # A server may say OK before the rows, and anywhere after them how they really ended.
        statuses = {str(info.value).upper(): info.content for info in infos}
        if "ERROR" in statuses:
            raise self._refusal(_shortened(statuses["ERROR"] or "", adql))
        return Answer(table, "OVERFLOW" in statuses)

    def _run_job(self, adql: str, maxrec: int) -> Any:
        """The job is aborted and deleted however this ends: anonymous users share a quota."""
        job = self._created_job = None
        try:
            job = self._pyvo.submit_job(adql, maxrec=maxrec)
            self._wait(job)
            return job.fetch_result()
        except BaseException as error:
            if job is not None and not isinstance(error, TooSlowError | RefusedError):
                self._abort(job)
            raise
        finally:
            if url := (self._created_job if job is None else job.url):
                self._delete(url)

    def _abort(self, job: Any) -> None:
        """Wait until the job has stopped: deleting it sooner can leave its query running."""
        self._allow(_CLEANUP_SECONDS)
        with suppress(ArchiveError, *_PYVO_ERRORS):
            job.abort()
            while job.phase in _UNFINISHED_PHASES:
                self.pause(POLL_PAUSES[0])

    def _delete(self, url: str) -> None:
        self._allow(_CLEANUP_SECONDS)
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
            raise self._refusal(self._reason(job))
        if phase != "COMPLETED":
            raise ArchiveError(f"{self.subject} will not run the job, which is {phase}.")

    def _reason(self, job: Any) -> str:
        """Why a job failed, from its error document, or else from its summary."""
        try:
            return plain_words(self.get(f"{job.url}/error").content, self._adql)
        except (TooSlowError, RefusedError):
            raise
        except ArchiveError:
            job.raise_if_error()
            raise

    def _allow(self, seconds: float) -> None:
        """Set the deadline of all the requests that follow."""
        self._allowed, self._deadline = seconds, time.monotonic() + seconds

    def pause(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.on_wait()
            time.sleep(min(left, self._time_left(), 1.0))

    def _refusal(self, words: str) -> ArchiveError:
        """The error for a query that the server says it could not run."""
        kind = TooSlowError if _OUT_OF_TIME.search(words) else RefusedError
        return kind(f"{self.subject} could not run the query: {words}")

    def _post_secret(self, url: str, form: dict[str, str]) -> requests.Response:
        """The unchecked answer to a form that is sent once, and to this address alone."""
        # A proxy could read plain HTTP, which is safe only while it stays on this machine.
        self.trust_env = self.trust_env and urlsplit(url).scheme == "https"
        request = self.prepare_request(requests.Request("POST", url, data=form))
        return self._exchange(request, self.merge_environment_settings(url, {}, None, None, None))

    def send(self, request: Any, allow_redirects: bool = True, **options: Any) -> Any:
        """A whole, successful response, or else `ArchiveError`.

        Requests calls this for each step of a redirection, so each is retried by itself.
        """
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_TransientError),
            wait=_next_pause,
            stop=self._gives_up,
            sleep=self.pause,
            reraise=True,
        )
        response = retrying(lambda: self._checked(self._exchange(request, options)))
        further = self.resolve_redirects(response, request, **options) if allow_redirects else ()
        return [response, *further][-1]

    def _gives_up(self, state: Any) -> bool:
        is_invited = state.outcome.exception().wait is not None
        allowed = _MAX_INVITED_ATTEMPTS if is_invited else len(RETRY_PAUSES)
        return state.upcoming_sleep >= self._time_left() or state.attempt_number > allowed

    def _time_left(self) -> float:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise ArchiveError(
                f"{self.subject} did not answer within {self._allowed:g} s. "
                + Message("Try again later, ask for fewer stars, or raise {timeout}.")
            )
        return left

    def _exchange(self, request: Any, options: Any) -> requests.Response:
        """One request, and all of its answer."""
        if self.cookie is not None:
            # The jar would send the session's cookie to every port and scheme of the host.
            request.headers.pop("Cookie", None)
            if not self.should_strip_auth(self.url, request.url):
                request.headers["Cookie"] = self.cookie
        left, body = self._time_left(), bytearray()
        options = options | {"timeout": (min(left, _CONNECT_SECONDS), left), "stream": True}
        try:
            with super().send(request, allow_redirects=False, **options) as response:
                while block := response.raw.read1(1 << 20, decode_content=True):
                    body += block
                    self._time_left()
            content = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else bytes(body)
        except requests.exceptions.SSLError as error:
            raise ArchiveError(f"{self.subject} cannot be reached securely: {error}") from None
        except (
            requests.ConnectionError,
            requests.Timeout,
            urllib3.exceptions.HTTPError,
            EOFError,
            gzip.BadGzipFile,
            zlib.error,
        ) as error:
            raise _TransientError(f"{self.subject} {_network_fault(error)}") from None
        except (requests.RequestException, ValueError) as error:
            raise ArchiveError(
                f"{self.subject} cannot be asked for {request.url!r}: {error}"
            ) from None
        # pyvo reads the raw stream, and everything else here reads the content.
        response.raw = urllib3.HTTPResponse(io.BytesIO(content), preload_content=False)
        response._content = content
        return response

    def _checked(self, response: requests.Response) -> requests.Response:
        body = response.content
        if response.is_redirect:
            self._prepare_redirection(response)
        elif response.status_code >= 300:
            raise self._failure(response)
        elif re.match(rb"\s*(<\?xml[^>]*>\s*)?<(!doctype html|html)", body[:500], re.I):
            raise ArchiveError(
                f"{self.subject} sent a web page instead of a table, so it is probably down "
                f"for maintenance. Try again later. It says: {plain_words(body)}"
            )
        elif body.startswith(b"<"):
            try:
                expat.ParserCreate().Parse(body, True)
            except expat.ExpatError:
                raise _TransientError(
                    f"{self.subject} sent a damaged or incomplete answer"
                ) from None
        return response

    def _prepare_redirection(self, response: requests.Response) -> None:
        source = urlsplit(response.url)
        target = urlsplit(urljoin(response.url, response.headers["Location"]))
        # A service behind a proxy may not know that it is reached securely.
        if source.scheme == "https" and target.netloc == source.netloc:
            response.headers["Location"] = target._replace(scheme="https").geturl()
        asked, named = (each.path.rstrip("/").rpartition("/")[2] for each in (source, target))
        if asked == named and response.status_code != 303:
            # The service has moved. After a 301 or a 302, Requests would not send the form again.
            response.status_code = 307
        elif asked == "async":
            self._created_job = urljoin(response.url, response.headers["Location"])

    def _failure(self, response: requests.Response) -> ArchiveError:
        status, body = response.status_code, response.content
        words, wait = plain_words(body, self._adql), _retry_after(response)
        if re.search(rb"QUERY_STATUS[^>]*ERROR|ERROR[^>]*QUERY_STATUS", body[:_MAX_BYTES]):
            if status == 408:
                return TooSlowError(f"{self.subject} stopped the query at its time limit: {words}")
            if _BUSY.search(words):
                return _TransientError(f"{self.subject} is busy ({words})", wait)
            if status < 502 and status != 429:
                return self._refusal(words)
        if status in (408, 429, 500, 502, 503, 504):
            state = "is busy" if status == 429 else "had a server error"
            return _TransientError(f"{self.subject} {state} (HTTP {status}: {words})", wait)
        remedy = "Sign in again" if self.cookie and status in (401, 403) else "Check its address"
        return ArchiveError(f"{self.subject} answered HTTP {status}: {words}. {remedy}.")


def positive(value: Any, unit: u.UnitBase, argument: str) -> float:
    with suppress(TypeError, ValueError):
        if 0 < (number := float(u.Quantity(value, unit).value)) < float("inf"):
            return number
    raise InputError(Message("{} must be a positive number, not {!r}.", Option(argument), value))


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


def _next_pause(state: Any) -> float:
    planned = RETRY_PAUSES[min(state.attempt_number, len(RETRY_PAUSES)) - 1]
    return max(state.outcome.exception().wait or 0, planned)


def _retry_after(response: requests.Response) -> float | None:
    try:
        return urllib3.Retry().parse_retry_after(response.headers["Retry-After"])
    except (KeyError, ValueError, urllib3.exceptions.InvalidHeader):
        return None


def _network_fault(error: BaseException) -> str:
    if isinstance(error, requests.exceptions.ProxyError):
        return "cannot be reached through your proxy"
    if not any(isinstance(each, urllib3.exceptions.MaxRetryError) for each in error.args):
        return "broke off its answer"
    while (cause := error.__cause__ or error.__context__) is not None:
        error = cause
    return f"cannot be reached ({getattr(error, 'strerror', None) or error})"


def plain_words(body: bytes, query: str = "") -> str:
    """The reason in an error document: a VOTable, a web page or plain text."""
    if len(body) > _MAX_BYTES:
        body = body[: _MAX_BYTES // 2] + b" " + body[-_MAX_BYTES // 2 :]
    text = body.decode("utf-8-sig", "replace")
    status = _ERROR_STATUS.search(text)
    if status or text.lstrip().startswith("<"):
        # Every second piece is literal text, in which "<" is a comparison and starts no tag.
        pieces = re.split(r"(?s)<!\[CDATA\[(.*?)\]\]>", status[1] if status else text)
        markup = r"(?is)<(script|style)\b.*?</\1>|<[/!?a-z][^<>]*>"
        pieces[::2] = [html.unescape(re.sub(markup, " ", piece)) for piece in pieces[::2]]
        text = " ".join(pieces)
    return _shortened(text, query)


def _shortened(text: str, query: str = "") -> str:
    """One line, without the `query`: the Gaia archive repeats all of it before the reason."""
    words = " ".join(text.split())
    if query:
        words = words.replace(" ".join(query.split()), "...")
    if len(words) > _START + _END:
        words = f"{words[:_START]} ... {words[-_END:]}"
    return "".join(filter(str.isprintable, words)) or "no explanation"
