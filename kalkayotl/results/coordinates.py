"""Where a fit puts its centre and its stars, as coordinates and as the table of stars."""

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance, SkyCoord

from .._glossary import OF_STARS, described
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..inference.terms.motion_kernel import A
from .ages import mass_columns
from .kinematics import PROPER_MOTION, SPEED, Kinematics, center_position, has_motion
from .parameters import model_meta
from .stars import (
    DEFAULT_INTERVAL,
    group_columns,
    magnitude_columns,
    motion_columns,
    observed_columns,
    observed_values,
    show_as_limits,
    stars_table,
)
from .structure import center_draws
from .tables import ResultTable
from .view import GroupView


def center(view: GroupView) -> SkyCoord:
    posterior = view.posterior
    if "center_ra" not in posterior.units:
        raise InputError(
            f"The {posterior.settings['prior']} prior describes distances only and has no centre "
            "on the sky. Fit 'robust', or a family such as 'gaussian3d'."
        )
    found = Kinematics(posterior).center_motion() if has_motion(posterior) else {}
    motion = {
        name: u.Quantity(np.median(draws), unit)
        for name, (draws, unit, measured) in found.items()
        if measured
    }
    distance = Distance(np.median(view.draws("distance")), u.pc)
    known = {} if posterior.is_unbounded else {"distance": distance}
    return SkyCoord(*center_position(posterior) * u.deg, **known, **motion)


def center_samples(view: GroupView) -> SkyCoord:
    posterior, distance, (ra, dec) = view.posterior, view.draws("distance"), center_draws(view)
    known = {} if posterior.is_unbounded else {"distance": Distance(distance, u.pc)}
    if has_motion(posterior):
        kinematics = Kinematics(posterior)
        found = {k: each.draws for k, each in kinematics.center_motion().items() if each.measured}
        if "radial_velocity" in found:
            # Each draw has its own direction, and so its own axes on the sky.
            outward, east = unit_vectors(ra, dec), unit_vectors(ra + 90, 0 * dec)
            axes = np.array([east, np.cross(outward, east), outward])
            speeds = np.sum(axes * kinematics.flow.velocity, axis=-1)
            speeds[:2] *= 1000 / (A * distance)
            found = dict(zip(found, speeds, strict=True))
        known |= {
            name: u.Quantity(draws, SPEED if name == "radial_velocity" else PROPER_MOTION)
            for name, draws in found.items()
        }
    return SkyCoord(ra * u.deg, dec * u.deg, **known)


def stars(view: GroupView, statistic: str, interval: float) -> ResultTable:
    posterior, summary = view.posterior, view.stars(interval, statistic)
    has_center = "center_ra" in posterior.units
    table = stars_table(view.measurements, summary, statistic, cartesian=has_center)
    if "groups" in posterior.settings:
        table.update(group_columns(view.memberships))
    table.update(magnitude_columns(table, view.measurements.g_mag))
    table.update(motion_columns(view.summaries.motions(interval, statistic)))
    table.update(mass_columns(view, interval))
    if any(each.is_unbounded for each in view.posteriors):
        show_as_limits(table, *view.unbounded_stars(interval))
    table.update(observed_columns(observed_values(view.measurements)))
    table.meta.update(estimate=statistic, interval=float(interval))
    table.meta.update(model_meta(posterior))
    return described(
        table, OF_STARS | {"distance": f"Distance of the star, as posterior {statistic}"}
    )


def star_coordinates(view: GroupView, statistic: str) -> SkyCoord:
    distances = view.stars(statistic=statistic)[statistic]
    is_unbounded = view.unbounded_stars()[0]
    distance = Distance(np.where(is_unbounded, np.nan, distances), u.pc)
    found, units = view.summaries.motions(DEFAULT_INTERVAL, statistic), {}
    if found:
        units = dict.fromkeys(("pm_ra_cosdec", "pm_dec"), PROPER_MOTION)
        if any(Kinematics(each).radial_source for each in view.posteriors):
            units["radial_velocity"] = SPEED
    motion = {name: u.Quantity(found[name], unit) for name, unit in units.items()}
    known = {} if is_unbounded.all() else {"distance": distance}
    return SkyCoord(view.measurements.ra * u.deg, view.measurements.dec * u.deg, **known, **motion)
