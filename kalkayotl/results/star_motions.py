"""The stars' velocities as columns, without those that need an unmeasured radial velocity."""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats, Integers
from ..inference.posterior.record import Posterior
from ..inference.posterior.star_motions import motion_blocks, predicted_radial_blocks
from ..members.measurements import Measurements
from .kinematics import Kinematics
from .statistics import summarize

_PREDICTED, _CARTESIAN = "predicted_radial_velocity", ("vx", "vy", "vz")
_NAMES = ("pm_ra_cosdec", "pm_dec", "radial_velocity", *_CARTESIAN, _PREDICTED)


def summarize_motions(
    measurements: Measurements,
    posteriors: Sequence[Posterior],
    memberships: Floats,
    interval: float,
    statistic: str,
) -> dict[str, Floats]:
    """Arrays by column, in mas/yr and km/s, with NaN for what is not measured.

    `memberships` has a column for each group of the model.
    """
    posterior = posteriors[0]
    observed, fitted = measurements.motions, posterior.fitted_index
    assert observed is not None
    ends = {name: ["std"] for name in _CARTESIAN} | {_PREDICTED: ["std", "lower", "upper"]}
    columns = {
        label: np.full(measurements.n_stars, np.nan)
        for name in _NAMES
        for label in (name, *(f"{name}_{end}" for end in ends.get(name, ())))
    }

    def fill(name: str, stars: Integers, draws: Floats) -> None:
        summary = summarize(draws, interval, with_mode=statistic == "mode")
        columns[name][stars] = summary[statistic]
        for end in ends.get(name, ()):
            columns[f"{name}_{end}"][stars] = summary[end]

    for block, found in motion_blocks(posterior.stars):
        for name, draws in found.items():
            fill(name, fitted[block], draws)

    is_member = memberships.sum(axis=1) >= 0.5
    knows_radial = {each.group: Kinematics(each).radial_source is not None for each in posteriors}
    is_predicted = (
        is_member
        & np.array([knows_radial[n] for n in sorted(knows_radial)])[memberships.argmax(axis=1)]
    )
    members = np.flatnonzero(is_predicted[fitted])
    for stars, draws in predicted_radial_blocks(posterior.stars, members):
        fill(_PREDICTED, fitted[stars], draws)

    has_motion = is_member | np.isfinite(observed.pmra)
    is_used = not Kinematics(posterior).radial_velocities_are_left_out
    has_radial = is_predicted | np.isfinite(observed.radial_velocity) & is_used
    for label, column in columns.items():
        if label.startswith(("pm_", *_CARTESIAN)):
            column[~has_motion] = np.nan
        if label.startswith(("radial", *_CARTESIAN)):
            column[~has_radial] = np.nan

    columns["radial_velocity"][~has_radial] = observed.radial_velocity[~has_radial]

    # The stars of a raw field that were never fitted keep what was observed.
    if posterior.outsiders is not None:
        index = posterior.outsiders.index
        columns["pm_ra_cosdec"][index] = observed.pmra[index]
        columns["pm_dec"][index] = observed.pmdec[index]
        columns["radial_velocity"][index] = observed.radial_velocity[index]
    return columns
