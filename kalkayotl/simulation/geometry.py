"""True positions of synthetic stars, in pc from the Sun along (east, north, outward)."""

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..priors import GaussianMixture, Prior
from ..priors.solid import Solid


def along_line_of_sight(
    prior: Prior, n_stars: int, angular_size: float, rng: np.random.Generator
) -> Floats:
    """Distances that follow the family exactly, and directions that do not depend on them."""
    distance = prior.sample(n_stars, seed=rng).to_value(u.pc)
    tangent = np.radians(angular_size) * rng.standard_normal((n_stars, 2))
    rays = np.column_stack([tangent, np.ones(n_stars)])
    return rays * (distance / np.linalg.norm(rays, axis=1))[:, None]


def in_three_dimensions(prior: Solid, n_stars: int, rng: np.random.Generator) -> Floats:
    positions = prior.sample_offsets(n_stars, seed=rng).to_value(u.pc)
    return positions + np.array([0.0, 0.0, prior._fixed()["location"]])


def spherical(prior: Prior, n_stars: int, rng: np.random.Generator) -> Floats:
    """The spherical cluster whose projection on any axis is the family.

    A uniform spherical shell projects to a uniform segment, and a symmetric profile with one peak
    is a stack of such segments. So a point under the profile names both a star's depth and its
    shell, whose radius is the profile's half-width at that height.
    """
    if isinstance(prior, GaussianMixture):
        return _spherical_mixture(prior, n_stars, rng)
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

    across = np.sqrt(outer**2 - depth**2)
    angle = rng.uniform(0, 2 * np.pi, n_stars)
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), outward])


def _spherical_mixture(prior: GaussianMixture, n_stars: int, rng: np.random.Generator) -> Floats:
    weights, parts = prior._parts()
    component = rng.choice(len(parts), n_stars, p=weights)
    positions = np.empty((n_stars, 3))
    for index, part in enumerate(parts):
        chosen = component == index
        positions[chosen] = spherical(part, int(chosen.sum()), rng)
    return positions


def uniform_in_cone(n_stars: int, radius: float, rng: np.random.Generator) -> Floats:
    """Unit vectors within ``radius`` degrees of the third axis."""
    drop = 2 * np.sin(np.radians(radius) / 2) ** 2 * rng.random(n_stars)
    across = np.sqrt(drop * (2 - drop))
    angle = rng.uniform(0, 2 * np.pi, n_stars)
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), 1 - drop])
