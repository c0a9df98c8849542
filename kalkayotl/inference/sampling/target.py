"""The compiled PyMC model that the sampler calls, with one cluster's hyper-priors.

PyMC itself is imported only to compile, which the reusable model needs just once.
"""

import functools
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ... import _compiled
from ..._cache import files_digest
from ..._compiled import DOUBLES, generated_c_function, procedure
from ..._libraries import import_quietly
from ..._typing import Floats
from ...diagram import fitting
from ..kernels import calls, density
from ..kernels.density import TARGET
from ..kernels.records import Struct
from ..model import variables
from ..model.likelihood import Likelihood
from ..model.problem import Problem

_SIGNATURE = procedure(TARGET, DOUBLES, DOUBLES)


@functools.cache
def compile_reusable() -> Any:
    def generate() -> Callable[..., None]:
        from ..graph.compiled import reusable_entry

        entry = reusable_entry()
        # Numba imports a cached function's module when it loads it.
        entry.__module__ = __name__
        return entry

    # Loading the code imports PyTensor, which would fail without a home to write in.
    import_quietly("pytensor")
    sources = [
        *Path(__file__).parents[1].glob("graph/*.py"),
        *(Path(str(m.__file__)) for m in (_compiled, calls, density, fitting, variables)),
    ]
    key = files_digest(sources), version("pymc"), version("pytensor")
    return generated_c_function(generate, _SIGNATURE, repr(key))


class CompiledGraph:
    """A compiled model with one cluster's hyper-priors. By default, the reusable model."""

    def __init__(self, problem: Problem, model: Any = None) -> None:
        self._problem, ours = problem, variables.find_variables(problem)
        self.graph: Any = None
        if model is None:
            self._function = compile_reusable()
        else:
            from ..graph.compiled import Graph, users_entry

            self.graph = Graph(model, [model[each.name] for each in ours])
            entry = functools.partial(users_entry, self.graph)
            self._function = generated_c_function(entry, _SIGNATURE, None)
        #: Where the user's variables start.
        self.extra_start = np.concatenate(
            [[], *map(np.ravel, self.graph.starts if self.graph else ())]
        )
        first, second = np.hstack([np.empty((2, 0)), *(v.arguments for v in ours)])
        known = variables.DISTRIBUTIONS
        kinds = [known.index(v.distribution) for v in ours for _ in v.places]
        places, centres, widths = variables.photometric_terms(problem)
        self._data: dict[str, Any] = {
            "function": self._function.address,
            "template": variables.template(problem),
            "n_values": len(problem.entries),
            "free": np.array([n for variable in ours for n in variable.places], np.int64),
            "n_free": len(kinds),
            "n_extra": len(self.extra_start),
            "first_arguments": first,
            "second_arguments": second,
            "edges": np.searchsorted(kinds, np.arange(len(known) + 1)).astype(np.int64),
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
        function = self.graph.function_of(names)
        values = self._problem.to_fixed_distance(values)
        ours = (values - self._data["template"])[..., self._data["free"]]
        shape = values.shape[:2]
        rows = [function(ours[n], modes[n], extras[n]) for n in np.ndindex(shape)]
        columns = map(np.array, zip(*rows, strict=True))
        return {n: c.reshape(*shape, *c.shape[1:]) for n, c in zip(names, columns, strict=True)}
