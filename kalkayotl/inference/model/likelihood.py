"""A model as the kernels take it, and its likelihood as a Python function."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Floats, Integers
from ..integral.records import BATCH
from ..kernels import records
from ..kernels.likelihood import BEND, CHANCE, LOG_LIKELIHOOD, SCORE, compiled_likelihood
from ..kernels.records import Struct, to_batches
from ..parts.part import Part
from ..populations.base import ABUNDANCE, Population
from .problem import Growing, StarModel


class CompiledModel:
    """A MODEL record, whose addresses hold for this process only."""

    def __init__(self, model: StarModel) -> None:
        self._model, self._sources = model, [np.empty(0, np.int64)]
        self.memory_size = 0
        self._reserve(records.COMMON.itemsize)
        #: A star's place among the kernel's: alike ones share a tile.
        self.order = order = _tile_order(model)
        populations, portions = [], []
        for number, population in enumerate(model.populations):
            index, found = self._portions(number, order)
            populations.append(self._population(population, number, index))
            portions.append(found)
        # The field comes first in each tile, since most integrals can be cut short beside it.
        joined = np.concatenate(portions[::-1] if model.field else portions, dtype=records.PORTION)
        joined = joined[np.argsort(joined["tile_start"], kind="stable")]
        joined["tile_end"] = np.searchsorted(joined["tile_start"], joined["tile_start"], "right")
        sources, places = np.concatenate(self._sources), model.layout.places[0]
        self.n_sources = len(sources)
        self._fields: dict[str, Any] = {
            "populations": Struct(records.POPULATION, *populations),
            "n_populations": len(populations),
            "portions": joined,
            "n_portions": len(joined),
            "sources": sources,
            "n_sources": len(sources),
            "n_stars": model.n_stars,
            "n_channels": len(model.channels),
            "memory_size": self.memory_size,
            "fraction": int(places["field_fraction"]) if model.field else -1,
            "n_outsiders": getattr(model.field, "n_outsiders", 0),
        }
        for name, (vectors, _) in zip(("parallax", "motion"), model.modes, strict=False):
            sizes = dict(zip(("rank", "n_cells"), vectors.shape, strict=True))
            self._fields[f"{name}_modes"] = {"vectors": vectors, **sizes}

    def struct(self, growing: Sequence[Growing] = ()) -> Struct:
        """For values of which those in `growing` are given at their fixed distances."""
        each = Struct(records.GROWING, *(values.record() for values in growing))
        return Struct(records.MODEL, self._fields | {"growing": each, "n_growing": len(growing)})

    def _reserve(self, n_bytes: int) -> int:
        """The offset of some memory, in doubles."""
        start = self.memory_size
        self.memory_size += -(-n_bytes // 64) * 8
        return start

    def _portions(self, number: int, order: Integers) -> tuple[Integers, Any]:
        """A population's stars in each tile that has some, and the PORTION of each."""
        model, stars = self._model, self._model.stars
        log_factor = model.fixed_log_density[number]
        places = np.flatnonzero(log_factor[order] > -np.inf)
        # Stars with like errors take like quadratures, and those with radial velocities lead.
        keys = (key[order[places]] for key in _likeness(model))
        places = places[np.lexsort((*keys, places // BATCH))]
        tiles, starts, counts = np.unique(places // BATCH, return_index=True, return_counts=True)
        places = places[starts[:, None] + np.minimum(np.arange(BATCH), counts[:, None] - 1)]
        columns = {
            "parallax": stars.parallax,
            "variance": stars.variance,
            "residual_variance": model.populations[number].residual_variance(stars),
            "log_factor": log_factor,
            "uses_fraction": model.uses_fraction,
            "cell": np.array([model.modes[0].cell, model.modes[-1].cell]),
        }
        found = to_batches(records.PORTION, columns, order[places])
        found["place"], found["tile_start"], found["count"] = places % BATCH, tiles * BATCH, counts
        found["population"], found["batch"] = number, np.arange(len(found))
        return order[places], found

    def _population(self, population: Population, number: int, index: Integers) -> dict[str, Any]:
        group, count = 0 if population.is_field else number, population.n_components
        # The first term makes one variant, each other may double them, and the whole takes one.
        n_variants = 2 ** (len(population.terms) - 1) + 1
        terms = [self._part(term, group, index, 1) for term in population.terms]
        has_rivals = len(self._model.groups) > 1 and not population.is_field
        return {
            "part": self._part(population, group, index, count),
            "profile": population.profile_record(),
            "terms": Struct(records.PART, *terms),
            "n_terms": len(terms),
            "work": self._reserve(records.WORK.itemsize),
            "variants": self._reserve(n_variants * records.VARIANT.itemsize),
            "weighed": self._reserve(count * n_variants * records.WEIGHED.itemsize),
            "n_variants": n_variants,
            "n_components": count,
            "whole_power": population.whole_power,
            "is_integrated": population.is_integrated,
            "is_field": population.is_field,
            "abundance": int(self._model.layout.places[group][ABUNDANCE.name])
            if has_rivals
            else -1,
        }

    def _part(self, part: Part, group: int, index: Integers, n_states: int) -> dict[str, Any]:
        start = sum(map(len, self._sources))
        self._sources.append(self._model.layout.block(part, group))
        return {
            "kernel": part.kernel_address(),
            "values": start,
            "state": self._reserve(n_states * part.state_type.itemsize),
            "settings": Struct(part.settings_type, part.settings()),
            "columns": to_batches(part.columns_type, part.columns(self._model.stars), index),
        }


def _likeness(model: StarModel) -> list[Any]:
    motions = model.stars.motions
    return [model.stars.variance, *([~motions.has_radial] if motions else [])]


def _tile_order(model: StarModel) -> Integers:
    """One tile keeps its order. More are filled group by group, so that each needs few groups."""
    if model.n_stars <= BATCH:
        return np.arange(model.n_stars)
    home = np.argmax(model.fixed_log_density[: len(model.groups)], axis=0)
    return np.lexsort((*_likeness(model), home))


_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)


def call_likelihood(
    model_address: int, values: Floats, amplitudes: Floats, details_address: int = 0
) -> tuple[float, Floats, Floats]:
    """The log likelihood, and its gradients by the values and by the amplitudes."""
    count, given = len(values), np.concatenate([values, amplitudes], dtype=float)
    found = np.empty(1 + len(given))
    inputs, outputs = given.ctypes.data, found.ctypes.data
    results = outputs, outputs + 8, outputs + 8 * (1 + count)
    call = _PROTOTYPE(compiled_likelihood().address)
    call(model_address, count, inputs, inputs + 8 * count, details_address, *results)
    return float(found[0]), found[1 : 1 + count], found[1 + count :]


class Details(NamedTuple):
    """A log likelihood, its gradient by the amplitudes, and arrays with a column for each star."""

    value: float
    d_amplitudes: Floats
    log_likelihood: Floats
    #: A row for each group.
    membership: Floats
    #: A row for each channel: minus the second derivative by its correlated error.
    curvature: Floats


class Likelihood:
    """The stars' likelihood given the correlated errors' amplitudes. Any thread may call it."""

    def __init__(self, model: StarModel, growing: Sequence[Growing] = ()) -> None:
        compiled = CompiledModel(model)
        self._model, self._places, self._rank = model, np.argsort(compiled.order), model.rank
        self._struct, self._as_sampled = compiled.struct(), compiled.struct(growing)
        #: What compiled code needs to make the call, with the `growing` values as they are sampled.
        self.handle = np.array([compiled_likelihood().address, self._as_sampled.address], np.int64)

    def __call__(
        self, values: Floats, amplitudes: Floats, details_address: int = 0
    ) -> tuple[float, Floats, Floats]:
        if (len(values), len(amplitudes)) != (self._model.layout.size, self._rank):
            raise ValueError(f"The model has no {len(values)} values and {len(amplitudes)} modes.")
        return call_likelihood(self._struct.address, values, amplitudes, details_address)

    def details(self, values: Floats, amplitudes: Floats) -> Details:
        model, n_channels = self._model, len(self._model.channels)
        rows = np.zeros((CHANCE + len(model.populations), model.n_stars))
        value, _, d_amplitudes = self(values, amplitudes, rows.ctypes.data)
        rows = rows[:, self._places]
        curvature = rows[SCORE : SCORE + n_channels] ** 2 - rows[BEND : BEND + n_channels]
        membership = rows[CHANCE : CHANCE + len(model.groups)]
        return Details(value, d_amplitudes, rows[LOG_LIKELIHOOD], membership, curvature)
