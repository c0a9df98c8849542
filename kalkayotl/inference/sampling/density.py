"""The log posterior in the sampler's frame, as a Python function and as a C one."""

import copy
import ctypes
from dataclasses import replace
from typing import Self

import numpy as np

from ..._typing import Floats
from ..errors.covariance import CorrelatedErrors
from ..graph.compiled import CompiledGraph
from ..kernels.density import DENSITY, compiled_density
from ..kernels.records import Struct
from ..kernels.warp import warp_draws
from ..model.likelihood import Likelihood
from ..model.marginal import Frame, Marginal
from ..model.star_model import StarModel
from .first_use import load_kernels


class Density:
    """The log posterior and its gradient at a position. Any number of threads may call it."""

    def __init__(self, marginal: Marginal, target: CompiledGraph | None = None) -> None:
        load_kernels(marginal.model)
        self.target = target or CompiledGraph(marginal.problem)
        self.likelihood = Likelihood(marginal.model, marginal.problem.growing)
        self.size = marginal.size + len(self.target.extra_start)
        self.function, self.copy_function = compiled_density()
        prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
        self._call = prototype(self.function.address)
        self._parts = {
            "coordinates": marginal.coordinates.struct(),
            "n_groups": len(marginal.problem.groups),
            "target": self.target.struct(self.likelihood, marginal.model.rank),
        }
        self._set(marginal)

    @classmethod
    def of_prior(cls, marginal: Marginal) -> Self:
        """The log prior at a point, the Jacobian included."""
        problem = marginal.problem
        errors = tuple(
            CorrelatedErrors.independent(each.residual_variance) for each in marginal.errors
        )
        bare = Marginal.build(problem, errors, marginal.coordinates)
        return cls(replace(bare, model=replace(bare.model.select(slice(0)), field=None)))

    def reframed(self, **changes: Floats) -> Self:
        density = copy.copy(self)
        density._set(self.marginal.reframed(**changes))
        return density

    def with_warps(self, warps: Floats) -> Self:
        """As a function of scores, which these maps take to the frame's first places."""
        density = copy.copy(self)
        density._set(self.marginal, warps)
        return density

    def with_model(self, model: StarModel) -> Self:
        """In the same frame, for another likelihood of the same values and modes."""
        if model is self.marginal.model:
            return self
        density = type(self)(replace(self.marginal, model=model), self.target)
        density._set(density.marginal, self._warps)
        return density

    def unwarped(self, positions: Floats) -> Floats:
        """The positions in the marginal model's frame."""
        if self._warps is None:
            return positions
        scores, rest = np.split(positions, [len(self._warps)], axis=-1)
        return np.concatenate([warp_draws(self._warps, scores), rest], axis=-1)

    def _set(self, marginal: Marginal, warps: Floats | None = None) -> None:
        self.marginal, self._warps, frame = marginal, warps, marginal.frame
        if self.target.graph is not None:
            # A model that users have seen turns z into the amplitudes itself.
            zeros = np.zeros(len(frame.spread))
            frame = frame._replace(offset=zeros, coupling=0 * frame.coupling, spread=zeros + 1)
        maps = {} if warps is None else {"warps": warps}
        self._struct = Struct(DENSITY, self._parts | _frame_fields(frame) | maps)
        self.user_data = self._struct.array

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        position, out = np.ascontiguousarray(position, float), np.empty(self.size + 1)
        start = out.ctypes.data
        self._call(self.size, position.ctypes.data, start + 8, start, self._struct.address)
        return float(out[0]), out[1:]


def _frame_fields(frame: Frame) -> dict[str, Floats | int]:
    response = frame.spread[:, None] * frame.response
    return {
        "n_parameters": len(frame.origin),
        "origin": frame.origin,
        "axes": frame.axes,
        "axes_transposed": frame.axes.T,
        "offset": frame.offset - response @ frame.pivot,
        "coupling": frame.coupling,
        "spread": frame.spread,
        "response": response if response.any() else 0,
        "response_transposed": response.T if response.any() else 0,
    }
