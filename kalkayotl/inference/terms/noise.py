"""A star's own error, times a factor that may be inferred. It makes the first variant."""

from dataclasses import dataclass
from typing import Any, Self

from ..._compiled import Record
from ..integral.records import POINT
from ..kernels.records import (
    BACKWARD,
    FORWARD,
    gradient_of,
    set_errors,
    settle,
    values_of,
    variants_of,
)
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Entries, Entry, Named, ObservedStars, Term, record_type
from ..parts.specification import ERROR_SCALE

_DECLARED = (Declared.of(ERROR_SCALE, neutral=1.0, is_shared=True),)
_VALUES = record_type(*_DECLARED)


def _noise(stage: int, part: Record, work: Record) -> None:
    factor, variant = values_of(part, work, _VALUES).error_scale, variants_of(work)[0]
    if stage == FORWARD:
        work.n_variants, variant.kind, variant.traits = 1, POINT, 0
        set_errors(work, variant, factor * factor)
        for i in range(work.count):
            variant.log_weight[i] = 0.0
    elif stage == BACKWARD:
        settle(work, variant)
        gradient_of(part, work, _VALUES).error_scale += 2 * factor * variant.d_error_factor2


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise(Term):
    kind, declared, kernel, is_of_field = "noise", _DECLARED, _noise, True
    descriptions = {
        "error_scale": "Factor on the formal astrometric errors",
    }

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries]:
        given = look.specification.error_scale
        return cls(), {} if given is None else {ERROR_SCALE.name: Entry.of(ERROR_SCALE, given)}

    def simulate(self, values: Named, has_trait: Any) -> tuple[Any, Any]:
        return 0.0, values[ERROR_SCALE.name]
