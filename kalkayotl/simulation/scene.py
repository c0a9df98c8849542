"""A cluster, and the field around it, set on the sky."""

from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import separation, tangent_frame
from ..priors import Family, GaussianMixture, Prior
from ..priors.solid import Solid
from . import geometry, options

_OUTWARD = np.array([0.0, 0.0, 1.0])
_PILOT_STARS = 2000


class Scene:
    """Draws true positions in ICRS axes."""

    def __init__(
        self,
        prior: Prior,
        *,
        shape: str,
        angular_size: Any,
        center: Any,
        cone: Any,
        field: Any,
        rng: np.random.Generator,
        axis: Floats | None = None,
    ) -> None:
        self.cone = options.resolve_cone(cone)
        self.axis = self._choose_axis(prior, center, axis, rng)
        self._members = _member_sampler(prior, shape, angular_size)
        # A fixed seed: these summaries set defaults, which must not vary between realisations.
        pilot = self._members(_PILOT_STARS, rng=np.random.default_rng(0))
        distances = np.linalg.norm(pilot, axis=1)
        self.distance = float(np.median(distances))
        location = _location(prior)
        #: The position of the cluster's centre in pc; None for a Galactic prior.
        self.center = None if location is None else location * self.axis
        self._field = options.resolve_field(field, self.distance)
        extent = float(np.quantile(separation(pilot / distances[:, None], _OUTWARD), 0.99))
        self._field_area = self.cone or options.Cone(self.axis, extent)

    @staticmethod
    def share_field(scenes: list["Scene"]) -> None:
        """Spread the field of several groups over one circle that holds them all."""
        if len(scenes) > 1 and scenes[0].cone is None:
            areas = [scene._field_area for scene in scenes]
            axis = tangent_frame(np.mean([area.axis for area in areas], axis=0))[2]
            radius = max(float(separation(area.axis, axis)) + area.radius for area in areas)
            for scene in scenes:
                scene._field_area = options.Cone(axis, min(radius, 180.0))

    def _choose_axis(
        self, prior: Prior, center: Any, default: Floats | None, rng: np.random.Generator
    ) -> Floats:
        own = prior.parameters.get("center")
        if own is not None and center is not None:
            raise InputError("The centre is given twice: in the prior and as `center`. Drop one.")
        if own is not None or center is not None:
            return options.direction("center", center if own is None else own)
        if default is not None:
            return default
        return self.cone.axis if self.cone else geometry.uniform_in_cone(1, 180.0, rng)[0]

    def draw(self, n_stars: int, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
        """Positions in pc, and which stars are members."""
        positions = self._members(n_stars, rng=rng) @ tangent_frame(self.axis)
        if self._field is None:
            return positions, np.ones(n_stars, dtype=bool)
        member = rng.random(n_stars) >= self._field.fraction
        rays = geometry.uniform_in_cone(n_stars, self._field_area.radius, rng)
        distances = rng.lognormal(np.log(self._field.location), self._field.width, n_stars)
        field = distances[:, None] * rays @ tangent_frame(self._field_area.axis)
        return np.where(member[:, None], positions, field), member


def _location(prior: Prior) -> float | None:
    if isinstance(prior, GaussianMixture):
        weights, parts = prior._parts()
        return float(np.dot(weights, [part._fixed()["location"] for part in parts]))
    return prior._fixed().get("location")


def _is_symmetric(prior: Prior) -> bool:
    location = prior._fixed()["location"] * u.pc
    offsets = np.abs(prior.sample(_PILOT_STARS, seed=0) - location)
    offsets = offsets[offsets < location]
    near, far = (prior.pdf(location + side * offsets).value for side in (-1, 1))
    return bool(np.allclose(near, far, rtol=1e-3, atol=1e-3 * prior.pdf(location).value))


def _member_sampler(prior: Prior, shape: str, angular_size: Any) -> Callable[..., Floats]:
    if shape not in ("line-of-sight", "spherical"):
        raise InputError(f'`geometry` must be "line-of-sight" or "spherical"; got {shape!r}.')
    if angular_size is not None and (isinstance(prior, Solid) or shape == "spherical"):
        raise InputError(
            "`angular_size` applies to the line-of-sight geometry only: in three dimensions the "
            "size on the sky follows from `scale`."
        )
    if isinstance(prior, Solid):
        return partial(geometry.in_three_dimensions, prior)
    is_cluster = "location" in prior.parameters
    if shape == "spherical":
        if not is_cluster:
            raise InputError(f"{prior.name} describes the Galaxy, so it has no spherical form.")
        if isinstance(prior, Family) and not _is_symmetric(prior):
            raise InputError(
                f"{prior.name} is not symmetric about `location`, so no sphere projects to it. Use "
                'geometry="line-of-sight", or write a Family3D.'
            )
        return partial(geometry.spherical, prior)
    if angular_size is not None:
        size = options.number("angular_size", angular_size, u.deg)
    elif is_cluster:
        distances = prior.sample(_PILOT_STARS, seed=0).to_value(u.pc)
        near, middle, far = np.quantile(distances, [0.16, 0.5, 0.84])
        size = float(np.degrees(0.5 * (far - near) / middle))
    else:
        size = 1.0
    return partial(geometry.along_line_of_sight, prior, angular_size=size)
