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
        # They have the members' own spread of magnitudes, and any colour.
        width = max(np.ptp(np.quantile(bp_rp, [0.01, 0.99])) + 0.5, 1.5)
        background = _smoothed(rows, row_count, 0.7) / row_count.sum() / width

        def typical(values: Floats) -> Floats:
            sums = np.bincount(row, values, n_rows)
            return _smoothed(rows, sums, 0.5) / _smoothed(rows, counts, 0.5)

        errors = np.hypot(
            *(each(stars.g_mag[index], bp_rp) for each in (colour_error, colour_bias))
        )
        everyone = Points(
            *(g_mag, bp_rp, row_weight[row], membership[index], background[row]),
            *(float(edges[0]), float(g_mag[0] - 0.02), row_weight, row_count),
            *(typical(nearer_variance[index]), np.exp(typical(np.log(errors**2)))),
        )
        chance = np.minimum(_OVERSAMPLING * everyone.weight, 1.0)
        kept = np.diff(np.floor(0.5 + np.cumsum(chance)), prepend=0.0) > 0
        per_star = {name: getattr(everyone, name)[kept] for name in Points._fields[:5]}
        per_star["weight"] = (everyone.weight / chance)[kept]
        return cls(index, everyone, everyone._replace(**per_star))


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
