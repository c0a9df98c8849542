"""Member lists from the Gaia archive and VizieR, complete and ready for `ClusterDistance`."""

import warnings
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack

from ..exceptions import ArchiveError, DataWarning, InputError
from ..gaia.releases import DR2, DR3, Release
from ..members.selection import checked_cone, checked_limits
from . import adql
from .tap import MAX_ROWS, TapService

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

__all__ = ["by_cone", "by_name", "by_source_id"]

_GAIA_URL = "https://gea.esac.esa.int/tap-server/tap"
_VIZIER_URL = "https://tapvizier.cds.unistra.fr/TAPVizieR/tap"
_HUNT_REFFERT_MEMBERS = "J/A+A/686/A42/members"
_IDS_PER_QUERY = 1000


def by_source_id(
    source_ids: Any, *, release: str = "dr3", url: str = _GAIA_URL, timeout: float = 300
) -> Table:
    """Fetch stars from the Gaia archive by their identifiers.

    Parameters
    ----------
    source_ids : sequence of int or str
        Integers, or text such as ``"Gaia DR3 65603946117575936"``, from the same `release`.
        Repeats are fetched once. Floats are refused, since they have lost digits.
    release : {"dr3", "edr3", "dr2"}, optional
        The catalogue to query.
    url : str, optional
        The address of a TAP service with the archive's tables.
    timeout : float, optional
        The longest wait for each batch of 1000 identifiers, in seconds.

    Returns
    -------
    `~astropy.table.Table`
        The stars in the order asked. Identifiers that were not found are warned about, and
        listed in ``meta["not_found"]``.

    Raises
    ------
    ~kalkayotl.exceptions.ArchiveError
        If the archive fails, does not answer in time or truncates a result.

    Examples
    --------
    >>> from kalkayotl import query
    >>> stars = query.by_source_id([65603946117575936, 65605354866829184])  # doctest: +SKIP
    """
    chosen = adql.queryable_release(release)
    wanted, named = adql.source_ids(source_ids)
    if other := sorted(name for name in named if name[-3:] != chosen.name[-3:]):
        raise InputError(
            f"The identifiers are from Gaia {other[0].upper()}, and may mean other stars in "
            f"{chosen.label}. Pass release={other[0]!r}."
        )
    _check_size(len(wanted), "The list has")
    service = _service(url, timeout)
    batches = [wanted[i : i + _IDS_PER_QUERY] for i in range(0, len(wanted), _IDS_PER_QUERY)]
    parts = [part for batch in batches for part in _fetch_batch(service, chosen, batch)]
    table = vstack([part for part in parts if len(part)] or parts[:1], metadata_conflicts="silent")
    row_of = {source_id: row for row, source_id in enumerate(table["source_id"].tolist())}
    table = _labelled(table[np.array([row_of[i] for i in wanted if i in row_of], int)], chosen)
    table.meta["not_found"] = missing = [each for each in wanted if each not in row_of]
    if missing:
        shown = ", ".join(map(str, missing[:5])) + (", ..." if len(missing) > 5 else "")
        warnings.warn(
            f"{len(missing)} of {len(wanted)} identifiers were not found in {chosen.label} "
            f"({shown}); all are in meta['not_found']. Identifiers can change between releases.",
            DataWarning,
            stacklevel=2,
        )
    return table


def by_cone(
    center: "SkyCoord",
    radius: u.Quantity,
    *,
    parallax_range: Any = None,
    pmra_range: Any = None,
    pmdec_range: Any = None,
    max_ruwe: float | None = None,
    release: str = "dr3",
    url: str = _GAIA_URL,
    timeout: float = 900,
) -> Table:
    """Fetch from the Gaia archive every star with a parallax in a cone.

    Parameters
    ----------
    center : `~astropy.coordinates.SkyCoord`
        The cone's centre, in any frame.
    radius : `~astropy.units.Quantity`
        Its angular radius.
    parallax_range : (low, high), optional
        Limits on the parallax, as angles or in mas; None leaves a side open. A cut that is near
        the cluster's parallax should be declared to `~kalkayotl.ClusterDistance` too.
    pmra_range, pmdec_range : (low, high), optional
        Limits on the proper motion, as quantities or in mas/yr.
    max_ruwe : float, optional
        The largest RUWE to keep; 1.4 is usual.
    release : {"dr3", "edr3", "dr2"}, optional
        The catalogue to query.
    url : str, optional
        The address of a TAP service with the archive's tables.
    timeout : float, optional
        The longest wait, in seconds, for the count and again for the rows.

    Returns
    -------
    `~astropy.table.Table`
        All the matching stars, by ``source_id``. More than 3 million are refused.

    Raises
    ------
    ~kalkayotl.exceptions.ArchiveError
        If the archive fails, does not answer in time or truncates the result.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from kalkayotl import query
    >>> stars = query.by_cone(  # doctest: +SKIP
    ...     SkyCoord(56.6, 24.1, unit="deg"), 2 * u.deg, pmra_range=(16, 24), pmdec_range=(-50, -41)
    ... )
    """
    chosen = adql.queryable_release(release)
    ra, dec, degrees = checked_cone((center, radius), "`center` and `radius`")
    conditions = [
        f"1 = CONTAINS(POINT('ICRS', g.ra, g.dec), CIRCLE('ICRS', {ra!r}, {dec!r}, {degrees!r}))",
        "g.parallax IS NOT NULL",
    ]
    for column, limits, unit in (
        ("parallax", parallax_range, u.mas),
        ("pmra", pmra_range, u.mas / u.yr),
        ("pmdec", pmdec_range, u.mas / u.yr),
    ):
        conditions += adql.between(f"g.{column}", checked_limits(limits, unit, f"{column}_range"))
    if max_ruwe is not None:
        largest = adql.positive(max_ruwe, u.one, "max_ruwe")
        conditions.append(f"{'r' if chosen is DR2 else 'g'}.ruwe <= {largest!r}")
    columns, source = adql.gaia_source(chosen)
    selection = f"FROM {source} WHERE {' AND '.join(conditions)}"
    table = _lower_case(_fetch_all(_service(url, timeout), columns, selection))
    if len(table) == 0:
        warnings.warn("No star matches the cone and its cuts.", DataWarning, stacklevel=2)
    table.sort("source_id")
    return _labelled(table, chosen)


def by_name(name: str, *, url: str = _VIZIER_URL, timeout: float = 300) -> Table:
    """Fetch a cluster's Gaia DR3 members from the catalogue of Hunt & Reffert 2024.

    Parameters
    ----------
    name : str
        The catalogue's name for the cluster, with a space or an underscore: ``"NGC 2682"``,
        ``"Melotte_22"``. The Pleiades, Hyades, Praesepe, Coma Berenices, Alpha Persei and M 67
        are also known by those names.
    url : str, optional
        The address of a TAP service with VizieR's table ``J/A+A/686/A42/members``.
    timeout : float, optional
        The longest wait, in seconds, for the count and again for the rows.

    Returns
    -------
    `~astropy.table.Table`
        Every column of the catalogue, under VizieR's names; ``Prob`` is the membership.

    Raises
    ------
    ~kalkayotl.exceptions.InputError
        If the catalogue has no such cluster.
    ~kalkayotl.exceptions.ArchiveError
        If VizieR fails, does not answer in time or truncates the result.

    Examples
    --------
    >>> from kalkayotl import ClusterDistance, query
    >>> cluster = ClusterDistance(query.by_name("NGC 2682"), min_membership=0.5)  # doctest: +SKIP
    """
    selection = f'FROM "{_HUNT_REFFERT_MEMBERS}" WHERE "Name" IN ({adql.name_literals(name)})'
    table = _fetch_all(_service(url, timeout), "*", selection)
    if len(table) == 0:
        raise InputError(
            f"The catalogue of Hunt & Reffert 2024 has no cluster {name!r}. It uses one name for "
            "each, such as NGC_2682 or Melotte_22: look yours up in VizieR's J/A+A/686/A42."
        )
    if "GaiaDR3" in table.colnames:
        table.sort("GaiaDR3")
    return _labelled(table, DR3)


def _service(url: str, timeout: float) -> TapService:
    return TapService(url, adql.positive(timeout, u.s, "timeout"))


def _fetch_batch(service: TapService, release: Release, batch: list[int]) -> list[Table]:
    """Ask again for what is missing, since a silent row limit looks like unknown identifiers."""
    columns, source = adql.gaia_source(release)
    parts: list[Table] = []
    while batch:
        listed = ", ".join(map(str, batch))
        query = f"SELECT {columns} FROM {source} WHERE g.source_id IN ({listed})"
        parts.append(_lower_case(service.run(query)))
        found = set(parts[-1]["source_id"].tolist())
        if found.isdisjoint(batch):
            break
        batch = [each for each in batch if each not in found]
    return parts


def _fetch_all(service: TapService, columns: str, selection: str) -> Table:
    """The selected rows, checked against the server's own count: not all report an overflow."""
    counted = service.run(f"SELECT COUNT(*) AS n_rows {selection}", asynchronous=True)
    if len(counted) != 1 or len(counted.columns) != 1:
        raise ArchiveError("The archive did not answer a count of rows with one number.")
    expected = int(counted[0][0])
    _check_size(expected, "The query matches")
    query = f"SELECT {columns} {selection}"
    table = service.run(query, asynchronous=True)
    if len(table) != expected:
        raise ArchiveError(
            f"The archive truncated the result: it sent {len(table)} of {expected} rows. Ask for "
            "fewer stars, with a smaller cone or tighter cuts."
        )
    table.meta["query"] = query
    return table


def _check_size(n_rows: int, subject: str) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(
            f"{subject} {n_rows:,} stars, above the limit of {MAX_ROWS:,}. Ask for fewer."
        )


def _lower_case(table: Table) -> Table:
    """The archive spells some names in capitals, and not the same ones every year."""
    table.rename_columns(table.colnames, [name.lower() for name in table.colnames])
    if "source_id" not in table.colnames:
        raise ArchiveError("The archive's answer has no source_id column. Check `url=`.")
    return table


def _labelled(table: Table, release: Release) -> Table:
    # Text arrives as Python objects, which FITS cannot store.
    for name in table.colnames:
        if table[name].dtype == object and all(isinstance(v, str) for v in np.asarray(table[name])):
            table[name] = table[name].astype(str)
    table.meta.update(release=release.name, n_found=len(table))
    return table
