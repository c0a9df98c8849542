"""The table of a synthetic cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.covariance import resolve_covariance
from ..gaia.releases import resolve_release
from ..gaia.sky import separation, sky_position
from ..priors import Field, Prior
from ..priors.registry import resolve_prior
from . import options
from .noise import CorrelatedError
from .photometry import MainSequence, Population, formal_errors
from .scene import Scene

_PILOT_STARS = 5000
_MIN_KEPT = 0.01
_MAX_BATCH = 200_000
_UNITS = {
    "ra": u.deg,
    "dec": u.deg,
    "parallax": u.mas,
    "parallax_error": u.mas,
    "phot_g_mean_mag": u.mag,
    "true_distance": u.pc,
    "true_parallax": u.mas,
    "true_mass": u.solMass,
}


def simulate_cluster(
    prior: Prior | str,
    n_stars: int,
    *,
    center: SkyCoord | None = None,
    geometry: str = "line-of-sight",
    angular_size: u.Quantity | None = None,
    release: str = "dr3",
    covariance: str | Callable[[u.Quantity], u.Quantity] | None = "auto",
    zero_point: str | u.Quantity = "auto",
    error_scale: float = 1.0,
    parallax_error: u.Quantity | None = None,
    main_sequence: MainSequence | None = None,
    magnitude_limit: float = 20.7,
    field: Field | bool = False,
    parallax_range: tuple[u.Quantity, u.Quantity] | None = None,
    cone: tuple[SkyCoord, u.Quantity] | None = None,
    seed: int | np.random.Generator | None = None,
) -> QTable:
    """Simulate the member list of a cluster as Gaia would see it, with the truth beside it.

    With the defaults, the table is what `~kalkayotl.ClusterDistance` assumes by default. The
    table does not record ``covariance``, ``zero_point``, ``error_scale``, ``parallax_range`` or
    ``cone``: give the same to `~kalkayotl.ClusterDistance`, or leave one out to see its effect.

    Parameters
    ----------
    prior : `~kalkayotl.priors.Prior` or str
        The family, with a value for every parameter.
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
        The true errors are this many times those in the table.
    parallax_error : `~astropy.units.Quantity`, optional
        One error, or one per star, in place of those that follow from the magnitudes. Under a
        cut they are dealt out in turn to the stars before it.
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
    seed : int or `numpy.random.Generator`, optional
        The same seed gives the same table.

    Returns
    -------
    `~astropy.table.QTable`
        ``source_id``, ``ra``, ``dec``, ``parallax``, ``parallax_error``, ``phot_g_mean_mag`` and
        ``ref_epoch`` as in the archive; and ``true_distance``, ``true_parallax``, ``true_mass``
        and ``true_member``. Its ``meta`` holds ``prior``, and the centre in degrees as
        ``true_ra`` and ``true_dec``.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl import simulate_cluster
    >>> from kalkayotl.priors import Gaussian
    >>> members = simulate_cluster(Gaussian(location=500 * u.pc, scale=10 * u.pc), 200, seed=1)
    >>> len(members)
    200
    """
    prior = resolve_prior(prior)
    options.check_size(n_stars)
    facts = resolve_release(release)
    release = facts.name
    angular_covariance = resolve_covariance(
        _default("covariance", facts.covariance, release) if _is_auto(covariance) else covariance
    )
    if _is_auto(zero_point):
        zero_point = _default("zero_point", facts.zero_point, release) * u.mas

    rng = np.random.default_rng(seed)
    scene = Scene(
        prior,
        shape=geometry,
        angular_size=angular_size,
        center=center,
        cone=cone,
        field=field,
        rng=rng,
    )
    limit = options.number(
        "magnitude_limit", getattr(magnitude_limit, "value", magnitude_limit), u.one
    )
    population = Population(main_sequence, limit)
    if scene.distance > population.horizon:
        raise InputError(
            f"No star is brighter than G = {limit:g} beyond {population.horizon:.0f} pc, and the "
            f"cluster is at {scene.distance:.0f} pc. Raise `magnitude_limit`, or pass a brighter "
            "`main_sequence`."
        )
    survey = _Survey(
        scene=scene,
        population=population,
        release=release,
        errors=options.resolve_errors(parallax_error, n_stars),
        error_scale=options.number("error_scale", error_scale, u.one),
        zero_point=options.number("zero_point", zero_point, u.mas, positive=False),
        parallax_range=options.resolve_range(parallax_range),
    )
    correlated = CorrelatedError(angular_covariance, rng) if angular_covariance else None
    columns = survey.collect(n_stars, correlated, rng)

    columns = {"source_id": np.arange(1, n_stars + 1), **columns}
    table = QTable(columns, units={name: _UNITS.get(name) for name in columns})
    table.add_column(facts.ref_epoch * u.yr, table.colnames.index("true_distance"), "ref_epoch")
    ra, dec = sky_position(scene.axis)
    table.meta.update(release=release, prior=repr(prior), true_ra=float(ra), true_dec=float(dec))
    return table


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _default(name: str, value: Any, release: str) -> Any:
    if value is None:
        raise InputError(f"No default `{name}` is known for {release.upper()}: pass one.")
    return value


@dataclass(frozen=True)
class _Survey:
    """Observes the stars of a scene, and applies the cuts."""

    scene: Scene
    population: Population
    release: str
    errors: Floats | None
    error_scale: float
    zero_point: float
    parallax_range: tuple[float, float]

    def collect(
        self, n_stars: int, correlated: CorrelatedError | None, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        if self.scene.cone is None and np.isinf(self.parallax_range).all():
            return self._observe(n_stars, correlated, rng)
        kept = len(self._observe(_PILOT_STARS, None, rng)["ra"]) / _PILOT_STARS
        # Every batch sees the same correlated error: drawing it again until enough stars pass
        # would favour the realisations that push stars into the range.
        batches, missing, drawn = [], n_stars, 0
        while missing > 0:
            if kept < _MIN_KEPT or drawn > 10 * (n_stars + 10) / _MIN_KEPT:
                raise InputError(
                    f"Fewer than {_MIN_KEPT:.0%} of the stars pass the cuts. Widen "
                    "`parallax_range` or `cone`, or move them onto the cluster."
                )
            size = min(int(1.2 * (missing + 10) / kept), _MAX_BATCH)
            batches.append(self._observe(size, correlated, rng))
            missing -= len(batches[-1]["ra"])
            drawn += size
        return {name: np.concatenate([b[name] for b in batches])[:n_stars] for name in batches[0]}

    def _observe(
        self, n_stars: int, correlated: CorrelatedError | None, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        positions, member = self.scene.draw(n_stars, rng)
        distance = np.linalg.norm(positions, axis=1)
        directions = positions / distance[:, None]
        mass, magnitude = self.population.draw(distance, rng)
        if self.errors is None:
            error = formal_errors(magnitude, self.release)
        else:
            error = np.resize(self.errors, n_stars)

        keep = np.ones(n_stars, dtype=bool)
        if self.scene.cone is not None:
            keep = separation(directions, self.scene.cone.axis) < self.scene.cone.radius
        parallax = rng.normal(1000 / distance + self.zero_point, self.error_scale * error)
        if correlated is not None and keep.any():
            parallax[keep] += correlated.at(directions[keep])
        keep &= (self.parallax_range[0] < parallax) & (parallax < self.parallax_range[1])

        ra, dec = sky_position(directions)
        columns = {
            "ra": ra,
            "dec": dec,
            "parallax": parallax,
            "parallax_error": error,
            "phot_g_mean_mag": magnitude,
            "true_distance": distance,
            "true_parallax": 1000 / distance,
            "true_mass": mass,
            "true_member": member,
        }
        return {name: values[keep] for name, values in columns.items()}
