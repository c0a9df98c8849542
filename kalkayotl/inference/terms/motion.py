"""Proper motions and radial velocities, as a change of the parallax that is integrated.

A member at d·r moves with v ~ N(v₀ + T(x - x₀), Σ). Its parallax and proper motions, less the
correlated errors and the part 1000·P·T·r / A, are `data` = ω·(1, `slope`) plus noise. The noise is
the `formal` covariance times κ², plus the dispersion's `scatter` times the square of a `pilot` ω.
In ω that density is a constant times N(parallax | ω, variance), which the integral takes.

The radial velocity, less the flow's at the Sun, is `radial` = `stretch`·d plus noise. It is a
further factor, conditional on the astrometry under a normal stand-in for the cluster's depth,
N(`prior_parallax`, `depth2`). `motion_density` has the formulae for one star.

Names that start with d_ hold the derivatives of the log likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._compiled import Record, as_int, inline, larger, log, routine
from ..._typing import Floats
from ...velocities import _DISPERSION, _GRADIENT, _OUTLIERS, _VELOCITY
from ..integral.records import BATCH, POINT, ROW, doubles, integers
from ..kernels.algebra import (
    Vector,
    add_axes_gradient,
    add_centre_gradient,
    add_form,
    apply,
    axes_power,
    centre_direction,
    combine,
    dot,
    put_symmetric,
    put_vector,
    symmetric_at,
    vector_at,
)
from ..kernels.records import (
    CHANNELS,
    FORWARD,
    PREPARE,
    add_variant,
    columns_of,
    drop_variant,
    gradient_of,
    portion_of,
    record_at,
    rows,
    state_of,
    total,
    values_of,
    variants_of,
)
from ..parts.part import (
    Declared,
    Named,
    ObservedStars,
    Reported,
    Term,
    axes_matrix,
    per_star,
    record_type,
)
from .motion_density import (
    LEAST_CHANCE,
    add_chance_gradient,
    add_radial,
    add_radial_gradient,
    combine_astrometry,
    gather_covariance_gradient,
    set_astrometry_gradient,
    set_chances,
)

#: A velocity in km/s is A times a proper motion in mas/yr over a parallax in mas.
A = 4.740470446
#: The trait of a variant that has the wider dispersion.
IS_WIDE = 1
#: The pilot parallax is held above this share of the expected one.
_LEAST_PILOT = 0.2

DECLARED = (
    # The population's own.
    Declared("location"),
    Declared("center_offset", shape=(2,), is_reported=False),
    # Along the ICRS axes, as is the dispersion's shape.
    Declared.of(_VELOCITY, shape=(3,), variables="velocity"),
    # If it is given, it replaces the velocity's part along the line of sight.
    Declared("center_radial_velocity", unit="km / s", is_reported=False),
    Declared.of(_DISPERSION),
    Declared(
        "dispersion_log_shape", shape=(5,), is_reported=False, variables="dispersion_log_shape"
    ),
    # Along east, north and outward at the cluster.
    Declared.of(_GRADIENT, shape=(3, 3), variables="local_gradient"),
    # A gradient that is the same along east and north.
    Declared("sky_expansion", unit="km / s / pc", is_reported=False),
    *(Declared.of(p, neutral=float("scale" in p.name), is_shared=True) for p in _OUTLIERS),
)
_VALUES = record_type(*DECLARED)
SETTINGS = doubles(
    (),
    "anchor_parallax",
    ("frame", np.float64, (3, 3)),
    *integers("has_wide is_anisotropic has_given_radial is_cut"),
)
COLUMNS = doubles(
    BATCH,
    "motion_covariance residual_variance radial_velocity radial_variance has_radial "
    "anchor depth2 own_weight log_factor",
    *rows(2, "motion motion_variance parallax_covariance"),
    # Under a cut: from the expected proper motion to its limits, and a variance from the depth.
    *rows(2, "to_low to_high depth_scatter"),
    *rows(3, "east north outward"),
)
STATE = doubles(
    ROW,
    "pilot prior_parallax is_free depth2 residual motion_residual radial radial_variance "
    "has_radial stretch parallax variance log_weight share moment1 moment2 "
    "d_pilot d_prior_parallax d_radial d_stretch d_kappa2 d_wide2 "
    "d_rv_tail_fraction d_binary_scale2",
    *rows(2, "slope d_slope to_low to_high depth_scatter", ROW),
    # Under a cut: for the core and the tail of the errors; and for each dispersion and axis too.
    *rows(2, "kept d_kept", ROW),
    *rows(8, "chance by_variance", ROW),
    *rows(3, "data d_data bend", ROW),
    *rows(6, "formal scatter inverse d_covariance d_scatter", ROW),
    # In ICRS: the gradient, the centre, the flow there and at the Sun, the dispersion's shape.
    ("gradient", np.float64, (3, 3)),
    *((name, np.float64, 3) for name in ("centre", "velocity", "at_sun")),
    ("shape", np.float64, (6, 1)),
)


@inline
def _local(frame: Record, vector: Vector) -> Vector:
    """From the ICRS axes to east, north and outward."""
    east, north, outward = vector_at(frame.T, 0), vector_at(frame.T, 1), vector_at(frame.T, 2)
    return dot(east, vector), dot(north, vector), dot(outward, vector)


@routine
def _set_flow(given: Record, settings: Record, state: Record) -> None:
    direction, frame = centre_direction(given.center_offset), settings.frame
    local = _local(frame, (given.velocity[0], given.velocity[1], given.velocity[2]))
    missing = (given.center_radial_velocity - dot(local, direction)) / direction[2]
    for a in range(3):
        state.velocity[a] = given.velocity[a] + settings.has_given_radial * missing * frame[2, a]
        state.centre[a] = given.location * dot(vector_at(frame, a), direction)
        for b in range(3):
            on_sky = frame[0, a] * frame[0, b] + frame[1, a] * frame[1, b]
            state.gradient[a, b] = given.sky_expansion * on_sky
            for j in range(3):
                for k in range(3):
                    state.gradient[a, b] += frame[j, a] * given.gradient[j, k] * frame[k, b]
    for a in range(3):
        state.at_sun[a] = state.velocity[a]
        for b in range(3):
            state.at_sun[a] -= state.gradient[a, b] * state.centre[b]
    put_symmetric(state.shape, 0, axes_power(given.dispersion_log_shape, 2.0))


@routine
def _predict(given: Record, settings: Record, motions: Record, state: Record, work: Record) -> None:
    """Fill what all the variants share."""
    stars, shift, count, tensor = portion_of(work), work.shift, work.count, state.gradient.T
    flow = state.at_sun[0], state.at_sun[1], state.at_sun[2]
    by_axis = vector_at(tensor, 0), vector_at(tensor, 1), vector_at(tensor, 2)
    shape, size2 = symmetric_at(state.shape, 0), given.dispersion**2
    moved = 1000 / given.location - settings.anchor_parallax if settings.anchor_parallax else 0.0
    for i in range(min(count, BATCH)):
        p, q = vector_at(motions.east, i), vector_at(motions.north, i)
        r = vector_at(motions.outward, i)
        along = dot(by_axis[0], r), dot(by_axis[1], r), dot(by_axis[2], r)
        state.slope[0, i], state.slope[1, i] = dot(p, flow) / A, dot(q, flow) / A
        state.radial[i] = motions.radial_velocity[i] - dot(r, flow)
        state.stretch[i] = dot(r, along)
        state.data[1, i] = motions.motion[0, i] - 1000 / A * dot(p, along)
        state.data[2, i] = motions.motion[1, i] - 1000 / A * dot(q, along)
        # In the order of a Symmetric over (radial, east, north), in km/s or (km/s)/A.
        on_r, on_p, on_q = apply(shape, r), apply(shape, p), apply(shape, q)
        state.scatter[0, i] = size2 * dot(r, on_r)
        state.scatter[1, i] = size2 / A**2 * dot(p, on_p)
        state.scatter[2, i] = size2 / A**2 * dot(q, on_q)
        state.scatter[3, i] = size2 / A * dot(p, on_r)
        state.scatter[4, i] = size2 / A * dot(q, on_r)
        state.scatter[5, i] = size2 / A**2 * dot(p, on_q)
    for i in range(count):
        state.data[0, i], state.formal[0, i] = stars.parallax[i], stars.variance[i]
        state.residual[i] = stars.residual_variance[i]
    for channel in range(CHANNELS):
        for i in range(count):
            state.data[channel, i] -= shift[channel, i]
    for i in range(count):
        state.formal[1, i] = motions.motion_variance[0, i]
        state.formal[2, i] = motions.motion_variance[1, i]
        state.formal[3, i] = motions.parallax_covariance[0, i]
        state.formal[4, i] = motions.parallax_covariance[1, i]
        state.formal[5, i] = motions.motion_covariance[i]
        state.motion_residual[i], state.depth2[i] = motions.residual_variance[i], motions.depth2[i]
        state.radial_variance[i] = motions.radial_variance[i]
        state.has_radial[i] = motions.has_radial[i]
        prior, least = motions.anchor[i] + moved, _LEAST_PILOT * motions.anchor[i]
        pilot = prior + motions.own_weight[i] * (state.data[0, i] - prior)
        state.prior_parallax[i], state.pilot[i] = prior, larger(pilot, least)
        state.is_free[i] = 1.0 if pilot > least else 0.0


@inline
def _count_radial(state: Record, count: int) -> int:
    """The stars with radial velocities are mostly first, so the rest are skipped."""
    while count > 0 and not state.has_radial[count - 1]:
        count -= 1
    return count


@inline
def _errors_of(variant: Record, place: int) -> int:
    """The place of the variant that has its errors and the usual dispersion."""
    return variant.origin if variant.traits & IS_WIDE else place


@routine
def _set_kept(given: Record, motions: Record, state: Record, work: Record) -> None:
    """Each star's chance of passing the cut, for each size of its errors.

    The share of stars with large errors is then that among those which pass, as a cut in parallax
    takes it to be.
    """
    variants, count, wide = variants_of(work), work.count, given.wide_fraction
    for row in range(2):
        for i in range(count):
            state.to_low[row, i] = motions.to_low[row, i]
            state.to_high[row, i] = motions.to_high[row, i]
            state.depth_scatter[row, i] = motions.depth_scatter[row, i]
            state.kept[row, i] = LEAST_CHANCE
    for v in range(work.n_variants):
        if variants[v].kind == POINT:
            is_wide, errors = variants[v].traits & IS_WIDE, _errors_of(variants[v], v)
            wide2, share = (given.wide_scale**2, wide) if is_wide else (1.0, 1 - wide)
            set_chances(state, count, errors, is_wide, variants[v].error_factor2, wide2, share)


@routine
def _set_kept_gradient(state: Record, work: Record) -> None:
    variants = variants_of(work)
    for i in range(work.count):
        state.d_kept[0, i] = state.d_kept[1, i] = 0.0
    for v in range(work.n_variants):
        errors, share = _errors_of(variants[v], v), variants[v].share
        for i in range(work.count if variants[v].kind == POINT else 0):
            state.d_kept[errors, i] -= share[i] / state.kept[errors, i]


@routine
def _forward(given: Record, settings: Record, motions: Record, state: Record, work: Record) -> None:
    """Fold the motions into the parallax, variance and weight of each observed variant."""
    variants, count, wide = variants_of(work), work.count, given.wide_fraction
    _predict(given, settings, motions, state, work)
    for v in range(work.n_variants if settings.has_wide else 0):
        if variants[v].kind == POINT:
            variants[add_variant(work, v, 1.0)].traits |= IS_WIDE
    if settings.is_cut:
        _set_kept(given, motions, state, work)
    n_radial = _count_radial(state, count)
    for v, variant in enumerate(variants[: work.n_variants]):
        if variant.kind != POINT:
            continue
        wide2 = given.wide_scale**2 if variant.traits & IS_WIDE else 1.0
        combine_astrometry(state, count, variant.error_factor2, wide2)
        add_radial(state, n_radial, wide2, given.rv_tail_fraction, given.binary_scale)
        log_share = math.log(wide if variant.traits & IS_WIDE else 1 - wide)
        for i in range(count):
            variant.parallax[i], variant.variance[i] = state.parallax[i], state.variance[i]
            variant.log_weight[i] += state.log_weight[i] + log_share + motions.log_factor[i]
        kept = state.kept[_errors_of(variant, v)]
        for i in range(count if settings.is_cut else 0):
            variant.log_weight[i] -= log(kept[i])


@routine
def _clear_gradient(state: Record, count: int) -> None:
    for i in range(count):
        state.d_pilot[i] = state.d_prior_parallax[i] = state.d_radial[i] = state.d_stretch[i] = 0.0
        state.d_rv_tail_fraction[i] = state.d_binary_scale2[i] = 0.0
        state.d_slope[0, i] = state.d_slope[1, i] = 0.0
        put_vector(state.d_data, i, (0.0, 0.0, 0.0))
        put_vector(state.bend, i, (0.0, 0.0, 0.0))
        put_symmetric(state.d_scatter, i, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0))


@routine
def _add_flow_gradient(
    given: Record, settings: Record, motions: Record, state: Record, count: int, gradient: Record
) -> None:
    """Carry the stars' derivatives back to the velocity, its gradient and its dispersion."""
    zero = (0.0, 0.0, 0.0)
    d_flow, d_x, d_y, d_z, d_tensor = zero, zero, zero, zero, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    d_moved = d_fraction = d_scale2 = d_log_size2 = 0.0
    for i in range(count):
        p, q = vector_at(motions.east, i), vector_at(motions.north, i)
        r = vector_at(motions.outward, i)
        across = combine(state.d_slope[0, i], p, state.d_slope[1, i], q)
        d_flow = combine(1.0, d_flow, 1.0, combine(1 / A, across, -state.d_radial[i], r))
        across = combine(state.d_data[1, i], p, state.d_data[2, i], q)
        d_along = combine(-1000 / A, across, state.d_stretch[i], r)
        d_x, d_y = combine(1.0, d_x, d_along[0], r), combine(1.0, d_y, d_along[1], r)
        d_z = combine(1.0, d_z, d_along[2], r)
        d = symmetric_at(state.d_scatter, i)
        for entry in range(6):
            d_log_size2 += state.d_scatter[entry, i] * state.scatter[entry, i]
        if settings.is_anisotropic:
            with_r = combine(d[0], r, 1 / A, combine(d[3], p, d[4], q))
            d_tensor = add_form(d_tensor, r, with_r)
            d_tensor = add_form(d_tensor, p, combine(d[1] / A**2, p, d[5] / A**2, q))
            d_tensor = add_form(d_tensor, q, combine(d[2] / A**2, q, 0.0, q))
        d_moved += state.d_prior_parallax[i]
        d_fraction += state.d_rv_tail_fraction[i]
        d_scale2 += state.d_binary_scale2[i]
    gradient.rv_tail_fraction += d_fraction
    gradient.binary_scale += 2 * given.binary_scale * d_scale2
    gradient.dispersion += 2 * d_log_size2 / given.dispersion
    if settings.is_anisotropic:
        shape, size2 = given.dispersion_log_shape, given.dispersion**2
        add_axes_gradient(shape, 2.0, d_tensor, size2, gradient.dispersion_log_shape)
    if settings.anchor_parallax:
        gradient.location -= 1000 * d_moved / given.location**2
    frame, d_rows, d_centre = settings.frame, (d_x, d_y, d_z), zero
    for a in range(3):
        for b in range(3):
            d_entry = d_rows[a][b] - d_flow[a] * state.centre[b]
            d_centre = combine(
                1.0, d_centre, -d_flow[a] * state.gradient[a, b], vector_at(frame, b)
            )
            on_sky = frame[0, a] * frame[0, b] + frame[1, a] * frame[1, b]
            gradient.sky_expansion += d_entry * on_sky
            for j in range(3):
                for k in range(3):
                    gradient.gradient[j, k] += frame[j, a] * d_entry * frame[k, b]
    direction, d_radial = centre_direction(given.center_offset), 0.0
    if settings.has_given_radial:
        d_radial = _local(frame, d_flow)[2] / direction[2]
        velocity = _local(frame, (state.velocity[0], state.velocity[1], state.velocity[2]))
        across = combine(1.0, velocity, -given.center_radial_velocity, direction)
        d_centre = combine(1.0, d_centre, -d_radial / given.location, across)
    gradient.center_radial_velocity += d_radial
    for a in range(3):
        gradient.velocity[a] += d_flow[a] - d_radial * dot(vector_at(frame, a), direction)
    gradient.location += add_centre_gradient(
        given.center_offset, given.location, d_centre, gradient.center_offset
    )


@routine
def _backward(
    given: Record, settings: Record, motions: Record, state: Record, work: Record, gradient: Record
) -> None:
    variants, count, wide = variants_of(work), work.count, given.wide_fraction
    _clear_gradient(state, count)
    n_radial, n_wide = _count_radial(state, count), 0
    if settings.is_cut:
        _set_kept_gradient(state, work)
    for v, variant in enumerate(variants[: work.n_variants]):
        if variant.kind != POINT:
            continue
        is_wide = variant.traits & IS_WIDE > 0
        wide2, n_wide = given.wide_scale**2 if is_wide else 1.0, n_wide + is_wide
        combine_astrometry(state, count, variant.error_factor2, wide2)
        for i in range(count):
            # The share, times the first two moments of the true parallax about the variant's.
            variance, state.share[i] = state.variance[i], variant.share[i]
            state.moment1[i] = -variance * variant.d_shift[i]
            state.moment2[i] = variance * (variant.share[i] + 2 * variance * variant.d_variance[i])
        set_astrometry_gradient(state, count)
        add_radial_gradient(state, n_radial, wide2, given.rv_tail_fraction, given.binary_scale)
        if settings.is_cut:
            share = wide if is_wide else 1 - wide
            add_chance_gradient(state, count, _errors_of(variant, v), as_int(is_wide), share)
        gather_covariance_gradient(state, count, wide2)
        variant.d_error_factor2, variant.is_settled = total(count, state.d_kappa2), 1
        gradient.wide_fraction += total(count, state.share) / (wide if is_wide else wide - 1)
        if is_wide:
            gradient.wide_scale += 2 * given.wide_scale * total(count, state.d_wide2)
    for _ in range(n_wide):
        drop_variant(work, 1.0)
    for channel in range(CHANNELS):
        for i in range(count):
            work.score[channel, i] = -state.d_data[channel, i]
            work.bend[channel, i] = state.bend[channel, i]
    for i in range(count):
        d_pilot = state.is_free[i] * state.d_pilot[i]
        work.score[0, i] -= motions.own_weight[i] * d_pilot
        state.d_prior_parallax[i] += (1 - motions.own_weight[i]) * d_pilot
    _add_flow_gradient(given, settings, motions, state, count, gradient)


def motion_kernel(stage: int, part: Record, work: Record) -> None:
    given, state = values_of(part, work, _VALUES), state_of(part, work, STATE)
    settings = record_at(part.settings, SETTINGS)
    if stage == PREPARE:
        _set_flow(given, settings, state)
    elif stage == FORWARD:
        _forward(given, settings, columns_of(part, work, COLUMNS), state, work)
    else:
        gradient = gradient_of(part, work, _VALUES)
        _backward(given, settings, columns_of(part, work, COLUMNS), state, work, gradient)


#: The variance that stands for a missing proper motion.
UNKNOWN = 1e10
#: In mas/yr: how far away the limit of an open side lies.
_OPEN = 1e9
_UNITS = {each.name: each.unit for each in DECLARED}


@dataclass(frozen=True, kw_only=True, eq=False)
class Motion(Term):
    """The last term. `MotionEstimate` poses it, once the positions have placed the group."""

    kind, declared, kernel = "motion", DECLARED, motion_kernel
    columns_type, settings_type, state_type = COLUMNS, SETTINGS, STATE
    trait, needs_data = IS_WIDE, True
    descriptions = {
        "velocity": "Heliocentric Cartesian velocity of the centre",
        "dispersion": "Velocity dispersion along one axis",
        "dispersion_correlation": "Correlations of the velocities' components: xy, xz and yz",
        "gradient": "Change of each velocity component (first index) along each axis (second)",
        "wide_fraction": "Share of the members with a wider velocity dispersion",
        "wide_scale": "Factor on the dispersion of those members",
        "rv_tail_fraction": "Share of the radial velocities in heavy tails",
        "binary_scale": "Width of those tails",
    }
    outliers = {
        "wide_fraction": "with dispersion × {wide_scale:.1f}",
        "rv_tail_fraction": "of radial velocities in heavy tails",
    }
    is_listed, growing = False, ("velocity", "dispersion")
    dimensions = {
        "velocity": ("axis",),
        "dispersion": ("axis",),
        "dispersion_correlation": ("axis_pair",),
        "gradient": ("axis", "along"),
    }

    #: Rows: east, north and outward at the group, in ICRS.
    sky_frame: Floats
    #: A member's true parallax is expected here, with this variance.
    expected_parallax: Floats = per_star()
    expected_variance: Floats = per_star()
    #: The weight of the star's own parallax against that expectation.
    own_weight: Floats = per_star()
    #: The centre's parallax for which the expectations hold, or 0 if they do not follow it.
    center_parallax: float
    has_wide: bool
    has_gradient: bool
    is_anisotropic: bool
    #: Whether `center_radial_velocity` is used.
    has_given_radial: bool = False
    #: If the list was cut: the lower limits of the proper motion east and north, then the upper.
    limits: Floats | None = None
    #: With a cut: each star's expected proper motion, and the variance that the depth and any
    #: softness of the edges add to it.
    expected_motion: Floats | None = per_star(default=None)
    depth_scatter: Floats | None = per_star(default=None)
    #: With soft edges: the log of each star's chance of passing, given its observed motion.
    log_listed: Floats | None = per_star(default=None)
    #: With a cut off the centre: the group's proper motion less the mean of those that pass.
    cut_offset: Floats | None = None

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        motions = stars.motions
        assert motions is not None
        observed = {name: value for name, value in vars(motions).items() if name in COLUMNS.fields}  # type: ignore[operator]
        if self.limits is not None:
            assert self.expected_motion is not None
            limits, open_ends = self.limits[..., None], np.array([-_OPEN, _OPEN])[:, None, None]
            reach = np.clip(limits - np.clip(self.expected_motion, *limits), -_OPEN, _OPEN)
            observed["to_low"], observed["to_high"] = np.where(motions.has_motion, reach, open_ends)
            observed["depth_scatter"] = self.depth_scatter
        if self.cut_offset is not None:
            observed["motion"] = motions.motion + self.cut_offset[:, None]
        log_listed = 0.0 if self.log_listed is None else self.log_listed
        return observed | {
            **dict(zip(("east", "north", "outward"), motions.axes, strict=True)),
            "residual_variance": np.where(motions.has_motion, motions.residual_variance, UNKNOWN),
            "log_factor": np.where(motions.has_motion, log_listed, math.log(2 * math.pi * UNKNOWN)),
            "anchor": self.expected_parallax,
            "depth2": self.expected_variance,
            "own_weight": self.own_weight,
        }

    def settings(self) -> dict[str, Any]:
        return {
            "anchor_parallax": self.center_parallax,
            "frame": self.sky_frame,
            "has_wide": self.has_wide,
            "is_anisotropic": self.is_anisotropic,
            "has_given_radial": self.has_given_radial,
            "is_cut": self.limits is not None,
        }

    def icrs_velocity(self, values: Named) -> Any:
        """The centre's, for NumPy or PyTensor values."""
        velocity = values["velocity"]
        if not self.has_given_radial:
            return velocity
        towards = (values["center_offset"] * math.radians(1)) @ self.sky_frame[:2]
        towards = towards + self.sky_frame[2]
        radial = values["center_radial_velocity"] * (towards**2).sum(axis=-1) ** 0.5
        missing = radial - (velocity * towards).sum(axis=-1)
        return velocity + missing[..., None] * self.sky_frame[2]

    def icrs_gradient(self, local: Any) -> Any:
        """For NumPy or PyTensor values."""
        rotation = np.multiply.outer(self.sky_frame, self.sky_frame).transpose(0, 2, 1, 3)
        return (local[..., None, None] * rotation).sum(axis=(-4, -3))

    def derived(self, values: Named, is_free: Callable[[str], bool]) -> dict[str, Reported]:
        found = {}
        if self.has_given_radial:
            found["velocity"] = Reported(self.icrs_velocity(values), _UNITS["velocity"], True)
        if self.has_gradient:
            tensor = self.icrs_gradient(values["gradient"])
            found["gradient"] = Reported(tensor, _UNITS["gradient"], is_free("gradient"))
        if self.is_anisotropic:
            # The dispersions along the ICRS axes, and their correlations: xy, xz and yz.
            shape = axes_matrix(values["dispersion_log_shape"], 2.0)
            free = is_free("dispersion_log_shape")
            widths = np.sqrt(np.diagonal(shape, axis1=-2, axis2=-1))
            first, second = np.triu_indices(3, 1)
            correlation = shape[..., first, second] / (widths[..., first] * widths[..., second])
            dispersions = values["dispersion"][..., None] * widths
            found["dispersion"] = Reported(dispersions, _UNITS["dispersion"], free)
            found["dispersion_correlation"] = Reported(correlation, "", free)
        return found
