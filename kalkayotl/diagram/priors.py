"""What is assumed of a group before its diagram is seen, and how far the models can be trusted.

The diagram is fitted for the values that the *models* prefer. Each differs from the true value by
an error of the models, so its prior is the true value's, blurred by that error.
"""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from scipy import ndimage, special

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.photometry import MOST_EXTINCTION
from ..hyperpriors import HyperPrior
from ..isochrones.grid import Grid, Isochrones, resolve_isochrones
from ..members.measurements import Measurements
from ..priors.parameters import Parameter
from .likelihood import AGE, EXTINCTION, METALLICITY, MODULUS, N_PARAMETERS, has_good_colour


class Magnitude(Parameter):
    _units = (u.mag,)
    _kind = "in mag"


#: Those that users can set. The oldest age is that of the Universe.
PARAMETERS = {
    AGE: Parameter("log_age", lower=5.0, upper=10.14),
    EXTINCTION: Magnitude("extinction", upper=MOST_EXTINCTION, includes_lower=True),
    METALLICITY: Parameter("metallicity", lower=-4.0, upper=1.0),
}

#: Below this log age, the stars that are still contracting date a cluster without its turn-off.
CONTRACTING = 7.5
#: The distance moduli that are considered: 1 pc to 1 Mpc.
MODULI = np.arange(-5.0, 25.0, 0.01)
#: The medians and the widths of the normal priors of ln(dust), ln(scatter), and the logits of the
#: shares of binaries and of strays. The spread of the dust is relative to A₀ + _CLEAR.
_NUISANCE = np.array([[np.log(0.06), 0.8], [np.log(0.02), 0.7], [-1.2, 0.6], [-2.8, 0.8]])
_CLEAR, _LEAST_SCATTER = 0.3, 0.01
#: The extinctions at which the prior of the modulus is tabulated.
_DUSTS = np.arange(0, MOST_EXTINCTION + 0.1, 0.5)


def model_error(parameter: int, value: Any) -> Any:
    """The standard deviation of the models' error at a parameter's value.

    That of the modulus is at a value of the extinction, whose law differs from place to place.
    ``docs/guide/isochrones.rst`` says how they were measured.
    """
    if parameter == AGE:
        return np.interp(value, [8.0, 9.0], [0.27, 0.10])
    if parameter == EXTINCTION:
        return np.hypot(0.12, 0.11 * value)
    if parameter == MODULUS:
        return np.hypot(0.12, 0.09 * value)
    # A globular cluster's horizontal branch draws the models' metallicity away from the true one.
    return np.interp(value, [-1.0, -0.3], [0.35, 0.15])


def _normal(x: Any, mean: Any, width: Any) -> Floats:
    return np.asarray(np.exp(-0.5 * ((x - mean) / width) ** 2) / width / np.sqrt(2 * np.pi))


@dataclass(frozen=True)
class Axis:
    """One parameter's true values, and the models', each in cells of equal width."""

    parameter: int
    true: Floats
    model: Floats
    #: The weights that the user gives the true values.
    given: Floats | None = None

    def prior(self, default: Floats) -> Floats:
        return default if self.given is None else self.given

    def density(self, model: Floats) -> Floats:
        """The density of these values of the models (rows) given each true value."""
        if len(self.true) == 1:
            return np.ones((len(model), 1))
        return _normal(model[:, None], self.true, model_error(self.parameter, self.true))

    def cell(self, values: Floats) -> Any:
        return np.rint(np.interp(values, self.model, np.arange(len(self.model)))).astype(int)

    def holds(self, values: Floats) -> Any:
        return (values >= self.model[0]) & (values <= self.model[-1])


def _spread(values: Floats, cells: Any, rng: np.random.Generator) -> Floats:
    """Uniform draws within some cells of a grid of `values`, whose outer two cells are halves."""
    place = np.abs(cells + rng.random(len(cells)) - 0.5)
    place = len(values) - 1 - np.abs(len(values) - 1 - place)
    return np.asarray(np.interp(place, np.arange(len(values)), values))


def _cells(weights: Floats, size: int, rng: np.random.Generator) -> Any:
    return rng.choice(weights.size, size, p=weights.ravel() / weights.sum())


def choose(weights: Floats, rng: np.random.Generator) -> Any:
    """One column of each row, in proportion to the weights."""
    cumulative = np.cumsum(weights, axis=1)
    return np.sum(cumulative < rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


class DiagramPrior:
    """`given` has a number, a hyper-prior or None by parameter. `distance` weighs the MODULI."""

    def __init__(
        self, grid: Grid, given: dict[int, Any], distance: Floats, sin_latitude: float
    ) -> None:
        ranges = {
            AGE: grid.log_ages[[0, -1]],
            METALLICITY: grid.metallicities[[0, -1]],
            EXTINCTION: np.array([-0.2, MOST_EXTINCTION]),
        }
        self.given, self.distance = given, distance
        self.axes = {number: _axis(number, given[number], ends) for number, ends in ranges.items()}
        ages, metallicities, extinctions = self.axes.values()
        self._joint = ages.prior(_default_age(ages.true))[:, None] * metallicities.prior(
            _default_metallicity(ages.true, metallicities.true)
        )
        self._extinction = extinctions.prior(_default_extinction(extinctions.true, sin_latitude))
        self.axes[MODULUS] = Axis(MODULUS, MODULI, MODULI)
        widths = model_error(MODULUS, _DUSTS) / (MODULI[1] - MODULI[0])
        self._of_moduli = np.array(
            [ndimage.gaussian_filter1d(distance, w, mode="constant", truncate=8) for w in widths]
        )
        #: The priors of the models' values: of the age and the metallicity together, and of A₀.
        self._of_ages = (
            ages.density(ages.model) @ self._joint @ metallicities.density(metallicities.model).T
        )
        self._of_extinctions = extinctions.density(extinctions.model) @ self._extinction

    def is_fixed(self, number: int) -> bool:
        return len(self.axes[number].true) == 1

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        points = np.empty((size, N_PARAMETERS))
        ages, metallicities = np.unravel_index(
            _cells(self._of_ages, size, rng), self._of_ages.shape
        )
        points[:, METALLICITY] = _spread(self.axes[METALLICITY].model, metallicities, rng)
        points[:, AGE] = _spread(self.axes[AGE].model, ages, rng)
        extinctions = _cells(self._of_extinctions, size, rng)
        points[:, EXTINCTION] = _spread(self.axes[EXTINCTION].model, extinctions, rng)
        rows = _dust_row(points)
        for row in np.unique(rows):
            cells = _cells(self._of_moduli[row], np.sum(rows == row), rng)
            points[rows == row, MODULUS] = _spread(MODULI, cells, rng)
        points[:, MODULUS + 1 :] = rng.normal(
            _NUISANCE[:, 0], _NUISANCE[:, 1], (size, len(_NUISANCE))
        )
        return points

    def log_density(self, points: Floats) -> Floats:
        cells = {number: axis.cell(points[:, number]) for number, axis in self.axes.items()}
        density = self._of_ages[cells[AGE], cells[METALLICITY]]
        density *= self._of_extinctions[cells[EXTINCTION]] * self.of_moduli(points)
        inside = np.all([axis.holds(points[:, n]) for n, axis in self.axes.items()], axis=0)
        scores = (points[:, MODULUS + 1 :] - _NUISANCE[:, 0]) / _NUISANCE[:, 1]
        return np.where(inside, np.log(density + 1e-300) - np.sum(scores**2, axis=1) / 2, -np.inf)

    def of_moduli(self, points: Floats) -> Floats:
        """The prior of the models' distance modulus, given their extinction."""
        cells = self.axes[MODULUS].cell(points[:, MODULUS])
        return np.asarray(self._of_moduli[_dust_row(points), cells])

    def true_values(
        self, points: Floats, rng: np.random.Generator, *, age_is_upper_limit: bool = False
    ) -> dict[int, Floats]:
        """Draws of the true age, extinction and metallicity, given the models'."""
        near = {n: self.axes[n].density(points[:, n]) for n in PARAMETERS}
        if age_is_upper_limit:
            younger = np.cumsum(near[AGE][:, ::-1], axis=1)[:, ::-1]
            near[AGE] = younger * (1e-9 + (self.axes[AGE].true > CONTRACTING))
        cells = {AGE: choose(near[AGE] * (near[METALLICITY] @ self._joint.T), rng)}
        cells[METALLICITY] = choose(near[METALLICITY] * self._joint[cells[AGE]], rng)
        cells[EXTINCTION] = choose(near[EXTINCTION] * self._extinction, rng)
        return {n: _spread(self.axes[n].true, cells[n], rng) for n in PARAMETERS}


def _dust_row(points: Floats) -> Any:
    return np.rint(np.interp(points[:, EXTINCTION], _DUSTS, np.arange(len(_DUSTS)))).astype(int)


def modulus_errors(points: Floats) -> Floats:
    return np.asarray(model_error(MODULUS, _DUSTS[_dust_row(points)]))


def to_thetas(points: Floats) -> Floats:
    """From the sampler's coordinates to the likelihood's parameters."""
    dust, scatter, binaries, strays = points[:, MODULUS + 1 :].T
    dust = np.exp(dust) * (points[:, EXTINCTION] + _CLEAR)
    shares = special.expit(binaries), special.expit(strays)
    return np.column_stack(
        [points[:, : MODULUS + 1], dust, _LEAST_SCATTER + np.exp(scatter), *shares]
    )


def check_within(number: int, given: Any, ends: Floats) -> None:
    """Refuse a value or a hyper-prior that lies wholly beyond a grid."""
    parameter, first, last = PARAMETERS[number], given, given
    if isinstance(given, HyperPrior):
        first, last = parameter._offset(given) + given._quantile(np.array([1e-4, 1 - 1e-4]))
    if first > ends[1] + 0.01 or last < ends[0] - 0.01:
        raise InputError(
            Message(
                "{} is {}, but the isochrones reach only from {:.3g} to {:.3g}. Change it, or give "
                "isochrones that hold it.",
                *(Option(parameter.name), given, *ends),
            )
        )


def _axis(number: int, given: Any, ends: Floats) -> Axis:
    parameter = PARAMETERS[number]
    if given is None and ends[0] == ends[1]:
        given = ends[0]
    if given is not None and not isinstance(given, HyperPrior):
        return Axis(number, np.array([given]), np.array([given]), np.ones(1))
    model = np.linspace(ends[0], ends[1], int(np.ceil(np.ptp(ends) / 0.02)) + 1)
    reach = 4 * model_error(number, ends)
    low, high = max(ends[0] - reach[0], parameter.lower), min(ends[1] + reach[1], parameter.upper)
    if given is None:
        return Axis(number, np.linspace(low, high, int((high - low) / 0.02) + 2), model)
    offset = parameter._offset(given)
    first, last = offset + given._quantile(np.array([1e-7, 1 - 1e-7]))
    low, high = max(low, first), min(high, last)
    true = np.linspace(low, high, max(int((high - low) / 0.02), 100))
    edges = np.concatenate([true[:1], (true[1:] + true[:-1]) / 2, true[-1:]])
    return Axis(number, true, model, np.diff(given._cdf(edges - offset)))


def _default_age(log_age: Floats) -> Floats:
    """Flat in the logarithm, and a tenth are globular clusters."""
    return 0.9 / 4 + 0.1 * _normal(log_age, 10.07, 0.05)


def _default_metallicity(log_age: Floats, metallicity: Floats) -> Floats:
    """Given the age: the disc's open clusters, and the globulars and the Magellanic Clouds'."""
    old = 0.02 + 0.93 * special.expit((log_age[:, None] - 9.9) / 0.05)
    return (1 - old) * _normal(metallicity, -0.03, 0.15) + old * _normal(metallicity, -1.3, 0.6)


def _default_extinction(extinction: Floats, sin_latitude: float) -> Floats:
    """A long tail on a scale that follows the path through the Galaxy's layer of dust."""
    scale = min(0.25 / max(abs(sin_latitude), 0.01), 3.0)
    return (1 + extinction / scale) ** -2.5


DIAGRAM_OPTIONS = ("isochrones", *(each.name for each in PARAMETERS.values()))


@dataclass(frozen=True)
class DiagramRequest:
    isochrones: Isochrones
    #: By the number of each of the PARAMETERS: a plain value, a hyper-prior, or None.
    given: dict[int, float | HyperPrior | None]

    @classmethod
    def of(cls, isochrones: Any = None, **values: Any) -> Self | None:
        if isochrones is None:
            if named := [Option(name) for name, value in values.items() if value is not None]:
                raise InputError(
                    Message("{} needs isochrones: add {isochrones}.", named[0], isochrones="parsec")
                )
            return None
        given = {
            number: each._strip(each._check(values.get(each.name), "the fit"))
            for number, each in PARAMETERS.items()
        }
        grid = resolve_isochrones(isochrones)
        for number, nodes in ((AGE, grid.log_ages), (METALLICITY, grid.metallicities)):
            if given[number] is not None:
                check_within(number, given[number], nodes[[0, -1]])
        return cls(grid, given)

    def check(self, measurements: Measurements) -> None:
        """Refuse a list that has no usable photometry, or another release's."""
        has_good_colour(measurements)
        self.isochrones._grid(measurements.release)
