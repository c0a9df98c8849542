"""Each star's likelihood: a sum over the cluster's components and the field.

Within a population, the likelihood is Σ weight·OBSERVED over its components. With a parallax cut
it is divided by Σ weight·SELECTED, the chance of passing the cut. For a solid body that division
also removes the density on the sky, which the SKY term restores.
"""

import math
from typing import Any

from numpy.typing import NDArray

from ..._compiled import as_bool, exp, larger, log, routine
from ..._typing import Floats
from .model import (
    COMPONENTS,
    ERROR_SCALE,
    FIELD_LOCATION,
    FIELD_WIDTH,
    FRACTION,
    SHAPE,
    StarModel,
)
from .normalisation import LOG_FLAT_NOISE, cone_mass, load_flat_noise, profile_mass
from .quadrature import integrate
from .solid import BODY_SIZE, fill_body, load_sightlines
from .workspace import DEPTH, LOGARITHMIC, NOTHING, SOLID, Record

OBSERVED, SELECTED, SKY = range(3)

#: A row of the `parts` array describes one component, the field last: its centre and width, the
#: log of its weight over its mass, and that log's derivatives.
CENTRE, WIDTH, LOG_FACTOR, D_CENTRE, D_WIDTH, D_SHAPE, PART_SIZE = range(7)


@routine
def prepare_parts(
    model: StarModel, values: Floats, work: Record, term: Record, parts: Floats, bodies: Floats
) -> None:
    """Normalise every component. `bodies` receives the body, and its mass's derivatives."""
    count = len(parts) - 1
    profile = model.profiles[0]
    work.stars.shape[0] = values[SHAPE]
    for j in range(count):
        centre, width = values[COMPONENTS + 3 * j], values[COMPONENTS + 3 * j + 1]
        bounded = profile.geometry != LOGARITHMIC and profile.geometry != SOLID
        lower = -centre / width if bounded else NOTHING
        mass, d_lower, d_shape = profile_mass(work, profile, lower)
        d_centre, d_width = -d_lower / width, d_lower * centre / width**2
        if profile.geometry == SOLID:
            fill_body(values, bodies[0])
            for entry in range(BODY_SIZE):
                bodies[1, entry] = 0.0
            if model.cone.size:
                mass, d_shape = cone_mass(work, profile, model.cone, bodies[0], term, bodies[1])
            else:
                mass, d_width = mass + 3 * math.log(width), 3 / width
        parts[j, CENTRE] = math.log(centre) if profile.geometry == LOGARITHMIC else centre
        parts[j, WIDTH] = width
        parts[j, LOG_FACTOR] = math.log(values[COMPONENTS + 3 * j + 2]) - mass
        parts[j, D_CENTRE], parts[j, D_WIDTH], parts[j, D_SHAPE] = -d_centre, -d_width, -d_shape
    parts[count, CENTRE] = math.log(values[FIELD_LOCATION])
    parts[count, WIDTH] = values[FIELD_WIDTH]
    parts[count, LOG_FACTOR] = -0.5 * math.log(2 * math.pi)


@routine
def load_geometry(
    model: StarModel, stars: Record, start: int, count: int, parts: Floats, j: int, body: Floats
) -> None:
    if model.direction.size and j < len(parts) - 1:
        load_sightlines(stars, model.direction, start, count, body)
    else:
        centre, width = parts[j, CENTRE], parts[j, WIDTH]
        for i in range(count):
            stars.centre[i], stars.width[i], stars.impact[i] = centre, width, 0.0


@routine
def load_noise(
    model: StarModel,
    stars: Record,
    start: int,
    count: int,
    error_scale: float,
    shift: Floats,
    interval: bool,
    is_field: bool,
) -> None:
    """Field stars do not see the shift.

    If they did, every way in which their distances are not log-normal would be read as a common
    offset, and move the cluster.
    """
    low = model.limits[0, start:] if interval else model.parallax[start:]
    high = model.limits[1, start:] if interval else model.parallax[start:]
    variance, residual, field = (
        model.variance[start:],
        model.residual_variance[start:],
        shift[start:],
    )
    for i in range(count):
        offset = 0.0 if is_field else field[i]
        correlated = model.sky_variance if is_field else residual[i]
        stars.low[i], stars.high[i] = low[i] - offset, high[i] - offset
        stars.sigma[i] = math.sqrt(error_scale * error_scale * variance[i] + correlated)
        stars.negligible[i] = NOTHING


@routine
def _sum_components(
    work: Record, terms: NDArray[Any], kind: int, first: int, last: int, count: int, out: Record
) -> None:
    """Add the log of one kind's sum to `out`, or subtract it for SELECTED; set the shares."""
    batch, sign = work.batch, -1.0 if kind == SELECTED else 1.0
    term = terms[first, kind]
    for i in range(count):
        batch.top[i], term.share[i] = term.value[i], sign
    for j in range(first + 1, last):
        term = terms[j, kind]
        for i in range(count):
            top = larger(batch.top[i], term.value[i])
            batch.top[i] = top + log(1 + exp(-abs(batch.top[i] - term.value[i])))
    if last > first + 1:
        for j in range(first, last):
            term = terms[j, kind]
            for i in range(count):
                term.share[i] = sign * exp(larger(term.value[i] - batch.top[i], -200.0))
    for i in range(count):
        # A population that can never pass the cut cannot have given the star either.
        out[i] += sign * batch.top[i] if batch.top[i] > 0.5 * NOTHING else NOTHING


@routine
def count_kinds(model: StarModel, is_field: bool) -> int:
    if model.limits.size == 0:
        return 1
    return 3 if model.direction.size and not is_field else 2


@routine
def weigh_populations(
    model: StarModel,
    values: Floats,
    shift: Floats,
    start: int,
    count: int,
    work: Record,
    terms: NDArray[Any],
    parts: Floats,
    body: Floats,
) -> None:
    """Set `work.batch.total` to each star's log likelihood, and each term's share of it.

    With a field, `work.batch.cluster` and `field` become the probabilities of the two.
    """
    stars, batch, components = work.stars, work.batch, len(parts) - 1
    has_field = len(model.profiles) > 1
    for i in range(count):
        batch.cluster[i], batch.field[i] = 0.0, NOTHING
    if has_field:
        for i in range(count):
            given = model.membership[start + i]
            prior = given if given >= 0 else 1 - values[FRACTION]
            batch.cluster[i] = log(prior) if prior > 0 else NOTHING
            batch.field[i] = log(1 - prior) - model.log_field_area if prior < 1 else NOTHING
    # The field goes first, so that stars far from the cluster can skip its integral.
    for population in range(len(model.profiles) - 1, -1, -1):
        is_field, profile = population == 1, model.profiles[population]
        first, last = (components, components + 1) if is_field else (0, components)
        out = batch.field if is_field else batch.cluster
        for kind in range(count_kinds(model, is_field) - 1, -1, -1):
            if kind == SKY:
                load_flat_noise(stars, count)
            else:
                load_noise(
                    model,
                    stars,
                    start,
                    count,
                    values[ERROR_SCALE],
                    shift,
                    kind == SELECTED,
                    is_field,
                )
            for j in range(first, last):
                term, factor = terms[j, kind], parts[j, LOG_FACTOR]
                factor -= LOG_FLAT_NOISE if kind == SKY else 0.0
                load_geometry(model, stars, start, count, parts, j, body)
                for i in range(count):
                    batch.other[i] = factor
                if profile.geometry == SOLID:
                    for i in range(count):
                        batch.other[i] += log(stars.width[i])
                if has_field and not is_field and kind == OBSERVED:
                    for i in range(count):
                        stars.negligible[i] = batch.field[i] - out[i] - batch.other[i] - DEPTH
                integrate(work, count, profile, kind == SELECTED, term)
                for i in range(count):
                    term.value[i] += batch.other[i]
            _sum_components(work, terms, kind, first, last, count, out)
    if not has_field:
        for i in range(count):
            batch.total[i] = batch.cluster[i]
        return
    for i in range(count):
        gap = batch.cluster[i] - batch.field[i]
        rest = exp(larger(-abs(gap), -200.0))
        batch.total[i] = larger(batch.cluster[i], batch.field[i]) + log(1 + rest)
        batch.cluster[i] = (1.0 if gap > 0 else rest) / (1 + rest)
        batch.field[i] = (rest if gap > 0 else 1.0) / (1 + rest)
    for j in range(components + 1):
        probability = batch.field if j == components else batch.cluster
        for kind in range(count_kinds(model, as_bool(j == components))):
            term = terms[j, kind]
            for i in range(count):
                term.share[i] *= probability[i]
