"""The HTTP session that pyvo talks through: a deadline, retries and errors in plain words.

Each request is retried on its own, so a failed poll never submits its job a second time.
"""

import gzip
import html
import io
import re
import time
import zlib
from collections.abc import Callable
from typing import Any
from urllib.parse import urljoin, urlsplit
from xml.parsers import expat

import requests
import tenacity
import urllib3

from .._messages import Message
from .._version import __version__
from ..exceptions import ArchiveError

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


class ArchiveSession(requests.Session):
    """Gives whole, successful responses, or raises `ArchiveError`."""

    def __init__(self, url: str, cookie: str | None = None) -> None:
        super().__init__()
        self.headers["User-Agent"] = f"kalkayotl/{__version__} pyVO {self.headers['User-Agent']!s}"
        self.url, self.subject = url, f"The archive at {url}"
        #: A signed-in user's, which is sent only where Requests would send credentials for ``url``.
        self.cookie = cookie
        #: Called at least once a second during a pause.
        self.on_wait: Callable[[], object] = lambda: None
        #: The address of the job last created, known even if it could never be read.
        self.created_job: str | None = None
        #: The query last submitted, which an error need not repeat.
        self.adql = ""

    def allow(self, seconds: float) -> None:
        """Set the deadline of all the requests that follow."""
        self._allowed, self._deadline = seconds, time.monotonic() + seconds

    def pause(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.on_wait()
            time.sleep(min(left, self._time_left(), 1.0))

    def refusal(self, words: str) -> ArchiveError:
        """The error for a query that the server says it could not run."""
        kind = TooSlowError if _OUT_OF_TIME.search(words) else RefusedError
        return kind(f"{self.subject} could not run the query: {words}")

    def post_secret(self, url: str, form: dict[str, str]) -> requests.Response:
        """The unchecked answer to a form that is sent once, and to this address alone."""
        # A proxy could read plain HTTP, which is safe only while it stays on this machine.
        self.trust_env = self.trust_env and urlsplit(url).scheme == "https"
        request = self.prepare_request(requests.Request("POST", url, data=form))
        return self._exchange(request, self.merge_environment_settings(url, {}, None, None, None))

    def send(self, request: Any, allow_redirects: bool = True, **options: Any) -> Any:
        """Requests calls this for each step of a redirection, so each is retried by itself."""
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
            self.created_job = urljoin(response.url, response.headers["Location"])

    def _failure(self, response: requests.Response) -> ArchiveError:
        status, body = response.status_code, response.content
        words, wait = plain_words(body, self.adql), _retry_after(response)
        if re.search(rb"QUERY_STATUS[^>]*ERROR|ERROR[^>]*QUERY_STATUS", body[:_MAX_BYTES]):
            if status == 408:
                return TooSlowError(f"{self.subject} stopped the query at its time limit: {words}")
            if _BUSY.search(words):
                return _TransientError(f"{self.subject} is busy ({words})", wait)
            if status < 502 and status != 429:
                return self.refusal(words)
        if status in (408, 429, 500, 502, 503, 504):
            state = "is busy" if status == 429 else "had a server error"
            return _TransientError(f"{self.subject} {state} (HTTP {status}: {words})", wait)
        remedy = "Sign in again" if self.cookie and status in (401, 403) else "Check its address"
        return ArchiveError(f"{self.subject} answered HTTP {status}: {words}. {remedy}.")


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
    if status := _ERROR_STATUS.search(text):
        text = _without_markup(status[1])
    elif text.lstrip().startswith("<"):
        text = _without_markup(text)
    return shortened(text, query)


def shortened(text: str, query: str = "") -> str:
    """One line, without the `query`: the Gaia archive repeats all of it before the reason."""
    words = " ".join(text.split())
    if query:
        words = words.replace(" ".join(query.split()), "...")
    if len(words) > _START + _END:
        words = f"{words[:_START]} ... {words[-_END:]}"
    return "".join(filter(str.isprintable, words)) or "no explanation"


def _without_markup(text: str) -> str:
    # Every second piece is literal text, in which "<" is a comparison and starts no tag.
    pieces = re.split(r"(?s)<!\[CDATA\[(.*?)\]\]>", text)
    markup = r"(?is)<(script|style)\b.*?</\1>|<[/!?a-z][^<>]*>"
    pieces[::2] = [html.unescape(re.sub(markup, " ", piece)) for piece in pieces[::2]]
    return " ".join(pieces)
