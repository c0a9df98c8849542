"""Draws of each star's population and distance, from their conditional posterior."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._compiled import Record, kernel, routine
from ..._typing import Floats
from ..integral.integrator import draw_pending
from ..integral.records import BATCH, NOTHING, POINT, doubles, integers
from .likelihood import (
    apply_terms,
    locate,
    populations_of,
    portions_of,
    prepare,
    take_up,
    weigh_tile,
)
from .records import (
    COMMON,
    common_of,
    population_of,
    portion_of,
    record_at,
    variants_of,
    weighed_of,
)

#: One more than the bits that terms may set in a variant's `traits`.
N_TRAITS = 4
#: By a star's place in a portion; but `undecided` is by its place in the tile.
CHOICES = doubles(
    BATCH, "undecided remaining uniform distance", *integers("component variant", BATCH)
)


@routine
def _choose_variants(work: Record, uniform: Floats, choices: Record, by_traits: Floats) -> None:
    """Choose each star's component and variant, and add up the chances of the traits."""
    variants, parts, place = variants_of(work), weighed_of(work), portion_of(work).place
    for i in range(work.count):
        choices.remaining[i] = uniform[place[i]]
    for j in range(len(parts)):
        for traits in range(N_TRAITS):
            for v in range(work.n_variants):
                is_next = variants[v].kind == POINT and variants[v].traits == traits
                for i in range(work.count if is_next else 0):
                    if choices.remaining[i] >= 0:
                        choices.component[i], choices.variant[i] = j, v
                    choices.remaining[i] -= parts[j, v].share[i]
                    by_traits[traits, place[i]] += work.chance[i] * parts[j, v].share[i]


@routine
def _draw_distances(
    work: Record, uniform: Floats, choices: Record, populations: NDArray[np.int8], out: Floats
) -> None:
    common, stars, variants = common_of(work), portion_of(work), variants_of(work)
    population, lines = population_of(work), common.lines
    for j in range(population.n_components):
        count = 0
        for i in range(work.count):
            if populations[stars.place[i]] == stars.population and choices.component[i] == j:
                noise = variants[choices.variant[i]]
                lines.parallax[i], lines.variance[i] = noise.parallax[i], noise.variance[i]
                lines.negligible[i], common.integral.pending[count] = NOTHING, i
                choices.uniform[i], choices.distance[i] = uniform[stars.place[i]], np.nan
                count += 1
        if count:
            locate(work, j)
            arrays = choices.uniform, choices.distance
            draw_pending(lines, count, population.profile, common.integral, *arrays)
    for i in range(work.count):
        if populations[stars.place[i]] == stars.population:
            out[stars.place[i]] = choices.distance[i]


@kernel
def draw_tile(
    models: NDArray[Any],
    values: Floats,
    shifts: Floats,
    uniforms: Floats,
    blocks: Floats,
    memory: Floats,
    room: NDArray[Any],
    distances: Floats,
    drawn: NDArray[np.int8],
    log_likelihood: Floats,
    by_population: Floats,
    by_traits: Floats,
) -> None:
    """For a model of at most BATCH stars, fill the last five arrays.

    `shifts` (draws, channels, stars) are the correlated errors. `uniforms` (draws, 3, stars) choose
    the distance, the component and variant, and the population; with nothing to choose, the first
    row is enough. Either `distances` or `log_likelihood` (draws, stars) may be empty. `drawn`
    (draws, 2, stars) receives the population and the traits, and the last two arrays the sums over
    the draws of their probabilities. A tabulated field's distances are left to the caller.
    """
    model, choices, has_choice = models[0], room[0], uniforms.shape[1] > 1
    portions, common = portions_of(model), record_at(np.int64(memory.ctypes.data), COMMON)
    for draw in range(len(values)):
        prepare(model, values[draw], blocks, memory)
        for q in range(len(portions)):
            work, stars = take_up(model, memory, q), portions[q]
            is_field = populations_of(model)[stars.population].is_field
            for channel in range(shifts.shape[1]):
                for i in range(stars.count):
                    work.shift[channel, i] = (
                        0.0 if is_field else shifts[draw, channel, stars.place[i]]
                    )
        if has_choice or len(log_likelihood):
            weigh_tile(model, memory, np.int64(0))
        for i in range(model.n_stars if len(log_likelihood) else 0):
            log_likelihood[draw, i] = common.log_total[i]
        for i in range(model.n_stars if has_choice else 0):
            choices.undecided[i] = uniforms[draw, 2, i]
        # The field's portion is the first, and is chosen last.
        for q in range(len(portions) - 1 if has_choice else -1, -1, -1):
            work, stars = take_up(model, memory, q), portions[q]
            for i in range(stars.count):
                if choices.undecided[stars.place[i]] >= 0:
                    drawn[draw, 0, stars.place[i]] = stars.population
                choices.undecided[stars.place[i]] -= work.chance[i]
                by_population[stars.population, stars.place[i]] += work.chance[i]
        for q in range(len(portions) if len(distances) else 0):
            work, stars = take_up(model, memory, q), portions[q]
            if not population_of(work).is_integrated:
                continue
            for i in range(stars.count):
                choices.component[i] = choices.variant[i] = 0
            if has_choice:
                _choose_variants(work, uniforms[draw, 1], choices, by_traits)
            else:
                apply_terms(work)
            for i in range(stars.count):
                if drawn[draw, 0, stars.place[i]] == stars.population:
                    drawn[draw, 1, stars.place[i]] = variants_of(work)[choices.variant[i]].traits
            _draw_distances(work, uniforms[draw, 0], choices, drawn[draw, 0], distances[draw])
