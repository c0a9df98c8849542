"""Where a fit puts its centre and its stars, as coordinates and as the table of stars."""

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance, SkyCoord

from ..exceptions import InputError
from .ages import mass_columns
from .kinematics import PROPER_MOTION, SPEED, Kinematics, center_position, has_motion
from .limits import unbounded_stars
from .parameters import model_meta
from .stars import (
    DEFAULT_INTERVAL,
    group_columns,
    magnitude_columns,
    motion_columns,
    show_as_limits,
    stars_table,
)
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
    return SkyCoord(*center_position(posterior) * u.deg, distance, **motion)


def stars(view: GroupView, statistic: str, interval: float) -> ResultTable:
    posterior, summary = view.posterior, view.stars(interval, statistic)
    has_center = "center_ra" in posterior.units
    table = stars_table(view.measurements, summary, statistic, cartesian=has_center)
    if "groups" in posterior.settings:
        table.update(group_columns(view.memberships))
    table.update(magnitude_columns(table, view.measurements.g_mag))
    table.update(motion_columns(view.summaries.motions(interval, statistic)))
    table.update(mass_columns(view, interval))
    if any(each.distance_is_lower_limit for each in view.posteriors):
        show_as_limits(
            table, unbounded_stars(view.posteriors, view.summaries.memberships, interval)
        )
    table.meta.update(estimate=statistic, interval=float(interval))
    table.meta.update(model_meta(posterior))
    return table


def star_coordinates(view: GroupView, statistic: str) -> SkyCoord:
    distance = Distance(view.stars(statistic=statistic)[statistic], u.pc)
    found, units = view.summaries.motions(DEFAULT_INTERVAL, statistic), {}
    if found:
        units = dict.fromkeys(("pm_ra_cosdec", "pm_dec"), PROPER_MOTION)
        if any(Kinematics(each).radial_source for each in view.posteriors):
            units["radial_velocity"] = SPEED
    motion = {name: u.Quantity(found[name], unit) for name, unit in units.items()}
    return SkyCoord(view.measurements.ra * u.deg, view.measurements.dec * u.deg, distance, **motion)
