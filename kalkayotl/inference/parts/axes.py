"""A shape in three dimensions: the traceless logarithm of its matrix of axes, in five numbers."""

import numpy as np

from ..._typing import Floats
from ...hyperpriors import Normal
from .entries import Entry, unbounded

#: An orthonormal basis of the traceless symmetric matrices.
_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    ]
)


def log_shape_entries(axes: Floats | None, width: float) -> tuple[Entry, ...]:
    """For axes that are fixed along the frame's own, or else free."""
    if axes is None:
        return (unbounded(Normal(0.0, width)),) * len(_BASIS)
    return tuple(unbounded(float(np.diag(basis) @ np.log(axes))) for basis in _BASIS)


def principal_axes(log_shape: Floats) -> tuple[Floats, Floats]:
    """The axes, shortest first and with a product of 1, and their directions as columns."""
    logs, directions = np.linalg.eigh(np.tensordot(log_shape, _BASIS, axes=1))
    return np.exp(logs), directions


def axes_matrix(log_shape: Floats, power: float) -> Floats:
    axes, directions = principal_axes(log_shape)
    return (directions * axes[..., None, :] ** power) @ np.swapaxes(directions, -1, -2)
