"""Hyper-priors on what is seen on the sky, for a group whose parallax is weak.

The sky fixes a group's angular size and its proper motions. A hyper-prior on them in pc or km/s
is therefore one on the distance too, and would outweigh a weak parallax. So the default ones
describe the values that the group would have at a fixed distance, which grow with its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._typing import Floats, Integers


@dataclass(frozen=True, eq=False)
class Growing:
    """A number, or a velocity, that is given at a fixed distance in pc."""

    places: Integers
    #: The place of its group's distance.
    location: int
    distance: float
    #: The line of sight, along which a velocity does not grow; zero for a number.
    outward: Floats

    def record(self) -> dict[str, Any]:
        own = {"location": self.location, "distance": self.distance, "outward": self.outward}
        return own | {"start": self.places[0], "size": len(self.places)}


def at_own_distance(values: Any, growing: Sequence[Growing], size: int, power: int = 1) -> Any:
    """For NumPy or PyTensor values, of which there are `size` along the last axis."""
    for each in growing:
        outward = each.outward[: len(each.places)]
        across = (np.eye(len(outward)) - np.outer(outward, outward)) @ np.eye(size)[each.places]
        part = sum(
            values[..., int(n), None] * row for n, row in zip(each.places, across, strict=True)
        )
        values = values + ((values[..., each.location, None] / each.distance) ** power - 1) * part
    return values
