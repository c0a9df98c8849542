"""Where synthetic stars lie: a cluster, and the field around it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import separation, tangent_frame, unit_vectors
from ..priors import Family, Field, GaussianMixture, Prior
from ..priors.base import Solid

_PILOT_STARS = 2000


class Cone(NamedTuple):
    axis: Floats
    radius: float


class Scene:
    """Draws true positions in ICRS axes. `axis` is the direction where no centre is given."""

    def __init__(
        self,
        prior: Prior,
        center: Any,
        axis: Floats | None,
        *,
        shape: str,
        angular_size: float | None,
        cone: Cone | None,
        field: Field | None,
        rng: np.random.Generator,
    ) -> None:
        own = prior.parameters.get("center")
        if own is not None and center is not None:
            raise InputError("The centre is given twice: in the prior and as `center`. Drop one.")
        if (center := center if own is None else own) is not None:
            if not isinstance(center, SkyCoord) or not center.isscalar:
                raise InputError(f"`center` must be one SkyCoord; got {center!r}.")
            angles = center.icrs.represent_as("unitspherical")
            axis = unit_vectors(angles.lon.deg, angles.lat.deg)
        elif axis is None:
            axis = cone.axis if cone else uniform_in_cone(1, 180.0, rng)[0]
        self.axis, self.cone = axis, cone
        self._members = _member_sampler(prior, shape, angular_size)
        # A fixed seed: these summaries set defaults, which must not vary between realisations.
        pilot = self._members(_PILOT_STARS, np.random.default_rng(0))
        distances = np.linalg.norm(pilot, axis=1)
        self.distance = float(np.median(distances))
        #: The position of the cluster's centre in pc; the Sun for a Galactic prior.
        self.center = prior._fixed_distance() * axis
        usual = {"fraction": 0.3, "location": self.distance, "width": 0.5}
        self._field = field._true_values(**usual) if field else None
        angles = separation(pilot / distances[:, None], np.array([0.0, 0.0, 1.0]))
        self._field_area = cone or Cone(axis, float(np.quantile(angles, 0.99)))

    @staticmethod
    def share_field(scenes: list["Scene"]) -> None:
        """Spread the field of several groups over one circle that holds them all."""
        if len(scenes) > 1 and scenes[0].cone is None:
            areas = [scene._field_area for scene in scenes]
            axis = tangent_frame(np.mean([area.axis for area in areas], axis=0))[2]
            radius = max(float(separation(area.axis, axis)) + area.radius for area in areas)
            for scene in scenes:
                scene._field_area = Cone(axis, min(radius, 180.0))

    def draw(self, n_stars: int, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
        """Positions in pc, and which stars are members."""
        positions = self._members(n_stars, rng) @ tangent_frame(self.axis)
        if self._field is None:
            return positions, np.ones(n_stars, dtype=bool)
        member = rng.random(n_stars) >= self._field["fraction"]
        rays = uniform_in_cone(n_stars, self._field_area.radius, rng)
        distances = rng.lognormal(np.log(self._field["location"]), self._field["width"], n_stars)
        field = distances[:, None] * rays @ tangent_frame(self._field_area.axis)
        return np.where(member[:, None], positions, field), member


def _is_symmetric(prior: Prior) -> bool:
    location = prior._fixed()["location"] * u.pc
    offsets = np.abs(prior.sample(_PILOT_STARS, seed=0) - location)
    offsets = offsets[offsets < location]
    near, far = (prior.pdf(location + side * offsets).value for side in (-1, 1))
    return bool(np.allclose(near, far, rtol=1e-3, atol=1e-3 * prior.pdf(location).value))


def _member_sampler(prior: Prior, shape: str, angular_size: float | None) -> Callable[..., Floats]:
    """A function that draws positions in pc from the Sun, along east, north and outward."""
    if shape not in ("line-of-sight", "spherical"):
        raise InputError(f'`geometry` must be "line-of-sight" or "spherical"; got {shape!r}.')
    if angular_size is not None and (isinstance(prior, Solid) or shape == "spherical"):
        raise InputError(
            "`angular_size` applies to the line-of-sight geometry only: in three dimensions the "
            "size on the sky follows from `scale`."
        )
    if isinstance(prior, Solid):
        return partial(_in_three_dimensions, prior)
    is_cluster = "location" in prior.parameters
    if shape == "spherical":
        if not is_cluster:
            raise InputError(f"{prior.name} describes the Galaxy, so it has no spherical form.")
        if isinstance(prior, Family) and not _is_symmetric(prior):
            raise InputError(
                f"{prior.name} is not symmetric about `location`, so no sphere projects to it. Use "
                'geometry="line-of-sight", or write a Family3D.'
            )
        return partial(_spherical, prior)
    if angular_size is None and is_cluster:
        distances = prior.sample(_PILOT_STARS, seed=0).to_value(u.pc)
        near, middle, far = np.quantile(distances, [0.16, 0.5, 0.84])
        angular_size = float(np.degrees(0.5 * (far - near) / middle))
    return partial(_along_line_of_sight, prior, 1.0 if angular_size is None else angular_size)


def _along_line_of_sight(
    prior: Prior, angular_size: float, n_stars: int, rng: np.random.Generator
) -> Floats:
    """Distances that follow the family exactly, and directions that do not depend on them."""
    distance = prior.sample(n_stars, seed=rng).to_value(u.pc)
    tangent = np.radians(angular_size) * rng.standard_normal((n_stars, 2))
    rays = np.column_stack([tangent, np.ones(n_stars)])
    return rays * (distance / np.linalg.norm(rays, axis=1))[:, None]


def _in_three_dimensions(prior: Solid, n_stars: int, rng: np.random.Generator) -> Floats:
    positions = prior.sample_offsets(n_stars, seed=rng).to_value(u.pc)
    return positions + np.array([0.0, 0.0, prior._fixed()["location"]])


def _spherical(prior: Prior, n_stars: int, rng: np.random.Generator) -> Floats:
    """The spherical cluster whose projection on any axis is the family.

    A uniform spherical shell projects to a uniform segment, and a symmetric profile with one peak
    is a stack of such segments. So a point under the profile names both a star's depth and its
    shell, whose radius is the profile's half-width at that height.
    """
    if isinstance(prior, GaussianMixture):
        weights, parts = prior._parts()
        component, positions = rng.choice(len(parts), n_stars, p=weights), np.empty((n_stars, 3))
        for index, part in enumerate(parts):
            positions[component == index] = _spherical(part, np.sum(component == index), rng)
        return positions
    location, scale = (prior._fixed()[name] for name in ("location", "scale"))
    outward = prior.sample(n_stars, seed=rng).to_value(u.pc)
    depth = np.abs(outward - location)
    height = prior.pdf(outward * u.pc) * (1 - rng.random(n_stars))

    inner, outer = depth, depth + scale
    while (inside := prior.pdf((location + outer) * u.pc) >= height).any():
        outer = np.where(inside, 2 * outer, outer)
    for _ in range(30):
        middle = 0.5 * (inner + outer)
        inside = prior.pdf((location + middle) * u.pc) >= height
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)

    return _round_axis(np.sqrt(outer**2 - depth**2), outward, rng)


def uniform_in_cone(n_stars: int, radius: float, rng: np.random.Generator) -> Floats:
    """Unit vectors within ``radius`` degrees of the third axis."""
    drop = 2 * np.sin(np.radians(radius) / 2) ** 2 * rng.random(n_stars)
    return _round_axis(np.sqrt(drop * (2 - drop)), 1 - drop, rng)


def _round_axis(across: Floats, along: Floats, rng: np.random.Generator) -> Floats:
    """Points at these distances from the third axis and along it, at random angles round it."""
    angle = rng.uniform(0, 2 * np.pi, len(along))
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), along])
