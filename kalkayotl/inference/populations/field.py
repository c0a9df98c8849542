"""Field stars: a log-normal population in a member list, or the density that a search measured."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ..._compiled import Record
from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ...hyperpriors import LogitNormal, LogNormal
from ...priors import Field
from ...priors.base import Profile
from ...priors.gaussian import NORMAL
from ...priors.outliers import MIN_WIDTH
from ...structure.footprint import enclosing_radius
from ..integral.records import LOGARITHMIC
from ..kernels.records import BACKWARD, FORWARD, gradient_of, total, values_of
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Entry, ObservedMotions, ObservedStars, per_star, record_type
from ..terms.motion import A
from ..terms.motion_estimate import MotionEstimate, radial_log_density
from ..terms.motion_window import chance_within
from ..terms.noise import Noise
from .base import Population
from .line import place_on_lines

DECLARED = tuple(
    Declared.of(each, "field_", neutral=0.5, is_shared=True) for each in Field._declared
)
_VALUES = record_type(*DECLARED)
_LOG_PEAK = -0.5 * math.log(2 * math.pi)
#: Contaminants of a member list were mostly chosen for moving like members. Their density is a
#: sum of normals round the cluster's motion: weights, multiples of the members' scatter, and km/s.
_CONTAMINANTS = np.array([[0.35, 1, 0], [0.25, 3, 0], [0.2, 10, 0], [0.15, 1, 40], [0.05, 1, 400]])
#: In a shorter list the first estimate follows each star so closely that all could pass for
#: contaminants. Only the last two, broad, normals are then used.
_FEWEST_TO_MIMIC = 5
#: The least width of a field beside the robust family, whose own tails reach far.
_BESIDE_HALO = 0.4


def _field(stage: int, part: Record, work: Record) -> None:
    given = values_of(part, work, _VALUES)
    if stage == FORWARD:
        place_on_lines(work, math.log(given.field_location), given.field_width, _LOG_PEAK)
    elif stage == BACKWARD:
        gradient = gradient_of(part, work, _VALUES)
        gradient.field_location += total(work.count, work.d_centre) / given.field_location
        gradient.field_width += total(work.count, work.d_width)


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldPopulation(Population):
    """The field stars of a member list: log-normal distances, and an even spread on the sky."""

    kind, declared, kernel, is_field = "field", DECLARED, _field, True
    label, allows_for = "field stars", "contamination by field stars"
    descriptions = {
        "field_fraction": "Share of field stars",
        "field_location": "Typical distance of the field stars",
        "field_width": "Spread of the field stars in ln(distance)",
    }
    outliers = {"field_fraction": "field stars"}
    # The hyper-prior of their distance is centred on the cluster's.
    growing = ("field_location",)
    geometry = LOGARITHMIC

    profile: Profile = NORMAL
    #: V(0): field stars take the correlated error as noise of their own.
    correlated_variance: float
    #: In a fit of velocities, the fixed log density of each star's motions.
    motion_log_density: Floats | None = per_star(default=None)
    #: Each star's own prior probability of membership; NaN where the field's share applies.
    prior_membership: Floats | None = per_star(default=None)

    @classmethod
    def pose(cls, field: Field, look: FirstLook, **common: Any) -> tuple[Self, dict[str, Any]]:
        """The population, and the entries of its values."""
        stars, membership = look.measurements, None
        (fraction, location, width), given = field._declared, field.parameters
        if field._use_membership and (membership := stars.membership) is None:
            raise InputError(
                Message(
                    "{use_membership} needs membership probabilities, and the table has none. Name "
                    "their column with {columns}.",
                    columns={"membership": "NAME"},
                )
            )
        if given["width"] is None:
            # A field barely wider than the cluster could take its halo, which gives the posterior a
            # second peak and calls members field stars. The sky shows the cluster's relative depth.
            least = _BESIDE_HALO if look.is_conditional else MIN_WIDTH
            beside_cluster = np.round(5 * np.radians(look.core.spread), 2)
            width = replace(width, lower=float(np.clip(beside_cluster, least, 1.0)))
        location = replace(location, default=LogNormal(look.typical_distance, 1.0))
        used = [fraction] if membership is None or np.isnan(membership).any() else []
        entries = {f"field_{p.name}": Entry.of(p, given[p.name]) for p in (*used, location, width)}
        log_density = np.zeros(stars.n_stars)
        if look.specification.prior.three_dimensional:
            radius = stars.cone[2] if stars.cone else enclosing_radius(look.directions)
            log_density -= math.log(4 * np.pi * np.sin(np.radians(max(radius, 1e-9)) / 2) ** 2)
        common |= {"log_factor": log_density, "correlated_variance": float(look.sky.at_zero)}
        return cls(prior_membership=membership, **common), entries

    def first_guess(self, look: FirstLook, parallax: float, depth: float) -> dict[str, Any]:
        """Beside a cluster at this parallax, which is this deep in parallax."""
        observed, error = look.measurements.corrected_parallax, look.measurements.parallax_error
        outside = np.abs(observed - parallax) > 3 * np.hypot(error, depth)
        guess = {"field_fraction": np.clip(outside.mean(), 0.05, 0.99)}
        if outside.sum() > 5:
            guess["field_location"] = 1000 / max(np.median(observed[outside]), 0.1)
        return guess

    def beside(self, cluster: MotionEstimate) -> Self:
        """With the density of motions that contaminants of this cluster have."""
        stars = cluster.stars
        normals = _CONTAMINANTS[0 if stars.has_motion.sum() >= _FEWEST_TO_MIMIC else -2 :]
        share, multiple, speed = normals.T[..., None]
        expected = np.einsum("j,ijn->in", cluster.velocity, stars.axes)
        own = stars.motion_variance + (expected[:2] / A) ** 2 * cluster.expected_variance
        spread2 = (multiple**2 * cluster.scatter**2 + speed**2) * (
            cluster.expected_parallax / A
        ) ** 2
        offset = stars.motion - expected[:2] / A * cluster.expected_parallax
        each = _log_normal(offset[:, None], own[:, None] + spread2).sum(axis=0)
        kept = np.ones(each.shape)
        if window := cluster.window:
            mean = (stars.motion - offset)[:, None]
            kept = chance_within(window.limits, mean, own[:, None] + spread2 + window.blur)
            each += window.members.log_listed(window.limits, window.blur)
        weights = share / np.sum(share * kept, axis=0)
        across = special.logsumexp(each, axis=0, b=weights) * stars.has_motion
        return replace(self, motion_log_density=across + cluster.contaminants_radial_density())

    def residual_variance(self, stars: ObservedStars) -> Floats:
        return np.full(len(stars), self.correlated_variance)

    def fixed_log_density(self) -> Floats:
        return self.log_factor + (
            0.0 if self.motion_log_density is None else self.motion_log_density
        )


def _log_normal(offset: Floats, variance: Floats) -> Floats:
    return -0.5 * (offset**2 / variance + np.log(2 * np.pi * variance))


#: Any share of a searched list may be members.
_FRACTION = LogitNormal(2.0, 3.0)
#: The shares of its radial velocities by their widths in km/s, round their median.
_RADIAL_SHARES = {40.0: 0.9, 200.0: 0.1}


@dataclass(frozen=True, kw_only=True, eq=False)
class TabulatedField(FieldPopulation):
    """The field of a list that was searched, whose density at each star is known and fixed.

    Its log-normal only gives field stars their distances.
    """

    kind, is_integrated = "tabulated_field", False
    declared = (DECLARED[0], *(replace(each, is_reported=False) for each in DECLARED[1:]))

    #: How many further stars can only be field.
    n_outsiders: int = 0

    @classmethod
    def measured(
        cls, field: Field, location: float, width: float, **fields: Any
    ) -> tuple[Self, dict[str, Any]]:
        """The population and the entries of its values, for a log-normal that is known."""
        fraction = replace(field._declared[0], default=_FRACTION)
        values = Entry.of(fraction, field.parameters["fraction"]), Entry(location), Entry(width)
        entries = {each.name: entry for each, entry in zip(DECLARED, values, strict=True)}
        return cls(terms=(Noise(),), **fields), entries

    def beside(self, cluster: MotionEstimate) -> Self:
        """Its `motion_log_density` is that of the radial velocities, which a fit may leave out."""
        return self if cluster.stars.has_radial.any() else replace(self, motion_log_density=None)


def field_radial_density(stars: ObservedMotions) -> Floats:
    """The log density of each star's radial velocity, were it a field star."""
    known = stars.radial_velocity[stars.has_radial]
    return radial_log_density(stars, np.median(known) if len(known) else 0.0, _RADIAL_SHARES)
