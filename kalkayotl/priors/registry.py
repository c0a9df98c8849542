"""The names of the families."""

from collections.abc import Mapping
from typing import Any

from ..exceptions import InputError
from .base import FAMILIES, Prior

AUTO = "auto"
PRIOR_NAMES = tuple(sorted(FAMILIES))
#: The cluster families that the paper compares.
PAPER_FAMILIES = ("uniform", "gaussian", "king", "eff", "gmm")


def resolve_prior(prior: str | Prior | type[Prior]) -> Prior:
    """The family that a name or a class stands for, with its default hyper-priors."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, type) and issubclass(prior, Prior) and hasattr(prior, "name"):
        return prior()
    families = {name.lower(): family for name, family in FAMILIES.items()}
    if not isinstance(prior, str) or prior.strip().lower() not in families:
        raise InputError(
            f"Unknown prior {prior!r}. Use one of {', '.join(sorted(families))}, or an object from "
            "kalkayotl.priors."
        )
    return families[prior.strip().lower()]()


_DEFAULTS = {"field": None, "space": "distance", "parametrization": "marginal"}


def is_auto(prior: object) -> bool:
    """Whether the choice of the family is left to us."""
    return isinstance(prior, str) and prior.strip().lower() == AUTO


def intended_prior(prior: Any, options: Mapping[str, Any]) -> Any:
    """What a `prior` stands for beside these options of a fit: `AUTO`, or else one family.

    An option that shapes the model leaves us nothing to choose, unless it has its default value.
    """
    if not (prior is None or is_auto(prior)):
        return prior
    shapes = (options.get(name) not in (None, value) for name, value in _DEFAULTS.items())
    has_groups = options.get("groups") is not None
    if (prior is not None or has_groups) and not any(shapes):
        return AUTO
    has_centre = has_groups or options.get("velocity") or options.get("radial_velocity") is not None
    return "robust" if has_centre and options.get("space") != "parallax" else "gaussian"
