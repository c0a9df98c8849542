"""From a specification and some stars to a problem."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._typing import Floats
from ...exceptions import DataWarning
from ...hyperpriors import Gamma
from ...members.measurements import Measurements
from ...priors import Family
from ...priors.solid import Solid
from ...structure import sky_layout
from ...structure.footprint import Footprint
from ..errors.covariance import SkyCovariance
from ..parts.entries import Entry
from ..parts.observed import ObservedStars
from ..parts.part import Part
from ..parts.specification import Specification
from ..populations.base import ABUNDANCE, ClusterPopulation
from ..populations.field import FieldPopulation
from ..populations.first_look import FirstLook
from ..populations.line import LineCluster
from ..populations.solid import SolidCluster
from ..populations.tabulated_field import TabulatedField
from ..terms.cut import Cut
from ..terms.motion import Motion
from ..terms.motion_estimate import MotionEstimate, Placement, checked_motions
from ..terms.noise import Noise
from ..terms.offset import Offset
from ..terms.tails import Tails
from .problem import Group, Problem
from .reserved import check_free_name

#: Every kind of part, by the name that saved fits give it.
PARTS: dict[str, type[Part]] = {
    part.kind: part
    for part in (
        LineCluster,
        SolidCluster,
        FieldPopulation,
        TabulatedField,
        Offset,
        Noise,
        Tails,
        Cut,
        Motion,
    )
}
#: The largest share of a member list that is kinematic outliers. With more, the wide component and
#: the core could trade places, and the dispersion would have two peaks and no fixed meaning.
_MOST_WIDE = 0.25
#: It makes the groups' shares of the members Dirichlet(2).
_ABUNDANCE = Gamma(mean=1.0)


@dataclass(frozen=True)
class FoundGroup:
    """What a search knows of one group, at each of the stars that are fitted."""

    membership: Floats
    #: The fixed part of a member's log density; minus infinity if the star cannot be one.
    log_factor: Floats
    #: In mas, by their causes: errors that only this group's parallaxes share.
    own_errors: dict[str, float]


def pose_list(
    measurements: Measurements, sky: SkyCovariance, specification: Specification
) -> Problem:
    """One cluster, and perhaps a field, in a list as it is."""
    stars, look = _observe(measurements, specification), FirstLook(measurements, sky, specification)
    is_spatial, zeros = specification.prior.three_dimensional, np.zeros(measurements.n_stars)
    footprint = Footprint.of_cone(*measurements.cone) if is_spatial and measurements.cone else None
    field = None
    entries: dict[str, Entry] = {}
    if specification.field:
        log_area = 0.0
        if is_spatial:
            radius = (
                measurements.cone[2]
                if measurements.cone
                else sky_layout.enclosing_radius(look.directions)
            )
            log_area = math.log(4 * np.pi * np.sin(np.radians(max(radius, 1e-9)) / 2) ** 2)
        terms = (Noise(), *[Cut()] * (stars.limits is not None))
        field, entries = FieldPopulation.pose(look, log_factor=zeros - log_area, terms=terms)
    group = _pose_group(look, stars, zeros, footprint, entries)
    return Problem(measurements, stars, sky, specification, (group,), field)


def pose_found(
    measurements: Measurements,
    sky: SkyCovariance,
    specification: Specification,
    found: Sequence[FoundGroup],
    footprint: Footprint | None,
    field: FieldPopulation | None,
    field_entries: dict[str, Entry],
) -> Problem:
    """The groups that a search has found, and its field."""
    stars, groups = _observe(measurements, specification), []
    entries = field_entries | ({ABUNDANCE.name: Entry(_ABUNDANCE)} if len(found) > 1 else {})
    for each in found:
        look = FirstLook(measurements, sky, specification, each.membership, each.own_errors)
        groups.append(_pose_group(look, stars, each.log_factor, footprint, entries))
    return Problem(measurements, stars, sky, specification, tuple(groups), field)


def with_motions(problem: Problem, placements: Sequence[Placement]) -> Problem:
    """The problem with its velocity model, for groups that are known to lie about here."""
    motions = checked_motions(problem.measurements)
    model, stars = problem.specification.velocity, problem.stars
    assert model is not None
    assert stars.motions is not None
    is_given = model._radial_velocity is not None or model.parameters["velocity"] is not None
    is_plain_list = not (problem.is_searched or model._has_gradient)
    if (
        is_plain_list
        and not is_given
        and MotionEstimate.of(stars, placements[0]).radial_velocities_are_vague()
    ):
        # They would measure nothing, and their peaks would take the sampler minutes.
        stars = replace(stars, motions=stars.motions.without_radial())
    groups, listed = [], problem.whole_list or problem.measurements
    spin = problem.measurements.removed_spin
    for group, placement in zip(problem.groups, placements, strict=True):
        estimate = MotionEstimate.of(stars, placement).within_window(listed, spin)
        term, entries, at_fixed_distance = estimate.pose(model)
        if is_plain_list and model.parameters["wide_fraction"] is None:
            entries["wide_fraction"] = replace(entries["wide_fraction"], upper=_MOST_WIDE)
        population = replace(group.population, terms=(*group.population.terms, term))
        names = group.at_fixed_distance | at_fixed_distance
        groups.append(Group(group.look, population, {**group.entries, **entries}, names, estimate))
    for caution in motions.cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    assert stars.motions is not None
    errors = np.where(stars.motions.has_motion, np.sqrt(stars.motions.motion_variance[0]), 1e3)
    return replace(
        problem,
        stars=stars,
        groups=tuple(groups),
        field=problem.field and problem.field.beside(estimate),
        motion_sky=SkyCovariance(stars.direction.T, errors, motions.covariance),
    )


def _observe(measurements: Measurements, specification: Specification) -> ObservedStars:
    if isinstance(prior := specification.prior, Family):
        for shape in prior.shape_parameters:
            check_free_name(shape.name, f"`{shape.name}` of {type(prior).__name__}")
    if specification.velocity:
        checked_motions(measurements)
    return ObservedStars.of(measurements, with_motions=specification.velocity is not None)


def _pose_group(
    look: FirstLook,
    stars: ObservedStars,
    log_factor: Floats,
    footprint: Footprint | None,
    given: dict[str, Entry],
) -> Group:
    specification, prior = look.specification, look.specification.prior
    terms: list[Part] = [Noise()]
    entries: dict[str, Any] = {**given, **Noise.entries(specification)}
    if look.own_error:
        terms.insert(0, Offset())
        entries |= Offset.entries(look.own_error)
    if specification.tails:
        terms.append(Tails())
        entries |= Tails.entries(specification.tails, stars)
    if stars.limits is not None:
        terms.append(Cut())
    common: dict[str, Any] = {"log_factor": log_factor, "terms": tuple(terms)}
    population: ClusterPopulation
    if not isinstance(prior, Solid):
        population, own = LineCluster.pose(look, **common)
        return Group(look, population, own | entries)
    population, own = SolidCluster.pose(look, footprint, **common)
    is_angular = look.is_weak and prior.parameters["scale"] is None
    return Group(look, population, own | entries, frozenset(["scale"] * is_angular))
