"""The table of a synthetic cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from .._glossary import OF_STARS, described
from ..diagram.request import DiagramRequest
from ..exceptions import InputError
from ..gaia.covariance import proper_motion_covariance, resolve_covariance
from ..gaia.releases import resolve_release
from ..gaia.sky import sky_position
from ..isochrones.grid import resolve_isochrones
from ..priors import ErrorTails, Field, Prior
from ..velocities import VelocityModel
from . import options
from .evolved import EvolvedStars
from .kinematics import GroupMotions, resolve_kinematics
from .motions import MotionSurvey, resolve_radial_velocity_limit
from .noise import ErrorRealisation
from .photometry import MainSequence, MassFunction, draw_colours
from .scene import Scene
from .survey import MockSurvey, SimulatedStars
from .tails import resolve_tails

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
    groups = options.resolve_groups(prior, n_stars, center, velocity)
    facts = resolve_release(release)
    release = facts.name
    angular_covariance = resolve_covariance(
        _default("covariance", facts.covariance, release) if _is_auto(covariance) else covariance
    )
    if _is_auto(zero_point):
        zero_point = _default("zero_point", facts.zero_point, release) * u.mas

    rng = np.random.default_rng(seed)
    scenes: list[Scene] = []
    for group in groups:
        # A group without a centre of its own lies in the direction of the first.
        where = {"center": group.center, "cone": cone, "axis": scenes[0].axis if scenes else None}
        scenes.append(
            Scene(
                group.prior,
                shape=geometry,
                angular_size=angular_size,
                field=field,
                rng=rng,
                **where,
            )
        )
    Scene.share_field(scenes)
    limit = options.number(
        "magnitude_limit", getattr(magnitude_limit, "value", magnitude_limit), u.one
    )
    of_diagram = {"log_age": log_age, "extinction": extinction, "metallicity": metallicity}
    of_diagram |= {"extinction_spread": extinction_spread, "binary_fraction": binary_fraction}
    dwarfs = MassFunction(main_sequence, limit)
    populations = _populations(isochrones, of_diagram, len(groups), release, limit, dwarfs)
    for scene, population in zip(scenes, populations, strict=True):
        if scene.distance > population.horizon:
            raise InputError(
                f"No star is brighter than G = {limit:g} beyond {population.horizon:.0f} pc, and "
                f"the cluster is at {scene.distance:.0f} pc. Raise `magnitude_limit`, or pass a "
                "brighter `main_sequence`."
            )
    sizes = [group.n_stars for group in groups]
    flows = [resolve_kinematics(g.velocity, s.center) for g, s in zip(groups, scenes, strict=True)]
    kinematics = GroupMotions.of(flows, sizes)
    if kinematics is None and radial_velocity_limit is not None:
        raise InputError("`radial_velocity_limit` needs stars that move: pass `velocity` too.")
    faintest_spectrum = resolve_radial_velocity_limit(radial_velocity_limit, facts)
    errors, n_stars = options.resolve_errors(parallax_error, sum(sizes)), sum(sizes)
    survey = partial(
        MockSurvey,
        release=release,
        error_scale=options.number("error_scale", error_scale, u.one),
        tails=resolve_tails(error_tails),
        zero_point=options.number("zero_point", zero_point, u.mas, positive=False),
        parallax_range=options.resolve_range(parallax_range),
    )
    # All the groups see one realisation of the correlated error.
    correlated = ErrorRealisation(angular_covariance, rng) if angular_covariance else None
    own_errors = [None] * len(sizes) if errors is None else np.split(errors, np.cumsum(sizes)[:-1])
    stars = SimulatedStars.joined(
        [
            survey(scene=scene, population=population, errors=own).collect(size, correlated, rng)
            for scene, population, own, size in zip(
                scenes, populations, own_errors, sizes, strict=True
            )
        ]
    )

    columns = {"source_id": np.arange(1, n_stars + 1), **stars.columns}
    if kinematics is not None:
        of_motions = proper_motion_covariance(angular_covariance, facts)
        if "bp_rp" not in columns:
            columns["bp_rp"] = draw_colours(columns["true_mass"], columns["true_member"], rng)
        motions = MotionSurvey(kinematics, facts, of_motions, faintest_spectrum)
        columns |= motions.observe(stars, rng)
    columns["ref_epoch"] = np.full(n_stars, facts.ref_epoch)
    if isinstance(prior, list | tuple):
        columns["true_group"] = np.where(
            columns["true_member"], np.repeat(range(len(sizes)), sizes), -1
        )
    names = sorted(columns, key=lambda name: name.startswith("true_"))
    table = QTable(
        {name: columns[name] for name in names}, units={name: _UNITS.get(name) for name in names}
    )
    ra, dec = sky_position(scenes[0].axis)
    families = ", ".join(repr(group.prior) for group in groups)
    table.meta.update(release=release, prior=families, true_ra=float(ra), true_dec=float(dec))
    return described(table, _COLUMNS)


def _populations(
    isochrones: Any,
    given: dict[str, Any],
    count: int,
    release: str,
    limit: float,
    dwarfs: MassFunction,
) -> list[MassFunction | EvolvedStars]:
    if isochrones is None:
        DiagramRequest.of(None, **given)
        return [dwarfs] * count
    grid = {"isochrones": resolve_isochrones(isochrones)}
    values = zip(*(options.for_each(count, *each) for each in given.items()), strict=True)
    return [
        EvolvedStars.of(dict(zip(given, own, strict=True)) | grid, release, limit, dwarfs)
        for own in values
    ]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _default(name: str, value: Any, release: str) -> Any:
    if value is None:
        raise InputError(f"No default `{name}` is known for {release.upper()}: pass one.")
    return value
