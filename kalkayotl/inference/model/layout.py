"""Where each declared value lies in a model's one vector of values."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._typing import Integers
from ..parts.declaration import PER_COMPONENT, Declared
from ..parts.part import Part
from ..populations.base import Population


class ValueLayout:
    """Group after group; a shared value lies with the first."""

    def __init__(self, groups: Sequence[Population], field: Population | None) -> None:
        self.size = 0
        #: For each group, by name: the declaration, and the places in its shape.
        self.declared: list[dict[str, Declared]] = []
        self.places: list[dict[str, Integers]] = []
        shared: dict[str, Any] = {}
        for group in groups:
            declared: dict[str, Declared] = {}
            for part in (group, *[field] * (field is not None), *group.terms):
                assert part is not None
                declared |= {d.name: d for d in part.declared if d.name not in declared}
            places = {name: shared.get(name) for name in declared}
            for name, each in declared.items():
                if name not in shared:
                    shape = (group.n_components,) if each.shape == PER_COMPONENT else each.shape
                    places[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
                    self.size += math.prod(shape)
            shared = {name: places[name] for name, each in declared.items() if each.is_shared}
            self.declared.append(declared)
            self.places.append({name: np.asarray(at) for name, at in places.items()})

    def named(self, values: Any, group: int = 0) -> dict[str, Any]:
        """One group's values and the shared ones, from the last axis of `values`."""
        return {name: values[..., at] for name, at in self.places[group].items()}

    def own(self, group: int) -> Iterator[tuple[Declared, Integers]]:
        """The values that lie with a group."""
        for name, declared in self.declared[group].items():
            if group == 0 or not declared.is_shared:
                yield declared, self.places[group][name]

    def block(self, part: Part, group: int) -> Integers:
        """The places of the numbers that a part's kernel reads, in its order."""
        single = [np.empty(0, np.int64)]
        repeated: list[np.ndarray] = []
        for each in part.declared:
            at = self.places[group][each.name].ravel()
            (repeated if each.shape == PER_COMPONENT else single).append(at)
        return np.concatenate([*single, np.array(repeated, np.int64).T.ravel()])
