"""Where a cluster lies in the Galaxy."""

import astropy.units as u
import numpy as np
from astropy.coordinates import Galactocentric

from ..._typing import Floats
from ...gaia.sky import sky_position, unit_vectors
from ..estimates import Estimate, Quantity
from ..kinematics import galactic_axes
from ..view import GroupView
from .astrometry import coordinate


def _directions(view: GroupView) -> Floats:
    """Draws of the centre's unit vector, in ICRS."""
    return view.once("directions", lambda: unit_vectors(*view.center))


def _on_galactic_axes(view: GroupView) -> Floats:
    return _directions(view) @ galactic_axes().T


@Quantity("Galactic longitude of the centre", "Galactic longitude", "l")
def l(view: GroupView) -> Estimate:  # noqa: E743
    draws = np.unwrap(sky_position(_on_galactic_axes(view))[0], period=360)
    return coordinate(draws - 360 * np.floor(np.median(draws) / 360))


@Quantity("Galactic latitude of the centre", "Galactic latitude", "b")
def b(view: GroupView) -> Estimate:
    return coordinate(sky_position(_on_galactic_axes(view))[1])


@Quantity("Distance modulus, without the extinction", "Distance modulus", "(m-M)_0")
def distance_modulus(view: GroupView) -> Estimate:
    return view["distance"].derived(5 * np.log10(view.draws("distance") / 10), "mag")


def _along(view: GroupView, axis: int) -> Estimate:
    draws = view.draws("distance") * _on_galactic_axes(view)[:, axis]
    return Estimate(draws, "pc", view["distance"].measured)


@Quantity("Position from the Sun, towards the Galactic centre", "Heliocentric Galactic X", "X")
def galactic_x(view: GroupView) -> Estimate:
    return _along(view, 0)


@Quantity("Position from the Sun, along the Galaxy's rotation", "Heliocentric Galactic Y", "Y")
def galactic_y(view: GroupView) -> Estimate:
    return _along(view, 1)


@Quantity("Position from the Sun, towards the north Galactic pole", "Heliocentric Galactic Z", "Z")
def galactic_z(view: GroupView) -> Estimate:
    return _along(view, 2)


@Quantity(
    "Distance from the Galactic centre, in space, for Astropy's default Galactocentric frame",
    "Galactocentric distance",
    r"R_\mathrm{GC}",
    line="Galaxy",
)
def galactocentric_radius(view: GroupView) -> Estimate:
    frame = Galactocentric()
    middle, reach = frame.galcen_coord, frame.galcen_distance.to_value(u.pc)
    position = view.draws("distance")[:, None] * _directions(view)
    draws = np.linalg.norm(position - reach * unit_vectors(middle.ra.deg, middle.dec.deg), axis=1)
    method = f"The Galactocentric distance takes the Sun to be {reach:g} pc from the centre."
    place = "l {:.3f}, b {:+.3f} deg".format(*(np.median(view.draws(name)) for name in "lb"))
    wording = f"{place}; Z = {view['galactic_z']}; {{}} from the centre"
    return Estimate(draws, "pc", view["distance"].measured, wording=wording, method=method)
