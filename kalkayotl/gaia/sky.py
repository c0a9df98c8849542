"""Geometry on the celestial sphere, free of trouble at RA 0 and at the poles."""

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Floats


def unit_vectors(ra: Floats | float, dec: Floats | float) -> Floats:
    """Directions, shape (..., 3), of positions in degrees."""
    lon, lat = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def sky_position(vectors: Floats) -> tuple[Floats, Floats]:
    """Longitude in [0, 360) and latitude, in degrees, of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def tangent_frame(direction: Floats) -> Floats:
    """Rows: the unit vectors east, north and outward at a direction, or at each of several."""
    x, y, z = np.asarray(direction).T
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    (cos, across), (sin, up) = np.cos([lon, lat]), np.sin([lon, lat])
    frame = [[-sin, cos, 0 * z], [-up * cos, -up * sin, across], [across * cos, across * sin, up]]
    return np.array(frame).swapaxes(1, -1)


def separation(first: Floats, second: Floats) -> Floats:
    """Angles in degrees between directions, element by element."""
    return _angle_of_chord(np.linalg.norm(first - second, axis=-1))


def separation_matrix(first: Floats, second: Floats) -> Floats:
    """Angles in degrees between every pair of directions."""
    return _angle_of_chord(cdist(first, second))


def _angle_of_chord(chord: Floats) -> Floats:
    # Unlike the arccosine of a dot product, the chord keeps its precision for close pairs.
    return np.arcsin(np.minimum(0.5 * chord, 1.0)) * (360 / np.pi)


def sin_galactic_latitude(direction: Floats) -> float:
    """Of an ICRS unit vector."""
    return float(direction @ unit_vectors(192.85948, 27.12825))
