"""A PyMC model's log density and its gradient, as a C function that `kernels.density` calls.

The function's variables are our parameters as they are, then the modes of the correlated errors,
then any variables of the user's in PyMC's own unbounded form.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numba import carray

from ... import _compiled
from ..._cache import files_digest
from ..._compiled import (
    DOUBLES,
    Doubles,
    Record,
    as_int,
    as_pointer,
    generated_c_function,
    inline,
    procedure,
)
from ..._libraries import import_quietly
from ..._typing import Floats
from ...diagram import fitting
from ..kernels import density
from ..kernels.density import TARGET
from ..kernels.records import Struct
from ..model.likelihood import Likelihood
from ..model.problem import Problem
from .likelihood_op import Handle
from .models import (
    DISTRIBUTIONS,
    Reusable,
    find_variables,
    join,
    photometric_terms,
    reusable_model,
    template,
)

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")
pytensor, logprob = import_quietly("pytensor"), import_quietly("pymc.logprob")

_SIGNATURE = procedure(TARGET, DOUBLES, DOUBLES)
_N_EDGES = len(DISTRIBUTIONS) + 1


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


@inline
def _hand_over(results: tuple[Floats, Floats], found: Doubles) -> None:
    found[0] = results[0].item()
    for k in range(len(results[1])):
        found[1 + k] = results[1][k]


@inline
def _group(target: Record, flat: Floats, n: int) -> tuple[Floats, Floats, Floats]:
    """The variables that have the nth of the DISTRIBUTIONS, and its two arguments for each."""
    edges = carray(as_pointer(target.edges), _N_EDGES, np.int64)
    first = carray(as_pointer(target.first_arguments), target.n_free, np.float64)
    second = carray(as_pointer(target.second_arguments), target.n_free, np.float64)
    start, stop = edges[n], edges[n + 1]
    return flat[start:stop], first[start:stop], second[start:stop]


def _reusable_entry(reusable: Reusable) -> Callable[..., None]:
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
        given = _group(target, flat, n[0]) + _group(target, flat, n[1]) + _group(target, flat, n[2])
        more = _group(target, flat, n[3]) + _group(target, flat, n[4]) + _group(target, flat, n[5])
        found[0] = -np.inf
        _hand_over(evaluate(*(given + more + cluster)), found)

    return log_density


@functools.cache
def compile_reusable() -> Any:
    sources = [
        *Path(__file__).parent.glob("*.py"),
        *(Path(str(m.__file__)) for m in (_compiled, density, fitting)),
    ]
    key = files_digest(sources), pm.__version__, pytensor.__version__
    return generated_c_function(lambda: _reusable_entry(reusable_model()), _SIGNATURE, repr(key))


def _users_entry(graph: Graph) -> Callable[..., None]:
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
        _hand_over(evaluate(flat[:modes], flat[modes:extras], flat[extras:], stars), found)

    return log_density


class CompiledGraph:
    """A compiled model with one cluster's hyper-priors. By default, the reusable model."""

    def __init__(self, problem: Problem, model: Any = None) -> None:
        self._problem, variables = problem, find_variables(problem)
        self.graph = graph = model and Graph(model, [model[each.name] for each in variables])
        self._function = (
            generated_c_function(lambda: _users_entry(graph), _SIGNATURE, None)
            if graph
            else compile_reusable()
        )
        #: Where the user's variables start.
        self.extra_start = np.concatenate([[], *map(np.ravel, graph.starts if graph else ())])
        first, second = np.hstack([np.empty((2, 0)), *(v.arguments for v in variables)])
        kinds = [DISTRIBUTIONS.index(v.distribution) for v in variables for _ in v.places]
        places, centres, widths = photometric_terms(problem)
        self._data: dict[str, Any] = {
            "function": self._function.address,
            "template": template(problem),
            "n_values": len(problem.entries),
            "free": np.array([n for variable in variables for n in variable.places], np.int64),
            "n_free": len(kinds),
            "n_extra": len(self.extra_start),
            "first_arguments": first,
            "second_arguments": second,
            "edges": np.searchsorted(kinds, np.arange(_N_EDGES)).astype(np.int64),
            "photometric": places,
            "n_photometric": len(places),
            "centres": centres,
            "widths": widths,
        }

    def struct(self, likelihood: Likelihood, rank: int) -> Struct:
        """A TARGET record, which is valid while this object and `likelihood` live."""
        return Struct(TARGET, self._data | {"handle": likelihood.handle, "n_amplitudes": rank})

    def evaluate(
        self, names: list[str], values: Floats, modes: Floats, extras: Floats
    ) -> dict[str, Floats]:
        """Some of the user's variables, for draws whose first axes are (chain, draw)."""
        if self.graph is None or not names:
            return {}
        outputs = self.graph.in_variables([self.graph.model[name] for name in names])
        function = pytensor.function(
            *self.graph.from_vectors(outputs), mode="FAST_COMPILE", on_unused_input="ignore"
        )
        values = self._problem.to_fixed_distance(values)
        ours = (values - self._data["template"])[..., self._data["free"]]
        shape = values.shape[:2]
        rows = [function(ours[n], modes[n], extras[n]) for n in np.ndindex(shape)]
        columns = map(np.array, zip(*rows, strict=True))
        return {n: c.reshape(*shape, *c.shape[1:]) for n, c in zip(names, columns, strict=True)}
