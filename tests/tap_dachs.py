"""A real TAP service on loopback, GAVO DaCHS, with the same tables as the stand-in.

``python tests/tap_dachs.py COMMAND ...`` runs a command in a network namespace that has only
loopback, with `SWITCH` set; the tests of queries then use this server. It needs Linux, and
Debian's ``python3-gavo``, ``postgresql-15-pgsphere`` and ``postgresql-15-q3c``.
"""

import csv
import io
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock
from xml.sax.saxutils import quoteattr

import pytest
import requests
from astropy.table import Table
from tap_tables import COLUMNS, RELEASES, SIMBAD, columns_of

SWITCH = "KALKAYOTL_TEST_DACHS"
#: DaCHS cannot give a table VizieR's quoted name, so queries are pointed at this one.
_MEMBERS = "vizier.members"
_DOUBLES = ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch", "ecl_lat", "plx_value")
#: As in the Gaia archive, the columns that are not named here have single precision.
_TYPES = {
    **dict.fromkeys((*_DOUBLES, "rvz_radvel"), "double precision"),
    **dict.fromkeys(("source_id", "oid", "oidref"), "bigint"),
    **dict.fromkeys(("designation", "astrometry_origin", "main_id", "otype", "id", "Name"), "text"),
    "astrometric_params_solved": "smallint",
    **dict.fromkeys(("unreliable_astrometry", "unreliable_g_photometry"), "boolean"),
}
_VIZIER = {"Name": '"Name"'} | {key: f'"{alias}"' for key, (_, alias) in COLUMNS.items() if alias}
#: For each table, its own name for each column.
_TABLES = {
    **{f"gaia{release}.gaia_source": columns_of(release) for release in RELEASES},
    "gaiadr2.ruwe": {name: name for name in ("source_id", "ruwe")},
    "public.basic": {name: name for name in ("oid", "main_id", *SIMBAD)},
    "public.ident": {name: name for name in ("oidref", "id")},
    _MEMBERS: _VIZIER,
}
_SETTINGS = """\
[general]
rootDir: {folder}/dachs
group: {group}
gavoGroup: {group}
sendmail:
[web]
bindAddress: 127.0.0.1
serverPort: {port}
serverURL: http://127.0.0.1:{port}
user: {user}
[async]
hardMAXREC: {row_limit}
"""


class Dachs:
    """PostgreSQL and DaCHS in a temporary folder, which is removed with them."""

    def __enter__(self):
        import grp
        import pwd

        # PostgreSQL refuses to run as root.
        account = pwd.getpwuid(os.getuid()) if os.getuid() else pwd.getpwnam("nobody")
        self._user, self._group = account.pw_name, grp.getgrgid(account.pw_gid).gr_name
        self._as_user = {} if os.getuid() else {"user": account.pw_uid, "group": account.pw_gid}
        self._port, self._database_port = _free_ports(2)
        self.url, self.row_limit = f"http://127.0.0.1:{self._port}/tap", None
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dachs-")))
            os.chown(self._folder, account.pw_uid, account.pw_gid)
            stack.enter_context(mock.patch.dict(os.environ, no_proxy="127.0.0.1"))
            self._start_database(stack)
            self._publish_tables()
            stack.callback(self._stop_service)
            self.limit_rows(50_000)
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def limit_rows(self, row_limit):
        """Set the quota, which the service reads when it starts."""
        if row_limit == self.row_limit:
            return
        self._stop_service()
        self._configure(row_limit)
        self._run("dachs", "serve", "start")
        self.row_limit = row_limit
        wait_until(self._is_available)

    def load(self, stars=None, clusters=None, objects=None, releases=RELEASES):
        """Replace every table's rows; the arguments are those of `TapServer`."""
        self.sql(f"TRUNCATE {', '.join(_TABLES)}")
        if stars is not None:
            for name in ("gaiadr2.ruwe", *(f"gaia{each}.gaia_source" for each in releases)):
                self._copy(name, Table(stars, copy=False))
        for cluster, members in (clusters or {}).items():
            table = Table(members, copy=False)
            table["Name"] = cluster
            self._copy(_MEMBERS, table)
        for oid, entry in enumerate(objects or ()):
            self._copy("public.basic", Table([{"oid": oid, "main_id": entry["ids"][0]} | entry]))
            self._copy(
                "public.ident", Table({"id": entry["ids"], "oidref": [oid] * len(entry["ids"])})
            )
        self.sql("ANALYZE")

    def sql(self, statement, rows=None):
        """The lines that PostgreSQL answers with."""
        options = ("-XAtq", "-v", "ON_ERROR_STOP=1", "-d", self._dsn("gavo"))
        return self._run(_postgres("psql"), *options, "-c", statement, input=rows).splitlines()

    def _copy(self, name, table):
        present = {key: alias for key, alias in _TABLES[name].items() if key in table.colnames}
        rows = io.StringIO()
        csv.writer(rows).writerows(zip(*(table[key].tolist() for key in present), strict=True))
        self.sql(f"COPY {name} ({', '.join(present.values())}) FROM STDIN CSV", rows.getvalue())

    def _start_database(self, stack):
        control = (_postgres("pg_ctl"), "-D", self._folder / "database")
        self._run(*control, "init", "-o", "--auth=trust --encoding=UTF8 --no-sync")
        options = f"-h 127.0.0.1 -p {self._database_port} -k {self._folder} -c fsync=off"
        self._run(*control, "start", "-l", self._folder / "database.log", "-o", options)
        stack.callback(self._run, *control, "stop", "-m", "immediate")
        self._run(_postgres("psql"), "-d", self._dsn("postgres"), "-c", "CREATE DATABASE gavo")

    def _publish_tables(self):
        self._configure(50_000)
        self._run("dachs", "init", "-d", self._dsn("gavo"))
        for schema in dict.fromkeys(name.partition(".")[0] for name in _TABLES):
            folder = self._folder / "dachs/inputs" / schema
            folder.mkdir()
            (folder / "q.rd").write_text(_descriptor(schema))
            self._run("dachs", "imp", f"{schema}/q")
        # SIMBAD overlooks case and spaces in a name.
        self.sql(
            "CREATE COLLATION identifier (provider = icu, "
            "locale = 'und-u-ka-shifted-kv-space-ks-level2', deterministic = false);"
            "ALTER TABLE ident ALTER id TYPE text COLLATE identifier"
        )

    def _configure(self, row_limit):
        names = {"folder": self._folder, "user": self._user, "group": self._group}
        settings = _SETTINGS.format(**names, port=self._port, row_limit=row_limit)
        (self._folder / "gavo.rc").write_text(settings)

    def _stop_service(self):
        if self.row_limit is not None:
            self._run("dachs", "serve", "stop")
            self.row_limit = None

    def _is_available(self):
        try:
            return requests.get(f"{self.url}/availability", timeout=30).ok
        except requests.ConnectionError:
            return False

    def _dsn(self, database):
        return f"host=127.0.0.1 port={self._database_port} user={self._user} dbname={database}"

    def _run(self, *command, input=None):
        environment = {"PATH": os.defpath, "LANG": "C.UTF-8", "HOME": str(self._folder)}
        environment["GAVOSETTINGS"] = str(self._folder / "gavo.rc")
        # Into a file, since a daemon would keep a pipe open.
        with tempfile.TemporaryFile("w+") as output:
            status = subprocess.run(
                command,
                input=input or "",
                stdout=output,
                stderr=output,
                text=True,
                cwd=self._folder,
                env=environment,
                check=False,
                **self._as_user,
            ).returncode
            output.seek(0)
            text = output.read()
        if status:
            raise RuntimeError(f"{command[:3]} failed:\n{text}")
        return text


class RealServer:
    """DaCHS in the place of a `TapServer`. A test that needs the stand-in's faults is skipped."""

    def __init__(self, dachs, stars=None, *, row_limit=50_000, **tables):
        dachs.load(stars, **tables)
        vars(self).update(dachs=dachs, url=dachs.url, queries=[], _patches=ExitStack())
        self.row_limit = row_limit

    def __enter__(self):
        send = requests.Session.request

        def noting_queries(session, method, url, *arguments, **options):
            if "QUERY" in (form := options.get("data") or {}):
                self.queries.append(form["QUERY"])
            return send(session, method, url, *arguments, **options)

        self._patches.enter_context(mock.patch.object(requests.Session, "request", noting_queries))
        self._patches.enter_context(
            mock.patch("kalkayotl.query.clusters._HUNT_REFFERT_MEMBERS", _MEMBERS)
        )
        return self

    def __exit__(self, *_):
        self._patches.close()

    @property
    def row_limit(self):
        return self.dachs.row_limit

    @property
    def jobs_left(self):
        return self.dachs.sql("SELECT jobid FROM tap_schema.tapjobs")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        pytest.skip(f"only the stand-in has `{name}`")

    def __setattr__(self, name, value):
        if name != "row_limit":
            pytest.skip(f"only the stand-in has `{name}`")
        self.dachs.limit_rows(value)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition.__name__} did not come true.")
        time.sleep(0.1)


def _descriptor(schema):
    """The resource descriptor of a schema's tables, which start empty."""
    tables, makes = [], []
    for qualified, columns in _TABLES.items():
        if qualified.startswith(f"{schema}."):
            name = quoteattr(qualified.partition(".")[2])
            index = ' mixin="//scs#q3cindex"' * ("gaia_source" in name)
            fields = "".join(_column(key, alias) for key, alias in columns.items())
            tables.append(f'<table id={name} onDisk="True" adql="True"{index}>{fields}</table>')
            makes.append(f"<make table={name}/>")
    data = f'<data id="import">{"".join(makes)}</data>'
    return f'<resource schema="{schema}">{"".join(tables)}{data}</resource>'


def _column(key, alias):
    unit = (COLUMNS.get(key, [None])[0] or "").replace("1/um", "um**-1")
    ucd = f"pos.eq.{key};meta.main" if key in ("ra", "dec") else ""
    kind = _TYPES.get(key, "real")
    null = '<values nullLiteral="-1"/>' * kind.endswith("int")
    attributes = f'name="{_spelled(alias)}" type="{kind}" unit="{unit}" ucd="{ucd}"'
    return f"<column {attributes}>{null}</column>"


def _spelled(name):
    """DaCHS's way to write a name that SQL must quote."""
    return f"quoted/{name[1:-1]}" if name.startswith('"') else name


def _postgres(program):
    return max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}"))


def _free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


if __name__ == "__main__":
    if not shutil.which("dachs"):
        sys.exit(f"DaCHS is not installed.\n\n{__doc__}")
    # DaCHS may try to fetch vocabularies, and the tests must reach nothing but loopback.
    isolated = ["unshare", "--net", *["--map-current-user", "--keep-caps"] * bool(os.getuid())]
    script = 'PATH="$PATH:/usr/sbin" ip link set lo up && exec "$@"'
    os.environ[SWITCH] = "1"
    os.execvp(isolated[0], [*isolated, "sh", "-c", script, "sh", *sys.argv[1:]])
