"""The marginal model in the sampler's coordinates, with the kernels behind plain methods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Floats
from .error_field import ErrorField
from .kernels.c_density import CompiledDensity
from .kernels.coordinates import Coordinates, convert
from .kernels.density import Frame, decode
from .kernels.likelihood import log_likelihood
from .kernels.model import StarModel, new_scratch
from .problem import Problem
from .shapes import split_components


class Likelihood:
    """The stars' likelihood given the error field. An instance serves one thread."""

    def __init__(self, model: StarModel, n_components: int) -> None:
        self._model = model
        self._scratch = new_scratch(n_components)

    def __call__(
        self, values: Floats, shift: Floats, rows: int = 1
    ) -> tuple[float, Floats, Floats]:
        """The value, its gradient by `values`, and `rows` of `log_likelihood`'s details."""
        gradient, details = np.empty(len(values)), np.zeros((rows, len(shift)))
        values, shift = np.array(values, float), np.array(shift, float)
        value = log_likelihood(self._model, values, shift, *self._scratch, gradient, details)
        return value, gradient, details


@dataclass(frozen=True)
class Marginal:
    problem: Problem
    field: ErrorField
    model: StarModel
    coordinates: Coordinates
    frame: Frame

    @classmethod
    def build(cls, problem: Problem, field: ErrorField, coordinates: Coordinates) -> "Marginal":
        """The model in a plain frame, where a position is the point and the amplitudes."""
        size, rank = len(problem.free_slots), len(field.modes)
        zeros = np.zeros(rank)
        frame = Frame(
            np.zeros(size), np.eye(size), zeros, zeros, zeros + 1, field.modes, field.cell
        )
        return cls(problem, field, problem.star_model(field.residual_variance), coordinates, frame)

    @property
    def n_parameters(self) -> int:
        return len(self.frame.origin)

    @property
    def size(self) -> int:
        return self.n_parameters + len(self.frame.modes)

    def reframed(self, **changes: Floats) -> "Marginal":
        arrays = {name: np.array(array, float, order="C") for name, array in changes.items()}
        return replace(self, frame=self.frame._replace(**arrays))

    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.problem.n_components)

    def density(self) -> CompiledDensity:
        # Stars with like errors take like quadratures, and a batch of them needs only one kind.
        order = np.argsort(self.model.variance, kind="stable")
        frame = self.frame._replace(cell=self.frame.cell[order])
        return CompiledDensity(self.model.select(order), self.coordinates, frame)

    def point_of(self, values: Floats) -> Floats:
        """The parameters' unbounded coordinates; not finite if the values are out of range."""
        point = np.zeros(self.n_parameters + 1)
        convert(self.coordinates, point, np.array(values, float), True)
        return point[:-1]

    def values_of(self, points: Floats) -> tuple[Floats, Floats]:
        """For rows of coordinates: the values, and the unnormalised log prior."""
        values, log_prior = (
            np.zeros((len(points), len(self.problem.entries))),
            np.zeros(len(points)),
        )
        decode(self.coordinates, np.array(points, float, order="C"), values, log_prior)
        return values, log_prior

    @property
    def central_values(self) -> Floats:
        return self.values_of(self.frame.origin[None])[0][0]

    def cluster_parallax(self, values: Any) -> Any:
        """The mean parallax that the frame couples to the field; for NumPy or PyTensor values."""
        location, scale, weights = split_components(values)
        influence = weights / (scale**2 + self.coordinates.noise**2)
        parallax = location if self.problem.in_parallax else 1000 / location
        return (influence * parallax).sum(axis=-1) / influence.sum(axis=-1)

    def points_at(self, positions: Floats) -> Floats:
        return self.frame.origin + positions[..., : self.n_parameters] @ self.frame.axes.T

    def decode(self, positions: Floats) -> tuple[Floats, Floats]:
        """The values and the field's amplitudes at positions of shape (chain, draw, size)."""
        frame, shape = self.frame, positions.shape[:2]
        flat = positions.reshape(shape[0] * shape[1], self.size)
        values = self.values_of(self.points_at(flat))[0]
        amplitudes = frame.offset - np.outer(self.cluster_parallax(values), frame.coupling)
        amplitudes += frame.spread * flat[:, self.n_parameters :]
        return values.reshape(*shape, -1), amplitudes.reshape(*shape, len(frame.modes))
