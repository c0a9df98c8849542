"""One group's diagram, fitted; and what it says of the distance."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import optimize, special

from .._particles import temper
from .._typing import Floats, Integers
from ..isochrones.grid import Grid
from ..isochrones.stages import FLASH, MAGNITUDES, MASS, NUMBER, TURN_OFF, kind_shares
from .likelihood import (
    AGE,
    CURVE_SHAPE,
    MODULUS,
    N_STAGED,
    N_VALUES,
    STRAGGLER,
    evaluate,
)
from .priors import (
    CONTRACTING,
    MODULI,
    DiagramPrior,
    binary_shares,
    choose,
    modulus_errors,
    to_thetas,
)
from .stars import DiagramStars, Points

_NONE = np.empty((0, 0, 0))


class Curve(NamedTuple):
    """An isochrone as it is seen."""

    #: By point: the initial mass, and the mass function's number of stars up to the next point.
    mass: Floats
    number: Floats
    #: By point and kind of star.
    g_mag: Floats
    bp_rp: Floats
    #: Of the single stars and of each kind of binary.
    shares: Floats

    @property
    def turn_off(self) -> float:
        """The G at which single stars leave the main sequence."""
        return float(self.g_mag[TURN_OFF, 0])

    def number_brighter(self, g_mag: float) -> float:
        first, second = np.sort([self.g_mag[:-1], self.g_mag[1:]], axis=0)
        bright = np.clip((g_mag - first) / (second - first + 1e-9), 0, 1)
        return float(self.number[:-1] @ bright @ self.shares) + 1e-12

    def line(self) -> Floats:
        """G and BP - RP of the single stars, shape (points, 2), with NaN at the helium flash."""
        points = np.column_stack([self.g_mag[:, 0], self.bp_rp[:, 0]])
        return np.insert(points, FLASH, np.nan, axis=0)


#: Of the Student t that stands for the diagram's likelihood of distance. Its tails bound the pull
#: on a parallax that disagrees.
DEGREES_OF_FREEDOM = 4.0
#: A list has lost its brightest stars if so few would be this unlikely, going by this many others.
_BY_CHANCE, _NEXT_BRIGHTEST = 0.005, 30
#: In mag, what an equal companion adds. A list that ends so near to its turn-off still shows it.
_TWIN = 0.75


class DistanceTerm(NamedTuple):
    """The diagram's likelihood of the distance modulus, as a Student's t; in mag."""

    centre: float
    width: float

    def log_likelihood(self, modulus: Any) -> Any:
        return t_log_likelihood((modulus - self.centre) / self.width)


class Coupling(NamedTuple):
    """How the stars' mean distance, which the diagram measures, follows that of the centre.

    Stars whose own parallaxes resolve the depth stay where they are, wherever the centre is.
    """

    #: In mas: where the stars were moved to.
    parallax: float
    #: The share of the centre's variance that is measurement error, and not the stars' scatter.
    slope: float

    @property
    def _modulus(self) -> float:
        return float(modulus_of(1000 / self.parallax))

    def stars_modulus(self, centre: Floats) -> Floats:
        return self._modulus + self.slope * (centre - self._modulus)

    def stars_parallax(self, centre: float, error: float) -> tuple[float, float]:
        return self.parallax + self.slope * (centre - self.parallax), error * self.slope**0.5

    def on_centre(self, term: DistanceTerm) -> DistanceTerm:
        offset = (term.centre - self._modulus) / self.slope
        return DistanceTerm(self._modulus + offset, term.width / self.slope)


def t_log_likelihood(score: Any) -> Any:
    """The log density of a `DistanceTerm`, less its peak's, for NumPy or PyTensor."""
    return -(DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(score**2 / DEGREES_OF_FREEDOM)


def modulus_of(distance: Any) -> Any:
    return 5 * np.log10(distance / 10)


def log_likelihood(
    grid: Grid, stars: Points, points: Floats, by_star: Floats = _NONE, curves: Floats = _NONE
) -> Floats:
    """At rows of the sampler's coordinates; `by_star` and `curves` are as in `evaluate`."""
    found = np.empty(len(points))
    evaluate(grid.arrays, stars, to_thetas(points), found, by_star, curves)
    return found


@dataclass(frozen=True, eq=False)
class DiagramFit:
    grid: Grid
    stars: DiagramStars
    prior: DiagramPrior
    #: Equally weighted draws of what the models prefer, and their log likelihoods.
    points: Floats
    heights: Floats
    coupling: Coupling

    @classmethod
    def of(
        cls,
        grid: Grid,
        stars: DiagramStars,
        prior: DiagramPrior,
        coupling: Coupling,
        rng: np.random.Generator,
        cores: int = 1,
    ) -> Self:
        def on_all_cores(points: Floats) -> Floats:
            return np.concatenate([*pool.map(evaluated, np.array_split(points, cores))])

        evaluated = partial(log_likelihood, grid, stars.thinned)
        with ThreadPoolExecutor(cores) as pool:
            points, heights = temper(prior, on_all_cores if cores > 1 else evaluated, rng)
        return cls(grid, stars, prior, points, heights, coupling)

    @cached_property
    def best(self) -> Floats:
        return np.asarray(
            self.points[np.argmax(self.heights + self.prior.log_density(self.points))]
        )

    def curves(self, points: Floats) -> list[Curve]:
        tables = np.empty((len(points), *CURVE_SHAPE))
        log_likelihood(self.grid, self.stars.thinned, points, curves=tables)
        bands = slice(MAGNITUDES, N_VALUES, 2), slice(MAGNITUDES + 1, N_VALUES, 2)
        shares = map(kind_shares, binary_shares(points))
        return [
            Curve(table[:, MASS], table[:, NUMBER], table[:, bands[0]], table[:, bands[1]], own)
            for table, own in zip(tables.mT[:, :N_STAGED], shares, strict=True)
        ]

    def star_draws(self, stars: Points, points: Floats, rng: np.random.Generator) -> Floats:
        """Shape (3, points, stars): a kind, a mass, and the chance of not being a stray."""
        shape = len(points), len(stars.weight)
        draws = np.dstack([rng.random(shape), rng.standard_normal(shape), np.zeros(shape)])
        log_likelihood(self.grid, stars, points, draws)
        return np.moveaxis(draws, -1, 0)

    @cached_property
    def _curves(self) -> list[Curve]:
        return self.curves(self.points[::20])

    @cached_property
    def share_on_isochrone(self) -> float:
        """The weighted share of the stars that the isochrone describes."""
        stars = self.stars.thinned
        kind, _, on = self.star_draws(stars, self.points[::40], np.random.default_rng(0))
        return float(np.average(np.mean(on * (kind != STRAGGLER), axis=0), weights=stars.weight))

    @property
    def has_only_giants(self) -> bool:
        turn_off = np.median([each.turn_off for each in self._curves])
        return bool(turn_off > self.stars.everyone.g_mag[-1])

    @property
    def _is_contracting(self) -> bool:
        """Whether most stars have yet to reach the main sequence, and so date the group."""
        log_age, curve, stars = self.best[AGE], self.curves(self.best[None])[0], self.stars.everyone
        # A star of one solar mass takes 40 Myr, and the time falls as the mass to the power 2.5.
        arriving = 10 ** ((7.6 - log_age) / 2.5)
        g_mag = np.interp(arriving, curve.mass[:TURN_OFF], curve.g_mag[:TURN_OFF, 0])
        return bool(log_age < CONTRACTING and np.median(stars.g_mag) > g_mag)

    @property
    def oldest(self) -> float | None:
        """If it has only dwarfs, the log age at which the brightest would turn off, as twins."""
        if not self.has_only_dwarfs:
            return None
        ages = self.grid.log_ages
        trials = np.tile(self.best, (len(ages), 1))
        trials[:, AGE] = ages
        turn_offs = np.maximum.accumulate([each.turn_off for each in self.curves(trials)])
        return float(np.interp(self.stars.everyone.g_mag[1] + _TWIN, turn_offs, ages))

    @cached_property
    def has_only_dwarfs(self) -> bool:
        """Whether the list was cut below the turn-off, but for a stray star at most.

        The models' errors on the main sequence then outweigh what it says of the age.
        """
        if self.prior.is_known(AGE) or self._is_contracting:
            return False
        g_mag = self.stars.everyone.g_mag
        count = min(_NEXT_BRIGHTEST, len(g_mag) - 1)
        for strays in (0, 1):
            shares = [
                each.number_brighter(g_mag[strays]) / each.number_brighter(g_mag[count])
                for each in self._curves
                if each.turn_off + _TWIN < g_mag[strays]
            ]
            is_below = len(shares) > len(self._curves) / 2
            if is_below and special.bdtr(strays, count, np.median(shares)) < _BY_CHANCE:
                return True
        return False

    def _weights(self, moduli: Floats) -> Floats:
        """Shape (moduli, points): each point's part of the likelihood of each true modulus."""
        errors = modulus_errors(self.points)
        score = (self.points[:, MODULUS] - moduli[:, None]) / errors
        # The tails are wider than a normal's, so that every modulus has a nearest point.
        heights = np.exp(-50.5 * np.log(1 + score**2 / 100))
        return np.asarray(heights / (errors * self.prior.of_moduli(self.points)))

    @cached_property
    def _modulus_posterior(self) -> Floats:
        """The probability of each of the MODULI, given the parallaxes and the diagram."""
        weights, allowed = np.zeros(len(MODULI)), self.prior.distance > 1e-100
        weights[allowed] = self.prior.distance[allowed] * self._weights(MODULI[allowed]).sum(axis=1)
        return np.asarray(weights / weights.sum())

    def distance_quantiles(self, levels: list[float]) -> Floats:
        """In pc, given the parallaxes and the diagram."""
        return 10 ** (1 + np.interp(levels, np.cumsum(self._modulus_posterior), MODULI) / 5)

    def distance_term(self) -> DistanceTerm:
        """The term that, times the parallaxes' posterior, best matches the joint posterior."""
        wanted, before = self._modulus_posterior, np.log(self.prior.distance + 1e-300)
        floor = 0.8 * np.median(modulus_errors(self.points))
        centre, spread = self.points[:, MODULUS].mean(), self.points[:, MODULUS].std()

        def term(x: Floats) -> DistanceTerm:
            return DistanceTerm(float(centre + x[0]), float(np.hypot(floor, spread + x[1])))

        def divergence(x: Floats) -> float:
            found = special.log_softmax(before + term(x).log_likelihood(MODULI))
            # A precise parallax fixes only the term's slope; the penalty settles the rest.
            return float(-wanted @ found + 1e-3 * x @ x)

        best = optimize.minimize(divergence, np.zeros(2), method="BFGS").x
        return self.coupling.on_centre(term(best))

    def paired(self, moduli: Floats, rng: np.random.Generator) -> Integers:
        """A point for each draw of the stars' true modulus."""
        # Small parts stay in the processor's cache.
        parts = np.array_split(moduli, 1 + len(moduli) // 100)
        return np.concatenate([choose(self._weights(part), rng) for part in parts])
