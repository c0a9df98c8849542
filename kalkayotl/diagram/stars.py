"""The stars that enter a group's colour–magnitude diagram, and their weights."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._messages import Message
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.photometry import FAINTEST_BP, bp_of, colour_bias, colour_error, has_bad_colour
from ..members.measurements import Measurements

#: In mag: the width of the rows in which the faint limit and the weights are tabulated.
ROW = 0.2
FEWEST_STARS = 5
#: The models also err on scales too short for a smooth offset, in colour and in the number of
#: stars. So however many stars lie within one magnitude, they count as no more than this many.
_MOST_PER_MAGNITUDE = 30.0
#: Of those, the likelihood takes up to this many times as many, so its cost is bounded.
_OVERSAMPLING = 2.0
#: In mag: a diagram reaches at least this far below its brightest stars, however poor its BP.
_LEAST_RANGE = 4.0
#: Of the stars off the isochrone: in mag, the kernel's widths in G and in colour, and the step in
#: colour at which it is tabulated; and the share that has any colour.
_STRAY_WIDTHS, _COLUMN, _EVEN_STRAYS = (0.7, 0.45), 0.02, 0.3


class Points(NamedTuple):
    """Arrays for the kernel. The stars are in order of G, as it would be at the group's centre."""

    g_mag: Floats
    bp_rp: Floats
    weight: Floats
    membership: Floats
    #: The density in the diagram of the stars that are not on the isochrone.
    background: Floats
    #: The bright edge of the first row; the last ends at the faint limit.
    brightest: float
    #: The G of the brightest star.
    top: float
    #: The colour of the bluest star, and the typical step from one star to the next just there.
    bluest: float
    blue_gap: float
    #: For each row: the weight of a star in it, the sum of those weights, and a star's variances
    #: in magnitude and in colour.
    row_weight: Floats
    row_count: Floats
    g_variance: Floats
    colour_variance: Floats


def too_few_stars(which: str) -> Message:
    return Message(
        "Isochrones need at least {} {}. Add the archive's photometry, or leave out {isochrones}.",
        *(FEWEST_STARS, which),
    )


def has_good_colour(measurements: Measurements) -> np.ndarray:
    """For each star, whether its G and BP - RP can be used. Refuses a list with too few."""
    g_mag, bp_rp = measurements.g_mag, measurements.bp_rp
    if g_mag is None or bp_rp is None:
        lacking = "phot_g_mean_mag" if g_mag is None else "bp_rp, or phot_bp_ and phot_rp_mean_mag"
        raise InputError(
            measurements.provenance.get("photometry_set_aside")
            or Message(
                "Isochrones need G and BP - RP, and this list has no {}. Add the archive's "
                "columns, or name yours in {columns}.",
                lacking,
            )
        )
    good = np.isfinite(g_mag + bp_rp)
    if measurements.flux_excess is not None and measurements.release != "dr2":
        good &= ~has_bad_colour(g_mag, bp_rp, measurements.flux_excess)
    if good.sum() < FEWEST_STARS:
        raise InputError(
            too_few_stars(f"stars with a good G and BP - RP, and this list has {good.sum()}")
        )
    return good


@dataclass(frozen=True)
class DiagramStars:
    #: Of the stars in `everyone`, among the measurements.
    index: Integers
    everyone: Points
    #: Fewer stars, with larger weights.
    thinned: Points

    @classmethod
    def of(
        cls, stars: Measurements, membership: Floats, nearer: Floats, nearer_variance: Floats
    ) -> Self | None:
        """`nearer` is how many mag brighter each star is than it would be at the centre."""
        index = np.flatnonzero(has_good_colour(stars) & (membership > 0.5))
        assert stars.g_mag is not None
        assert stars.bp_rp is not None
        index = index[stars.g_mag[index] <= _faint_limit(stars.g_mag[index], stars.bp_rp[index])]
        if len(index) < FEWEST_STARS:
            return None
        index = index[np.argsort((stars.g_mag + nearer)[index], kind="stable")]
        g_mag, bp_rp = (stars.g_mag + nearer)[index], stars.bp_rp[index]
        # The rows reach far above the brightest star, since a lack of bright stars tells too.
        n_rows = int(np.ptp(g_mag) / ROW) + 20
        edges = g_mag[-1] + 1e-3 - ROW * np.arange(n_rows, -1, -1)
        row, rows = np.searchsorted(edges, g_mag, "right") - 1, edges[1:] - ROW / 2
        counts = np.bincount(row, minlength=n_rows)
        row_weight = 1 / np.hypot(1, _smoothed(rows, counts, 0.4) / _MOST_PER_MAGNITUDE)
        row_count = counts * row_weight
        background = _smoothed(rows, row_count, _STRAY_WIDTHS[0]) / row_count.sum()
        background = background[row] * _stray_colours(rows, row, bp_rp, row_weight[row])

        def typical(values: Floats) -> Floats:
            sums = np.bincount(row, values, n_rows)
            return _smoothed(rows, sums, 0.5) / _smoothed(rows, counts, 0.5)

        errors = np.hypot(
            *(each(stars.g_mag[index], bp_rp) for each in (colour_error, colour_bias))
        )
        blue = np.argsort(bp_rp)[:FEWEST_STARS]
        gap = (np.ptp(bp_rp[blue]) + 1e-3) / row_weight[row[blue[1:]]].sum()
        everyone = Points(
            *(g_mag, bp_rp, row_weight[row], membership[index], background),
            *(float(edges[0]), float(g_mag[0] - 0.02), float(bp_rp[blue[0]]), float(gap)),
            *(row_weight, row_count),
            *(typical(nearer_variance[index]), np.exp(typical(np.log(errors**2)))),
        )
        chance = np.minimum(_OVERSAMPLING * everyone.weight, 1.0)
        kept = np.diff(np.floor(0.5 + np.cumsum(chance)), prepend=0.0) > 0
        per_star = {name: getattr(everyone, name)[kept] for name in Points._fields[:5]}
        per_star["weight"] = (everyone.weight / chance)[kept]
        return cls(index, everyone, everyone._replace(**per_star))


def _stray_colours(rows: Floats, row: Integers, bp_rp: Floats, weights: Floats) -> Floats:
    """At each star, the density in colour of the stars of its magnitude that are off the isochrone.

    Field stars crowd beside the sequence, where an even density would leave them to pass for young
    stars. So most follow a kernel density of the other stars, which is far wider than a sequence.
    """
    nodes, column = np.unique(np.round(bp_rp / _COLUMN), return_inverse=True)
    counts = np.zeros((len(rows), len(nodes)))
    np.add.at(counts, (row, column), weights)
    by_g, by_colour = (
        np.exp(-0.5 * (np.subtract.outer(places, places) / width) ** 2)
        for places, width in zip((rows, _COLUMN * nodes), _STRAY_WIDTHS, strict=True)
    )
    near = by_g @ counts
    others, alike = near.sum(axis=1)[row] - weights, (near @ by_colour)[row, column] - weights
    even = 1 / max(np.ptp(np.quantile(bp_rp, [0.01, 0.99])) + 0.5, 1.5)
    # One more star of any colour keeps the density sound where there are no others.
    crowded = (alike / (_STRAY_WIDTHS[1] * np.sqrt(2 * np.pi)) + even) / (others + 1)
    return np.asarray(_EVEN_STRAYS * even + (1 - _EVEN_STRAYS) * crowded)


def _faint_limit(g_mag: Floats, bp_rp: Floats) -> float:
    """Where the typical star's BP becomes unreliable. A cut in BP itself would bias the colours."""
    if len(g_mag) == 0:
        return np.inf
    limit = g_mag.max()
    for _ in range(4):
        limit = FAINTEST_BP - bp_of(0.0, np.median(bp_rp[np.argsort(np.abs(g_mag - limit))[:20]]))
    return float(max(limit, g_mag.min() + _LEAST_RANGE))


def _smoothed(rows: Floats, values: Floats | Integers, width: float) -> Floats:
    """Per magnitude. The kernel is never quite zero, and loses nothing at the faint limit."""
    kernel = np.exp(-0.5 * ((rows[:, None] - rows) / width) ** 2) + 1e-9
    return np.asarray(kernel @ values / kernel.sum(axis=1) / ROW)
