"""A model as compiled code takes it, the memory that it works in, and the parts' access to both.

The stars are divided into tiles of at most BATCH. A *portion* is those stars of a tile that could
belong to one population. A term copies a star's *variants* going forward, and folds them back in
reverse. A field of a record that holds an address says so.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._compiled import Record, as_int, as_pointer, call_back, inline, routine
from ..._typing import Floats, Integers
from ...priors.base import MAX_SHAPES
from ..integral.records import BATCH, LINES, PROFILE, TERM, WORKSPACE, doubles, integers

#: The observables that have a correlated error: the parallax, and the two proper motions.
CHANNELS = 3
#: What a part's kernel is asked to do. It gets PREPARE once in each evaluation, and FORWARD and
#: BACKWARD for each portion; a population gets those two for each of its components.
PREPARE, FORWARD, BACKWARD = range(3)
#: A kind of variant beside the integral's three: a POINT integral that divides the likelihood.
WINDOW = 3


def rows(count: int, names: str, size: int = BATCH) -> list[Any]:
    """Fields that hold `count` numbers for each star of a batch."""
    return [(name, np.float64, (count, size)) for name in names.split()]


#: A population or a term. `values` and `state` are offsets, in doubles, of its block of values and
#: of its own memory. The others are addresses; `columns` has a batch for each of its portions.
PART = np.dtype(integers("kernel values state settings columns"), align=True)
POPULATION = np.dtype(
    [
        ("part", PART),
        ("profile", PROFILE),
        # The address of its terms' PARTs; the offset of its WORK, and of its VARIANT and WEIGHED.
        *integers("terms n_terms work variants weighed n_variants n_components"),
        # The power of the integral of the profile alone that multiplies each star's likelihood.
        *integers("whole_power is_integrated is_field"),
        # The place of a group's abundance among the values, or -1.
        *integers("abundance"),
    ],
    align=True,
)
PORTION = doubles(
    BATCH,
    "parallax "
    # The formal variance, and the part of the correlated error that is taken as independent.
    "variance residual_variance "
    # The fixed part of the log density; and 1 unless it includes the star's own prior membership.
    "log_factor uses_fraction",
    # Each star's place in its tile, and its cell of the parallax's and of the motions' modes.
    *integers("place", BATCH),
    *integers("cell", (2, BATCH)),
    # `batch` counts the population's own portions, and `tile_end` is the portion after the tile.
    *integers("population batch count tile_start tile_end"),
)
#: The error of a star is `amplitudes @ vectors[:, cell]`; `vectors` is an address.
MODES = np.dtype(integers("vectors rank n_cells"), align=True)
#: Values that are given for a fixed distance, and grow with the `location` across `outward`.
GROWING = doubles((), "distance", ("outward", np.float64, 3), *integers("location start size"))
MODEL = np.dtype(
    [
        ("parallax_modes", MODES),
        ("motion_modes", MODES),
        # Addresses and lengths. `sources` tells where each number of the parts' blocks comes from.
        *integers("populations n_populations portions n_portions sources n_sources"),
        *integers("growing n_growing n_stars n_channels memory_size"),
        # The place of the field's share among the values, or -1; and the stars that can only be
        # field, and so are merely counted.
        *integers("fraction n_outsiders"),
    ],
    align=True,
)

#: One version of a star's noise, such as the core or the tail of its errors. The first three are
#: what is integrated. Then come its share of the star's likelihood, which is negative if it
#: divides, and the derivatives times that share.
VARIANT = doubles(
    BATCH,
    "parallax variance log_weight share d_shift d_variance",
    # The square of the factor on the formal errors.
    *((name, np.float64) for name in ("error_factor2", "d_error_factor2")),
    # Its kind of integral, bits that terms set, and the variant that it was copied from.
    *integers("kind traits origin is_settled"),
)
#: One component under one variant.
WEIGHED = np.dtype([("term", TERM), *((n, np.float64, BATCH) for n in ("log_part", "share"))])
#: What the populations use in turn. It opens the memory of an evaluation.
COMMON = np.dtype(
    [
        ("integral", WORKSPACE),
        ("lines", LINES),
        *((name, np.float64, BATCH) for name in ("log_total", "sum")),
    ],
    align=True,
)
#: One population's work on its present portion.
WORK = doubles(
    BATCH,
    # The log of the best other population's density, its own, and its share of the star.
    "rival log_density chance "
    # The log of the largest of its POINT parts so far.
    "best_part "
    # The limits of an INTERVAL; the log of a component's weight over its mass; room for sums.
    "low high log_factor sum log_sum "
    # A component's derivatives, summed over the variants with their shares.
    "share d_centre d_width d_impact",
    # The correlated errors; and by those, the first two derivatives of the likelihood, over it.
    *rows(CHANNELS, "shift score bend"),
    ("d_shape", np.float64, MAX_SHAPES),
    # The logs of a group's share of the members, and of the members' or the field's share.
    *((name, np.float64) for name in ("log_share", "log_fraction", "total_chance")),
    # Addresses.
    *integers("memory values d_values population portion"),
    *integers("count component n_variants is_impossible"),
)


@inline
def records_at(address: int, count: int, kind: Any) -> Any:
    return carray(as_pointer(address), count, kind)


@inline
def record_at(address: Any, kind: Any) -> Record:
    return carray(as_pointer(address), 1, kind)[0]


@inline
def population_of(work: Record) -> Record:
    return record_at(work.population, POPULATION)


@inline
def portion_of(work: Record) -> Record:
    return record_at(work.portion, PORTION)


@inline
def common_of(work: Record) -> Record:
    return record_at(work.memory, COMMON)


@inline
def variants_of(work: Record) -> Any:
    population = population_of(work)
    return records_at(work.memory + 8 * population.variants, population.n_variants, VARIANT)


@inline
def weighed_of(work: Record) -> Any:
    population = population_of(work)
    shape = population.n_components, population.n_variants
    return carray(as_pointer(work.memory + 8 * population.weighed), shape, WEIGHED)


@inline
def values_of(part: Record, work: Record, kind: Any) -> Record:
    return record_at(work.values + 8 * part.values, kind)


@inline
def gradient_of(part: Record, work: Record, kind: Any) -> Record:
    return record_at(work.d_values + 8 * part.values, kind)


@inline
def state_of(part: Record, work: Record, kind: Any) -> Record:
    return record_at(work.memory + 8 * part.state, kind)


@inline
def columns_of(part: Record, work: Record, kind: Any) -> Record:
    batch = portion_of(work).batch
    return records_at(part.columns, batch + 1, kind)[batch]


@inline
def run(stage: int, part: Record, work: Record) -> None:
    call_back(part.kernel, (as_int(stage), part, work))


def to_batches(kind: np.dtype[Any], columns: Mapping[str, Any], index: Integers) -> NDArray[Any]:
    """Arrays with the stars along their last axis, as a batch for each row of `index`."""
    batches = np.zeros(len(index), kind)
    for name, column in columns.items():
        batches[name] = np.moveaxis(column[..., index], -2, 0)
    return batches


class Struct:
    """Records for compiled code, filled by name. It keeps alive whatever they point to."""

    def __init__(self, kind: np.dtype[Any], *records: Mapping[str, Any]) -> None:
        self.array = np.zeros(len(records), kind)
        self.address = int(self.array.ctypes.data)
        self._referents: list[Any] = []
        for number, fields in enumerate(records):
            self._fill(self.array[number : number + 1], fields)

    def _fill(self, array: NDArray[Any], fields: Mapping[str, Any]) -> None:
        for name, value in fields.items():
            if isinstance(value, Mapping):
                self._fill(array[name], value)
            elif isinstance(value, np.ndarray | Struct) and array.dtype[name] == np.int64:
                value = value if isinstance(value, Struct) else np.ascontiguousarray(value)
                self._referents.append(value)
                array[name] = value.address if isinstance(value, Struct) else value.ctypes.data
            else:
                array[name] = value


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
