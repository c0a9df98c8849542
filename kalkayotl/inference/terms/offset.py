"""An error that one group's parallaxes share and the other groups' do not, as from crowding."""

from dataclasses import dataclass

from ..._compiled import Record
from ...hyperpriors import Normal
from ..kernels.records import BACKWARD, FORWARD, gradient_of, values_of
from ..kernels.variants import total
from ..parts.declaration import Declared, record_type
from ..parts.entries import Entries, unbounded
from ..parts.part import Part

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
class Offset(Part):
    """It comes before the noise, which subtracts the shift."""

    kind, declared, kernel = "parallax_offset", (OFFSET,), _offset

    @staticmethod
    def entries(error: float) -> Entries:
        return {OFFSET.name: unbounded(Normal(0.0, error))}
