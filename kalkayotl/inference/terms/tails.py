"""A share of the members has errors that are several times larger, the more so with a high RUWE."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._compiled import Record, exp, log
from ..._typing import Floats
from ...priors import ErrorTails
from ..integral.records import BATCH, doubles
from ..kernels.records import (
    BACKWARD,
    FORWARD,
    add_variant,
    columns_of,
    drop_variant,
    gradient_of,
    inner,
    state_of,
    total,
    values_of,
    variants_of,
)
from ..parts.first_look import FirstLook
from ..parts.part import Declared, Entries, Entry, Named, ObservedStars, Term, record_type

#: The trait of a variant whose errors are in the tail.
IN_TAIL = 2
_PREFIX = "tail_"
_DECLARED = tuple(Declared.of(each, _PREFIX, is_shared=True) for each in ErrorTails._declared)
_VALUES, _COLUMNS = record_type(*_DECLARED), doubles(BATCH, "ruwe_excess")
_STATE = doubles(BATCH, "log_odds log_core chance d_log_odds")


def _tails(stage: int, part: Record, work: Record) -> None:
    given, state = values_of(part, work, _VALUES), state_of(part, work, _STATE)
    variants, factor2 = variants_of(work), given.tail_scale**2
    if stage == FORWARD:
        excess, slope = columns_of(part, work, _COLUMNS).ruwe_excess, given.tail_ruwe_slope
        usual = math.log(given.tail_fraction / (1 - given.tail_fraction))
        for i in range(work.count):
            state.log_odds[i] = usual + slope * excess[i]
            odds = exp(state.log_odds[i])
            state.log_core[i], state.chance[i] = -log(1 + odds), odds / (1 + odds)
        for v in range(work.n_variants):
            core, tail = variants[v], variants[add_variant(work, v, factor2)]
            tail.traits |= IN_TAIL
            for i in range(work.count):
                core.log_weight[i] += state.log_core[i]
                tail.log_weight[i] += state.log_core[i] + state.log_odds[i]
    elif stage == BACKWARD:
        excess = columns_of(part, work, _COLUMNS).ruwe_excess
        gradient = gradient_of(part, work, _VALUES)
        for _ in range(work.n_variants // 2):
            tail = variants[work.n_variants - 1]
            gradient.tail_scale += 2 * given.tail_scale * drop_variant(work, factor2)
            both = variants[tail.origin]
            for i in range(work.count):
                state.d_log_odds[i] = tail.share[i] - both.share[i] * state.chance[i]
            d_usual = total(work.count, state.d_log_odds)
            gradient.tail_fraction += d_usual / (given.tail_fraction * (1 - given.tail_fraction))
            gradient.tail_ruwe_slope += inner(work.count, state.d_log_odds, excess)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tails(Term):
    kind, declared, kernel = "error_tails", _DECLARED, _tails
    columns_type, state_type = _COLUMNS, _STATE
    trait, trait_column = IN_TAIL, "tail_probability"
    label, allows_for = "error tails", "a fraction of members with underestimated errors"
    descriptions = {
        "tail_fraction": "Share of the members with far larger errors than stated",
        "tail_scale": "Factor on the errors of those members",
        "tail_ruwe_slope": "Rise of the log odds of such errors with ln(RUWE)",
    }
    outliers = {
        "tail_fraction": "with errors × {tail_scale:.1f}",
    }

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries] | None:
        if (tails := look.specification.tails) is None:
            return None
        uses_ruwe = stars.ruwe_excess is not None and stars.ruwe_excess.any()
        return cls(), {
            _PREFIX + each.name: Entry.of(each, tails.parameters[each.name])
            for each in tails._declared
            if uses_ruwe or each.name != "ruwe_slope"
        }

    def simulate(self, values: Named, has_trait: Any) -> tuple[Any, Any]:
        return 0.0, np.where(has_trait, values["tail_scale"], 1.0)

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        return {} if stars.ruwe_excess is None else {"ruwe_excess": stars.ruwe_excess}
