"""From the arguments of a fit to the model that they stand for."""

import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any

from ...exceptions import DataWarning, InputError
from ...members import Measurements
from ...members.edges import without_plain_cuts
from ...priors import Prior, Robust
from ...priors.registry import intended_prior, is_auto
from ...search import MOST_GROUPS
from ...velocities import Isotropic, resolve_velocity
from ..errors.covariance import SkyCovariance
from ..errors.systematics import covariance_with_systematics, sky_covariance
from ..model.posing import pose_list
from ..model.problem import Problem
from ..parts.specification import ErrorModel, Specification
from ..terms.motion_estimate import can_fit_motions
from .record import Choice
from .searched import choose_found, search_list

#: The most stars in one fit.
MAX_STARS = 300_000
HINT_NEEDS_SEARCH = (
    "`hint` guides the search of a raw field, which only the default fit and one with `groups` "
    "make. Give groups=1; or leave out the prior, `field`, `space` and `parametrization`; or else "
    "give `location` a hyper-prior."
)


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
                raise InputError("`radial_velocity` needs a model of the motions; give `velocity`.")
            model = resolve_velocity(self.velocity) or Isotropic()
            object.__setattr__(self, "velocity", model._with_radial_velocity(self.radial_velocity))


MODEL_OPTIONS = tuple(each.name for each in fields(Request))


def checked_groups(groups: Any) -> int | str | None:
    if groups is None or is_auto(groups):
        return groups and "auto"
    if isinstance(groups, bool) or not isinstance(groups, Integral) or int(groups) < 1:
        raise InputError(f'`groups` must be "auto" or a whole number from 1, not {groups!r}.')
    if int(groups) > MOST_GROUPS:
        raise InputError(
            f"One fit takes at most {MOST_GROUPS} groups, not {groups}. Fit the list in parts, or "
            "use `fit_catalog` if a column names each star's cluster."
        )
    return int(groups)


def refuse_above(limit: int, n_stars: int, what: str) -> None:
    if n_stars > limit:
        raise InputError(
            f"{what} takes at most {limit:,} stars, and this list has {n_stars:,}. Use "
            f"`subsample({limit}, seed=...)`, or `fit_catalog` if it holds several clusters."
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
        found = covariance_with_systematics(self.measurements)
        return self.sky if found.at_zero == self.sky.at_zero else found

    def problem(
        self, prior: Any, field: Any, space: str | None, velocity: Any = None, chosen: bool = False
    ) -> Problem:
        """Of the list as it is; `chosen` if the family is our choice and not the user's."""
        prior = intended_prior(prior, {"velocity": velocity})
        specification = Specification.resolve(prior, self.errors, field, space, velocity)
        # Named by the user, the other families take the zero point as the paper does.
        has_systematics = chosen or isinstance(specification.prior, Robust)
        sky = self._sky_with_systematics if has_systematics else self.sky
        return pose_list(self.measurements, sky, specification)

    def choose(self, prior: Any, request: Request) -> Choice:
        refuse_above(MAX_STARS, self.measurements.n_stars, "A fit")
        prior = intended_prior(prior, vars(request))
        if request.groups is not None:
            return replace(self._in_groups(prior, request), groups=request.groups)
        if is_auto(prior):
            return self._by_default(request)
        if request.hint is not None:
            raise InputError(HINT_NEEDS_SEARCH)
        is_dense = request.parametrization not in (None, "marginal")
        chooser = self._without_plain_cuts() if is_dense else self
        return Choice(chooser.problem(prior, request.field, request.space, request.velocity))

    def _by_default(self, request: Request) -> Choice:
        from .automatic import choose_family

        if survey := search_list(self.measurements, request.hint, request.groups):
            model = Specification.resolve(
                "robust", self.errors, True, None, request.velocity, is_searched=True
            )
            found = choose_found(self.measurements, survey, model, request.velocity is None)
            has_groups = len(survey.chosen) + len(survey.others) > 1
            held = "a field" if survey.has_field else "several groups" if has_groups else None
            return replace(found, reason=held and f"the list holds {held}")

        velocity = request.velocity
        if velocity is None and can_fit_motions(self.measurements):
            velocity = Isotropic()

        def pose(prior: Prior, field: Any = None) -> Problem:
            return self.problem(prior, field, None, velocity, chosen=True)

        return choose_family(pose, has_velocity=bool(velocity))

    def _in_groups(self, prior: Any, request: Request) -> Choice:
        if request.parametrization not in (None, "marginal"):
            raise InputError(
                'The paper\'s dense models have no groups. Use parametrization="marginal".'
            )
        if is_auto(prior):
            return self._by_default(request)
        options = True if request.field is None else request.field, request.space, request.velocity
        model = Specification.resolve(prior, self.errors, *options, is_searched=True)
        if survey := search_list(self.measurements, request.hint, request.groups):
            return choose_found(self.measurements, survey, model, request.velocity is None)
        return Choice(self.problem(prior, *options))

    def _without_plain_cuts(self) -> "Chooser":
        """For the paper's dense models, which refuse a declared cut."""
        uncut = without_plain_cuts(self.measurements)
        if uncut.parallax_limits is not None or self.measurements.parallax_limits is None:
            return self
        message = (
            "The list has plainly been cut in parallax, which this parametrization cannot allow "
            'for, so the result may be biased. Use parametrization="marginal".'
        )
        warnings.warn(message, DataWarning, stacklevel=4)
        return Chooser(uncut, self.errors)
