"""From the arguments of a fit to the model that they stand for.

The default fit, and any with `groups`, first searches the list, and fits what the search finds. A
member list is fitted as it is.
"""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._libraries import one_blas_thread
from ..._messages import Message, Option, Phrase
from ...exceptions import DataWarning, InputError
from ...members import Measurements, take
from ...members.selection import without_plain_cuts
from ...priors.base import Solid
from ...priors.registry import intended_prior, is_auto
from ...search.finder import LEAST_MEMBERSHIP, MOST_GROUPS, Survey, find_cluster
from ...velocities import default_velocity, resolve_velocity
from ..errors import SkyCovariance, covariance_of_groups, sky_covariance
from ..model.posing import FoundGroup, pose
from ..model.problem import Problem
from ..parts.part import ObservedMotions
from ..parts.specification import ErrorModel, Specification
from ..populations.field import TabulatedField, field_radial_density
from ..posterior.record import Posterior
from ..posterior.stars import Outsiders
from ..terms.motion_estimate import can_fit_motions

if TYPE_CHECKING:
    from ..sampling.pilot import Peaks


@dataclass(frozen=True)
class Choice:
    """A model that is about to be fitted."""

    problem: Problem
    #: Completes "chosen because ..."; None if the user chose.
    reason: str | None = None
    peaks: "Peaks | None" = None
    #: For a list that was searched: what was found, and the stars that `problem` leaves out.
    survey: Survey | None = None
    outsiders: Outsiders | None = None
    outsiders_log_density: float = 0.0
    #: What the user gave as `groups`.
    groups: int | str | None = None
    #: With isochrones: it gives a group's posterior its age, extinction, metallicity and masses.
    add_diagram: Callable[[Posterior], Posterior] | None = None

    def complete(self, posteriors: tuple[Posterior, ...]) -> tuple[Posterior, ...]:
        """With what the isochrones and the search add to the result."""
        if self.add_diagram:
            posteriors = tuple(map(self.add_diagram, posteriors))
        return tuple(map(self._with_search, posteriors))

    def _with_search(self, posterior: Posterior) -> Posterior:
        search, doubts = None, posterior.findings.doubts
        if survey := self.survey:
            own, others = survey.chosen[posterior.group].candidate, survey.others
            search = {"cluster": asdict(own), "others": list(map(asdict, others))}
            doubts = [*filter(None, [survey.doubt]), *doubts]
        return replace(
            posterior,
            model=replace(posterior.model, choice=self.reason, groups=self.groups, search=search),
            findings=replace(posterior.findings, doubts=doubts),
            outsiders=self.outsiders,
        )


#: The most stars in one fit.
MAX_STARS = 300_000
HINT_NEEDS_SEARCH = Message(
    "{hint} guides the search of a raw field, which only the default fit and one with {} make. "
    "Give {groups}; or leave out the prior, {field}, {space} and {parametrization}; or else give "
    "{location} a hyper-prior.",
    Option("groups"),
    groups=1,
)
_CATALOG = Phrase("`fit_catalog`", "`kalkayotl catalog`")


@dataclass(frozen=True)
class Request:
    """The arguments of a fit, beside the prior, that make its model."""

    field: Any = None
    velocity: Any = None
    hint: Any = None
    space: str | None = None
    parametrization: str | None = None
    groups: Any = None
    radial_velocity: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", checked_groups(self.groups))
        if self.radial_velocity is not None:
            if self.velocity is False:
                raise InputError(
                    Message("{radial_velocity} needs a model of the motions; give {velocity}.")
                )
            model = resolve_velocity(self.velocity) or default_velocity()
            object.__setattr__(self, "velocity", model._with_radial_velocity(self.radial_velocity))


MODEL_OPTIONS = tuple(each.name for each in fields(Request))


def checked_groups(groups: Any) -> int | str | None:
    if groups is None or is_auto(groups):
        return groups and "auto"
    if isinstance(groups, bool) or not isinstance(groups, Integral) or int(groups) < 1:
        raise InputError(
            Message('{groups} must be "auto" or a whole number from 1, not {!r}.', groups)
        )
    if int(groups) > MOST_GROUPS:
        raise InputError(
            Message(
                "One fit takes at most {} groups, not {}. Fit the list in parts, or use {} if a "
                "column names each star's cluster.",
                *(MOST_GROUPS, groups, _CATALOG),
            )
        )
    return int(groups)


def refuse_above(limit: int, n_stars: int, what: str) -> None:
    if n_stars > limit:
        raise InputError(
            Message(
                "{} takes at most {:,} stars, and this list has {:,}. Use {}, or {} if it holds "
                "several clusters.",
                *(
                    what,
                    limit,
                    n_stars,
                    Phrase(f"`subsample({limit}, seed=...)`", "fewer"),
                    _CATALOG,
                ),
            )
        )


@dataclass(frozen=True, eq=False)
class Chooser:
    """One list with what is known of its errors. It keeps the covariances for later fits."""

    measurements: Measurements
    errors: ErrorModel

    @cached_property
    def sky(self) -> SkyCovariance:
        return sky_covariance(self.measurements)

    @cached_property
    def _sky_with_systematics(self) -> SkyCovariance:
        stars = self.measurements
        found, _ = covariance_of_groups(stars, [np.ones(stars.n_stars)], stars)
        return self.sky if found.at_zero == self.sky.at_zero else found

    def problem(
        self, prior: Any, field: Any, space: str | None, velocity: Any = None, chosen: bool = False
    ) -> Problem:
        """The list's model without a search; `chosen` if the family was not named by the user."""
        prior = intended_prior(prior, {"velocity": velocity})
        specification = Specification.resolve(prior, self.errors, field, space, velocity)
        # Named by the user, the other families take the zero point as the paper does.
        has_systematics = chosen or specification.prior._is_robust
        sky = self._sky_with_systematics if has_systematics else self.sky
        return pose(self.measurements, sky, specification)

    def choose(self, prior: Any, request: Request) -> Choice:
        """The model that a prior, or "auto", and the other arguments stand for on this list."""
        refuse_above(MAX_STARS, self.measurements.n_stars, "A fit")
        prior, field = intended_prior(prior, vars(request)), request.field
        is_dense = request.parametrization not in (None, "marginal")
        if is_dense and request.groups:
            raise InputError(
                Message(
                    "The paper's dense models have no groups. Use {parametrization}.",
                    parametrization="marginal",
                )
            )
        if is_auto(prior) or request.groups:
            family, field = "robust" if is_auto(prior) else prior, True if field is None else field
            model = Specification.resolve(
                family, self.errors, field, request.space, request.velocity, is_searched=True
            )
            if survey := find_cluster(self.measurements, request.hint, request.groups):
                choice = _pose_survey(self.measurements, survey, model, request.velocity is None)
                reason = _what_is_held(survey) if is_auto(prior) else None
                return replace(choice, reason=reason, groups=request.groups)
        elif request.hint is not None:
            raise InputError(HINT_NEEDS_SEARCH)

        velocity = request.velocity
        if is_auto(prior):
            from .automatic import choose_family

            if velocity is None and can_fit_motions(self.measurements):
                velocity = default_velocity()
            posed = partial(self.problem, field=None, space=None, velocity=velocity, chosen=True)
            return replace(choose_family(posed, bool(velocity)), groups=request.groups)
        chooser = self._without_plain_cuts() if is_dense else self
        return Choice(chooser.problem(prior, field, request.space, velocity), groups=request.groups)

    def _without_plain_cuts(self) -> "Chooser":
        """For the paper's dense models, which refuse a declared cut."""
        uncut = without_plain_cuts(self.measurements)
        if uncut.parallax_limits is not None or self.measurements.parallax_limits is None:
            return self
        message = Message(
            "The list has plainly been cut in parallax, which this parametrization cannot allow "
            "for, so the result may be biased. Use {parametrization}.",
            parametrization="marginal",
        )
        warnings.warn(message, DataWarning, stacklevel=4)
        return Chooser(uncut, self.errors)


def _what_is_held(survey: Survey) -> str | None:
    if survey.has_field:
        return "the list holds a field"
    return "the list holds several groups" if survey.others or survey.chosen[1:] else None


@one_blas_thread()
def _pose_survey(
    whole: Measurements, survey: Survey, specification: Specification, may_add_motions: bool
) -> Choice:
    """The model of a survey's groups and field, for the stars that could belong to a group."""
    prior, count = specification.prior, len(survey.chosen)
    if count > 1 and prior.parameters.get("center") is not None:
        raise InputError(Message("One {center} cannot be that of {} groups. Leave it out.", count))
    if may_add_motions and survey.uses_motions and isinstance(prior, Solid):
        specification = replace(specification, velocity=default_velocity())
    possible = np.array([each.possible for each in survey.chosen])
    if specification.field is None:
        # Every star then belongs to some group.
        generous = np.array([each.generous_log_density for each in survey.chosen])
        possible = generous > generous.max(axis=0) + np.log(LEAST_MEMBERSHIP)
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

    density = (
        survey.field_log_density_on_sky if prior.three_dimensional else survey.field_log_density
    )
    radial = np.zeros_like(density)
    if specification.velocity and whole.motions:
        radial = field_radial_density(ObservedMotions.of(whole))
    outside, field = np.flatnonzero(~kept), None
    if specification.field:
        field = TabulatedField.measured(
            specification.field,
            survey.field_location,
            survey.field_width,
            log_factor=density[kept],
            motion_log_density=radial[kept],
            correlated_variance=float(sky.at_zero),
            n_outsiders=len(outside),
        )
    variance = whole.parallax_error[outside] ** 2 + sky.at_zero
    problem = pose(stars, sky, specification, found, survey.footprint, field)
    return Choice(
        replace(problem, whole_list=whole),
        outsiders=Outsiders(outside, whole.corrected_parallax[outside], variance),
        outsiders_log_density=float((density + radial)[outside].sum()),
        survey=survey,
    )
