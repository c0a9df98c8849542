"""New parallaxes for the fitted stars, simulated from the fit."""

from dataclasses import replace

import numpy as np

from ..._typing import Floats, Integers
from ..integral.records import BATCH
from ..model.problem import StarModel
from .stars import Drawn, StarPosterior, draw_stars, star_errors

#: The variance, in mas², of noise that says nothing of a distance.
_FLAT = 1e8
#: Replicas that a cut rejects are redrawn in blocks of about this many.
_BLOCK = 5000


def replicate(
    stars: StarPosterior,
    draws: Integers,
    seed: int | None,
    members: Integers | None = None,
    group: int = 0,
) -> Floats:
    """Corrected parallaxes (stars, draws) of new stars, under the fitted correlated error.

    With `members`, only those stars are simulated, and as members of `group`.
    """
    rng, model, values = np.random.default_rng(seed), stars.model, stars.values[draws]
    if members is not None:
        model = model.select(members).as_members(group)
    shifts = model.shifts(stars.amplitudes[draws])[:, 0]
    # A star stays in its population while it is redrawn, since each is cut on its own.
    population = rng.random(shifts.shape)
    parallax = _observe(model, values, shifts, population, rng)
    if model.stars.limits is None:
        return parallax.T
    low, high = model.stars.limits
    n_blocks = min(-(-parallax.size // _BLOCK), len(parallax))
    for block in np.array_split(np.arange(len(parallax)), n_blocks):
        for _ in range(100):
            is_cut = (parallax[block] < low) | (parallax[block] > high)
            if not is_cut.any():
                break
            rows, pending = block[is_cut.any(axis=1)], np.flatnonzero(is_cut.any(axis=0))
            tries = np.repeat(pending, max(2, min(_BLOCK // len(rows), BATCH) // len(pending)))
            at = np.ix_(rows, tries)
            new = _observe(model.select(tries), values[rows], shifts[at], population[at], rng)
            row, column = np.nonzero(
                (new >= low[tries]) & (new <= high[tries]) & is_cut[np.ix_(rows - block[0], tries)]
            )
            parallax[rows[row], tries[column]] = new[row, column]
    return np.clip(parallax, low, high).T


def _observe(
    model: StarModel, values: Floats, shifts: Floats, population: Floats, rng: np.random.Generator
) -> Floats:
    """Draw distances from the family alone, and observe them."""
    flat, blocks = _without_data(model), []
    for start in range(0, model.n_stars, BATCH):
        block = flat.select(slice(start, start + BATCH))
        uniforms = rng.random((len(values), 3, block.n_stars))
        uniforms[:, 2] = population[:, start : start + BATCH]
        blocks.append(draw_stars(block, values, np.zeros_like(uniforms[:, :1]), uniforms)[:3])
    distances, chosen, traits = map(np.hstack, zip(*blocks, strict=True))
    drawn = Drawn(distances, chosen, traits, np.empty(0), {})
    shift, factor2, residual = star_errors(model, values, shifts, drawn)
    noise = np.sqrt(factor2 * model.stars.variance + residual) * rng.standard_normal(shifts.shape)
    return 1000 / distances + shift + noise


def _without_data(model: StarModel) -> StarModel:
    """The model with errors so large that its draws follow the populations alone."""
    zeros, field = np.zeros(model.n_stars), model.field
    flat = {"parallax": zeros, "variance": zeros, "residual_variance": zeros + _FLAT}
    if field is not None:
        field = replace(field.for_simulation(), correlated_variance=_FLAT, motion_log_density=None)
    return replace(
        model,
        stars=replace(model.stars, **flat, limits=None, motions=None),
        groups=tuple(group.for_simulation() for group in model.groups),
        field=field,
        modes=model.modes[:1],
    )
