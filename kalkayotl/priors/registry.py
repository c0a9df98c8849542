"""The names of the families."""

from ..exceptions import InputError
from .base import FAMILIES, Prior

PRIOR_NAMES = tuple(sorted(FAMILIES))
#: The cluster families that the paper compares.
PAPER_FAMILIES = ("uniform", "gaussian", "king", "eff", "gmm")


def resolve_prior(prior: str | Prior | type[Prior]) -> Prior:
    """The family that a name or a class stands for, with its default hyper-priors."""
    if isinstance(prior, Prior):
        return prior
    name = prior.name if isinstance(prior, type) and issubclass(prior, Prior) else prior
    if not isinstance(name, str) or name.strip().lower() not in FAMILIES:
        raise InputError(
            f"Unknown prior {prior!r}. Use one of {', '.join(PRIOR_NAMES)}, or an object from "
            "kalkayotl.priors."
        )
    return FAMILIES[name.strip().lower()]()
