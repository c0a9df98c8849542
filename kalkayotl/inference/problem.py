"""One family on one cluster: every value's hyper-prior, and the data as the kernels take them."""

import math
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import tangent_frame, unit_vectors
from ..hyperpriors import Dirichlet, HyperPrior, LogNormal, Normal
from ..members.measurements import Measurements
from ..priors import GGD, Field, GaussianMixture, Prior
from ..priors.mixture import check_nearest_first
from ..priors.parameters import LOCATION, SCALE, Parameter
from ..priors.solid import Solid
from . import sky_layout
from .defaults import default_location, default_scale, rough_parallax
from .entries import Entry
from .error_field import SkyCovariance
from .kernels import model as slots
from .kernels.coordinates import SLOT, Coordinates
from .kernels.model import COMPONENTS, StarModel
from .kernels.workspace import DISTANCE, LOGARITHMIC, PARALLAX, SOLID
from .shapes import STRETCH_BASIS, Shape

ERROR_SCALE = Parameter("error_scale", default=LogNormal(1.0, 0.5))
#: The standard deviation of each of an ellipsoid's five log-shape values.
_STRETCH_WIDTH = 0.7


class Problem:
    """`entries` follows the kernels' layout of the values; see `kernels.model`."""

    def __init__(
        self,
        measurements: Measurements,
        sky: SkyCovariance,
        prior: Prior,
        *,
        field: Field | None = None,
        space: str = "distance",
        error_scale: HyperPrior | None = None,
    ) -> None:
        if space not in ("distance", "parallax"):
            raise InputError(f'`space` must be "distance" or "parallax", not {space!r}.')
        self.measurements, self.sky, self.prior, self.field = measurements, sky, prior, field
        self.in_parallax = space == "parallax"
        self.shape = Shape(prior._profile, self._geometry(), field is not None)
        self.n_components = prior.components if isinstance(prior, GaussianMixture) else 1
        self.directions = unit_vectors(measurements.ra, measurements.dec)
        own_variance = measurements.parallax_error**2 + sky.at_zero - sky.shared_variance
        self.rough = rough_parallax(
            measurements.corrected_parallax, own_variance, sky.shared_variance
        )

        self.entries = [Entry(0.0)] * COMPONENTS + [Entry(1.0)] * (3 * self.n_components)
        for slot in (slots.SHAPE, slots.FIELD_LOCATION, slots.FIELD_WIDTH, slots.ERROR_SCALE):
            self.entries[slot] = Entry(1.0)
        if error_scale is not None:
            self.entries[slots.ERROR_SCALE] = _entry(ERROR_SCALE, error_scale)
        if isinstance(prior, GGD):
            location, scale, power = prior._standard_form()
            self.entries[COMPONENTS : COMPONENTS + 2] = Entry(location), Entry(scale)
            self.entries[slots.SHAPE] = Entry(power)
        else:
            self._set_cluster()
        if isinstance(prior, Solid):
            self._set_solid(prior)
        self.membership = self._set_field(field) if field else np.empty(0)

    def _geometry(self) -> int:
        prior = self.prior
        geometry = (
            LOGARITHMIC if isinstance(prior, GGD) else SOLID if prior.three_dimensional else None
        )
        if geometry is not None and self.in_parallax:
            raise InputError(f'The {prior.name} prior is a law of distances; use space="distance".')
        if geometry == LOGARITHMIC and self.field:
            raise InputError(
                f"The {prior.name} prior describes the field already; leave out `field`."
            )
        return geometry or (PARALLAX if self.in_parallax else DISTANCE)

    def _set_cluster(self) -> None:
        prior, count, unit = self.prior, self.n_components, u.mas if self.in_parallax else u.pc
        given = {
            name: prior._each(name)
            if isinstance(prior, GaussianMixture)
            else [prior.parameters[name]]
            for name in ("location", "scale")
        }
        if any(value is None for value in given["location"]):
            size = 0.0
            if prior.three_dimensional:
                size = np.radians(sky_layout.find_core(self.directions).spread)
            default = default_location(self.rough, self.in_parallax, count > 1, size)
        self.entries[COMPONENTS::3] = locations = [
            _entry(LOCATION, default if value is None else value, unit)
            for value in given["location"]
        ]
        check_nearest_first([e.source for e in locations if not e.is_free], self.in_parallax)
        scale = default_scale(self.typical_distance, self.in_parallax, self.field is not None)
        self.entries[COMPONENTS + 1 :: 3] = [
            _entry(SCALE, scale if value is None else value, unit) for value in given["scale"]
        ]
        if count > 1:
            weights = prior.parameters["weights"] or Dirichlet(5.0)
            if isinstance(weights, Dirichlet):
                weights = [Dirichlet(c) for c in np.broadcast_to(weights.concentration, count)]
            self.entries[COMPONENTS + 2 :: 3] = [Entry(weight) for weight in weights]
        source = prior._shape_source
        declared = {parameter.name: parameter for parameter in prior._declared}
        self.entries[slots.SHAPE] = (
            _entry(declared[source], prior.parameters[source])
            if isinstance(source, str)
            else Entry(source)
        )

    def _set_solid(self, prior: Solid) -> None:
        if self.core.spread < 1e-7 or self.measurements.n_stars < 3:
            raise InputError(
                f"The {prior.name} family measures the cluster on the sky, and needs at least "
                "three stars at different positions. Use a one-dimensional family."
            )
        if prior.parameters["center"] is None:
            offset = Entry(Normal(0.0, 2 * self.core.spread), -np.inf)
            self.entries[slots.EAST] = self.entries[slots.NORTH] = offset
        axes = prior._fixed_axes()
        self.entries[slots.STRETCH : slots.STRETCH + 5] = [
            Entry(
                Normal(0.0, _STRETCH_WIDTH) if axes is None else np.diag(b) @ np.log(axes), -np.inf
            )
            for b in STRETCH_BASIS
        ]

    def _set_field(self, field: Field) -> Floats:
        """Returns each star's prior probability of membership, -1 where the fraction applies."""
        membership = np.full(self.measurements.n_stars, -1.0)
        if field._use_membership:
            if self.measurements.membership is None:
                raise InputError(
                    "`use_membership` needs membership probabilities, and the table has none. Name "
                    'their column with columns={"membership": ...}.'
                )
            membership = np.nan_to_num(self.measurements.membership, nan=-1.0)
        (fraction, location, width), given = field._declared, field.parameters
        default = LogNormal(self.typical_distance, 1.0)
        self.entries[slots.FRACTION : slots.FIELD_WIDTH + 1] = (
            _entry(fraction, given["fraction"] if (membership < 0).any() else 0.5),
            _entry(location, default if given["location"] is None else given["location"]),
            _entry(width, given["width"]),
        )
        return membership

    @property
    def typical_distance(self) -> float:
        """The middle of the location's hyper-prior, in pc."""
        location = float(np.mean([entry.quantile(0.5) for entry in self.entries[COMPONENTS::3]]))
        return 1000 / location if self.in_parallax else location

    def location_parallaxes(self, tail: float) -> Floats:
        """The parallaxes that leave out this share of the location's hyper-prior on each side."""
        ends = self.entries[COMPONENTS].quantile(np.array([tail, 1 - tail]))
        return np.asarray(ends if self.in_parallax else 1000 / ends[::-1])

    @cached_property
    def core(self) -> sky_layout.SkyCore:
        """The sky's densest place, among the stars that could be at the cluster's distance."""
        measurements, near = self.measurements, slice(None)
        if self.field:
            low, high = self.location_parallaxes(0.02)
            parallax, margin = measurements.corrected_parallax, 2 * measurements.parallax_error
            close = (parallax + margin > low) & (parallax - margin < high)
            near = close if close.sum() >= 10 else near
        return sky_layout.find_core(self.directions[near])

    @cached_property
    def sky_frame(self) -> Floats:
        """East, north and outward at the fixed centre, or else at the core."""
        center = self.prior.parameters.get("center")
        if center is None:
            return tangent_frame(self.core.direction)
        return tangent_frame(unit_vectors(center.icrs.ra.deg, center.icrs.dec.deg))

    @cached_property
    def exchangeable(self) -> bool:
        """Whether components have one hyper-prior, so that they may swap and be sorted later."""
        first = self.entries[COMPONENTS : COMPONENTS + 3]
        same = self.entries[COMPONENTS:] == first * self.n_components
        return self.n_components > 1 and same and first[0].is_free

    @cached_property
    def free_slots(self) -> list[int]:
        """The values that have a coordinate; the last weight follows from the others."""
        return [slot for slot, entry in enumerate(self.entries[:-1]) if entry.is_free]

    def coordinates(self) -> Coordinates:
        number = {slot: n for n, slot in enumerate(self.free_slots)}
        records = [entry.slot(number.get(slot, 0)) for slot, entry in enumerate(self.entries)]
        is_solid = self.shape.geometry == SOLID
        has_edge = (
            is_solid and self.shape.profile.edge is not None and not (self.membership < 1).any()
        )
        error = float(np.mean(self.measurements.parallax_error**-2.0) ** -0.5)
        return Coordinates(
            np.array(records, SLOT),
            0 if self.exchangeable else -1 if self.in_parallax else 1,
            error if self.in_parallax else error * self.typical_distance**2 / 1000,
            *self.prior._ridge,
            is_solid,
            sky_layout.outline(self.directions @ self.sky_frame.T)
            if has_edge
            else np.empty((0, 3)),
        )

    def log_prior_normalisation(self) -> float:
        """What the kernel leaves out of the log prior, apart from the order of the components."""
        weights = [e.source.concentration for e in self.entries[COMPONENTS + 2 :: 3] if e.is_free]
        total = math.lgamma(sum(weights)) if weights else 0.0
        return total + sum(entry.log_normalisation() for entry in self.entries)

    def star_model(self, residual_variance: Floats) -> StarModel:
        measurements = self.measurements
        limits, direction, cone, area = np.empty((2, 0)), np.empty((3, 0)), np.empty((4, 0)), 1.0
        if measurements.parallax_range:
            declared = np.clip(measurements.parallax_range, -1e12, 1e12)
            limits = declared[:, None] - measurements.zero_point
        if self.shape.geometry == SOLID:
            direction = np.ascontiguousarray(self.sky_frame @ self.directions.T)
            if measurements.cone:
                ra, dec, radius = measurements.cone
                azimuths = 64 if self.entries[slots.STRETCH].is_free else 16
                cone = sky_layout.cone_nodes(self.core, unit_vectors(ra, dec), radius, azimuths)
                cone[:3] = self.sky_frame @ cone[:3]
                area = sky_layout.cone_area(radius)
            elif self.field:
                area = sky_layout.cone_area(sky_layout.enclosing_radius(self.directions))
        return StarModel(
            np.array(measurements.corrected_parallax, float),
            np.array(measurements.parallax_error**2, float),
            residual_variance,
            limits,
            direction,
            self.membership,
            np.ascontiguousarray(cone),
            math.log(area),
            float(self.sky.at_zero),
            self.shape.records(),
        )


def _entry(parameter: Parameter, value: Any, length_unit: u.UnitBase = u.pc) -> Entry:
    value = parameter.strip(parameter.default if value is None else value, length_unit)
    return Entry(value, parameter.lower, parameter.upper)
