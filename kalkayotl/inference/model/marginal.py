"""The model with the stars' distances integrated out, in the sampler's frame."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._typing import Floats
from ..errors.covariance import CorrelatedErrors
from .coordinates import Coordinates
from .problem import Problem
from .star_model import StarModel


class Frame(NamedTuple):
    """An affine frame in which the posterior is near a standard normal.

    A position holds the parameters' coordinates, as the point `origin + axes @ position`, and then
    one number for each mode of the correlated errors. With z that number plus
    `response @ (point - pivot)`, the mode's amplitude is
    `offset - (the groups' parallaxes) @ coupling + spread·z`.
    """

    origin: Floats
    axes: Floats
    offset: Floats
    coupling: Floats
    spread: Floats
    response: Floats
    pivot: Floats


@dataclass(frozen=True)
class Marginal:
    problem: Problem
    #: Of the parallaxes; then, with velocities, of the proper motions.
    errors: tuple[CorrelatedErrors, ...]
    model: StarModel
    coordinates: Coordinates
    frame: Frame

    @classmethod
    def build(
        cls, problem: Problem, errors: tuple[CorrelatedErrors, ...], coordinates: Coordinates
    ) -> Self:
        """The model in a plain frame, where a position is the point and the amplitudes."""
        model, size = problem.star_model(errors), coordinates.size
        origin, zeros = np.zeros(size), np.zeros(model.rank)
        coupling, response = np.zeros((len(problem.groups), model.rank)), np.outer(zeros, origin)
        frame = Frame(origin, np.eye(size), zeros, coupling, zeros + 1, response, origin)
        return cls(problem, errors, model, coordinates, frame)

    @classmethod
    def of_independent_stars(cls, problem: Problem, coordinates: Coordinates) -> Self:
        """Without the error that all stars share; the rest of the correlated error is noise."""
        skies = [problem.sky, *filter(None, [problem.motion_sky])]
        count = problem.measurements.n_stars
        own = (np.full(count, sky.at_zero - sky.shared_variance) for sky in skies)
        return cls.build(problem, tuple(map(CorrelatedErrors.independent, own)), coordinates)

    @property
    def n_parameters(self) -> int:
        return self.coordinates.size

    @property
    def size(self) -> int:
        return self.n_parameters + self.model.rank

    @property
    def eigenvalues(self) -> Floats:
        """How much the data know of each amplitude, beside the prior's 1."""
        return np.concatenate([each.eigenvalues for each in (*self.errors, *self.errors[1:])])

    @property
    def central_values(self) -> Floats:
        return self.coordinates.values_of(self.frame.origin[None])[0]

    def reframed(self, **changes: Floats) -> Self:
        arrays = {name: np.array(array, float, order="C") for name, array in changes.items()}
        return replace(self, frame=self.frame._replace(**arrays))

    def group_parallaxes(self, values: Any) -> list[Any]:
        """The mean parallaxes that the frame couples to the modes; for NumPy or PyTensor values."""
        found = []
        for at, options in zip(self.problem.layout.places, self.coordinates.options, strict=True):
            location = values[..., at["location"].ravel()]
            parallax = location if options["in_parallax"] else 1000 / location
            if options["n_components"] == 1 or options.get("is_separated"):
                found.append(parallax.mean(axis=-1))
                continue
            weights, scale = values[..., at["weights"]], values[..., at["scale"]]
            influence = weights / (scale**2 + options["noise"] ** 2)
            found.append((influence * parallax).sum(axis=-1) / influence.sum(axis=-1))
        return found

    def coupled_amplitudes(self, values: Any) -> Any:
        """The amplitudes where every z is zero; for NumPy or PyTensor values."""
        pairs = zip(self.group_parallaxes(values), self.frame.coupling, strict=True)
        return self.frame.offset - sum(parallax[..., None] * row for parallax, row in pairs)

    def points_at(self, positions: Floats) -> Floats:
        return self.frame.origin + positions[..., : self.n_parameters] @ self.frame.axes.T

    def standard_modes(self, positions: Floats) -> Floats:
        """The z of each mode."""
        following = (self.points_at(positions) - self.frame.pivot) @ self.frame.response.T
        return positions[..., self.n_parameters : self.size] + following

    def typical_amplitudes(self, values: Floats) -> Floats:
        """The amplitudes that go with some values."""
        frame = self.frame
        amplitudes = self.coupled_amplitudes(values)
        if frame.response.any():
            step = np.nan_to_num(self.coordinates.points_of(values[None])[0] - frame.pivot)
            amplitudes = amplitudes + frame.spread * (frame.response @ step)
        return amplitudes

    def decode(self, positions: Floats) -> tuple[Floats, Floats]:
        """The values and the amplitudes at positions of shape (chain, draw, size)."""
        frame, shape = self.frame, positions.shape[:2]
        flat = positions.reshape(shape[0] * shape[1], positions.shape[2])
        values = self.coordinates.values_of(self.points_at(flat))
        amplitudes = self.coupled_amplitudes(values) + frame.spread * self.standard_modes(flat)
        return values.reshape(*shape, -1), amplitudes.reshape(*shape, self.model.rank)
