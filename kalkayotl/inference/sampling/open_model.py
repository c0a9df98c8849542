"""The model that users are handed, and what they have added when it comes back."""

from dataclasses import dataclass
from typing import Any

from ..._libraries import one_blas_thread
from ..._typing import Floats
from ...exceptions import InputError
from ..graph.dense import check_dense, dense_model
from ..graph.models import marginal_model
from ..model.marginal import Marginal
from ..model.posing import check_free_name
from ..model.problem import Problem
from . import pilot
from .peaks import Peaks, find_peaks
from .runs import check_choice

PARAMETRIZATIONS = ("marginal", "central", "non-central")


@dataclass(frozen=True)
class Blueprint:
    """What a `pymc.Model` of ours was made from; it travels as the model's attribute."""

    marginal: Marginal
    peaks: list[Floats]
    parametrization: str
    own_names: frozenset[str]

    @staticmethod
    def of(model: Any) -> "Blueprint":
        blueprint = getattr(model, "_kalkayotl", None)
        if blueprint is None:
            raise InputError(
                "This PyMC model is not the one that `cluster.model(...)` returned. Add to that "
                "one within `with model:`; a copy cannot be fitted. To fix a parameter, "
                "give its value to the family."
            )
        return blueprint

    def added_variables(self, model: Any) -> list[str]:
        """The names of the user's unobserved variables and deterministics."""
        names = [v.name for v in model.free_RVs + model.deterministics]
        added = [name for name in names if name not in self.own_names]
        for name in added:
            check_free_name(name, f"Your variable {name!r}")
        return added

    def added_terms(self, model: Any) -> list[str]:
        """The names of everything that the user has added to the density."""
        terms = model.free_RVs + model.observed_RVs + model.potentials
        return [term.name for term in terms if term.name not in self.own_names]


@one_blas_thread()
def build_model(problem: Problem, parametrization: str, peaks: Peaks | None = None) -> Any:
    check_choice("parametrization", parametrization, PARAMETRIZATIONS)
    if parametrization != "marginal":
        check_dense(problem, parametrization)
    problem, starts, *_ = peaks or find_peaks(problem)
    marginal = pilot.prepare(problem, starts[0]).marginal
    if parametrization == "marginal":
        model = marginal_model(marginal, starts[0])
    else:
        model = dense_model(problem, starts[0], central=parametrization == "central")
    model._kalkayotl = Blueprint(marginal, starts, parametrization, frozenset(model.named_vars))
    return model
