"""What the integral shares with its callers: records, quadrature rules, geometries and calls.

Each record keeps its arrays at fixed offsets in one block of memory. The compiler can then see
that they do not overlap, and vectorises the loops that run across stars.
"""

from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre

from ..._compiled import Record, as_int, call_back, clip, exp, inline, larger, log
from ...priors.base import MAX_SHAPES, SHAPE_STRIDE

#: Stars planned together, stars integrated together, and the most nodes of one star.
BATCH = 256
LANES = 16
MAX_NODES = 256
#: The length of a working array. Were it a power of two, a loop's arrays would share cache sets.
ROW = BATCH + 8

#: Stands for the logarithm of zero, and survives arithmetic.
NOTHING = -1e30
#: Parts of an integrand whose logarithm is this far below its peak are left out.
DEPTH = 14.0

#: What is integrated: the density of a parallax, its chance of lying between two limits, or the
#: profile alone.
POINT, INTERVAL, WHOLE = range(3)


def doubles(size: int | tuple[int, ...], names: str, *others: Any) -> np.dtype[Any]:
    """A record with an array of doubles under each of the names, and any other fields."""
    return np.dtype([*((name, np.float64, size) for name in names.split()), *others], align=True)


def integers(names: str, size: int | tuple[int, ...] = ()) -> list[Any]:
    return [(name, np.int64, size) for name in names.split()]


#: The first four are addresses: of the family's two functions, of `integrator.integrator`, and of
#: one of its `SHORTCUTS` or else zero.
PROFILE = np.dtype(
    integers("log_density extent integrator quick geometry shortcut n_shapes"), align=True
)

_SHAPE = ("shape", np.float64, MAX_SHAPES)
#: The input. `low` and `high` replace `parallax` for an INTERVAL. `impact` is the squared distance
#: of the line from a solid body's centre, in units of its scale. A value below `negligible` need
#: not be accurate.
LINES = doubles(BATCH, "parallax variance low high centre width impact negligible", _SHAPE)
#: The output: the log of each star's integral, and its derivatives. `d_shift` is with respect to a
#: shift of the true parallax.
TERM = doubles(
    ROW,
    "value d_shift d_variance d_centre d_width d_impact",
    ("d_shape", np.float64, (MAX_SHAPES, BATCH)),
)

_PLAN = doubles(
    BATCH,
    # The lines that need a quadrature of their own; for a point, `low` equals `high`.
    "low high sigma centre width impact negligible "
    # The window in parallax, a panel of it, and the map origin + stretch·sinh(middle + half·node).
    "start stop first last origin stretch middle half "
    # The profile's peak, and how far below it the integrand's peak is known to reach.
    "peak level "
    # Parallaxes where the integrand may peak: the profile's core, the observed one, and between.
    "core observed between "
    # Parallaxes just within a panel's ends and nearest the core; the profile's fall; nodes wanted.
    "first_inside last_inside inner inner_density first_fall n_nodes "
    # Arguments and results of the family's two functions.
    "x log_density drop near far",
    *integers("hermite order rule", BATCH),
    _SHAPE,
)
_LANES = doubles(
    LANES,
    "low high sigma inverse_sigma centre width inverse_width impact origin stretch middle half "
    "peak total inverse_total d_shift d_variance d_centre d_width d_impact",
    ("d_shape", np.float64, (MAX_SHAPES, LANES)),
)
# The stride is a little more than MAX_NODES·LANES, which keeps the arrays out of each other's
# cache sets.
_NODES = doubles(
    SHAPE_STRIDE,
    "x impact parallax weight rate spacing log_density d_impact log_noise d_shift d_variance "
    "mass slope running_mass",
    ("d_shape", np.float64, (MAX_SHAPES, SHAPE_STRIDE)),
)
#: Sums over the nodes that stars share, or over the Gaussians that make up a Plummer sphere.
_SUMS = doubles(
    ROW,
    "parallax variance sigma inverse_sigma mode spread2 residual threshold thickness plain "
    "weighted by_shift by_variance by_centre by_width by_shape by_mode by_spread "
    "centre width inverse_width fitted low high",
)
WORKSPACE = np.dtype(
    [
        ("stars", _PLAN),
        ("lanes", _LANES),
        ("nodes", _NODES),
        ("sums", _SUMS),
        ("panel", TERM),
        *integers("pending", BATCH),
        *integers("counts", 64),
        # Positive for each star that no shortcut has served.
        ("unserved", np.float64, ROW),
    ],
    align=True,
)


@inline
def node_index(node: int, lane: int) -> int:
    # The mask changes nothing, but proves to the compiler that the index stays in its array.
    return (node & (MAX_NODES - 1)) * LANES + lane


_HERMITE_SIZES = (4, 6, 8, 12)
_LEGENDRE_SIZES = (8, 12, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 192, MAX_NODES)
#: Rules for drawing a star's distance: equal cells, about a third more than the nodes above.
_CELL_COUNTS = (16, 16, 20, 24, *(min(max(16, 4 * n // 3), MAX_NODES) for n in _LEGENDRE_SIZES))
_HERMITE_REACH = 5.4

FIRST_LEGENDRE = len(_HERMITE_SIZES)
#: Rule number r + N_RULES is the drawing rule that goes with rule r.
N_RULES = FIRST_LEGENDRE + len(_LEGENDRE_SIZES)


def _tabulate() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rules = []
    for size in _HERMITE_SIZES:
        nodes, weights = hermite_e.hermegauss(size)
        rules.append((nodes, weights * np.exp(nodes**2 / 2)))
    rules += [legendre.leggauss(size) for size in _LEGENDRE_SIZES]
    for number, size in enumerate(_CELL_COUNTS):
        reach = _HERMITE_REACH if number < FIRST_LEGENDRE else 1.0
        cell = 2 * reach / size
        rules.append(((np.arange(size) + 0.5) * cell - reach, np.full(size, cell)))
    starts = np.cumsum([0, *(len(nodes) for nodes, _ in rules)])
    return starts, np.concatenate([r[0] for r in rules]), np.concatenate([r[1] for r in rules])


#: Rule r has the nodes NODES[STARTS[r]:STARTS[r + 1]].
STARTS, NODES, WEIGHTS = _tabulate()
#: The smallest Gauss–Legendre rule with at least n nodes.
LEGENDRE_RULE = FIRST_LEGENDRE + np.searchsorted(_LEGENDRE_SIZES, np.arange(MAX_NODES + 1))


#: centre + width·x is the distance, the parallax, the log of the distance, or the distance along a
#: line of sight through a solid body.
DISTANCE, PARALLAX, LOGARITHMIC, SOLID = range(4)


@inline
def parallax_at(geometry: int, position: float) -> float:
    """The parallax at centre + width·x; huge or tiny where that is out of bounds."""
    if geometry == PARALLAX:
        return larger(position, 1e-30)
    if geometry == LOGARITHMIC:
        return 1000 * exp(-clip(position, -70.0, 70.0))
    return 1000 / larger(position, 1e-30)


@inline
def position_at(geometry: int, parallax: float) -> float:
    if geometry == PARALLAX:
        return parallax
    if geometry == LOGARITHMIC:
        return -log(parallax * 1e-3)
    return 1000 / parallax


@inline
def parallax_rate(geometry: int, parallax: float) -> float:
    """The derivative of the parallax with respect to the position."""
    if geometry == PARALLAX:
        return 1.0
    if geometry == LOGARITHMIC:
        return -parallax
    return -1e-3 * parallax * parallax


@inline
def integrate(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """Fill `term` for the first `count` of `lines`; `kind` is POINT, INTERVAL or WHOLE."""
    call_back(profile.integrator, (lines, as_int(count), profile, as_int(kind), work, term))


@inline
def density_at_nodes(work: Record, count: int, profile: Record) -> None:
    nodes, shape = work.nodes, work.stars.shape
    results = nodes.log_density, nodes.d_impact, nodes.d_shape
    call_back(profile.log_density, (as_int(count), nodes.x, nodes.impact, shape, *results))


@inline
def density_at_stars(work: Record, count: int, profile: Record) -> None:
    stars = work.stars
    results = stars.log_density, work.nodes.d_impact, work.nodes.d_shape
    call_back(profile.log_density, (as_int(count), stars.x, stars.impact, stars.shape, *results))


@inline
def extent_at_stars(work: Record, count: int, profile: Record) -> None:
    stars = work.stars
    arrays = stars.drop, stars.impact, stars.shape, stars.near, stars.far
    call_back(profile.extent, (as_int(count), *arrays))
