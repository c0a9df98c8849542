"""A group's size and shape on the sky, as a table and in words."""

import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import separation, sky_position, unit_vectors
from ..inference.posterior.edge import tidal_radius
from .ages import mass_estimates
from .kinematics import Estimate
from .parameters import estimates_table
from .rounding import estimate
from .tables import ResultTable
from .view import GroupView

#: A smaller share of the members outside the footprint is not worth a remark.
_NOTABLE = 0.1


def half_number_radius(view: GroupView) -> Floats:
    """Draws in pc, joint with those of the distance."""
    assert view.sky is not None
    return view.sky.radius * view.draws("distance")


def center_draws(view: GroupView) -> tuple[Floats, Floats]:
    """Of the centre's RA and Dec: the family's own if it infers one, and else the profile's."""
    named, size = view.posterior.parameters, view.posterior.stars.n_draws
    if "center_ra" in named:
        return named["center_ra"].ravel(), named["center_dec"].ravel()
    if view.sky is None:
        fixed, stars = view.posterior.fixed, view.measurements
        mean = sky_position(view.membership @ unit_vectors(stars.ra, stars.dec))
        ra, dec = (
            fixed.get(f"center_{n}", each) for n, each in zip(("ra", "dec"), mean, strict=True)
        )
        return np.full(size, ra), np.full(size, dec)
    ra, dec = sky_position(view.sky.centers)
    middle = sky_position(view.sky.ellipse.center)[0]
    return middle + (ra - middle + 180) % 360 - 180, dec


def structure_estimates(view: GroupView) -> dict[str, Estimate]:
    distance, sky, membership = view.draws("distance"), view.sky, view.membership
    is_bounded = not view.posterior.is_unbounded
    if sky is None:
        noise = np.random.default_rng(0).standard_normal(len(distance))
        count = membership.sum() + np.sqrt(membership @ (1 - membership)) * noise
        radius = angle = ellipticity = position_angle = np.zeros(len(distance))
    else:
        count, radius, angle = sky.n_members, half_number_radius(view), 60 * np.degrees(sky.radius)
        ellipticity, position_angle = sky.ellipticity, sky.position_angle
    is_known = sky is not None
    found = {
        "n_members": Estimate(count, ""),
        "half_number_radius": Estimate(radius, "pc", is_known and is_bounded),
        "half_number_angle": Estimate(angle, "arcmin", is_known),
        "ellipticity": Estimate(ellipticity, "", is_known),
        "position_angle": Estimate(position_angle, "deg", is_known),
    }
    if (edge := tidal_radius(view.posterior)) is not None:
        found["tidal_radius"] = Estimate(edge, "pc", is_bounded)
    return found | mass_estimates(view)


def structure_table(view: GroupView, interval: float) -> ResultTable:
    if view.posterior.distance is None:
        raise InputError("A Galactic prior has no cluster to measure. Fit a cluster family.")
    table = estimates_table(structure_estimates(view), interval)
    table.meta.update(model=view.posterior.settings["prior"])
    if sky := view.sky:
        table.meta["share_outside_footprint"] = round(sky.share_outside, 3)
        table.meta["radius_reaches_beyond_footprint"] = sky.reaches_beyond_footprint
    return table


def _median_angle(view: GroupView) -> float:
    """Of the members in the list from the centre, in radians."""
    assert view.sky is not None
    stars = view.measurements
    angles = separation(unit_vectors(stars.ra, stars.dec), view.sky.ellipse.center)
    return float(
        np.radians(np.quantile(angles, 0.5, weights=view.membership, method="inverted_cdf"))
    )


def radius_texts(view: GroupView) -> list[str]:
    texts, is_bounded = [], not view.posterior.is_unbounded
    if sky := view.sky:
        radius = structure_estimates(view)[
            "half_number_radius" if is_bounded else "half_number_angle"
        ]
        size = estimate(radius.draws, radius.unit, tailed=True)
        texts.append(f"{size}, the half-number radius on the sky")
        if sky.is_elongated:
            angle = estimate(sky.position_angle, "deg")
            texts.append(
                f"ellipticity {estimate(sky.ellipticity, '')}, along {angle} east of north"
            )
        outside = f"the profile puts {sky.share_outside:.0%} of the members outside"
        if sky.reaches_beyond_footprint:
            texts.append(f"it reaches beyond the list's footprint, and is extrapolated: {outside}")
        elif sky.share_outside > _NOTABLE:
            texts.append(f"{outside} the list's footprint, and they are allowed for")
        if is_bounded and sky.share_outside > _NOTABLE:
            listed = np.median(view.draws("distance")) * _median_angle(view)
            texts.append(f"half of the listed members lie within {listed:.3g} pc")
    if is_bounded and (edge := tidal_radius(view.posterior)) is not None:
        texts.append(f"tidal radius {estimate(edge, 'pc', tailed=True)}")
    return texts
