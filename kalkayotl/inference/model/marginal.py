"""The model with the stars' distances integrated out, in the sampler's coordinates and frame.

`kernels.coordinates` does the coordinates' arithmetic.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ...hyperpriors import Normal
from ...structure.footprint import outermost
from ..errors import CorrelatedErrors
from ..integral.records import SOLID
from ..kernels.coordinates import COORDINATES, CORE_WIDTH, FIXED, SLOT, TAIL_FACTOR, convert_rows
from ..kernels.records import Struct
from ..parts.part import Entry, Named
from .problem import Group, Problem, StarModel

#: Components are separate once they lie this many times the sum of their widths apart.
_APART = 2.0
_COUPLED = ("location", "scale", "weights", "center_offset")
#: Each width that may have a tail; and the names of the tail's share and of its factor.
_TAILS = {
    "error_scale": ("tail_fraction", "tail_scale"),
    "dispersion": ("wide_fraction", "wide_scale"),
}
_OF_FIELD = ("field_fraction", "field_location", "field_width")


@dataclass(frozen=True, eq=False)
class Coordinates:
    problem: Problem
    slots: NDArray[Any]
    #: For each group, the other fields of its COORDINATES record.
    options: tuple[dict[str, Any], ...]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        slots, free = np.zeros(len(problem.entries), SLOT), problem.coordinate_places
        slots["coordinate"] = FIXED
        slots["coordinate"][free] = np.arange(len(free))
        slots["value"] = [0.0 if entry.is_free else entry.source for entry in problem.entries]
        slots["lower"], slots["upper"] = np.transpose([entry.limits for entry in problem.entries])
        slots["unit"] = [
            entry.source.std if isinstance(entry.source, Normal) and entry.lower == -np.inf else 0.0
            for entry in problem.entries
        ]
        options = []
        for group, places in zip(problem.groups, problem.layout.places, strict=True):
            options.append(_plain_options(problem, group, places))
            slots["is_coupled"][options[-1]["coupled"]] = True
            for name, (share, factor) in _TAILS.items():
                if share in group.entries and name in group.entries:
                    for role, at in ((TAIL_FACTOR, places[factor]), (CORE_WIDTH, places[name])):
                        slots["role"][at] = role
                        slots["share"][at], slots["factor"][at] = places[share], places[factor]
            if group.look.is_weak and group.look.locations[0].limits == (0, np.inf):
                if problem.specification.in_parallax:
                    slots["unit"][places["location"]] = group.look.rough.error
                else:
                    options[-1]["parallax_unit"] = group.look.rough.error
        return cls(problem, slots, tuple(options))

    @property
    def size(self) -> int:
        return len(self.problem.coordinate_places)

    def fitted_to(self, values: Floats) -> Self:
        """Coordinates that suit a posterior with its peak at these values."""
        problem, slots, options = self.problem, self.slots.copy(), []
        for number, (group, own) in enumerate(zip(problem.groups, self.options, strict=True)):
            named, places = problem.layout.named(values, number), problem.layout.places[number]
            own = own | _field_options(problem, group, named, own["coupled"])
            slots["is_coupled"][own["coupled"]] = True
            if own["n_components"] > 1:
                order = np.argsort(named["location"])
                widths = np.hypot(named["scale"], own["noise"])[order]
                gaps = np.diff(named["location"][order])
                own["is_separated"] = (gaps > _APART * (widths[1:] + widths[:-1])).all()
            n_stars = (
                len(group.look.likely) if problem.is_searched else problem.measurements.n_stars
            )
            if n_stars >= (12 if own["n_components"] == 1 else 100):
                slots["unit"][places["scale"]] = _linear_above(own, named)
            elif own["n_components"] == 1 and not (own["is_solid"] or problem.field):
                own |= _funnel_options(problem, group, own["noise"])
            options.append(own)
        return replace(self, slots=slots, options=tuple(options))

    def struct(self) -> Struct:
        common = {"slots": self.slots, "n_values": len(self.slots)}
        each = (own | common | {"n_coupled": len(own["coupled"])} for own in self.options)
        return Struct(COORDINATES, *each)

    def values_of(self, points: Floats) -> Floats:
        values = np.zeros((len(points), len(self.slots)))
        self._convert(np.array(points, float, order="C"), values, invert=False)
        return self.problem.to_own_distance(values)

    def points_of(self, values: Floats) -> Floats:
        """For rows of values; not finite where they are out of range."""
        points = np.zeros((len(values), self.size))
        values = self.problem.to_fixed_distance(values)
        self._convert(points, np.array(values, float, order="C"), invert=True)
        return points

    def _convert(self, points: Floats, values: Floats, *, invert: bool) -> None:
        struct = self.struct()
        convert_rows(struct.array, points, values, invert)


def _as_log_normal(entry: Entry) -> tuple[float, float]:
    """Roughly the mean and the precision of the log of a value, under its hyper-prior."""
    low, middle, high = np.log(entry.quantile(np.array([0.16, 0.5, 0.84])))
    return middle, (2 / (high - low)) ** 2


def _plain_options(problem: Problem, group: Group, places: dict[str, Integers]) -> dict[str, Any]:
    look, population, in_parallax = group.look, group.population, problem.specification.in_parallax
    is_solid, outline = population.geometry == SOLID, np.empty((0, 3))
    # Where every star must be a member, a bounded body must reach the outermost.
    field = problem.field
    may_stray = field and (field.prior_membership is None or (field.prior_membership != 1).any())
    if is_solid and population.profile.edge and not may_stray and len(problem.groups) == 1:
        outline = outermost(look.directions @ look.sky_frame.T)
    error = float(np.mean(problem.measurements.parallax_error**-2.0) ** -0.5)
    coupled = [places["shape"][:1], *(places[name].ravel() for name in _COUPLED if name in places)]
    starts = (*_COUPLED, *_OF_FIELD, "shape", "velocity")
    options = {
        **{name: int(places[name].flat[0]) if name in places else -1 for name in starts},
        "n_components": places["location"].size,
        "coupled": np.concatenate(coupled),
        "noise": error if in_parallax else error * look.typical_distance**2 / 1000,
        "order": 0 if group.is_exchangeable else -1 if in_parallax else 1,
        "is_solid": is_solid,
        "in_parallax": in_parallax,
        "outline": outline,
        "n_outline": len(outline),
        **dict(zip(("ridge_offset", "ridge_power"), problem.prior._ridge, strict=True)),
    }
    if "scale" in group.at_fixed_distance:
        options["scale_distance"] = look.typical_distance
    if group.motion and group.is_free("velocity") and "velocity" not in group.at_fixed_distance:
        options |= {"motion_distance": group.motion.distance, "outward": look.sky_frame[2]}
    return options


def _field_options(
    problem: Problem, group: Group, values: Named, coupled: Integers
) -> dict[str, Any]:
    """A field with no stars is free, and one with many is not, which would make a funnel."""
    if not all(map(group.is_free, _OF_FIELD[:2])):
        return {}
    (fraction,), (location,) = map(group.entries_of, _OF_FIELD[:2])
    if fraction.limits != (0, 1) or location.limits != (0, np.inf):
        return {}
    mean, precision = _as_log_normal(location)
    return {
        "coupled": np.append(coupled, [problem.layout.places[0][name] for name in _OF_FIELD]),
        "field_prior_mean": mean,
        "field_prior_precision": precision,
        "field_peak": np.log(values["field_location"]),
        "listed_stars": problem.measurements.n_stars,
    }


def _funnel_options(problem: Problem, group: Group, noise: float) -> dict[str, Any]:
    """For a few stars, which fix the location only as well as the scale allows."""
    entry, rough, stars = group.look.locations[0], group.look.rough, problem.measurements
    if not (entry.is_free and entry.limits == (0, np.inf)):
        return {}
    if rough.mean < 5 * rough.error or problem.stars.limits is not None:
        return {}
    mean, precision = _as_log_normal(entry)
    # The error that the stars share does not shrink with their number.
    count, error2 = len(group.look.likely), float(np.mean(stars.parallax_error**-2.0)) ** -1
    return {
        "prior_mean": mean,
        "prior_precision": precision,
        "data_mean": np.log(rough.mean if problem.specification.in_parallax else 1000 / rough.mean),
        "few_stars": count,
        "parallax_unit": 0.0,
        "noise": noise * np.sqrt(1 + problem.sky.shared_variance * count / error2),
    }


def _linear_above(options: dict[str, Any], values: Named) -> Any:
    """The unit that makes the coordinates of the scales linear above the peak.

    The likelihood ends in a wall there, and in the logarithm that wall causes divergences. A
    handful of stars, or of a component's, leaves a long tail, which the logarithm suits.
    """
    scale, power = values["scale"], options["ridge_power"]
    ridge = (values["shape"][0] - options["ridge_offset"]) ** power if power else 1.0
    ridge /= values["location"] if options["is_solid"] else 1.0
    typical = scale if options.get("is_separated") else np.exp(np.log(scale).mean())
    return 0.7 * ridge * typical


class Frame(NamedTuple):
    """An affine frame in which the posterior is near a standard normal.

    A position holds the parameters' coordinates, as the point `origin + axes @ position`, and then
    one number for each mode of the correlated errors. With z that number plus
    `response @ (point - pivot)`, the mode's amplitude is
    `offset - (the groups' parallaxes) @ coupling + spread·z`.
    """

    origin: Floats
    axes: Floats
    offset: Floats
    coupling: Floats
    spread: Floats
    response: Floats
    pivot: Floats


@dataclass(frozen=True)
class Marginal:
    problem: Problem
    #: Of the parallaxes; then, with velocities, of the proper motions.
    errors: tuple[CorrelatedErrors, ...]
    model: StarModel
    coordinates: Coordinates
    frame: Frame

    @classmethod
    def build(
        cls, problem: Problem, errors: tuple[CorrelatedErrors, ...], coordinates: Coordinates
    ) -> Self:
        """The model in a plain frame, where a position is the point and the amplitudes."""
        model, size = problem.star_model(errors), coordinates.size
        origin, zeros = np.zeros(size), np.zeros(model.rank)
        coupling, response = np.zeros((len(problem.groups), model.rank)), np.outer(zeros, origin)
        frame = Frame(origin, np.eye(size), zeros, coupling, zeros + 1, response, origin)
        return cls(problem, errors, model, coordinates, frame)

    @classmethod
    def of_independent_stars(cls, problem: Problem, coordinates: Coordinates) -> Self:
        """Without the error that all stars share; the rest of the correlated error is noise."""
        skies = [problem.sky, *filter(None, [problem.motion_sky])]
        count = problem.measurements.n_stars
        own = (np.full(count, sky.at_zero - sky.shared_variance) for sky in skies)
        return cls.build(problem, tuple(map(CorrelatedErrors.independent, own)), coordinates)

    @property
    def n_parameters(self) -> int:
        return self.coordinates.size

    @property
    def size(self) -> int:
        return self.n_parameters + self.model.rank

    @property
    def eigenvalues(self) -> Floats:
        """How much the data know of each amplitude, beside the prior's 1."""
        return np.concatenate([each.eigenvalues for each in (*self.errors, *self.errors[1:])])

    @property
    def central_values(self) -> Floats:
        return self.coordinates.values_of(self.frame.origin[None])[0]

    def reframed(self, **changes: Floats) -> Self:
        arrays = {name: np.array(array, float, order="C") for name, array in changes.items()}
        return replace(self, frame=self.frame._replace(**arrays))

    def group_parallaxes(self, values: Any) -> list[Any]:
        """The mean parallaxes that the frame couples to the modes; for NumPy or PyTensor values."""
        found = []
        for at, options in zip(self.problem.layout.places, self.coordinates.options, strict=True):
            location = values[..., at["location"].ravel()]
            parallax = location if options["in_parallax"] else 1000 / location
            if options["n_components"] == 1 or options.get("is_separated"):
                found.append(parallax.mean(axis=-1))
                continue
            weights, scale = values[..., at["weights"]], values[..., at["scale"]]
            influence = weights / (scale**2 + options["noise"] ** 2)
            found.append((influence * parallax).sum(axis=-1) / influence.sum(axis=-1))
        return found

    def coupled_amplitudes(self, values: Any) -> Any:
        """The amplitudes where every z is zero; for NumPy or PyTensor values."""
        pairs = zip(self.group_parallaxes(values), self.frame.coupling, strict=True)
        return self.frame.offset - sum(parallax[..., None] * row for parallax, row in pairs)

    def points_at(self, positions: Floats) -> Floats:
        return self.frame.origin + positions[..., : self.n_parameters] @ self.frame.axes.T

    def standard_modes(self, positions: Floats) -> Floats:
        """The z of each mode."""
        following = (self.points_at(positions) - self.frame.pivot) @ self.frame.response.T
        return positions[..., self.n_parameters : self.size] + following

    def typical_amplitudes(self, values: Floats) -> Floats:
        """The amplitudes that go with some values."""
        frame = self.frame
        amplitudes = self.coupled_amplitudes(values)
        if frame.response.any():
            step = np.nan_to_num(self.coordinates.points_of(values[None])[0] - frame.pivot)
            amplitudes = amplitudes + frame.spread * (frame.response @ step)
        return amplitudes

    def decode(self, positions: Floats) -> tuple[Floats, Floats]:
        """The values and the amplitudes at positions of shape (chain, draw, size)."""
        frame, shape = self.frame, positions.shape[:2]
        flat = positions.reshape(shape[0] * shape[1], positions.shape[2])
        values = self.coordinates.values_of(self.points_at(flat))
        amplitudes = self.coupled_amplitudes(values) + frame.spread * self.standard_modes(flat)
        return values.reshape(*shape, -1), amplitudes.reshape(*shape, self.model.rank)
