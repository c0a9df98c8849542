"""The records that the kernels work in.

Each record keeps its arrays at fixed offsets in one block of memory. The compiler can then see
that they do not overlap, and vectorises the loops that run across stars.
"""

from typing import Any, TypeAlias

import numpy as np

from ..._compiled import clip, exp, inline, larger, log

#: One element of a structured array, as compiled code sees it.
Record: TypeAlias = Any

#: Stars planned together, stars integrated together, and the most nodes of one star.
BATCH = 256
LANES = 16
MAX_NODES = 256

#: Stands for the logarithm of zero, and survives arithmetic.
NOTHING = -1e30
#: Parts of an integrand this many nats below its peak are left out.
DEPTH = 14.0

# How a profile's standard variable x maps to the sky: centre + width·x is the distance, the
# parallax, the log of the distance, or the distance along a line of sight through a solid body.
DISTANCE, PARALLAX, LOGARITHMIC, SOLID = range(4)

#: The first three are addresses: of the family's two functions, and of `quadrature.integrator`.
PROFILE = np.dtype(
    [(name, np.int64) for name in ("log_density", "extent", "integrator", "geometry", "is_normal")],
    align=True,
)


def _record(size: int | tuple[int, ...], names: str, *others: Any) -> np.dtype[Any]:
    return np.dtype([*((name, np.float64, size) for name in names.split()), *others], align=True)


#: The log of each star's integral, and its derivatives. `d_shift` is with respect to a shift of
#: the true parallax, and `d_variance` to σ².
TERM = _record(BATCH, "value d_shift d_variance d_centre d_width d_impact d_shape share")

_STARS = _record(
    BATCH,
    # What to integrate. The observed parallax is `low` = `high`, or anywhere between them.
    # `impact` is the squared distance of the line of sight from the centre, in units of scale.
    "low high sigma centre width impact negligible "
    # The plan: the window in parallax, and the map origin + stretch·sinh(middle + half·node).
    "start stop origin stretch middle half level peak nodes "
    # Scratch arrays.
    "drop near far x log_density spare spare2 candidate0 candidate1 candidate2 first last",
    ("hermite", np.int64, BATCH),
    ("pending", np.int64, BATCH),
    ("order", np.int64, BATCH),
    ("rule", np.int64, BATCH),
    ("shape", np.float64, 2),
)
_LANES = _record(
    LANES,
    "low high inverse_sigma centre width inverse_width impact origin stretch middle half "
    "peak total d_shift d_variance d_centre d_width d_impact d_shape",
)
# The odd padding keeps the arrays out of each other's cache sets.
_NODES = _record(
    (MAX_NODES + 3) * LANES,
    "x impact parallax weight rate log_density d_impact d_shape log_noise d_shift d_variance",
)
WORKSPACE = np.dtype(
    [
        ("stars", _STARS),
        ("lanes", _LANES),
        ("nodes", _NODES),
        ("panel", TERM),
        ("batch", _record(BATCH, "total top other shift variance curvature cluster field")),
        ("body_gradient", np.float64, (9, BATCH + 8)),
        ("counts", np.int64, 64),
    ],
    align=True,
)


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
def node_index(node: int, lane: int) -> int:
    # The mask changes nothing, but proves to the compiler that the index stays in its array.
    return (node & (MAX_NODES - 1)) * LANES + lane
