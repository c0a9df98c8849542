"""A small TAP service on loopback, which runs ADQL against tables in SQLite.

::

    with TapServer(stars, clusters={"NGC_2682": stars}) as server:
        members = kalkayotl.query.by_name("NGC 2682", url=server.url)

It needs only NumPy and astropy, so tutorials and other packages can use it too.
"""

import gzip
import io
import json
import re
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import numpy as np
from astropy.coordinates import angular_separation
from astropy.io import votable
from astropy.table import MaskedColumn, Table, vstack

# The archive's name for each column, its unit, and VizieR's name.
COLUMNS = {
    "source_id": (None, "GaiaDR3"),
    "designation": (None, None),
    "ref_epoch": ("yr", None),
    "ra": ("deg", "RA_ICRS"),
    "dec": ("deg", "DE_ICRS"),
    "parallax": ("mas", "Plx"),
    "parallax_error": ("mas", "e_Plx"),
    "parallax_over_error": (None, None),
    "pmra": ("mas/yr", "pmRA"),
    "pmra_error": ("mas/yr", "e_pmRA"),
    "pmdec": ("mas/yr", "pmDE"),
    "pmdec_error": ("mas/yr", "e_pmDE"),
    "radial_velocity": ("km/s", "RV"),
    "radial_velocity_error": ("km/s", "e_RV"),
    "phot_g_mean_mag": ("mag", "Gmag"),
    "bp_rp": ("mag", "BP-RP"),
    "ecl_lat": ("deg", "ELAT"),
    "astrometric_params_solved": (None, "Solved"),
    "nu_eff_used_in_astrometry": ("1/um", "nueff"),
    "pseudocolour": ("1/um", "pscol"),
    "ruwe": (None, "RUWE"),
    "membership": (None, "Prob"),
}
UNITS = {name: unit for key, (unit, alias) in COLUMNS.items() for name in (key, alias)}
NOT_IN_RELEASE = {
    "dr2": ("membership", "nu_eff_used_in_astrometry", "pseudocolour", "ruwe"),
    "edr3": ("membership", "radial_velocity", "radial_velocity_error"),
    "dr3": ("membership",),
}
MAINTENANCE_PAGE = b"<!DOCTYPE html><html><body><h1>Down for maintenance</h1></body></html>"


class TapServer:
    """Serves `stars` as every release's ``gaia_source``, and `clusters` as VizieR's members.

    The tables have the archive's column names and units; columns that they lack are null.
    Results are cut at `row_limit`, with an OVERFLOW status unless `report_overflow` is false.
    Each entry of ``faults`` spoils one query: an HTTP status, ``"html"``, ``"silence"``,
    ``"disconnect"``, ``"cut"`` (half an answer) or ``"stuck"`` (a job that never ends).
    ``queries`` collects the ADQL received.
    """

    def __init__(self, stars=None, *, clusters=None, row_limit=None, report_overflow=True):
        self.row_limit, self.report_overflow = row_limit, report_overflow
        self.faults, self.queries, self.jobs = [], [], []
        #: Whether results are gzipped, as the Gaia archive may send them.
        self.compress = False
        self.closing = threading.Event()
        self._lock = threading.Lock()
        self._database = database = sqlite3.connect(":memory:", check_same_thread=False)
        database.create_function("POINT", 3, lambda *values: json.dumps(values[1:]))
        database.create_function("CIRCLE", 4, lambda *values: json.dumps(values[1:]))
        database.create_function("CONTAINS", 2, _contains)
        if stars is not None:
            for release in NOT_IN_RELEASE:
                database.execute(f"ATTACH ':memory:' AS gaia{release}")
            for release, absent in NOT_IN_RELEASE.items():
                names = {name: name for name in COLUMNS if name not in absent}
                self._load(f"gaia{release}.gaia_source", stars, names)
            self._load("gaiadr2.ruwe", stars, {"source_id": "source_id", "ruwe": "ruwe"})
        if clusters:
            parts = [Table(table) for table in clusters.values()]
            for part, name in zip(parts, clusters, strict=True):
                part["Name"] = name
            names = {"Name": "Name"} | {key: alias for key, (_, alias) in COLUMNS.items() if alias}
            self._load('"J/A+A/686/A42/members"', vstack(parts, metadata_conflicts="silent"), names)

    def __enter__(self):
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.service = self
        self.url = f"http://127.0.0.1:{self._http.server_port}/tap-server/tap"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self._http.shutdown()
        self._http.server_close()
        self._database.close()

    def _load(self, name, table, names):
        table = Table(table)
        cells = [table[k].tolist() if k in table.colnames else [None] * len(table) for k in names]
        quoted = ", ".join(f'"{alias}"' for alias in names.values())
        self._database.execute(f"CREATE TABLE {name} ({quoted})")
        marks = ", ".join("?" * len(names))
        self._database.executemany(f"INSERT INTO {name} VALUES ({marks})", zip(*cells, strict=True))
        if "source_id" in names.values():
            schema, _, bare = name.partition(".")
            self._database.execute(f"CREATE INDEX {schema}.{bare}_id ON {bare} (source_id)")

    def answer(self, adql):
        """Whether a query succeeded, and the VOTable that says so."""
        try:
            with self._lock:
                cursor = self._database.execute(
                    re.sub(r"^SELECT\s+TOP (\d+)(.*)", r"SELECT\2 LIMIT \1", adql)
                )
                rows, names = cursor.fetchall(), [each[0] for each in cursor.description]
        except sqlite3.Error as error:
            status = f'<INFO name="QUERY_STATUS" value="ERROR"><![CDATA[{error}]]></INFO>'
            return False, f'<VOTABLE version="1.3"><RESOURCE>{status}</RESOURCE></VOTABLE>'.encode()
        kept = rows[: self.row_limit]
        table = Table([_column(name, [row[i] for row in kept]) for i, name in enumerate(names)])
        document = votable.from_table(table)
        if len(kept) < len(rows) and self.report_overflow:
            document.resources[0].infos.append(
                votable.tree.Info(name="QUERY_STATUS", value="OVERFLOW")
            )
        stream = io.BytesIO()
        document.to_xml(stream, tabledata_format="binary2")
        return True, stream.getvalue()


def _contains(point, circle):
    *centre, radius = np.radians(json.loads(circle))
    return int(angular_separation(*np.radians(json.loads(point)), *centre) <= radius)


def _column(name, cells):
    blank = next((type(cell)() for cell in cells if cell is not None), 0.0)
    if name in ("source_id", "GaiaDR3"):
        blank = 0
    values = np.array([blank if cell is None else cell for cell in cells], dtype=type(blank))
    mask = np.array([cell is None for cell in cells], dtype=bool)
    # The real archive has answered with capitals for this one column.
    spelling = "SOURCE_ID" if name == "source_id" else name
    return MaskedColumn(values, mask=mask, name=spelling, unit=UNITS.get(name))


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        service = self.server.service
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if self.path not in ("/tap-server/tap/sync", "/tap-server/tap/async"):
            return self._send(404, b"Not found")
        service.queries.append(form["QUERY"][0])
        fault = service.faults.pop(0) if service.faults else None
        if fault == "silence":
            return service.closing.wait()
        if fault == "disconnect":
            return None
        if fault == "html":
            return self._send(200, MAINTENANCE_PAGE)
        if isinstance(fault, int):
            return self._send(fault, b"<html><body>Something went wrong</body></html>")
        succeeded, body = service.answer(form["QUERY"][0])
        if succeeded and service.compress:
            body = gzip.compress(body)
        if self.path.endswith("/sync"):
            return self._send(200 if succeeded else 400, body, cut=fault == "cut")
        last = "EXECUTING" if fault == "stuck" else "COMPLETED" if succeeded else "ERROR"
        service.jobs.append({"phases": ["EXECUTING", last], "body": body, "cut": fault == "cut"})
        return self._send(303, b"", location=f"{service.url}/async/{len(service.jobs) - 1}")

    def do_GET(self):
        found = re.fullmatch(r"/tap-server/tap/async/(\d+)/(phase|error|results/result)", self.path)
        if not found:
            return self._send(404, b"Not found")
        job = self.server.service.jobs[int(found[1])]
        if found[2] != "phase":
            return self._send(200, job["body"], cut=job["cut"])
        phases = job["phases"]
        return self._send(200, (phases.pop(0) if len(phases) > 1 else phases[0]).encode())

    def _send(self, status, body, location=None, cut=False):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if location:
            self.send_header("Location", location)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)
