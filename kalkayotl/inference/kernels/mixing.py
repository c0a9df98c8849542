"""Each star's likelihood as a sum over the populations that it could belong to."""

import math

import numpy as np

from ..._compiled import Record, exp, inline, larger, log, routine
from ..._typing import Floats
from ..integral.records import BATCH, NOTHING
from .records import (
    COMMON,
    PART,
    POPULATION,
    PORTION,
    PREPARE,
    WORK,
    record_at,
    records_at,
    run,
)
from .variants import inner, total
from .weighing import weigh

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
