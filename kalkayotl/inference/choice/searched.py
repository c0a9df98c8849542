"""A list that is searched: find its groups, and fit only the stars that could belong to one."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._libraries import one_blas_thread
from ..._typing import Floats
from ...exceptions import DataWarning, InputError, NoClusterError
from ...members.measurements import Measurements, take
from ...priors.base import Solid
from ...search import Hint, Survey, find_cluster
from ...search.stars import has_useful_motions
from ...search.survey import LEAST_MEMBERSHIP
from ...structure.sky_layout import find_surroundings
from ...velocities import Isotropic
from ..errors.systematics import covariance_of_groups
from ..model.posing import FoundGroup, pose_found
from ..parts.observed import ObservedMotions
from ..parts.specification import Specification
from ..populations.field import TabulatedField, field_radial_density
from ..posterior.stars import Outsiders
from ..terms.noise import Noise
from .record import Choice


@one_blas_thread()
def search_list(measurements: Measurements, hint: Any, groups: Any) -> Survey | None:
    """None if the list is to be fitted as it is."""
    hint = Hint.parse(hint)
    # Round the Sun, only motions could tell a loose group from the field.
    is_loose = not (hint or has_useful_motions(measurements)) and groups in (None, 1, "auto")
    if is_loose and find_surroundings(measurements):
        return None
    try:
        survey = find_cluster(measurements, hint, groups)
    except NoClusterError:
        _warn_of_lost_motions(measurements)
        raise
    if survey is not None:
        _warn_of_lost_motions(measurements)
    return survey


@one_blas_thread()
def choose_found(
    whole: Measurements, survey: Survey, specification: Specification, may_add_motions: bool
) -> Choice:
    """The model of a survey's groups and field."""
    prior, count = specification.prior, len(survey.chosen)
    if count > 1 and prior.parameters.get("center") is not None:
        raise InputError(f"One `center` cannot be that of {count} groups. Leave it out.")
    if may_add_motions and survey.uses_motions and isinstance(prior, Solid):
        specification = replace(specification, velocity=Isotropic())
    possible = _possible(survey, has_field=specification.field is not None)
    kept = np.asarray(possible.any(axis=0))
    stars, memberships = take(whole, kept), [each.membership[kept] for each in survey.chosen]
    sky, errors = covariance_of_groups(stars, memberships, whole)
    found = []
    for each, is_possible, membership, own in zip(
        survey.chosen, possible, memberships, errors, strict=True
    ):
        log_factor = each.error_log_factor if prior.three_dimensional else each.log_factor
        if specification.velocity is None:
            # The motions still tell the groups and the field apart, as the search found them.
            log_factor = log_factor + each.motion_log_density
        found.append(FoundGroup(membership, np.where(is_possible, log_factor, -np.inf)[kept], own))

    density, outside = _field_log_density(whole, survey, specification), np.flatnonzero(~kept)
    field, entries = None, {}
    if specification.field:
        field = TabulatedField(
            log_factor=density[kept],
            terms=(Noise(),),
            correlated_variance=float(sky.at_zero),
            n_outsiders=len(outside),
        )
        entries = field.entries(specification.field, survey.field_location, survey.field_width)
    variance = whole.parallax_error[outside] ** 2 + sky.at_zero
    problem = pose_found(stars, sky, specification, found, survey.footprint, field, entries)
    return Choice(
        replace(problem, whole_list=whole),
        outsiders=Outsiders(outside, whole.corrected_parallax[outside], variance),
        outsiders_log_density=float(density[outside].sum()),
        survey=survey,
    )


def _possible(survey: Survey, *, has_field: bool) -> np.ndarray:
    """Which stars could belong to each group; without a field, every star belongs to one."""
    if has_field:
        return np.array([each.possible for each in survey.chosen])
    density = np.array([each.generous_log_density for each in survey.chosen])
    return np.asarray(density > density.max(axis=0) + np.log(LEAST_MEMBERSHIP))


def _field_log_density(whole: Measurements, survey: Survey, specification: Specification) -> Floats:
    is_spatial = specification.prior.three_dimensional
    density = survey.field_log_density_on_sky if is_spatial else survey.field_log_density
    if specification.velocity is None or whole.motions is None:
        return density
    return density + field_radial_density(ObservedMotions.of(whole))


def _warn_of_lost_motions(measurements: Measurements) -> None:
    if measurements.motions and (problem := measurements.motions.problem):
        message = f"The search for the cluster could not use the proper motions. {problem}"
        warnings.warn(message, DataWarning, stacklevel=7)
