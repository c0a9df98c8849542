"""The marks that an archive query leaves on its result: a row limit, a cut in parallax."""

import re

from astropy.table import Table

from .columns import column_ucd

# Default limits of astroquery, the Gaia archive and VizieR's forms.
_ROW_LIMITS = (50, 2000, 9999, 50_000, 99_999, 999_999, 3_000_000)
_PARALLAX_CUT = re.compile(
    r"\bparallax\s*(?:[<>]=?\s*[-+.\d]+|between\s+[-+.\d]+\s+and\s+[-+.\d]+)", re.IGNORECASE
)


def truncation_mark(table: Table, has_gaps: bool) -> str | None:
    """Why the table looks like a download that a row limit cut short."""
    meta = {str(key).lower(): str(value) for key, value in table.meta.items()}
    if meta.get("query_status", "").upper() == "OVERFLOW":
        return "the server marked it as truncated (OVERFLOW)"
    if meta.get("n_found") == str(len(table)):
        return None
    limits = re.findall(r"(?:\bselect\s+top\s+|-out\.max[=:])(\d+)", " ".join(meta.values()), re.I)
    if str(len(table)) in limits:
        return f"its query asked for at most {len(table)} rows, and that is how many it has"
    if len(table) not in _ROW_LIMITS:
        return None
    archive_columns = {"solution_id", "dist", "_r", "recno", "RA_ICRS", "SOURCE_ID", "DESIGNATION"}
    if (
        has_gaps
        or archive_columns & set(table.colnames)
        or any(column_ucd(table, name) for name in table.colnames)
    ):
        return f"it has exactly {len(table)} rows, a usual limit of archive queries"
    return None


def parallax_cuts(table: Table) -> list[str]:
    """The conditions on the parallax in the query that the table records."""
    query = next((str(v) for k, v in table.meta.items() if str(k).lower() == "query"), "")
    return _PARALLAX_CUT.findall(query)
