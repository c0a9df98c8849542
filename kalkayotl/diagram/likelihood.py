"""The density of a group's stars in the colour–magnitude diagram, compiled.

Each short piece of the isochrone, and of its sequences of binaries, is a blob: a biweight in
magnitude, times a Student t in colour whose centre follows the magnitude. A blob's covariance holds
its own length, uneven dust along the reddening vector, and the errors of the stars and the models.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._compiled import clip, exp, inline, kernel, larger, log, routine
from .._messages import Message
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.photometry import COLOUR_RANGE, LAW, colour_error, has_bad_colour
from ..isochrones.stages import GIANT, MAGNITUDES, MASS, NUMBER, RATIO_SHARES, STAGE
from ..members.measurements import Measurements

#: In mag: the width of the rows in which the faint limit and the weights are tabulated.
ROW = 0.2
FEWEST_STARS = 5
#: The models' errors are shared by all the stars at one place on the sequence. So however many
#: stars lie within one magnitude, they count as no more than this many.
_MOST_PER_MAGNITUDE = 20.0
#: Of those, the likelihood takes up to this many times as many, so its cost is bounded.
_OVERSAMPLING = 3.0
#: Gaia overestimates the BP flux of fainter stars, which makes them too blue (Riello et al. 2021).
_FAINTEST_BP = 21.0

#: The parameters: the models' log age, [M/H], A₀ and distance modulus; the spread of A₀ between
#: stars and the scatter in colour, in mag; and the shares of binaries and of strays.
AGE, METALLICITY, EXTINCTION, MODULUS, DUST, SCATTER, BINARIES, STRAYS = range(8)
N_PARAMETERS = 8

#: A blob's number of stars, centre, half-width in magnitude, slope of colour on magnitude and
#: variance about it; its kind of star; and its initial mass and the steps in ln mass, magnitude
#: and colour along it.
_COUNT, _G, _COLOUR, _HALF, _SLOPE, _VARIANCE, _KIND, _MASS, _D_MASS, _D_G, _D_COLOUR = range(11)
_MOST_BLOBS = 4 * len(STAGE)
_FIRST_GIANT = int(np.searchsorted(STAGE, GIANT))
#: In mag, the scatter in magnitude of dwarfs and of giants, and the extra scatter in colour for
#: each mag of intrinsic colour beyond _COOL, where model atmospheres are poor.
_DWARF_SCATTER, _GIANT_SCATTER, _COOL_SCATTER, _COOL = 0.06, 0.12, 0.15, 1.3
#: The share of stars that are listed varies as exp(tilt·G - loss·exp((G - limit) / _ROLL_OFF)).
#: Tilt and loss have normal priors of these widths, and take their best values.
_ROLL_OFF, _TILT_WIDTH, _LOSS_WIDTH = 0.7, 0.15, 3.0
#: The chance that a list has lost its brightest stars, to a limit anywhere within this many mag.
_CUT_CHANCE, _CUT_RANGE = 0.3, 10.0
#: Of the biweight and of the t with five degrees of freedom, together.
_NORMALISATION = 15 / 16 * 8 / (3 * math.pi * math.sqrt(5))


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
            Message(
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

        errors = colour_error(stars.g_mag[index], bp_rp)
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
    colour = np.median(bp_rp[g_mag >= np.quantile(g_mag, 0.7)])
    return float(max(_FAINTEST_BP - 0.36 * max(colour, 0) ** 1.3, np.quantile(g_mag, 0.6)))


def _smoothed(rows: Floats, values: Floats | Integers, width: float) -> Floats:
    """Per magnitude. The kernel is never quite zero, and loses nothing at the faint limit."""
    kernel = np.exp(-0.5 * ((rows[:, None] - rows) / width) ** 2) + 1e-9
    return np.asarray(kernel @ values / kernel.sum(axis=1) / ROW)


@inline
def _locate(nodes: Floats, value: float) -> tuple[int, int, float]:
    low = 0
    while low + 2 < len(nodes) and nodes[low + 1] <= value:
        low += 1
    high = min(low + 1, len(nodes) - 1)
    return low, high, clip((value - nodes[low]) / larger(nodes[high] - nodes[low], 1e-9), 0.0, 1.0)


@inline
def _row(points: Points, g_mag: float) -> int:
    return int(clip((g_mag - points.brightest) / ROW, 0.0, len(points.row_weight) - 1.0))


@routine
def _isochrone(grid: tuple[Floats, Floats, Floats], theta: Floats, curve: Floats) -> None:
    """Interpolated, and as it is seen; with the intrinsic colour in the last column."""
    table, ages, metallicities = grid
    young, old, s = _locate(ages, theta[AGE])
    poor, rich, t = _locate(metallicities, theta[METALLICITY])
    a, law = theta[EXTINCTION], np.empty((2, 4))
    for band in range(2):
        for power in range(4):
            k = LAW[band, power]
            law[band, power] = a * (k[0] + a * (k[1] + a * (k[2] + a * k[3])))
    for n in range(len(curve)):
        for v in range(table.shape[3]):
            first = (1 - s) * table[poor, young, n, v] + s * table[poor, old, n, v]
            second = (1 - s) * table[rich, young, n, v] + s * table[rich, old, n, v]
            curve[n, v] = (1 - t) * first + t * second
        curve[n, -1] = curve[n, MAGNITUDES + 1]
        for v in range(MAGNITUDES, table.shape[3], 2):
            x = clip(curve[n, v + 1], COLOUR_RANGE[0], COLOUR_RANGE[1])
            curve[n, v] += theta[MODULUS]
            for band in range(2):
                k = law[band]
                curve[n, v + band] += k[0] + x * (k[1] + x * (k[2] + x * k[3]))


@routine
def _blobs(curve: Floats, theta: Floats, points: Points, blobs: Floats) -> int:
    """Fill in those that reach the rows, and count them."""
    found, limit = 0, points.brightest + ROW * len(points.row_weight)
    dust_g, dust_colour = 0.8 * theta[DUST], 0.42 * theta[DUST]
    for n in range(len(curve) - 1):
        if curve[n, NUMBER] <= 0:
            continue
        is_giant = n >= _FIRST_GIANT
        cool = _COOL_SCATTER * larger(curve[n, -1] - _COOL, 0.0)
        # A dwarf adds little to a giant's light.
        for kind in range(1 if is_giant else 4):
            v = MAGNITUDES + 2 * kind
            d_g, d_colour = curve[n + 1, v] - curve[n, v], curve[n + 1, v + 1] - curve[n, v + 1]
            g_mag = curve[n, v] + d_g / 2
            row = _row(points, g_mag)
            in_g = (_GIANT_SCATTER if is_giant else _DWARF_SCATTER) ** 2 + points.g_variance[row]
            in_g += dust_g**2 + d_g**2 / 4
            half = math.sqrt(7 * in_g)
            if g_mag - half > limit or g_mag + half < points.brightest:
                continue
            share = theta[BINARIES] * RATIO_SHARES[kind - 1] if kind else 1 - theta[BINARIES]
            both = dust_g * dust_colour + d_g * d_colour / 4
            in_colour = theta[SCATTER] ** 2 + cool**2 + points.colour_variance[row]
            in_colour += dust_colour**2 + d_colour**2 / 4
            blob = blobs[found]
            blob[_COUNT] = curve[n, NUMBER] * (1.0 if is_giant else share)
            blob[_G], blob[_COLOUR], blob[_HALF] = g_mag, curve[n, v + 1] + d_colour / 2, half
            blob[_SLOPE], blob[_VARIANCE] = both / in_g, in_colour - both**2 / in_g
            blob[_KIND], blob[_MASS] = -1 if is_giant else kind, curve[n, MASS]
            blob[_D_MASS], blob[_D_G], blob[_D_COLOUR] = curve[n + 1, MASS], d_g, d_colour
            found += 1
    return found


@inline
def _below(u: float) -> float:
    """The biweight's distribution function."""
    u = clip(u, -1.0, 1.0)
    return 0.5 + u * (15 / 16 - u * u * (10 / 16 - 3 / 16 * u * u))


@inline
def _height(blob: Floats) -> float:
    return blob[_COUNT] * _NORMALISATION / (blob[_HALF] * math.sqrt(blob[_VARIANCE]))


@inline
def _shape(u: float, residual: float, precision: float) -> float:
    biweight, t = larger(1 - u * u, 0.0), 1 / (1 + residual * residual * precision)
    return biweight * biweight * t * t * t


@routine
def _densities(
    blobs: Floats, points: Points, starts: Integers, found: Floats, rows: Floats
) -> None:
    """Set the isochrone's density at each star, and its number of stars in each row."""
    found[:], rows[:] = 0.0, 0.0
    for blob in blobs:
        g_mag, colour, slope, scale = blob[_G], blob[_COLOUR], blob[_SLOPE], 1 / blob[_HALF]
        first, last = _row(points, g_mag - blob[_HALF]), _row(points, g_mag + blob[_HALF])
        before = _below((points.brightest + ROW * first - g_mag) * scale)
        for row in range(first, last + 1):
            after = _below((points.brightest + ROW * (row + 1) - g_mag) * scale)
            rows[row] += blob[_COUNT] * (after - before)
            before = after
        height, precision = _height(blob), 1 / (5 * blob[_VARIANCE])
        for i in range(np.uint64(starts[first]), np.uint64(starts[last + 1])):
            step = points.g_mag[i] - g_mag
            residual = points.bp_rp[i] - colour - slope * step
            found[i] += height * _shape(step * scale, residual, precision)


@routine
def _selection(points: Points, rows: Floats, listed: Floats) -> float:
    """Set the factor by which each row's density becomes that of the weighted stars.

    Returns the log prior of the tilt and the loss, which Newton's method finds.
    """
    n_rows, total = len(rows), points.row_count.sum()
    x, y, seen_x, seen_y = np.empty(n_rows), np.empty(n_rows), 0.0, 0.0
    for row in range(n_rows):
        x[row] = ROW * (row + 0.5 - n_rows)
        y[row] = -exp(x[row] / _ROLL_OFF)
        seen_x += points.row_count[row] * x[row]
        seen_y += points.row_count[row] * y[row]
    tilt, loss = 0.0, 0.0
    for iteration in range(7):
        for row in range(n_rows):
            listed[row] = points.row_weight[row] * exp(tilt * x[row] + loss * y[row])
        whole, m_x, m_y, xx, xy, yy = 1e-30, 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(n_rows):
            part = rows[row] * listed[row]
            whole, m_x, m_y = whole + part, m_x + part * x[row], m_y + part * y[row]
            xx, yy = xx + part * x[row] ** 2, yy + part * y[row] ** 2
            xy += part * x[row] * y[row]
        m_x, m_y = m_x / whole, m_y / whole
        xx = total * (xx / whole - m_x**2) + _TILT_WIDTH**-2
        xy, yy = total * (xy / whole - m_x * m_y), total * (yy / whole - m_y**2) + _LOSS_WIDTH**-2
        d_x = seen_x - total * m_x - tilt / _TILT_WIDTH**2
        d_y = seen_y - total * m_y - loss / _LOSS_WIDTH**2
        # A list can lose faint stars, but not gain them.
        d_loss = clip((xx * d_y - xy * d_x) / (xx * yy - xy**2), -loss, 2.0)
        d_tilt = clip((d_x - xy * d_loss) / xx, -0.3, 0.3)
        if iteration == 6 or d_tilt * d_x + d_loss * d_y < 0.02:
            break
        tilt, loss = tilt + d_tilt, loss + d_loss
    for row in range(n_rows):
        listed[row] /= whole
    return -0.5 * ((tilt / _TILT_WIDTH) ** 2 + (loss / _LOSS_WIDTH) ** 2)


@inline
def _bright_end(points: Points, above: Floats, listed: Floats, top: float) -> float:
    """The log chance that a list has no brighter star: by luck, or because it was cut.

    `above` holds each row's number of such stars, up to the place `top` among the rows.
    """
    total, extra, before, if_cut = points.row_count.sum(), 0.0, 0.0, 0.0
    for row in range(int(top), -1, -1):
        extra += above[row] * listed[row]
        after = total * math.log1p(extra)
        step = after - before + 1e-6
        if_cut += ROW * min(top - row, 1.0) * math.exp(-before) * -math.expm1(-step) / step
        before = after
    beyond = 1 - _CUT_CHANCE * ROW * top / _CUT_RANGE
    return math.log(_CUT_CHANCE * if_cut / _CUT_RANGE + beyond * math.exp(-before))


@routine
def _pick(blobs: Floats, g_mag: float, bp_rp: float, level: float) -> int:
    """The blob at which their summed density at a star passes `level`."""
    chosen = 0
    for n in range(len(blobs)):
        blob, step = blobs[n], g_mag - blobs[n, _G]
        if abs(step) < blob[_HALF] and level >= 0:
            residual, chosen = bp_rp - blob[_COLOUR] - blob[_SLOPE] * step, n
            level -= _height(blob) * _shape(step / blob[_HALF], residual, 0.2 / blob[_VARIANCE])
    return chosen


@inline
def _mass(blob: Floats, g_mag: float, bp_rp: float, noise: float) -> float:
    """Given its blob, a star's place along the piece of isochrone is close to normal."""
    step, in_g = g_mag - blob[_G], blob[_HALF] ** 2 / 7
    residual = bp_rp - blob[_COLOUR] - blob[_SLOPE] * step
    across = blob[_D_COLOUR] - blob[_SLOPE] * blob[_D_G]
    mean = 0.5 + (blob[_D_G] * step / in_g + across * residual / blob[_VARIANCE]) / 4
    known = (blob[_D_G] ** 2 / in_g + across**2 / blob[_VARIANCE]) / 4
    along = clip(mean + noise * math.sqrt(larger(1 - known, 0.0)) / 2, -1.0, 2.0)
    return blob[_MASS] * exp(along * log(blob[_D_MASS] / blob[_MASS]))


@kernel
def evaluate(
    grid: tuple[Floats, Floats, Floats],
    points: Points,
    thetas: Floats,
    log_likelihood: Floats,
    stars: Floats,
) -> None:
    """The log likelihood for each row of parameters.

    `stars` is empty, or has the shape (thetas, stars, 3). It then brings a uniform and a normal
    number for each star, and takes a draw of its kind (-1 for a giant), a draw of its mass, and
    its chance of lying on the isochrone.
    """
    curve, room = np.empty((len(STAGE), grid[0].shape[3] + 1)), np.empty((_MOST_BLOBS, 11))
    n_stars, n_rows = len(points.g_mag), len(points.row_weight)
    density, rows, listed = np.empty(n_stars), np.empty(n_rows), np.empty(n_rows)
    row_of, starts = np.empty(n_stars, np.int64), np.zeros(n_rows + 1, np.int64)
    for i in range(n_stars):
        row_of[i] = _row(points, points.g_mag[i])
        for row in range(row_of[i] + 1, n_rows + 1):
            starts[row] = i + 1
    top, above = (points.top - points.brightest) / ROW, np.empty(n_rows)
    for n in range(len(thetas)):
        theta = thetas[n]
        _isochrone(grid, theta, curve)
        blobs = room[: _blobs(curve, theta, points, room)]
        _densities(blobs, points, starts, density, rows)
        for row in range(n_rows):
            above[row] = rows[row] * clip(top - row, 0.0, 1.0)
            rows[row] -= above[row]
        total = _selection(points, rows, listed)
        total += _bright_end(points, above, listed, top)
        for i in range(n_stars):
            share = points.membership[i] * (1 - theta[STRAYS])
            on, off = share * density[i] * listed[row_of[i]], (1 - share) * points.background[i]
            total += points.weight[i] * log(on + off)
            if len(stars) and density[i] > 0:
                star, g_mag, bp_rp = stars[n, i], points.g_mag[i], points.bp_rp[i]
                blob = blobs[_pick(blobs, g_mag, bp_rp, star[0] * density[i])]
                star[0], star[1] = blob[_KIND], _mass(blob, g_mag, bp_rp, star[1])
                star[2] = on / (on + off)
        log_likelihood[n] = total
