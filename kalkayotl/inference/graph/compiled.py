"""A PyMC model's log density and its gradient, as a C function that `kernels.density` calls.

The function's variables are our parameters as they are, then the modes of the correlated errors,
then any variables of the user's in PyMC's own unbounded form.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import carray

from ..._compiled import (
    Doubles,
    Record,
    as_int,
    as_pointer,
)
from ..._libraries import import_quietly
from ..._typing import Floats
from ..kernels.calls import hand_over, of_kind
from .likelihood_op import Handle
from .models import (
    join,
    reusable_model,
)

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")
pytensor, logprob = import_quietly("pytensor"), import_quietly("pymc.logprob")


class Graph:
    """The variables are `ours` as they are, the modes, and the user's in PyMC's unbounded form."""

    def __init__(self, model: Any, ours: list[Any]) -> None:
        self.model = model
        modes = [rv for rv in model.free_RVs if rv.name == "field_modes"]
        extras = [rv for rv in model.free_RVs if rv not in (*ours, *modes)]
        self._values = dict(model.rvs_to_values) | {rv: rv.type() for rv in ours}
        self._transforms = dict(model.rvs_to_transforms) | dict.fromkeys(ours)
        self.ours, self.modes, self.extras = (
            [self._values[rv] for rv in group] for group in (ours, modes, extras)
        )
        first = model.initial_point(random_seed=0) if extras else {}
        #: Where the user's variables start.
        self.starts = [first[value.name] for value in self.extras]

    def in_variables(self, outputs: list[Any]) -> list[Any]:
        """Expressions of the random variables, as functions of our variables."""
        return logprob.utils.replace_rvs_by_values(
            outputs, rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )

    def log_density(self) -> list[Any]:
        """The value, and one vector with the gradient by all the variables."""
        model = self.model
        terms = logprob.basic.transformed_conditional_logp(
            model.free_RVs + model.observed_RVs,
            rvs_to_values=self._values,
            rvs_to_transforms=self._transforms,
        )
        total = pt.add(*(term.sum() for term in (*terms, *self.in_variables(model.potentials))))
        # Invalid arguments give a density of zero, not an exception.
        checks = (
            "check_parameter_to_ninf_switch" if model.check_bounds else "remove_check_parameter"
        )
        total = pytensor.graph.rewrite_graph(
            total, include=["canonicalize", "stabilize", f"local_{checks}"]
        )
        variables = [*self.ours, *self.modes, *self.extras]
        return [total, join(pytensor.grad(total, variables, disconnected_inputs="ignore"))]

    def from_vectors(self, outputs: list[Any]) -> tuple[list[Any], list[Any]]:
        """Three vectors that hold the three kinds of variables, and `outputs` in terms of them."""
        parameters, modes, extras = vectors = [pt.dvector() for _ in range(3)]
        pieces = dict.fromkeys(self.modes, modes)
        for vector, group, shapes in (
            (parameters, self.ours, [value.type.shape for value in self.ours]),
            (extras, self.extras, [start.shape for start in self.starts]),
        ):
            edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
            for value, shape, start, stop in zip(group, shapes, edges, edges[1:], strict=False):
                pieces[value] = vector[start:stop].reshape(shape) if shape else vector[start]
        pieces = {old: old.type.filter_variable(new) for old, new in pieces.items()}
        return vectors, pytensor.graph.graph_replace(outputs, pieces, strict=False)

    def function_of(self, names: list[str]) -> Callable[..., list[Floats]]:
        """From the three vectors to some of the model's named variables."""
        vectors, outputs = self.from_vectors(self.in_variables([self.model[n] for n in names]))
        return pytensor.function(vectors, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


@contextmanager
def ignoring_missing_blas() -> Iterator[None]:
    """The older PyTensor warns that its C code has no BLAS, which Numba's code does not need."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        yield


def _numba_function(inputs: list[Any], outputs: list[Any]) -> Any:
    # We cache the whole function ourselves, which is far quicker to load than its parts.
    with ignoring_missing_blas(), pytensor.config.change_flags(numba__cache=False):
        return pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn


def reusable_entry() -> Callable[..., None]:
    reusable = reusable_model()
    graph = Graph(reusable.model, reusable.model.free_RVs[:-1])
    # Slices are taken here and not in the graph, where each would be compiled on its own.
    groups = zip(graph.ours, reusable.arguments, strict=True)
    inputs = [each for variable, arguments in groups for each in (variable, *arguments)]
    inputs += [*graph.modes, *reusable.cluster, *reusable.photometry]
    evaluate = _numba_function(inputs, graph.log_density())

    def log_density(target: Record, variables: Doubles, found: Doubles) -> None:
        flat = carray(variables, target.n_free + target.n_amplitudes)
        n = as_int(0), as_int(1), as_int(2), as_int(3), as_int(4), as_int(5)
        cluster = (
            flat[target.n_free :],
            carray(as_pointer(target.template), target.n_values, np.float64),
            carray(as_pointer(target.free), target.n_free, np.int64),
            carray(as_pointer(target.handle), 2, np.int64),
            carray(as_pointer(target.photometric), target.n_photometric, np.int64),
            carray(as_pointer(target.centres), target.n_photometric, np.float64),
            carray(as_pointer(target.widths), target.n_photometric, np.float64),
        )
        given = of_kind(target, flat, n[0]) + of_kind(target, flat, n[1])
        more = of_kind(target, flat, n[2]) + of_kind(target, flat, n[3])
        last = of_kind(target, flat, n[4]) + of_kind(target, flat, n[5])
        found[0] = -np.inf
        hand_over(evaluate(*(given + more + last + cluster)), found)

    return log_density


def users_entry(graph: Graph) -> Callable[..., None]:
    (vectors, outputs), handle, changes = graph.from_vectors(graph.log_density()), pt.lvector(), {}
    for variable in pytensor.graph.traversal.ancestors(outputs):
        if variable.owner and isinstance(variable.owner.op, Handle):
            changes[variable] = handle
        elif hasattr(variable, "get_value"):
            # The user's own data are frozen: the function serves this one fit.
            constant = pt.constant(variable.get_value(), dtype=variable.dtype)
            changes[variable] = variable.type.filter_variable(constant)
    evaluate = _numba_function([*vectors, handle], pytensor.graph.graph_replace(outputs, changes))

    def log_density(target: Record, variables: Doubles, found: Doubles) -> None:
        modes, extras = target.n_free, target.n_free + target.n_amplitudes
        flat = carray(variables, extras + target.n_extra)
        stars = carray(as_pointer(target.handle), 2, np.int64)
        found[0] = -np.inf
        hand_over(evaluate(flat[:modes], flat[modes:extras], flat[extras:], stars), found)

    return log_density
