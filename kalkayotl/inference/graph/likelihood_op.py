"""The compiled likelihood as a PyTensor operation, which compiled graphs call without Python."""

from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from ..kernels.calls import likelihood_by_address
from ..model.likelihood import Likelihood, call_likelihood
from ..model.problem import Growing, StarModel


class Handle(Op):
    """A cluster's `Likelihood.handle` in whichever process runs the graph."""

    def __init__(self, model: StarModel, growing: tuple[Growing, ...]) -> None:
        self._model, self._growing = model, growing

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_growing": self._growing}

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self._model, self._growing)

    def make_node(self) -> Apply[Any]:  # type: ignore[override]
        return Apply(self, [], [pt.lvector()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.likelihood.handle.copy()

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


class StarsLikelihood(Op):
    """From a handle, the values and the amplitudes to the log likelihood and both its gradients."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply[Any]:
        outputs = [pt.dscalar(), pt.dvector(), pt.dvector()]
        return Apply(self, [pt.as_tensor(x) for x in inputs], outputs)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        results = call_likelihood(int(inputs[0][1]), *inputs[1:])
        for storage, result in zip(output_storage, results, strict=True):
            storage[0] = np.array(result)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False] * 3, [True] * 3, [True] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [DisconnectedType()(), cotangents[0] * outputs[1], cotangents[0] * outputs[2]]


if not hasattr(Op, "pullback"):
    # The older generation's name for it.
    StarsLikelihood.L_op = StarsLikelihood.pullback  # type: ignore[assignment, method-assign]


def stars_log_likelihood(handle: Any, values: Any, amplitudes: Any) -> Any:
    return StarsLikelihood().make_node(handle, values, amplitudes).outputs[0]


@numba_funcify.register(Handle)
def _handle_in_numba(op: Handle, **_: Any) -> Any:
    function, data = op.likelihood.handle.tolist()
    return numba.njit(lambda: np.array([function, data]))


@numba_funcify.register(StarsLikelihood)
def _likelihood_in_numba(op: StarsLikelihood, **_: Any) -> Any:
    return likelihood_by_address
