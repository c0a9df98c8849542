"""An error that one group's parallaxes share and the other groups' do not, as from crowding."""

from dataclasses import dataclass
from typing import Any, Self

from ..._compiled import Record
from ...hyperpriors import Normal
from ..kernels.records import BACKWARD, FORWARD, gradient_of, total, values_of
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Entries, Named, ObservedStars, Term, record_type, unbounded

OFFSET = Declared("parallax_offset", unit="mas", is_reported=False)
_VALUES = record_type(OFFSET)


def _offset(stage: int, part: Record, work: Record) -> None:
    if stage == FORWARD:
        offset = values_of(part, work, _VALUES).parallax_offset
        for i in range(work.count):
            work.shift[0, i] += offset
    elif stage == BACKWARD:
        gradient_of(part, work, _VALUES).parallax_offset += total(work.count, work.score[0])


@dataclass(frozen=True, kw_only=True, eq=False)
class Offset(Term):
    """It comes before the noise, which subtracts the shift."""

    kind, declared, kernel = "parallax_offset", (OFFSET,), _offset

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries] | None:
        if not look.own_error:
            return None
        return cls(), {OFFSET.name: unbounded(Normal(0.0, look.own_error))}

    def simulate(self, values: Named, has_trait: Any) -> tuple[Any, Any]:
        return values[OFFSET.name], 1.0
