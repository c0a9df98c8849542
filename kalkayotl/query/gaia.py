"""Stars from the Gaia archive, by identifier or in a cone."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from .._messages import Message
from ..exceptions import ArchiveError, DataWarning, InputError
from ..gaia.releases import DR2, DR4, Release, resolve_release
from ..members.cells import is_missing
from ..members.identifiers import read_identifiers
from ..members.selection import Cuts, checked_cone
from ..members.values import split_mask, texts
from .download import Download, QueriedRows, Tile, check_size, in_lower_case
from .tap import RefusedError, TapService, address_and_cookie, positive

GAIA_URL = "https://gea.esac.esa.int/tap-server/tap"
#: The default for the longest wait for each count and each part of a cone.
CONE_SECONDS = 900.0
#: Limits on ``parallax``, ``pmra`` and ``pmdec``, in mas and mas/yr; infinite on an open side.
Limits = Mapping[str, tuple[float, float]]
#: The archive's quota for anonymous users, and a size that keeps others' progress moving.
ANONYMOUS_ROWS, _SIGNED_IN_ROWS = 50_000, 500_000
_IN_EVERY_RELEASE = (
    "source_id", "designation", "ref_epoch", "ra", "dec", "parallax", "parallax_error",
    "parallax_over_error", "pmra", "pmra_error", "pmdec", "pmdec_error", "parallax_pmra_corr",
    "parallax_pmdec_corr", "pmra_pmdec_corr", "phot_g_mean_mag", "bp_rp", "ecl_lat",
)  # fmt: skip
_RADIAL_VELOCITY = ("radial_velocity", "radial_velocity_error", "rv_template_teff")
_BEFORE_DR4 = ("astrometric_params_solved", "phot_bp_rp_excess_factor")
_SINCE_EDR3 = (*_IN_EVERY_RELEASE, "nu_eff_used_in_astrometry", "pseudocolour", "ruwe")
#: By release, the columns of ``gaia_source`` to fetch. DR4's are those of its draft data model.
COLUMNS = {
    "dr2": (*_IN_EVERY_RELEASE, *_BEFORE_DR4, *_RADIAL_VELOCITY),
    "edr3": (*_SINCE_EDR3, *_BEFORE_DR4, *(f"dr2_{n}" for n in _RADIAL_VELOCITY)),
    "dr3": (*_SINCE_EDR3, *_BEFORE_DR4, *_RADIAL_VELOCITY, "grvs_mag"),
    "dr4": (
        *_SINCE_EDR3, "astrometric_params", "astrometry_origin", "unreliable_astrometry",
        "unreliable_g_photometry", "tentative_parallax_bias", "radial_velocity",
        "radial_velocity_error", "grvs_mag",
    ),
}  # fmt: skip
_DRAFT = "Queries of Gaia DR4 follow its draft data model of June 2026"
_REMEDY = "Query it with astroquery, and pass the result to ClusterDistance."


def by_source_id(
    source_ids: Any,
    *,
    release: str = "dr3",
    url: str = GAIA_URL,
    client: Any = None,
    timeout: float = 300,
    progress: bool = True,
) -> Table:
    """Fetch stars from the Gaia archive by their identifiers.

    Parameters
    ----------
    source_ids : sequence of int or str
        Integers, or text such as ``"Gaia DR3 65603946117575936"``, from the same `release`.
        Repeats are fetched once. Floats are refused, since they have lost digits.
    release : {"dr3", "edr3", "dr2", "dr4"}, optional
        The catalogue to query. DR4 follows its draft data model, and warns that it does.
    url : str, optional
        The address of a TAP service with the archive's tables.
    client : ``astroquery.gaia.Gaia``, optional
        A client, usually signed in, whose archive and account are used in place of `url`.
    timeout : float, optional
        The longest wait for each batch of 1000 identifiers, in seconds.
    progress : bool, optional
        Whether to show a progress bar when the query is split, or takes more than ten seconds.

    Returns
    -------
    `~astropy.table.Table`
        The stars in the order asked. Identifiers that were not found are warned about, and
        listed in ``meta["not_found"]``.

    Raises
    ------
    ~kalkayotl.exceptions.ArchiveError
        If the archive fails or does not answer in time.

    Examples
    --------
    >>> from kalkayotl import query
    >>> stars = query.by_source_id([65603946117575936, 65605354866829184])  # doctest: +SKIP
    """
    chosen = queryable_release(release)
    wanted, named = _identifiers(source_ids)
    if other := sorted(name for name in named if name[-3:] != chosen.name[-3:]):
        raise InputError(
            f"The identifiers are from Gaia {other[0].upper()}, and may mean other stars in "
            f"{chosen.label}. Pass release={other[0]!r}."
        )
    check_size(len(wanted), "The list has")
    with _service(url, client, timeout) as service:
        download, names = Download(service, progress), _available_columns(service, chosen)
        with download.showing("Downloading"):
            table = download.identified(*_gaia_source(chosen, names), wanted)
    row_of = {source_id: row for row, source_id in enumerate(table["source_id"].tolist())}
    rows = np.array([row_of[each] for each in wanted if each in row_of], int)
    table = labelled(table[rows], chosen)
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
    center: SkyCoord,
    radius: u.Quantity,
    *,
    parallax_range: Any = None,
    pmra_range: Any = None,
    pmdec_range: Any = None,
    max_ruwe: float | None = None,
    release: str = "dr3",
    url: str = GAIA_URL,
    client: Any = None,
    timeout: float = CONE_SECONDS,
    progress: bool = True,
) -> Table:
    """Fetch from the Gaia archive every star with a parallax in a cone.

    A cone that is too large or too slow for the archive's quotas is fetched in parts, which are
    checked against its counts.

    Parameters
    ----------
    center : `~astropy.coordinates.SkyCoord`
        The cone's centre, in any frame.
    radius : `~astropy.units.Quantity`
        Its angular radius.
    parallax_range : (low, high), optional
        Limits on the parallax, as angles or in mas; None leaves a side open. The table
        records its cuts in ``meta["query"]``, and `~kalkayotl.ClusterDistance` allows for them.
    pmra_range, pmdec_range : (low, high), optional
        Limits on the proper motion, as quantities or in mas/yr.
    max_ruwe : float, optional
        The largest RUWE to keep; 1.4 is usual.
    release : {"dr3", "edr3", "dr2", "dr4"}, optional
        The catalogue to query. DR4 follows its draft data model, and warns that it does.
    url : str, optional
        The address of a TAP service with the archive's tables.
    client : ``astroquery.gaia.Gaia``, optional
        A client, usually signed in, whose archive and account are used in place of `url`.
    timeout : float, optional
        The longest wait, in seconds, for each count and each part of the rows.
    progress : bool, optional
        Whether to show a progress bar when the query is split, or takes more than ten seconds.

    Returns
    -------
    `~astropy.table.Table`
        All the matching stars, by ``source_id``. More than 3 million are refused.

    Raises
    ------
    ~kalkayotl.exceptions.ArchiveError
        If the archive fails or does not answer in time, or the parts do not make the whole.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from kalkayotl import query
    >>> stars = query.by_cone(  # doctest: +SKIP
    ...     SkyCoord(56.6, 24.1, unit="deg"), 2 * u.deg, pmra_range=(16, 24), pmdec_range=(-50, -41)
    ... )
    """
    chosen = queryable_release(release)
    cone = checked_cone((center, radius), "`center` and `radius`")
    cuts = Cuts.from_arguments(
        None, None, parallax=parallax_range, pmra=pmra_range, pmdec=pmdec_range
    )
    largest = None if max_ruwe is None else positive(max_ruwe, u.one, "max_ruwe")
    with _service(url, client, timeout) as service:
        table = ConeQuery(Download(service, progress), chosen, cone, largest).stars(cuts.limits)
    if len(table) == 0:
        warnings.warn("No star matches the cone and its cuts.", DataWarning, stacklevel=2)
    return table


def queryable_release(name: str) -> Release:
    release = resolve_release(name)
    if release.name not in COLUMNS:
        raise InputError(Message("{release} must be one of {} for a query.", ", ".join(COLUMNS)))
    return release


def labelled(table: Table, release: Release) -> Table:
    table.meta.update(release=release.name, n_found=len(table))
    return table


def _identifiers(values: Any) -> tuple[list[int], frozenset[str]]:
    """Distinct exact identifiers in the order given, and the releases that they name."""
    if isinstance(values, str | bytes | int | float | np.generic):
        values = [values]
    if not isinstance(values, np.ndarray):
        try:
            # Through objects, so that one float or gap cannot turn the integers into floats.
            values = np.array(list(values), dtype=object)
        except (TypeError, ValueError):
            raise InputError("`source_ids` must be a sequence of Gaia identifiers.") from None
    table = Table({"source_ids": values})
    read = read_identifiers(table, "source_ids")
    if read.n_damaged:
        raise InputError(
            f"{read.n_damaged} of the identifiers were stored as floating-point numbers and have "
            "lost digits, so they could match the wrong stars. Use integers or text."
        )
    unread = np.ma.getmaskarray(read.values) | (read.values.dtype.kind != "i")
    if split_mask(table["source_ids"], "source_ids")[0].dtype.kind not in "iuf":
        for cell in np.array(texts(table, "source_ids"))[unread].tolist():
            if not is_missing(cell) and not re.fullmatch(r"-?\d{1,18}|-\d{19}", cell):
                raise InputError(
                    f"{cell!r} is not a Gaia identifier. Give integers, or text such as "
                    "'Gaia DR3 65603946117575936'."
                )
    if unread.all():
        raise InputError("`source_ids` holds no identifier.")
    return list(dict.fromkeys(read.values.compressed().tolist())), read.releases


def _service(url: str, client: Any, timeout: float) -> TapService:
    if client is None:
        return TapService(url, timeout)
    if url != GAIA_URL:
        raise InputError("Pass `url` or `client`, not both: a client has its own address.")
    url, cookie = address_and_cookie(client)
    return TapService(url, timeout, cookie)


@dataclass(frozen=True)
class ConeQuery:
    """A cone of the Gaia archive, whose stars can be counted before they are fetched."""

    download: Download
    release: Release
    #: The centre's right ascension and declination, and the radius, in degrees.
    cone: tuple[float, float, float]
    max_ruwe: float | None = None
    #: The faintest G to ask for.
    faint_limit: float | None = None

    def count(self, limits: Limits, most: int | None = None) -> int:
        """The number of stars within the limits; `TooManyRowsError` if it is above `most`."""
        selection = self._selection(limits)
        with self.download.showing("Counting"), _explaining_refusals(self.release):
            return sum(self.download.counts(selection, selection.bounds, most).values())

    def count_in_one_job(self, limits: Limits) -> int | None:
        """The same number, or None if the archive needs more than one job for it."""
        with self.download.showing("Counting"):
            return self.download.count_in_one_job(self._selection(limits), Tile.around(*self.cone))

    def stars(self, limits: Limits) -> Table:
        """Every star within the limits, by ``source_id``."""
        service = self.download.service
        selection = self._selection(limits, _available_columns(service, self.release))
        quota = _SIGNED_IN_ROWS if service.cookie else ANONYMOUS_ROWS
        with self.download.showing("Downloading"):
            table = in_lower_case(self.download.selection(selection, quota))
        if repeats := len(table) - len(np.unique(table["source_id"])):
            raise ArchiveError(f"The archive sent {repeats} stars twice. Try again later.")
        table.sort("source_id")
        return labelled(table, self.release)

    def _selection(self, limits: Limits, names: Sequence[str] = ("source_id",)) -> QueriedRows:
        conditions = [_in_cone(*self.cone), "g.parallax IS NOT NULL"]
        for column, (low, high) in limits.items():
            conditions += [f"g.{column} >= {low!r}"] if np.isfinite(low) else []
            conditions += [f"g.{column} <= {high!r}"] if np.isfinite(high) else []
        if self.max_ruwe is not None:
            conditions.append(f"{'r' if self.release is DR2 else 'g'}.ruwe <= {self.max_ruwe!r}")
        if self.faint_limit is not None:
            conditions.append(f"g.phot_g_mean_mag <= {self.faint_limit!r}")
        columns, source = _gaia_source(self.release, names)
        return QueriedRows(columns, source, conditions, Tile.around(*self.cone), self._within)

    def _within(self, tile: Tile) -> list[str]:
        # The archive's index finds stars by cones, so a smaller cone makes a part quicker.
        circle = tile.circle()
        smaller = [_in_cone(*circle)] if circle[2] < self.cone[2] else []
        return smaller + tile.conditions("g.ra", "g.dec")


def _in_cone(ra: float, dec: float, radius: float) -> str:
    return f"1 = CONTAINS(POINT('ICRS', g.ra, g.dec), CIRCLE('ICRS', {ra!r}, {dec!r}, {radius!r}))"


def _gaia_source(release: Release, names: Sequence[str]) -> tuple[str, str]:
    """The SELECT list and the FROM clause for a release; its sources are aliased as ``g``."""
    columns = ", ".join(f"g.{name}" for name in names)
    source = f"gaia{release.name}.gaia_source AS g"
    if release is not DR2:
        return columns, source
    # DR2 published RUWE later, in a table of its own.
    joined = f"{source} LEFT OUTER JOIN gaiadr2.ruwe AS r ON g.source_id = r.source_id"
    return f"{columns}, r.ruwe", joined


@contextmanager
def _explaining_refusals(release: Release) -> Iterator[None]:
    """Say that the draft may be why a query of DR4 is refused."""
    try:
        yield
    except RefusedError as error:
        if release is not DR4:
            raise
        raise ArchiveError(
            f"{str(error).rstrip('.')}. {_DRAFT}: the release may not be there yet, or its table "
            f"may not be gaiadr4.gaia_source. {_REMEDY}"
        ) from None


def _available_columns(service: TapService, release: Release) -> Sequence[str]:
    """The columns to fetch: for DR4, those of the expected ones that the archive really has."""
    expected = COLUMNS[release.name]
    if release is not DR4:
        return expected
    with _explaining_refusals(release):
        sample = service.run("SELECT TOP 1 * FROM gaiadr4.gaia_source").table
    present = {name.lower() for name in sample.colnames}
    absent = [name for name in expected if name not in present]
    needed = ("source_id", "ra", "dec", "parallax", "parallax_error")
    if lacking := [name for name in needed if name in absent]:
        raise ArchiveError(f"{_DRAFT}, but the archive has no {', '.join(lacking)}. {_REMEDY}")
    warnings.warn(
        f"{_DRAFT}, which the release may not keep to. Check its columns in ESA's documentation."
        + (f" The archive has no {', '.join(absent)}." if absent else ""),
        DataWarning,
        stacklevel=3,
    )
    return [name for name in expected if name in present]
