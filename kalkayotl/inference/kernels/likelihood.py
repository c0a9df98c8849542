"""The log likelihood of all stars, given the correlated errors' amplitudes, and its gradient.

Each star's likelihood is a sum over the populations that it could belong to. A population's density
is a sum of POINT integrals, over its components and the variants of the noise. It is divided by the
sum of any INTERVAL or WINDOW integrals, and multiplied by a power of the WHOLE profile's.
"""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._compiled import (
    DOUBLES,
    Doubles,
    Record,
    as_int,
    as_pointer,
    c_function,
    exp,
    inline,
    larger,
    log,
    procedure,
    routine,
    summing,
)
from ..._typing import Floats
from ..integral.records import BATCH, DEPTH, INTERVAL, NOTHING, POINT, WHOLE, integrate
from .records import (
    BACKWARD,
    CHANNELS,
    COMMON,
    FORWARD,
    GROWING,
    MODEL,
    PART,
    POPULATION,
    PORTION,
    PREPARE,
    WINDOW,
    WORK,
    common_of,
    inner,
    population_of,
    portion_of,
    record_at,
    records_at,
    run,
    total,
    variants_of,
    weighed_of,
)


@routine
def apply_terms(work: Record) -> None:
    """Make the variants, under the correlated errors in `work.shift`."""
    population = population_of(work)
    for term in records_at(population.terms, population.n_terms, PART):
        run(FORWARD, term, work)


@inline
def locate(work: Record, component: int) -> None:
    """Put a component's place on each line of sight into the lines, and its `log_factor`."""
    work.component = component
    run(FORWARD, population_of(work).part, work)


@routine
def _integrate_variant(work: Record, variant: Record, weighed: Record) -> None:
    common, count = common_of(work), work.count
    lines = common.lines
    for i in range(count):
        lines.parallax[i], lines.variance[i] = variant.parallax[i], variant.variance[i]
    for i in range(count if variant.kind == INTERVAL else 0):
        lines.low[i], lines.high[i] = work.low[i], work.high[i]
    for i in range(count):
        weighed.log_part[i] = work.log_factor[i] + variant.log_weight[i]
    for i in range(count):
        # A star that something else explains far better can skip most of its integral.
        best = larger(work.rival[i] - work.log_density[i], work.best_part[i])
        lines.negligible[i] = best - weighed.log_part[i] - DEPTH
    for i in range(count if variant.kind == WINDOW else 0):
        lines.negligible[i] = NOTHING
    profile, kind = population_of(work).profile, POINT if variant.kind == WINDOW else variant.kind
    integrate(lines, count, profile, kind, common.integral, weighed.term)
    for i in range(count):
        weighed.log_part[i] += weighed.term.value[i]
    for i in range(count if variant.kind == POINT else 0):
        work.best_part[i] = larger(work.best_part[i], weighed.log_part[i])


@routine
def _add_sum(work: Record, kind: int, power: float) -> None:
    """Multiply the density by a power of the sum of one kind of integrals; set their shares."""
    variants, parts, count, found = variants_of(work), weighed_of(work), work.count, 0
    for i in range(count):
        work.log_sum[i], work.sum[i] = 4 * NOTHING, 0.0
    for j in range(len(parts)):
        for v in range(work.n_variants):
            weighed, found = parts[j, v], found + (variants[v].kind == kind)
            for i in range(count if variants[v].kind == kind else 0):
                work.log_sum[i] = larger(work.log_sum[i], weighed.log_part[i])
                weighed.share[i] = power
    if found > 1:
        for j in range(len(parts)):
            for v in range(work.n_variants):
                weighed = parts[j, v]
                for i in range(count if variants[v].kind == kind else 0):
                    weighed.share[i] = exp(larger(weighed.log_part[i] - work.log_sum[i], -200.0))
                    work.sum[i] += weighed.share[i]
        for i in range(count):
            work.log_sum[i] += log(work.sum[i])
            work.sum[i] = power / work.sum[i]
        for j in range(len(parts)):
            for v in range(work.n_variants):
                weighed = parts[j, v]
                for i in range(count if variants[v].kind == kind else 0):
                    weighed.share[i] *= work.sum[i]
    for i in range(count if found else 0):
        # A population that can never pass the cut cannot have given the star either.
        is_possible = work.log_sum[i] > 0.5 * NOTHING
        work.log_density[i] += power * work.log_sum[i] if is_possible else NOTHING


@routine
def weigh(work: Record) -> None:
    """Set `log_density`, the population's share of the list included."""
    population, stars = population_of(work), portion_of(work)
    log_share, log_fraction = work.log_share, work.log_fraction
    for i in range(work.count):
        work.log_density[i] = (
            stars.log_factor[i] + stars.uses_fraction[i] * log_fraction + log_share
        )
    if not population.is_integrated:
        return
    apply_terms(work)
    variants, parts, located = variants_of(work), weighed_of(work), -1
    if population.whole_power:
        whole = variants[work.n_variants]
        whole.kind, work.n_variants = WHOLE, work.n_variants + 1
        for i in range(work.count):
            whole.log_weight[i] = 0.0
    for i in range(work.count):
        work.best_part[i] = NOTHING
    for kind in (WHOLE, INTERVAL, WINDOW, POINT):
        is_used = False
        for j in range(population.n_components):
            # The broadest variant is the last, and explains the outliers most cheaply.
            for v in range(work.n_variants - 1, -1, -1):
                if variants[v].kind == kind:
                    if j != located:
                        locate(work, j)
                    located, is_used = j, True
                    _integrate_variant(work, variants[v], parts[j, v])
        if is_used:
            power = population.whole_power if kind == WHOLE else 1 if kind == POINT else -1
            _add_sum(work, as_int(kind), float(power))


@routine
def _gather(work: Record, component: int) -> None:
    """Sum a component's derivatives over the variants, and add them to those of each variant."""
    variants, parts, count = variants_of(work), weighed_of(work), work.count
    n_shapes = population_of(work).profile.n_shapes
    for i in range(count):
        work.share[i] = work.d_centre[i] = work.d_width[i] = work.d_impact[i] = 0.0
    for k in range(n_shapes):
        work.d_shape[k] = 0.0
    for v in range(work.n_variants):
        weighed, variant = parts[component, v], variants[v]
        term, share = weighed.term, weighed.share
        for i in range(count):
            share[i] *= work.chance[i]
            work.share[i] += share[i]
            work.d_centre[i] += share[i] * term.d_centre[i]
            work.d_width[i] += share[i] * term.d_width[i]
            work.d_impact[i] += share[i] * term.d_impact[i]
        for i in range(count if component == 0 else 0):
            variant.share[i] = variant.d_shift[i] = variant.d_variance[i] = 0.0
        for i in range(count):
            variant.share[i] += share[i]
            variant.d_shift[i] += share[i] * term.d_shift[i]
            variant.d_variance[i] += share[i] * term.d_variance[i]
        for k in range(n_shapes):
            work.d_shape[k] += inner(count, share, term.d_shape[k])


@routine
def add_gradient(work: Record) -> None:
    """After `weigh`, and with `chance` set: add to the parts' gradients; set `score` and `bend`."""
    population = population_of(work)
    if not population.is_integrated:
        return
    for j in range(population.n_components):
        _gather(work, j)
        work.component = j
        run(BACKWARD, population.part, work)
    work.n_variants -= population.whole_power != 0
    for channel in range(CHANNELS):
        for i in range(work.count):
            work.score[channel, i] = work.bend[channel, i] = 0.0
    terms = records_at(population.terms, population.n_terms, PART)
    for n in range(len(terms) - 1, -1, -1):
        run(BACKWARD, terms[n], work)


_POPULATION_SIZE, _PORTION_SIZE = POPULATION.itemsize, PORTION.itemsize
#: Masking a place with this changes nothing, but spares the test for a negative index.
_LAST = BATCH - 1


@inline
def populations_of(model: Record) -> Record:
    return records_at(model.populations, model.n_populations, POPULATION)


@inline
def portions_of(model: Record) -> Record:
    return records_at(model.portions, model.n_portions, PORTION)


@inline
def work_of(model: Record, memory: Floats, population: int) -> Record:
    start = np.int64(memory.ctypes.data)
    return record_at(start + 8 * populations_of(model)[population].work, WORK)


@routine
def _total_abundance(model: Record, values: Floats) -> float:
    found = 0.0
    for population in populations_of(model):
        found += values[population.abundance] if population.abundance >= 0 else 0.0
    return found


@routine
def prepare(model: Record, values: Floats, blocks: Floats, memory: Floats) -> bool:
    """Hand the values to the parts; returns whether they are possible.

    The two rows of `blocks` receive the parts' values and, later, their gradients.
    """
    sources, is_possible = records_at(model.sources, model.n_sources, np.int64), True
    for n in range(len(sources)):
        blocks[0, n], blocks[1, n] = values[sources[n]], 0.0
    fraction = values[model.fraction] if model.fraction >= 0 else 0.0
    abundance, populations = _total_abundance(model, values), populations_of(model)
    for p in range(len(populations)):
        population, work = populations[p], work_of(model, memory, p)
        work.memory, work.population = memory.ctypes.data, model.populations + p * _POPULATION_SIZE
        work.values, work.d_values = blocks[0].ctypes.data, blocks[1].ctypes.data
        work.log_fraction = log(fraction if population.is_field else 1 - fraction)
        work.log_share, work.total_chance, work.is_impossible = 0.0, 0.0, 0
        if population.abundance >= 0:
            work.log_share = math.log(values[population.abundance] / abundance)
        run(PREPARE, population.part, work)
        for term in records_at(population.terms, population.n_terms, PART):
            run(PREPARE, term, work)
        is_possible &= not work.is_impossible
    return is_possible


@routine
def take_up(model: Record, memory: Floats, portion: int) -> Record:
    """The work of a portion's population, turned to that portion."""
    stars = portions_of(model)[portion]
    work = work_of(model, memory, stars.population)
    work.portion, work.count = model.portions + portion * _PORTION_SIZE, stars.count
    return work


@routine
def weigh_tile(model: Record, memory: Floats, first: np.int64) -> None:
    """Set each star's `log_total`, and its `chance` in each population, whose `shift` is set."""
    common, portions = record_at(np.int64(memory.ctypes.data), COMMON), portions_of(model)
    last, size = portions[first].tile_end, min(BATCH, model.n_stars - portions[first].tile_start)
    for i in range(size):
        common.log_total[i], common.sum[i] = NOTHING, 0.0
    for q in range(first, last):
        work, place = take_up(model, memory, q), portions[q].place
        for i in range(work.count):
            work.rival[i], work.chance[i] = NOTHING, 1.0
        for i in range(work.count if q > first else 0):
            work.rival[i] = common.log_total[place[i] & _LAST]
        weigh(work)
        for i in range(work.count):
            common.log_total[place[i] & _LAST] = larger(work.rival[i], work.log_density[i])
    if last == first + 1:
        return
    for q in range(first, last):
        work, place = take_up(model, memory, q), portions[q].place
        for i in range(work.count):
            work.sum[i] = common.log_total[place[i] & _LAST]
        for i in range(work.count):
            work.chance[i] = exp(larger(work.log_density[i] - work.sum[i], -200.0))
        for i in range(work.count):
            common.sum[place[i] & _LAST] += work.chance[i]
    for i in range(size):
        common.log_total[i] += log(common.sum[i])
        common.sum[i] = 1 / common.sum[i]
    for q in range(first, last):
        work, place = take_up(model, memory, q), portions[q].place
        for i in range(work.count):
            work.chance[i] *= common.sum[place[i] & _LAST]


@routine
def add_share_gradient(model: Record, values: Floats, work: Record, d_values: Floats) -> None:
    """For one portion, by the field's share. The abundances follow in `finish_gradient`."""
    if model.n_populations > 1:
        work.total_chance += total(work.count, work.chance)
    if model.fraction >= 0:
        count = inner(work.count, work.chance, portion_of(work).uses_fraction)
        is_member = not population_of(work).is_field
        d_values[model.fraction] += count / (values[model.fraction] - is_member)


@routine
def finish_gradient(
    model: Record, values: Floats, blocks: Floats, memory: Floats, d_values: Floats
) -> None:
    sources = records_at(model.sources, model.n_sources, np.int64)
    for n in range(len(sources)):
        d_values[sources[n]] += blocks[1, n]
    populations = populations_of(model)
    members, abundance = 0.0, _total_abundance(model, values)
    for p in range(len(populations)):
        members += 0.0 if populations[p].is_field else work_of(model, memory, p).total_chance
    for p in range(len(populations)):
        place, work = populations[p].abundance, work_of(model, memory, p)
        if place >= 0:
            d_values[place] += work.total_chance / values[place] - members / abundance


Singles = NDArray[np.float32]

#: The rows of the details that a caller may ask for, with a column for each star. The score and
#: the bend have a row for each channel, and the chance one for each population.
LOG_LIKELIHOOD, SCORE, BEND, CHANCE = 0, 1, 1 + CHANNELS, 1 + 2 * CHANNELS


@summing
def _expand(modes: Singles, amplitudes: Floats, errors: Singles) -> None:
    whole = len(modes) // 4 * 4
    for j in range(0, whole, 4):
        a, b = np.float32(amplitudes[j]), np.float32(amplitudes[j + 1])
        c, d = np.float32(amplitudes[j + 2]), np.float32(amplitudes[j + 3])
        for i in range(modes.shape[1]):
            errors[i] += (
                a * modes[j, i] + b * modes[j + 1, i] + c * modes[j + 2, i] + d * modes[j + 3, i]
            )
    for j in range(whole, len(modes)):
        for i in range(modes.shape[1]):
            errors[i] += np.float32(amplitudes[j]) * modes[j, i]


@summing
def _project(modes: Singles, errors: Singles, amplitudes: Floats) -> None:
    # Backwards, to start with the modes that `_expand` left in the cache.
    whole = len(modes) // 4 * 4
    for j in range(whole, len(modes)):
        a = np.float32(0)
        for i in range(modes.shape[1]):
            a += modes[j, i] * errors[i]
        amplitudes[j] = a
    for j in range(whole - 4, -1, -4):
        a = b = c = d = np.float32(0)
        for i in range(modes.shape[1]):
            a, b = a + modes[j, i] * errors[i], b + modes[j + 1, i] * errors[i]
            c, d = c + modes[j + 2, i] * errors[i], d + modes[j + 3, i] * errors[i]
        amplitudes[j], amplitudes[j + 1], amplitudes[j + 2], amplitudes[j + 3] = a, b, c, d


@inline
def _modes(model: Record, channel: int) -> tuple[Singles, int]:
    """A channel's modes, and where their amplitudes start."""
    modes = model.motion_modes if channel else model.parallax_modes
    start = model.parallax_modes.rank + (channel - 1) * modes.rank if channel else 0
    return carray(as_pointer(modes.vectors), (modes.rank, modes.n_cells), np.float32), start


@routine
def _grow(model: Record, given: Floats, changed: Floats, is_reverse: np.bool_) -> None:
    """Take values from their fixed distance to their own, or carry a gradient back through that."""
    for each in records_at(model.growing, model.n_growing, GROWING):
        excess, along, d_ratio = given[each.location] / each.distance - 1, 0.0, 0.0
        for axis in range(each.size):
            along += changed[each.start + axis] * each.outward[axis]
        for axis in range(each.size):
            across = changed[each.start + axis] - along * each.outward[axis]
            changed[each.start + axis] += excess * across
            d_ratio += across * given[each.start + axis]
        changed[each.location] += d_ratio / each.distance if is_reverse else 0.0


@routine
def _add_details(work: Record, stars: Record, n_channels: int, out: Floats) -> None:
    for i in range(stars.count):
        star = stars.tile_start + stars.place[i]
        out[LOG_LIKELIHOOD, star] = record_at(work.memory, COMMON).log_total[stars.place[i]]
        out[CHANCE + stars.population, star] = work.chance[i]
        for channel in range(n_channels):
            out[SCORE + channel, star] += work.score[channel, i]
            out[BEND + channel, star] += work.bend[channel, i]


@routine
def _sum_tiles(
    model: Record,
    values: Floats,
    errors: Singles,
    blocks: Floats,
    memory: Floats,
    details: Floats,
    d_values: Floats,
) -> float:
    """`errors[0]` has each channel's error in each cell, and `errors[1]` receives the gradient."""
    if not prepare(model, values, blocks, memory):
        return -np.inf
    common, portions = record_at(np.int64(memory.ctypes.data), COMMON), portions_of(model)
    populations, first, found = populations_of(model), np.int64(0), 0.0
    while first < len(portions):
        for q in range(first, portions[first].tile_end):
            work, stars = take_up(model, memory, q), portions[q]
            # Field stars do not see the shift. If they did, every way in which their distances
            # are not log-normal would be read as a common offset, and move the cluster.
            for i in range(stars.count):
                work.shift[0, i] = 0.0
            for channel in range(0 if populations[stars.population].is_field else errors.shape[1]):
                cell, error = stars.cell[min(channel, 1)], errors[0, channel]
                for i in range(stars.count):
                    work.shift[channel, i] = error[np.uint64(cell[i])]
        weigh_tile(model, memory, first)
        found += total(min(BATCH, model.n_stars - portions[first].tile_start), common.log_total)
        for q in range(first, portions[first].tile_end):
            work, stars = take_up(model, memory, q), portions[q]
            add_gradient(work)
            add_share_gradient(model, values, work, d_values)
            n_channels = 0 if populations[stars.population].is_field else errors.shape[1]
            for channel in range(n_channels):
                cell, d_error = stars.cell[min(channel, 1)], errors[1, channel]
                for i in range(stars.count):
                    d_error[np.uint64(cell[i])] += np.float32(work.score[channel, i])
            if details.size:
                _add_details(work, stars, n_channels, details)
        first = portions[first].tile_end
    finish_gradient(model, values, blocks, memory, d_values)
    if model.n_outsiders:
        found += model.n_outsiders * math.log(values[model.fraction])
        d_values[model.fraction] += model.n_outsiders / values[model.fraction]
    return found if found > 0.5 * NOTHING else -np.inf


def log_likelihood(
    model_address: int,
    n_values: int,
    given: Doubles,
    given_amplitudes: Doubles,
    details_address: int,
    result: Doubles,
    gradient: Doubles,
    amplitude_gradient: Doubles,
) -> None:
    """The amplitudes are the parallax's, then each proper motion's. Any thread may call this."""
    model = record_at(model_address, MODEL)
    rank = model.parallax_modes.rank + 2 * model.motion_modes.rank
    amplitudes, d_amplitudes = carray(given_amplitudes, rank), carray(amplitude_gradient, rank)
    values, d_values = carray(given, n_values).copy(), carray(gradient, n_values)
    for n in range(n_values):
        d_values[n] = 0.0
    _grow(model, carray(given, n_values), values, np.bool_(False))
    n_cells = max(model.parallax_modes.n_cells, model.motion_modes.n_cells)
    errors = np.zeros((2, model.n_channels, n_cells), np.float32)
    for channel in range(model.n_channels):
        modes, start = _modes(model, channel)
        _expand(modes, amplitudes[start:], errors[0, channel])
    shape = CHANCE + model.n_populations, model.n_stars if details_address else 0
    details = carray(as_pointer(details_address), shape, np.float64)
    blocks, memory = np.empty((2, model.n_sources)), np.empty(model.memory_size)
    result[0] = _sum_tiles(model, values, errors, blocks, memory, details, d_values)
    _grow(model, carray(given, n_values), d_values, np.bool_(True))
    for channel in range(model.n_channels):
        modes, start = _modes(model, channel)
        _project(modes, errors[1, channel], d_amplitudes[start:])


@functools.cache
def compiled_likelihood() -> Any:
    whole = numba.int64
    return c_function(
        log_likelihood, procedure(whole, whole, DOUBLES, DOUBLES, whole, *[DOUBLES] * 3)
    )
