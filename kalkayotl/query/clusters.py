"""Clusters by name: what SIMBAD knows of one, and its members in VizieR."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table

from .._messages import Message, Phrase, message_of
from ..exceptions import ArchiveError, DataWarning, InputError
from ..gaia.releases import DR3
from ..members.designations import COMMON_NAMES, designation, name_key, suggestion
from .download import Download, QueriedRows, Tile
from .gaia import labelled
from .tap import MAX_ROWS, TapService

SIMBAD_URL = "https://simbad.cds.unistra.fr/simbad/sim-tap"
VIZIER_URL = "https://tapvizier.cds.unistra.fr/TAPVizieR/tap"
_HUNT_REFFERT_MEMBERS = '"J/A+A/686/A42/members"'
#: Open and globular clusters, associations, moving groups and streams, with their candidates.
CLUSTER_KINDS = ("OpC", "GlC", "Gl?", "Cl*", "Cl?", "As*", "As?", "MGr", "St*")
MIRRORS = ("https://simbad.harvard.edu/simbad/sim-tap", "https://simbad.idia.ac.za/simbad/sim-tap")
_MAX_NAMES = 200_000
_MEASURED = {
    "ra": ("ra", u.deg),
    "dec": ("dec", u.deg),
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
_TYPICAL_RADIUS = 5 * u.pc
_RADIUS_LIMITS, _RADIUS_OF_UNKNOWN = (0.1, 5.0), 0.5


@dataclass(frozen=True, eq=False)
class Target:
    """A cluster as SIMBAD has it, from `resolve_name`. What SIMBAD lacks is None.

    Parameters
    ----------
    name : str
        SIMBAD's main identifier.
    kind : str
        Its object type, such as ``"OpC"`` for an open cluster.
    center : `~astropy.coordinates.SkyCoord`
        Its position.
    diameter : `~astropy.units.Quantity`, optional
        Its angular size along the major axis.
    parallax, pm_ra_cosdec, pm_dec, radial_velocity : `~astropy.units.Quantity`, optional
        Its published parallax and motion.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from kalkayotl.query import Target
    >>> Target("Ours", "OpC", SkyCoord(56.6, 24.1, unit="deg"), parallax=7 * u.mas).radius
    <Quantity 2. deg>
    """

    name: str
    kind: str
    center: SkyCoord
    diameter: u.Quantity | None = None
    parallax: u.Quantity | None = None
    pm_ra_cosdec: u.Quantity | None = None
    pm_dec: u.Quantity | None = None
    radial_velocity: u.Quantity | None = None

    @property
    def distance(self) -> u.Quantity | None:
        """The inverse of the parallax, as a rough guide; None unless that is positive."""
        if self.parallax is None or self.parallax.value <= 0:
            return None
        return self.parallax.to(u.pc, u.parallax())

    @property
    def radius(self) -> u.Quantity:
        """The radius of a cone that holds most of the cluster, and some field round it.

        It is twice the catalogued radius, or 5 pc at the cluster's distance if that is more, kept
        between 0.1° and 5°. Where neither is known it is 0.5°.
        """
        sizes = []
        if self.diameter is not None and self.diameter.value > 0:
            sizes.append(self.diameter.to_value(u.deg))
        if self.distance is not None:
            sizes.append(np.arctan(_TYPICAL_RADIUS / self.distance).to_value(u.deg))
        radius = np.clip(max(sizes, default=_RADIUS_OF_UNKNOWN), *_RADIUS_LIMITS)
        return round(float(radius), 2) * u.deg


def resolve_name(name: str, *, url: str = SIMBAD_URL, timeout: float = 60) -> Target:
    """Look a cluster up in SIMBAD, for its position, size, parallax and motion.

    Parameters
    ----------
    name : str
        The cluster, as people write it: ``"NGC 2682"``, ``"ngc2682"``, ``"M67"``, ``"Pleiades"``.
    url : str, optional
        The address of SIMBAD's TAP service.
    timeout : float, optional
        The longest wait for each query, in seconds.

    Returns
    -------
    Target
        Its ``center`` and ``radius`` are a cone for `by_cone`. An object that SIMBAD does not
        class as a cluster or a group of stars is returned with a warning.

    Raises
    ------
    ~kalkayotl.exceptions.InputError
        If SIMBAD does not know the name. The message lists similar names.
    ~kalkayotl.exceptions.ArchiveError
        If SIMBAD fails or does not answer in time. The message names its mirrors.

    Examples
    --------
    >>> from kalkayotl import query
    >>> m67 = query.resolve_name("M67")  # doctest: +SKIP
    >>> stars = query.by_cone(m67.center, m67.radius)  # doctest: +SKIP
    """
    by_position = Phrase("by its position", "with --query-cone")
    with _asking_simbad(url, timeout, "url") as simbad:
        if (row := _find(simbad, name)) is None:
            known_names = []
            with suppress(ArchiveError):  # They are needed only for suggestions.
                query = f"SELECT id FROM {_NAMED_OBJECTS} WHERE {_IN_OUR_GALAXY}"
                known_names = _ask(simbad, query)["id"].tolist()
            raise InputError(
                f"SIMBAD does not know {name!r}.{suggestion(name, [*known_names, *COMMON_NAMES])} "
                + Message("You can also fetch a cluster {}.", by_position)
            )
    main_name, kind = " ".join(str(row["main_id"]).split()).removeprefix("NAME "), str(row["otype"])
    known = {
        field: float(row[column]) * unit
        for field, (column, unit) in _MEASURED.items()
        if not np.ma.is_masked(row[column]) and np.isfinite(row[column])
    }
    if not ("ra" in known and "dec" in known):
        raise InputError(
            Message("SIMBAD has no position for {}. Fetch it {}.", main_name, by_position)
        )
    if kind not in CLUSTER_KINDS:
        warnings.warn(
            f"SIMBAD takes {name!r} for {main_name}, whose type is {kind!r} and not a "
            "star cluster. Check that this is the place you mean.",
            DataWarning,
            stacklevel=2,
        )
    center = SkyCoord(known.pop("ra"), known.pop("dec"))
    return Target(main_name, kind, center, **known)


def by_name(
    name: str,
    *,
    url: str = VIZIER_URL,
    simbad_url: str | None = None,
    timeout: float = 300,
    progress: bool = True,
) -> Table:
    """Fetch a cluster's Gaia DR3 members from the catalogue of Hunt & Reffert 2024.

    Parameters
    ----------
    name : str
        The cluster, as people write it: ``"NGC 2682"``, ``"ngc2682"``, ``"M67"``, ``"Pleiades"``.
        A name that the catalogue does not use is looked up in SIMBAD.
    url : str, optional
        The address of a TAP service with VizieR's table ``J/A+A/686/A42/members``.
    simbad_url : str, optional
        The address of SIMBAD's TAP service. By default it is the one at CDS, and if you give
        another `url`, SIMBAD is not asked.
    timeout : float, optional
        The longest wait, in seconds, for each count and each part of the rows.
    progress : bool, optional
        Whether to show a progress bar when the query is split, or takes more than ten seconds.

    Returns
    -------
    `~astropy.table.Table`
        Every column of the catalogue, under VizieR's names; ``Prob`` is the membership.

    Raises
    ------
    ~kalkayotl.exceptions.InputError
        If the catalogue has no such cluster. The message lists similar names.
    ~kalkayotl.exceptions.ArchiveError
        If VizieR fails or does not answer in time, or the parts do not make the whole.

    Examples
    --------
    >>> from kalkayotl import ClusterDistance, query
    >>> cluster = ClusterDistance(query.by_name("NGC 2682"), min_membership=0.5)  # doctest: +SKIP
    """
    if simbad_url is None and url == VIZIER_URL:
        simbad_url = SIMBAD_URL
    spellings = vizier_spellings(name)
    with TapService(url, timeout) as service:
        download = Download(service, progress)
        table = _members(download, spellings)
        if len(table) == 0:
            query = f'SELECT DISTINCT "Name" FROM {_HUNT_REFFERT_MEMBERS}'
            listed = service.run(query, asynchronous=True).table.columns[0].tolist()
            table = _members(download, [_listed_name(name, listed, simbad_url, timeout)])
    if "GaiaDR3" in table.colnames:
        table.sort("GaiaDR3")
    return labelled(table, DR3)


def _members(download: Download, spellings: Iterable[str]) -> Table:
    named = f'"Name" IN ({", ".join(map(literal, spellings))})'
    within = partial(Tile.conditions, ra='"RA_ICRS"', dec='"DE_ICRS"')
    selection = QueriedRows("*", _HUNT_REFFERT_MEMBERS, [named], Tile(), within)
    with download.showing("Downloading"):
        return download.selection(selection, MAX_ROWS)


def _listed_name(name: str, listed: list[str], simbad_url: str | None, timeout: float) -> str:
    """The one name that the catalogue has for a cluster that the user calls otherwise."""
    by_key = {name_key(each): each for each in listed}
    keys = {name_key(_designation(name))}
    if simbad_url is not None and keys.isdisjoint(by_key):
        with _asking_simbad(simbad_url, timeout, "simbad_url") as simbad:
            if (row := _find(simbad, name)) is not None:
                aliases = _ask(simbad, f"SELECT id FROM ident WHERE oidref = {int(row['oid'])}")
                keys = set(map(name_key, aliases["id"].tolist()))
    matches = sorted(by_key[key] for key in keys if key in by_key)
    if len(matches) > 1:
        raise InputError(
            f"SIMBAD's {name!r} is several clusters in the catalogue of Hunt & Reffert 2024: "
            f"{', '.join(matches)}. Ask for one of them."
        )
    if not matches:
        raise InputError(
            f"The catalogue of Hunt & Reffert 2024 has no cluster {name!r}."
            f"{suggestion(name, [*listed, *COMMON_NAMES])} "
            "Its names are listed in VizieR's J/A+A/686/A42."
        )
    return matches[0]


@contextmanager
def _asking_simbad(url: str, timeout: float, argument: str) -> Iterator[TapService]:
    """A failure names the mirrors, and the `argument` that takes one. None is asked unbidden."""
    try:
        with TapService(url, timeout) as service:
            yield service
    except ArchiveError as error:
        others = " or ".join(each for each in MIRRORS if each != url.rstrip("/"))
        remedy = " If SIMBAD is down, pass one of its mirrors as {}: {}"
        raise ArchiveError(
            message_of(error) + Message(remedy, Phrase(f"`{argument}`", "--simbad-url"), others)
        ) from None


def _ask(simbad: TapService, query: str) -> Table:
    table = simbad.run(query, most=_MAX_NAMES).table
    return Table(table, names=[name.lower() for name in table.colnames])


def _find(simbad: TapService, name: str) -> Row | None:
    """SIMBAD's entry for the first spelling of the name that it knows."""
    measured = ", ".join(column for column, _ in _MEASURED.values())
    select = f"SELECT basic.oid, main_id, otype, {measured} FROM {_NAMED_OBJECTS}"
    for spelling in simbad_spellings(name):
        if len(found := _ask(simbad, f"{select} WHERE id = {literal(spelling)}")):
            return found[0]
    return None


def literal(text: str) -> str:
    """Text as a string of ADQL, in which it stays data."""
    return "'" + text.replace("'", "''") + "'"


def _designation(name: str) -> str:
    words = name.split() if isinstance(name, str) else []
    if not words or not "".join(words).isprintable() or "\\" in name or len(name) > 200:
        raise InputError(
            Message("{name} must be a cluster's name, such as 'NGC 2682', not {!r}.", name)
        )
    return designation(name)


def vizier_spellings(name: str) -> list[str]:
    joined = _designation(name).replace(" ", "_")
    return list(dict.fromkeys([joined, joined.upper(), joined.title()]))


def simbad_spellings(name: str) -> list[str]:
    """SIMBAD itself overlooks case and spaces."""
    spelled, typed = _designation(name), " ".join(name.split())
    return list(dict.fromkeys([spelled, f"Cl {spelled}", f"NAME {spelled}", typed]))
