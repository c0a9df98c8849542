"""Looking a cluster's name up in SIMBAD, through astroquery's client."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from astroquery.simbad import SimbadClass

from ..exceptions import ArchiveError, InputError
from . import names
from .adql import literal
from .tap import TapService
from .target import Target

#: Open and globular clusters, associations, moving groups and streams, with their candidates.
CLUSTER_KINDS = ("OpC", "GlC", "Gl?", "Cl*", "Cl?", "As*", "As?", "MGr", "St*")
MIRRORS = ("https://simbad.harvard.edu/simbad/sim-tap", "https://simbad.idia.ac.za/simbad/sim-tap")
_MAX_NAMES = 200_000
_MEASURED = {
    "diameter": ("galdim_majaxis", u.arcmin),
    "parallax": ("plx_value", u.mas),
    "pm_ra_cosdec": ("pmra", u.mas / u.yr),
    "pm_dec": ("pmdec", u.mas / u.yr),
    "radial_velocity": ("rvz_radvel", u.km / u.s),
}
_NAMED_OBJECTS = "basic JOIN ident ON ident.oidref = basic.oid"
# Most of SIMBAD's globular clusters are specks in other galaxies.
_IN_OUR_GALAXY = (
    "otype = 'OpC' OR otype = 'As*' OR otype = 'MGr' "
    "OR (otype = 'GlC' AND (galdim_majaxis > 1 OR plx_value IS NOT NULL))"
)


class Simbad(SimbadClass):
    """Astroquery's client, at any address, and with this package's deadline and retries."""

    hardlimit = _MAX_NAMES

    def __init__(self, service: TapService) -> None:
        super().__init__()
        self._service = service

    @property
    def tap(self) -> Any:
        return self._service.pyvo

    def target(self, name: str) -> Target:
        row = self._find(name)
        if row is None:
            raise InputError(
                f"SIMBAD does not know {name!r}.{names.suggestion(name, self._cluster_names())} "
                "You can also fetch a cluster by its position."
            )
        main_name = " ".join(str(row["main_id"]).split()).removeprefix("NAME ")
        if not (_is_known(row["ra"]) and _is_known(row["dec"])):
            raise InputError(f"SIMBAD has no position for {main_name}. Fetch it by its position.")
        measured = {
            field: float(row[column]) * unit
            for field, (column, unit) in _MEASURED.items()
            if _is_known(row[column])
        }
        center = SkyCoord(float(row["ra"]), float(row["dec"]), unit="deg")
        return Target(main_name, str(row["otype"]), center, **measured)

    def other_names(self, name: str) -> list[str]:
        """Every identifier of the object with this name; none if it is unknown."""
        if (row := self._find(name)) is None:
            return []
        return self._ask(f"SELECT id FROM ident WHERE oidref = {int(row['oid'])}")["id"].tolist()

    def _find(self, name: str) -> Row | None:
        measured = ", ".join(column for column, _ in _MEASURED.values())
        for spelling in names.simbad_spellings(name):
            found = self._ask(
                f"SELECT basic.oid, main_id, otype, ra, dec, {measured} FROM {_NAMED_OBJECTS} "
                f"WHERE id = {literal(spelling)}"
            )
            if len(found):
                return found[0]
        return None

    def _cluster_names(self) -> list[str]:
        with suppress(ArchiveError):  # These are only suggestions for an unknown name.
            query = f"SELECT id FROM {_NAMED_OBJECTS} WHERE {_IN_OUR_GALAXY}"
            return self._ask(query)["id"].tolist()
        return []

    def _ask(self, query: str) -> Table:
        with self._service.query():
            table = self.query_tap(query, maxrec=_MAX_NAMES).copy()
        table.rename_columns(table.colnames, [name.lower() for name in table.colnames])
        return table


@contextmanager
def asking_simbad(url: str, timeout: Any, argument: str) -> Iterator[Simbad]:
    """A failure names the mirrors, and the `argument` that takes one. None is asked unbidden."""
    try:
        with TapService(url, timeout) as service:
            yield Simbad(service)
    except ArchiveError as error:
        others = " or ".join(each for each in MIRRORS if each != url.rstrip("/"))
        raise ArchiveError(
            f"{error} If SIMBAD is down, pass one of its mirrors as `{argument}`: {others}"
        ) from None


def _is_known(value: Any) -> bool:
    return not np.ma.is_masked(value) and bool(np.isfinite(value))
