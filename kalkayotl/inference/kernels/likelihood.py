"""The log likelihood of all stars, given the error field, and its gradient."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._compiled import kernel, routine
from ..._typing import Floats
from .model import COMPONENTS, ERROR_SCALE, FIELD_LOCATION, FIELD_WIDTH, FRACTION, SHAPE, StarModel
from .populations import (
    D_CENTRE,
    D_SHAPE,
    D_WIDTH,
    OBSERVED,
    PART_SIZE,
    SELECTED,
    SKY,
    count_kinds,
    prepare_parts,
    weigh_populations,
)
from .solid import BODY_SIZE, add_body_gradient, add_sightline_gradient
from .workspace import BATCH, LOGARITHMIC, NOTHING, Record


@routine
def _sum_term(term: Record, count: int) -> tuple[float, float, float, float]:
    share = centre = width = shape = 0.0
    for i in range(count):
        share += term.share[i]
        centre += term.share[i] * term.d_centre[i]
        width += term.share[i] * term.d_width[i]
        shape += term.share[i] * term.d_shape[i]
    return share, centre, width, shape


@routine
def _sum_batch(batch: Record, count: int, variance: Floats) -> tuple[float, float]:
    total = d_variance = 0.0
    for i in range(count):
        total += batch.total[i]
        d_variance += batch.variance[i] * variance[i]
    return total, d_variance


@kernel
def log_likelihood(
    model: StarModel,
    values: Floats,
    shift: Floats,
    workspace: NDArray[Any],
    terms: NDArray[Any],
    d_values: Floats,
    details: Floats,
) -> float:
    """The log likelihood when the error field adds `shift` to the stars' parallaxes.

    Fills `d_values`, and as many rows of `details` as it has, each with a value for every star:
    the derivative by the shift, minus the second derivative, and the probability of each
    component and of the field.
    """
    work, components = workspace[0], len(terms) - 1
    batch, is_solid = work.batch, model.direction.size > 0
    parts, bodies = np.zeros((components + 1, PART_SIZE)), np.zeros((3, BODY_SIZE))
    body, d_body = bodies[0], bodies[2]
    for slot in range(len(d_values)):
        d_values[slot] = 0.0
    prepare_parts(model, values, work, terms[0, 0], parts, bodies)
    total = 0.0
    for start in range(0, len(shift), BATCH):
        count = min(BATCH, len(shift) - start)
        weigh_populations(model, values, shift, start, count, work, terms, parts, body)
        for i in range(count):
            batch.shift[i] = batch.variance[i] = batch.curvature[i] = 0.0
        for j in range(components + len(model.profiles) - 1):
            is_field = j == components
            for kind in range(count_kinds(model, is_field)):
                term = terms[j, kind]
                share, d_centre, d_width, d_shape = _sum_term(term, count)
                if is_field:
                    d_values[FIELD_LOCATION] += d_centre / values[FIELD_LOCATION]
                    d_values[FIELD_WIDTH] += d_width
                else:
                    slot = COMPONENTS + 3 * j
                    if is_solid:
                        add_sightline_gradient(
                            work, term, model.direction, start, count, body, d_body
                        )
                        for entry in range(BODY_SIZE):
                            d_body[entry] -= share * bodies[1, entry]
                        d_centre = d_width = 0.0
                    elif model.profiles[0].geometry == LOGARITHMIC:
                        d_centre /= values[slot]
                    d_values[slot] += d_centre + share * parts[j, D_CENTRE]
                    d_values[slot + 1] += d_width + share * parts[j, D_WIDTH]
                    d_values[slot + 2] += share / values[slot + 2]
                    d_values[SHAPE] += d_shape + share * parts[j, D_SHAPE]
                if kind == SKY:
                    continue
                for i in range(count):
                    batch.variance[i] += term.share[i] * term.d_variance[i]
                for i in range(0 if is_field else count):
                    batch.shift[i] += term.share[i] * term.d_shift[i]
                if len(details) > 1 and not is_field:
                    # The heat equation gives the second derivative from the one by the variance.
                    for i in range(count):
                        square = term.d_shift[i] ** 2 if kind == SELECTED else 0.0
                        batch.curvature[i] += term.share[i] * (square - 2 * term.d_variance[i])
                if len(details) > 2 and kind == OBSERVED:
                    for i in range(count):
                        details[2 + j, start + i] = term.share[i]
        log_sum, d_variance = _sum_batch(batch, count, model.variance[start:])
        total += log_sum
        d_values[ERROR_SCALE] += 2 * values[ERROR_SCALE] * d_variance
        if len(model.profiles) > 1:
            for i in range(count):
                if model.membership[start + i] < 0:
                    d_values[FRACTION] += batch.field[i] / values[FRACTION]
                    d_values[FRACTION] -= batch.cluster[i] / (1 - values[FRACTION])
        scores = details[0, start:]
        for i in range(count):
            scores[i] = batch.shift[i]
        if len(details) > 1:
            for i in range(count):
                observed = 0.0
                for j in range(components):
                    observed += terms[j, OBSERVED].share[i] * terms[j, OBSERVED].d_shift[i]
                details[1, start + i] = observed**2 + batch.curvature[i]
    if is_solid:
        add_body_gradient(values, d_body, d_values)
    return total if total > 0.5 * NOTHING else -np.inf
