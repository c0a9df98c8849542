"""The table of a synthetic cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from .._glossary import OF_STARS, described
from .._typing import Floats
from ..diagram.request import DiagramRequest
from ..exceptions import InputError
from ..gaia.covariance import proper_motion_covariance, resolve_covariance
from ..gaia.releases import resolve_release
from ..gaia.sky import sky_position, unit_vectors
from ..isochrones.grid import resolve_isochrones
from ..members.selection import checked_cone, checked_limits
from ..priors import ErrorTails, Field, Prior
from ..priors.outliers import switched
from ..priors.registry import is_auto, resolve_prior
from ..velocities import VelocityModel, resolve_velocity
from .photometry import EvolvedStars, MainSequence, MassFunction, draw_colours
from .scene import Cone, Scene
from .survey import (
    RADIAL_VELOCITY_LIMITS,
    Columns,
    ErrorRealisation,
    MockSurvey,
    observe_motions,
    stacked,
)

MAX_STARS = 1_000_000
_PROPER_MOTIONS = ("pmra", "pmra_error", "pmdec", "pmdec_error", "true_pmra", "true_pmdec")
_RADIAL_VELOCITIES = ("radial_velocity", "radial_velocity_error", "true_radial_velocity")
_UNITS = {
    "ra": u.deg,
    "dec": u.deg,
    "parallax": u.mas,
    "parallax_error": u.mas,
    "phot_g_mean_mag": u.mag,
    "true_distance": u.pc,
    "true_parallax": u.mas,
    "true_mass": u.solMass,
    "bp_rp": u.mag,
    "true_extinction": u.mag,
    "ref_epoch": u.yr,
    **dict.fromkeys(_PROPER_MOTIONS, u.mas / u.yr),
    **dict.fromkeys((*_RADIAL_VELOCITIES, "true_vx", "true_vy", "true_vz"), u.km / u.s),
}
_COLUMNS = OF_STARS | {
    "parallax": "Simulated parallax",
    "parallax_error": "Formal error of parallax",
    "pmra": "Simulated proper motion in right ascension, times cos(dec)",
    "pmdec": "Simulated proper motion in declination",
    "radial_velocity": "Simulated radial velocity",
    **{
        f"true_{name}": f"True value of {name}"
        for name in ("distance", "parallax", "pmra", "pmdec", "radial_velocity")
    },
    **{f"true_v{axis}": f"True velocity along the ICRS {axis} axis" for axis in "xyz"},
    "true_member": "Whether the star is a member",
    "true_group": "Number of the star's group; -1 for the field",
    "true_tail": "Whether its errors are far larger than stated",
    "true_wide": "Whether it has the wider velocity dispersion",
    "true_binary": "Whether an orbit adds to its radial velocity",
    "true_mass": "Initial mass; of a binary, the primary's",
    "true_mass_ratio": "Mass of the companion over that; 0 for a single star",
    "true_extinction": "Extinction A_V",
}


def simulate_cluster(
    prior: Prior | str | Sequence[Prior | str],
    n_stars: int | Sequence[int],
    *,
    center: SkyCoord | Sequence[SkyCoord] | None = None,
    geometry: str = "line-of-sight",
    angular_size: u.Quantity | None = None,
    release: str = "dr3",
    covariance: str | Callable[[u.Quantity], u.Quantity] | None = "auto",
    zero_point: str | u.Quantity = "auto",
    error_scale: float = 1.0,
    error_tails: bool | ErrorTails = False,
    parallax_error: u.Quantity | None = None,
    main_sequence: MainSequence | None = None,
    magnitude_limit: float = 20.7,
    field: Field | bool = False,
    parallax_range: tuple[u.Quantity, u.Quantity] | None = None,
    cone: tuple[SkyCoord, u.Quantity] | None = None,
    velocity: VelocityModel | Sequence[VelocityModel] | None = None,
    radial_velocity_limit: float | None = None,
    isochrones: Any = None,
    log_age: Any = None,
    extinction: Any = None,
    metallicity: Any = None,
    extinction_spread: Any = None,
    binary_fraction: Any = None,
    seed: int | np.random.Generator | None = None,
) -> QTable:
    """Simulate the member list of a cluster as Gaia would see it, with the truth beside it.

    With the defaults, the table is what `~kalkayotl.ClusterDistance` assumes by default. The
    table does not record ``covariance``, ``zero_point``, ``error_scale``, ``parallax_range`` or
    ``cone``: give the same to `~kalkayotl.ClusterDistance`, or leave one out to see its effect.

    Parameters
    ----------
    prior : `~kalkayotl.priors.Prior`, str or list
        The family, with a value for every parameter. A list makes several groups that share one
        correlated error; ``n_stars``, ``center`` and ``velocity`` may then have an entry for each.
        One ``n_stars`` is shared out evenly.
    n_stars : int
        The number of rows, field stars included and after any cut; at most 1,000,000.
    center : `~astropy.coordinates.SkyCoord`, optional
        The position on the sky. By default the prior's own, else the cone's, else a random one.
    geometry : {"line-of-sight", "spherical"}
        How a one-dimensional family fills space. With "line-of-sight" the distances follow it
        exactly, as a fit assumes. With "spherical" the cluster is a sphere whose projection on
        any axis follows it, so that a near cluster shows the projection bias.
    angular_size : `~astropy.units.Quantity`, optional
        The dispersion along each axis of the sky, for "line-of-sight". By default the cluster is
        as wide as it is deep; a Galactic prior gets one degree.
    release : {"dr2", "edr3", "dr3", "dr4"}
        Sets the errors, and the default covariance and zero point.
    covariance : str, callable or None
        The angular covariance of the errors, as for `~kalkayotl.ClusterDistance`.
    zero_point : "auto" or `~astropy.units.Quantity`
        Added to every parallax. By default the release's global value.
    error_scale : float
        The true astrometric errors are this many times those in the table.
    error_tails : bool or `~kalkayotl.priors.ErrorTails`
        A share of the members has astrometric errors that are larger again: by default 10%, and
        3 times. With a ``ruwe_slope`` other than 0, the table gains a ``ruwe`` on which each
        star's chance depends.
    parallax_error : `~astropy.units.Quantity`, optional
        One error, or one per star, in place of those that follow from the magnitudes. Under a
        cut they are dealt out in turn to the stars before it. The proper motions' errors are in
        proportion.
    main_sequence : callable, optional
        From masses (a quantity) to absolute G magnitudes. By default the mean dwarf sequence of
        Pecaut & Mamajek 2013, as updated by Mamajek.
    magnitude_limit : float
        The faintest G. It changes the masses drawn, and leaves the distances alone.
    field : bool or `~kalkayotl.priors.Field`
        Field stars, uniform over the cone or else over the circle that holds 99% of the members.
        By default 30% of the stars before any cut, around the cluster's distance with a width of
        0.5 in its logarithm.
    parallax_range : tuple of `~astropy.units.Quantity`, optional
        Keep the stars whose ``parallax`` lies between these limits.
    cone : tuple, optional
        Keep the stars within a radius (second) of a `~astropy.coordinates.SkyCoord` (first).
    velocity : `~kalkayotl.velocities.VelocityModel`, optional
        Sets the stars in motion. It needs values for ``velocity``, ``dispersion`` and any
        ``gradient``. Unless given, ``wide_fraction`` and ``rv_tail_fraction`` are 0,
        ``wide_scale`` is 3.5 and ``binary_scale`` is 4 km/s.
    radial_velocity_limit : float, optional
        The faintest G with a radial velocity: ``np.inf`` for every star, ``-np.inf`` for none. By
        default 13 in DR2 and EDR3, 15 in DR3 and 17 in DR4.
    isochrones : "parsec", path or `~kalkayotl.Isochrones`, optional
        Draw the members from this grid, with Kroupa's mass function, in place of ``main_sequence``.
    log_age, extinction, metallicity : float or list, optional
        With ``isochrones``: log10 of the age in years, which is needed; A_V in mag; and [M/H].
        The last two are 0 by default. Each group may have its own.
    extinction_spread, binary_fraction : float or list, optional
        Likewise: the standard deviation of A_V between members, by default 0; and the share of
        them with a companion of at least 0.45 of their mass, by default 0.3.
    seed : int or `numpy.random.Generator`, optional
        The same seed gives the same table.

    Returns
    -------
    `~astropy.table.QTable`
        ``source_id``, ``ra``, ``dec``, ``parallax``, ``parallax_error``, ``phot_g_mean_mag`` and
        ``ref_epoch`` as in the archive; and ``true_distance``, ``true_parallax``, ``true_mass``
        and ``true_member``. Its ``meta`` holds ``prior``, and the centre in degrees as
        ``true_ra`` and ``true_dec``. Groups add ``true_group``, which is -1 in the field.
        ``error_tails`` adds ``true_tail``. ``velocity`` adds the
        archive's ``pmra``, ``pmdec`` and ``radial_velocity`` with their errors and correlations,
        and ``bp_rp``; and ``true_pmra``, ``true_pmdec``, ``true_radial_velocity``, ``true_vx``,
        ``true_vy``, ``true_vz``, ``true_wide`` and ``true_binary``. ``isochrones`` adds ``bp_rp``,
        ``true_extinction`` and ``true_mass_ratio``, which is 0 for a single star.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl import simulate_cluster
    >>> from kalkayotl.priors import Gaussian
    >>> members = simulate_cluster(Gaussian(location=500 * u.pc, scale=10 * u.pc), 200, seed=1)
    >>> len(members)
    200
    """
    has_groups = isinstance(prior, list | tuple)
    families = list(map(resolve_prior, cast(Any, prior if has_groups else [prior])))
    sizes, count = _sizes(n_stars, len(families)), len(families)
    flows = list(
        map(resolve_velocity, _for_each(count, "velocity", velocity) if has_groups else [velocity])
    )
    facts = resolve_release(release)
    if is_auto(covariance):
        covariance = _default("covariance", facts.covariance, facts.name)
    if is_auto(zero_point):
        zero_point = _default("zero_point", facts.zero_point, facts.name)
    if cone is not None:
        ra, dec, radius = checked_cone(cone, "`cone`")
        cone = Cone(unit_vectors(ra, dec), radius)
    angular_covariance, rng = resolve_covariance(covariance), np.random.default_rng(seed)

    scene = partial(
        Scene,
        shape=geometry,
        angular_size=None if angular_size is None else _number("angular_size", angular_size, u.deg),
        cone=cone,
        field=switched("field", field, Field) or None,
        rng=rng,
    )
    scenes: list[Scene] = []
    for family, own in zip(
        families, _for_each(count, "center", center) if has_groups else [center], strict=True
    ):
        # A group without a centre of its own lies in the direction of the first.
        scenes.append(scene(family, own, scenes[0].axis if scenes else None))
    Scene.share_field(scenes)
    limit = _number("magnitude_limit", getattr(magnitude_limit, "value", magnitude_limit), u.one)
    of_diagram = {
        "log_age": log_age,
        "extinction": extinction,
        "metallicity": metallicity,
        "extinction_spread": extinction_spread,
        "binary_fraction": binary_fraction,
    }
    dwarfs = MassFunction(main_sequence, limit)
    populations = _populations(isochrones, of_diagram, count, facts.name, dwarfs)
    for each, population in zip(scenes, populations, strict=True):
        if each.distance > population.horizon:
            raise InputError(
                f"No star is brighter than G = {limit:g} beyond {population.horizon:.0f} pc, and "
                f"the cluster is at {each.distance:.0f} pc. Raise `magnitude_limit`, or pass a "
                "brighter `main_sequence`."
            )
    faintest_spectrum = _radial_velocity_limit(radial_velocity_limit, facts.name, flows)
    survey = partial(
        MockSurvey,
        release=facts.name,
        error_scale=_number("error_scale", error_scale, u.one),
        tails=switched("error_tails", error_tails, ErrorTails) or None,
        zero_point=_number("zero_point", zero_point, u.mas, positive=False),
        parallax_range=checked_limits(parallax_range, u.mas, "parallax_range") or (-np.inf, np.inf),
    )
    # All the groups see one realisation of the correlated error.
    correlated = ErrorRealisation(angular_covariance, rng) if angular_covariance else None
    errors = _errors(parallax_error, sizes)
    lists = [
        survey(each, population, own).collect(size, correlated, rng)
        for each, population, own, size in zip(scenes, populations, errors, sizes, strict=True)
    ]

    columns = {"source_id": np.arange(1, sum(sizes) + 1), **stacked(lists)}
    if any(flows):
        if "bp_rp" not in columns:
            columns["bp_rp"] = draw_colours(columns["true_mass"], columns["true_member"], rng)
        velocities, wide, orbits, binary = _move(flows, scenes, lists, rng)
        of_motions = proper_motion_covariance(angular_covariance, facts)
        columns |= observe_motions(
            columns, velocities, orbits, facts, of_motions, faintest_spectrum, rng
        )
        columns |= {"true_wide": wide, "true_binary": binary}
    del columns["parallax_pull"], columns["error_factor"]
    columns["ref_epoch"] = np.full(sum(sizes), facts.ref_epoch)
    if has_groups:
        columns["true_group"] = np.where(columns["true_member"], np.repeat(range(count), sizes), -1)
    names = sorted(columns, key=lambda name: name.startswith("true_"))
    table = QTable(
        {name: columns[name] for name in names}, units={name: _UNITS.get(name) for name in names}
    )
    ra, dec = map(float, sky_position(scenes[0].axis))
    table.meta.update(
        release=facts.name, prior=", ".join(map(repr, families)), true_ra=ra, true_dec=dec
    )
    return described(table, _COLUMNS)


def _move(
    flows: list[Any], scenes: list[Scene], lists: list[Columns], rng: np.random.Generator
) -> list[np.ndarray]:
    """Every star's velocity and whether it is an outlier; then its orbit and whether it has one."""
    if not all(flows):
        raise InputError("`velocity` needs a model for every group, or for none.")
    moving = []
    for flow, scene, stars in zip(flows, scenes, lists, strict=True):
        if flow._has_gradient and not scene.center.any():
            raise InputError(
                "A Galactic prior has no centre for `gradient` to act about. Use a cluster's "
                "family, or Isotropic or Anisotropic."
            )
        positions = stars["true_distance"][:, None] * unit_vectors(stars["ra"], stars["dec"])
        moving.append(flow._simulate(positions - scene.center, stars["true_member"], rng))
    orbiting = [
        flow._simulate_orbits(stars["true_member"], rng)
        for flow, stars in zip(flows, lists, strict=True)
    ]
    return [
        np.concatenate(column)
        for drawn in (moving, orbiting)
        for column in zip(*drawn, strict=True)
    ]


def _populations(
    isochrones: Any, given: dict[str, Any], count: int, release: str, dwarfs: MassFunction
) -> list[MassFunction | EvolvedStars]:
    if isochrones is None:
        DiagramRequest.of(None, **given)
        return [dwarfs] * count
    grid = {"isochrones": resolve_isochrones(isochrones)}
    values = zip(*(_for_each(count, *each) for each in given.items()), strict=True)
    return [
        EvolvedStars(release, dwarfs, **grid, **dict(zip(given, own, strict=True)))
        for own in values
    ]


def _default(name: str, value: Any, release: str) -> Any:
    if value is None:
        raise InputError(f"No default `{name}` is known for {release.upper()}: pass one.")
    return value


def _plain(value: Any, unit: u.UnitBase) -> Any:
    """NaN if it is not in such a unit. As in a fit, a parallax or a magnitude needs no unit."""
    try:
        return u.Quantity(value, unit if unit in (u.mas, u.mag) else None).to_value(unit)
    except (TypeError, ValueError):
        return np.nan


def _number(name: str, value: Any, unit: u.UnitBase, *, positive: bool = True) -> float:
    result = _plain(value, unit)
    if np.ndim(result) or not np.isfinite(result) or (positive and result <= 0):
        kind = "number" if unit == u.one else f"{unit.physical_type}, with its unit"
        raise InputError(
            f"`{name}` must be one {'positive' if positive else 'finite'} {kind}; got {value!r}."
        )
    return float(result)


def _for_each(count: int, name: str, value: Any) -> list[Any]:
    """An argument's value for each of the groups."""
    is_several = isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
    if is_several and len(value) != count:
        raise InputError(
            f"`{name}` has {len(value)} entries for {count} groups. Give one for each."
        )
    return list(value) if is_several else [value] * count


def _sizes(n_stars: Any, count: int) -> list[int]:
    """Each group's number of stars; one number is shared out evenly."""
    if not count:
        raise InputError("`prior` is empty. Give a family for each group.")
    sizes = _for_each(count, "n_stars", n_stars)
    is_whole = all(isinstance(size, int | np.integer) for size in sizes)
    if is_whole and np.ndim(n_stars) == 0:
        sizes = [(n_stars + count - 1 - number) // count for number in range(count)]
    if not is_whole or min(sizes) < 1 or sum(sizes) > MAX_STARS:
        raise InputError(
            f"`n_stars` must be an integer from 1 to {MAX_STARS:,}, with a star for each group; "
            f"got {n_stars!r}."
        )
    return sizes


def _errors(parallax_error: Any, sizes: list[int]) -> Sequence[Floats | None]:
    """The errors that the user has given each group's stars."""
    if parallax_error is None:
        return [None] * len(sizes)
    errors, total = _plain(parallax_error, u.mas), sum(sizes)
    if np.shape(errors) not in ((), (1,), (total,)) or not np.all(
        np.isfinite(errors) & (errors > 0)
    ):
        raise InputError(
            f"`parallax_error` must be a positive angle, or one for each of the {total} stars."
        )
    return np.split(np.broadcast_to(errors, total), np.cumsum(sizes)[:-1])


def _radial_velocity_limit(limit: Any, release: str, flows: list[Any]) -> float:
    if limit is None:
        return RADIAL_VELOCITY_LIMITS[release]
    if not any(flows):
        raise InputError("`radial_velocity_limit` needs stars that move: pass `velocity` too.")
    if np.ndim(magnitude := _plain(limit, u.mag)) or np.isnan(magnitude):
        raise InputError(f"`radial_velocity_limit` must be one G magnitude; got {limit!r}.")
    return float(magnitude)
