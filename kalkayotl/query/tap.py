"""ADQL queries over astroquery's TAP connection, with a deadline and checked answers.

Astroquery's own job methods wait for ever and discard the server's OVERFLOW status, so the few
steps of the protocol are taken here.
"""

import contextlib
import html
import http.client
import io
import re
import ssl
import time
import warnings
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode, urlsplit

from astropy.table import Table

from ..exceptions import ArchiveError, InputError

#: The most rows that one query may return, which is also the Gaia archive's anonymous limit.
MAX_ROWS = 3_000_000
#: The pauses, in seconds, before each further attempt.
RETRY_PAUSES = (1.0, 4.0)
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_UNFINISHED_PHASES = ("PENDING", "QUEUED", "EXECUTING", "UNKNOWN", "SUSPENDED")


class _TransientError(Exception):
    """A failure that may not recur."""


class TapService:
    """A TAP service. `timeout` bounds each query in seconds, retries and download included."""

    def __init__(self, url: str, timeout: float) -> None:
        from astroquery.utils.tap.conn.tapconn import TapConn

        self._url, self._timeout, self._deadline = url, timeout, 0.0
        try:
            self._address = address = urlsplit(url)
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"`url` must be the http(s) address of a TAP service, not {url!r}.")
        self._root = address.path.rstrip("/")
        self._open: list[http.client.HTTPConnection] = []
        self._tap = TapConn(
            address.scheme == "https",
            address.hostname,
            server_context=self._root or None,
            connhandler=self,
        )

    def get_connection(self, **_: Any) -> http.client.HTTPConnection:
        """Astroquery's hook for opening a connection, which here gets the time that is left."""
        secure = self._address.scheme == "https"
        kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        host = str(self._address.hostname)
        self._open.append(kind(host, self._address.port, timeout=self._time_left()))
        return self._open[-1]

    def run(self, adql: str, *, asynchronous: bool = False) -> Table:
        """The whole result of a query; a long one should be `asynchronous`."""
        self._deadline = time.monotonic() + self._timeout
        form = {"REQUEST": "doQuery", "LANG": "ADQL", "FORMAT": "votable", "QUERY": adql}
        form["MAXREC"] = str(MAX_ROWS + 1)
        pauses = list(RETRY_PAUSES)
        while True:
            try:
                with self._network():
                    body = self._run_job(form) if asynchronous else self._request("sync", form)
                return self._parse(body)
            except _TransientError as error:
                if not pauses or pauses[0] >= self._deadline - time.monotonic():
                    raise ArchiveError(f"{self._subject} {error}. Try again later.") from None
                time.sleep(pauses.pop(0))

    @property
    def _subject(self) -> str:
        return f"The archive at {self._url}"

    def _time_left(self) -> float:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        return left

    @contextlib.contextmanager
    def _network(self) -> Iterator[None]:
        try:
            yield
        except ArchiveError:
            raise
        except TimeoutError:
            raise ArchiveError(
                f"{self._subject} did not answer within {self._timeout:g} s. Try again later, "
                "ask for fewer stars, or raise `timeout=`."
            ) from None
        except ssl.SSLCertVerificationError as error:
            raise ArchiveError(f"{self._subject} has an untrusted certificate: {error}") from None
        except http.client.HTTPException:
            raise _TransientError("broke off its answer") from None
        except OSError as error:
            raise _TransientError(f"cannot be reached ({error.strerror or error})") from None

    def _exchange(self, path: str, form: dict[str, str] | None) -> tuple[int, str, bytes]:
        """One request's status, redirection and body."""
        try:
            if form is None:
                response = self._tap.execute_tapget(path)
            else:
                response = self._tap.execute_tappost(path, urlencode(form))
            with response:
                body = bytearray()
                while block := response.read1(1 << 20):
                    body += block
                    self._time_left()
                if response.length:
                    raise http.client.IncompleteRead(b"")
                return response.status, response.getheader("Location", ""), bytes(body)
        finally:
            while self._open:
                self._open.pop().close()

    def _request(self, path: str, form: dict[str, str] | None = None) -> bytes:
        for _ in range(5):
            status, location, body = self._exchange(path, form)
            if status not in (301, 302, 303, 307, 308):
                break
            path, form = self._local_path(location), form if status in (307, 308) else None
        if status != 200:
            self._refuse(status, body)
        return body

    def _local_path(self, location: str) -> str:
        """A redirection as a path within the service; other hosts are never contacted."""
        target = urlsplit(location)
        if not target.path.startswith(f"{self._root}/"):
            raise ArchiveError(
                f"{self._subject} redirects to {location!r}. It may be down for maintenance; if "
                "it has moved, pass its new address as `url=`."
            )
        return target.path[len(self._root) + 1 :] + (f"?{target.query}" if target.query else "")

    def _run_job(self, form: dict[str, str]) -> bytes:
        status, location, body = self._exchange("async", form | {"PHASE": "RUN"})
        if status not in (302, 303):
            self._refuse(status, body)
        job, pause = self._local_path(location), 0.05
        while True:
            body = self._request(f"{job}/phase")
            phase = body.decode("ascii", "replace").strip().upper()
            if phase == "COMPLETED":
                return self._request(f"{job}/results/result")
            if phase in ("ERROR", "ABORTED", "HELD"):
                reason = _plain_words(self._exchange(f"{job}/error", None)[2])
                raise ArchiveError(f"{self._subject} could not run the query ({phase}): {reason}")
            if phase not in _UNFINISHED_PHASES:
                self._refuse(200, body)
            time.sleep(min(pause, self._time_left()))
            pause = min(1.5 * pause, 3.0)

    def _refuse(self, status: int, body: bytes) -> None:
        words = _plain_words(body)
        if re.search(rb"QUERY_STATUS[^>]*ERROR|ERROR[^>]*QUERY_STATUS", body) and status < 502:
            raise ArchiveError(f"{self._subject} refused the query: {words}")
        if status in _TRANSIENT_STATUSES:
            raise _TransientError(f"had a server error (HTTP {status}: {words})")
        if status != 200:
            raise ArchiveError(f"{self._subject} answered HTTP {status}: {words}. Check `url=`.")
        kind = "a web page" if re.search(rb"<html|<!doctype html", body, re.I) else "something else"
        raise ArchiveError(
            f"{self._subject} sent {kind} instead of a table, so it is probably down for "
            f"maintenance. Try again later. It says: {words}"
        )

    def _parse(self, body: bytes) -> Table:
        from astropy.io import votable

        if not body.startswith(b"\x1f\x8b") and b"VOTABLE" not in body[:4096]:
            self._refuse(200, body)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                document = votable.parse(io.BytesIO(body), verify="ignore")
                tables = [each.to_table(use_names_over_ids=True) for each in document.iter_tables()]
        except Exception:  # the parser raises many types for a damaged document
            raise _TransientError("sent a damaged or incomplete table") from None
        statuses = {i.value: i.content for i in document.iter_info() if i.name == "QUERY_STATUS"}
        if "ERROR" in statuses or not tables:
            reason = statuses.get("ERROR") or "it sent no table"
            raise ArchiveError(f"{self._subject} could not run the query: {reason}")
        if "OVERFLOW" in statuses:
            raise ArchiveError(
                f"{self._subject} truncated the result at {len(tables[0])} rows (OVERFLOW). "
                "Ask for fewer stars, with a smaller cone or tighter cuts."
            )
        return tables[0]


def _plain_words(body: bytes) -> str:
    """The readable part of an error page, short enough for a message."""
    text = body[:20_000].decode("utf-8", "replace")
    text = re.sub(r"(?is)<(script|style)\b.*?</\1>|<!\[CDATA\[|\]\]>", " ", text)
    words = " ".join(html.unescape(re.sub(r"<[^<>]*>", " ", text)).split())
    return "".join(filter(str.isprintable, words[:300])) or "no explanation"
