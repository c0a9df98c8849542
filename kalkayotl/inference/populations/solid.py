"""A cluster in space: lines of sight through an ellipsoid, and through any halo.

In the kernel, a `body` holds the centre c and the precision matrix P. The density is a function of
(r - c)ᵀ P (r - c). Along the direction n that is ((d - centre) / width)² + impact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._compiled import Record, exp, inline, log, routine
from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import separation, sky_position
from ...hyperpriors import LogNormal, Normal
from ...priors.base import HERMITE, MAX_SHAPES, Solid, Triaxial
from ...priors.gaussian import HALO_FRACTION, HALO_SCALE
from ...priors.parameters import LOCATION, SCALE
from ...structure.footprint import Footprint
from ..integral.quadrature import profile_mass
from ..integral.records import BATCH, NOTHING, ROW, SOLID, WHOLE, doubles, integers, integrate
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
    to_batches,
    total,
    values_of,
    weighed_of,
)
from ..parts.first_look import FirstLook, default_scale
from ..parts.part import (
    Declared,
    Entry,
    Named,
    ObservedStars,
    Reported,
    log_shape_entries,
    principal_axes,
    record_type,
    unbounded,
)
from ..terms.cut import Cut
from ..terms.window import SoftWindow
from .base import (
    ABUNDANCE,
    FARTHEST,
    LEAST_SCALE,
    ONE_SIGMA,
    SHAPE,
    ClusterPopulation,
    normal_mixture_range,
)

_DECLARED = (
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
_VALUES = record_type(*_DECLARED)
#: `nodes` is the address of batches of _NODES, a quadrature over the footprint.
_SETTINGS = np.dtype(integers("nodes n_nodes is_conditional has_free_shape"), align=True)
_COLUMNS = doubles(BATCH, "", *rows(3, "direction"))
_NODES = doubles(BATCH, "log_weight", *rows(3, "direction"))
#: The centre, and the precision matrix (xx, yy, zz, xy, xz, yz).
_BODY_SIZE = 9
#: For each component. The log of its weight over its mass, and the derivatives of the log mass.
_STATE = doubles(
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
    batches = records_at(settings.nodes, (settings.n_nodes + BATCH - 1) // BATCH, _NODES)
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


def _solid(stage: int, part: Record, work: Record) -> None:
    given, settings = values_of(part, work, _VALUES), record_at(part.settings, _SETTINGS)
    states = records_at(work.memory + 8 * part.state, population_of(work).n_components, _STATE)
    if stage == PREPARE:
        for j in range(len(states)):
            _prepare(given, settings, work, states[j], j > 0)
        return
    direction, state = columns_of(part, work, _COLUMNS).direction, states[work.component]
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


#: The standard deviation of each of an ellipsoid's five log-shape values.
STRETCH_WIDTH = 0.7
#: The width of the robust family's log-normal hyper-prior, round the median radius on the sky.
SCALE_WIDTH = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class SolidCluster(ClusterPopulation):
    kind, declared, kernel = "solid", _DECLARED, _solid
    columns_type, settings_type, state_type = _COLUMNS, _SETTINGS, _STATE
    descriptions = {
        "location": "Distance of the centre; for a fit in parallax space, its parallax",
        "scale": "Size parameter of the family",
        "center_ra": "Right ascension of the centre, ICRS",
        "center_dec": "Declination of the centre, ICRS",
        "halo_fraction": "Share of the members in the halo",
        "halo_scale": "Size of the halo over that of the core",
        "axes": "Semi-axes of the ellipsoid, the longest first",
        "major_axis_ra": "Right ascension towards which the longest axis points",
        "major_axis_dec": "Declination towards which the longest axis points",
        "halo_axes": "Semi-axes of the halo, the longest first",
        "halo_major_axis_ra": "Right ascension towards which the halo's longest axis points",
        "halo_major_axis_dec": "Declination towards which the halo's longest axis points",
    }
    dimensions = dict.fromkeys(("axes", "halo_axes"), ("axis",))
    growing = ("location", "scale", "axes", "halo_axes")
    geometry = SOLID

    #: Rows: east, north and outward at the cluster, in ICRS.
    sky_frame: Floats
    #: Whether it is normalised on each line of sight, and so has no density on the sky.
    is_conditional: bool = False
    is_triaxial: bool = False
    has_halo: bool = False
    #: A quadrature over the footprint: directions in ICRS, and solid angles; or the whole sky.
    footprint_directions: Floats | None = None
    footprint_weights: Floats | None = None

    @classmethod
    def pose(
        cls, look: FirstLook, footprint: Footprint | None, **common: Any
    ) -> tuple[Self, dict[str, Any]] | None:
        if not isinstance(prior := look.specification.prior, Solid):
            return None
        entries: dict[str, Any] = {
            "location": look.locations[0],
            "shape": look.shape_entries,
            "scale": look.entries(SCALE, _default_scale(look))[0],
        }
        common |= {"profile": prior._profile, "sky_frame": look.sky_frame}
        if look.is_conditional:
            return cls(is_conditional=True, **common), entries
        if look.core.spread < 1e-7 or look.measurements.n_stars < 3:
            raise InputError(
                f"The {prior.name} family measures the cluster on the sky, and needs at least "
                "three stars at different positions. Use a one-dimensional family."
            )
        if prior.parameters["center"] is None:
            entries["center_offset"] = (unbounded(Normal(0.0, 2 * look.core.spread)),) * 2
        entries["log_shape"] = log_shape_entries(prior._fixed_axes(), STRETCH_WIDTH)
        if has_halo := HALO_SCALE in prior._declared:
            entries["halo_log_shape"] = entries["log_shape"]
            for each in (HALO_FRACTION, HALO_SCALE):
                entries[each.name] = Entry.of(each, prior.parameters[each.name])
        if footprint:
            is_round = prior._fixed_axes() is not None and look.membership is None
            size = np.radians(look.core.spread)
            directions, weights = footprint.nodes(look.core.direction, size, 16 if is_round else 48)
            common |= {"footprint_directions": directions, "footprint_weights": weights}
        return cls(is_triaxial=isinstance(prior, Triaxial), has_halo=has_halo, **common), entries

    def first_guess(self, look: FirstLook, parallaxes: Floats, depths: Floats) -> dict[str, Any]:
        if found := look.surroundings:
            location, scale = float(np.linalg.norm(found.centre)), found.radius
        elif self.is_conditional:
            return {"location": 1000 / parallaxes[0]}
        else:
            location = 1000 / parallaxes[0]
            scale = location * np.radians(look.core.spread)
        return {"location": location, "scale": scale / (1 + self.has_halo)}

    @property
    def n_components(self) -> int:
        return 1 + self.has_halo

    @property
    def whole_power(self) -> int:
        # Dividing by the chance of passing a cut also removes the density on the sky.
        return bool(self.term(Cut) or self.term(SoftWindow)) - int(self.is_conditional)

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        return {"direction": self.sky_frame @ stars.direction}

    def settings(self) -> dict[str, Any]:
        flags = {"is_conditional": self.is_conditional, "has_free_shape": self.is_triaxial}
        if self.footprint_weights is None or self.footprint_directions is None:
            return flags
        nodes = {
            "direction": self.sky_frame @ self.footprint_directions,
            "log_weight": np.log(self.footprint_weights),
        }
        count = len(self.footprint_weights)
        index = np.append(np.arange(count), np.zeros(-count % BATCH, int)).reshape(-1, BATCH)
        return {**flags, "nodes": to_batches(_NODES, nodes, index), "n_nodes": count}

    def center_direction(self, values: Named) -> Floats:
        towards = np.radians(values["center_offset"]) @ self.sky_frame[:2] + self.sky_frame[2]
        return towards / np.linalg.norm(towards, axis=-1, keepdims=True)

    def distance(self, values: Named) -> Floats:
        return np.asarray(values["location"])

    def depth(self, values: Named) -> Floats:
        weights, scales = self._along_the_line(values)
        if self.has_halo:
            return normal_mixture_range(0 * scales, scales, weights)[1]
        return scales[..., 0] * self._half_ranges(values)

    def density(self, distance: Floats, values: Named) -> Floats:
        location, shape = float(values["location"]), tuple(self.shape_parameters(values))
        weights, scales = self._along_the_line(values)
        return weights @ [self.profile.shell_density(distance, location, s, *shape) for s in scales]

    def in_parallax(self, values: Named, stars: ObservedStars) -> tuple[Floats, Floats, Floats]:
        location = np.full((1, 1), values["location"])
        weights, scales = (each[:, None] for each in self._along_the_line(values))
        if self.is_conditional:
            location, scales = (each[None] for each in self.lines_of_sight(values, stars))
        elif not self.has_halo:
            scales = np.full((1, 1), min(values["scale"], self.depth(values)))
        return 1000 / location, 1000 * scales / location**2, weights

    def lines_of_sight(self, values: Named, stars: ObservedStars) -> tuple[Floats, Floats]:
        """Roughly the middle and the half-width of the body along each star's line, in pc."""
        distance, along = values["location"], self.sky_frame[2] @ stars.direction
        depth = np.full(len(along), self.depth(values))
        if self.profile.shortcut != HERMITE or self.has_halo:
            # Through a core with a halo, outer lines of sight are deeper.
            depth = 0.6 * np.sqrt(depth**2 + distance**2 * np.maximum(1 - along**2, 0))
        return np.sqrt((distance * np.maximum(along, 0)) ** 2 + 2 * depth**2), depth

    def derived(self, values: Named, is_free: Callable[[str], bool]) -> dict[str, Reported]:
        found = _angles("center", self.center_direction(values), is_free("center_offset"))
        for prefix, scale, log_shape in self._bodies(values) if self.is_triaxial else ():
            axes, directions = principal_axes(log_shape)
            major = directions[..., -1] @ self.sky_frame
            # An axis has no sign; take the end that agrees with the typical draw.
            typical = np.linalg.eigh(np.einsum("cdi,cdj->ij", major, major))[1][:, -1]
            typical *= 1 if typical @ self.sky_frame[2] >= 0 else -1
            major *= np.where(major @ typical < 0, -1, 1)[..., None]
            varies = any(map(is_free, ("log_shape", "scale", f"{prefix}scale")))
            found[f"{prefix}axes"] = Reported(scale[..., None] * axes[..., ::-1], "pc", varies)
            found |= _angles(f"{prefix}major_axis", major, is_free("log_shape"))
        return found

    def _bodies(self, values: Named) -> list[tuple[str, Floats, Floats]]:
        """For the core and any halo: the prefix of its names, its scale and its log shape."""
        scale = np.asarray(values["scale"])
        halo = "halo_", np.asarray(scale * values["halo_scale"]), values["halo_log_shape"]
        return [("", scale, values["log_shape"]), halo][: self.n_components]

    def _along_the_line(self, values: Named) -> tuple[Floats, Floats]:
        """Each component's weight and its scale towards us, along the last axis."""
        scales = []
        for _, scale, log_shape in self._bodies(values):
            axes, directions = principal_axes(log_shape)
            scales.append(scale * np.linalg.norm(axes * directions[..., 2, :], axis=-1))
        weights = [1 - values["halo_fraction"], values["halo_fraction"]][: self.n_components]
        return np.stack(weights, axis=-1), np.stack(scales, axis=-1)

    def _half_range(self, shape: tuple[float, ...], cells: int = 1024) -> float:
        # A slab |z| < x holds the inner spheres whole, and x/r of each outer one.
        x, mass = self.profile.tabulate(shape, 0.0, 2, cells)
        first_moment = self.profile.tabulate(shape, 0.0, 1, cells)[1]
        mass = np.maximum.accumulate(mass + x * (first_moment[-1] - first_moment))
        return float(np.interp(np.diff(ONE_SIGMA)[0] * mass[-1], mass, x))


def _default_scale(look: FirstLook) -> Any:
    distance = look.typical_distance
    if not look.is_conditional:
        return default_scale(distance, False, has_field=look.specification.field is not None)
    if look.surroundings:
        return LogNormal(look.surroundings.radius, SCALE_WIDTH)
    if look.core.spread < 1e-7 or len(look.likely) < 3:
        # The sky says nothing of the size.
        return default_scale(distance, in_parallax=False, has_field=True)
    if look.locations[0].is_free and not look.is_weak:
        allowed = 1000 / look.location_parallaxes(1e-4)[::-1]
        distance = float(np.clip(1000 / look.rough.mean, *allowed))
    angles = separation(look.directions[look.likely], look.sky_frame[2])
    # The median distance between the centre and the stars' lines of sight.
    radius = distance * float(np.sin(np.radians(min(np.median(angles), 90.0))))
    return LogNormal(radius, SCALE_WIDTH)


def _angles(name: str, vectors: Floats, is_free: bool) -> dict[str, Reported]:
    ra, dec = sky_position(vectors)
    middle = sky_position(vectors.mean(axis=(0, 1)))[0]
    ra = middle + (ra - middle + 180) % 360 - 180
    return {
        f"{name}_ra": Reported(ra, "deg", is_free),
        f"{name}_dec": Reported(dec, "deg", is_free),
    }
