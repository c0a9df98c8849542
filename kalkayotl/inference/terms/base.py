"""What a population adds to a star's parallax, variance and log weight.

A term's kernel works on the *variants* of a star's noise, such as the core and the tail of its
errors. A population's terms run in order, and each may copy the variants that it is handed, at
most once.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ..parts.first_look import FirstLook
from ..parts.observed import ObservedStars
from ..parts.part import Entries, Named, Part


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(Part):
    #: Whether a member list's field stars have it too.
    is_of_field: ClassVar[bool] = False
    #: Whether it conditions on the data, so that stars are simulated without it.
    needs_data: ClassVar[bool] = False
    #: The bit that marks the variants that it makes, and the stars' column for their probability.
    trait: ClassVar[int] = 0
    trait_column: ClassVar[str | None] = None

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries] | None:
        """The term of a group and the entries of its values, or None if the group has none."""
        return None

    def simulate(self, values: Named, has_trait: Any) -> tuple[Any, Any]:
        """What it adds to a simulated star's parallax, and its factor on the star's errors."""
        return 0.0, 1.0
