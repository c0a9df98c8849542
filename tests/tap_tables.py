"""The tables of the Gaia archive, VizieR and SIMBAD in SQLite, and VOTables of their rows."""

import base64
import math
import re
import sqlite3
import threading
from xml.sax.saxutils import escape, quoteattr

import numpy as np
from astropy.table import Table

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
    "parallax_pmra_corr": (None, None),
    "parallax_pmdec_corr": (None, None),
    "pmra_pmdec_corr": (None, None),
    "radial_velocity": ("km/s", "RV"),
    "radial_velocity_error": ("km/s", "e_RV"),
    "rv_template_teff": ("K", None),
    "grvs_mag": ("mag", None),
    "phot_g_mean_mag": ("mag", "Gmag"),
    "bp_rp": ("mag", "BP-RP"),
    "phot_bp_rp_excess_factor": (None, None),
    "ecl_lat": ("deg", "ELAT"),
    "astrometric_params_solved": (None, "Solved"),
    "nu_eff_used_in_astrometry": ("1/um", "nueff"),
    "pseudocolour": ("1/um", "pscol"),
    "ruwe": (None, "RUWE"),
    "tentative_parallax_bias": ("mas", None),
    "astrometry_origin": (None, None),
    "unreliable_astrometry": (None, None),
    "unreliable_g_photometry": (None, None),
    "membership": (None, "Prob"),
}
_RADIAL_VELOCITY = ("radial_velocity", "radial_velocity_error", "rv_template_teff")
_NEW_IN_DR3 = ("grvs_mag",)
_NEW_IN_DR4 = (
    "tentative_parallax_bias",
    "astrometry_origin",
    "unreliable_astrometry",
    "unreliable_g_photometry",
)
_NEW_IN_EDR3 = ("nu_eff_used_in_astrometry", "pseudocolour", "ruwe")
# By release, the columns that it names otherwise, or lacks.
_DIFFERENCES = {
    "dr2": dict.fromkeys(_NEW_IN_EDR3 + _NEW_IN_DR3 + _NEW_IN_DR4),
    "edr3": dict.fromkeys(_NEW_IN_DR3 + _NEW_IN_DR4) | {n: f"dr2_{n}" for n in _RADIAL_VELOCITY},
    "dr3": dict.fromkeys(_NEW_IN_DR4),
    "dr4": {
        "astrometric_params_solved": "astrometric_params",
        "rv_template_teff": None,
        "phot_bp_rp_excess_factor": None,
    },
}
RELEASES = tuple(_DIFFERENCES)
_UNITS = {
    name: unit for key, (unit, alias) in COLUMNS.items() for name in (key, f"dr2_{key}", alias)
}
SIMBAD = ("otype", "ra", "dec", "galdim_majaxis", "plx_value", "pmra", "pmdec", "rvz_radvel")
_INTEGERS = ("source_id", "GaiaDR3", "oid")
_CONE = r"CONTAINS\(\s*POINT\('ICRS',([^()]*)\),\s*CIRCLE\('ICRS',([^()]*)\)\)"


def columns_of(release, without=()):
    """A release's own name for each of the `COLUMNS` that its ``gaia_source`` has."""
    spelled = {name: name for name in COLUMNS} | _DIFFERENCES[release]
    spelled |= dict.fromkeys(["membership", *without])
    return {name: alias for name, alias in spelled.items() if alias}


class Tables:
    """Runs the ADQL that is also SQL, with TOP and cones. Errors are `sqlite3.Error`."""

    def __init__(self, stars, clusters, objects):
        self._lock = threading.Lock()
        self._database = sqlite3.connect(":memory:", check_same_thread=False)
        self._database.create_function("in_cone", 5, _in_cone, deterministic=True)
        self._database.create_collation("identifier", _compare_identifiers)
        if stars is not None:
            self._load("stars", Table(stars, copy=False), {name: name for name in COLUMNS})
            self.execute("CREATE INDEX by_id ON stars (source_id)")
            self.execute("CREATE VIEW gaiadr2_ruwe AS SELECT source_id, ruwe FROM stars")
            for release in _DIFFERENCES:
                self.publish(release)
        for cluster, members in (clusters or {}).items():
            table = Table(members, copy=False)
            table["Name"] = cluster
            names = {"Name": "Name"} | {key: alias for key, (_, alias) in COLUMNS.items() if alias}
            self._load('"J/A+A/686/A42/members"', table, names)
        if objects:
            self.execute(f"CREATE TABLE basic (oid, main_id, {', '.join(SIMBAD)})")
            self.execute("CREATE TABLE ident (oidref, id COLLATE identifier)")
            for oid, entry in enumerate(objects):
                values = [oid, entry["ids"][0], *map(entry.get, SIMBAD)]
                self._insert("basic", [values], len(values))
                self._insert("ident", [(oid, name) for name in entry["ids"]], 2)

    def publish(self, release, without=()):
        """Make a release's ``gaia_source`` anew, perhaps lacking some columns."""
        spelled = columns_of(release, without)
        columns = ", ".join(f"{name} AS {alias}" for name, alias in spelled.items())
        self.execute(f"DROP VIEW IF EXISTS gaia{release}_gaia_source")
        self.execute(f"CREATE VIEW gaia{release}_gaia_source AS SELECT {columns} FROM stars")

    def execute(self, adql):
        """The names of the columns, and the rows."""
        sql = re.sub(r"(?s)^SELECT\s+TOP (\d+)(.*)", r"SELECT\2 LIMIT \1", adql)
        sql = re.sub(r"\b(gaiae?dr\d)\.", r"\1_", re.sub(_CONE, r"in_cone(\1,\2)", sql))
        with self._lock:
            cursor = self._database.execute(sql)
            return [each[0] for each in cursor.description or ()], cursor.fetchall()

    def close(self):
        with self._lock:
            self._database.close()

    def _load(self, name, table, names):
        cells = [table[k].tolist() if k in table.colnames else [None] * len(table) for k in names]
        quoted = ", ".join(f'"{alias}"' for alias in names.values())
        self.execute(f"CREATE TABLE IF NOT EXISTS {name} ({quoted})")
        self._insert(name, zip(*cells, strict=True), len(names))

    def _insert(self, name, rows, width):
        self._database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * width)})", rows)


def _in_cone(*degrees):
    ra, dec, ra0, dec0, radius = map(math.radians, degrees)
    across = math.cos(dec) * math.cos(dec0) * math.sin((ra - ra0) / 2) ** 2
    return math.sin((dec - dec0) / 2) ** 2 + across <= math.sin(radius / 2) ** 2


def _compare_identifiers(*names):
    """SIMBAD overlooks case and spaces."""
    first, second = ("".join(name.lower().split()) for name in names)
    return (first > second) - (first < second)


def error_votable(message):
    status = f'<INFO name="QUERY_STATUS" value="ERROR">{escape(message)}</INFO>'
    return f'<VOTABLE version="1.3"><RESOURCE type="results">{status}</RESOURCE></VOTABLE>'.encode()


def result_votable(names, rows, overflow):
    """BINARY2, as the archive sends it; an overflow is declared after the rows."""
    fields, arrays, nulls = [], [], []
    for index, name in enumerate(names):
        cells = [row[index] for row in rows]
        blank = next((type(c)() for c in cells if c is not None), 0 if name in _INTEGERS else 0.0)
        values = [blank if cell is None else cell for cell in cells]
        if name.startswith("unreliable_"):
            arrays.append(np.where(values, b"T", b"F").astype("S1"))
            kind = 'datatype="boolean"'
        elif isinstance(blank, str):
            arrays.append(np.array(values, dtype="S"))
            kind = f'datatype="char" arraysize="{arrays[-1].itemsize}"'
        else:
            arrays.append(np.array(values, dtype=">i8" if isinstance(blank, int) else ">f8"))
            kind = f'datatype="{"long" if isinstance(blank, int) else "double"}"'
        nulls.append([cell is None for cell in cells])
        unit = f' unit="{_UNITS[name]}"' if _UNITS.get(name) else ""
        # The real archive has answered with capitals for this one column.
        spelling = quoteattr("SOURCE_ID" if name == "source_id" else name)
        fields.append(f"<FIELD name={spelling} {kind}{unit}/>")
    flags = np.packbits(np.array(nulls, dtype=bool).T, axis=1)
    packed = np.hstack([flags, *(each[:, None].view(np.uint8) for each in arrays)])
    stream = f'<STREAM encoding="base64">{base64.b64encode(packed.tobytes()).decode()}</STREAM>'
    return (
        '<?xml version="1.0"?><VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">'
        '<RESOURCE type="results"><INFO name="QUERY_STATUS" value="OK"/>'
        f"<TABLE>{''.join(fields)}<DATA><BINARY2>{stream}</BINARY2></DATA></TABLE>"
        + '<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * overflow
        + "</RESOURCE></VOTABLE>"
    ).encode()
