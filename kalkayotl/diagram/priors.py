"""What is assumed of a group before its diagram is seen, and how far the models can be trusted.

The diagram is fitted for the values that the *models* prefer. Even with their error in colour
allowed for, each differs from the true value by an error that no diagram shows, such as that of
convective overshooting. So its prior is the true value's, blurred by that error.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._typing import Floats
from ..gaia.photometry import MOST_EXTINCTION
from ..hyperpriors import HyperPrior
from ..isochrones.grid import Grid
from .likelihood import (
    AGE,
    BINARIES,
    DUST,
    EXTINCTION,
    GIANT_OFFSET,
    METALLICITY,
    MODULUS,
    SCATTER,
)
from .offsets import N_OFFSETS, TO_KNOTS, OffsetPrior
from .request import PARAMETERS

#: Below this log age, the stars that are still contracting date a cluster without its turn-off.
CONTRACTING = 7.5
#: In dex or in mag: the widest hyper-prior that counts as a measurement.
_MEASUREMENT = 0.25
#: The distance moduli that are considered: 1 pc to 1 Mpc.
MODULI = np.arange(-5.0, 25.0, 0.01)
#: The normal priors of the logarithms of the parameters from DUST on, or for the last two of their
#: logits: their widths, and their medians at some log ages. The spread of the dust is relative to
#: A₀ + _CLEAR.
_WIDTHS = np.array([0.7, 0.7, 0.7, 1.2, 1.0, 0.9, 0.8])
_AT_AGES = [6.5, 7.0, 7.5, 8.5, 9.6]
_MEDIANS = np.log(
    [
        [0.25, 0.15, 0.07, 0.06, 0.05],
        [0.03, 0.02, 0.015, 0.01, 0.01],
        [0.2, 0.1, 0.04, 0.025, 0.015],
        [0.005, 0.005, 0.005, 0.008, 0.06],
        [0.2] * 5,
        [0.3] * 5,
        [0.05] * 5,
    ]
)
_CLEAR, _LEAST_SCATTER = 0.3, 0.005
#: The mean and the standard deviation of the globular clusters' log ages, and of the disc's and
#: the halo's [M/H]. The halo's takes over at the last log age.
_GLOBULAR_AGES, _DISC, _HALO, OLD = (10.07, 0.05), (-0.03, 0.15), (-1.3, 0.6), 9.9
#: In mag: the change in a dwarf's colour for the scatter of the disc's metallicities.
_OF_METALLICITY = 0.05
#: The relative error of the extinction law in the open, and in a natal cloud, whose grains differ.
_LAW_ERRORS = 0.1, 0.25
#: In mag: the models' errors in the modulus for which its prior is tabulated.
_MODULUS_ERRORS = np.geomspace(0.06, 1.7, 40)


def gap_error(grid: Grid, log_age: Floats) -> Floats:
    """The error in log age from interpolating linearly between the grid's ages."""
    nodes = np.pad(grid.log_ages, 1, "edge")
    log_age = np.clip(log_age, nodes[0], nodes[-1])
    after = np.searchsorted(nodes[1:-1], log_age) + 1
    return np.asarray((log_age - nodes[after - 1]) * (nodes[after] - log_age))


def model_error(grid: Grid, parameter: int, value: Floats, law: float = _LAW_ERRORS[0]) -> Floats:
    """The standard deviation of the models' error at a parameter's true values.

    ``docs/guide/isochrones.rst`` says where each comes from.
    """
    if parameter == AGE:
        of_models = np.interp(value, [6.7, 7.4], [0.25, grid.calibration.age_error])
        return np.hypot(of_models, gap_error(grid, value))
    if parameter == EXTINCTION:
        return np.hypot(0.04, law * value)
    # A globular cluster's horizontal branch draws the models' metallicity away from the true one.
    return np.interp(value, [-1.0, -0.3], [0.3, 0.09])


def mass_error(log_age: Floats) -> Floats:
    """The relative error that all the stars' masses share; models differ most on young stars."""
    return np.interp(log_age, [6.8, 8.0], [0.25, 0.05])


def modulus_errors(points: Floats) -> Floats:
    return np.asarray(_MODULUS_ERRORS[_modulus_row(points)])


def _modulus_row(points: Floats) -> Any:
    """The error grows with the dust; and a globular's distance rests on its horizontal branch."""
    of_models = np.interp(points[:, AGE], [9.7, 10.0], [0.06, 0.13])
    return _cell(_MODULUS_ERRORS, np.hypot(of_models, 0.08 * points[:, EXTINCTION]))


def _medians(points: Floats) -> Floats:
    return np.column_stack([np.interp(points[:, AGE], _AT_AGES, each) for each in _MEDIANS])


def _normal(x: Any, mean: Any, width: Any) -> Floats:
    # The floor keeps slow, subnormal numbers out of the products.
    squares = np.minimum(((x - mean) / width) ** 2, 400)
    return np.asarray(np.exp(-0.5 * squares) / (width * np.sqrt(2 * np.pi)))


@dataclass(frozen=True)
class Axis:
    """One parameter's true values, and the models', each in cells of equal width."""

    true: Floats
    model: Floats
    #: The models' error at each true value.
    errors: Floats
    #: The weights that the user gives the true values.
    given: Floats | None = None

    def prior(self, default: Floats) -> Floats:
        return default if self.given is None else self.given

    def density(self, model: Floats) -> Floats:
        """The density of these values of the models (rows) given each true value."""
        if len(self.true) == 1:
            return np.ones((len(model), 1))
        # Draws repeat, so each value is worked out once.
        distinct, places = np.unique(model, return_inverse=True)
        return np.asarray(_normal(distinct[:, None], self.true, self.errors)[places])

    def holds(self, values: Floats) -> Any:
        return (values >= self.model[0]) & (values <= self.model[-1])


def _cell(nodes: Floats, values: Floats) -> Any:
    return np.rint(np.interp(values, nodes, np.arange(len(nodes)))).astype(int)


def _value_at(nodes: Floats, places: Floats) -> Floats:
    """A cell spans the places from its number to the next; the outer two cells are halves."""
    last = len(nodes) - 1
    return np.interp(last - np.abs(last - np.abs(places - 0.5)), np.arange(len(nodes)), nodes)


def _spread(nodes: Floats, cells: Any, rng: np.random.Generator) -> Floats:
    """Uniform draws within some cells."""
    return _value_at(nodes, cells + rng.random(len(cells)))


def _cells(weights: Floats, size: int, rng: np.random.Generator) -> Any:
    return rng.choice(weights.size, size, p=weights.ravel() / weights.sum())


def _places(weights: Floats, rng: np.random.Generator) -> Floats:
    """For each row, the place among its cells at which their weights sum to a random level."""
    cumulative = np.cumsum(weights, axis=1)
    levels, rows = rng.random(len(weights)) * cumulative[:, -1], np.arange(len(weights))
    cells = np.sum(cumulative < levels[:, None], axis=1)
    short = (cumulative[rows, cells] - levels) / np.maximum(weights[rows, cells], 1e-300)
    return np.asarray(cells + np.clip(1 - short, 0, 1 - 1e-9))


def choose(weights: Floats, rng: np.random.Generator) -> Any:
    """One column of each row, in proportion to the weights."""
    return _places(weights, rng).astype(int)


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
        # A grid of one metallicity errs in colour too, unless the user vouches for that value.
        lacks_metallicity = len(grid.metallicities) == 1 and given[METALLICITY] is None
        self._colour_error = np.hypot(
            grid.calibration.colour_error, _OF_METALLICITY * lacks_metallicity
        )
        self.axes = {n: _axis(grid, n, given[n], ends) for n, ends in ranges.items()}
        ages, metallicities, dust = self.axes.values()
        self._joint = ages.prior(_default_age(ages.true))[:, None] * metallicities.prior(
            _default_metallicity(ages.true, metallicities.true)
        )
        path = 10 ** (MODULI[distance.argmax()] / 5 - 2)
        #: In the open, and within a natal cloud: the true extinction's axis and its prior.
        self._dusts = [
            (replace(dust, errors=model_error(grid, EXTINCTION, dust.true, law)), dust.prior(each))
            for law, each in zip(
                _LAW_ERRORS, _default_extinction(dust.true, path, sin_latitude), strict=True
            )
        ]
        self.axes[MODULUS] = Axis(MODULI, MODULI, np.empty(0))
        widths = _MODULUS_ERRORS / (MODULI[1] - MODULI[0])
        # Only the moduli that the parallaxes allow are convolved.
        first, last = np.flatnonzero(distance > 1e-30)[[0, -1]]
        kernels = _normal(np.arange(-last, len(MODULI) - first), 0.0, widths[:, None])
        self._of_moduli = np.array(
            [np.convolve(each, distance[first : last + 1], "valid") for each in kernels]
        )
        #: The priors of the models' values: of the age and the metallicity together, and of A₀.
        self._of_ages = (
            ages.density(ages.model) @ self._joint @ metallicities.density(metallicities.model).T
        )
        of_dusts = np.array([axis.density(axis.model) @ prior for axis, prior in self._dusts])
        self._of_extinctions = of_dusts / of_dusts.sum(axis=1, keepdims=True)

    def is_fixed(self, number: int) -> bool:
        return len(self.axes[number].true) == 1

    def is_known(self, number: int) -> bool:
        """Whether it is fixed, or has a hyper-prior as narrow as a measurement."""
        axis = self.axes[number]
        if axis.given is None:
            return False
        return bool(np.cov(axis.true, aweights=axis.given, ddof=0) < _MEASUREMENT**2)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        points = np.empty((size, GIANT_OFFSET + N_OFFSETS))
        ages, metallicities = np.unravel_index(
            _cells(self._of_ages, size, rng), self._of_ages.shape
        )
        points[:, METALLICITY] = _spread(self.axes[METALLICITY].model, metallicities, rng)
        points[:, AGE] = _spread(self.axes[AGE].model, ages, rng)
        is_embedded = choose(_embedded(points[:, AGE]), rng)
        extinctions = np.choose(is_embedded, [_cells(e, size, rng) for e in self._of_extinctions])
        points[:, EXTINCTION] = _spread(self.axes[EXTINCTION].model, extinctions, rng)
        rows = _modulus_row(points)
        for row in np.unique(rows):
            cells = _cells(self._of_moduli[row], np.sum(rows == row), rng)
            points[rows == row, MODULUS] = _spread(MODULI, cells, rng)
        points[:, DUST:GIANT_OFFSET] = rng.normal(_medians(points), _WIDTHS)
        points[:, GIANT_OFFSET:] = self.offsets(points).draw(rng)
        return points

    def log_density(self, points: Floats) -> Floats:
        cells = {n: _cell(self.axes[n].model, points[:, n]) for n in PARAMETERS}
        density = self._of_ages[cells[AGE], cells[METALLICITY]] * self.of_moduli(points)
        density *= np.vecdot(self._of_extinctions.T[cells[EXTINCTION]], _embedded(points[:, AGE]))
        inside = np.all([axis.holds(points[:, n]) for n, axis in self.axes.items()], axis=0)
        scores = (points[:, DUST:GIANT_OFFSET] - _medians(points)) / _WIDTHS
        others = self.offsets(points).log_density(points[:, GIANT_OFFSET:])
        others -= np.vecdot(scores, scores) / 2
        return np.where(inside, np.log(density + 1e-300) + others, -np.inf)

    def offsets(self, points: Floats) -> OffsetPrior:
        return OffsetPrior.of(points[:, AGE], points[:, EXTINCTION], self._colour_error)

    def of_moduli(self, points: Floats) -> Floats:
        """The prior of the models' distance modulus, given their extinction."""
        return np.asarray(self._of_moduli[_modulus_row(points), _cell(MODULI, points[:, MODULUS])])

    def true_values(
        self, points: Floats, rng: np.random.Generator, oldest: float | None = None
    ) -> dict[int, Floats]:
        """Draws of the true age, extinction and metallicity, given the models'.

        Each is a quantile at a random level, so groups with equal generators share the error.
        An `oldest` log age says that the list lacks its turn-off.
        """
        near = {n: self.axes[n].density(points[:, n]) for n in (AGE, METALLICITY)}
        if oldest is not None:
            # With even odds, the main sequence has told the age, or it says nothing.
            true = self.axes[AGE].true
            allowed = 1e-9 + (true > min(CONTRACTING, oldest - 0.5)) * (true < oldest)
            near[AGE] += allowed * near[AGE].sum(axis=1, keepdims=True) / allowed.sum()
        places = {AGE: _places(near[AGE] * (near[METALLICITY] @ self._joint.T), rng)}
        places[METALLICITY] = _places(near[METALLICITY] * self._joint[places[AGE].astype(int)], rng)
        distinct, which = np.unique(points[:, [AGE, EXTINCTION]], axis=0, return_inverse=True)
        in_open, in_cloud = (axis.density(distinct[:, 1]) * prior for axis, prior in self._dusts)
        chances = _embedded(distinct[:, 0])
        weights = chances[:, :1] * in_open + chances[:, 1:] * in_cloud
        places[EXTINCTION] = _places(weights[which.ravel()], rng)
        return {n: _value_at(self.axes[n].true, places[n]) for n in PARAMETERS}

    def diagram_shares(self, points: Floats, true: dict[int, Floats]) -> dict[int, float]:
        """For the parameters whose default prior may outweigh it, the diagram's share of precision.

        It is minus the covariance of a parameter with the slope of its log likelihood. For normal
        distributions, that is 1 less the posterior's variance over the prior's.
        """
        shares = {BINARIES: 1 - float(points[:, BINARIES].var() / _WIDTHS[BINARIES - DUST] ** 2)}
        for n in (AGE, METALLICITY):
            if self.given[n] is None and not self.is_fixed(n):
                errors = np.interp(true[n], self.axes[n].true, self.axes[n].errors)
                shares[n] = float(np.cov(true[n], (true[n] - points[:, n]) / errors**2)[0, 1])
        return shares


def binary_shares(points: Floats) -> Floats:
    return np.asarray(special.expit(points[:, BINARIES]))


def to_thetas(points: Floats) -> Floats:
    """From the sampler's coordinates to the likelihood's parameters."""
    thetas = np.hstack([points[:, :GIANT_OFFSET], points[:, GIANT_OFFSET:] @ TO_KNOTS])
    thetas[:, DUST:BINARIES] = np.exp(points[:, DUST:BINARIES])
    thetas[:, BINARIES:GIANT_OFFSET] = special.expit(points[:, BINARIES:GIANT_OFFSET])
    thetas[:, DUST] *= points[:, EXTINCTION] + _CLEAR
    thetas[:, SCATTER] += _LEAST_SCATTER
    return thetas


def _axis(grid: Grid, number: int, given: Any, ends: Floats) -> Axis:
    parameter = PARAMETERS[number]
    if given is None and ends[0] == ends[1]:
        given = ends[0]
    if given is not None and not isinstance(given, HyperPrior):
        return Axis(np.array([given]), np.array([given]), np.ones(1), np.ones(1))
    model = np.linspace(ends[0], ends[1], int(np.ceil(np.ptp(ends) / 0.02)) + 1)
    reach = 4 * model_error(grid, number, ends)
    low, high = max(ends[0] - reach[0], parameter.lower), min(ends[1] + reach[1], parameter.upper)
    if given is None:
        true = np.linspace(low, high, int((high - low) / 0.02) + 2)
        return Axis(true, model, model_error(grid, number, true))
    offset = parameter._offset(given)
    first, last = offset + given._quantile(np.array([1e-7, 1 - 1e-7]))
    low, high = max(low, first), min(high, last)
    true = np.linspace(low, high, max(int((high - low) / 0.02), 100))
    edges = np.concatenate([true[:1], (true[1:] + true[:-1]) / 2, true[-1:]])
    return Axis(true, model, model_error(grid, number, true), np.diff(given._cdf(edges - offset)))


def default_priors(log_age: float) -> dict[str, str]:
    """In words, by parameter: the part of its default prior that bears on a group of this age."""
    is_old = log_age > OLD
    age = "{} ± {} in log age, as for globular clusters".format(*_GLOBULAR_AGES)
    return {
        "log_age": age if is_old else "flat in log age",
        "metallicity": "{} ± {} in [M/H]".format(*(_HALO if is_old else _DISC)),
        "extinction": "a falling power law in A_V, on a scale that follows the path through the "
        "Galaxy's dust",
    }


def _default_age(log_age: Floats) -> Floats:
    """Flat in the logarithm, and a tenth are globular clusters."""
    return 0.9 / 4 + 0.1 * _normal(log_age, *_GLOBULAR_AGES)


def _default_metallicity(log_age: Floats, metallicity: Floats) -> Floats:
    """Given the age: the disc's open clusters, and the globulars and the Magellanic Clouds'."""
    old = 0.02 + 0.93 * special.expit((log_age[:, None] - OLD) / 0.05)
    return np.asarray((1 - old) * _normal(metallicity, *_DISC) + old * _normal(metallicity, *_HALO))


def _default_extinction(extinction: Floats, path: float, sin_latitude: float) -> Floats:
    """In the open, and within a natal cloud. The `path` is the distance in kpc.

    Both have a long tail, on a scale that follows the path through the Galaxy's layer of dust,
    from the edge of the Local Bubble on.
    """
    scale = np.clip(min(3 * (path - 0.07), 0.5 / max(abs(sin_latitude), 0.01)), 0.04, 6.0)
    densities = (1 + extinction / np.array([[scale], [scale + 6]])) ** -4
    return np.asarray(densities / densities.sum(axis=1, keepdims=True))


def _embedded(log_age: Floats) -> Floats:
    """The chances of lying in the open, and within a natal cloud."""
    chance = np.interp(log_age, [6.8, 7.3], [0.9, 0.01])
    return np.column_stack([1 - chance, chance])
