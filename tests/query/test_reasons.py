"""The reason of a server's error is shown, whatever comes before it."""

from xml.sax.saxutils import escape

import astropy.units as u
import numpy as np
import pytest
from archive_samples import CENTRE, STARS
from hypothesis import given
from hypothesis import strategies as st
from tap_server import TapServer

from kalkayotl import query
from kalkayotl.exceptions import ArchiveError
from kalkayotl.query.tap import plain_words

REASON = 'Encountered "<EOF>" where g.dec < 5 AND g.ra >= 3 was expected'
STATUS = '<VOTABLE><INFO name="QUERY_STATUS" value="ERROR">{}</INFO><INFO>{}</INFO></VOTABLE>'
DOCUMENTS = {
    "escaped": lambda text: STATUS.format(escape(text), "at a.Stack(trace) " * 99),
    "literal": lambda text: STATUS.format(f"<![CDATA[{text}]]>", ""),
    "page": lambda text: f"<html><style>p {{}}</style><body><p>{escape(text)}</p></body></html>",
    "text": str,
}


@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
@given(n_ids=st.integers(1, 20_000), is_exact=st.booleans())
def test_the_reason_survives_a_query_of_any_length(document, n_ids, is_exact):
    adql = f"SELECT a FROM b WHERE c < 1 AND d IN ({'65603946117575936, ' * n_ids}1)"
    echo = adql if is_exact else adql.replace("SELECT", "SELECT TOP 9")
    words = plain_words(document(f"Cannot parse query '{echo}':\n{REASON}").encode(), adql)
    assert words.startswith("Cannot parse query")
    assert words.endswith(REASON)
    assert len(words) < 700


@given(st.binary(max_size=300))
def test_any_answer_becomes_one_printable_line(body):
    words = plain_words(body)
    assert words
    assert words.isprintable()


@pytest.mark.parametrize("error_page", [None, 404])
@pytest.mark.parametrize(
    ("ask", "arguments"),
    [(query.by_cone, (CENTRE, 1 * u.deg)), (query.by_source_id, [2**60 + np.arange(1000)])],
)
def test_the_archives_reason_is_shown_without_the_query(ask, arguments, error_page):
    with TapServer(STARS) as server:
        server.tables.publish("dr3", without=["grvs_mag"])
        server.faults_at["error"] = [error_page]
        with pytest.raises(ArchiveError, match=r"'\.\.\.' for job .*no such column: g\.grvs_mag$"):
            ask(*arguments, url=server.url)


def test_words_in_the_query_are_not_taken_for_the_reason():
    with TapServer() as server, pytest.raises(ArchiveError, match="no such table"):
        query.by_name("timeout 1", url=server.url)
    assert len(server.queries) == 1
