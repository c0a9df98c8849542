"""A group's stars as a Poisson process: number × profile × mass function × selection.

The profile is (1 + r² / core²)^(-index / 2) exp(-r² / edge²), where r is the elliptical radius.
That is the law of Elson, Fall and Freeman with a soft edge, and is close to King's for an index
of 2. The core goes as a power of the stars' mass. Lengths are in the unit of the `Counts`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .._typing import Floats
from ..isochrones.mass_function import Systems
from .counts import Counts
from .selection import crowding, faint_end

#: The coordinates. An elongation e, whose components are PLUS and CROSS, makes the ratio of the
#: axes √(1 + e²) - e.
EAST, NORTH, PLUS, CROSS, LOG_CORE, LOG_INDEX, LOG_EDGE = range(7)
#: At the faint limit: the optical depth of the crowded centre, and the odds of an interloper. Then
#: the power of the field's coverage that thins the members, and that of the mass in the core.
LOG_CROWDING, LOG_INTERLOPERS, COVERAGE, SEGREGATION = range(7, 11)
#: With isochrones: the mass function's two slopes, the loss of faint stars, and the number of
#: listed members over that counted.
SLOPE, LOW_SLOPE, LOG_LOSS, LOG_WIDTH, LOG_NUMBER = range(11, 16)

#: The priors are Student's t, with these centres, widths and degrees of freedom. The core is in pc,
#: the edge in Jacobi radii, and the crowding for a star in each square arcmin.
_PRIORS = {
    **dict.fromkeys((EAST, NORTH), (0, 0.7, 30)),
    **dict.fromkeys((PLUS, CROSS), (0, 0.5, 30)),
    LOG_CORE: (np.log(1.5), 0.8, 4),
    LOG_INDEX: (np.log(2.5), 0.25, 8),
    LOG_EDGE: (np.log(0.9), 0.5, 8),
    LOG_CROWDING: (-np.log(200), 0.7, 20),
    LOG_INTERLOPERS: (-4, 1.2, 30),
    COVERAGE: (0.7, 0.5, 30),
    SEGREGATION: (-0.2, 0.3, 30),
    SLOPE: (2.3, 0.35, 30),
    LOW_SLOPE: (1.3, 0.2, 30),
    LOG_LOSS: (-1, 2, 30),
    LOG_WIDTH: (np.log(0.5), 0.4, 30),
    LOG_NUMBER: (0, 10, 30),
}
#: Without isochrones, that prior takes 1 Msun for each star of a list that reaches this absolute G,
#: and this much more in the log for each mag that it falls short, as for young dwarfs without dust.
_DEEP, _MASS_PER_MAG = 11.0, 0.28
#: And a star's log mass changes by this much for each mag, as a dwarf's does.
_DWARF_SLOPE = -0.2
#: A cluster loses its lighter stars first, which flattens both slopes alike: at 10 Gyr by about
#: this much. That is uncertain by the second at birth, and by the third more at 10 Gyr.
_DEPLETION, _YOUNG_SPREAD, _OLD_SPREAD = 0.9, 0.15, 0.45
#: The relative error of the models' number of stars in a bin of magnitude, and the share of the
#: stars, such as blue stragglers, that may lie in any bin.
_MODEL_ERROR, _STRAYS = 0.1, 0.003
#: The radii at which a profile is summed, in edges.
RADII, RADIUS_STEP = np.exp(np.linspace(-8.5, 1, 39)), 0.25
#: The most densities that are computed at once, which keeps the arrays in the processor's cache.
_BLOCK = 100_000


class Seen(NamedTuple):
    """What some points imply on the sky. They lead each shape."""

    #: By class and cell, for a central density of 1: the members, and the listed stars.
    members: Floats
    listed: Floats
    #: The share of the members there that neither crowding nor thin coverage removes.
    completeness: Floats
    #: By class: the central density of the members that are bright enough and pass the cuts.
    density: Floats


class Stellar(NamedTuple):
    """What some points imply for the isochrone. They lead each shape."""

    #: By piece of the isochrone: the systems of the whole group.
    number: Floats
    #: By bin of magnitude: the listed stars, and their ratio to the whole group's.
    expected: Floats
    chance: Floats


@dataclass(frozen=True, eq=False)
class Process:
    counts: Counts
    #: The unit of length in pc.
    length: float
    #: The mass in Msun whose Jacobi radius is 1 pc.
    tide: float
    #: None without isochrones.
    systems: Systems | None

    @cached_property
    def prior(self) -> tuple[Floats, Floats, Floats, float]:
        """The centres, widths and degrees of freedom; and how far one slope follows the other."""
        table = np.array(list(_PRIORS.values()), float)
        means, widths, degrees = table[: None if self.systems else SLOPE].T
        means[LOG_CORE] -= np.log(self.length)
        means[LOG_CROWDING] -= 2 * np.log(60 * np.degrees(self.counts.size))
        if self.systems is None:
            return means, widths, degrees, 0.0
        evolved = np.clip((self.systems.log_age - 7.5) / 2.5, 0, 1) ** 2
        spread, own = _YOUNG_SPREAD + _OLD_SPREAD * evolved, widths[SLOPE]
        means[[SLOPE, LOW_SLOPE]] -= _DEPLETION * evolved
        widths[SLOPE] = np.hypot(own, spread)
        widths[LOW_SLOPE] = np.hypot(widths[LOW_SLOPE], own * spread / widths[SLOPE])
        return means, widths, degrees, (spread / widths[SLOPE]) ** 2

    @cached_property
    def shares(self) -> Floats:
        """By piece of the isochrone: the share of its systems in each bin of magnitude."""
        assert self.systems is not None
        return self.systems.shares(self.counts.magnitudes)

    @cached_property
    def least_mass(self) -> float:
        """In Msun: that of a star at the faint limit."""
        assert self.systems is not None
        return float(np.exp(self.systems.mean_log_mass(self.shares[:, -1:])[0]))

    @cached_property
    def log_masses(self) -> Floats:
        """By class, about the members' mean."""
        counts = self.counts
        if self.systems is None:
            found = _DWARF_SLOPE * counts.class_magnitudes
        else:
            found = self.systems.mean_log_mass(counts.of_classes(self.shares))
        return found - np.average(found, weights=counts.in_cell.sum(axis=1))

    @cached_property
    def _rough_mass(self) -> float:
        """In Msun, for each star that is as bright as the listed ones."""
        edges, distance = self.counts.magnitudes, self.length / self.counts.size
        limit = edges[-1] - 5 * np.log10(distance / 10) if np.ptp(edges) else _DEEP
        return float(np.exp(_MASS_PER_MAG * (_DEEP - limit)))

    def cores(self, points: Floats, log_masses: Floats | None = None) -> Floats:
        """By point and class, or for other masses."""
        log_masses = self.log_masses if log_masses is None else log_masses
        log_core, power = points[:, [LOG_CORE, SEGREGATION]].T[..., None]
        return np.exp(log_core + power * log_masses.astype(points.dtype))

    def seen(self, points: Floats) -> Seen:
        counts, kind = self.counts, points.dtype
        east, north, plus, cross = points[:, :LOG_CORE].T
        mean = np.sqrt(1 + plus**2 + cross**2)
        xx, yy, xy = mean - plus, mean + plus, -2 * cross
        x, y = -2 * xx * east - xy * north, -2 * yy * north - xy * east
        form = np.column_stack([xx, yy, xy, x, y, -(x * east + y * north) / 2])
        heights = profile(points, np.abs(form @ counts.moments.astype(kind)), self.cores(points))
        depth, odds = np.exp(points[:, [LOG_CROWDING, LOG_INTERLOPERS]].T[..., None])
        rivals, area = counts.rivals.astype(kind), counts.area.astype(kind)
        # Without magnitudes nothing would show crowding, so none is assumed.
        depth *= len(rivals) > 1
        completeness = crowding((depth * rivals)[..., None] * heights)
        completeness *= (counts.coverage.astype(kind) ** points[:, [COVERAGE]])[:, None]
        members = heights * area
        listed = members * completeness
        # Interlopers lie as the field does, and like it they are mostly faint.
        evenly = area * counts.coverage.astype(kind) / (counts.area @ counts.coverage).astype(kind)
        listed += (odds * rivals * listed.sum(axis=-1))[..., None] * evenly
        density = counts.weighted.sum(axis=1) / np.vecdot(listed, counts.cell_weight.astype(kind))
        return Seen(members, listed, completeness, density)

    def listed_share(self, points: Floats, g_mag: Floats) -> Floats:
        """Of the stars at each G, for the loss of faint stars alone."""
        loss, width = np.exp(points[:, [LOG_LOSS, LOG_WIDTH]].T[..., None])
        return faint_end(g_mag - self.counts.magnitudes[-1], loss, width)

    def stellar(self, points: Floats, seen: Seen, whole: Floats) -> Stellar:
        """`whole` is the integral of each class's profile."""
        counts = self.counts
        assert self.systems is not None
        chance = counts.of_bins(seen.listed.sum(axis=-1) / whole)
        chance = chance * counts.passing * self.listed_share(points, counts.middles)
        number = self.systems.numbers(points[:, [SLOPE]], points[:, [LOW_SLOPE]], self.least_mass)
        in_bin = number @ self.shares * chance
        scale = counts.in_bin.sum() * np.exp(points[:, [LOG_NUMBER]]) / in_bin.sum(axis=1)[:, None]
        return Stellar(scale * number, scale * in_bin, chance)

    @np.errstate(all="ignore")
    def log_posterior(self, points: Floats) -> Floats:
        """In the precision of the points."""
        blocks = np.array_split(points, 1 + len(points) * self.counts.in_cell.size // _BLOCK)
        found = np.concatenate([*map(self._log_posterior, blocks)])
        return np.where(np.isfinite(found), found, -1e30)

    def _log_posterior(self, points: Floats) -> Floats:
        counts, seen, (means, widths, degrees, shared) = self.counts, self.seen(points), self.prior
        # On the sky each class has its own number, so that faults of the isochrone stay out of it.
        height = np.log(seen.listed).reshape(len(points), -1) @ counts.weighted.ravel()
        height += xlogy(counts.weighted.sum(axis=1), seen.density).sum(axis=1)
        offsets = points - means
        offsets[:, LOG_CROWDING] -= np.log(seen.density.sum(axis=1))
        whole = within(points, self.cores(points))[..., -1]
        if self.systems is None:
            mass = np.vecdot(seen.density, whole) * self._rough_mass
        else:
            number, expected, _ = self.stellar(points, seen, whole)
            # A negative binomial, for counts that tell as much as these doubtful ones.
            expected = (expected + _STRAYS * counts.in_bin.mean()) * counts.bin_weight
            count, shape = counts.in_bin * counts.bin_weight, _MODEL_ERROR**-2
            height += np.log(expected) @ count - np.log(expected + shape) @ (count + shape)
            mass = number @ self.systems.system_mass
            offsets[:, LOW_SLOPE] -= shared * offsets[:, SLOPE]
        offsets[:, LOG_EDGE] -= np.log(np.cbrt(mass / self.tide) / self.length)
        return height - np.log1p((offsets / widths) ** 2 / degrees) @ (degrees + 1) / 2

    def first_guess(self) -> Floats:
        guess = self.prior[0].copy()
        guess[LOG_CORE], guess[LOG_EDGE] = -0.3, 2.0
        guess[LOG_CROWDING] = min(guess[LOG_CROWDING] + np.log(self.counts.in_cell.sum() / 3), 0)
        return guess


def profile(points: Floats, square: Floats, cores: Floats) -> Floats:
    """Over its peak, by point, core and radius; `square` has each point's squared radii."""
    index, edge = np.exp(points[:, [LOG_INDEX, LOG_EDGE]].T[..., None])
    found = np.log(1 + square[:, None] * cores[..., None] ** -2)
    found *= -index[..., None] / 2
    found -= (square / edge**2)[:, None]
    return np.exp(np.maximum(found, -35, out=found), out=found)


def within(points: Floats, cores: Floats) -> Floats:
    """The profile's integral out to each of the RADII, by point and core."""
    square = (np.exp(points[:, [LOG_EDGE]]) * RADII.astype(points.dtype)) ** 2
    rings = 2 * np.pi * profile(points, square, cores) * square[:, None]
    return RADIUS_STEP * (rings.cumsum(axis=-1) - rings / 2)
