"""The log posterior in the sampler's frame, as a Python function and as a C one."""

import ctypes
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._typing import Floats
from ..kernels.density import DENSITY, compiled_density, warp_draws
from ..kernels.records import Struct
from ..model.likelihood import Likelihood
from ..model.marginal import Marginal
from ..populations.field import TabulatedField
from .first_use import load_kernels
from .target import CompiledGraph

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
#: A star that is less likely than this to belong to a group hardly shapes its posterior.
_ROUGHLY_NONE = 0.003


class Density:
    """The log posterior and its gradient at a position. Any number of threads may call it.

    With `warps`, a position starts with normal scores, which those maps take to the frame's axes.
    The gradient is only the force on the sampler, which `stiffness` multiplies.
    """

    def __init__(
        self,
        marginal: Marginal,
        target: CompiledGraph | None = None,
        likelihood: Likelihood | None = None,
        warps: Floats | None = None,
        stiffness: float = 1.0,
    ) -> None:
        load_kernels(marginal.model)
        self.marginal, self.warps, frame = marginal, warps, marginal.frame
        self.target = target or CompiledGraph(marginal.problem)
        self.likelihood = likelihood or Likelihood(marginal.model, marginal.problem.growing)
        self.size = marginal.size + len(self.target.extra_start)
        self.function, self.copy_function = compiled_density()
        self._call = _PROTOTYPE(self.function.address)
        if self.target.graph is not None:
            # A model that users have seen turns z into the amplitudes itself.
            zeros = np.zeros(len(frame.spread))
            frame = frame._replace(offset=zeros, coupling=0 * frame.coupling, spread=zeros + 1)
        response = frame.spread[:, None] * frame.response
        fields = {
            "coordinates": marginal.coordinates.struct(),
            "n_groups": len(marginal.problem.groups),
            "target": self.target.struct(self.likelihood, marginal.model.rank),
            "n_parameters": len(frame.origin),
            "origin": frame.origin,
            "axes": frame.axes,
            "axes_transposed": frame.axes.T,
            "offset": frame.offset - response @ frame.pivot,
            "coupling": frame.coupling,
            "spread": frame.spread,
            "response": response if response.any() else 0,
            "response_transposed": response.T if response.any() else 0,
            "warps": 0 if warps is None else warps,
            "stiffness": stiffness,
        }
        self.struct = Struct(DENSITY, fields)

    def reframed(self, warps: Floats | None = None, **changes: Floats) -> "Density":
        """The same posterior, with these changes to its `Frame`."""
        return Density(self.marginal.reframed(**changes), self.target, self.likelihood, warps)

    def weighted(self, weights: NDArray[Any]) -> "Density":
        """With factors (groups, stars) on the odds of membership. Zeros make it quicker."""
        model = self.marginal.model
        # Unlike NumPy's log, xlogy takes a weight of 0 without a warning.
        groups = tuple(
            replace(group, log_factor=group.log_factor + special.xlogy(1.0, own))
            for group, own in zip(model.groups, weights, strict=True)
        )
        marginal = replace(self.marginal, model=replace(model, groups=groups))
        return Density(marginal, self.target, warps=self.warps)

    def roughly(self) -> "Density":
        """A density that is close enough to choose a frame by, and quicker after a search."""
        marginal = self.marginal
        if not isinstance(marginal.model.field, TabulatedField):
            return self
        values = marginal.central_values
        details = self.likelihood.details(values, marginal.typical_amplitudes(values))
        return self.weighted(details.membership > _ROUGHLY_NONE)

    def stiffened(self, stiffness: float) -> "Density":
        return Density(self.marginal, self.target, self.likelihood, self.warps, stiffness)

    def unwarped(self, positions: Floats) -> Floats:
        """The positions in the marginal model's frame."""
        if self.warps is None:
            return positions
        scores, rest = np.split(positions, [len(self.warps)], axis=-1)
        return np.concatenate([warp_draws(self.warps, scores), rest], axis=-1)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        position, out = np.ascontiguousarray(position, float), np.empty(self.size + 1)
        start = out.ctypes.data
        self._call(self.size, position.ctypes.data, start + 8, start, self.struct.address)
        return float(out[0]), out[1:]
