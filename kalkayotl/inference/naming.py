"""The kernels' vector of values under the names that users know."""

from typing import Any

import numpy as np

from .._typing import Floats
from ..gaia.sky import sky_position
from ..priors import GGD, Ellipsoid, GaussianMixture
from .kernels import model as slots
from .kernels.model import COMPONENTS
from .kernels.workspace import SOLID
from .problem import Problem
from .shapes import principal_axes


def parameter_slots(problem: Problem) -> dict[str, tuple[int | list[int], str]]:
    """Where each of the model's own parameters lies among the values, and its unit."""
    prior, length = problem.prior, "mas" if problem.in_parallax else "pc"
    named: dict[str, tuple[int | list[int], str]] = {}
    if isinstance(prior, GaussianMixture):
        for offset, name in enumerate(("location", "scale", "weights")):
            places = list(range(COMPONENTS + offset, len(problem.entries), 3))
            named[name] = places, "" if name == "weights" else length
    elif not isinstance(prior, GGD):
        named = {"location": (COMPONENTS, length), "scale": (COMPONENTS + 1, length)}
    if isinstance(prior._shape_source, str):
        named[prior._shape_source] = slots.SHAPE, ""
    if problem.field:
        if (problem.membership < 0).any():
            named["field_fraction"] = slots.FRACTION, ""
        named["field_location"] = slots.FIELD_LOCATION, "pc"
        named["field_width"] = slots.FIELD_WIDTH, ""
    if problem.entries[slots.ERROR_SCALE].is_free:
        named["error_scale"] = slots.ERROR_SCALE, ""
    return named


def sort_components(problem: Problem, values: Floats) -> Floats:
    """Number the components from the nearest, in every draw."""
    if not problem.exchangeable:
        return values
    components = values[..., COMPONENTS:].reshape(*values.shape[:-1], -1, 3)
    order = np.argsort(components[..., :1] * (-1 if problem.in_parallax else 1), axis=-2)
    ordered = np.take_along_axis(components, order, axis=-2).reshape(*values.shape[:-1], -1)
    return np.concatenate([values[..., :COMPONENTS], ordered], axis=-1)


def name_values(
    problem: Problem, values: Floats
) -> tuple[dict[str, Floats], dict[str, Floats], dict[str, str]]:
    """The inferred parameters, the fixed ones and all units, from draws (chain, draw, value)."""
    columns = {
        name: (values[..., slot], unit, any(problem.entries[s].is_free for s in np.ravel(slot)))
        for name, (slot, unit) in parameter_slots(problem).items()
    }
    if isinstance(problem.prior, GGD):
        for name, value in problem.prior._fixed().items():
            columns[name] = np.full((1, 1), value), "pc" if name == "scale" else "", False
    if problem.shape.geometry == SOLID:
        offsets = np.radians(values[..., [slots.EAST, slots.NORTH]])
        centre = offsets @ problem.sky_frame[:2] + problem.sky_frame[2]
        columns |= _angles("center", centre, problem.entries[slots.EAST].is_free)
    if isinstance(problem.prior, Ellipsoid):
        axes, directions = principal_axes(values)
        shape_is_free = problem.entries[slots.STRETCH].is_free
        columns["axes"] = axes[..., ::-1], "pc", shape_is_free or columns["scale"][2]
        major = directions[..., -1] @ problem.sky_frame
        # An axis has no sign; take the end that agrees with the typical draw.
        typical = np.linalg.eigh(np.einsum("cdi,cdj->ij", major, major))[1][:, -1]
        typical *= 1 if typical @ problem.sky_frame[2] >= 0 else -1
        major *= np.where(major @ typical < 0, -1, 1)[..., None]
        columns |= _angles("major_axis", major, shape_is_free)
    inferred = {name: np.array(draws) for name, (draws, _, free) in columns.items() if free}
    fixed = {name: np.array(draws[0, 0]) for name, (draws, _, free) in columns.items() if not free}
    return inferred, fixed, {name: unit for name, (_, unit, _) in columns.items()}


def _angles(name: str, vectors: Floats, is_free: bool) -> dict[str, Any]:
    ra, dec = sky_position(vectors)
    middle = sky_position(vectors.mean(axis=(0, 1)))[0]
    ra = middle + (ra - middle + 180) % 360 - 180
    return {f"{name}_ra": (ra, "deg", is_free), f"{name}_dec": (dec, "deg", is_free)}


def describe_hyperpriors(problem: Problem) -> dict[str, str]:
    """The hyper-prior of each inferred parameter, defaults included, as text."""
    named = parameter_slots(problem)
    if problem.shape.geometry == SOLID:
        named |= {"center_offset": (slots.EAST, "deg"), "log_shape": (slots.STRETCH, "")}
    described = {}
    for name, (slot, unit) in named.items():
        entries = [problem.entries[s] for s in np.ravel(slot)]
        if any(entry.is_free for entry in entries):
            texts = [
                f"{e.offset:g} + " * bool(e.is_free and e.offset) + repr(e.source) for e in entries
            ]
            text = texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
            described[name] = f"{text} in {unit}" if unit else text
    return described
