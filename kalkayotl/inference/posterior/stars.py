"""Draws of the stars, made on demand: their distances, and replicas of their parallaxes."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._libraries import one_blas_thread
from ..._progress import slow_work_bar
from ..._typing import Floats, Integers
from ...priors.gaussian import NORMAL
from ..errors import CorrelatedErrors
from ..integral.records import BATCH
from ..kernels.drawing import CHOICES, N_TRAITS, draw_tile
from ..kernels.records import MODEL
from ..model.likelihood import CompiledModel
from ..model.problem import StarModel
from ..parts.part import ObservedStars
from ..populations.field import TabulatedField
from ..populations.line import LineCluster
from ..terms.noise import Noise
from ..terms.window import FLAT, SoftWindow, window_variance

#: Up to this many draws of stars are kept in memory; more are drawn again.
MAX_KEPT_DRAWS = 20_000_000
#: The stars' probabilities and motions take about this many of the draws; fewer for many stars.
_THINNED, _THINNED_FOR_MANY, _MANY_STARS = 500, 200, 5000
#: A field star's posterior is tabulated at these normal scores.
FIELD_SCORES = np.linspace(-4.5, 4.5, 37)

#: Replicas that a cut rejects are redrawn in blocks of about this many.
_BLOCK = 5000

Result = TypeVar("Result")


class Drawn(NamedTuple):
    """For at most BATCH stars. Arrays have the shape (draws, stars), or are empty if not asked."""

    distances: Floats
    #: The place of the star's population among the model's, and the traits of its variant.
    population: NDArray[np.int8]
    traits: NDArray[np.int8]
    log_likelihood: Floats
    #: Where the model has them: each star's ``membership`` of each group, shape (stars, groups),
    #: and its ``tail_probability``.
    chances: dict[str, Floats]


#: Some stars, and their distances (stars, draws).
Block = tuple[slice | Integers, Floats]


def draw_stars(model: StarModel, values: Floats, shifts: Floats, uniforms: Floats | None) -> Drawn:
    """Distances, from `uniforms` as `draw_tile` takes them; or without those, log likelihoods."""
    compiled = CompiledModel(model)
    struct, sizes = compiled.struct(), (compiled.n_sources, compiled.memory_size)
    drawn, by_population, by_traits = _draw(struct.array, *sizes, values, shifts, uniforms)
    if uniforms is not None and isinstance(model.field, TabulatedField):
        _draw_field_stars(model, values[0], uniforms[:, 0], drawn)
    if len(model.populations) > 1:
        drawn.chances["membership"] = by_population[: len(model.groups)].T
    for term in model.groups[0].terms:
        if term.trait_column:
            has_trait = np.arange(N_TRAITS) & term.trait > 0
            drawn.chances[term.trait_column] = by_traits[has_trait].sum(axis=0)
    return drawn._replace(
        chances={k: (v / len(values)).clip(0, 1) for k, v in drawn.chances.items()}
    )


def field_log_quantiles(
    model: StarModel, values: Floats, parallax: Floats, variance: Floats
) -> Floats:
    """The log distances, shape (stars, FIELD_SCORES), of stars of the model's tabulated field."""
    count, zeros = len(parallax), np.zeros(len(parallax))
    stars = ObservedStars(
        parallax=parallax,
        variance=variance,
        residual_variance=zeros,
        direction=np.zeros((3, count)),
    )
    line = LineCluster(profile=NORMAL, space="log_distance", log_factor=zeros, terms=(Noise(),))
    alone = StarModel.of(stars, (line,), None, (CorrelatedErrors.independent(zeros),))
    own, places = np.ones((len(FIELD_SCORES), alone.layout.size)), alone.layout.places[0]
    own[:, places["location"]] = model.layout.named(values)["field_location"]
    own[:, places["scale"]] = model.layout.named(values)["field_width"]
    levels = np.repeat(special.ndtr(FIELD_SCORES), count).reshape(-1, 1, count)
    return np.log(draw_stars(alone, own, 0 * levels, levels).distances.T, order="C")


def _draw_field_stars(model: StarModel, values: Floats, uniforms: Floats, drawn: Drawn) -> None:
    """A tabulated field is the same in every draw, so one table of quantiles serves each star."""
    assert model.field is not None
    variance = model.stars.variance + model.field.residual_variance(model.stars)
    table = field_log_quantiles(model, values, model.stars.parallax, variance)
    places = np.flatnonzero(drawn.population == len(model.groups))
    scores = special.ndtri(uniforms.take(places)).clip(FIELD_SCORES[0], FIELD_SCORES[-1] - 1e-9)
    along = (scores - FIELD_SCORES[0]) / (FIELD_SCORES[1] - FIELD_SCORES[0])
    whole = along.astype(int)
    cells = places % model.n_stars * len(FIELD_SCORES) + whole
    below, above = table.take(cells), table.take(cells + 1)
    drawn.distances.put(places, np.exp(below + (along - whole) * (above - below)))


def star_errors(model: StarModel, values: Floats, shifts: Floats, drawn: Drawn) -> Floats:
    """Each drawn star's errors in parallax, given its population and variant.

    They are the shift that it shares with other stars, the square of the factor on its formal
    errors, and the variance of the correlated error that is taken as its own.
    """
    found = np.zeros((3, *drawn.population.shape))
    for number, population in enumerate(model.populations):
        named = model.layout.named(values[:, None], 0 if population.is_field else number)
        shift, factor = 0.0 if population.is_field else shifts, 1.0
        for term in population.terms:
            added, times = term.simulate(named, drawn.traits & term.trait > 0)
            shift, factor = shift + added, factor * times
        own = shift, factor**2, population.residual_variance(model.stars)
        for row, each in zip(found, own, strict=True):
            np.copyto(row, each, where=drawn.population == number)
    return found


def draw_amplitudes(model: StarModel, distances: Floats, seed: int) -> Floats:
    """The correlated error of a dense model, which is exactly normal given the stars' distances."""
    stars, modes = model.stars, model.modes[0].at_stars(np.eye(model.rank))
    weighted = modes / (stars.variance + stars.residual_variance)
    covariance = np.linalg.inv(np.eye(len(modes)) + weighted @ modes.T)
    noise = np.random.default_rng(seed).standard_normal((len(distances), len(modes)))
    mean = (stars.parallax - 1000 / distances) @ weighted.T @ covariance
    return mean + noise @ np.linalg.cholesky(covariance).T


def compile_drawing() -> None:
    _draw(np.zeros(1, MODEL), 0, 0, np.empty((0, 1)), np.empty((0, 1, 0)), None)


def _draw(
    models: NDArray[Any],
    n_sources: int,
    memory_size: int,
    values: Floats,
    shifts: Floats,
    uniforms: Floats | None,
) -> tuple[Drawn, Floats, Floats]:
    n_stars, n_populations = int(models["n_stars"][0]), int(models["n_populations"][0])
    wanted, empty = np.full((len(values), n_stars), np.nan), np.empty((0, 0))
    distances, log_likelihood = (empty, wanted) if uniforms is None else (wanted, empty)
    chosen = np.zeros((len(values), 2, n_stars), np.int8)
    by_population, by_traits = np.zeros((n_populations, n_stars)), np.zeros((N_TRAITS, n_stars))
    draw_tile(
        models,
        np.ascontiguousarray(values),
        np.ascontiguousarray(shifts),
        np.empty((0, 0, 0)) if uniforms is None else uniforms,
        np.zeros((2, n_sources)),
        np.zeros(memory_size),
        np.zeros(1, CHOICES),
        distances,
        chosen,
        log_likelihood,
        by_population,
        by_traits,
    )
    return (
        Drawn(distances, chosen[:, 0], chosen[:, 1], log_likelihood, {}),
        by_population,
        by_traits,
    )


@dataclass(frozen=True)
class StarPosterior:
    """Draws are flattened chain by chain. A star's draws do not depend on who else is asked for."""

    model: StarModel
    values: Floats
    amplitudes: NDArray[np.float32]
    seed: int
    cores: int = 1
    progress: bool = False
    #: The distances (stars, draws) and the `chances`, where they need no drawing.
    given_distances: Floats | None = None
    given_chances: dict[str, Floats] | None = None
    _thinned_blocks: dict[int, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_stars(self) -> int:
        return self.model.n_stars

    @property
    def n_draws(self) -> int:
        return len(self.values)

    def distances(self, index: Any) -> Floats:
        """In pc, shape (stars, draws)."""
        index = np.arange(self.n_stars)[index]
        if self.kept is not None:
            return self.kept[index]
        result = np.empty((len(index), self.n_draws))
        for block, distances in self._distance_blocks(np.unique(index // BATCH) * BATCH):
            here = (index >= block.start) & (index < block.stop)
            result[here] = distances[index[here] - block.start]
        return result

    def blocks(self) -> Iterator[Block]:
        """Every star's distances, a few stars at a time."""
        starts, kept = range(0, self.n_stars, BATCH), self.kept
        if kept is None:
            return self._distance_blocks(starts)
        return ((block, kept[block].copy()) for block in map(self._block_at, starts))

    @property
    def thinned(self) -> slice:
        """The draws that are enough for a probability, or for a summary of the motions."""
        wanted = _THINNED if self.n_stars <= _MANY_STARS else _THINNED_FOR_MANY
        return slice(None, None, max(1, self.n_draws // wanted))

    @cached_property
    def chances(self) -> dict[str, Floats]:
        """As in `Drawn`, for all the stars."""
        if self.given_chances is not None:
            return self.given_chances
        parts = list(self.by_block(lambda start: self.draw_thinned(start)[2].chances))
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}

    @property
    def membership(self) -> Floats:
        """Each star's probability of belonging to each group, shape (stars, groups)."""
        is_alone = len(self.model.populations) == 1
        return np.ones((self.n_stars, 1)) if is_alone else self.chances["membership"]

    def log_likelihood(self) -> Floats:
        """Each star's, given the correlated errors; shape (draws, stars)."""
        result = np.empty((self.n_draws, self.n_stars))
        for block in map(self._block_at, range(0, self.n_stars, BATCH)):
            model = self.model.select(block)
            shifts = model.shifts(self.amplitudes)
            result[:, block] = draw_stars(model, self.values, shifts, None).log_likelihood
        return result

    def draw(self, start: int, draws: slice = slice(None)) -> tuple[StarModel, Floats, Drawn]:
        """The batch of stars from `start` on: its model, its correlated errors and its draws."""
        model, values = self.model.select(self._block_at(start)), self.values[draws]
        shifts, group = model.shifts(self.amplitudes[draws]), model.groups[0]
        has_variants = any(term.trait for term in group.terms) or group.n_components > 1
        rows = 3 if has_variants or len(model.populations) > 1 else 1
        uniforms = np.random.default_rng([self.seed, start]).random(
            (len(values), rows, model.n_stars)
        )
        return model, shifts, draw_stars(model, values, shifts, uniforms)

    def draw_thinned(self, start: int) -> tuple[StarModel, Floats, Drawn]:
        """`draw` for the `thinned` draws, which the chances and the motions share."""
        found = self._thinned_blocks.get(start) or self.draw(start, self.thinned)
        if self.n_stars <= _MANY_STARS:
            self._thinned_blocks[start] = found
        return found

    @cached_property
    def kept(self) -> Floats | None:
        """All the distances, if they are few enough to keep."""
        if self.given_distances is not None or self.n_stars * self.n_draws > MAX_KEPT_DRAWS:
            return self.given_distances
        distances = np.empty((self.n_stars, self.n_draws))
        for block, part in self._distance_blocks(range(0, self.n_stars, BATCH)):
            distances[block] = part
        return distances

    def _block_at(self, start: int) -> slice:
        return slice(start, min(start + BATCH, self.n_stars))

    def _distance_blocks(self, starts: Any) -> Iterator[tuple[slice, Floats]]:
        return self.by_block(
            lambda start: (self._block_at(start), self.draw(start)[2].distances.T.copy()), starts
        )

    def by_block(self, function: Callable[[int], Result], starts: Any = None) -> Iterator[Result]:
        """A function of each block's first star, on all the cores; by default for every block."""
        starts = range(0, self.n_stars, BATCH) if starts is None else starts
        bar = slow_work_bar(self.progress, "Drawing the stars", total=len(starts), unit="block")
        with bar, ThreadPoolExecutor(self.cores) as pool:
            # A few blocks at a time, so that memory stays bounded however slowly they are used.
            for first in range(0, len(starts), 4 * self.cores):
                with one_blas_thread():
                    found = list(pool.map(function, starts[first : first + 4 * self.cores]))
                bar.update(len(found))
                yield from found


#: An outsider is summarised from even quantiles.
_SUMMARY_SCORES = special.ndtri((np.arange(400) + 0.5) / 400)


@dataclass(frozen=True)
class Outsiders:
    """The stars of a raw field that cannot be members, and so were counted but not fitted.

    Their distances follow from their own parallaxes and the field's fixed log-normal.
    """

    #: Their positions among all the stars.
    index: Integers
    parallax: Floats
    variance: Floats


@dataclass(frozen=True)
class AllStars:
    """The fitted stars and the outsiders together, in the order of the input."""

    fitted: StarPosterior
    outsiders: Outsiders

    @property
    def n_stars(self) -> int:
        return self.fitted.n_stars + len(self.outsiders.index)

    @cached_property
    def fitted_index(self) -> Integers:
        return np.delete(np.arange(self.n_stars), self.outsiders.index)

    def distances(self, index: Any) -> Floats:
        index = np.arange(self.n_stars)[index]
        result = np.empty((len(index), self.fitted.n_draws))
        outside = np.isin(index, self.outsiders.index)
        result[~outside] = self.fitted.distances(
            np.searchsorted(self.fitted_index, index[~outside])
        )
        rows = np.flatnonzero(outside)
        for part in (rows[start : start + BATCH] for start in range(0, len(rows), BATCH)):
            table = self._log_quantiles(np.searchsorted(self.outsiders.index, index[part]))
            for row, logs in zip(part, table, strict=True):
                rng = np.random.default_rng([self.fitted.seed, 1, index[row]])
                result[row] = np.exp(
                    np.interp(rng.standard_normal(len(result.T)), FIELD_SCORES, logs)
                )
        return result

    def blocks(self) -> Iterator[Block]:
        """For summaries: an outsider's values are quantiles, and not joint with any other's."""
        for block, distances in self.fitted.blocks():
            yield self.fitted_index[block], distances
        weights = np.array(
            [np.interp(_SUMMARY_SCORES, FIELD_SCORES, unit) for unit in np.eye(len(FIELD_SCORES))]
        )
        for start in range(0, len(self.outsiders.index), BATCH):
            block = slice(start, start + BATCH)
            yield self.outsiders.index[block], np.exp(self._log_quantiles(block) @ weights)

    def _log_quantiles(self, chosen: Any) -> Floats:
        parallax, variance = self.outsiders.parallax[chosen], self.outsiders.variance[chosen]
        return field_log_quantiles(self.fitted.model, self.fitted.values[0], parallax, variance)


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
        block = flat.select(at := slice(start, start + BATCH))
        uniforms = rng.random((len(values), 3, block.n_stars))
        uniforms[:, 2] = population[:, at]
        blocks.append(draw_stars(block, values, shifts[:, None, at], uniforms)[:3])
    distances, chosen, traits = map(np.hstack, zip(*blocks, strict=True))
    drawn = Drawn(distances, chosen, traits, np.empty(0), {})
    shift, factor2, residual = star_errors(model, values, shifts, drawn)
    mean, variance = 1000 / distances + shift, factor2 * model.stars.variance + residual
    if model.groups[0].term(SoftWindow):
        # The product of the noise and the window is a narrower normal distribution.
        named = model.layout.named(values[:, None])
        own = window_variance(named["window_width"], model.stars.variance)
        pull = np.where(chosen < len(model.groups), variance / (variance + own), 0.0)
        center = 1000 / named["location"] + named["window_offset"] + shift
        mean, variance = mean + pull * (center - mean), (1 - pull) * variance
    return mean + np.sqrt(variance) * rng.standard_normal(shifts.shape)


def _without_data(model: StarModel) -> StarModel:
    """The model whose draws follow the populations alone, and any window that they passed."""
    zeros, stars, others = np.zeros(model.n_stars), model.stars, model.field
    if others is not None:
        others = replace(others.for_simulation(), correlated_variance=FLAT, motion_log_density=None)
    # A window hides the parallaxes itself, and needs their true errors.
    if not model.groups[0].term(SoftWindow):
        stars = replace(stars, parallax=zeros, variance=zeros, residual_variance=zeros + FLAT)
    return replace(
        model,
        stars=replace(stars, limits=None, motions=None),
        groups=tuple(group.for_simulation() for group in model.groups),
        field=others,
        modes=model.modes[:1],
    )
