"""Everything that the user chooses about a model."""

from dataclasses import dataclass
from typing import Any, Self

from ..._messages import Message
from ...exceptions import InputError
from ...hyperpriors import HyperPrior, LogNormal
from ...priors import GGD, ErrorTails, Field, Prior
from ...priors.base import Solid
from ...priors.outliers import switched
from ...priors.parameters import Parameter
from ...priors.plummer import ROBUST_ERROR_SCALE, ROBUST_FIELD_FRACTION
from ...priors.registry import resolve_prior
from ...velocities import VelocityModel, resolve_velocity

ERROR_SCALE = Parameter("error_scale", default=LogNormal(1.0, 0.5))


@dataclass(frozen=True)
class ErrorModel:
    """What the estimator was told of the errors; None leaves the choice to the family."""

    #: The hyper-prior of an inferred factor on the errors, or False if the factor is fixed.
    scale: HyperPrior | bool | None = None
    tails: ErrorTails | bool | None = None

    @classmethod
    def split(cls, error_scale: Any, error_tails: Any) -> tuple[Any, Self]:
        """The fixed factor on the errors, and the rest."""
        tails = switched("error_tails", error_tails, ErrorTails) and error_tails
        if isinstance(error_scale, str) and error_scale.strip().lower() == "infer":
            error_scale = ERROR_SCALE.default
        if isinstance(error_scale, HyperPrior):
            return 1.0, cls(ERROR_SCALE._check(error_scale, "ClusterDistance"), tails)
        return (1.0, cls(None, tails)) if error_scale is None else (error_scale, cls(False, tails))


@dataclass(frozen=True)
class Specification:
    prior: Prior
    field: Field | None = None
    in_parallax: bool = False
    #: The hyper-prior of an inferred factor on the errors.
    error_scale: HyperPrior | None = None
    tails: ErrorTails | None = None
    velocity: VelocityModel | None = None
    #: Whether the list is taken to have been chosen by a soft window in parallax.
    has_window: bool = False

    @classmethod
    def resolve(
        cls,
        prior: str | Prior,
        errors: ErrorModel,
        field: Any = None,
        space: str | None = None,
        velocity: Any = None,
        is_searched: bool = False,
    ) -> Self:
        if space not in ("distance", "parallax", None):
            raise InputError(Message('{space} must be "distance" or "parallax", not {!r}.', space))
        family, field = resolve_prior(prior), switched("field", field, Field)
        scale, tails = errors.scale, switched("error_tails", errors.tails, ErrorTails)
        if family._is_robust:
            scale = ROBUST_ERROR_SCALE if scale is None else scale
            tails = ErrorTails() if tails is None else tails
            field = Field() if field is None else field
            if field and field.parameters["fraction"] is None and not is_searched:
                field = field.with_parameters(fraction=ROBUST_FIELD_FRACTION)
        specification = cls(
            family,
            field or None,
            space == "parallax",
            scale if isinstance(scale, HyperPrior) else None,
            tails or None,
            resolve_velocity(velocity),
        )
        specification._check(is_searched)
        return specification

    def _check(self, is_searched: bool) -> None:
        prior, field = self.prior, self.field
        if is_searched and isinstance(prior, GGD):
            raise InputError(
                Message("The {} prior describes the Galaxy; leave out {groups}.", prior.name)
            )
        if is_searched and field and field != Field(fraction=field.parameters["fraction"]):
            raise InputError(
                Message(
                    "With {groups} the search measures the field; {field} can set only its "
                    "`fraction`."
                )
            )
        if isinstance(prior, GGD | Solid) and self.in_parallax:
            raise InputError(
                Message(
                    "The {} prior is a law of distances; use {space}.", prior.name, space="distance"
                )
            )
        if isinstance(prior, GGD) and self.field:
            raise InputError(
                Message("The {} prior describes the field already; leave out {field}.", prior.name)
            )
        if self.velocity and not isinstance(prior, Solid):
            raise InputError(
                f"Velocities need a centre in space, which the {prior.name} prior lacks. Use "
                '"robust", or a three-dimensional family such as "gaussian3d".'
            )
