"""The kernel of a cluster in space: lines of sight through an ellipsoid, and through its halo.

A `body` holds the centre c and the precision matrix P. The density is a function of
(r - c)ᵀ P (r - c). Along the direction n that is ((d - centre) / width)² + impact.
"""

import math

import numpy as np

from ..._compiled import Record, exp, inline, log, routine
from ..._typing import Floats
from ...priors.concentric import HALO_FRACTION, HALO_SCALE
from ...priors.parameters import LOCATION, SCALE
from ...priors.profile import MAX_SHAPES
from ..integral.calls import integrate
from ..integral.mass import profile_mass
from ..integral.records import BATCH, NOTHING, ROW, WHOLE, doubles, integers
from ..kernels.algebra import (
    Symmetric,
    Vector,
    add_axes_gradient,
    add_centre_gradient,
    apply,
    axes_power,
    centre_direction,
    combine,
    dot,
    vector_at,
)
from ..kernels.records import (
    FORWARD,
    PREPARE,
    columns_of,
    common_of,
    gradient_of,
    population_of,
    record_at,
    records_at,
    rows,
    values_of,
    weighed_of,
)
from ..kernels.variants import total
from ..parts.declaration import Declared, record_type
from .base import ABUNDANCE, FARTHEST, LEAST_SCALE, SHAPE

DECLARED = (
    Declared.of(LOCATION),
    Declared.of(SCALE),
    SHAPE,
    Declared.of(HALO_FRACTION),
    Declared.of(HALO_SCALE, neutral=1.0),
    # On the tangent plane of the cluster's frame, along whose axes the shapes are given too.
    Declared(
        "center_offset",
        shape=(2,),
        unit="deg",
        is_reported=False,
        variables=("center_east", "center_north"),
    ),
    Declared("log_shape", shape=(5,), is_reported=False),
    Declared("halo_log_shape", shape=(5,), is_reported=False),
    ABUNDANCE,
)
_VALUES = record_type(*DECLARED)
#: `nodes` is the address of batches of NODES, a quadrature over the footprint.
SETTINGS = np.dtype(integers("nodes n_nodes is_conditional has_free_shape"), align=True)
COLUMNS = doubles(BATCH, "", *rows(3, "direction"))
NODES = doubles(BATCH, "log_weight", *rows(3, "direction"))
#: The centre, and the precision matrix (xx, yy, zz, xy, xz, yz).
_BODY_SIZE = 9
#: For each component. The log of its weight over its mass, and the derivatives of the log mass.
STATE = doubles(
    _BODY_SIZE,
    "body d_log_mass d_body",
    *((name, np.float64) for name in ("log_factor", "d_log_scale")),
    ("d_shape", np.float64, MAX_SHAPES),
    ("by_star", np.float64, (_BODY_SIZE, ROW)),
)


@inline
def _unpack(body: Floats) -> tuple[Vector, Symmetric]:
    return (body[0], body[1], body[2]), (body[3], body[4], body[5], body[6], body[7], body[8])


@inline
def _sightline(
    centre: Vector, precision: Symmetric, direction: Vector
) -> tuple[float, float, Vector, Vector]:
    """The square of the width, the distance of the peak, P·n, and the centre's offset from it."""
    pulled = apply(precision, direction)
    width2 = 1 / dot(pulled, direction)
    peak = dot(pulled, centre) * width2
    return width2, peak, pulled, combine(1.0, centre, -peak, direction)


@routine
def _load_sightlines(lines: Record, direction: Floats, count: int, body: Floats) -> None:
    centre, precision = _unpack(body)
    for i in range(count):
        width2, peak, _, offset = _sightline(centre, precision, vector_at(direction, i))
        lines.centre[i], lines.width[i] = peak, math.sqrt(width2)
        lines.impact[i] = dot(apply(precision, offset), offset)


@routine
def _add_sightline_gradient(
    work: Record, direction: Floats, count: int, state: Record, d_body: Floats
) -> None:
    """Add to `d_body` the gradient of Σ share·(value + ln width), from the sums in `work`."""
    centre, precision = _unpack(state.body)
    by_star = state.by_star
    for i in range(min(count, BATCH)):
        x, y, z = vector_at(direction, i)
        width2, _, (px, py, pz), (dx, dy, dz) = _sightline(centre, precision, (x, y, z))
        qx, qy, qz = apply(precision, (dx, dy, dz))
        along, across = work.d_centre[i] * width2, work.d_impact[i]
        wide = -0.5 * width2 * (work.d_width[i] * math.sqrt(width2) + work.share[i])
        by_star[0, i] = along * px + 2 * across * qx
        by_star[1, i] = along * py + 2 * across * qy
        by_star[2, i] = along * pz + 2 * across * qz
        by_star[3, i] = along * x * dx + across * dx * dx + wide * x * x
        by_star[4, i] = along * y * dy + across * dy * dy + wide * y * y
        by_star[5, i] = along * z * dz + across * dz * dz + wide * z * z
        by_star[6, i] = along * (x * dy + y * dx) + 2 * (across * dx * dy + wide * x * y)
        by_star[7, i] = along * (x * dz + z * dx) + 2 * (across * dx * dz + wide * x * z)
        by_star[8, i] = along * (y * dz + z * dy) + 2 * (across * dy * dz + wide * y * z)
    for i in range(count):
        for entry in range(_BODY_SIZE):
            d_body[entry] += by_star[entry, i]


@routine
def _footprint_mass(settings: Record, work: Record, state: Record) -> float:
    """The log of a body's mass within the footprint; fills `d_shape` and `d_log_mass`."""
    common, profile = common_of(work), population_of(work).profile
    lines, term, found = common.lines, weighed_of(work)[0, 0].term, 0.0
    batches = records_at(settings.nodes, (settings.n_nodes + BATCH - 1) // BATCH, NODES)
    for b in range(len(batches)):
        nodes, count = batches[b], min(BATCH, settings.n_nodes - b * BATCH)
        _load_sightlines(lines, nodes.direction, count, state.body)
        integrate(lines, count, profile, WHOLE, common.integral, term)
        for i in range(count):
            mass = lines.width[i] * exp(term.value[i] + nodes.log_weight[i])
            work.share[i], work.d_centre[i] = mass, mass * term.d_centre[i]
            work.d_width[i], work.d_impact[i] = mass * term.d_width[i], mass * term.d_impact[i]
            found += mass
            for k in range(profile.n_shapes):
                state.d_shape[k] += mass * term.d_shape[k, i]
        _add_sightline_gradient(work, nodes.direction, count, state, state.d_log_mass)
    for entry in range(_BODY_SIZE):
        state.d_log_mass[entry] /= found
    for k in range(profile.n_shapes):
        state.d_shape[k] /= found
    return log(found)


@routine
def _prepare(given: Record, settings: Record, work: Record, state: Record, is_halo: bool) -> None:
    scale = given.scale * (given.halo_scale if is_halo else 1.0)
    direction = centre_direction(given.center_offset)
    shape = axes_power(given.halo_log_shape if is_halo else given.log_shape, -2.0)
    for entry in range(_BODY_SIZE):
        state.d_log_mass[entry] = 0.0
        state.body[entry] = (
            given.location * direction[entry] if entry < 3 else shape[entry - 3] / scale**2
        )
    for k in range(MAX_SHAPES):
        state.d_shape[k], common_of(work).lines.shape[k] = 0.0, given.shape[k]
    mass = state.d_log_scale = 0.0
    if settings.n_nodes:
        mass = _footprint_mass(settings, work, state)
    elif not settings.is_conditional:
        integral, profile = common_of(work).integral, population_of(work).profile
        mass = profile_mass(integral, profile, given.shape, NOTHING, state.d_shape)[0]
        mass, state.d_log_scale = mass + 3 * math.log(scale), 3.0
    state.log_factor = math.log(given.halo_fraction if is_halo else 1 - given.halo_fraction) - mass
    work.is_impossible |= scale < LEAST_SCALE or given.location > FARTHEST


@routine
def _add_body_gradient(
    given: Record, settings: Record, work: Record, state: Record, gradient: Record
) -> None:
    """From `state.d_body`, and from the component's share of the stars, back to the values."""
    is_halo, share = work.component > 0, total(work.count, work.share)
    d_log_scale = -share * state.d_log_scale
    for entry in range(_BODY_SIZE):
        state.d_body[entry] -= share * state.d_log_mass[entry]
        d_log_scale -= 2 * state.d_body[entry] * state.body[entry] if entry >= 3 else 0.0
    d_centre, d_precision = _unpack(state.d_body)
    gradient.location += add_centre_gradient(
        given.center_offset, given.location, d_centre, gradient.center_offset
    )
    gradient.scale += d_log_scale / given.scale
    gradient.halo_scale += d_log_scale / given.halo_scale if is_halo else 0.0
    gradient.halo_fraction += share / (given.halo_fraction - (not is_halo))
    for k in range(population_of(work).profile.n_shapes):
        gradient.shape[k] += work.d_shape[k] - share * state.d_shape[k]
    if settings.has_free_shape:
        scale = given.scale * (given.halo_scale if is_halo else 1.0)
        shape = given.halo_log_shape if is_halo else given.log_shape
        d_shape = gradient.halo_log_shape if is_halo else gradient.log_shape
        add_axes_gradient(shape, -2.0, d_precision, 1 / scale**2, d_shape)


def solid_kernel(stage: int, part: Record, work: Record) -> None:
    given, settings = values_of(part, work, _VALUES), record_at(part.settings, SETTINGS)
    states = records_at(work.memory + 8 * part.state, population_of(work).n_components, STATE)
    if stage == PREPARE:
        for j in range(len(states)):
            _prepare(given, settings, work, states[j], j > 0)
        return
    direction, state = columns_of(part, work, COLUMNS).direction, states[work.component]
    if stage == FORWARD:
        lines, log_factor = common_of(work).lines, state.log_factor
        for k in range(MAX_SHAPES):
            lines.shape[k] = given.shape[k]
        _load_sightlines(lines, direction, work.count, state.body)
        for i in range(work.count):
            work.log_factor[i] = log_factor + log(lines.width[i])
        return
    for entry in range(_BODY_SIZE):
        state.d_body[entry] = 0.0
    _add_sightline_gradient(work, direction, work.count, state, state.d_body)
    _add_body_gradient(given, settings, work, state, gradient_of(part, work, _VALUES))
