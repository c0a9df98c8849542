"""Each star's likelihood, as a sum over the populations that it could belong to; and its gradient.

A population's density is a sum of POINT integrals, over its components and the variants of the
noise. It is divided by the sum of any INTERVAL integrals, and multiplied by a power of the WHOLE
profile's.
"""

import math

import numpy as np

from ..._compiled import Record, as_int, exp, inline, larger, log, routine
from ..._typing import Floats
from ..integral.records import BATCH, DEPTH, INTERVAL, NOTHING, POINT, WHOLE, integrate
from .records import (
    BACKWARD,
    CHANNELS,
    COMMON,
    FORWARD,
    PART,
    POPULATION,
    PORTION,
    PREPARE,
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
    terms = records_at(population.terms, population.n_terms, PART)
    for n in range(len(terms)):
        run(FORWARD, terms[n], work)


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
    profile = population_of(work).profile
    integrate(lines, count, profile, variant.kind, common.integral, weighed.term)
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
    for kind in (WHOLE, INTERVAL, POINT):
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
        count = inner(work.count, work.chance, record_at(work.portion, PORTION).uses_fraction)
        is_field = record_at(work.population, POPULATION).is_field
        d_values[model.fraction] += count / (values[model.fraction] - (not is_field))


@routine
def finish_gradient(
    model: Record, values: Floats, blocks: Floats, memory: Floats, d_values: Floats
) -> None:
    sources, populations = (
        records_at(model.sources, model.n_sources, np.int64),
        populations_of(model),
    )
    for n in range(len(sources)):
        d_values[sources[n]] += blocks[1, n]
    members, abundance = 0.0, _total_abundance(model, values)
    for p in range(len(populations)):
        work = work_of(model, memory, p)
        members += 0.0 if populations[p].is_field else work.total_chance
    for p in range(len(populations)):
        place, work = populations[p].abundance, work_of(model, memory, p)
        if place >= 0:
            d_values[place] += work.total_chance / values[place] - members / abundance
