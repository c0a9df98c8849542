"""A cut in parallax: each star's likelihood is divided by its chance of passing it."""

from dataclasses import dataclass
from typing import Self

from ..._compiled import Record, larger, routine
from ..._typing import Floats
from ..integral.records import BATCH, INTERVAL, doubles
from ..kernels.records import (
    BACKWARD,
    FORWARD,
    add_variant,
    columns_of,
    drop_variant,
    settle,
    variants_of,
)
from ..parts.first_look import FirstLook
from ..parts.part import Entries, ObservedStars, Term

_COLUMNS = doubles(BATCH, "low high")


@routine
def drop_divisors(work: Record) -> None:
    """Fold back the later half of the variants, which divide the likelihood of the first half."""
    variants, score, count = variants_of(work), work.score[0], work.n_variants // 2
    for v in range(count):
        settle(work, variants[v])
    for i in range(work.count):
        work.sum[i] = score[i]
    for _ in range(count):
        drop_variant(work, 1.0)
    for i in range(work.count):
        # The second derivative of a ratio has this product of the first derivatives too.
        work.bend[0, i] += 2 * (score[i] - work.sum[i]) * score[i] / larger(work.chance[i], 1e-99)


def _cut(stage: int, part: Record, work: Record) -> None:
    variants, shift = variants_of(work), work.shift[0]
    if stage == FORWARD:
        limits = columns_of(part, work, _COLUMNS)
        for i in range(work.count):
            work.low[i], work.high[i] = limits.low[i] - shift[i], limits.high[i] - shift[i]
        for v in range(work.n_variants):
            variants[add_variant(work, v, 1.0)].kind = INTERVAL
    elif stage == BACKWARD:
        drop_divisors(work)


@dataclass(frozen=True, kw_only=True, eq=False)
class Cut(Term):
    kind, kernel, columns_type = "parallax_cut", _cut, _COLUMNS
    is_of_field = needs_data = True

    @classmethod
    def pose(cls, look: FirstLook, stars: ObservedStars) -> tuple[Self, Entries] | None:
        return None if stars.limits is None else (cls(), {})

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        assert stars.limits is not None
        return {"low": stars.limits[0], "high": stars.limits[1]}
