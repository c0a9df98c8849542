"""A cluster in space, with a centre, a size and a shape; `sightlines` has its kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.sky import separation, sky_position
from ...hyperpriors import LogNormal, Normal
from ...priors import Concentric, robust
from ...priors.concentric import HALO_FRACTION, HALO_SCALE
from ...priors.parameters import SCALE
from ...priors.profile import HERMITE
from ...priors.solid import Solid, Triaxial
from ...structure.footprint import Footprint
from ..integral.geometry import SOLID
from ..kernels.records import batch_rows, to_batches
from ..parts.axes import log_shape_entries, principal_axes
from ..parts.entries import Entry, unbounded
from ..parts.observed import ObservedStars
from ..parts.part import Named, Reported
from ..terms.cut import Cut
from .base import ONE_SIGMA, ClusterPopulation, normal_mixture_range
from .defaults import default_scale
from .first_look import FirstLook
from .sightlines import COLUMNS, DECLARED, NODES, SETTINGS, STATE, solid_kernel

#: The standard deviation of each of an ellipsoid's five log-shape values.
STRETCH_WIDTH = 0.7


@dataclass(frozen=True, kw_only=True, eq=False)
class SolidCluster(ClusterPopulation):
    kind, declared, kernel = "solid", DECLARED, solid_kernel
    columns_type, settings_type, state_type = COLUMNS, SETTINGS, STATE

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
    ) -> tuple[Self, dict[str, Any]]:
        """The population, and its entries."""
        prior = look.specification.prior
        assert isinstance(prior, Solid)
        entries: dict[str, Any] = {"location": look.locations[0], "shape": look.shape_entries}
        entries["scale"] = look.entries(SCALE, _default_scale(look))[0]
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
        if has_halo := isinstance(prior, Concentric):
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
    def geometry(self) -> int:
        return SOLID

    @property
    def n_components(self) -> int:
        return 1 + self.has_halo

    @property
    def whole_power(self) -> int:
        # Dividing by the chance of passing a cut also removes the density on the sky.
        return (self.term(Cut) is not None) - int(self.is_conditional)

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        return {"direction": self.sky_frame @ stars.direction}

    def settings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"is_conditional": self.is_conditional}
        if self.footprint_weights is not None and self.footprint_directions is not None:
            count = len(self.footprint_weights)
            nodes = {"direction": self.sky_frame @ self.footprint_directions}
            nodes["log_weight"] = np.log(self.footprint_weights)
            found |= {"nodes": to_batches(NODES, nodes, batch_rows(count)), "n_nodes": count}
        return found | {"has_free_shape": self.is_triaxial}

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
        return LogNormal(look.surroundings.radius, robust.SCALE_WIDTH)
    if look.core.spread < 1e-7 or len(look.likely) < 3:
        # The sky says nothing of the size.
        return default_scale(distance, in_parallax=False, has_field=True)
    if look.locations[0].is_free and not look.is_weak:
        allowed = 1000 / look.location_parallaxes(1e-4)[::-1]
        distance = float(np.clip(1000 / look.rough.mean, *allowed))
    angles = separation(look.directions[look.likely], look.sky_frame[2])
    return LogNormal(robust.sky_radius(distance, angles), robust.SCALE_WIDTH)


def _angles(name: str, vectors: Floats, is_free: bool) -> dict[str, Reported]:
    ra, dec = sky_position(vectors)
    middle = sky_position(vectors.mean(axis=(0, 1)))[0]
    ra = middle + (ra - middle + 180) % 360 - 180
    return {
        f"{name}_ra": Reported(ra, "deg", is_free),
        f"{name}_dec": Reported(dec, "deg", is_free),
    }
