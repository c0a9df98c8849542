"""One isochrone at fixed stages of evolution, so that it can be interpolated with others."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats, Integers
from .mass_function import number_below

#: The stages: up to the turn-off, the subgiants, the red giants, core helium burning and the early
#: asymptotic branch. Later ones are too brief, or too faint, to count.
DWARF, SUBGIANT, GIANT, HELIUM_BURNING, ASYMPTOTIC, LATER = range(6)
_SEGMENTS = 56, 10, 16, 14, 5
#: The stage of each point of a staged isochrone.
STAGE = np.repeat(np.arange(LATER), np.add(_SEGMENTS, 1))
#: The points at which the subgiants, the red giants and core helium burning begin.
TURN_OFF, FIRST_GIANT, FLASH = np.searchsorted(STAGE, [SUBGIANT, GIANT, HELIUM_BURNING]).tolist()
#: How far each point is a giant: from 0 to 1 along the subgiant branch.
GIANTNESS = np.interp(np.arange(len(STAGE)), [TURN_OFF, FIRST_GIANT], [0.0, 1.0])
#: A point's values: the initial mass, the mass function's number of stars up to the next point,
#: and then G and BP - RP for each of the MASS_RATIOS.
MASS, NUMBER, MAGNITUDES = 0, 1, 2
#: Of a single star and of three kinds of binary. A lighter companion adds too little light to show.
MASS_RATIOS = np.array([0.0, 0.58, 0.78, 0.94])
RATIO_EDGES = np.array([0.45, 0.69, 0.87, 1.0])
LEAST_MASS_RATIO = float(RATIO_EDGES[0])
#: Each kind's share of the binaries, for evenly distributed ratios.
RATIO_SHARES = np.diff(RATIO_EDGES) / np.ptp(RATIO_EDGES)
#: The binary fraction that is reported counts the ratios above this, as catalogues do.
LEAST_COUNTED_RATIO = 0.6
COUNTED_SHARE = (1 - LEAST_COUNTED_RATIO) / np.ptp(RATIO_EDGES)


def kind_shares(binaries: float) -> Floats:
    """Of the single stars and of each kind of binary."""
    return np.append(1 - binaries, binaries * RATIO_SHARES)


@dataclass(frozen=True)
class Isochrone:
    """One isochrone as it was read, with its points in order of evolution."""

    log_age: float
    metallicity: float
    mass: Floats
    stage: Integers
    #: G, BP and RP, shape (3, points), by the release whose passbands they are in.
    bands: dict[str, Floats]


def staged(isochrone: Isochrone, passbands: str) -> Floats:
    """Shape (points, values). A stage that the isochrone lacks shrinks to a point with no stars."""
    rows = np.vstack([isochrone.mass, isochrone.bands[passbands]])
    # PARSEC writes 999.999 where it has no model of the atmosphere.
    is_known = (np.abs(rows[1:]) < 50).all(axis=0)
    rows = rows[:, is_known]
    stage = _in_order(isochrone.stage[is_known], rows[0], rows[2] - rows[3])
    pieces = []
    for number, segments in enumerate(_SEGMENTS):
        start, stop = np.searchsorted(stage, [number, number + 1])
        # A stage starts where the last one ended, except that the helium flash is a jump.
        start -= start > 0 and (number != HELIUM_BURNING or start == stop)
        pieces.append(_resampled(rows[:, start : max(stop, start + 1)], number, segments))
    mass, *bands = np.hstack(pieces)
    count = np.append(np.diff(number_below(mass)) * (np.diff(STAGE) == 0), 0.0)
    columns = [mass, np.maximum(count, 0.0)]
    dwarfs = rows[:, : max(np.searchsorted(stage, SUBGIANT), 1)]
    for ratio in MASS_RATIOS:
        g, blue, red = (
            _added(band, np.interp(ratio * mass, dwarfs[0], own, left=99.0))
            for band, own in zip(bands, dwarfs[1:], strict=True)
        )
        columns += [g, blue - red]
    return np.column_stack(columns)


def _in_order(stage: Integers, mass: Floats, colour: Floats) -> Integers:
    """PARSEC may label a massive star a dwarf again, or still, after it has turned red."""
    stage, is_massive = np.maximum.accumulate(stage), mass > 8
    bluest = np.minimum.accumulate(np.where(is_massive, colour, np.inf))
    if (has_left := is_massive & (stage == DWARF) & (colour > bluest + 0.4)).any():
        # It crosses the diagram so fast that all the stars on the way have nearly one mass.
        stage[(stage == DWARF) & (mass > 0.997 * mass[has_left][0])] = SUBGIANT
    return stage


def _added(first: Floats, second: Floats) -> Floats:
    return first - 2.5 * np.log10(1 + 10 ** (0.4 * (first - second)))


def _resampled(rows: Floats, stage: int, segments: int) -> Floats:
    """Evenly along the curve in the diagram, and more closely where its stars tell the most."""
    mass, g, blue, red = rows
    # Colours count more than magnitudes, but less so for the coolest stars, whose models are poor.
    steps = np.hypot(np.diff(g), 4 * np.diff(np.arcsinh(blue - red))) + 1e-9
    steps /= max(steps.sum(), 1e-9)
    levels = np.linspace(0, 1, segments + 1)
    if stage == DWARF:
        levels = 1 - (1 - levels) ** 1.4
    elif stage > SUBGIANT and mass[-1] > mass[0]:
        steps = (steps + np.abs(np.diff(mass)) / np.abs(np.diff(mass)).sum()) / 2
    along = np.append(0.0, np.cumsum(steps))
    return np.array([np.interp(levels, along, row) for row in rows])
