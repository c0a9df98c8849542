"""Clusters by name: where SIMBAD has them, and their members in VizieR."""

import warnings
from collections.abc import Iterable

from astropy.table import Table

from ..exceptions import DataWarning, InputError
from ..gaia.releases import DR3
from . import adql, names
from .download import Download, Selection, downloading
from .tap import TapService
from .target import Target
from .tiles import Tile

SIMBAD_URL = "https://simbad.cds.unistra.fr/simbad/sim-tap"
VIZIER_URL = "https://tapvizier.cds.unistra.fr/TAPVizieR/tap"
_HUNT_REFFERT_MEMBERS = '"J/A+A/686/A42/members"'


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
    from .simbad import CLUSTER_KINDS, asking_simbad

    with asking_simbad(url, timeout, "url") as simbad:
        target = simbad.target(name)
    if target.kind not in CLUSTER_KINDS:
        warnings.warn(
            f"SIMBAD takes {name!r} for {target.name}, whose type is {target.kind!r} and not a "
            "star cluster. Check that this is the place you mean.",
            DataWarning,
            stacklevel=2,
        )
    return target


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
    spellings = names.vizier_spellings(name)
    with TapService(url, timeout) as service, downloading(service, progress) as download:
        table = _members(download, spellings)
        if len(table) == 0:
            query = f'SELECT DISTINCT "Name" FROM {_HUNT_REFFERT_MEMBERS}'
            listed = service.run(query, asynchronous=True).table.columns[0].tolist()
            table = _members(download, [_listed_name(name, listed, simbad_url, timeout)])
    if "GaiaDR3" in table.colnames:
        table.sort("GaiaDR3")
    table.meta.update(release=DR3.name, n_found=len(table))
    return table


def _members(download: Download, spellings: Iterable[str]) -> Table:
    named = f'"Name" IN ({", ".join(map(adql.literal, spellings))})'

    def within(tile: Tile) -> list[str]:
        return tile.conditions('"RA_ICRS"', '"DE_ICRS"')

    selection = Selection("*", _HUNT_REFFERT_MEMBERS, [named], Tile(), within)
    return download.selection(selection, adql.MAX_ROWS)


def _listed_name(name: str, listed: list[str], simbad_url: str | None, timeout: float) -> str:
    """The one name that the catalogue has for a cluster that the user calls otherwise."""
    by_key = {names.key(each): each for each in listed}
    keys = {names.key(names.designation(name))}
    if simbad_url is not None and keys.isdisjoint(by_key):
        from .simbad import asking_simbad

        with asking_simbad(simbad_url, timeout, "simbad_url") as simbad:
            keys = set(map(names.key, simbad.other_names(name)))
    matches = sorted(by_key[key] for key in keys if key in by_key)
    if len(matches) > 1:
        raise InputError(
            f"SIMBAD's {name!r} is several clusters in the catalogue of Hunt & Reffert 2024: "
            f"{', '.join(matches)}. Ask for one of them."
        )
    if not matches:
        raise InputError(
            f"The catalogue of Hunt & Reffert 2024 has no cluster {name!r}."
            f"{names.suggestion(name, listed)} Its names are listed in VizieR's J/A+A/686/A42."
        )
    return matches[0]
