"""What terms do with a star's variants: copy one going forward, and fold it back in reverse."""

from ..._compiled import Record, routine
from ..._typing import Floats
from .records import portion_of, variants_of


@routine
def inner(count: int, first: Floats, second: Floats) -> float:
    # Four running sums, since the compiler may not reorder one.
    a = b = c = d = 0.0
    for i in range(0, count - 3, 4):
        a, b = a + first[i] * second[i], b + first[i + 1] * second[i + 1]
        c, d = c + first[i + 2] * second[i + 2], d + first[i + 3] * second[i + 3]
    for i in range(count // 4 * 4, count):
        a += first[i] * second[i]
    return a + b + c + d


@routine
def total(count: int, values: Floats) -> float:
    a = b = c = d = 0.0
    for i in range(0, count - 3, 4):
        a, b, c, d = a + values[i], b + values[i + 1], c + values[i + 2], d + values[i + 3]
    for i in range(count // 4 * 4, count):
        a += values[i]
    return a + b + c + d


@routine
def set_errors(work: Record, variant: Record, factor2: float) -> None:
    """Let a variant see the parallax alone, with this factor on its formal variance."""
    stars, shift = portion_of(work), work.shift[0]
    variant.error_factor2, variant.d_error_factor2, variant.is_settled = factor2, 0.0, 0
    for i in range(work.count):
        variant.parallax[i] = stars.parallax[i] - shift[i]
        variant.variance[i] = factor2 * stars.variance[i] + stars.residual_variance[i]


@routine
def add_variant(work: Record, origin: int, factor2: float) -> int:
    """Append a copy of a variant, with its errors' variance times `factor2`; returns its place."""
    variants, place = variants_of(work), work.n_variants
    old, new = variants[origin], variants[place]
    new.kind, new.traits, new.origin = old.kind, old.traits, origin
    set_errors(work, new, factor2 * old.error_factor2)
    for i in range(work.count):
        new.log_weight[i] = old.log_weight[i]
    work.n_variants += 1
    return int(place)


@routine
def settle(work: Record, variant: Record) -> None:
    """Carry a variant's derivatives back through `set_errors`, unless a term has done so.

    For a normal density, the second derivative by the mean is twice the first by the variance.
    """
    if variant.is_settled:
        return
    score, bend, variant.is_settled = work.score[0], work.bend[0], 1
    variant.d_error_factor2 += inner(work.count, variant.d_variance, portion_of(work).variance)
    for i in range(work.count):
        score[i] += variant.d_shift[i]
        bend[i] += 2 * variant.d_variance[i]


@routine
def drop_variant(work: Record, factor2: float) -> float:
    """The reverse of the last `add_variant`; returns the derivative by its `factor2`."""
    work.n_variants -= 1
    variants = variants_of(work)
    new = variants[work.n_variants]
    old = variants[new.origin]
    settle(work, new)
    old.d_error_factor2 += factor2 * new.d_error_factor2
    for i in range(work.count):
        old.share[i] += new.share[i]
    return float(old.error_factor2 * new.d_error_factor2)
