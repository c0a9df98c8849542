"""A group's census: draws of its profile and mass function, and the sizes and masses that follow.

What lies beyond the footprint, or below the faint limit, is extrapolated in every draw.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from .._particles import near_peak, temper
from .._typing import Floats
from ..gaia.sky import unit_vectors
from ..isochrones.mass_function import Systems
from .counts import Counts
from .process import (
    CROSS,
    LOG_EDGE,
    PLUS,
    RADII,
    RADIUS_STEP,
    SLOPE,
    Process,
    Seen,
    Stellar,
    profile,
    within,
)
from .selection import Selection

#: The constant of gravitation, in pc (km/s)² / Msun.
GRAVITY = 4.30091e-3
#: The Galaxy's rotation in km/s, which is flat beyond a core in pc; and its centre, in ICRS and pc.
ROTATION, _GALACTIC_CORE = 230.0, 1000.0
_GALACTIC_CENTER = 8122 * unit_vectors(266.4051, -28.936175)
#: Errors that no count shows, and that are assumed. The slope's comes from the stellar models.
_TIDE_ERROR, _SLOPE_ERROR = 0.1, 0.05
#: A radius has the first for the profile's form, and the second times the share of the stars that
#: is lost within the footprint.
_RADIUS_ERROR, _LOSS_ERROR = 0.03, 0.2
#: If every star is heavier, more lie below the limit, so the total grows as this power.
_MASS_POWER = 1.3
#: A group is bound if its Jacobi radius holds this share of the listed members.
_LEAST_BOUND = 1 / 3
#: A smaller share of the members outside the footprint changes nothing worth a remark.
_NOTABLE = 0.1
#: In standard deviations. Real clusters are clumpier than a Poisson process.
_EMPTIER = 5.0


def tidal_mass(position: Floats) -> float:
    """The mass in Msun whose Jacobi radius is 1 pc, at a heliocentric ICRS position in pc."""
    square = np.sum((position - _GALACTIC_CENTER) ** 2) + _GALACTIC_CORE**2
    return float(2 * ROTATION**2 / square / GRAVITY)


class Masses(NamedTuple):
    """Draws for the stars within the Jacobi radius, or all if unbound; in Msun and in radians."""

    total: Floats
    n_stars: Floats
    half_mass_radius: Floats
    jacobi_radius: Floats
    is_bound: bool


@dataclass(frozen=True, eq=False)
class Census:
    """Its draws are joint with those of `distance`. Radii are on the sky, and in radians."""

    process: Process
    selection: Selection
    points: Floats
    #: In pc; and the stars' masses over those of the `process`.
    distance: Floats
    mass_scale: Floats | float
    seed: int

    @classmethod
    def of(
        cls,
        selection: Selection,
        membership: Floats,
        distance: Floats,
        seed: int,
        systems: Systems | None = None,
        mass_scale: Floats | float = 1.0,
    ) -> Self | None:
        """None if the stars show no profile."""
        if (counts := Counts.of(selection, membership)) is None:
            return None
        typical = float(np.median(distance))
        tide = tidal_mass(typical * counts.frame[2])
        process = Process(counts, typical * counts.size, tide, systems)
        start = near_peak(
            process.log_posterior, process.first_guess(), process.prior[1].clip(max=1)
        )

        def log_ratio(points: Floats) -> Floats:
            return process.log_posterior(points.astype(np.float32)) - start.log_density(points)

        points = temper(start, log_ratio, np.random.default_rng([seed, 3]))[0]
        points = np.resize(points, (len(distance), points.shape[1]))
        return cls(process, selection, points, distance, mass_scale, seed)

    def noise(self, name: str) -> Floats:
        """Standard normal draws for an assumed error."""
        return np.random.default_rng([self.seed, *name.encode()]).standard_normal(len(self.points))

    @property
    def counts(self) -> Counts:
        return self.process.counts

    @cached_property
    def seen(self) -> Seen:
        return self.process.seen(self.points.astype(np.float32))

    @cached_property
    def stellar(self) -> Stellar:
        return self.process.stellar(self.points, self.seen, self._within[..., -1])

    @cached_property
    def _radii(self) -> Floats:
        return np.exp(self.points[:, [LOG_EDGE]]) * RADII

    @cached_property
    def _within(self) -> Floats:
        return within(self.points, self.process.cores(self.points))

    def _mixed(self, by_class: Floats) -> Floats:
        """The sum over the listed classes, each with its density."""
        return np.einsum("pk,pk...->p...", self.seen.density, by_class)

    @cached_property
    def masses(self) -> Masses | None:
        """None without isochrones."""
        counts, radii = self.counts, self._radii
        if (systems := self.process.systems) is None:
            return None
        shares, profiles = self._every_class(systems)
        scale = np.reshape(self.mass_scale, (-1, 1)) ** _MASS_POWER
        by_piece = scale * self.stellar.number * systems.system_mass
        mass = np.einsum("pk,pkr->pr", by_piece @ shares, profiles)
        tide = self.process.tide * np.exp(_TIDE_ERROR * self.noise("tide"))
        tide *= (self.distance * counts.size) ** 3
        # That holds too where the Jacobi radius lies beyond the last of the radii.
        bound_mass = _where(radii**3 / mass, 1 / tide, mass)
        jacobi = np.cbrt(bound_mass / tide)
        is_inside = counts.moments[0] + counts.moments[1] < np.median(jacobi) ** 2
        is_bound = counts.in_cell[:, is_inside].sum() > _LEAST_BOUND * counts.in_cell.sum()
        total = bound_mass if is_bound else mass[:, -1]
        n_stars = _where(
            mass, total, np.einsum("pk,pkr->pr", self.stellar.number @ shares, profiles)
        )
        half = _where(mass, total / 2, radii)
        return Masses(total, n_stars, counts.size * half, counts.size * jacobi, bool(is_bound))

    def _every_class(self, systems: Systems) -> tuple[Floats, Floats]:
        """Each piece's share in each class, and each class's share within each radius.

        The first class takes any brighter stars too, and a last one those that are too faint.
        """
        process, shares = self.process, self.counts.of_classes(self.process.shares)
        unlisted, is_faint = 1 - shares.sum(axis=1), systems.mass < 1.2 * process.least_mass
        shares[:, 0] += unlisted * ~is_faint
        shares = np.column_stack([shares, unlisted * is_faint])
        # Segregation may or may not go on below the limit.
        step = np.diff(systems.mean_log_mass(shares[:, -2:] * systems.mass[:, None])).clip(max=0)
        log_mass = process.log_masses[-1] + step * stats.norm.cdf(self.noise("faint"))[:, None]
        faint = within(self.points, process.cores(self.points, log_mass))
        profiles = np.hstack([self._within, faint])
        return shares, profiles / profiles[..., -1:]

    @cached_property
    def _end(self) -> Floats:
        if self.masses and self.masses.is_bound:
            return self.masses.jacobi_radius / self.counts.size
        return self._radii[:, -1]

    @cached_property
    def _number(self) -> Floats:
        """Of the members within the end that are as bright as the listed ones."""
        return _where(self._radii, self._end, self._mixed(self._within))

    @cached_property
    def _inside(self) -> Floats:
        return self._mixed(self.seen.members.sum(axis=-1))

    def _with_error(self, radius: Floats) -> Floats:
        lost = max(1 - self.counts.in_cell.sum() / np.median(self._inside), 0)
        error = np.hypot(_RADIUS_ERROR, _LOSS_ERROR * lost)
        return self.counts.size * radius * np.exp(error * self.noise("radius"))

    @cached_property
    def radius(self) -> Floats:
        """The geometric mean of the axes of the ellipse that holds half of those members."""
        return self._with_error(_where(self._mixed(self._within), self._number / 2, self._radii))

    @cached_property
    def core_radius(self) -> Floats:
        """Where their density has fallen to half of that at the centre."""
        density = self._mixed(profile(self.points, self._radii**2, self.process.cores(self.points)))
        return self._with_error(_where(1 / density, 2 / density[:, 0], self._radii))

    @property
    def shares_inside(self) -> Floats:
        """Draws of their share that lies within the footprint."""
        return np.minimum(self._inside / self._number, 1)

    @cached_property
    def share_outside(self) -> float:
        return 1 - float(np.median(self.shares_inside))

    @property
    def is_cut(self) -> bool:
        """Whether a notable share of them lies outside."""
        return self.share_outside > _NOTABLE

    @cached_property
    def reaches_beyond_footprint(self) -> bool:
        """Whether the half-number radius does, in some direction."""
        return bool(np.median(self.radius) > self.counts.footprint.clearance(self.center))

    @cached_property
    def share_in_voids(self) -> float:
        """The share that the profile puts in empty cells; zero unless far more than by chance."""
        expected = self._mixed(self.seen.listed).mean(axis=0)
        chance, found = np.exp(-expected), self.counts.in_cell.sum(axis=0)
        excess = expected @ ((found < 0.5) - chance)
        noise = np.sqrt(expected**2 @ (chance * (1 - chance)))
        return float(excess / expected.sum() * (excess > _EMPTIER * noise))

    @property
    def centers(self) -> Floats:
        return self.counts.directions(self.points[:, :2])

    @property
    def center(self) -> Floats:
        return self.counts.directions(np.median(self.points[:, :2], axis=0))

    @property
    def ellipticity(self) -> Floats:
        elongation = np.hypot(*self.points[:, [PLUS, CROSS]].T)
        return 1 - np.hypot(1, elongation) + elongation

    @property
    def position_angle(self) -> Floats:
        """Of the major axis, in degrees east of north, unwrapped round its mean in [0, 180)."""
        doubled = -self.points[:, PLUS] + 1j * self.points[:, CROSS]
        mean = np.mean(doubled / np.abs(doubled))
        return np.degrees(np.angle(mean) % (2 * np.pi) + np.angle(doubled / mean)) / 2

    @property
    def is_elongated(self) -> bool:
        """Whether a round group lies outside the 99% region of the elongation."""
        draws = self.points[:, [PLUS, CROSS]]
        mean = draws.mean(axis=0)
        return bool(mean @ np.linalg.solve(np.cov(draws.T), mean) > stats.chi2.ppf(0.99, 2))

    @property
    def mass_slope(self) -> Floats:
        return self.points[:, SLOPE] + _SLOPE_ERROR * self.noise("slope")

    @property
    def mass_segregation(self) -> Floats:
        """The slope of the mean ln(radius) on ln(mass), for the listed classes within the end."""
        inside = np.clip(np.log(self._end[:, None] / self._radii[:, :-1]) / RADIUS_STEP, 0, 1)
        rings = np.diff(self._within) * inside[:, None]
        log_radius = rings @ np.log(RADII[1:]) / rings.sum(axis=-1)
        weighted = self.process.log_masses * self.counts.in_cell.sum(axis=1)
        return log_radius @ weighted / (self.process.log_masses @ weighted + 1e-9)

    def narrowing(self, coordinate: int) -> float:
        """The posterior's width over the prior's."""
        return float(self.points[:, coordinate].std() / self.process.prior[1][coordinate])

    @cached_property
    def completeness(self) -> Floats:
        """By star: the chance that a member with its G and errors, at its place, is listed."""
        counts, g_mag = self.counts, self.selection.g_mag
        found = self.seen.completeness.mean(axis=0)[counts.class_of, counts.cell_of]
        if self.process.systems:
            table = np.linspace(g_mag.min(), g_mag.max(), 100)
            listed = self.process.listed_share(self.points, table).mean(axis=0)
            found = found * np.interp(g_mag, table, listed)
        return np.minimum(found * self.selection.passing, 1.0)


def _where(rising: Floats, level: Floats, values: Floats) -> Floats:
    """Row by row, the value at which `rising` first reaches a level, interpolated in the logs."""
    is_reached = rising >= level[:, None]
    is_reached[:, -1] = True
    pair = np.maximum(is_reached.argmax(axis=1), 1)[:, None] + [-1, 0]
    (low, high), (first, second) = (
        np.log(np.take_along_axis(each, pair, axis=1)).T for each in (rising, values)
    )
    share = np.clip((np.log(level) - low) / (high - low + 1e-12), 0, 1)
    return np.exp(first + share * (second - first))
