"""From a specification and some stars to a problem."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._typing import Floats
from ...exceptions import DataWarning, InputError
from ...hyperpriors import Gamma
from ...members.measurements import Measurements
from ...priors import Family
from ...priors.base import Solid
from ...structure.footprint import Footprint
from ..errors import SkyCovariance
from ..parts.first_look import FirstLook
from ..parts.part import Entries, Entry, ObservedStars, Part, Term
from ..parts.specification import Specification
from ..populations.base import ABUNDANCE, ClusterPopulation
from ..populations.field import FieldPopulation, TabulatedField
from ..populations.line import LineCluster
from ..populations.solid import SolidCluster
from ..terms.cut import Cut
from ..terms.motion import Motion
from ..terms.motion_estimate import MotionEstimate, Placement, checked_motions
from ..terms.noise import Noise
from ..terms.offset import Offset
from ..terms.tails import Tails
from ..terms.window import SoftWindow
from .problem import Group, Problem

#: A group is of the first kind that takes its family.
_CLUSTERS: tuple[type[ClusterPopulation], ...] = (SolidCluster, LineCluster)
#: In the order in which they are applied.
_TERMS: tuple[type[Term], ...] = (Offset, Noise, Tails, Cut, SoftWindow, Motion)
_KINDS: list[type[Part]] = [*_CLUSTERS, FieldPopulation, TabulatedField, *_TERMS]
#: Every kind of part, by the name that saved fits give it.
PARTS = {part.kind: part for part in _KINDS}
#: What the parts say of their parameters, gathered for the results.
DESCRIPTIONS = {name: text for part in PARTS.values() for name, text in part.descriptions.items()}
DIMENSIONS = {name: axes for part in PARTS.values() for name, axes in part.dimensions.items()}
GROWING = tuple(name for part in PARTS.values() for name in part.growing)
#: It makes the groups' shares of the members Dirichlet(2).
_ABUNDANCE = Gamma(mean=1.0)
#: So many members' radial velocities always have one peak.
_SURELY_ENOUGH = 20
#: The names that results and the PyMC model use, beside those that the parts describe.
_TAKEN = (
    *("distance", "depth", "center", "center_east", "center_north", "field_modes", "field_prior"),
    *("dispersion_log_shape", "mean_dispersion", "local_gradient"),
    *("values", "amplitudes", "parallaxes", "error_field", "stars", "statistic"),
    *("chain", "draw", "row", "component", "axis", "axis_pair", "along"),
)


@dataclass(frozen=True)
class FoundGroup:
    """What is known of one group, at each of the stars that are fitted."""

    #: None unless the list was searched.
    membership: Floats | None
    #: The fixed part of a member's log density; minus infinity if the star cannot be one.
    log_factor: Floats
    #: In mas, by their causes: errors that only this group's parallaxes share.
    own_errors: dict[str, float]


def pose(
    measurements: Measurements,
    sky: SkyCovariance,
    specification: Specification,
    found: Sequence[FoundGroup] = (),
    footprint: Footprint | None = None,
    field: tuple[FieldPopulation, dict[str, Entry]] | None = None,
) -> Problem:
    """The groups and the field that a search has found; or else one cluster in a list as it is."""
    if isinstance(prior := specification.prior, Family):
        for shape in prior.shape_parameters:
            check_free_name(shape.name, f"`{shape.name}` of {type(prior).__name__}")
    if specification.velocity:
        checked_motions(measurements)
    stars = ObservedStars.of(measurements, with_motions=specification.velocity is not None)
    groups = found or [FoundGroup(None, np.zeros(len(stars)), {})]
    looks = [
        FirstLook(measurements, sky, specification, each.membership, each.own_errors)
        for each in groups
    ]
    if not found and prior.three_dimensional and measurements.cone:
        footprint = Footprint.of_cone(*measurements.cone)
    if not found and specification.field:
        terms = tuple(term for term, _ in _pose_terms(looks[0], stars) if term.is_of_field)
        field = FieldPopulation.pose(specification.field, looks[0], terms=terms)
    population, entries = field or (None, {})
    entries = entries | ({ABUNDANCE.name: Entry(_ABUNDANCE)} if len(groups) > 1 else {})
    posed = tuple(
        _pose_group(look, stars, each.log_factor, footprint, entries)
        for look, each in zip(looks, groups, strict=True)
    )
    return Problem(measurements, stars, sky, specification, posed, population)


def with_motions(
    problem: Problem, placements: Sequence[Placement], *, with_radial: bool = True
) -> Problem:
    """The problem with its velocity model, for groups that are known to lie about here."""
    motions = checked_motions(problem.measurements)
    model, stars = problem.specification.velocity, problem.stars
    assert model is not None
    assert stars.motions is not None
    is_plain_list = not (problem.is_searched or model._has_gradient)
    if not with_radial:
        stars = replace(stars, motions=stars.motions.without_radial())
    groups, listed = [], problem.whole_list or problem.measurements
    spin = problem.measurements.removed_spin
    for group, placement in zip(problem.groups, placements, strict=True):
        estimate = MotionEstimate.of(stars, placement)
        # A search has measured its field as it is listed, so it cannot pass through a soft window.
        estimate = estimate.within_window(listed, spin, may_be_soft=not problem.is_searched)
        term, entries, at_fixed_distance = estimate.pose(model, is_plain_list)
        population = replace(group.population, terms=(*group.population.terms, term))
        names = group.at_fixed_distance | at_fixed_distance
        groups.append(Group(group.look, population, {**group.entries, **entries}, names, estimate))
    for caution in motions.cautions * with_radial:
        warnings.warn(caution, DataWarning, stacklevel=2)
    errors = np.where(estimate.stars.has_motion, np.sqrt(estimate.stars.motion_variance[0]), 1e3)
    return replace(
        problem,
        stars=stars,
        groups=tuple(groups),
        field=problem.field and problem.field.beside(estimate),
        motion_sky=SkyCovariance(stars.direction.T, errors, motions.covariance),
    )


def has_few_radial_velocities(problem: Problem) -> bool:
    """Whether one group's motion along the line of sight rests on a few stars alone."""
    model, estimate = problem.specification.velocity, problem.groups[0].motion
    assert model is not None
    assert estimate is not None
    is_given = model._radial_velocity is not None or model.parameters["velocity"] is not None
    if is_given or problem.groups[1:] or model._has_gradient:
        return False
    return 0 < estimate.n_radial < _SURELY_ENOUGH


def has_vague_radial_velocities(problem: Problem, values: Floats, membership: Floats) -> bool:
    """Whether those few would measure nothing, and only give the posterior many peaks.

    `values` are those at a peak of the problem, and `membership` is that from the astrometry.
    """
    model, estimate = problem.specification.velocity, problem.groups[0].motion
    assert model is not None
    assert estimate is not None
    as_field: Any = estimate.contaminants_radial_density()
    if isinstance(problem.field, TabulatedField):
        as_field = problem.field.motion_log_density
    elif problem.field:
        if estimate.stars.has_radial.sum() == 1:
            # Nothing would show whether it is a member's.
            return True
        # A member list's field is too uncertain to clear any one star.
        membership = membership.clip(max=1 - problem.layout.named(values)["field_fraction"])
    covariance = checked_motions(problem.measurements).covariance
    return estimate.radial_velocities_are_vague(model, membership, as_field, covariance)


def _pose_group(
    look: FirstLook,
    stars: ObservedStars,
    log_factor: Floats,
    footprint: Footprint | None,
    given: dict[str, Entry],
) -> Group:
    posed, prior = _pose_terms(look, stars), look.specification.prior
    common: dict[str, Any] = {"log_factor": log_factor, "terms": tuple(term for term, _ in posed)}
    population, own = next(
        filter(None, (kind.pose(look, footprint, **common) for kind in _CLUSTERS))
    )
    entries = own | given | {name: each for _, found in posed for name, each in found.items()}
    is_angular = isinstance(prior, Solid) and look.is_weak and prior.parameters["scale"] is None
    return Group(look, population, entries, frozenset(["scale"] if is_angular else []))


def _pose_terms(look: FirstLook, stars: ObservedStars) -> list[tuple[Term, Entries]]:
    return list(filter(None, (kind.pose(look, stars) for kind in _TERMS)))


def check_free_name(name: str, label: str) -> None:
    """Refuse a name for a user's own parameter that results could mistake for one of ours."""
    if name in (*_TAKEN, *DESCRIPTIONS):
        raise InputError(f"{label} has a name that the results use; rename it.")
    if "/" in name:
        raise InputError(f"{label} has a slash in its name, which a saved fit cannot hold.")
