"""Members of one age, drawn from a grid of isochrones, with binaries and uneven dust."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._typing import Floats
from ..diagram.likelihood import AGE, EXTINCTION, METALLICITY
from ..diagram.priors import Magnitude
from ..diagram.request import DiagramRequest
from ..exceptions import InputError
from ..gaia.colours import colour_error
from ..gaia.extinction import redden
from ..hyperpriors import HyperPrior
from ..isochrones.stages import LEAST_MASS_RATIO, MAGNITUDES, MASS, MASS_RATIOS, NUMBER
from .photometry import MassFunction, draw_colours

_BINARY_FRACTION = 0.3
_MOST_TRIES = 1000
#: A companion of the first ratio adds no light, and one of the last doubles it.
_RATIOS = np.array([0.3, *MASS_RATIOS[1:], 1.0])


@dataclass(frozen=True)
class EvolvedStars:
    """Field stars are still dwarfs without dust."""

    #: The isochrone, as `Grid.at` gives it.
    table: Floats
    extinction: float
    extinction_spread: float
    binary_fraction: float
    limit: float
    field: MassFunction

    @classmethod
    def of(cls, given: dict[str, Any], release: str, limit: float, field: MassFunction) -> Self:
        """From the simulator's arguments for one group."""
        spread, binaries = given.pop("extinction_spread"), given.pop("binary_fraction")
        request = DiagramRequest.of(**given)
        assert request is not None
        grid, values = request.isochrones._grid(release), request.given
        if values[AGE] is None or any(isinstance(each, HyperPrior) for each in values.values()):
            raise InputError(
                "A simulation from isochrones needs a value for `log_age`, and takes no "
                "hyper-priors."
            )
        age, dust, metallicity = (float(values[n] or 0.0) for n in (AGE, EXTINCTION, METALLICITY))  # type: ignore[arg-type]
        if values[METALLICITY] is None:
            metallicity = float(np.clip(0.0, *grid.metallicities[[0, -1]]))
        spread_of = Magnitude("extinction_spread", includes_lower=True)
        spread = spread_of._strip(spread_of._check(spread, "the simulation")) or 0.0
        binaries = _BINARY_FRACTION if binaries is None else binaries
        if not isinstance(spread, float) or not (np.isreal(binaries) and 0 <= binaries <= 1):
            raise InputError(
                "`extinction_spread` needs a value, and `binary_fraction` one from 0 to 1."
            )
        return cls(grid.at(age, metallicity), dust, spread, binaries, limit, field)

    @property
    def horizon(self) -> float:
        """The distance in pc at which the brightest star reaches the limit."""
        return float(10 ** (1 + (self.limit - self._brightest(self.extinction).min()) / 5))

    def _brightest(self, extinction: float) -> Floats:
        """Along each piece of the isochrone that has stars."""
        single = redden(self.table[:, MAGNITUDES], self.table[:, MAGNITUDES + 1], extinction)[0]
        return np.where(self.table[:-1, NUMBER] > 0, np.minimum(single[:-1], single[1:]), np.inf)

    def draw(
        self, distance: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Each star is drawn among those visible at its own distance."""
        columns = self.field.draw(distance, member, rng)
        columns["bp_rp"] = draw_colours(columns["true_mass"], member, rng)
        columns |= {name: np.zeros(len(member)) for name in ("true_mass_ratio", "true_extinction")}
        modulus, missing = 5 * np.log10(distance / 10), np.flatnonzero(member)
        for _ in range(_MOST_TRIES):
            if not len(missing):
                break
            for name, values in self._candidates(modulus[missing], rng).items():
                columns[name][missing] = values
            missing = missing[columns["phot_g_mean_mag"][missing] > self.limit]
        noise = colour_error(columns["phot_g_mean_mag"], columns["bp_rp"])
        return columns | {"bp_rp": rng.normal(columns["bp_rp"], noise)}

    def _candidates(self, modulus: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        size = len(modulus)
        # A twin adds 0.75 mag.
        brightest = self._brightest(max(self.extinction - 3 * self.extinction_spread, 0)) - 0.76
        visible = brightest <= max(self.limit - modulus.min(), brightest.min())
        weights = self.table[:-1, NUMBER] * visible
        piece = rng.choice(len(weights), size, p=weights / weights.sum())
        rows = self.table[piece] + rng.random((size, 1)) * np.diff(self.table, axis=0)[piece]
        ratio = rng.uniform(LEAST_MASS_RATIO, 1, size) * (rng.random(size) < self.binary_fraction)
        twin = rows[:, MAGNITUDES : MAGNITUDES + 2] - [2.5 * np.log10(2), 0]
        kinds = np.hstack([rows[:, MAGNITUDES:], twin]).reshape(size, -1, 2)
        # A giant's companion is a dwarf, even at nearly its own mass.
        has_faint_twin = kinds[:, 0, 0] - kinds[:, -2, 0] < 0.3
        kinds[has_faint_twin, -1] = kinds[has_faint_twin, -2]
        shares = np.array([np.interp(ratio, _RATIOS, each) for each in np.eye(len(_RATIOS))])
        extinction = np.maximum(rng.normal(self.extinction, self.extinction_spread, size), 0)
        g_mag, bp_rp = np.einsum("kn,nkb->bn", shares, kinds)
        g_mag, bp_rp = redden(g_mag, bp_rp, extinction)
        return {
            "phot_g_mean_mag": g_mag + modulus,
            "bp_rp": bp_rp,
            "true_mass": rows[:, MASS],
            "true_mass_ratio": ratio,
            "true_extinction": extinction,
        }
