"""The compiled likelihood as a PyTensor operation."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .._typing import Floats
from .kernels.model import StarModel
from .marginal import Likelihood, Marginal


class StarsLikelihood(Op):
    """From the values and the field's amplitudes to the log likelihood and both its gradients."""

    def __init__(self, marginal: Marginal) -> None:
        self._shape, self._field = marginal.problem.shape, marginal.field
        self._n_components = marginal.problem.n_components
        # The profiles' addresses hold for one process only, and an Op may be pickled.
        self._data = marginal.model[:-1]
        self._idle: list[Likelihood] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    def evaluate(self, values: Floats, amplitudes: Floats) -> tuple[Floats, Floats, Floats]:
        # Each likelihood has its own scratch memory, so chains in threads must not share one.
        try:
            likelihood = self._idle.pop()
        except IndexError:
            model = StarModel._make((*self._data, self._shape.records()))
            likelihood = Likelihood(model, self._n_components)
        value, gradient, details = likelihood(values, self._field.shifts(amplitudes))
        self._idle.append(likelihood)
        return np.array(value), gradient, self._field.project(details[0])

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(
            self, [pt.as_tensor(x) for x in inputs], [pt.dscalar(), pt.dvector(), pt.dvector()]
        )

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for storage, result in zip(output_storage, self.evaluate(*inputs), strict=True):
            storage[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2]]


if not hasattr(Op, "pullback"):
    # The older generation's name for it.
    StarsLikelihood.L_op = StarsLikelihood.pullback  # type: ignore[assignment, method-assign]


@numba_funcify.register(StarsLikelihood)
def _call_from_numba(op: StarsLikelihood, **_: Any) -> Any:
    evaluate = op.evaluate

    @numba.njit
    def call(values: Floats, amplitudes: Floats) -> tuple[Floats, Floats, Floats]:
        with numba.objmode(result=_RESULT):
            result = evaluate(values, amplitudes)
        return result

    return call


_RESULT = numba.types.Tuple([numba.types.Array(numba.float64, ndim, "C") for ndim in (0, 1, 1)])
