"""What the data show of one group before any fit, and the default hyper-priors that follow."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from scipy import special

from ..._typing import Floats, Integers
from ...gaia.sky import tangent_frame, unit_vectors
from ...hyperpriors import Gamma, LogNormal, Normal
from ...members.measurements import Measurements
from ...members.membership import harmful_outliers
from ...priors import GGD, GaussianMixture, Robust
from ...priors.base import Solid
from ...priors.mixture import check_nearest_first
from ...priors.parameters import LOCATION, Parameter
from ...search.groups import Clump, separate_clumps
from ...structure.footprint import SkyCore, Surroundings, find_core, find_surroundings
from ..errors import RoughParallax, SkyCovariance, rough_parallax
from .part import Entry
from .specification import Specification

#: The default location prior is at least this many times wider than the data's own error, so
#: that using the data twice narrows an interval by at most 2%.
_WIDENING = 5.0
#: The location prior for a weak parallax, in pc or in mas. It owes nothing to the data, and from
#: 10 to 200 kpc it is nearly flat in parallax, so that limits and intervals keep their coverage.
WEAK_DISTANCE, WEAK_PARALLAX = LogNormal(1000.0, 2.0), LogNormal(1.0, 2.0)
_SCALE_MEAN_PC = 100.0


def default_scale(distance: float, in_parallax: bool, has_field: bool) -> Gamma:
    """Beside a field the cluster must stay narrow, or the two could trade places."""
    mean = min(_SCALE_MEAN_PC, 0.1 * distance) if has_field else _SCALE_MEAN_PC
    return Gamma(1000 * mean / distance**2 if in_parallax else mean)


@dataclass(frozen=True, eq=False)
class FirstLook:
    measurements: Measurements
    sky: SkyCovariance
    specification: Specification
    #: Each star's chance of belonging to the group, if the list was searched.
    membership: Floats | None = None
    #: In mas, by their causes: errors that this group's parallaxes share, beside those of `sky`.
    own_errors: dict[str, float] = field(default_factory=dict)

    @property
    def own_error(self) -> float:
        return math.hypot(*self.own_errors.values())

    @property
    def systematics(self) -> dict[str, float]:
        shared = self.sky.systematics
        return shared | {
            cause: float(f"{math.hypot(error, shared.get(cause, 0.0)):.2g}")
            for cause, error in self.own_errors.items()
        }

    @property
    def is_conditional(self) -> bool:
        """Whether the family describes each star's distance given its direction."""
        return isinstance(self.specification.prior, Robust)

    @cached_property
    def directions(self) -> Floats:
        return unit_vectors(self.measurements.ra, self.measurements.dec)

    @cached_property
    def likely(self) -> Integers:
        """The stars from which first estimates are made."""
        if self.membership is not None:
            count = max(round(self.membership.sum()), 5)
            return np.argsort(-self.membership, kind="stable")[:count]
        if self.is_conditional and self.clumps and self._given("location") == (None,):
            return self.clumps[0].stars
        return np.arange(self.measurements.n_stars)

    @cached_property
    def rough(self) -> RoughParallax:
        stars, sky = self.measurements, self.sky
        variance = stars.parallax_error[self.likely] ** 2 + sky.at_zero - sky.shared_variance
        shared = sky.shared_variance + self.own_error**2
        return rough_parallax(stars.corrected_parallax[self.likely], variance, shared)

    def entries(self, parameter: Parameter, default: Any) -> tuple[Entry, ...]:
        """For the location or the scale, one for each component."""
        unit = u.mas if self.specification.in_parallax else u.pc
        given = self._given(parameter.name)
        return tuple(Entry.of(parameter, default if each is None else each, unit) for each in given)

    @cached_property
    def shape_entries(self) -> tuple[Entry, ...]:
        prior = self.specification.prior
        declared = {parameter.name: parameter for parameter in prior._declared}
        return tuple(
            replace(Entry.of(declared[source], prior.parameters[source]), name=source)
            if isinstance(source, str)
            else Entry(source)
            for source in prior._shape_sources
        )

    @cached_property
    def locations(self) -> tuple[Entry, ...]:
        prior = self.specification.prior
        if isinstance(prior, GGD):
            return (Entry(prior._standard_form()[0]),)
        entries = self.entries(LOCATION, self._default_location)
        fixed = [entry.source for entry in entries if not entry.is_free]
        check_nearest_first(fixed, self.specification.in_parallax)
        return entries

    @property
    def has_open_location(self) -> bool:
        """Whether the location has the default hyper-prior that owes nothing to the data."""
        return isinstance(self._default_location, LogNormal)

    @property
    def is_weak(self) -> bool:
        """Whether there is one distance, so uncertain that hyper-priors could move it."""
        is_single = len(self.locations) == 1 and self.locations[0].is_free
        return is_single and self.rough.is_weak and not self.surroundings

    @cached_property
    def typical_distance(self) -> float:
        """In pc: the middle of the location's hyper-prior, unless that is the open one."""
        if self.has_open_location:
            return 1000 / self.rough.positive
        location = float(np.mean([entry.quantile(0.5) for entry in self.locations]))
        return 1000 / location if self.specification.in_parallax else location

    def location_parallaxes(self, tail: float) -> Floats:
        """The parallaxes that leave out this share of the location's hyper-prior on each side."""
        if self.has_open_location:
            reach = 5 * self.rough.error * special.ndtri([tail, 1 - tail])
            return np.maximum(self.rough.positive + reach, 0.1 * self.rough.error)
        ends = self.locations[0].quantile(np.array([tail, 1 - tail]))
        return np.asarray(ends if self.specification.in_parallax else 1000 / ends[::-1])

    @cached_property
    def core(self) -> SkyCore:
        """The sky's densest place, among the stars that could be at the cluster's distance."""
        measurements, near = self.measurements, self.likely
        if self.specification.field and self.membership is None:
            low, high = self.location_parallaxes(0.02)
            parallax, margin = measurements.corrected_parallax, 2 * measurements.parallax_error
            close = near[((parallax + margin > low) & (parallax - margin < high))[near]]
            near = close if len(close) >= 10 else near
        return find_core(self.directions[near])

    @cached_property
    def clumps(self) -> list[Clump]:
        """Empty unless a list that was not searched plainly holds several groups."""
        return separate_clumps(self.measurements) if self.membership is None else []

    @cached_property
    def surroundings(self) -> Surroundings | None:
        """Where the group lies in space, if it is spread round the Sun."""
        found = find_surroundings(self.measurements) if self.membership is None else None
        return None if found and self.clumps else found

    @cached_property
    def sky_frame(self) -> Floats:
        """East, north and outward at the fixed centre, or else at the core."""
        center = self.specification.prior.parameters.get("center")
        if center is not None:
            return tangent_frame(unit_vectors(center.icrs.ra.deg, center.icrs.dec.deg))
        return tangent_frame(self.surroundings.centre if self.surroundings else self.core.direction)

    @property
    def outliers(self) -> np.ndarray:
        """The stars whose parallaxes spoil a plain fit. Round the Sun, they rightly differ."""
        measurements = self.measurements
        if self.surroundings:
            return np.zeros(measurements.n_stars, bool)
        return harmful_outliers(measurements.corrected_parallax, measurements.parallax_error)

    @property
    def projection_bias(self) -> float:
        """The share by which the mean distance of a round cluster's stars exceeds its centre's."""
        if self.surroundings:
            centre = float(np.linalg.norm(self.surroundings.centre))
            return float(1000 / self.rough.mean / centre - 1)
        stars = slice(None) if self.membership is None else self.likely
        cosines = self.directions[stars] @ self.core.direction
        # Field stars spread more widely than the members, so beside them the median is safer.
        return float(
            1 / max((np.median if self.specification.field else np.mean)(cosines), 0.1) - 1
        )

    def _given(self, name: str) -> tuple[Any, ...]:
        prior = self.specification.prior
        is_mixture = isinstance(prior, GaussianMixture)
        return prior._each(name) if is_mixture else (prior.parameters.get(name, 0.0),)  # type: ignore[attr-defined]

    @cached_property
    def _default_location(self) -> Normal | LogNormal | None:
        given, size = self._given("location"), 0.0
        if all(each is not None for each in given):
            return None
        if isinstance(self.specification.prior, Solid):
            if found := self.surroundings:
                return Normal(np.linalg.norm(found.centre), 2 * found.radius)
            # A wide body's centre is nearer than its stars.
            size = np.radians(find_core(self.directions[self.likely]).spread)
        rough, in_parallax = self.rough, self.specification.in_parallax
        if rough.is_weak:
            return WEAK_PARALLAX if in_parallax else WEAK_DISTANCE
        ends = np.maximum(rough.span, rough.mean / 5)
        mean, ends = (rough.mean, ends) if in_parallax else (1000 / rough.mean, 1000 / ends)
        std = mean * max(0.1, _WIDENING * rough.error / rough.mean, size)
        return Normal(mean, max(std, np.abs(ends - mean).max()) if len(given) > 1 else std)
