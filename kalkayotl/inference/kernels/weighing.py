"""One population's density of the stars of a portion, and its derivatives.

The density is a sum of POINT integrals, over the components and the variants of the noise. It is
divided by the sum of any INTERVAL ones, and multiplied by a power of the WHOLE profile's.
"""

from ..._compiled import Record, as_int, exp, inline, larger, log, routine
from ..integral.calls import integrate
from ..integral.records import DEPTH, INTERVAL, NOTHING, POINT, WHOLE
from .records import (
    BACKWARD,
    CHANNELS,
    FORWARD,
    PART,
    common_of,
    population_of,
    portion_of,
    records_at,
    run,
    variants_of,
    weighed_of,
)
from .variants import inner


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
